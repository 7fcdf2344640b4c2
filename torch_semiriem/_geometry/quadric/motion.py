"""Following a quadric's geodesics, for its public methods and for an optimizer's step."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import StepFrame, joined
from torch_semiriem._geometry.quadric.chart import (
    Layout,
    Point,
    Tangent,
    edge,
    longest_step,
    squarable,
)
from torch_semiriem._kernels.step_rule import Scalar
from torch_semiriem._numerics.elementary import cosh_and_sinhc, dot, narrow_by_columns
from torch_semiriem._numerics.torch_modes import is_readable, surely_at_most


class Motion(NamedTuple):
    """A geodesic from time 0 to 1, or the `share` of it that stays in range.

    It ends at `(1 + z versine) x + sinhc u`, with `z = <u,u>/<x,x>`; both factors include the
    share. `square` is the companion's of u. `is_free` is 0 for a point held at the edge, else 1.
    """

    start: Point
    velocity: Tangent
    square: Tensor
    end: Point
    sinhc: Tensor
    versine: Tensor
    is_free: Tensor | None

    def carry(self, v: Tangent) -> tuple[Tensor, Tensor]:
        """The turn and the free block of `v` after parallel transport; zero if held."""
        start, u, radius = self.start, self.velocity, self.start.radius
        product = u.scalar_product(v) / radius**2
        along_x, along_u = product * self.sinhc, product * self.versine
        growth = along_x + torch.addcmul(v.outward, along_u, u.outward) / radius
        free = torch.addcmul(torch.addcmul(v.across, along_u, u.across), growth, start.free)
        turn = torch.addcmul(v.turn, along_u, u.turn)
        turn = self.end.turning(torch.addcmul(turn, growth * start.height, start.axis))
        return (turn, free) if self.is_free is None else (turn * self.is_free, free * self.is_free)


def shortened(u: Tensor) -> Tensor:
    """`u`, scaled so that its square cannot overflow. So long a step is cut in any case."""
    return u / (u.detach().abs().amax(-1, keepdim=True) / squarable(u.dtype)).clamp_min(1)


def follow(start: Point, u: Tangent, *, hold: bool, is_step: bool = True) -> Motion:
    """The geodesic with velocity `u`.

    `hold` keeps the end within the edge. It cuts any long step, and otherwise only a vector whose
    geodesic grows exponentially.
    """
    radius, dtype = start.radius, u.across.dtype
    space, time = u.products(u)
    square, signed, share = space + time, space - time, None
    if hold:
        longest = longest_step(dtype) * radius
        length = (square if is_step else signed).clamp_min(torch.finfo(dtype).tiny).sqrt()
        share = 1 / (length / longest).clamp_min(1)
        signed = signed * share * share
    z = signed / radius**2
    # Half angles give (cosh √z - 1)/z without cancellation.
    half_cosh, half_sinhc = cosh_and_sinhc(z / 4, signed=start.turns())
    sinhc, versine = half_cosh * half_sinhc, half_sinhc * half_sinhc / 2
    growth = z * versine
    if share is not None:
        sinhc, versine = sinhc * share, versine * share * share
    growth = torch.addcmul(growth, sinhc, u.outward, value=1 / radius)

    free = torch.addcmul(sinhc * u.across, growth, start.free).add_(start.free)
    axis = start.axis
    if start.turns():
        axis = torch.addcmul(sinhc * u.turn, axis, (1 + growth) * start.height)
        axis = axis / dot(axis, axis).sqrt()
    reach, is_free = dot(free, free), None
    if hold:
        limit = (edge(dtype) * radius) ** 2
        is_free = (reach <= limit).to(dtype)
        free = free * (reach / limit).clamp_min(1).rsqrt()
        reach = reach.clamp_max(limit)
    end = Point(axis, free, (reach + radius**2).sqrt(), radius)
    return Motion(start, u, square, end, sinhc, versine, is_free)


def follow_in_range(start: Point, u: Tangent, *, is_step: bool = True) -> Motion:
    """`follow` with `hold`, for a velocity of any size."""
    radius, dtype = start.radius, u.across.dtype
    # Holding takes several passes, and usually changes nothing.
    if is_readable(u.across):
        motion = follow(start, u, hold=False)
        is_short = surely_at_most(motion.square.detach(), (longest_step(dtype) * radius) ** 2)
        if is_short and surely_at_most(motion.end.height.detach(), 0.99 * edge(dtype) * radius):
            return motion
    parts = shortened(joined(u)).split([part.shape[-1] for part in u], -1)
    return follow(start, Tangent(*parts), hold=True, is_step=is_step)


class TangentFrame(StepFrame):
    """A first-order step in the parts of a `Tangent`.

    The point is read once, and the companion is the Euclidean product of these coordinates.
    """

    def __init__(self, layout: Layout, x: Tensor) -> None:
        self._layout = layout
        self._point = layout.point(*self._blocks(x))

    def gradient(self, egrad: Tensor) -> Tangent:
        return self._point.raised(*self._blocks(egrad))

    def coordinates(self, u: Tensor) -> Tangent:
        return self._point.resolve(*self._blocks(u))

    def square(self, u: Tangent) -> Tensor:
        return torch.add(*u.products(u))

    def retr(self, u: Tangent) -> Tensor:
        return self._layout.place(follow_in_range(self._point, u).end)

    def retr_transp(self, u: Tangent, v: Tangent, share: Scalar | None) -> tuple[Tensor, Tensor]:
        motion = follow_in_range(self._point, u)
        return self._layout.place(motion.end), self._layout.tangent(motion.end, *motion.carry(v))

    def _blocks(self, u: Tensor) -> list[Tensor]:
        return list(map(narrow_by_columns, u.split(self._layout.widths, -1)))[:: self._layout.sign]
