"""Lengths of geodesics between points of a quadric, with the signs of `chart`.

With `a = <x,y>/<x,x>`, everything follows from `(a - 1)/2`, the squared half chord over r².
Far out `<x,y>` cancels, so the chord comes from the bounded points `z = x/R`:

    <x-y,x-y> = R₁R₂ <z₁ - z₂, z₁ - z₂> + r² (R₁ - R₂)² / (R₁R₂)
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._geometry.measures import from_interval
from torch_semiriem._geometry.quadric.chart import Layout, Point
from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._numerics.elementary import asinh_squared, asinhc, cusp_root, dot, smoothed_root
from torch_semiriem._numerics.pairwise import flat_interval
from torch_semiriem._numerics.torch_modes import surely_none


class Chords(NamedTuple):
    """The squared half chords, over r², from x to y and from x to -y. They sum to -1."""

    direct: Tensor
    opposite: Tensor


def chords(x: Point, y: Point) -> Chords:
    """The chords between broadcast points, with a last dimension of size 1."""
    # The chord to whichever of y and -y is on x's side is the one that does not cancel.
    if x.turns():
        near, far = (torch.cat([point.axis, point.free / point.height], -1) for point in (x, y))
        is_opposite = flat_interval(x.axis.detach(), y.axis.detach()) > 2
        flat = flat_interval(near, far, x.axis.shape[-1])
    else:
        is_opposite = x.axis != y.axis
        near, far = (point.free * (point.axis / point.height) for point in (x, y))
        flat = flat_interval(near, far)
    is_direct = surely_none(is_opposite)
    if x.turns() and not is_direct:
        flat = torch.where(is_opposite, flat_interval(near, -far, x.axis.shape[-1]), flat)
    rise, heights = x.rise() - y.rise(), x.height * y.height
    chord = torch.addcmul(heights / (4 * x.radius**2) * flat, rise, rise / heights, value=0.25)
    other = -1 - chord
    if is_direct:
        return Chords(chord, other)
    return Chords(torch.where(is_opposite, other, chord), torch.where(is_opposite, chord, other))


def chords_from_origin(x: Point) -> Chords:
    """`chords` from the origin, for which a is the first coordinate over r."""
    rise, unit = x.rise(), 2 * x.radius
    if not x.turns():
        direct = torch.addcmul((x.axis - 1) / 2, x.axis, rise, value=1 / unit)
        return Chords(direct, -1 - direct)
    # With n the axis, 1 ∓ n₀ is half the squared gap from n to the first axis or to its opposite.
    first, others = x.axis[..., :1], x.axis[..., 1:]
    aside = dot(others, others)
    gaps = (torch.addcmul(aside, gap, gap) for gap in (first - 1, first + 1))
    return Chords(*(torch.addcmul(rise, x.height, gap, value=-0.5) / unit for gap in gaps))


def over_sinh(pair: Chords, *, signed: bool) -> Tensor:
    """d / sinh d for the geodesic's length d over r, which is imaginary if it is timelike."""
    half_cosh = (-pair.opposite).sqrt()
    return asinhc(pair.direct, half_cosh, signed=signed) / half_cosh


def of_chords(layout: Layout, measure: Measure, pair: Chords, smooth: float | Tensor) -> Tensor:
    """`measure` of the pairs with these chords."""
    value = unit_measure(measure, pair, smooth / layout.radius)
    if measure == "interval":
        return layout.sign * layout.radius**2 * value
    if measure == "dist2":
        return layout.radius**2 * from_interval(measure, value, 0, has_space=layout.free_width > 0)
    return layout.radius * value


def unit_measure(measure: Measure, pair: Chords, smooth: float | Tensor) -> Tensor:
    """`measure` at radius 1. For "dist2" it is the interval, whose sign the caller removes."""
    beyond = pair.opposite > pair.direct
    # The interval to the nearer of y and -y, so that asin stays away from its branch point.
    nearer = 4 * asinh_squared(torch.where(beyond, pair.opposite, pair.direct))
    if measure == "dissimilarity":
        linear = math.pi / 2 + 1 + 2 * torch.where(beyond, pair.opposite, 0)
        return smoothed_root(torch.where(beyond, linear.square(), nearer), smooth)
    root = cusp_root(nearer)
    around = math.pi + nearer.sign() * root
    if measure == "dist":
        return torch.where(beyond, around, root)
    return torch.where(beyond, -around.square(), nearer)
