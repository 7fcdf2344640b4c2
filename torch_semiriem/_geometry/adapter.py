"""The geometry that a solver needs of one parameter, whoever wrote its manifold."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]
# From the Euclidean Hessian applied to a tangent vector, and that vector, to the manifold's.
Hessian = Callable[[Tensor, Tensor], Tensor]

# Vectors are transported together up to this many entries: few calls, and small temporaries.
_STACK_ENTRIES = 1 << 18


def prepare_for_solver(loss: Tensor, unit: float) -> None:
    """Let the distances behind `loss` give Hessian products cheaply, though with fewer digits.

    It marks the nodes of `known_gradients`. Call it on a finished loss, so that any derivative
    which that took itself stays exact.

    Args:
        loss: Will be differentiated twice, and no further.
        unit: A length over which the geometry changes little.
    """
    waiting: list[Any] = [loss.grad_fn]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
            if hasattr(node, "solver_unit"):
                node.solver_unit = unit


class Adapter:
    """One of our manifolds as a solver asks it, through its public methods.

    Subclasses answer for a kernel, for geoopt's manifolds and for plain tensors.

    Attributes:
        unit: A length over which the geometry changes little.
    """

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold
        # That of geoopt's PoincareBall is a tensor, and the ball's extent.
        radius = getattr(manifold, "radius", 1.0)
        self.unit = 1.0 if isinstance(radius, Tensor) else float(radius)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        """The companion product, summed over all points."""
        # Without keepdim, geoopt's PoincareBall multiplies each point by every point's factor.
        return self.manifold.inner(x, u, None if v is u else v, keepdim=True).sum().item()

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.proju(x, u)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        # Near a critical point the conversion cancels, and leaves a normal part behind.
        return self.project(x, self.manifold.egrad2rgrad(x, egrad))

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return functools.partial(self.manifold.ehess2rhess, x, egrad)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        """Where the step `u` ends; NaN if it fails."""
        return self.manifold.retr(x, u)

    def follow_geodesic(self, x: Tensor, u: Tensor) -> Tensor:
        """Where the geodesic with velocity `u` ends; NaN if it cannot be followed."""
        try:
            return self.manifold.expmap(x, u)
        except (ValueError, torch.linalg.LinAlgError):
            return torch.full_like(x, math.nan)

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        """Where the step `u` ends, and a stack of tangent vectors carried there."""
        y, carried = self.manifold.retr_transp(x, u, stack)
        return y[0] if y.dim() > x.dim() else y, carried

    def carry(self, x: Tensor, u: Tensor, vectors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """`move` for one or more separate vectors."""
        count = max(1, _STACK_ENTRIES // max(1, x.numel()))
        carried: list[Tensor] = []
        for first in range(0, len(vectors), count):
            end, stack = self.move(x, u, torch.stack([*vectors[first : first + count]]))
            carried += stack.unbind()
        return end, carried

    def random_frame(self, x: Tensor, generator: torch.Generator) -> Operator:
        """The map `v ↦ Σ inner(v, eᵢ) eᵢ` of a fresh frame."""
        manifold = self.manifold
        frame = manifold.frame(x, random=True, generator=generator)[0]
        axis = -manifold.ndim - 1

        def apply(v: Tensor) -> Tensor:
            weights = manifold.inner(x.unsqueeze(axis), v.unsqueeze(axis), frame, keepdim=True)
            return (weights * frame).sum(axis)

        return apply

    def at_edge(self, x: Tensor) -> bool:
        """Whether a point is held at the limit of its dtype's numerical range."""
        return hasattr(self.manifold, "at_edge") and bool(self.manifold.at_edge(x).any())
