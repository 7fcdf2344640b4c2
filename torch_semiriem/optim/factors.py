"""The geometry that a solver needs of one parameter, whoever wrote its manifold."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import geoopt
import torch
from torch import Tensor

from torch_semiriem.manifolds.base import SemiRiemannianManifold
from torch_semiriem.optim import geometry

Operator = Callable[[Tensor], Tensor]
# From the Euclidean Hessian applied to a tangent vector, and that vector, to the manifold's.
Hessian = Callable[[Tensor, Tensor], Tensor]

# geoopt's Lorentz treats a step whose square is below this as if it were that long.
_LORENTZ_CLAMP = 1e-8


def factor_of(manifold: geoopt.Manifold) -> "Factor":
    """The view of `manifold` in which a step's velocity is the step itself."""
    if isinstance(manifold, SemiRiemannianManifold):
        return _SemiRiemannian(manifold)
    if geometry.is_plain(manifold):
        return Factor(manifold)
    if isinstance(manifold, geoopt.Scaled):
        # It divides steps by the scale, but leaves the gradient and the product as they are.
        return factor_of(manifold.base)
    if isinstance(manifold, geoopt.ProductManifold):
        return _Product(manifold)
    if isinstance(manifold, geoopt.CanonicalStiefel):
        # Its retraction and its projection double the part of a vector that turns the columns.
        return _Riemannian(geoopt.EuclideanStiefel())
    return _Lorentz(manifold) if isinstance(manifold, geoopt.Lorentz) else _Riemannian(manifold)


class Factor:
    """Euclidean space, and the interface of the other factors.

    Attributes:
        unit: A length over which the geometry changes little.
    """

    unit = 1.0

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self.manifold = manifold

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """The companion product, summed over all points."""
        return (u * v).sum()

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

    def random_frame(self, x: Tensor, generator: torch.Generator) -> Operator:
        """The map `v ↦ Σ inner(v, eᵢ) eᵢ` of a fresh frame; on a Riemannian manifold it is `v`."""
        return lambda v: v

    def at_edge(self, x: Tensor) -> bool:
        """Whether a point is held at the edge of the range that its dtype resolves."""
        return False


class _Curved(Factor):
    """What geoopt's interface gives as it is."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        # Without keepdim, geoopt's PoincareBall multiplies each point by every point's factor.
        return self.manifold.inner(x, u, None if v is u else v, keepdim=True).sum()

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


class _SemiRiemannian(_Curved):
    def __init__(self, manifold: SemiRiemannianManifold) -> None:
        super().__init__(manifold)
        self.unit = getattr(manifold, "radius", 1.0)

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


class _Riemannian(_Curved):
    """A manifold of geoopt's, which has no Hessian and raises where a step is too long."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        try:
            return super().inner(x, u, v)
        except torch.linalg.LinAlgError:
            return x.new_full((), math.nan)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        try:
            return super().retract(x, u)
        except torch.linalg.LinAlgError:
            return torch.full_like(x, math.nan)

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        try:
            y, carried = self.manifold.retr_transp(x.expand_as(stack), u.expand_as(stack), stack)
        except torch.linalg.LinAlgError:
            return torch.full_like(x, math.nan), stack
        return y[0], carried

    @torch.enable_grad()
    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        """The covariant derivative of the gradient w, by autograd through the manifold's methods.

        It is w's derivative along u plus Koszul's `Γ(u, w)`, projected. Both are linear in u, so
        each is recorded once in transposed form, and a product is one backward pass.
        """
        convert = functools.partial(geometry.gradient, self.manifold)
        at = x.detach().requires_grad_()
        u, v = (torch.zeros_like(x, requires_grad=True) for _ in range(2))
        field = convert(at, egrad)
        w = field.detach()

        def rate(along: Tensor, first: Tensor, second: Tensor) -> Tensor:
            return along * _derivative(self.manifold.inner(at, first, second, keepdim=True), at)

        change = _derivative(field * v, at)
        christoffel = _derivative(rate(u, w, v) + rate(w, u, v) - rate(v, u, w), u) / 2

        def apply(ehess_u: Tensor, along: Tensor) -> Tensor:
            covector = ehess_u + _transposed(christoffel, v, along)
            return self.project(x, _transposed(change, v, along) + convert(x, covector))

        return apply


def _derivative(output: Tensor, variable: Tensor) -> Tensor:
    """The gradient of the sum of `output`, which can be differentiated in turn."""
    found = None
    if output.requires_grad:
        (found,) = torch.autograd.grad(output.sum(), variable, create_graph=True, allow_unused=True)
    return torch.zeros_like(variable) if found is None else found


def _transposed(output: Tensor, variable: Tensor, weights: Tensor) -> Tensor | float:
    """`Aᵀ weights`, where `output` is `A variable`."""
    if not output.requires_grad:
        return 0.0
    return torch.autograd.grad(
        output, variable, weights, retain_graph=True, materialize_grads=True
    )[0]


class _Lorentz(_Riemannian):
    """geoopt's hyperboloid, whose clamps spoil the short steps that finish a solve."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        product = super().inner(x, u, v)
        if v is not u:
            return product
        # Far out the square cancels, and a gradient must not pass for zero.
        return torch.maximum(product, torch.finfo(u.dtype).eps * u.square().sum())

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        is_short = self.manifold.inner(x, u, keepdim=True) < _LORENTZ_CLAMP
        return torch.where(is_short, self._short_step(x, u), super().retract(x, u))

    def follow_geodesic(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retract(x, u)

    def _short_step(self, x: Tensor, u: Tensor) -> Tensor:
        """The geodesic to second order, which suffices for a step below the clamp."""
        growth = self.manifold.inner(x, u, keepdim=True) / (2 * self.manifold.k)
        return self.manifold.projx(x + (u + growth * x))

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        # Parallel transport, without geoopt's division by the squared distance.
        y, product = self.retract(x, u), functools.partial(self.manifold.inner, x, keepdim=True)
        share = product(y, stack) / (self.manifold.k - product(x, y))
        return y, self.project(y, stack + share * (x + y))


class _Product(Factor):
    """geoopt's product, taken apart so that each of its factors gets its own treatment."""

    def __init__(self, manifold: geoopt.ProductManifold) -> None:
        super().__init__(manifold)
        self._factors = [factor_of(part) for part in manifold.manifolds]
        self.unit = min(factor.unit for factor in self._factors)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        parts = self._split(x, u, v)
        return torch.stack([f.inner(at, a, a if v is u else b) for f, (at, a, b) in parts]).sum()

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
