"""The points and vectors on which `check_manifold` tests a law, and how it compares results."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold

Curve = Callable[[float], Tensor]
# A test step, as a share of the point's size: curvature shows, yet the step stays local.
_STEP = 0.1


class Violation(Exception):
    """A law that does not hold."""


class Sample:
    """Copies of the points `x`, tangent vectors `u` and `v`, and an ambient vector `egrad`."""

    def __init__(
        self, manifold: SemiRiemannianManifold, x: Tensor, generator: torch.Generator
    ) -> None:
        self.manifold, self.x, self.generator = manifold, x.clone(), generator
        eps = torch.finfo(x.dtype).eps
        # An identity may lose half the digits to conditioning.
        self.exact = eps**0.5
        # This spacing balances truncation and rounding in a second difference; both are far
        # below the spacing itself, which so serves as the tolerance of a difference too.
        self.spacing = eps**0.25
        self.size = float(x.abs().mean(0).max()) or 1.0
        self.step = _STEP * self.size
        self.egrad = self.ambient()
        self.u, self.v = (manifold.proju(self.x, self.ambient()) for _ in range(2))

    def ambient(self) -> Tensor:
        """Random vectors with entries up to the size of a test step."""
        draw = torch.rand(self.x.shape, dtype=self.x.dtype, device="cpu", generator=self.generator)
        return (2 * draw.to(self.x.device) - 1) * self.step

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        return (first * second).flatten(-self.manifold.ndim).sum(-1)

    def velocity(self, curve: Curve) -> Tensor:
        return (curve(self.spacing) - curve(-self.spacing)) / (2 * self.spacing)

    def acceleration(self, curve: Curve) -> Tensor:
        # A test step is short already.
        spacing = self.spacing / _STEP
        return (curve(spacing) - 2 * curve(0.0) + curve(-spacing)) / spacing**2

    def same(
        self, law: str, got: Tensor, wanted: Tensor, size: float = 0.0, *, rough: bool = False
    ) -> None:
        """Compare relative to `wanted`, or to `size` if that is larger; `rough` for differences."""
        if (got.shape, got.dtype) != (wanted.shape, wanted.dtype):
            raise Violation(
                f"{law}, but gives {got.dtype} of shape {tuple(got.shape)} "
                f"in place of {wanted.dtype} of shape {tuple(wanted.shape)}"
            )
        if got.numel() == 0:
            return
        size = max(size, float(wanted.abs().max()), torch.finfo(got.dtype).tiny)
        error = float((got - wanted).abs().max()) / size
        tolerance = self.spacing if rough else self.exact
        if not error <= tolerance:
            raise Violation(f"{law}, but is off by {error:.2g} (allowed: {tolerance:.2g})")

    def holds(self, law: str, condition: Tensor | bool) -> None:
        if not torch.as_tensor(condition).all():
            raise Violation(law)

    def on_manifold(self, name: str, points: Tensor) -> None:
        fits, reason = self.manifold.check_point_on_manifold(points, explain=True)
        self.holds(f"{name} must lie on the manifold, but {reason}", fits)

    def tangent(self, name: str, points: Tensor, vectors: Tensor) -> None:
        fits, reason = self.manifold.check_vector_on_tangent(
            points, vectors, ok_point=True, explain=True
        )
        self.holds(f"{name} must be tangent, but {reason}", fits)

    def is_degenerate(self) -> bool:
        return bool((self.manifold.frame(self.x)[1] == 0).any())
