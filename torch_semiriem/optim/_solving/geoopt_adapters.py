"""geoopt's manifolds as a solver asks them."""

import functools
import math

import torch
from torch import Tensor

from torch_semiriem._geometry.adapter import Adapter, Hessian, Operator
from torch_semiriem.optim._core import parameters

# geoopt's Lorentz treats a step whose square is below this as if it were that long.
_LORENTZ_CLAMP = 1e-8


class RiemannianAdapter(Adapter):
    """A manifold of geoopt's, which has no Hessian and raises where a step is too long."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        try:
            return super().inner(x, u, v)
        except RuntimeError as error:
            _raise_unless_numerical(error)
            return math.nan

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        # geoopt's Lorentz writes to its argument.
        return super().gradient(x, egrad.clone())

    def random_frame(self, x: Tensor, generator: torch.Generator) -> Operator:
        return lambda v: v

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        try:
            return super().retract(x, u)
        except RuntimeError as error:
            _raise_unless_numerical(error)
            return torch.full_like(x, math.nan)

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        try:
            y, carried = self.manifold.retr_transp(x.expand_as(stack), u.expand_as(stack), stack)
        except RuntimeError as error:
            _raise_unless_numerical(error)
            return torch.full_like(x, math.nan), stack
        return y[0], carried

    @torch.enable_grad()
    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        """The covariant derivative of the gradient w, by autograd through the manifold's methods.

        It is w's derivative along u plus Koszul's `Γ(u, w)`, projected. Both are linear in u, so
        each is recorded once in transposed form, and a product is one backward pass.
        """
        convert = functools.partial(parameters.gradient, self.manifold)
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


class LorentzAdapter(RiemannianAdapter):
    """geoopt's hyperboloid, whose clamps spoil the short steps that finish a solve."""

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        product = super().inner(x, u, v)
        if v is not u:
            return product
        # Far out the square cancels, and a gradient must not pass for zero.
        return max(product, torch.finfo(u.dtype).eps * u.square().sum().item())

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        square = self.manifold.inner(x, u, keepdim=True)
        # The geodesic to second order, which suffices for a step below the clamp.
        short = self.manifold.projx(x + (u + square / (2 * self.manifold.k) * x))
        return torch.where(square < _LORENTZ_CLAMP, short, super().retract(x, u))

    def follow_geodesic(self, x: Tensor, u: Tensor) -> Tensor:
        return self.retract(x, u)

    def move(self, x: Tensor, u: Tensor, stack: Tensor) -> tuple[Tensor, Tensor]:
        # Parallel transport, without geoopt's division by the squared distance.
        y, product = self.retract(x, u), functools.partial(self.manifold.inner, x, keepdim=True)
        share = product(y, stack) / (self.manifold.k - product(x, y))
        return y, self.project(y, stack + share * (x + y))


def _raise_unless_numerical(error: RuntimeError) -> None:
    """Out of geoopt's scripted functions, a failed factorisation comes as a plain error."""
    if not (isinstance(error, torch.linalg.LinAlgError) or "failed to converge" in str(error)):
        raise error
