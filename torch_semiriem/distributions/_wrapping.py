"""A normal vector wrapped around the origin of one space, and its density.

With several time axes the exponential map is neither onto nor one-to-one, so the two blocks are
wrapped separately. On the unit quadric the vector (a, b) goes to the point

    (cosh|b| (cos|a|, sin|a| a/|a|),  sinh|b| b/|b|)

This reaches every point, once for each winding of a around the round block's sphere.
"""

import math

import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.chart import Point
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._numerics.elementary import dot
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.nn._features import Space, padded_length, turn_and_free

# A larger scale of an angle counts as this one, at which a circle is covered evenly to 10⁻⁸. That
# bounds the windings, so the density is that of the samples at any scale.
_FULL_TURN = 2 * math.pi
# |a| exceeds its mean by this many scales with a probability below 10⁻⁸.
_TAIL = 6
# The far windings have an integrable pole along the origin's direction and opposite to it. Within
# this sine, which is well above float32's rounding, they are held constant.
_POLE = 1e-5


def wrapped(space: Space, noise: Tensor, scale: Tensor) -> Tensor:
    """The points to which standard normal `noise` goes."""
    if isinstance(space, Minkowski):
        return noise * scale
    (a, b), (turn_scale, free_scale) = turn_and_free(space, noise), turn_and_free(space, scale)
    b = b * free_scale
    length = padded_length(b / space.radius)
    # Farther out, the squares would overflow in a translation to the edge of the dtype's range.
    rapidity = length.clamp_max(math.log(torch.finfo(b.dtype).max) / 3.5)
    axis = b.new_ones(1)
    if a.shape[-1]:
        a = a * _in_radians(space, turn_scale)
        angle = padded_length(a)
        axis = torch.cat([angle.cos(), a * (angle.sin() / angle)], -1)
    free, height = b * (rapidity.sinh() / length), space.radius * rapidity.cosh()
    return space._layout.place(Point(axis, free, height, space.radius))


def log_density(space: Space, x: Tensor, scale: Tensor) -> Tensor:
    """That of `wrapped` at `x`, with respect to the space's volume. The last dimension is kept."""
    if isinstance(space, Minkowski):
        return _log_normal(x, scale)
    (round_block, free), (turn_scale, free_scale) = space._split(x), turn_and_free(space, scale)
    sinh_squared, turns = dot(free, free) / space.radius**2, turn_scale.shape[-1]
    near = _series_radius(x.dtype)
    sinh = sinh_squared.clamp_min(near).sqrt()
    shrink = torch.where(sinh_squared < near, _arc_series(sinh_squared), sinh.asinh() / sinh)
    total = _log_normal(free * shrink, free_scale).add(shrink.log(), alpha=free.shape[-1] - 1)
    if turns == 0:
        return total if space._one_sheet else total.where(round_block > 0, -torch.inf)
    angles = _log_windings(space._point(x).axis, _in_radians(space, turn_scale))
    return total + angles - turns * (sinh_squared.log1p() / 2 + math.log(space.radius))


def _log_windings(axis: Tensor, scale: Tensor) -> Tensor:
    """The density of the direction `axis`: `Σₖ N((θ + 2πk) u) (|θ + 2πk| / sin θ)^(turns - 1)`."""
    cos, rest, turns = axis[..., :1], axis[..., 1:], scale.shape[-1]
    most = math.ceil(math.sqrt(turns) + _TAIL)
    k = torch.arange(-most, most + 1, dtype=axis.dtype, device=axis.device)
    if turns == 1:
        terms = -((torch.atan2(rest, cos) + _FULL_TURN * k) / scale).square() / 2
        return terms.logsumexp(-1, keepdim=True) - _log_normalizer(scale)

    def term(stretch: Tensor, rest: Tensor) -> Tensor:
        """For the vector a = stretch · rest."""
        scaled = rest / scale
        return (turns - 1) * stretch.abs().log() - stretch.square() * dot(scaled, scaled) / 2

    sin_squared = dot(rest, rest)
    held = rest.where(sin_squared > _POLE**2, _POLE / math.sqrt(turns))
    sin = dot(held, held).sqrt()
    terms = term((torch.atan2(sin, cos) + _FULL_TURN * k) / sin, held)
    is_direct = (k == 0) & (cos > 0) & (sin_squared < _series_radius(axis.dtype))
    terms = torch.where(is_direct, term(_arc_series(-sin_squared), rest), terms)
    return terms.logsumexp(-1, keepdim=True) - _log_normalizer(scale)


def _in_radians(space: Quadric, scale: Tensor) -> Tensor:
    return (scale / space.radius).clamp_max(_FULL_TURN)


def _log_normal(value: Tensor, scale: Tensor) -> Tensor:
    standard = value / scale
    return dot(standard, standard) / -2 - _log_normalizer(scale)


def _log_normalizer(scale: Tensor) -> Tensor:
    return (scale * math.sqrt(2 * math.pi)).log().sum(-1, keepdim=True)


def _arc_series(h: Tensor) -> Tensor:
    """`asinh √h / √h` near 0, where the quotient loses its derivatives; for h < 0, with asin."""
    return (h * (3 / 40) - 1 / 6) * h + 1


def _series_radius(dtype: torch.dtype) -> float:
    """Up to here `_arc_series` is exact to rounding."""
    return torch.finfo(dtype).eps ** (1 / 3)
