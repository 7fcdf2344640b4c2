"""Scalar and row-wise functions whose derivatives stay right where the plain formulas fail."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_semiriem._numerics.torch_modes import is_readable, surely_at_most, surely_none

# What a short sum may be off by, in units of eps times the size of its terms.
ROUNDINGS = 8

# Rows up to this width are too short for torch's vector loops, which then run along columns.
_NARROW = 24
# Below this many rows an operation costs what its call costs, whatever the layout.
_MANY_ROWS = 1024

_TERMS = 7
# This series falls so fast that it needs one term less.
_SINHC = [1 / math.factorial(2 * k + 1) for k in range(_TERMS - 1)]
_ASINHC = [math.comb(2 * k, k) / ((-4) ** k * (2 * k + 1)) for k in range(_TERMS)]
_ASINH_SQUARED = [0.0] + [
    -((-4) ** k) / (2 * k * k * math.comb(2 * k, k)) for k in range(1, _TERMS + 1)
]

Formula = Callable[[Tensor], tuple[Tensor, ...]]


def membership_tolerance(dtype: torch.dtype) -> float:
    """Relative error up to which a point is on its manifold: two thirds of the digits agree."""
    return 4 * torch.finfo(dtype).eps ** (2 / 3)


def _series_radius(dtype: torch.dtype) -> float:
    """Up to here the series above are exact to rounding, and so are two of their derivatives."""
    return torch.finfo(dtype).eps ** (1 / (_TERMS - 1))


def _polynomial(coefficients: Sequence[float], z: Tensor) -> Tensor:
    total = coefficients[-1] * z
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * z
    return total + coefficients[0]


def _by_cases(
    z: Tensor, near_zero: Formula, positive: Formula, negative: Formula | None
) -> tuple[Tensor, ...]:
    """For each entry, the formula of its case. A case that surely does not occur is skipped."""
    radius, plain = _series_radius(z.dtype), z.detach()
    cases = []
    if not surely_at_most(plain, radius):
        cases.append((positive, plain <= radius, 0.25))
    if negative is not None and not surely_at_most(-plain, radius):
        cases.append((negative, plain >= -radius, -0.25))
    if not cases:
        return near_zero(z)
    if not surely_none(plain.abs() <= radius):
        cases.append((near_zero, plain.abs() > radius, 0.0))
    if len(cases) == 1:
        return cases[0][0](z)
    found: tuple[Tensor, ...] = ()
    for formula, is_other, harmless in cases:
        # The other entries get a harmless argument, since `where` lets NaN through to the gradient.
        own = formula(z.masked_fill(is_other, harmless))
        found = (
            tuple(a.where(is_other, b) for a, b in zip(found, own, strict=True)) if found else own
        )
    return found


def cosh_and_sinhc(z: Tensor, *, signed: bool = True) -> tuple[Tensor, ...]:
    """`cosh √z` and `sinh √z / √z`. Both are entire in z: for z < 0 they are cos and sinc.

    `signed=False` promises that no z is negative.
    """

    def near_zero(z: Tensor) -> tuple[Tensor, Tensor]:
        sinhc = _polynomial(_SINHC, z)
        return (z * sinhc * sinhc + 1).sqrt(), sinhc

    def positive(z: Tensor) -> tuple[Tensor, Tensor]:
        rapidity = z.sqrt()
        return rapidity.cosh(), rapidity.sinh() / rapidity

    def negative(z: Tensor) -> tuple[Tensor, Tensor]:
        angle = (-z).sqrt()
        return angle.cos(), angle.sin() / angle

    return _by_cases(z, near_zero, positive, negative if signed else None)


def asinh_squared(h: Tensor) -> Tensor:
    """`asinh² √h` for h > -1. It is analytic at 0: for h < 0 it is `-asin² √-h`."""
    return _by_cases(
        h,
        near_zero=lambda h: (_polynomial(_ASINH_SQUARED, h),),
        positive=lambda h: (h.sqrt().asinh().square(),),
        negative=lambda h: (-(-h).sqrt().asin().square(),),
    )[0]


def asinhc(h: Tensor, cosh: Tensor, *, signed: bool = True) -> Tensor:
    """`asinh √h / √h`, which for h < 0 is `asin √-h / √-h`.

    `cosh` is `√(1 + h)`, with the digits that h lacks near -1. `signed` is as in `cosh_and_sinhc`.
    """

    def positive(h: Tensor) -> tuple[Tensor]:
        sinh = h.sqrt()
        return (sinh.asinh() / sinh,)

    def negative(h: Tensor) -> tuple[Tensor]:
        sin = (-h).sqrt()
        return (torch.atan2(sin, cosh) / sin,)

    return _by_cases(
        h, lambda h: (_polynomial(_ASINHC, h),), positive, negative if signed else None
    )[0]


def cusp_width(dtype: torch.dtype) -> float:
    """Below this the second derivative of a square root overflows."""
    return torch.finfo(dtype).tiny ** 0.5


def cusp_root(z: Tensor) -> Tensor:
    """`√|z|`, with derivatives of 0 at the cusp in place of infinite ones. NaN stays NaN."""
    size = z.abs()
    at_cusp = size < cusp_width(z.dtype)
    return torch.where(at_cusp, size.detach().sqrt(), torch.where(at_cusp, 1, size).sqrt())


def smoothed_root(z: Tensor, smooth: float | Tensor) -> Tensor:
    """`(z² + smooth⁴)^¼`, without overflow."""
    if not isinstance(smooth, Tensor) and smooth == 0:
        return cusp_root(z)
    floor = smooth * smooth + torch.zeros_like(z)
    sharp = floor < cusp_width(z.dtype)
    floor = torch.where(sharp, 1, floor)
    # ONNX has no hypot.
    scale = z.abs().maximum(floor).detach()
    hypot = scale * ((z / scale).square() + (floor / scale).square()).sqrt()
    return torch.where(sharp, cusp_root(z), hypot.sqrt())


def dot(u: Tensor, v: Tensor) -> Tensor:
    """The Euclidean product over the last dimension, which is kept."""
    return (u * v).sum(-1, keepdim=True)


def narrow_by_columns(table: Tensor) -> Tensor:
    """`table`, with its columns contiguous if it is a long and narrow one on the CPU."""
    width = table.shape[-1]
    is_long = is_readable(table) and table.numel() >= _MANY_ROWS * width
    if not (is_long and 1 < width <= _NARROW and table.stride(-1) == 1):
        return table
    columns = table.new_empty(width, *table.shape[:-1]).movedim(0, -1)
    # In float32, torch's own transposing copy takes almost twice as long.
    return torch.add(table, 0, out=columns)


def keeping_derivative(value: Tensor, formula: Tensor) -> Tensor:
    """`value`, differentiated as `formula`, from which it differs by rounding alone."""
    return value.detach() + (formula - formula.detach())


def axis_signs(p: int, q: int, like: Tensor) -> Tensor:
    """The diagonal of J: -1 for each of p timelike axes, then +1 for each of q spacelike ones."""
    return torch.cat([like.new_full((p,), -1), like.new_ones(q)])


def basis_around(direction: Tensor) -> Tensor:
    """Orthonormal rows, the first parallel to `direction`; the axes, if that is zero."""
    width = direction.shape[-1]
    identity = torch.eye(width, dtype=direction.dtype, device=direction.device)
    if width == 0:
        return identity.expand(*direction.shape, 0)
    unit = unit_or_first_axis(direction)
    mirror = unit + identity[0] * torch.where(unit[..., :1] < 0, -1, 1)
    return identity - mirror[..., :, None] * (2 * mirror / dot(mirror, mirror))[..., None, :]


def unit_or_first_axis(vector: Tensor) -> Tensor:
    """`vector` at Euclidean length 1, however large or small it is; the first axis for zero."""
    largest = vector.detach().abs().amax(-1, keepdim=True)
    first_axis = (torch.arange(vector.shape[-1], device=vector.device) == 0).to(vector.dtype)
    vector = torch.where(largest == 0, first_axis, vector / torch.where(largest == 0, 1, largest))
    return vector / dot(vector, vector).sqrt()
