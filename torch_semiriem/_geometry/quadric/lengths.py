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
from torch_semiriem._numerics.elementary import asinh_squared, cusp_root, dot, smoothed_root
from torch_semiriem._numerics.pairwise import flat_interval


class Chords(NamedTuple):
    """The squared half chords, over r², from x to y and from x to -y. They sum to -1."""

    direct: Tensor
    opposite: Tensor


def chords(x: Point, y: Point) -> Chords:
    """The chords between broadcast points, with a last dimension of size 1."""
    radius, times = x.radius, x.axis.shape[-1]
    near, far = (torch.cat([point.axis, point.free / point.height], -1) for point in (x, y))
    # The chord to whichever of y and -y is on x's side is the one that does not cancel.
    is_opposite = flat_interval(x.axis.detach(), y.axis.detach()) > 2
    direct, opposite = flat_interval(near, far, times), flat_interval(near, -far, times)
    flat = torch.where(is_opposite, opposite, direct)
    # Near the origin R - r has digits that R has lost.
    x_rise, y_rise = (dot(point.free, point.in_ball()) for point in (x, y))
    rise, heights = x_rise - y_rise, (x.height / radius) * (y.height / radius)
    chord = (heights * flat + (rise / x.height) * (rise / y.height)) / 4
    other = -1 - chord
    return Chords(torch.where(is_opposite, other, chord), torch.where(is_opposite, chord, other))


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
