"""An affine hyperplane of R^{p,q}, spacelike, timelike or null."""

import hashlib
import math
import numbers
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._geometry.implicit.level_set import WEIGHT_FLOOR, LevelSet, Tilt
from torch_semiriem._geometry.measures import ClosedFormLengths
from torch_semiriem._numerics.elementary import dot

# A longer normal appears in the repr as a digest.
_LONGEST_SHOWN = 8


class Hyperplane(LevelSet, ClosedFormLengths):
    """The points of R^{p,q} with `normal·x = offset`, where `·` is the Euclidean product.

    Geodesics are straight lines. With a null normal the scalar product is degenerate everywhere,
    and the companion metric is Euclidean. The origin is the point nearest to zero.

    Args:
        p: The number of timelike ambient axes, which come first.
        q: The number of spacelike ambient axes.
        normal: p + q numbers, not all zero. They are copied, and are not learnable.
        offset: A number.
    """

    reversible = True
    offset: float
    _distance: float
    _label: str
    _unit_normal: dict[torch.dtype, Tensor]

    def __init__(
        self, p: int, q: int, normal: Tensor | Sequence[float], offset: float = 0.0
    ) -> None:
        super().__init__(p, q)
        entries = _read_normal(normal, self.point_shape)
        if isinstance(offset, bool) or not isinstance(offset, numbers.Real):
            raise TypeError(f"offset must be a plain number, got {offset!r}")
        if not math.isfinite(offset):
            raise ValueError(f"offset must be finite, got {offset!r}")
        self.offset = float(offset)
        largest = float(np.abs(entries).max())
        length = largest * math.sqrt(np.square(entries / largest).sum())
        self._distance = self.offset / length
        # Not buffers: converting a module to float16 must not tilt its plane.
        unit = torch.from_numpy(entries / length)
        self._unit_normal = {torch.float64: unit, torch.float32: unit.float()}
        digest = hashlib.sha256(entries.astype("<f8").tobytes()).hexdigest()[:16]
        self._label = str(entries.tolist()) if len(entries) <= _LONGEST_SHOWN else f"<{digest}>"

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}, normal={self._label}, offset={self.offset}"

    def projx(self, x: Tensor) -> Tensor:
        """The nearest point in the Euclidean sense."""
        self._validate(x)
        # The first step cancels for a point far along the normal.
        return self._settle(self._settle(x))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`x + u`, without drift."""
        self._validate(x, u)
        return self.projx(x + u)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and `v` as it is."""
        x, u, v = self._broadcast(x, u, v)
        return self.retr(x, u), self.proju(x, v)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity `y - x` of the straight line from `x` to `y`."""
        self._validate(x, y)
        return self.proju(x, y - x)

    def _has_space(self) -> bool:
        return self.q > 0

    def _flow(
        self, x: Tensor, u: Tensor, *vectors: Tensor, most_steps: int = 0
    ) -> tuple[Tensor, ...]:
        return torch.broadcast_tensors(x + u, *vectors)

    def _floor(self, tilt: Tilt) -> Tensor:
        return torch.where(tilt.degenerate(), torch.ones_like(tilt.mu), WEIGHT_FLOOR)

    def _normal(self, x: Tensor) -> Tensor:
        return self._unit_normal[x.dtype].to(x.device, non_blocking=True).expand(x.shape)

    def _normal_and_swing(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return self._normal(x), torch.zeros_like(u)

    def _normal_and_height(self, x: Tensor) -> tuple[Tensor, Tensor]:
        normal = self._normal(x)
        return normal, dot(normal, x) - self._distance

    def _origin(self, like: Tensor) -> Tensor:
        return self._distance * self._normal(like.new_zeros(self.point_shape))


def _read_normal(normal: Tensor | Sequence[float], shape: tuple[int, ...]) -> np.ndarray:
    entries = np.array(normal.tolist() if isinstance(normal, Tensor) else normal)
    if entries.dtype.kind not in "iuf":
        raise TypeError(f"normal must hold real numbers, got {normal!r}")
    if entries.shape != shape:
        raise ValueError(f"normal must have p + q = {shape[0]} entries, got shape {entries.shape}")
    if not (np.isfinite(entries).all() and entries.any()):
        raise ValueError(f"normal must be finite and not zero, got {normal!r}")
    return entries.astype(np.float64)
