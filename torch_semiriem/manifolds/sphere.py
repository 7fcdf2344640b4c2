"""The round unit sphere, with the scalar product of R^{p,q}."""

import torch
from torch import Tensor

from torch_semiriem._geometry.adapter import Adapter
from torch_semiriem._geometry.fast_paths import Job
from torch_semiriem._geometry.implicit.level_set import LevelSet, across
from torch_semiriem._geometry.measures import ClosedFormLengths
from torch_semiriem._geometry.quadric import fused_adapter, lengths
from torch_semiriem._geometry.quadric.chart import Layout
from torch_semiriem._numerics.elementary import ROUNDINGS, dot, unit_or_first_axis
from torch_semiriem._numerics.ode import MOST_STEPS


class Sphere(LevelSet, ClosedFormLengths):
    """The points of R^{p,q} with `x·x = 1`. The scalar product degenerates where `<x,x> = 0`.

    As in the paper, optimizers step and transport along great circles, which cross that locus.
    `expmap`, `logmap` and `transp` follow the geodesics of the scalar product, by integration.
    With axes of one sign `dist` is the angle. The origin lies on the first axis.

    Args:
        p: The number of timelike ambient axes, which come first.
        q: The number of spacelike ambient axes.
    """

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}"

    def projx(self, x: Tensor) -> Tensor:
        """`x` at Euclidean length 1; the origin for zero."""
        self._validate(x)
        # Settling a distant point would cancel, and scaling a valid one would round it.
        near = (dot(x, x) - 1).abs() < 0.5
        return self._settle(torch.where(near, x, unit_or_first_axis(x)))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the great circle, `x cos |u| + u sin |u| / |u|`."""
        return self._circle(x, u)[0]

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and `v` rotated along with it."""
        end, carried = self._circle(x, u, v)
        return end, carried

    def _circle(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        x, u, *others = self._broadcast(x, u, *vectors)
        eps = torch.finfo(x.dtype).eps
        # This offset is below the rounding of both functions, and keeps their derivatives at 0.
        square = dot(u, u) + eps / 16
        angle = square.sqrt()
        cos, sinc = angle.cos(), angle.sin() / angle
        end = torch.addcmul(cos * x, sinc, u)
        # Drift is removed; rounding is left, so that a point at rest stays.
        length = torch.linalg.vector_norm(end, dim=-1, keepdim=True)
        end = end / torch.where((length - 1).abs() > ROUNDINGS * eps, length, 1)
        if not others:
            return (end,)
        turn = torch.addcmul(sinc * x, (1 - cos) / square, u)
        return end, *(across(end, torch.addcmul(v, dot(u, v), turn, value=-1)) for v in others)

    def _flow(
        self, x: Tensor, u: Tensor, *vectors: Tensor, most_steps: int = MOST_STEPS
    ) -> tuple[Tensor, ...]:
        if self._definite:
            return self._circle(x, u, *vectors)
        return super()._flow(x, u, *vectors, most_steps=most_steps)

    def _has_lengths(self) -> bool:
        return self._definite

    def _has_space(self) -> bool:
        return self.q > 0

    def _interval(self, x: Tensor, y: Tensor) -> Tensor:
        # The quadrics' round block is timelike.
        chords = lengths.Chords(*(-(gap * gap).sum(-1) / 4 for gap in (x - y, x + y)))
        return lengths.unit_measure("interval", chords, 0.0) * (-1 if self.q else 1)

    def _has_kernel(self, job: Job, x: Tensor) -> bool:
        return job == "solve" and self._definite and fused_adapter.pays(x)

    def _fused_adapter(self, x: Tensor) -> Adapter:
        # With axes of one sign, this is the quadric that has a round block alone.
        return fused_adapter.FusedAdapter(self, Layout(self.p + self.q, 0, 1, 1.0), x)

    def _normal(self, x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)

    def _normal_and_swing(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return self._normal(x), u

    def _normal_and_height(self, x: Tensor) -> tuple[Tensor, Tensor]:
        length = dot(x, x).sqrt()
        return x / length, length - 1

    def _point_error(self, x: Tensor) -> Tensor:
        return self._normal_and_height(x)[1].abs().squeeze(-1)

    def _scatter(self, noise: Tensor) -> Tensor:
        # Unlike a step along a great circle, this tends to the uniform distribution.
        return self.projx(self._origin(noise) + noise)

    def _origin(self, like: Tensor) -> Tensor:
        return self.projx(like.new_zeros(self.point_shape))
