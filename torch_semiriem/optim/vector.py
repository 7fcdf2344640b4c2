"""The vectors that solvers compute with."""

import torch
from torch import Tensor

# torch refuses an `alpha` that overflows the dtype, where a product would just be infinite.
_LARGEST_ALPHA = torch.finfo(torch.float32).max


class Vector(tuple[Tensor, ...]):
    """A point, tangent vector or Euclidean gradient: this process's part of each parameter."""

    __slots__ = ()
    # Otherwise a NumPy number would take a vector for an array, and multiply it as one.
    __array_ufunc__ = None

    def __add__(self, other: "Vector") -> "Vector":  # type: ignore[override]
        return Vector(map(torch.add, self, other))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(map(torch.sub, self, other))

    def __neg__(self) -> "Vector":
        return Vector(map(torch.neg, self))

    def __rmul__(self, scale: float) -> "Vector":  # type: ignore[override]
        return self if scale == 1 else Vector([part * scale for part in self])

    def plus(self, scale: float, other: "Vector") -> "Vector":
        """`self + scale * other` in one pass."""
        if not abs(scale) <= _LARGEST_ALPHA:
            return self + scale * other
        return Vector([a.add(b, alpha=scale) for a, b in zip(self, other, strict=True)])
