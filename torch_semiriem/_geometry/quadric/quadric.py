"""The geometry of <x,x> = ±r², written once for pseudo-spheres and pseudo-hyperbolic spaces."""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry import all_pairs
from torch_semiriem._geometry.adapter import Adapter
from torch_semiriem._geometry.fast_paths import Job, StepFrame
from torch_semiriem._geometry.points import is_same
from torch_semiriem._geometry.quadric import (
    fused_adapter,
    fused_lengths,
    fused_step,
    lengths,
    motion,
    translation,
    wide_lengths,
)
from torch_semiriem._geometry.quadric.centroid import centroid
from torch_semiriem._geometry.quadric.chart import Layout, Point, Tangent, edge
from torch_semiriem._geometry.space_form import Mean, Measure, SpaceForm
from torch_semiriem._kernels.step_rule import Moments, StepRule
from torch_semiriem._numerics.elementary import (
    ROUNDINGS,
    axis_signs,
    basis_around,
    dot,
    keeping_derivative,
    unit_or_first_axis,
)
from torch_semiriem._numerics.torch_modes import is_readable, surely_none, visibly_any


class Quadric(SpaceForm):
    """The set |t|² - |s|² = r², where the round block t holds the axes of one sign.

    The two families differ in the order of the blocks and in the sign of the scalar product.
    Geodesics, transport and the companion depend on neither.
    """

    # +1 where the round block is timelike and first, -1 where it is spacelike and last.
    _sign: int
    # With one round axis there are two sheets, and this keeps the positive one alone.
    _one_sheet = False
    _is_rowwise = True

    def __init__(self, p: int, q: int, radius: float = 1.0) -> None:
        super().__init__(p, q)
        self.radius = radius
        self._round_width, self._free_width = (self.p, self.q)[:: self._sign]
        if self._round_width == 0:
            needed = "p" if self._sign > 0 else "q"
            raise ValueError(f"{self.name} needs {needed} of at least 1, got p={p}, q={q}")
        self._layout: Layout = Layout(self._round_width, self._free_width, self._sign, self.radius)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "radius":
            if isinstance(value, Tensor):
                raise TypeError(
                    "radius must be a plain number. To learn it, use sr.nn.LearnableCurvature, or "
                    "learn a factor on the distances"
                )
            value = _arguments.number("radius", value, positive=True)
        super().__setattr__(name, value)
        # The kernels must not keep a radius that the methods no longer use. Building the layout
        # at each use would slow a small step.
        if name == "radius" and hasattr(self, "_layout"):
            self._layout = self._layout._replace(radius=value)

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}, radius={self.radius}"

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        space, time = self._products(x, u, v)
        product = self._sign * (space - time)
        return product if keepdim else product.squeeze(-1)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        space, time = self._products(x, u, v)
        return space + time if keepdim else (space + time).squeeze(-1)

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        point, (round_block, free) = self._point(x), self._split(u)
        return self._sign * self._layout.tangent(point, -point.turning(round_block), free)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        point = self._point(x)
        turn, across, outward = point.raised(*self._split(u))
        free = torch.addcmul(across, point.free, outward / self.radius)
        return self._layout.tangent(point, turn, free)

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        self._validate(x, egrad)
        bending = self._sign * dot(egrad, x) / self.radius**2
        return self.egrad2rgrad(x, ehess_u) + bending * self.flip(x, u)

    def projx(self, x: Tensor) -> Tensor:
        """Keep the free block and rescale the round one; this works across the light cone."""
        round_block, free = self._split(x)
        axis = torch.ones_like(round_block) if self._one_sheet else unit_or_first_axis(round_block)
        height = Point.over(axis, free, self.radius).height
        rescaled = axis * height
        noise = ROUNDINGS * torch.finfo(x.dtype).eps * height
        valid = ((rescaled - round_block).abs() <= noise).all(-1, keepdim=True)
        kept = keeping_derivative(round_block, rescaled)
        return self._layout.join(torch.where(valid, kept, rescaled), free)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The orthogonal projection `u - x <x,u>/<x,x>`."""
        point, (round_block, free) = self._point(x), self._split(u)
        own_round = point.axis * point.height
        normal = dot(point.free, free) - dot(own_round, round_block)
        terms = dot(point.free.abs(), free.abs()) + dot(own_round.abs(), round_block.abs())
        # Far out, removing a product that is only rounding would spoil a tangent vector.
        is_noise = normal.abs() <= ROUNDINGS * torch.finfo(u.dtype).eps * terms
        normal = keeping_derivative(torch.where(is_noise, 0, normal), normal)
        free = torch.addcmul(free, point.free, normal / self.radius**2)
        return self._layout.tangent(point, point.turning(round_block), free)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The exponential map `x cos √z + u sin √z / √z`, where `z = <u,u>/<x,x>` has any sign."""
        return self._follow(x, u, None, hold=False)[0]

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`expmap(x, u)`, and `v` parallel-transported along that geodesic."""
        return self._follow(x, u, v, hold=False)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`expmap`, clamped to the numerical range of the dtype: see `at_edge`."""
        return self._follow(x, u, None, hold=True)[0]

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and `v` parallel-transported; a point that is clamped loses `v`."""
        return self._follow(x, u, v, hold=True)

    def at_edge(self, x: Tensor) -> Tensor:
        """Which points have reached the limit of the numerical range of their dtype.

        Optimizers hold a point there: about 14.6 radii from the origin in float32, 34.7 in float64.
        """
        reach = torch.linalg.vector_norm(self._split(x)[1], dim=-1)
        return reach >= 0.99 * edge(x.dtype) * self.radius

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The logarithmic map: the velocity of the geodesic from `x` that reaches `y` at time 1.

        Raises:
            ValueError: If no single geodesic joins the points, that is if `<x,y>/<x,x> <= -1`.
                See `has_geodesic`. Under vmap, export and compile such a pair gives NaN.
        """
        start, end = self._point(x), self._point(y)
        pair = self._joined(lengths.chords(start, end))
        ratio = lengths.over_sinh(pair, signed=start.turns())
        return self._layout.tangent(start, *self._heading(start, end, pair)) * ratio

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport along the geodesic from `x` to `y`.

        Raises:
            ValueError: If no single geodesic joins the points, that is if `<x,y>/<x,x> <= -1`.
                See `has_geodesic`. Under vmap, export and compile such a pair gives NaN.
        """
        start, end, (round_block, free) = self._point(x), self._point(y), self._split(v)
        pair = self._joined(lengths.chords(start, end))
        one_plus_a = -2 * pair.opposite
        start_round, end_round = start.axis * start.height, end.axis * end.height
        # Two forms of <y,v>: the plain one cancels less when y is nearer the origin than x.
        heading = start.resolve(*self._heading(start, end, pair))
        product = torch.where(
            end.height < self.radius * one_plus_a / 2,
            dot(end.free, free) - dot(end_round, round_block),
            heading.scalar_product(start.resolve(round_block, free)),
        )
        share = product / (self.radius**2 * one_plus_a)
        turn = end.turning(round_block + share * (start_round + end_round))
        return self._layout.tangent(end, turn, free + share * (start.free + end.free))

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        self._validate(x)
        return (0, self.p - 1, self.q) if self._sign > 0 else (0, self.p, self.q - 1)

    def _has_kernel(self, job: Job, x: Tensor) -> bool:
        if job == "solve":
            return fused_adapter.pays(x)
        return job != "step" or x.shape[-1] <= fused_step.WIDEST

    def _fused_step(self, rule: StepRule, x: Tensor, grad: Tensor, moments: Moments) -> None:
        fused_step.step(self._layout, rule, x, grad, moments)

    def _fused_adapter(self, x: Tensor) -> Adapter:
        return fused_adapter.FusedAdapter(self, self._layout, x)

    def _step_frame(self, x: Tensor) -> StepFrame:
        self._validate(x)
        return motion.TangentFrame(self._layout, x)

    def _follow(
        self, x: Tensor, u: Tensor, v: Tensor | None, *, hold: bool
    ) -> tuple[Tensor, Tensor]:
        """The end of the geodesic and `v` carried there; without `v`, the end twice."""
        start = self._point(x)
        self._validate(u)
        velocity = start.resolve(*self._split(motion.shortened(u) if hold else u))
        moved = motion.follow(start, velocity, hold=hold)
        y = self._layout.place(moved.end)
        if v is None:
            return y, y
        return y, self._layout.tangent(moved.end, *moved.carry(start.resolve(*self._split(v))))

    def _expmap0(self, u: Tensor) -> Tensor:
        origin, (round_block, free) = self._point(self._origin(u)), self._split(u)
        velocity = Tangent(origin.turning(round_block), free, torch.zeros_like(u[..., :1]))
        return self._layout.place(motion.follow_in_range(origin, velocity, is_step=False).end)

    def _logmap0(self, x: Tensor) -> Tensor:
        if type(self).logmap is not Quadric.logmap:
            return super()._logmap0(x)
        end = self._point(x)
        ratio = lengths.over_sinh(self._joined(lengths.chords_from_origin(end)), signed=end.turns())
        turn = torch.nn.functional.pad(end.axis[..., 1:], (1, 0))
        return self._layout.join(turn * end.height if end.turns() else turn, end.free) * ratio

    def _ambient_product(self, x: Tensor, y: Tensor) -> Tensor:
        plain, (x, y) = super()._ambient_product(x, y), (x.detach(), y.detach())
        chord = lengths.chords(self._point(x), self._point(y)).direct
        of_points = -self._sign * self.radius**2 * (1 + 2 * chord)
        error = self._point_error(x).maximum(self._point_error(y)).unsqueeze(-1)
        are_points = error <= ROUNDINGS * torch.finfo(error.dtype).eps
        return keeping_derivative(torch.where(are_points, of_points, plain), plain)

    def _has_geodesic(self, x: Tensor, y: Tensor) -> Tensor:
        return lengths.chords(self._point(x), self._point(y)).opposite.squeeze(-1) < 0

    def _translate(self, x: Tensor, to: Tensor, inverse: bool) -> Tensor:
        points = self._point(x), self._point(to)
        moved = translation.translate(*points, inverse=inverse, one_sheet=self._one_sheet)
        return self._layout.place(moved)

    def _centroid(self, x: Tensor, mean: Mean, *, once: bool = False) -> Tensor:
        return self._layout.place(centroid(*self._split(x), self.radius, mean, once=once))

    def _inner_product_form(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # The interval falls as <x,y> rises. <x, y - origin> ranks alike, without a term of size r².
        x = self._layout.place(self._point(x))
        return x * axis_signs(self.p, self.q, x), x - self._origin(x)

    def _joined(self, pair: lengths.Chords) -> lengths.Chords:
        """The chords of pairs that a geodesic joins. Any other pair is refused, or gets NaN."""
        apart = pair.opposite >= 0
        if surely_none(apart):
            return pair
        # One sheet joins all its points, so only a point off it could repay a wait for the device.
        if (is_readable(apart) or not self._one_sheet) and visibly_any(apart):
            raise ValueError(
                f"no geodesic of {self} joins these points, or no single one: "
                f"<x,y>/<x,x> is -1 or less for {int(apart.sum())} of {apart.numel()} pairs. "
                "has_geodesic(x, y) marks the pairs that have one. To skip the others and keep "
                "finite gradients, pass torch.where(space.has_geodesic(x, y)[..., None], y, x) "
                "for y. dist and translate are defined for every pair"
            )
        return pair._replace(opposite=pair.opposite.masked_fill(apart, torch.nan))

    def _heading(self, start: Point, end: Point, pair: lengths.Chords) -> tuple[Tensor, Tensor]:
        """The turn and the free block of `y - a x`, which is tangent at x and points to y."""
        turn = start.turning(end.axis - start.axis)
        free = torch.addcmul(end.free - start.free, pair.direct, start.free, value=-2)
        return turn * end.height if start.turns() else turn, free

    def _measure(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        if not fused_lengths.applies(self, x, y, smooth):
            return self._measure_in_torch(measure, x, y, smooth)
        return fused_lengths.measure(self, measure, x, y, smooth)

    def _measure_in_torch(
        self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor
    ) -> Tensor:
        direct, opposite = lengths.chords(self._point(x), self._point(y))
        pair = lengths.Chords(direct.squeeze(-1), opposite.squeeze(-1))
        return lengths.of_chords(self._layout, measure, pair, smooth)

    def _all_pairs(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        if x.shape[-1] < all_pairs.LEAST_WIDTH or fused_lengths.beats_a_product(self, x, y, smooth):
            # A kernel makes no temporaries, and so needs no blocks.
            is_own = type(self)._measure is Quadric._measure
            if is_own and fused_lengths.applies(self, x, y, smooth):
                return self._measure(measure, x.unsqueeze(-2), y.unsqueeze(-3), smooth)
            return super()._all_pairs(measure, x, y, smooth)
        return all_pairs.by_product(
            x,
            y,
            terms_of=functools.partial(wide_lengths.terms_of, self._layout),
            of_chords=functools.partial(self._of_chords, measure, smooth),
            exactly=lambda x, y: self._measure(measure, x, y, smooth),
            cusps=(-1.0,),
        )

    def _of_chords(
        self, measure: Measure, smooth: float | Tensor, chords: Tensor, dtype: torch.dtype
    ) -> Tensor:
        return wide_lengths.of_chords(self._layout, measure, smooth, chords, dtype)

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        point = self._point(x.unsqueeze(-2))
        turns = basis_around(point.axis.squeeze(-2))[..., 1:, :]
        frees = basis_around(point.free.squeeze(-2))
        stretched = frees[..., :1, :] * point.height / self.radius
        frees = torch.cat([stretched, frees[..., 1:, :]], -2)
        turning = self._layout.join(turns, turns.new_zeros(*turns.shape[:-1], self._free_width))
        sliding = self._layout.tangent(point, torch.zeros_like(point.axis), frees)
        basis = torch.cat([turning, sliding][:: self._sign], -2)
        signs = x.new_ones(basis.shape[:-1])
        signs[..., : self.signature(x)[1]] = -1
        return basis, signs

    def _semi_normal_space(self, x: Tensor) -> Tensor:
        return x.unsqueeze(0) / self.radius

    def _count_dimensions(self) -> int:
        return self.p + self.q - 1

    def _origin(self, like: Tensor) -> Tensor:
        height = torch.full((1,), self.radius, dtype=like.dtype, device=like.device)
        before = 0 if self._sign > 0 else self.p
        return torch.nn.functional.pad(height, (before, self.p + self.q - before - 1))

    def _scatter(self, noise: Tensor) -> Tensor:
        round_block, free = self._split(self._origin(noise) + self.radius * noise)
        return self.projx(
            self._layout.join(round_block.abs() if self._round_width == 1 else round_block, free)
        )

    def _point_error(self, x: Tensor) -> Tensor:
        round_block, point = self._split(x)[0], self._point(x)
        size = round_block if self._one_sheet else dot(round_block, round_block).sqrt()
        return (size / point.height - 1).abs().squeeze(-1)

    def _tangent_error(self, x: Tensor, u: Tensor) -> Tensor:
        point, (round_block, free) = self._point(x), self._split(u)
        miss = dot(point.axis, round_block) - dot(point.free, free) / point.height
        return miss.abs().squeeze(-1) / self._largest_entry(u).clamp_min(torch.finfo(u.dtype).tiny)

    def _products(self, x: Tensor, u: Tensor, v: Tensor | None) -> tuple[Tensor, Tensor]:
        point = self._point(x)
        first = point.resolve(*self._split(u))
        second = first if v is None else point.resolve(*self._split(v))
        if is_same(x, u) or (v is not None and is_same(x, v)):
            warnings.warn(
                f"a product on {self} got the point x as a tangent vector at x, which it is not, "
                "so the result has no meaning. For the Lorentz inner product of two points, which "
                "geoopt's Lorentz gives as inner(x, x, y), use ambient_product(x, y)",
                stacklevel=4,
            )
        return first.products(second)

    def _point(self, x: Tensor) -> Point:
        return self._layout.point(*self._split(x))

    def _split(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        """The round block and the free block."""
        self._validate(tensor)
        time, space = tensor[..., : self.p], tensor[..., self.p :]
        return (time, space) if self._sign > 0 else (space, time)
