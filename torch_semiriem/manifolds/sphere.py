"""The round unit sphere, with the scalar product of R^{p,q}."""

import torch
from torch import Tensor

from torch_semiriem.manifolds import fused_geometry
from torch_semiriem.manifolds.functions import ROUNDINGS, dot, unit_or_first_axis
from torch_semiriem.manifolds.level_set import LevelSet, across
from torch_semiriem.manifolds.quadric_chart import Layout
from torch_semiriem.manifolds.shortcuts import SolverGeometry


class Sphere(LevelSet):
    """The points of R^{p,q} with `x·x = 1`. The scalar product degenerates where `<x,x> = 0`.

    As in the paper, optimizers step and transport along great circles, which cross that locus.
    `expmap`, `logmap` and `transp` follow the geodesics of the scalar product, by integration.
    The origin lies on the first axis.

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

    def _flow(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        return self._circle(x, u, *vectors) if self._definite else super()._flow(x, u, *vectors)

    def _solver_geometry(self, x: Tensor) -> SolverGeometry | None:
        # With axes of one sign, this is the quadric that has a round block alone.
        layout = Layout(self.p + self.q, 0, 1, 1.0)
        return fused_geometry.for_points(layout, x) if self._definite else None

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
