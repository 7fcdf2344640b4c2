"""Tangent vectors of the quadric |t|² - |s|² = r², in a form that does not cancel far out.

A point is a round block t and a free block s, and is read from s and the direction of t alone.
Signs are those of the pseudo-hyperbolic space, where t is timelike.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._numerics.elementary import dot


def edge(dtype: torch.dtype) -> float:
    """The largest |s|/r to which a step leads. Rounding moves a point there by about r/20."""
    return 1 / (8 * torch.finfo(dtype).eps)


def longest_step(dtype: torch.dtype) -> float:
    """The companion length, over r, to which a step is cut: from the origin to past the edge."""
    return math.asinh(edge(dtype)) + 1


def squarable(dtype: torch.dtype) -> float:
    """The largest entry of a vector whose square cannot overflow, with millions of entries."""
    return torch.finfo(dtype).max ** 0.5 / 4096


class Layout(NamedTuple):
    """A quadric as plain numbers. `sign` is +1 if the round block is timelike and comes first."""

    round_width: int
    free_width: int
    sign: int
    radius: float

    @property
    def widths(self) -> tuple[int, ...]:
        """Those of the two blocks, in their order in a row."""
        return (self.round_width, self.free_width)[:: self.sign]

    def point(self, round_block: Tensor, free: Tensor) -> "Point":
        # For one round axis the quotient is ±1, and its derivative would be rounding noise.
        if self.round_width == 1:
            time = round_block.detach()
            axis = time / time.abs()
        else:
            axis = round_block / dot(round_block, round_block).sqrt()
        return Point.over(axis, free, self.radius)

    def place(self, point: "Point") -> Tensor:
        """The ambient coordinates of a point."""
        return self.join(point.axis * point.height, point.free)

    def tangent(self, point: "Point", turn: Tensor, free: Tensor) -> Tensor:
        """Those of the tangent vector with the given turn and free block."""
        rise = dot(point.free, free) / point.height
        return self.join(torch.addcmul(turn, point.axis, rise), free)

    def join(self, round_block: Tensor, free: Tensor) -> Tensor:
        if round_block.shape[:-1] != free.shape[:-1]:
            batch = torch.broadcast_shapes(round_block.shape[:-1], free.shape[:-1])
            round_block, free = round_block.expand(*batch, -1), free.expand(*batch, -1)
        return torch.cat([round_block, free][:: self.sign], -1)


class Point(NamedTuple):
    """`axis` is t/|t|, `free` is s and `height` is R = √(r² + |s|²).

    `reach` is |s|², which `over` keeps: near the origin it has digits that R has lost.
    """

    axis: Tensor
    free: Tensor
    height: Tensor
    radius: float
    reach: Tensor | None = None

    @classmethod
    def over(cls, axis: Tensor, free: Tensor, radius: float) -> "Point":
        reach = dot(free, free)
        return cls(axis, free, (reach + radius**2).sqrt(), radius, reach)

    # torch 2.9 cannot compile a branch on a named tuple's property.
    def turns(self) -> bool:
        """Whether the axis can turn. If not, each sheet is a hyperbolic space."""
        return self.axis.shape[-1] > 1

    def rise(self) -> Tensor:
        """R - r, without cancellation."""
        reach = dot(self.free, self.free) if self.reach is None else self.reach
        return reach / (self.height + self.radius)

    def in_ball(self) -> Tensor:
        """The free block's image s/(R + r) in the unit Poincaré ball."""
        return self.free / (self.height + self.radius)

    def turning(self, round_block: Tensor) -> Tensor:
        """The part of a vector's round block that turns the axis."""
        if not self.turns():
            return torch.zeros_like(round_block)
        return round_block - self.axis * dot(self.axis, round_block)

    def resolve(self, round_block: Tensor, free: Tensor) -> "Tangent":
        """Split a tangent vector into parts whose squares add up to its companion's."""
        outward = dot(self.free, free) / (self.height * self.height)
        across = torch.addcmul(free, self.free, outward, value=-1)
        return Tangent(self.turning(round_block), across, self.radius * outward)

    def raised(self, round_block: Tensor, free: Tensor) -> "Tangent":
        """The companion's gradient, from the blocks of the Euclidean one."""
        along_axis = dot(self.axis, round_block)
        across = torch.addcmul(free, self.free, along_axis / self.height)
        turn = round_block - self.axis * along_axis
        return Tangent(turn, across, dot(self.free, across) / self.radius)


class Tangent(NamedTuple):
    """A tangent vector u with `<u,u> = |across|² + outward² - |turn|²`.

    Far out u's entries are R/r times its length, and their squares cancel to (R/r)² roundings.
    These parts have the size of the length itself, and unlike polar ones are smooth at s = 0.
    """

    turn: Tensor
    across: Tensor
    outward: Tensor

    def products(self, other: "Tangent") -> tuple[Tensor, Tensor]:
        """The products of the two vectors' spacelike parts and of their timelike parts."""
        space = torch.addcmul(dot(self.across, other.across), self.outward, other.outward)
        return space, dot(self.turn, other.turn)

    def scalar_product(self, other: "Tangent") -> Tensor:
        space, time = self.products(other)
        return space - time
