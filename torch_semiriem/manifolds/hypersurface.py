"""The zero set of a user's function, in R^{p,q}."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._geometry.implicit.level_set import LevelSet, across, excess, rounding_scale
from torch_semiriem._numerics.elementary import dot, membership_tolerance
from torch_semiriem._numerics.point_function import PointFunction, differentiating
from torch_semiriem._numerics.root_finding import Probe, find_root

# From afar a Newton step divides a constraint by about e, so this spans float64's whole range.
_PROJECTION_TRIALS = 800
# A step that needs more has gone thousands of radii off the surface, and is better rejected.
_RETRACTION_TRIALS = 20
# The sizes of the points from which the surface is looked for, in this order.
_ORIGIN_SCALES = (0.0, 1.0, -1.0, 0.01, -0.01, 100.0, -100.0)


class Hypersurface(LevelSet):
    """The points of R^{p,q} with `constraint(x) = 0`.

    The scalar product degenerates where the constraint's gradient is null; optimizers cross that
    locus. `expmap`, `logmap` and `transp` follow the geodesics of the scalar product, by
    integration. The origin is the projection of zero, or failing that of a fixed generic point.

    Args:
        p: The number of timelike ambient axes, which come first.
        q: The number of spacelike ambient axes.
        constraint: Maps one point, of shape `(p + q,)`, to a scalar, in torch operations. Its
            gradient must not vanish on the surface. Checkpoints know it by its name alone.
    """

    def __init__(self, p: int, q: int, constraint: Callable[[Tensor], Tensor]) -> None:
        super().__init__(p, q)
        self._constraint = PointFunction("constraint", constraint, ())

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}, {self._constraint}"

    def projx(self, x: Tensor) -> Tensor:
        """Reach the surface by damped Newton steps along the gradient, from any distance.

        Raises:
            ValueError: If that fails, as it does at a critical point of the constraint.
        """
        self._validate(x)
        found = find_root(self._probe, x, _PROJECTION_TRIALS)
        self._require_finite(
            found,
            f"projx could not reach {self}: the constraint is not finite at the start, or its "
            "gradient vanishes on the way; start elsewhere",
        )
        return found

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`x + u`, brought back by Newton steps; NaN, which optimizers reject, if they fail."""
        self._validate(x, u)
        return find_root(self._probe, x + u, _RETRACTION_TRIALS, may_wait=False)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and the part of `v` that is tangent there."""
        x, u, v = self._broadcast(x, u, v)
        end = self.retr(x, u)
        return end, self.proju(end, v)

    def _probe(self, x: Tensor) -> Probe:
        value, normal, height = self._survey(x)
        arrived = height.abs() <= membership_tolerance(x.dtype) * rounding_scale(x, normal)
        return Probe(value.detach().abs(), excess(x, normal, height), arrived)

    def _survey(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The constraint, the normal and the height above the surface."""
        value, gradient = self._constraint.value_and_gradient(x)
        value, slope = value.unsqueeze(-1), _length(gradient)
        return value, gradient / slope, value / slope

    def _normal_and_height(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._survey(x)[1:]

    @differentiating
    def _normal_and_swing(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        x, u = torch.broadcast_tensors(x, u)
        gradient, pull, *_ = torch.func.vjp(
            lambda point: self._constraint.value_and_gradient(point)[1], x
        )
        (change,) = pull(u)
        slope = _length(gradient)
        return gradient / slope, across(gradient / slope, change) / slope

    def _origin(self, like: Tensor) -> Tensor:
        # Distinct positive entries avoid the symmetries that make gradients vanish.
        generic = torch.linspace(1, 0.3, self.p + self.q, dtype=like.dtype, device=like.device)
        for scale in _ORIGIN_SCALES:
            found = find_root(self._probe, scale * generic, _PROJECTION_TRIALS)
            if found.is_meta or found.isfinite().all():
                return found
        raise ValueError(f"no point of {self} was found; call projx on one that is near it")


def _length(vector: Tensor) -> Tensor:
    """The Euclidean length, without overflow; NaN for zero."""
    largest = vector.detach().abs().amax(-1, keepdim=True)
    scaled = vector / largest
    return largest * dot(scaled, scaled).sqrt()
