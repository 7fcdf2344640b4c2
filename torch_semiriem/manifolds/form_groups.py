"""The groups that preserve a bilinear form: AᵀΩA = Ω."""

import abc
import math

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.matrix import forms
from torch_semiriem._geometry.matrix.base import Inspection
from torch_semiriem._geometry.matrix.group import MatrixGroup, Metric
from torch_semiriem._numerics.elementary import membership_tolerance
from torch_semiriem._numerics.matrices import frobenius, identity_like, positive_root
from torch_semiriem._numerics.precision import matmul
from torch_semiriem._numerics.torch_modes import refuse_or_nan


class FormGroup(MatrixGroup):
    """Matrices with `A*A = I` for the adjoint `A* = Ω⁻¹AᵀΩ`; in the Lie algebra `X* = -X`.

    Ω only exchanges rows and changes signs, so `A* = Ω(ΩA)ᵀ` needs no matrix product.
    """

    # Ωᵀ = Ω⁻¹ is Ω times this.
    _symmetry = 1

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        # Pulling back ends with a factor Ω, which keeps the Frobenius product.
        vectors = (u,) if v is None else (u, v)
        self._validate(x, *vectors)
        lowered = self._form(x).mT
        models = [matmul(lowered, vector) for vector in vectors]
        return (models[0] * models[-1]).sum((-2, -1), keepdim=keepdim)

    @abc.abstractmethod
    def _form(self, matrix: Tensor) -> Tensor:
        """`Ω matrix`."""

    @abc.abstractmethod
    def _compact_factor(self, matrix: Tensor) -> Tensor:
        """The orthogonal group element nearest to a matrix that commutes with Ω."""

    def _adjoint(self, matrix: Tensor) -> Tensor:
        return self._form(self._form(matrix).mT)

    def _divide(self, x: Tensor, matrix: Tensor) -> Tensor:
        return self._form(matmul(self._form(x).mT, matrix))

    def _project(self, matrix: Tensor) -> Tensor:
        return self._project_after_form(self._form(matrix), self._symmetry)

    def _generator(self, x: Tensor, u: Tensor) -> Tensor:
        self._validate(x, u)
        return self._project_after_form(matmul(self._form(x).mT, u), 1)

    def _project_after_form(self, matrix: Tensor, sign: int) -> Tensor:
        """The projection of `sign Ω matrix` on the Lie algebra."""
        return self._form(matrix.sub(matrix.mT, alpha=self._symmetry).mul_(sign / 2))

    def _residual(self, x: Tensor) -> Tensor:
        residual = self._divide(x, x)
        residual.diagonal(dim1=-2, dim2=-1).sub_(1)
        return residual

    def _inspect(self, x: Tensor) -> Inspection:
        # The inverse has the same entries, so the longest column measures the condition number.
        condition = (x * x).sum(-2).amax(-1).clamp_min(1)
        return Inspection(self._largest_entry(self._residual(x)), condition, condition)

    def _repair(self, x: Tensor) -> Tensor:
        return x.add(matmul(x, self._residual(x)), alpha=-0.5)

    def _nearby_element(self, x: Tensor) -> Tensor:
        # An element is K exp(P), with K orthogonal and P symmetric. Its part that commutes with Ω
        # is K cosh P and the rest is K sinh P. Keep the latter, as the quadrics keep their free
        # block: unlike an iteration on A*A, that works from any start.
        commuting = (x + self._adjoint(x).mT) / 2
        compact = forms.with_polar_derivative(self._compact_factor(commuting), commuting)
        sinh = matmul(compact.mT, x - commuting)
        sinh = (sinh + sinh.mT) / 2
        return matmul(compact, sinh + positive_root(identity_like(sinh) + matmul(sinh, sinh)))

    def _embedded_end(self, x: Tensor, velocity: Tensor) -> Tensor:
        # The condition reads G U' = -proj(J U²). Here the right side is always degenerate and the
        # left side never, so both vanish; and then a constant U will do.
        unit = velocity / frobenius(velocity).clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        obstruction = self._largest_entry(self._project(self._ambient_gram(matmul(unit, unit))))
        return refuse_or_nan(
            self._step(x, velocity),
            obstruction[..., None, None] > membership_tolerance(x.dtype),
            lambda: (
                f"no embedded geodesic of {self} has this velocity: with U = x⁻¹u, U² is not "
                "orthogonal to the degenerate subspace, and no U' can make up for that"
            ),
        )

    def _axes_signature(self, p: int, q: int) -> tuple[int, int, int]:
        return p * q, math.comb(p, 2), math.comb(q, 2)


class Orthogonal(FormGroup):
    """O(n): `AᵀA = I`. It has two components, by the sign of the determinant.

    The trace metric is negative definite here; the companion metric is the Frobenius product.

    Args:
        n: The number of rows.
        metric: `"trace"` for `tr(XY)`, or `(p, q)` with p + q = n for the paper's `tr(XᵀJY)`.
    """

    def __init__(self, n: int, metric: Metric = "trace") -> None:
        super().__init__(_arguments.integer("n", n, at_least=1), metric)
        self.n = self._size

    def extra_repr(self) -> str:
        return f"{self.n}, metric={self.metric!r}"

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        v = u if v is None else v
        self._validate(x, u, v)
        # An orthogonal x keeps the Frobenius product, which saves pulling the vectors back.
        return (torch.broadcast_tensors(u, x)[0] * v).sum((-2, -1), keepdim=keepdim)

    def _has_lengths(self) -> bool:
        # On skew matrices a definite metric is the trace metric, up to its sign.
        return self._axes is None or 0 in self._axes

    def _form(self, matrix: Tensor) -> Tensor:
        return matrix

    def _compact_factor(self, matrix: Tensor) -> Tensor:
        return forms.polar_factor(matrix)

    def _trace_signature(self) -> tuple[int, int, int]:
        return 0, math.comb(self.n, 2), 0


class IndefiniteOrthogonal(FormGroup):
    """O(p, q): `AᵀJA = J`, the isometries of R^{p,q}. O(1, n) is the Lorentz group.

    For p, q > 0 it has four components, by the determinants' signs of its two diagonal blocks.

    Args:
        p: The number of timelike axes, which come first.
        q: The number of spacelike axes.
        metric: `"trace"` for `tr(XY)`, or a pair with the sum p + q for the paper's `tr(XᵀJY)`.
            It need not be `(p, q)`.
    """

    def __init__(self, p: int, q: int, metric: Metric = "trace") -> None:
        p, q = _arguments.signature(p, q)
        super().__init__(p + q, metric)
        self.p, self.q = p, q

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}, metric={self.metric!r}"

    def _form(self, matrix: Tensor) -> Tensor:
        return forms.apply_signs(matrix, self.p)

    def _compact_factor(self, matrix: Tensor) -> Tensor:
        return forms.block_polar_factor(matrix, self.p, self.p)

    def _trace_signature(self) -> tuple[int, int, int]:
        return 0, math.comb(self.p, 2) + math.comb(self.q, 2), self.p * self.q


class Symplectic(FormGroup):
    """Sp(2n): the 2n × 2n matrices with `AᵀΩA = Ω` for `Ω = [[0, I], [-I, 0]]`. It is connected.

    Args:
        n: Half the number of rows.
        metric: `"trace"` for `tr(XY)`, or `(p, q)` with p + q = 2n for the paper's `tr(XᵀJY)`.
    """

    _symmetry = -1

    def __init__(self, n: int, metric: Metric = "trace") -> None:
        super().__init__(2 * _arguments.integer("n", n, at_least=1), metric)
        self.n = self._size // 2

    def extra_repr(self) -> str:
        return f"{self.n}, metric={self.metric!r}"

    def _form(self, matrix: Tensor) -> Tensor:
        return forms.apply_omega(matrix)

    def _compact_factor(self, matrix: Tensor) -> Tensor:
        return forms.unitary_polar_factor(matrix)

    def _trace_signature(self) -> tuple[int, int, int]:
        return 0, self.n**2, self.n * (self.n + 1)

    def _axes_signature(self, p: int, q: int) -> tuple[int, int, int]:
        return p * q, math.comb(p + 1, 2), math.comb(q + 1, 2)
