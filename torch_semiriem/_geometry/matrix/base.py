"""What all manifolds of matrices share, square or not: their range, and the removal of drift."""

import abc
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._geometry.validation import Verdict
from torch_semiriem._numerics.elementary import membership_tolerance
from torch_semiriem._numerics.matrices import replace_where
from torch_semiriem._numerics.torch_modes import (
    is_differentiated,
    refuse_or_nan,
    surely_at_most,
    visibly_any,
    without_autocast,
)

# A basis for points of N entries takes an N × N eigendecomposition: 130 MB a copy at this size.
_MOST_ENTRIES_FOR_A_BASIS = 4096
# An error of so many roundings is drift. A smaller one is mostly the noise of measuring it, and
# repairing that would shake the point by the noise times its condition number.
_DRIFT_ROUNDINGS = 16
# Repairs converge quadratically, and a step that is resolved at all keeps half its digits.
_REPAIRS = 2
# Measuring a condition number at its limit is itself this uncertain.
_CONDITION_SLACK = 1.05
# However large a matrix is, a member misses its equation by no more. That is four roundings at the
# limit of the range, where a tolerance in proportion to the size would allow a miss of 3.
_LARGEST_MISS = 2**-6
# A matrix that slides along the edge stays within half of the limit, but for a step's wobble.
_EDGE_SHARE = 1 / 4


def condition_limit(dtype: torch.dtype) -> float:
    """The condition number at which rounding `AX` leaves only eight bits of `X`."""
    return 2**-8 / torch.finfo(dtype).eps


def drift_limit(dtype: torch.dtype) -> float:
    """The relative constraint error above which a point is repaired."""
    return _DRIFT_ROUNDINGS * torch.finfo(dtype).eps


class Inspection(NamedTuple):
    """For each matrix: its equation's largest miss, its terms' size, and its condition number."""

    miss: Tensor
    size: Tensor
    condition: Tensor

    def error(self) -> Tensor:
        """The miss, on a scale on which `membership_tolerance` bounds a member's."""
        largest_size = _LARGEST_MISS / membership_tolerance(self.miss.dtype)
        return self.miss / self.size.clamp_max(largest_size)

    def drift(self) -> Tensor:
        """The miss, on a scale on which `drift_limit` calls for a repair in good time."""
        return self.miss / self.size.clamp_max(_LARGEST_MISS / 2 / drift_limit(self.miss.dtype))


class MatrixManifold(SemiRiemannianManifold):
    """A manifold of matrices, of which a dtype resolves only a part."""

    @abc.abstractmethod
    def _out_of_range(self, dtype: torch.dtype) -> str:
        """What is wrong with a finite matrix whose `_point_error` is infinite."""

    @abc.abstractmethod
    def _away_from_origin(self, ambient: Tensor) -> Tensor:
        """Where the tangent part of a vector leads from the origin; NaN if out of range."""

    @without_autocast
    def _scatter(self, noise: Tensor) -> Tensor:
        # Dividing by √n gives each column a length of about `std`, whatever the size.
        points = self._away_from_origin(noise / self.point_shape[0] ** 0.5)
        if visibly_any(~points.isfinite()):
            raise ValueError(
                f"std is too large: {noise.dtype} cannot resolve such points of {self}"
            )
        return points

    def _units(self, like: Tensor) -> Tensor:
        """The matrices with a single 1, from which a basis is made. Refused if they are many."""
        count = math.prod(self.point_shape)
        if count > _MOST_ENTRIES_FOR_A_BASIS:
            raise ValueError(
                f"a point of {self} has {count:,} entries, and a basis is built for at most "
                f"{_MOST_ENTRIES_FOR_A_BASIS:,}, since its memory grows as their square. proju, "
                "flip, signature and optimizers in the canonical frame need no basis"
            )
        units = torch.eye(count, dtype=like.dtype, device=like.device)
        return units.reshape(count, *self.point_shape)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 0.0, rtol: float = 0.0
    ) -> Verdict:
        fits, reason = super()._check_point_on_manifold(x, atol=atol, rtol=rtol)
        if not fits and x.isfinite().all() and self._point_error(x.detach()).isinf().any():
            reason = self._out_of_range(x.dtype)
        return fits, reason

    def _require_finite(self, **tensors: Tensor) -> None:
        self._validate(*tensors.values())
        for name, tensor in tensors.items():
            if visibly_any(~tensor.isfinite()):
                raise ValueError(f"{name} holds NaN or inf")

    def _reached(self, points: Tensor, x: Tensor, why: str) -> Tensor:
        """The results of `projx(x)`, of which those that are not finite are refused."""
        failed = ~(points.isfinite() & x.isfinite()).all((-2, -1), keepdim=True)
        return refuse_or_nan(points, failed, lambda: f"projx cannot reach {self} from x: {why}")


class ConstrainedMatrices(MatrixManifold):
    """Matrices that satisfy an equation, which each step measures and repairs."""

    def projx(self, x: Tensor) -> Tensor:
        """A point near `x`. A drifted point keeps its component; an exact one stays.

        Raises:
            ValueError: If `x` is not finite, or the result too ill-conditioned for the dtype.
        """
        self._require_finite(x=x)
        found = self._inspect(x.detach())
        stray = ~((found.drift() <= drift_limit(x.dtype)) & _is_in_range(found))
        points = replace_where(stray, x, lambda far: self._settle(self._nearby_element(far)))
        return self._reached(points, x, self._out_of_range(x.dtype))

    def at_edge(self, x: Tensor) -> Tensor:
        """Which matrices have reached the limit of their dtype's numerical range.

        SGD and Adam hold a matrix there: at an estimated condition number of 8e3 to 3e4 in
        float32, and 4e12 to 2e13 in float64. Orthonormal columns never reach it.

        Example:
            >>> generator = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
            >>> boosts = torch.stack([generator, 5 * generator]).matrix_exp()
            >>> sr.IndefiniteOrthogonal(1, 1).at_edge(boosts).tolist()
            [False, True]
        """
        self._validate(x)
        return self._inspect(x.detach()).condition >= _EDGE_SHARE * condition_limit(x.dtype)

    # What a subclass supplies.

    @abc.abstractmethod
    def _inspect(self, x: Tensor) -> Inspection:
        """Measure each matrix, without a factorisation if that can be done."""

    @abc.abstractmethod
    def _repair(self, x: Tensor) -> Tensor:
        """Remove a small constraint error, smoothly."""

    @abc.abstractmethod
    def _nearby_element(self, x: Tensor) -> Tensor:
        """A point near each of any finite matrices."""

    # What follows from that.

    def _settle(self, y: Tensor) -> Tensor:
        """`y` without its drift; NaN where it is beyond repair or out of the dtype's range."""
        # Derivatives must not depend on whether a point happens to need a repair.
        for _ in range(_REPAIRS if is_differentiated(y) else 0):
            y = self._repair(y)
        found = self._inspect(y.detach())
        for _ in range(_REPAIRS):
            drift = found.drift()
            if surely_at_most(drift, drift_limit(y.dtype)):
                if surely_at_most(found.condition, condition_limit(y.dtype)):
                    return y
                break
            # Those halfway there are repaired too, or a large batch would need this at every step.
            sound = drift <= drift_limit(y.dtype) / 2
            y = torch.where(sound[..., None, None], y, self._repair(y))
            found = self._inspect(y.detach())
        is_member = found.error() <= membership_tolerance(y.dtype)
        kept = is_member & (found.condition <= condition_limit(y.dtype))
        return torch.where(kept[..., None, None], y, torch.nan)

    @without_autocast
    def _point_error(self, x: Tensor) -> Tensor:
        found = self._inspect(x)
        return torch.where(_is_in_range(found), found.error(), torch.inf)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 0.0, rtol: float = 0.0
    ) -> Verdict:
        fits, reason = super()._check_point_on_manifold(x, atol=atol, rtol=rtol)
        if not fits and self._point_error(x.detach()).isfinite().all():
            miss = self._inspect(x.detach()).miss.max()
            if miss > _LARGEST_MISS:
                reason = f"it misses the manifold by {miss:.2g} (allowed: {_LARGEST_MISS:.2g})"
        return fits, reason

    def _out_of_range(self, dtype: torch.dtype) -> str:
        return (
            f"the matrix is singular, or too large or ill-conditioned for {dtype}, which resolves "
            f"condition numbers up to {condition_limit(dtype):.1e}"
        )


def _is_in_range(found: Inspection) -> Tensor:
    return found.condition <= _CONDITION_SLACK * condition_limit(found.condition.dtype)
