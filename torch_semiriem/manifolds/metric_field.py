"""R^n with a scalar product that a user gives as a function of the point."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.implicit.geodesic_ode import IntegratedManifold
from torch_semiriem._numerics.matrices import inverse
from torch_semiriem._numerics.point_function import PointFunction, differentiating

# What an eigenvalue may be off by, in units of eps times the largest one.
_ROUNDINGS = 16
# A step may go this share of the way to the domain's edge. A barrier's companion makes every
# gradient small there, so a solver that landed next to the edge would take it for a minimum.
_SHARE_TO_EDGE = 0.9


class Spectrum(NamedTuple):
    """The metric's eigenvectors as rows, its eigenvalues, their signs, and the companion's."""

    axes: Tensor
    values: Tensor
    signs: Tensor
    weights: Tensor

    def scale(self, vector: Tensor, factors: Tensor) -> Tensor:
        """`vector` with its part along each axis multiplied by that axis's factor."""
        return _apply(self.axes.mT, factors * _apply(self.axes, vector))


class MetricField(IntegratedManifold):
    """R^n, or the part of it where `metric` is finite, with `<u, v> = uᵀ metric(x) v`.

    The companion metric is the matrix absolute value of the metric. It costs O(n³) a point, and
    autograd differentiates it in `x` only where the metric's eigenvalues are distinct.
    Optimizers step along straight lines. `expmap`, `logmap` and `transp` integrate the geodesic
    equation, with Christoffel symbols from autograd. The origin is zero, or all ones if the
    metric is not finite at zero.

    Args:
        n: The dimension.
        metric: Maps one point, of shape `(n,)`, to a matrix of shape `(n, n)`, in torch
            operations; its symmetric part is used. Checkpoints know it by its name alone.
        floor: The companion's least eigenvalue, as a share of its largest. The default, √eps,
            only prevents overflow; raise it to 0.1 to optimize near degenerate points.
    """

    reversible = True

    def __init__(
        self, n: int, metric: Callable[[Tensor], Tensor], *, floor: float | None = None
    ) -> None:
        n = _arguments.integer("n", n, at_least=1)
        super().__init__(n)
        self.n = n
        if floor is not None:
            floor = _arguments.number("floor", floor, positive=True, below=1)
        self.floor = floor
        self._metric = PointFunction("metric", metric, (n, n))
        # The function that the user gave: it names the space, and is finite on just that.
        self._source = self._metric

    def extra_repr(self) -> str:
        return f"{self.n}, {self._source}" + (f", floor={self.floor}" if self.floor else "")

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        v = u if v is None else v
        self._validate(x, u, v)
        return (_apply(self._matrix(x), u) * v).sum(-1, keepdim=keepdim)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        v = u if v is None else v
        self._validate(x, u, v)
        axes, _, _, weights = self._spectrum(x)
        return (weights * _apply(axes, u) * _apply(axes, v)).sum(-1, keepdim=keepdim)

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        self._validate(x, u)
        spectrum = self._spectrum(x)
        return spectrum.scale(u, spectrum.signs)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """`[Df]⁺ = |metric(x)|⁻¹ u`."""
        self._validate(x, u)
        spectrum = self._spectrum(x)
        return spectrum.scale(u, 1 / spectrum.weights)

    def semi_grad(self, x: Tensor, egrad: Tensor) -> Tensor:
        """`Df = metric(x)⁻¹ egrad`. Its negative need not descend.

        Raises:
            ValueError: Where the metric is singular, since `Df` does not exist there.
        """
        self._validate(x, egrad)
        degenerate = (self._spectrum(x.detach()).signs == 0).any(-1, keepdim=True)
        return self._unless_degenerate(_apply(inverse(self._matrix(x)), egrad), degenerate)

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        """The covariant Hessian `∇²f(u, v) - egrad·Γ(u, v)`, raised by the companion.

        Along an eigenvalue below the floor Γ fades to 0, where it would diverge.
        """
        self._validate(x, egrad, ehess_u, u)
        spectrum = self._spectrum(x)
        gradient = spectrum.scale(egrad, spectrum.values / spectrum.weights / spectrum.weights)
        _, along_u, twist = self._derivatives(x, u, gradient)
        return spectrum.scale(ehess_u - (along_u - twist) / 2, 1 / spectrum.weights)

    def projx(self, x: Tensor) -> Tensor:
        """`x` as it is.

        Raises:
            ValueError: If the metric is not finite there.
        """
        self._validate(x)
        inside = self._restrict(x)
        self._require_finite(inside, f"x is outside the region where {self} is finite")
        return inside

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._broadcast(x, u)[1].contiguous()

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`x + u`; NaN, which optimizers reject, if that is over 90% of the way to the boundary."""
        self._validate(x, u)
        beyond = self._restrict(x + u / _SHARE_TO_EDGE)
        return torch.where(beyond.isnan(), torch.nan, self._restrict(x + u))

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and `v` as it is."""
        x, u, v = self._broadcast(x, u, v)
        return self.retr(x, u), v.contiguous()

    def _matrix(self, x: Tensor) -> Tensor:
        matrix = self._metric(x)
        return (matrix + matrix.mT) / 2

    def _spectrum(self, x: Tensor) -> Spectrum:
        matrix, eps = self._matrix(x), torch.finfo(x.dtype).eps
        # eigh raises on NaN, and one such point must not stop the others.
        finite = matrix.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        values, vectors = torch.linalg.eigh(torch.where(finite, matrix, 0))
        values = torch.where(finite[..., 0], values, torch.nan)
        sizes = values.abs()
        largest = sizes.amax(-1, keepdim=True)
        degenerate = sizes <= _ROUNDINGS * eps * largest
        weights = torch.where(degenerate, 1, sizes).maximum((self.floor or eps**0.5) * largest)
        return Spectrum(vectors.mT, values, torch.where(degenerate, 0, values.sign()), weights)

    @differentiating
    def _derivatives(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The metric g, `(∂ᵤg) v` and `(∂ᵥg) u - ∇(uᵀgv)`. The last two add up to `2 g Γ(u, v)`."""
        x, u, v = torch.broadcast_tensors(x, u, v)
        matrix, pull, *_ = torch.func.vjp(self._matrix, x)
        # The adjoint of the adjoint is the directional derivative, without an n³ array.
        (gradient,), push, *_ = torch.func.vjp(pull, u[..., :, None] * v[..., None, :])
        along_u, along_v = push((u,))[0], push((v,))[0]
        return matrix, _apply(along_u, v), _apply(along_v, u) - gradient

    def _turning(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        matrix, along_u, twist = self._derivatives(x, u, v)
        return _apply(inverse(matrix), -(along_u + twist) / 2)

    def _restrict(self, x: Tensor) -> Tensor:
        """`x`, with NaN for the points outside the domain."""
        values = self._source(x.detach()).unsqueeze(-1).flatten(x.dim() - 1)
        return torch.where(values.isfinite().all(-1, keepdim=True), x, torch.nan)

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        axes, values, signs, weights = self._spectrum(x)
        return axes * torch.where(signs == 0, weights, values.abs()).rsqrt()[..., None], signs

    def _origin(self, like: Tensor) -> Tensor:
        zero = like.new_zeros(self.point_shape)
        origin = self._restrict(torch.where(self._restrict(zero).isnan(), 1, zero))
        self._require_finite(origin, f"{self} has no origin: it is not finite at zeros or at ones")
        return origin

    def _point_error(self, x: Tensor) -> Tensor:
        return torch.where(self._restrict(x).isfinite().all(-1), 0.0, torch.inf)


def _apply(matrix: Tensor, vector: Tensor) -> Tensor:
    # Autocast would round a matrix product to 16 bits.
    return (matrix * vector.unsqueeze(-2)).sum(-1)
