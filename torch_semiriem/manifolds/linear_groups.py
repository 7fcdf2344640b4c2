"""The groups that are defined by the determinant."""

import math

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.matrix.base import Inspection
from torch_semiriem._geometry.matrix.group import MatrixGroup, Metric
from torch_semiriem._numerics.elementary import axis_signs, membership_tolerance
from torch_semiriem._numerics.iteration import require_values
from torch_semiriem._numerics.matrices import frobenius, identity_like, inverse, replace_where
from torch_semiriem._numerics.ode import integrate
from torch_semiriem._numerics.precision import exactly, matmul


class LinearGroup(MatrixGroup):
    """A group whose elements are inverted by elimination."""

    def __init__(self, n: int, metric: Metric = "trace") -> None:
        super().__init__(_arguments.integer("n", n, at_least=1), metric)
        self.n = self._size

    def extra_repr(self) -> str:
        return f"{self.n}, metric={self.metric!r}"

    def _divide(self, x: Tensor, matrix: Tensor) -> Tensor:
        return matmul(inverse(x), matrix)

    def _condition(self, x: Tensor) -> Tensor:
        """That of each matrix with rows of length 1, since their scale costs no digits."""
        scaled = x / torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        return frobenius(inverse(scaled))[..., 0, 0] / self.n**0.5


class GeneralLinear(LinearGroup):
    """GL(n): the invertible matrices. It has two components, by the sign of the determinant.

    Args:
        n: The number of rows.
        metric: `"trace"` for `tr(XY)`, or `(p, q)` with p + q = n for the paper's `tr(XᵀJY)`.
    """

    def _project(self, matrix: Tensor) -> Tensor:
        return matrix

    def _inspect(self, x: Tensor) -> Inspection:
        condition = self._condition(x)
        return Inspection(torch.zeros_like(condition), condition, condition)

    def _repair(self, x: Tensor) -> Tensor:
        return x

    def _nearby_element(self, x: Tensor) -> Tensor:
        # A singular matrix touches both components, so no choice would be right.
        return x

    def _embedded_end(self, x: Tensor, velocity: Tensor) -> Tensor:
        # Nothing is semi-normal, so the curve is the line x (I + tU). A double real eigenvalue
        # can round to a complex pair, by the root of the rounding error.
        values = torch.linalg.eigvals(velocity.detach().nan_to_num())
        real = values.imag.abs() <= torch.finfo(x.dtype).eps ** 0.5 * values.abs()
        singular = (real & (values.real <= -1)).any(-1)[..., None, None]
        return self._settle(torch.where(singular, torch.nan, x + matmul(x, velocity)))

    def _trace_signature(self) -> tuple[int, int, int]:
        return 0, math.comb(self.n, 2), math.comb(self.n + 1, 2)

    def _axes_signature(self, p: int, q: int) -> tuple[int, int, int]:
        return 0, p * self.n, q * self.n


class SpecialLinear(LinearGroup):
    """SL(n): the matrices with determinant 1. It is connected.

    Args:
        n: The number of rows.
        metric: `"trace"` for `tr(XY)`, or `(p, q)` with p + q = n for the paper's `tr(XᵀJY)`,
            which is degenerate for p = q.
    """

    def _project(self, matrix: Tensor) -> Tensor:
        traceless = matrix.clone()
        traceless.diagonal(dim1=-2, dim2=-1).sub_(_trace(matrix)[..., 0], alpha=1 / self.n)
        return traceless

    def _weigh(self, model: Tensor, power: int) -> Tensor:
        if self._axes is None or 0 in self._axes or self._axes[0] == self._axes[1]:
            return model
        # The traceless part of J is an eigenvector of G, with the eigenvalue (p - q)/n.
        p, q = self._axes
        axis = self._project(torch.diag(axis_signs(p, q, model))) * (self.n / (4 * p * q)) ** 0.5
        weight = (abs(p - q) / self.n) ** power
        return model + (weight - 1) * (model * axis).sum((-2, -1), keepdim=True) * axis

    def _inspect(self, x: Tensor) -> Inspection:
        condition = self._condition(x)
        # Rounding a common factor moves the logarithm by n roundings, and rounding the entries
        # moves it by about the condition number.
        # A determinant of the wrong sign has no logarithm, and misses 1 by more than 1.
        return Inspection(x.logdet().abs().nan_to_num(2), self.n + condition, condition)

    def _repair(self, x: Tensor) -> Tensor:
        # Not slogdet, for the reason that `inverse` gives.
        triangle = exactly(lambda wide: torch.linalg.qr(wide).R, x.mT)
        log_size = triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
        return x * (log_size / -self.n).exp()[..., None, None]

    def _nearby_element(self, x: Tensor) -> Tensor:
        # Reversing the shortest axis is the least change that turns a determinant's sign.
        def reflected(negative: Tensor) -> Tensor:
            shortest = torch.linalg.svd(negative).Vh[..., -1:, :]
            return negative - matmul(2 * negative, shortest.mT, shortest)

        return self._repair(replace_where(torch.linalg.slogdet(x.detach()).sign < 0, x, reflected))

    def _embedded_end(self, x: Tensor, velocity: Tensor) -> Tensor:
        assert self._axes is not None
        require_values("Integrating along a geodesic", velocity)
        p, q = self._axes
        signs = torch.diag(axis_signs(p, q, x))
        straight = self._straight_lines(velocity, signs) if p == q else None

        def rates(point: Tensor, model: Tensor) -> tuple[Tensor, Tensor]:
            # U' = λJ - U², where λ keeps tr U at 0; for p = q it keeps tr U² at 0 instead.
            square = matmul(model, model)
            if straight is None:
                multiplier = _trace(square) / (q - p)
            else:
                slant = torch.where(straight, 1, _trace(matmul(signs, model)))
                multiplier = torch.where(straight, 0, _trace(matmul(square, model))) / slant
            return matmul(point, model), multiplier * signs - square

        return self._settle(matmul(x, integrate(rates, (identity_like(x), velocity), ndim=2)[0]))

    def _straight_lines(self, velocity: Tensor, signs: Tensor) -> Tensor:
        """For p = q, refuse velocities with no embedded geodesic, and mark nilpotent ones."""
        unit = velocity / frobenius(velocity).clamp_min(torch.finfo(signs.dtype).tiny ** 0.5)
        tolerance = membership_tolerance(signs.dtype)
        if (_trace(matmul(unit, unit)).abs() > tolerance).any():
            raise ValueError(
                f"no embedded geodesic of {self} has this velocity: for p = q, U = x⁻¹u needs "
                "tr U² = 0"
            )
        # U is nilpotent if no power has a trace. Then the line x (I + tU) stays in the group.
        straight, power = torch.ones_like(_trace(unit), dtype=torch.bool), matmul(unit, unit)
        for _ in range(self.n - 2):
            power = matmul(power, unit)
            straight = straight & (_trace(power).abs() <= tolerance * frobenius(power).sqrt())
        if (~straight & (_trace(matmul(signs, unit)).abs() <= tolerance)).any():
            raise ValueError(
                f"no embedded geodesic of {self} is determined by this velocity: for p = q, "
                "U' = J tr U³ / tr JU - U², which is singular because U = x⁻¹u has tr JU = 0"
            )
        return straight

    def _trace_signature(self) -> tuple[int, int, int]:
        return 0, math.comb(self.n, 2), math.comb(self.n + 1, 2) - 1

    def _axes_signature(self, p: int, q: int) -> tuple[int, int, int]:
        return int(p == q), p * self.n - (p >= q), q * self.n - (p <= q)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
