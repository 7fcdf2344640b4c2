"""The adapter for any manifold, and those of plain tensors and of geoopt's product."""

import math
from collections.abc import Callable, Iterable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.adapter import Adapter, Hessian, Operator
from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._geometry.fast_paths import may_fuse
from torch_semiriem.optim._core import complex_points, parameters
from torch_semiriem.optim._solving.geoopt_adapters import LorentzAdapter, RiemannianAdapter


def dot(u: Tensor, v: Tensor) -> float:
    """The Euclidean product of two tensors of one shape."""
    # One call is quicker than two, but BLAS adds long float32 vectors less accurately than torch.
    is_simple = u.dim() == 1 and u.dtype is v.dtype is torch.float64
    return (u.dot(v) if is_simple else (u * v).sum()).item()


def adapter_for(manifold: geoopt.Manifold, like: Tensor, fused: bool | None) -> Adapter:
    """The view of `manifold` in which a step's velocity is the step itself.

    Args:
        manifold: Ours or geoopt's.
        like: Has the shape, dtype and device of all points and vectors.
        fused: False rules out a kernel.
    """
    if may_fuse(manifold, "solve", like, fused):
        return manifold._fused_adapter(like)
    if isinstance(manifold, SemiRiemannianManifold):
        return Adapter(manifold)
    if parameters.is_plain(manifold):
        return _Flat(manifold)
    if isinstance(manifold, geoopt.Scaled):
        # It divides steps by the scale, but leaves the gradient and the product as they are.
        return adapter_for(manifold.base, like, fused)
    if complex_points.are_complex(manifold):
        return RiemannianAdapter(complex_points.RealView(manifold))
    if isinstance(manifold, geoopt.ProductManifold):
        return _ProductAdapter(manifold, like)
    if isinstance(manifold, geoopt.CanonicalStiefel):
        # Its retraction and its projection double the part of a vector that turns the columns.
        return RiemannianAdapter(geoopt.EuclideanStiefel())
    if isinstance(manifold, geoopt.Lorentz):
        return LorentzAdapter(manifold)
    return RiemannianAdapter(manifold)


class _Flat(RiemannianAdapter):
    """Plain tensors, for which geoopt's `Euclidean` takes several calls where one will do."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        return dot(u, v)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return egrad

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return lambda ehess_u, _: ehess_u

    def carry(self, x: Tensor, u: Tensor, vectors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        return x + u, list(vectors)


class _ProductAdapter(Adapter):
    """geoopt's product, taken apart so that each of its factors gets its own treatment."""

    def __init__(self, manifold: geoopt.ProductManifold, like: Tensor) -> None:
        super().__init__(manifold)
        self._factors = [adapter_for(part, like, fused=False) for part in manifold.manifolds]
        self.unit = min(factor.unit for factor in self._factors)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        return sum(f.inner(at, a, a if v is u else b) for f, (at, a, b) in self._split(x, u, v))

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        return self._join(x, (f.project(*parts) for f, parts in self._split(x, u)))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._join(x, (f.gradient(*parts) for f, parts in self._split(x, egrad)))

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return self._combined([f.hessian(*parts) for f, parts in self._split(x, egrad)])

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._join(x, (f.retract(*parts) for f, parts in self._split(x, u)))

    def follow_geodesic(self, x: Tensor, u: Tensor) -> Tensor:
        return self._join(x, (f.follow_geodesic(*parts) for f, parts in self._split(x, u)))

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        ends, stacks = zip(*(f.move(*parts) for f, parts in self._split(x, u, stack)), strict=True)
        return self._join(x, ends), self._join(stack, stacks)

    def random_frame(self, x: Tensor, generator: torch.Generator) -> Operator:
        return self._combined([f.random_frame(at, generator) for f, (at,) in self._split(x)])

    def at_edge(self, x: Tensor) -> bool:
        return any(f.at_edge(at) for f, (at,) in self._split(x))

    def _combined(self, maps: Sequence[Callable[..., Tensor]]) -> Callable[..., Tensor]:
        """One map of whole vectors from one for each factor."""

        def apply(*vectors: Tensor) -> Tensor:
            paired = zip(maps, self._split(*vectors), strict=True)
            return self._join(vectors[0], (each(*parts) for each, (_, parts) in paired))

        return apply

    def _split(self, *tensors: Tensor) -> list[tuple[Adapter, list[Tensor]]]:
        take = self.manifold.take_submanifold_value
        return [(f, [take(tensor, i) for tensor in tensors]) for i, f in enumerate(self._factors)]

    def _join(self, like: Tensor, parts: Iterable[Tensor]) -> Tensor:
        sized = zip(parts, self.manifold.shapes, strict=True)
        return torch.cat([p.reshape(*like.shape[:-1], math.prod(shape)) for p, shape in sized], -1)
