"""Moving a few rows between a table of any strides and a block, whose entry j is column j."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torch_semiriem._kernels.cpu.toolkit import simd
from torch_semiriem._kernels.cpu.toolkit.runtime import inline
from torch_semiriem._kernels.cpu.toolkit.simd import BYTES, INT32, INT64, LanesType, shuffle

# Adjacent columns move four at a time, which every vector unit can transpose.
_TILE = 4
# The addresses of this many rows fit in registers.
_TILE_ROWS = 8
_CACHE_LINE = 64

# For annotations: pointers to lanes, and to row numbers.
Block = Any
Integers = Any


class Matrix(NamedTuple):
    """A matrix in memory, with its strides in bytes. The address of an absent one is 0."""

    address: int
    row_stride: int
    column_stride: int
    width: int

    @staticmethod
    def fields_of(matrix: Tensor | None) -> tuple[int, int, int, int]:
        """The record as a kernel takes it."""
        if matrix is None:
            return 0, 0, 0, 0
        (row, column), size = matrix.stride(), matrix.itemsize
        return matrix.data_ptr(), row * size, column * size, matrix.shape[1]


class Rows(NamedTuple):
    """Each lane's row and then the next block's; and whether this block's are consecutive.

    Spare lanes repeat the last row. `store` writes the first lane last, so theirs does not count.
    """

    numbers: Integers
    adjacent: bool


def _number_of(like: Any) -> Any:
    """The kind of number that an array or a block holds, or that a dtype names."""
    return getattr(like.dtype, "number", like.dtype)


@intrinsic
def block_in(typing: Any, scratch: Any, start: Any, like: Any) -> Any:
    """The block from lanes number `start` of an array, which needs one to spare for alignment."""
    kind = types.CPointer(LanesType(_number_of(like)))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        simd.keep_loops_rolled(builder)
        data = builder.ptrtoint(
            context.make_array(scratch)(context, builder, values[0]).data, INT64
        )
        aligned = builder.and_(builder.add(data, INT64(BYTES - 1)), INT64(-BYTES))
        return builder.gep(builder.inttoptr(aligned, context.get_value_type(kind)), [values[1]])

    return kind(scratch, types.int64, like), lower


@intrinsic
def lane_count(typing: Any, block: Any) -> Any:
    """How many rows a block holds."""
    return types.int64(block), lambda *_: INT64(block.dtype.count)


@intrinsic
def pointer_at(typing: Any, place: Any, like: Any) -> Any:
    """A pointer to the numbers at an address, or to a block's, one column after another."""
    kind = types.CPointer(_number_of(like))

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        cast = builder.inttoptr if isinstance(place, types.Integer) else builder.bitcast
        return cast(values[0], context.get_value_type(kind))

    return kind(place, like), lower


def _vector_at(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, length: int) -> ir.Value:
    entry = builder.gep(pointer, [index])
    return builder.bitcast(entry, ir.VectorType(pointer.type.pointee, length).as_pointer())


def _converted(builder: ir.IRBuilder, vector: ir.Value, kind: ir.VectorType) -> ir.Value:
    widens = kind.element == ir.DoubleType()
    return builder.fpext(vector, kind) if widens else builder.fptrunc(vector, kind)


@intrinsic
def read_lanes(typing: Any, pointer: Any, index: Any, block: Any) -> Any:
    """The numbers from `pointer[index]` on, as a column for `block`, in its precision."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        source = _vector_at(builder, values[0], values[1], block.dtype.count)
        return _converted(builder, builder.load(source, align=1), values[2].type.pointee)

    return block.dtype(pointer, types.int64, block), lower


@intrinsic
def write_lanes(typing: Any, pointer: Any, index: Any, lanes: Any) -> Any:
    """The reverse of `read_lanes`."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        target = _vector_at(builder, values[0], values[1], lanes.count)
        builder.store(_converted(builder, values[2], target.type.pointee), target, align=1)

    return types.void(pointer, types.int64, lanes), lower


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        # The flags ask for reading, into the second-level cache, of data.
        arguments = [builder.inttoptr(values[0], INT32.as_pointer()), *map(INT32, (0, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), arguments)

    return types.void(types.int64), lower


def _tile_pointers(context: Any, builder: ir.IRBuilder, kind: LanesType, values: Any) -> Any:
    """Where a tile lies: its part of each row in the table, and of each column in the block."""
    block, starts, lane, column = values
    number = context.get_value_type(kind.number).as_pointer()
    corner = builder.gep(builder.bitcast(block, number), [lane])
    addresses = [builder.extract_value(starts, row) for row in range(_TILE_ROWS)]
    rows = [_vector_at(builder, builder.inttoptr(at, number), column, _TILE) for at in addresses]
    offsets = [builder.mul(builder.add(column, INT64(j)), INT64(kind.count)) for j in range(_TILE)]
    return rows, [_vector_at(builder, corner, offset, _TILE_ROWS) for offset in offsets]


@intrinsic
def _starts(typing: Any, table: Any, rows: Any, lane: Any) -> Any:
    """The addresses of a tile's rows, as a tuple, which stays in registers."""
    kind = types.UniTuple(types.int64, _TILE_ROWS)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        address, stride = (builder.extract_value(values[0], field) for field in (0, 1))
        first = builder.gep(values[1], [values[2]])
        numbers = [builder.load(builder.gep(first, [INT64(i)])) for i in range(_TILE_ROWS)]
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
        for lane, row in reversed(list(enumerate(rows))):
            vector, first = vectors[lane % _TILE], lane - lane % _TILE
            part = shuffle(builder, vector, vector, list(range(first, first + _TILE)))
            builder.store(part, row, align=1)

    return types.void(block, starts, types.int64, types.int64), lower


@inline
def following(block: Block, table: Matrix, rows: Rows) -> int:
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
def load(block: Block, table: Matrix, rows: Rows) -> None:
    """Fill a block with the given rows."""
    count, numbers = lane_count(block), rows.numbers
    size, last = BYTES // count, table.width - _TILE
    if rows.adjacent and table.row_stride == size:
        for column in range(table.width):
            source = pointer_at(table.address + column * table.column_stride, block)
            block[column] = read_lanes(source, numbers[0], block)
    elif table.column_stride == size and last >= 0:
        for lane in range(0, count, _TILE_ROWS):
            starts = _starts(table, numbers, lane)
            for column in range(0, table.width, _TILE):
                # The last tile overlaps its neighbour, so as not to pass the row's end.
                _load_tile(block, starts, lane, column if column < last else last)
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
                pointer_at(block, block)[column * count + lane] = source[0]
            if not rows.adjacent:
                for lane in range(count, 2 * count):
                    _prefetch(start + numbers[lane] * table.row_stride)


@inline(forceinline=False)
def store(block: Block, table: Matrix, rows: Rows, chosen: int) -> None:
    """Write back the rows whose bits are set in `chosen`."""
    count, numbers = lane_count(block), rows.numbers
    size, last, whole = BYTES // count, table.width - _TILE, chosen == (1 << count) - 1
    if whole and rows.adjacent and table.row_stride == size:
        for column in range(table.width):
            target = pointer_at(table.address + column * table.column_stride, block)
            write_lanes(target, numbers[0], block[column])
    elif whole and table.column_stride == size and last >= 0:
        for lane in range(count - _TILE_ROWS, -1, -_TILE_ROWS):
            starts = _starts(table, numbers, lane)
            for column in range(0, table.width, _TILE):
                _store_tile(block, starts, lane, column if column < last else last)
    else:
        for column in range(table.width):
            start = table.address + column * table.column_stride
            for lane in range(count - 1, -1, -1):
                if chosen >> lane & 1:
                    target = pointer_at(start + numbers[lane] * table.row_stride, block)
                    target[0] = pointer_at(block, block)[column * count + lane]
