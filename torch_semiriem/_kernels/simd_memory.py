"""Moving a few rows between a table of any strides and a block, whose entry j is column j."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_semiriem._kernels.runtime import inline
from torch_semiriem._kernels.simd import BYTES, LanesType, shuffle

# Adjacent columns move four at a time, which every vector unit can transpose.
_TILE = 4
# The addresses of this many rows fit in registers.
_TILE_ROWS = 8
_CACHE_LINE = 64

# For annotations: pointers to lanes, and to row numbers.
Block = Any
Integers = Any


class Table(NamedTuple):
    """A matrix in memory, with its strides in bytes. The address of an absent one is 0."""

    address: int
    row_stride: int
    column_stride: int
    width: int


class Rows(NamedTuple):
    """Each lane's row and then the next block's; and whether this block's are consecutive."""

    numbers: Integers
    adjacent: bool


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
    """Room on the stack to number a block's rows, and after them the next block's."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return cgutils.alloca_once(builder, ir.IntType(64), size=2 * block.dtype.count)

    return types.CPointer(types.int64)(block), lower


@intrinsic
def pointer_at(typing: Any, address: Any, like: Any) -> Any:
    """A pointer to numbers of the kind that the array or block `like` holds."""
    kind = types.CPointer(getattr(like.dtype, "number", like.dtype))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.int64, like), lower


@intrinsic
def entries_of(typing: Any, block: Any) -> Any:
    """A pointer to a block's numbers, one column's lanes after another's."""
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
    """Where a tile lies: its part of each row in the table, and of each column in the block."""
    block, starts, lane, column = values
    number, size = context.get_value_type(kind.number), column.type
    corner = builder.gep(builder.bitcast(block, number.as_pointer()), [lane])

    def vector_at(start: ir.Value, offset: ir.Value, length: int) -> ir.Value:
        entry = builder.gep(start, [offset])
        return builder.bitcast(entry, ir.VectorType(number, length).as_pointer())

    rows = [
        vector_at(builder.inttoptr(start, corner.type), column, _TILE)
        for start in cgutils.unpack_tuple(builder, starts)
    ]
    offsets = [builder.mul(builder.add(column, size(j)), size(kind.count)) for j in range(_TILE)]
    return rows, [vector_at(corner, offset, _TILE_ROWS) for offset in offsets]


@intrinsic
def _starts(typing: Any, table: Any, rows: Any, lane: Any) -> Any:
    """The addresses of a tile's rows, as a tuple, which stays in registers."""
    kind = types.UniTuple(types.int64, _TILE_ROWS)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        address, stride = cgutils.unpack_tuple(builder, values[0])[:2]
        first = builder.gep(values[1], [values[2]])
        numbers = [builder.load(cgutils.gep(builder, first, i)) for i in range(_TILE_ROWS)]
        starts = [builder.add(address, builder.mul(number, stride)) for number in numbers]
        return context.make_tuple(builder, kind, starts)

    return kind(table, rows, types.int64), lower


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
def _load_tile(typing: Any, block: Any, starts: Any, lane: Any, column: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        rows, columns = _tile_pointers(context, builder, block.dtype, values)
        parts = [builder.load(row, align=1) for row in rows]
        vectors = [_joined(builder, parts[i::_TILE]) for i in range(_TILE)]
        for vector, target in zip(_transposed(builder, vectors), columns, strict=True):
            builder.store(vector, target)

    return types.void(block, starts, types.int64, types.int64), lower


@intrinsic
def _store_tile(typing: Any, block: Any, starts: Any, lane: Any, column: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        rows, columns = _tile_pointers(context, builder, block.dtype, values)
        vectors = _transposed(builder, [builder.load(source) for source in columns])
        for lane, row in enumerate(rows):
            vector, first = vectors[lane % _TILE], lane - lane % _TILE
            part = shuffle(builder, vector, vector, list(range(first, first + _TILE)))
            builder.store(part, row, align=1)

    return types.void(block, starts, types.int64, types.int64), lower


@intrinsic
def _read_lanes(typing: Any, address: Any, block: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.load(builder.inttoptr(values[0], values[1].type), align=1)

    return block.dtype(types.int64, block), lower


@intrinsic
def _write_lanes(typing: Any, address: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()), align=1)

    return types.void(types.int64, lanes), lower


@inline
def following(block: Block, table: Table, rows: Rows) -> int:
    """Where the next block's rows start, for `fetch`. It is 0 if they are scattered."""
    count = lane_count(block)
    if rows.adjacent and table.row_stride * count == table.width * BYTES:
        return table.address + (rows.numbers[0] + count) * table.row_stride
    return 0


@inline
def fetch(start: int, column: int) -> None:
    """Ask memory for one column's share of the rows from `start`.

    The loops that compute call this, so that the next block arrives meanwhile. Asked for all at
    once, it would stall the processor for as long as the arithmetic takes.
    """
    if start:
        for offset in range(0, BYTES, _CACHE_LINE):
            _prefetch(start + column * BYTES + offset)


@inline(forceinline=False)
def load(block: Block, table: Table, rows: Rows) -> None:
    """Fill a block with the given rows."""
    count, numbers = lane_count(block), rows.numbers
    size = BYTES // count
    if rows.adjacent and table.row_stride == size:
        for column in range(table.width):
            start = table.address + column * table.column_stride + numbers[0] * size
            block[column] = _read_lanes(start, block)
    elif table.column_stride == size and table.width >= _TILE:
        for lane in range(0, count, _TILE_ROWS):
            starts = _starts(table, numbers, lane)
            for column in range(0, table.width, _TILE):
                # The last tile overlaps its neighbour, so as not to pass the row's end.
                _load_tile(block, starts, lane, min(column, table.width - _TILE))
            if not rows.adjacent:
                for start in _starts(table, numbers, lane + count):
                    for offset in range(0, (table.width - 1) * size, _CACHE_LINE):
                        _prefetch(start + offset)
                    _prefetch(start + (table.width - 1) * size)
    else:
        for column in range(table.width):
            start = table.address + column * table.column_stride
            for lane in range(count):
                source = pointer_at(start + numbers[lane] * table.row_stride, block)
                entries_of(block)[column * count + lane] = source[0]
                _prefetch(start + numbers[lane + count] * table.row_stride)


@inline(forceinline=False)
def store(block: Block, table: Table, rows: Rows, chosen: int) -> None:
    """Write back the rows whose bits are set in `chosen`."""
    count, numbers = lane_count(block), rows.numbers
    size, whole = BYTES // count, chosen == (1 << count) - 1
    if whole and rows.adjacent and table.row_stride == size:
        for column in range(table.width):
            start = table.address + column * table.column_stride + numbers[0] * size
            _write_lanes(start, block[column])
    elif whole and table.column_stride == size and table.width >= _TILE:
        for lane in range(0, count, _TILE_ROWS):
            starts = _starts(table, numbers, lane)
            for column in range(0, table.width, _TILE):
                _store_tile(block, starts, lane, min(column, table.width - _TILE))
    else:
        for column in range(table.width):
            start = table.address + column * table.column_stride
            for lane in range(count):
                if chosen >> lane & 1:
                    target = pointer_at(start + numbers[lane] * table.row_stride, block)
                    target[0] = entries_of(block)[column * count + lane]
