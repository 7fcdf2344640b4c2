"""The isometry that takes the origin to the point (R n, f), with the signs of `chart`.

It is a boost in the plane of the first round axis and f, and then a rotation of the round block in
the plane of that axis and n. Both work from differences, which do not cancel far out.
"""

import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.chart import Point
from torch_semiriem._numerics.elementary import dot

# Within this squared angle of a half turn the plane of the rotation is rounding, even in float64.
_HALF_TURN = 1e-16


def translate(x: Point, to: Point, *, inverse: bool, one_sheet: bool) -> Point:
    """`x` under that isometry, or under its inverse."""
    radius, start = x.radius, to if inverse else to._replace(free=-to.free)
    if one_sheet:
        return Point.over(x.axis, _boosted_back(x, start)[1], radius)
    # The map is linear, and of x and -x the one on the side of the boost's axis does not cancel.
    facing = dot(x.axis, to.axis) if inverse else x.axis[..., :1]
    side = torch.ones_like(facing).masked_fill(facing < 0, -1)
    x = x._replace(axis=side * x.axis, free=side * x.free)
    if not x.turns():
        free = side * _boosted_back(x, start)[1]
        return Point.over(side if inverse else side * to.axis, free, radius)

    if inverse:
        gap = x.axis - to.axis
        others = _rotated(*_first_and_others(gap), to.axis, inverse=True)[1]
    else:
        first, others = _first_and_others(x.axis)
        gap = torch.cat([first - 1, others], -1)
    lag = x.height * dot(gap, gap) / (2 * radius)
    cosh, free = _boosted_back(x, start)
    first, others = radius * cosh - to.height * lag, x.height * others
    if not inverse:
        first, others = _rotated(first, others, to.axis, inverse=False)
    axis = torch.cat([first, others], -1)
    free = side * torch.addcmul(free, start.free, lag)
    return Point.over(axis * (side * dot(axis, axis).rsqrt()), free, radius)


def _boosted_back(x: Point, start: Point) -> tuple[Tensor, Tensor]:
    """The first coordinate over r, and the free block, of x once `start` is boosted to the origin.

    Both points are taken to lie over the first axis, where they are points of a hyperbolic space.
    """
    radius, gap, heights = x.radius, x.free - start.free, x.height * start.height
    rise = dot(gap, x.free + start.free) / (x.height + start.height)
    # This is the chord of `lengths`, as 2 cosh(distance) - 2.
    bounded = x.free / x.height - start.free / start.height
    chord = torch.addcmul(rise * rise / heights, heights, dot(bounded, bounded), value=radius**-2)
    share = rise.add(chord, alpha=radius / 2) / (start.height + radius)
    return chord / 2 + 1, gap - share * start.free


def _rotated(first: Tensor, others: Tensor, to: Tensor, *, inverse: bool) -> tuple[Tensor, Tensor]:
    """A round block under the rotation that takes the first axis to the unit vector `to`."""
    cos, sin = _first_and_others(to)
    sin = -sin if inverse else sin
    along, kept = dot(sin, others), cos * others
    if others.shape[-1] > 1:
        # What is across the plane stays. Past a quarter turn 1 + cos would cancel.
        square, is_past = dot(sin, sin), cos < 0
        is_half_turn = is_past & (square < _HALF_TURN)
        divisor = square.where(is_past, 1 + cos).masked_fill(is_half_turn, 1)
        share = along * (1 - cos).where(is_past, 1) / divisor
        kept = kept.where(is_half_turn, others - share * sin)
    return cos * first - along, torch.addcmul(kept, sin, first)


def _first_and_others(block: Tensor) -> tuple[Tensor, Tensor]:
    first, others = block.split([1, block.shape[-1] - 1], -1)
    return first, others
