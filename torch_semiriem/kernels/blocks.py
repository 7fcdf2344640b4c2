"""Moving a few rows between a table of any strides and a block, whose entry j is column j."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_semiriem.kernels.lanes import BYTES, LanesType, shuffle
from torch_semiriem.kernels.runtime import inline

# Adjacent columns move four at a time, which every vector unit can transpose.
_TILE = 4
_CACHE_LINE = 64

# For annotations: pointers to lanes, and to one integer for each lane.
Block = Any
Integers = Any


class Table(NamedTuple):
    """A matrix in memory, with its strides in bytes. The address of an absent one is 0."""

    address: int
    row_stride: int
    column_stride: int
    width: int


@intrinsic
def block_in(typing: Any, scratch: Any, start: Any) -> Any:
    """The block from lanes number `start` of an array, which needs one to spare for alignment."""
    kind = types.CPointer(LanesType(scratch.dtype))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data = context.make_array(scratch)(context, builder, values[0]).data
        address = builder.ptrtoint(data, cgutils.intp_t)
        padding = builder.and_(builder.neg(address), address.type(BYTES - 1))
        aligned = cgutils.pointer_add(builder, data, padding, context.get_value_type(kind))
        return builder.gep(aligned, [values[1]])

    return kind(scratch, types.intp), lower


@intrinsic
def lane_count(typing: Any, block: Any) -> Any:
    """How many rows a block holds."""
    return types.int64(block), lambda *_: ir.IntType(64)(block.dtype.count)


@intrinsic
def integers_for(typing: Any, block: Any) -> Any:
    """Room on the stack for one integer for each of a block's rows."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return cgutils.alloca_once(builder, ir.IntType(64), size=block.dtype.count)

    return types.CPointer(types.int64)(block), lower


@intrinsic
def pointer_at(typing: Any, address: Any, like: Any) -> Any:
    """A pointer to numbers of the kind that the array or block `like` holds."""
    kind = types.CPointer(getattr(like.dtype, "number", like.dtype))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.int64, like), lower


@intrinsic
def _entries(typing: Any, block: Any) -> Any:
    kind = types.CPointer(block.dtype.number)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(block), lower


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        # The flags ask for reading, into the second-level cache, of data.
        arguments = [
            builder.inttoptr(values[0], cgutils.voidptr_t),
            *map(cgutils.int32_t, (0, 2, 1)),
        ]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments
        )

    return types.void(types.int64), lower


def _tile_pointers(context: Any, builder: ir.IRBuilder, kind: LanesType, values: Any) -> Any:
    """Where a tile lies: its part of each row in the table, and its columns in the block."""
    block, starts, column = values
    number = context.get_value_type(kind.number)
    rows = []
    for lane in range(kind.count):
        start = builder.load(builder.gep(starts, [column.type(lane)]))
        entry = builder.gep(builder.inttoptr(start, number.as_pointer()), [column])
        rows.append(builder.bitcast(entry, ir.VectorType(number, _TILE).as_pointer()))
    return rows, [builder.gep(block, [builder.add(column, column.type(j))]) for j in range(_TILE)]


def _transposed(builder: ir.IRBuilder, vectors: list[ir.Value]) -> list[ir.Value]:
    """Transpose each square of 4 × 4 that lies across four vectors."""

    def mixed(left: ir.Value, right: ir.Value, picks: list[int]) -> ir.Value:
        count = left.type.count
        places = [pick % _TILE + count * (pick // _TILE) for pick in picks]
        return shuffle(
            builder, left, right, [s + p for s in range(0, count, _TILE) for p in places]
        )

    a, b, c, d = vectors
    halves = [(mixed(a, b, picks), mixed(c, d, picks)) for picks in ([0, 4, 1, 5], [2, 6, 3, 7])]
    return [mixed(*half, picks) for half in halves for picks in ([0, 1, 4, 5], [2, 3, 6, 7])]


def _joined(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    left, right = _joined(builder, vectors[:half]), _joined(builder, vectors[half:])
    return shuffle(builder, left, right, list(range(2 * left.type.count)))


@intrinsic
def _load_tile(typing: Any, block: Any, starts: Any, column: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        rows, columns = _tile_pointers(context, builder, block.dtype, values)
        parts = [builder.load(row, align=1) for row in rows]
        vectors = [_joined(builder, parts[i::_TILE]) for i in range(_TILE)]
        for vector, target in zip(_transposed(builder, vectors), columns, strict=True):
            builder.store(vector, target)

    return types.void(block, starts, types.int64), lower


@intrinsic
def _store_tile(typing: Any, block: Any, starts: Any, column: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        rows, columns = _tile_pointers(context, builder, block.dtype, values)
        vectors = _transposed(builder, [builder.load(source) for source in columns])
        for lane, row in enumerate(rows):
            vector, first = vectors[lane % _TILE], lane - lane % _TILE
            part = shuffle(builder, vector, vector, list(range(first, first + _TILE)))
            builder.store(part, row, align=1)

    return types.void(block, starts, types.int64), lower


@inline(forceinline=False)
def load(block: Block, table: Table, rows: Integers) -> None:
    """Fill a block with the given rows."""
    count, starts = lane_count(block), integers_for(block)
    for lane in range(count):
        starts[lane] = table.address + rows[lane] * table.row_stride
    if table.width >= _TILE and table.column_stride == BYTES // count:
        for column in range(0, table.width, _TILE):
            # The last tile overlaps its neighbour, so as not to pass the row's end.
            _load_tile(block, starts, min(column, table.width - _TILE))
        return
    for column in range(table.width):
        for lane in range(count):
            source = pointer_at(starts[lane] + column * table.column_stride, block)
            _entries(block)[column * count + lane] = source[0]


@inline(forceinline=False)
def store(block: Block, table: Table, rows: Integers, chosen: int) -> None:
    """Write back the rows whose bits are set in `chosen`."""
    count, starts = lane_count(block), integers_for(block)
    for lane in range(count):
        starts[lane] = table.address + rows[lane] * table.row_stride
    whole = chosen == (1 << count) - 1
    if whole and table.width >= _TILE and table.column_stride == BYTES // count:
        for column in range(0, table.width, _TILE):
            _store_tile(block, starts, min(column, table.width - _TILE))
        return
    for lane in range(count):
        if chosen >> lane & 1:
            for column in range(table.width):
                target = pointer_at(starts[lane] + column * table.column_stride, block)
                target[0] = _entries(block)[column * count + lane]
