"""What all hypersurfaces of R^{p,q} share: their geometry in O(n), from the unit normal.

With the Euclidean unit normal n, `μ = <n,n>` and the tangent vector `w = Jn - μn`, the scalar
product has the eigenvalue -μ along w and ±1 on the rest of the tangent space.
"""

import abc
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.implicit.geodesic_ode import IntegratedManifold
from torch_semiriem._numerics.elementary import (
    ROUNDINGS,
    axis_signs,
    basis_around,
    dot,
    keeping_derivative,
    membership_tolerance,
    unit_or_first_axis,
)

# The least weight of the companion along w. It bounds the condition number that the metric adds
# to a problem whose solution is on the degenerate locus.
WEIGHT_FLOOR = 0.1


class Tilt(NamedTuple):
    """The normal n, `μ` and `w` at each point."""

    normal: Tensor
    mu: Tensor
    w: Tensor

    def degenerate(self) -> Tensor:
        return self.mu.abs() <= membership_tolerance(self.mu.dtype)


class LevelSet(IntegratedManifold):
    """A hypersurface with the scalar product of R^{p,q}, which degenerates where n is null.

    Its Levi-Civita connection is singular there. So `proju`, `retr`, `retr_transp` and
    `ehess2rhess` belong to the Euclidean connection, which is smooth; the two Hessians agree at
    critical points. `expmap`, `logmap` and `transp` belong to the scalar product.
    """

    def __init__(self, p: int, q: int) -> None:
        p, q = _arguments.signature(p, q)
        super().__init__(p + q)
        self.p, self.q = p, q
        self._definite = p == 0 or q == 0

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        _, u, v = self._broadcast(x, u, u if v is None else v)
        return (self._reflect(u) * v).sum(-1, keepdim=keepdim)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """`u·v`, with the weight `max(|μ|, 0.1)` along the one direction that can degenerate."""
        _, u, v = self._broadcast(x, u, u if v is None else v)
        product = dot(u, v)
        if not self._definite:
            tilt = self._tilt(self._normal(x))
            product = product - self._weight(tilt)[1] * dot(tilt.w, u) * dot(tilt.w, v)
        return product if keepdim else product.squeeze(-1)

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        self._validate(x, u)
        normal, mu, w = tilt = self._tilt(self._normal(x))
        share = torch.where(tilt.degenerate(), mu, -mu.sign() / (1 + mu.abs()))
        return across(normal, self._reflect(u)) + w * (share * dot(w, u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """`[Df]⁺ = g - n (n·g) + w (w·g) / (|μ| (1 + |μ|))`, floored as `inner` is."""
        self._validate(x, u)
        return self._raise(self._normal(x), u)

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        """The Hessian along `retr`: `∇²f(u, v) - (g·n) (Dn u)·v`, raised by the companion."""
        self._validate(x, egrad, ehess_u, u)
        normal, swing = self._normal_and_swing(x, u)
        return self._raise(normal, ehess_u - dot(egrad, normal) * swing)

    def semi_grad(self, x: Tensor, egrad: Tensor) -> Tensor:
        """`Df = Jg - Jn (n·Jg) / μ`. Its negative need not descend.

        Raises:
            ValueError: On the degenerate locus, since `Df` does not exist there.
        """
        self._validate(x, egrad)
        normal, mu, _ = tilt = self._tilt(self._normal(x))
        raised = self._reflect(across(normal, egrad))
        gradient = raised - self._reflect(normal) * (dot(normal, raised) / mu)
        return self._unless_degenerate(gradient, tilt.degenerate())

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The Euclidean projection, which exists on the degenerate locus too."""
        self._validate(x, u)
        return across(self._normal(x), u)

    # What a subclass supplies.

    def _normal(self, x: Tensor) -> Tensor:
        """The Euclidean unit normal, in the shape of `x`."""
        return self._normal_and_height(x)[0]

    @abc.abstractmethod
    def _normal_and_swing(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The normal, and its derivative along `u`."""

    @abc.abstractmethod
    def _normal_and_height(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The normal, and to first order how far along it `x` is from the surface."""

    def _floor(self, tilt: Tilt) -> Tensor | float:
        return WEIGHT_FLOOR

    # The shared geometry.

    def _tilt(self, normal: Tensor) -> Tilt:
        reflected = self._reflect(normal)
        mu = dot(normal, reflected)
        return Tilt(normal, mu, reflected - mu * normal)

    def _weight(self, tilt: Tilt) -> tuple[Tensor, Tensor]:
        """The companion's eigenvalue along w, and the k that makes its matrix `I - k w wᵀ`."""
        size, floor = tilt.mu.abs(), self._floor(tilt)
        floored = size < floor
        # k = (1 - weight)/|w|², and |w|² = (1 - |μ|)(1 + |μ|) vanishes where n is on an axis.
        share = torch.where(floored, (1 - floor) / (1 - size * floored), 1)
        return torch.where(floored, floor, size), share / (1 + size)

    def _raise(self, normal: Tensor, covector: Tensor) -> Tensor:
        tangent = across(normal, covector)
        if not self._definite:
            tilt = self._tilt(normal)
            weight, k = self._weight(tilt)
            tangent = torch.addcmul(tangent, tilt.w, dot(tilt.w, tangent) * k / weight)
        # Near a critical point the first projection cancels, and leaves a normal part behind.
        return across(normal, tangent)

    def _turning(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        normal, swing = self._normal_and_swing(x, u)
        tilt, bending = self._tilt(normal), dot(swing, v)
        degenerate = tilt.degenerate()
        # On the locus the semi-normal Jn is tangent, so only a straight line can follow it.
        noise = membership_tolerance(x.dtype) * (dot(u, u) * dot(v, v)).sqrt()
        stuck = degenerate & (bending.abs() * rounding_scale(x, normal) > noise)
        rate = torch.where(degenerate, 0, bending) / torch.where(degenerate, 1, tilt.mu)
        return -self._reflect(normal) * torch.where(stuck, torch.nan, rate)

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        normal = self._normal(x)
        time, space = normal[..., : self.p], normal[..., self.p :]
        pad = torch.nn.functional.pad
        parts = [
            pad(basis_around(time)[..., 1:, :], (0, self.q)),
            pad(basis_around(space)[..., 1:, :], (self.p, 0)),
        ]
        signs = [
            x.new_full(part.shape[:-1], sign) for part, sign in zip(parts, (-1, 1), strict=True)
        ]
        if not self._definite:
            # The direction of w, in a form that holds where w is 0 too.
            time_axis, space_axis = unit_or_first_axis(time), unit_or_first_axis(space)
            mixed = torch.cat(
                [time_axis * dot(space_axis, space), -space_axis * dot(time_axis, time)], -1
            )
            tilt = self._tilt(normal)
            square = torch.where(tilt.degenerate(), self._weight(tilt)[0], tilt.mu.abs())
            parts.insert(1, (mixed * square.rsqrt()).unsqueeze(-2))
            signs.insert(1, torch.where(tilt.degenerate(), 0, -tilt.mu.sign()))
        return torch.cat(parts, -2), torch.cat(signs, -1)

    def _sign_counts(self, x: Tensor) -> Tensor:
        tilt = self._tilt(self._normal(x))
        null = tilt.degenerate()
        negative = self.p - (null | (tilt.mu < 0)).long()
        return torch.cat([null.long(), negative, self.p + self.q - 1 - null.long() - negative], -1)

    def _semi_normal_space(self, x: Tensor) -> Tensor:
        return self._reflect(self._normal(x)).unsqueeze(0)

    def _point_error(self, x: Tensor) -> Tensor:
        normal, height = self._normal_and_height(x)
        return (height.abs() / rounding_scale(x, normal)).squeeze(-1)

    def _settle(self, x: Tensor) -> Tensor:
        """Remove drift by one step along the normal."""
        return x - excess(x, *self._normal_and_height(x))

    def _reflect(self, u: Tensor) -> Tensor:
        return u * axis_signs(self.p, self.q, u)


def across(normal: Tensor, vector: Tensor) -> Tensor:
    """`vector` without its part along a unit `normal`."""
    return torch.addcmul(vector, normal, dot(normal, vector), value=-1)


def rounding_scale(x: Tensor, normal: Tensor) -> Tensor:
    """The size of `x` as far as it bears on the constraint.

    A constraint such as `exp(x₀) - 1` is off by a few eps however small `x` is, so the membership
    tolerance of this size is never below that.
    """
    least = ROUNDINGS * torch.finfo(x.dtype).eps / membership_tolerance(x.dtype)
    return (normal * x).detach().abs().sum(-1, keepdim=True) + least


def excess(x: Tensor, normal: Tensor, height: Tensor) -> Tensor:
    """The vector from the surface to `x`; zero if that is rounding, so that valid points stay."""
    noise = ROUNDINGS * torch.finfo(x.dtype).eps * rounding_scale(x, normal)
    return normal * keeping_derivative(torch.where(height.abs() <= noise, 0, height), height)
