"""The factor for any manifold, and the factors of ours and of products."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_semiriem.manifolds.base import SemiRiemannianManifold
from torch_semiriem.manifolds.shortcuts import SolverGeometry, is_ours
from torch_semiriem.optim import geometry
from torch_semiriem.optim.factor import CurvedFactor, Factor, Hessian, Operator
from torch_semiriem.optim.geoopt_factors import LorentzFactor, RiemannianFactor


def factor_of(manifold: geoopt.Manifold, like: Tensor | None = None) -> Factor:
    """The view of `manifold` in which a step's velocity is the step itself.

    Args:
        manifold: Ours or geoopt's.
        like: Has the shape, dtype and device of all points and vectors. That allows a fused path.
    """
    if isinstance(manifold, SemiRiemannianManifold):
        fused = manifold._solver_geometry(like) if like is not None and is_ours(manifold) else None
        return _SemiRiemannian(manifold) if fused is None else _Fused(manifold, fused)
    if geometry.is_plain(manifold):
        return Factor(manifold)
    if isinstance(manifold, geoopt.Scaled):
        # It divides steps by the scale, but leaves the gradient and the product as they are.
        return factor_of(manifold.base, like)
    if isinstance(manifold, geoopt.ProductManifold):
        return _Product(manifold)
    if isinstance(manifold, geoopt.CanonicalStiefel):
        # Its retraction and its projection double the part of a vector that turns the columns.
        return RiemannianFactor(geoopt.EuclideanStiefel())
    return (
        LorentzFactor(manifold)
        if isinstance(manifold, geoopt.Lorentz)
        else RiemannianFactor(manifold)
    )


class _SemiRiemannian(CurvedFactor):
    def __init__(self, manifold: SemiRiemannianManifold) -> None:
        super().__init__(manifold)
        self.unit = float(getattr(manifold, "radius", 1.0))

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return functools.partial(self.manifold.ehess2rhess, x, egrad)

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        y, carried = self.manifold.retr_transp(x, u, stack)
        return y[0] if y.dim() > x.dim() else y, carried

    def random_frame(self, x: Tensor, generator: torch.Generator) -> Operator:
        manifold = self.manifold
        frame = manifold.frame(x, random=True, generator=generator)[0]
        axis = -manifold.ndim - 1

        def apply(v: Tensor) -> Tensor:
            weights = manifold.inner(x.unsqueeze(axis), v.unsqueeze(axis), frame, keepdim=True)
            return (weights * frame).sum(axis)

        return apply

    def at_edge(self, x: Tensor) -> bool:
        return hasattr(self.manifold, "at_edge") and bool(self.manifold.at_edge(x).any())


class _Fused(_SemiRiemannian):
    """One of our manifolds that offers a quicker geometry for this parameter."""

    def __init__(self, manifold: SemiRiemannianManifold, fused: SolverGeometry) -> None:
        super().__init__(manifold)
        self._fused = fused
        # Methods that only passed the call on would take as long as the kernel does.
        vars(self).update(
            inner=fused.inner, project=fused.project, gradient=fused.gradient, carry=fused.move
        )

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return functools.partial(self._fused.hessian, x, egrad)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._fused.move(x, u, [u])[0]


class _Product(Factor):
    """geoopt's product, taken apart so that each of its factors gets its own treatment."""

    def __init__(self, manifold: geoopt.ProductManifold) -> None:
        super().__init__(manifold)
        self._factors = [factor_of(part) for part in manifold.manifolds]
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

    def _split(self, *tensors: Tensor) -> list[tuple[Factor, list[Tensor]]]:
        take = self.manifold.take_submanifold_value
        return [(f, [take(tensor, i) for tensor in tensors]) for i, f in enumerate(self._factors)]

    def _join(self, like: Tensor, parts: Iterable[Tensor]) -> Tensor:
        sized = zip(parts, self.manifold.shapes, strict=True)
        return torch.cat([p.reshape(*like.shape[:-1], math.prod(shape)) for p, shape in sized], -1)
