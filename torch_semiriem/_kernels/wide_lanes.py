"""Lanes of float64, read from and written to raw memory of either dtype and any strides.

Addresses and strides are in bytes. A `single` flag says that the memory holds float32, so that
one compiled kernel serves both dtypes.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torch_semiriem._kernels.simd import BYTES, LanesType, shuffle

LANES = BYTES // 8
# Adjacent coordinates of each lane's point move this many at a time.
TILE = 4

_LANES = LanesType(types.float64)
_DOUBLE, _FLOAT, _INDEX = ir.DoubleType(), ir.FloatType(), ir.IntType(32)
_DOUBLES, _BITS = ir.VectorType(_DOUBLE, LANES), ir.VectorType(ir.IntType(64), LANES)


def _everywhere(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INDEX(0))
    return shuffle(builder, first, first, [0] * LANES)


@intrinsic
def spread(typer: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _LANES(types.float64), lambda _, builder, __, values: _everywhere(builder, *values)


@intrinsic
def total(typer: Any, value: Any, count: Any) -> Any:
    """The sum of the first `count` lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = builder.icmp_signed(
            "<", _BITS(list(range(LANES))), _everywhere(builder, values[1])
        )
        terms = builder.select(wanted, values[0], _DOUBLES(None))
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, _DOUBLES])
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        add_up = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(add_up, [_DOUBLE(0), terms], fastmath=("reassoc",))

    return types.float64(_LANES, types.int64), generate


@intrinsic
def binary_exponent(typer: Any, value: Any) -> Any:
    """e and 2^-e, where e = floor(log₂ value), for normal positive numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shift, bias = _BITS([52] * LANES), _BITS([1023] * LANES)
        exponent = builder.sub(builder.lshr(builder.bitcast(values[0], _BITS), shift), bias)
        inverse = builder.bitcast(builder.shl(builder.sub(bias, exponent), shift), _DOUBLES)
        narrow = builder.trunc(exponent, ir.VectorType(_INDEX, LANES))
        parts = [builder.sitofp(narrow, _DOUBLES), inverse]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 2)(value), generate


def _by_dtype(builder: Any, single: Any, emit: Callable[[Any], Any]) -> Any:
    """Branch on `single` to `emit(number_type)`, and join the values that it gives, if any."""
    results = []
    with builder.if_else(single) as branches:
        for branch, number in zip(branches, (_FLOAT, _DOUBLE), strict=True):
            with branch:
                results.append((emit(number), builder.block))
    if results[0][0] is None:
        return None
    joined = builder.phi(results[0][0].type)
    for result in results:
        joined.add_incoming(*result)
    return joined


def _convert(builder: Any, value: Any, number: Any) -> Any:
    kind = ir.VectorType(number, LANES) if isinstance(value.type, ir.VectorType) else number
    if kind == value.type:
        return value
    return builder.fpext(value, kind) if number == _DOUBLE else builder.fptrunc(value, kind)


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.inttoptr(address, value.type.as_pointer()), align=1)


def _access(result: Any, others: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """An intrinsic of `(address, single, *others)`, from `emit(builder, number_type, ...)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, single, *rest = values
        value = _by_dtype(builder, single, lambda number: emit(builder, number, address, *rest))
        return context.get_dummy_value() if value is None else value

    return result(types.int64, types.boolean, *others), generate


@intrinsic
def read(typer: Any, address: Any, single: Any) -> Any:
    """The number at `address`."""

    def emit(builder: Any, number: Any, address: Any) -> Any:
        return _convert(builder, _load(builder, address, number), _DOUBLE)

    return _access(types.float64, (), emit)


@intrinsic
def read_lanes(typer: Any, address: Any, single: Any) -> Any:
    """`LANES` consecutive numbers."""

    def emit(builder: Any, number: Any, address: Any) -> Any:
        return _convert(builder, _load(builder, address, ir.VectorType(number, LANES)), _DOUBLE)

    return _access(_LANES, (), emit)


@intrinsic
def write(typer: Any, address: Any, single: Any, value: Any) -> Any:
    """Store a number, or lanes as consecutive numbers."""

    def emit(builder: Any, number: Any, address: Any, value: Any) -> None:
        _store(builder, address, _convert(builder, value, number))

    return _access(types.none, (value,), emit)


def _places(builder: Any, address: Any, step: Any, count: Any) -> Iterator[tuple[int, Any]]:
    """Each lane and its address, last first. Lanes past `count` get the first's."""
    for lane in reversed(range(LANES)):
        used = builder.icmp_signed(">", count, count.type(lane))
        offset = builder.select(used, builder.mul(step, step.type(lane)), step.type(0))
        yield lane, builder.add(address, offset)


@intrinsic
def gather(typer: Any, address: Any, single: Any, step: Any, count: Any) -> Any:
    """`count` numbers that lie `step` apart; the other lanes repeat the first."""

    def emit(builder: Any, number: Any, *place: Any) -> Any:
        value = ir.VectorType(number, LANES)(None)
        for lane, address in _places(builder, *place):
            value = builder.insert_element(value, _load(builder, address, number), _INDEX(lane))
        return _convert(builder, value, _DOUBLE)

    return _access(_LANES, (types.int64, types.int64), emit)


@intrinsic
def scatter(typer: Any, address: Any, single: Any, step: Any, count: Any, value: Any) -> Any:
    """Store the first `count` lanes `step` apart."""

    def emit(builder: Any, number: Any, start: Any, step: Any, count: Any, value: Any) -> None:
        value = _convert(builder, value, number)
        # The first lane comes last, and overwrites what the idle ones stored.
        for lane, address in _places(builder, start, step, count):
            _store(builder, address, builder.extract_element(value, _INDEX(lane)))

    return _access(types.none, (types.int64, types.int64, _LANES), emit)


def _row(builder: Any, address: Any, index: Any) -> Any:
    return builder.gep(builder.inttoptr(address, _DOUBLES.as_pointer()), [index])


@intrinsic
def get(typer: Any, address: Any, index: Any) -> Any:
    """Row `index` of the rows of lanes that start at `address`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(builder, *values), align=8)

    return _LANES(types.int64, types.int64), generate


@intrinsic
def put(typer: Any, address: Any, index: Any, value: Any) -> Any:
    """Replace the row that `get` reads."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row(builder, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, _LANES), generate


def _picked(builder: Any, vectors: list[Any], picks: list[list[int]]) -> list[Any]:
    """For each list of picks, those entries of the vectors laid end to end."""
    while len(vectors) > 2:
        both = list(range(2 * vectors[0].type.count))
        neighbours = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [shuffle(builder, left, right, both) for left, right in neighbours]
    return [shuffle(builder, vectors[0], vectors[1], entries) for entries in picks]


@intrinsic
def gather_tile(typer: Any, address: Any, single: Any, step: Any, count: Any, rows: Any) -> Any:
    """`gather` at `TILE` consecutive numbers, into as many rows from the address `rows`."""

    def emit(builder: Any, number: Any, start: Any, step: Any, count: Any, rows: Any) -> None:
        places = sorted(_places(builder, start, step, count))
        points = [_load(builder, address, ir.VectorType(number, TILE)) for _, address in places]
        picks = [list(range(k, LANES * TILE, TILE)) for k in range(TILE)]
        for k, row in enumerate(_picked(builder, points, picks)):
            builder.store(_convert(builder, row, _DOUBLE), _row(builder, rows, _INDEX(k)), align=8)

    return _access(types.none, (types.int64,) * 3, emit)


@intrinsic
def scatter_tile(typer: Any, address: Any, single: Any, step: Any, count: Any, rows: Any) -> Any:
    """The reverse of `gather_tile`, for the first `count` lanes."""

    def emit(builder: Any, number: Any, start: Any, step: Any, count: Any, rows: Any) -> None:
        wide = [builder.load(_row(builder, rows, _INDEX(k)), align=8) for k in range(TILE)]
        order = [lane + k * LANES for lane in range(LANES) for k in range(TILE)]
        (tile,) = _picked(builder, [_convert(builder, row, number) for row in wide], [order])
        for lane, address in _places(builder, start, step, count):
            point = shuffle(builder, tile, tile, list(range(lane * TILE, (lane + 1) * TILE)))
            _store(builder, address, point)

    return _access(types.none, (types.int64,) * 3, emit)
