"""The quadrics <x,x> = -r²."""

from torch_semiriem import _arguments
from torch_semiriem.manifolds.quadric import Quadric
from torch_semiriem.manifolds.space_form import no_causal_order


class PseudoHyperbolic(Quadric):
    """The points of R^{p,q} with `<x,x> = -radius²`. The origin lies on the first axis.

    Args:
        p: The number of timelike ambient axes, which come first; at least 1. With exactly one,
            the space has two sheets, and no geodesic joins them.
        q: The number of spacelike ambient axes.
        radius: A positive number; the curvature is `-1/radius²`.
    """

    _sign = 1

    def _require_causal_order(self) -> None:
        why = "its timelike geodesics are closed" if self.p > 1 else "it has no timelike direction"
        raise ValueError(no_causal_order(self, why))


class Hyperbolic(PseudoHyperbolic):
    """Hyperbolic space: the upper sheet of `PseudoHyperbolic(1, n)`.

    Args:
        n: The dimension; a point has n + 1 coordinates.
        radius: A positive number; the curvature is `-1/radius²`.
    """

    _one_sheet = True

    def __init__(self, n: int, radius: float = 1.0) -> None:
        super().__init__(1, _arguments.integer("n", n, at_least=1), radius)

    def extra_repr(self) -> str:
        return f"{self.q}, radius={self.radius}"


class AntiDeSitter(PseudoHyperbolic):
    """Anti-de Sitter spacetime, `PseudoHyperbolic(2, n - 1)`.

    Args:
        n: The dimension; a point has n + 1 coordinates.
        radius: A positive number; the curvature is `-1/radius²`.
    """

    def __init__(self, n: int, radius: float = 1.0) -> None:
        super().__init__(2, _arguments.integer("n", n, at_least=1) - 1, radius)

    def extra_repr(self) -> str:
        return f"{self.q + 1}, radius={self.radius}"
