"""The coordinates in which a first-order step is taken: the manifold's own, or ambient ones."""

from collections.abc import Callable

import geoopt
from torch import Tensor

from torch_semiriem.manifolds.base import SemiRiemannianManifold
from torch_semiriem.manifolds.shortcuts import StepFrame, is_ours
from torch_semiriem.manifolds.step_rule import Scalar
from torch_semiriem.optim import geometry

Gradient = Callable[[geoopt.Manifold, Tensor, Tensor], Tensor]


def frame_at(manifold: geoopt.Manifold, x: Tensor, gradient: Gradient, fused: bool) -> StepFrame:
    is_offered = isinstance(manifold, SemiRiemannianManifold) and is_ours(manifold)
    own = (
        manifold._step_frame(x, fused=fused)
        if is_offered and gradient is geometry.gradient
        else None
    )
    return AmbientFrame(manifold, x, gradient) if own is None else own


class AmbientFrame(StepFrame):
    """The coordinates that a manifold's public methods work in."""

    def __init__(self, manifold: geoopt.Manifold, x: Tensor, gradient: Gradient) -> None:
        self._manifold, self._x, self._gradient = manifold, x, gradient

    def gradient(self, egrad: Tensor) -> Tensor:
        return self._gradient(self._manifold, self._x, egrad)

    def coordinates(self, u: Tensor) -> Tensor:
        return u

    def square(self, u: Tensor) -> Tensor:
        return self._manifold.inner(self._x, u, keepdim=True)

    def component_square(self, u: Tensor) -> Tensor:
        return self._manifold.component_inner(self._x, u)

    def retr(self, u: Tensor) -> Tensor:
        return self._manifold.retr(self._x, u)

    def retr_transp(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        return self._manifold.retr_transp(self._x, u, v)
