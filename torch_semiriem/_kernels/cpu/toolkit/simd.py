"""A numba type that holds one number for each of several rows, in the processor's vectors.

Code written with it reads as if it handled one row. LLVM fits the vectors to any processor. Unless
a kernel asks otherwise, each operation is rounded on its own, as IEEE 754 says, so a row's result
is the same in every lane and on every machine.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Two of the widest registers: one works while the other waits for a root or a quotient.
BYTES = 128
# So many rows fit in float64.
LANES = BYTES // 8
INT32, INT64 = ir.IntType(32), ir.IntType(64)

# For annotations; the types themselves exist only inside numba.
Lanes = Any
Mask = Any
Emit = Callable[..., ir.Value]


class LanesType(types.Type):
    """As many floats as fill `BYTES`, unless `count` says otherwise."""

    def __init__(self, number: types.Float, count: int = 0) -> None:
        self.number, self.count = number, count or 8 * BYTES // number.bitwidth
        super().__init__(f"Lanes({number} x {self.count})")


class MaskType(types.Type):
    """One truth value for each lane."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Mask({count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        number = manager.lookup(kind.number).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.count))


@register_model(MaskType)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: MaskType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.IntType(1), kind.count))


def shuffle(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, picks: list[int]) -> ir.Value:
    """Emit the vector of the given entries of `left` followed by `right`."""
    order = ir.Constant(ir.VectorType(INT32, len(picks)), picks)
    return builder.shuffle_vector(left, right, order)


def keep_loops_rolled(builder: ir.IRBuilder) -> None:
    """Lanes fill several registers, so unrolling would only double the time that LLVM takes."""
    builder.function.attributes.add("optsize")


def _spread(context: Any, builder: ir.IRBuilder, value: Any, given: Any, kind: Any) -> ir.Value:
    """A plain number stands for itself in every lane, and takes the lanes' precision."""
    if given == kind or not isinstance(given, types.Number):
        return value
    number = context.cast(builder, value, given, kind.number)
    single = ir.Constant(ir.VectorType(number.type, 1), ir.Undefined)
    single = builder.insert_element(single, number, INT32(0))
    return shuffle(builder, single, single, [0] * kind.count)


def _lanes_among(*operands: Any) -> LanesType | None:
    kinds = {kind for kind in operands if not isinstance(kind, types.Number)}
    return kinds.pop() if [type(kind) for kind in kinds] == [LanesType] else None


def _define(function: Any, emit: Emit, *, compares: bool = False) -> None:
    """Give `function` a meaning for two operands, of which one may be a plain number."""

    def result(left: Any, right: Any) -> Any:
        kind = _lanes_among(left, right)
        return kind and (MaskType(kind.count) if compares else kind)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        keep_loops_rolled(builder)
        kind, pairs = _lanes_among(*signature.args), zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    type_callable(function)(lambda context: result)
    for operands in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *operands)(lower)


def _comparison(symbol: str) -> Emit:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


def _call(builder: ir.IRBuilder, name: str, value: ir.Value) -> ir.Value:
    vector = value.type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    declared = builder.module.declare_intrinsic(name, fnty=ir.FunctionType(vector, [vector]))
    return builder.call(declared, [value])


def _define_unary(function: Any, name: str) -> None:
    """Have `function` of lanes call LLVM's function of this name."""
    type_callable(function)(lambda context: lambda value: _lanes_among(value))
    lower_builtin(function, LanesType)(lambda _, builder, __, values: _call(builder, name, *values))


def larger(left: Lanes, right: Lanes) -> Lanes:
    """`max(|left|, |right|)`, and NaN if either is."""
    raise NotImplementedError("only kernels can call this")


def _emit_larger(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
    # Without their signs, floats are ordered as their bits are, with NaN on top.
    count = left.type.count
    integers = ir.VectorType(ir.IntType(8 * BYTES // count), count)
    one, other = (builder.bitcast(_call(builder, "fabs", v), integers) for v in (left, right))
    largest = builder.select(builder.icmp_signed(">", one, other), one, other)
    return builder.bitcast(largest, left.type)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), getattr(ir.IRBuilder, _emit))
    _define(getattr(operator, "i" + _name), getattr(ir.IRBuilder, _emit))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "eq": "=="}.items():
    _define(getattr(operator, _name), _comparison(_symbol), compares=True)
_define(larger, _emit_larger)
_define_unary(abs, "fabs")
_define_unary(math.sqrt, "sqrt")


def _over_lanes(emit: Emit) -> Callable[..., ir.Value]:
    """Combine all lanes pairwise, so that each ends up with the same result."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        vector, count = values[0], values[0].type.count
        for level in range(1, count.bit_length()):
            partners = [lane ^ (count >> level) for lane in range(count)]
            vector = emit(builder, vector, shuffle(builder, vector, vector, partners))
        return vector

    return lower


@intrinsic
def sum_of_lanes(typing: Any, value: Any) -> Any:
    """The sum of all lanes, in each."""
    return value(value), _over_lanes(ir.IRBuilder.fadd)


@intrinsic
def largest_of_lanes(typing: Any, value: Any) -> Any:
    """The `larger` of all lanes, in each."""
    return value(value), _over_lanes(_emit_larger)


@intrinsic
def first_lane(typing: Any, value: Any) -> Any:
    """The number in lane 0."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.extract_element(values[0], INT32(0))

    return value.number(value), lower


@intrinsic
def polynomial(typing: Any, coefficients: Any, z: Any) -> Any:
    """Horner's rule without a loop, for a tuple that starts with the highest power."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        numbers = [builder.extract_value(values[0], k) for k in range(len(coefficients))]
        total, *terms = (_spread(context, builder, n, coefficients.dtype, z) for n in numbers)
        for term in terms:
            total = builder.fadd(builder.fmul(total, values[1]), term)
        return total

    return z(coefficients, z), lower


@intrinsic
def binary_exponent(typing: Any, value: Any) -> Any:
    """e and 2^-e, where e = floor(log₂ value), for normal positive numbers in float64."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        floats, words = values[0].type, ir.VectorType(INT64, LANES)
        shift, bias = words([52] * LANES), words([1023] * LANES)
        exponent = builder.sub(builder.lshr(builder.bitcast(values[0], words), shift), bias)
        inverse = builder.bitcast(builder.shl(builder.sub(bias, exponent), shift), floats)
        exponent = builder.sitofp(builder.trunc(exponent, ir.VectorType(INT32, LANES)), floats)
        return context.make_tuple(builder, signature.return_type, [exponent, inverse])

    return types.UniTuple(value, 2)(value), lower


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """As `torch.where`; one of the two may be a plain number, or under a plain condition both."""
    kind: Any = _lanes_among(chosen, otherwise) or chosen

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return builder.select(*(_spread(context, builder, *pair, kind) for pair in pairs))

    return kind(mask, chosen, otherwise), lower


@intrinsic
def zeros(typing: Any, block: Any) -> Any:
    """Zero in each lane, in the precision of `block`, which points to lanes."""
    return block.dtype(block), lambda context, *_: context.get_constant_null(block.dtype)


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer with bit i for lane i; so 0 if it holds in no lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        packed = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.zext(packed, INT64)

    return types.int64(mask), lower


@intrinsic
def everywhere(typing: Any, mask: Any) -> Any:
    """Whether a mask holds in every lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        packed = builder.bitcast(values[0], ir.IntType(mask.count))
        return builder.icmp_signed("==", packed, packed.type(-1))

    return types.boolean(mask), lower
