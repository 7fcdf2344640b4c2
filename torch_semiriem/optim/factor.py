"""The geometry that a solver needs of one parameter, whoever wrote its manifold."""

import math
from collections.abc import Callable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_semiriem.optim import geometry

Operator = Callable[[Tensor], Tensor]
# From the Euclidean Hessian applied to a tangent vector, and that vector, to the manifold's.
Hessian = Callable[[Tensor, Tensor], Tensor]

# Vectors are transported together up to this many entries: few calls, and small temporaries.
_STACK_ENTRIES = 1 << 18


def dot(u: Tensor, v: Tensor) -> float:
    """The Euclidean product of two tensors of one shape."""
    # One call is quicker than two, but BLAS adds long float32 vectors less accurately than torch.
    is_simple = u.dim() == 1 and u.dtype is v.dtype is torch.float64
    return (u.dot(v) if is_simple else (u * v).sum()).item()


class Factor:
    """Euclidean space, and the interface of the other factors.

    Attributes:
        unit: A length over which the geometry changes little.
    """

    unit = 1.0

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        """The companion product, summed over all points."""
        return dot(u, v)

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return egrad

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return lambda ehess_u, _: ehess_u

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        """Where the step `u` ends; NaN if it fails."""
        return x + u

    def follow_geodesic(self, x: Tensor, u: Tensor) -> Tensor:
        """Where the geodesic with velocity `u` ends; NaN if it cannot be followed."""
        return x + u

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        """Where the step `u` ends, and a stack of tangent vectors carried there."""
        return x + u, stack

    def carry(self, x: Tensor, u: Tensor, vectors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """`move` for one or more separate vectors."""
        count = max(1, _STACK_ENTRIES // max(1, x.numel()))
        carried: list[Tensor] = []
        for first in range(0, len(vectors), count):
            end, stack = self.move(x, u, torch.stack([*vectors[first : first + count]]))
            carried += stack.unbind()
        return end, carried

    def random_frame(self, x: Tensor, generator: torch.Generator) -> Operator:
        """The map `v ↦ Σ inner(v, eᵢ) eᵢ` of a fresh frame; on a Riemannian manifold it is `v`."""
        return lambda v: v

    def at_edge(self, x: Tensor) -> bool:
        """Whether a point is held at the edge of the range that its dtype resolves."""
        return False


class CurvedFactor(Factor):
    """What geoopt's interface gives as it is."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        # Without keepdim, geoopt's PoincareBall multiplies each point by every point's factor.
        return self.manifold.inner(x, u, None if v is u else v, keepdim=True).sum().item()

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.proju(x, u)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        # Near a critical point the conversion cancels, and leaves a normal part behind.
        return self.project(x, geometry.gradient(self.manifold, x, egrad))

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.retr(x, u)

    def follow_geodesic(self, x: Tensor, u: Tensor) -> Tensor:
        try:
            return self.manifold.expmap(x, u)
        except (ValueError, torch.linalg.LinAlgError):
            return torch.full_like(x, math.nan)
