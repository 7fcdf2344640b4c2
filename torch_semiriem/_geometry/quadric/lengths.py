"""Lengths of geodesics between points of a quadric, with the signs of `quadric_chart`.

With `a = <x,y>/<x,x>`, everything follows from `(a - 1)/2`, the squared half chord over r².
Far out `<x,y>` cancels, so the chord comes from the points `b = s/(R + r)` of the Poincaré ball:

    <x-y,x-y> = (R₁ + r)(R₂ + r) |b₁ - b₂|² - R₁R₂ |t̂₁ - t̂₂|²
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.chart import Point
from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._numerics.elementary import asinh_squared, cusp_root, dot, smoothed_root
from torch_semiriem._numerics.pairwise import squared_distances


class Chords(NamedTuple):
    """The squared half chords, over r², from x to y and from x to -y. They sum to -1."""

    direct: Tensor
    opposite: Tensor

    @classmethod
    def from_one(cls, chord: Tensor, is_opposite: Tensor) -> "Chords":
        other = -1 - chord
        return cls(torch.where(is_opposite, other, chord), torch.where(is_opposite, chord, other))


def chords(x: Point, y: Point) -> Chords:
    """The chords between broadcast points, with a last dimension of size 1."""
    radius = x.radius
    # The chord to whichever of y and -y is on x's side is the one that does not cancel.
    is_opposite = dot(x.axis, y.axis) < 0
    side = torch.where(is_opposite, -1, 1)
    y_free, turn = side * y.free, x.axis - side * y.axis
    x_scale, y_scale = x.height + radius, y.height + radius
    # b₁ - b₂, and its component along b₁ + b₂, both from the exact difference s₁ - s₂.
    difference = x.free - y_free
    rise = dot(difference, x.free + y_free) / (x.height + y.height)
    middle = x.in_ball() + side * y.in_ball()
    gap = (2 * difference - rise * middle) / (x_scale + y_scale)
    along = 2 * (radius / x_scale) * (rise / y_scale)
    across = gap - middle * (dot(gap, middle) / 4)
    ball = dot(across, across) + along.square() * (0.5 - dot(middle, middle) / 16)
    return Chords.from_one(_chord(x.height, y.height, ball, dot(turn, turn), radius), is_opposite)


def all_chords(x: Point, y: Point) -> Chords:
    """The chords between each of N points and each of M, of shape `(..., N, M)`."""
    x_ball, y_ball = x.in_ball(), y.in_ball()
    turn, opposite_turn = squared_distances(x.axis, y.axis), squared_distances(x.axis, -y.axis)
    is_opposite = opposite_turn < turn
    ball = torch.where(
        is_opposite, squared_distances(x_ball, -y_ball), squared_distances(x_ball, y_ball)
    )
    turn = torch.where(is_opposite, opposite_turn, turn)
    return Chords.from_one(_chord(x.height, y.height.mT, ball, turn, x.radius), is_opposite)


def _chord(x_height: Tensor, y_height: Tensor, ball: Tensor, turn: Tensor, radius: float) -> Tensor:
    x_height, y_height = x_height / radius, y_height / radius
    return ((x_height + 1) * (y_height + 1) * ball - x_height * y_height * turn) / 4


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
