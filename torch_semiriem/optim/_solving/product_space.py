"""All parameters of a solver as one point of one product manifold, and its vectors."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import call
from typing import Any

import torch
from torch import Tensor

from torch_semiriem.optim._core import distributed, gradients
from torch_semiriem.optim._core.base import Entry
from torch_semiriem.optim._core.distributed import Collective, Replicas
from torch_semiriem.optim._core.parameters import real_part
from torch_semiriem.optim._solving.adapters import adapter_for, dot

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


class ProductSpace:
    """The product of the parameters' manifolds. Use it under `torch.no_grad`.

    Every number that it returns is the same on all processes.

    Attributes:
        eps: The rounding unit of the coarsest dtype.
        size: The number of real entries, over all shards.
        unit: A length over which the geometry changes little.
    """

    def __init__(self, entries: Sequence[Entry], replicas: Replicas, *, fused: bool) -> None:
        self.entries = entries
        self.params = [entry.param for entry in entries]
        self.collective = Collective(self.params, replicas)
        self.eps = max(torch.finfo(param.dtype).eps for param in self.params)
        self.size = sum(param.numel() * (1 + param.is_complex()) for param in self.params)
        self._factors = [
            adapter_for(e.manifold, distributed.local(e.param), fused and e.group.get("fused"))
            for e in entries
        ]
        self.unit = min(factor.unit for factor in self._factors)
        # A small problem's time goes to Python, so the methods of every inner loop are bound once.
        self._inners = [factor.inner for factor in self._factors]
        self._projections = [factor.project for factor in self._factors]
        self._gradients = [factor.gradient for factor in self._factors]

    def read(self, tensors: Iterable[Tensor]) -> Vector:
        """A copy of tensors that are laid out like the parameters."""
        return Vector([real_part(t).clone(memory_format=torch.contiguous_format) for t in tensors])

    def write(self, vector: Vector, tensors: Iterable[Tensor]) -> None:
        for tensor, part in zip(tensors, vector, strict=True):
            real_part(tensor).copy_(part)

    def laid_out(self, vector: Vector | None) -> list[Tensor]:
        """New tensors with the dtype and sharding of the parameters; zeros without a vector."""
        tensors = [torch.zeros_like(param) for param in self.params]
        if vector is not None:
            self.write(vector, tensors)
        return tensors

    def dot(self, egrad: Vector, u: Vector) -> float:
        """The Euclidean product, which for a gradient is the cost's slope along `u`."""
        return self.collective.total(map(dot, egrad, u))

    def inner(self, x: Vector, u: Vector, v: Vector) -> float:
        return self.collective.total(map(call, self._inners, x, u, v))

    def norm(self, x: Vector, u: Vector) -> float:
        return math.sqrt(abs(self.inner(x, u, u)))

    def project(self, x: Vector, u: Vector) -> Vector:
        return Vector(map(call, self._projections, x, u))

    def gradient(self, x: Vector, egrad: Vector) -> Vector:
        return Vector(map(call, self._gradients, x, egrad))

    def hessian(self, x: Vector, egrad: Vector) -> Callable[[Vector, Vector], Vector]:
        """The map from `∇²f u` and a tangent `u` to the manifold's Hessian applied to `u`."""
        maps = [f.hessian(*parts) for f, *parts in self._zip(x, egrad)]
        return lambda ehess_u, u: Vector(map(call, maps, ehess_u, u))

    def retract(self, x: Vector, u: Vector) -> Vector:
        return Vector([f.retract(*parts) for f, *parts in self._zip(x, u)])

    def follow_geodesic(self, x: Vector, u: Vector) -> Vector:
        return Vector([f.follow_geodesic(*parts) for f, *parts in self._zip(x, u)])

    def move(self, x: Vector, u: Vector, vectors: Sequence[Vector]) -> tuple[Vector, list[Vector]]:
        """Where the step `u` ends, and one or more tangent vectors carried there."""
        moves = [f.carry(at, step, parts) for f, at, step, *parts in self._zip(x, u, *vectors)]
        ends, columns = zip(*moves, strict=True)
        return Vector(ends), list(map(Vector, zip(*columns, strict=True)))

    def random_frame(self, x: Vector, generator: torch.Generator) -> Callable[[Vector], Vector]:
        """The map from the canonical `[Df]⁺` to that of a fresh frame."""
        frames = [f.random_frame(at, generator) for f, at in self._zip(x)]
        return lambda v: Vector(map(call, frames, v))

    def is_finite(self, vector: Vector) -> bool:
        return not self.collective.largest(float(not all(map(gradients.is_finite, vector))))

    def at_edge(self, x: Vector) -> bool:
        return bool(self.collective.largest(float(any(f.at_edge(at) for f, at in self._zip(x)))))

    def first_length(self, x: Vector) -> float:
        """The length of a step to try when nothing is known: modest, but not lost in rounding."""
        largest = self.collective.largest(max(map(_largest_entry, x)))
        return max(self.unit, math.sqrt(self.eps) * largest)

    def in_units(self, u: Vector) -> float:
        """The largest entry of `u`, beside the radius of its manifold if that has one."""
        return self.collective.largest(max(_largest_entry(v) / f.unit for f, v in self._zip(u)))

    def relative_size(self, x: Vector, u: Vector) -> float:
        """The largest entry of `u`, beside the size of the parameter that it changes."""
        sizes = (
            _largest_entry(v) / max(f.unit, _largest_entry(at)) for f, at, v in self._zip(x, u)
        )
        return self.collective.largest(max(sizes))

    def _zip(self, *vectors: Vector) -> Iterator[Any]:
        return zip(self._factors, *vectors, strict=True)


def _largest_entry(tensor: Tensor) -> float:
    return tensor.abs().max().item() if tensor.numel() else 0.0
