"""The open cone of symmetric positive definite matrices, with a flat scalar product."""

import math

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.matrix.space import MatrixSpace, metric_signature
from torch_semiriem._numerics.matrices import (
    exponential,
    frobenius,
    identity_like,
    replace_where,
)
from torch_semiriem._numerics.precision import matmul
from torch_semiriem._numerics.torch_modes import surely_none, visibly_any

# Cholesky's factorisation errs by about n roundings of the diagonal, so a matrix that it accepts
# with twice that taken away is certainly positive definite.
_MEMBER_MARGIN = 2
# New points keep twice the distance, so that no rounding makes them fail the test above.
_STEP_MARGIN = 4


class SymmetricPositiveDefinite(MatrixSpace):
    """The symmetric positive definite matrices, with the flat `<U, V> = tr(UᵀJV)`.

    The companion metric is the Frobenius product. Geodesics are straight lines and may leave the
    cone, so optimizers step by `retr`, which cannot.

    Args:
        n: The number of rows.
        metric: `(p, q)` with p + q = n; None is `(0, n)`. It is degenerate unless p or q is 0.
    """

    def __init__(self, n: int, metric: tuple[int, int] | None = None) -> None:
        n = _arguments.integer("n", n, at_least=1)
        super().__init__(n, (0, n) if metric is None else metric_signature(metric, n, "None"))
        self.n = n

    def extra_repr(self) -> str:
        return f"{self.n}, metric={self.metric!r}"

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        return self._project(self._pull_back(x, ehess_u, egrad, u)[0])

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`X + U` if that is at least `X/2`, else the nearest matrix that is; NaN on overflow.

        So a step that would leave the cone slides along its boundary. One that only shortened or
        curved back would let solvers jam there, even with the minimum well inside.
        """
        y = self._project(x + self.proju(x, u))
        half = self._project(x) / 2
        # A member that lies between the two margins must still be able to stand still.
        inside = _is_inside(y, _STEP_MARGIN) | (y == x).all((-2, -1))
        straight = inside & _is_inside(y - half, 0)
        if surely_none(~straight):
            return y
        slid = self._project(half + _positive_part(y - half, frobenius(x)))
        return torch.where(
            straight[..., None, None], y, _or_nan(slid, _is_inside(slid, _STEP_MARGIN))
        )

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """`X + U`; NaN where that line has left the cone."""
        y = self._project(x + self.proju(x, u))
        return _or_nan(y, _is_inside(y, _MEMBER_MARGIN))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity `y - x` of the straight line, which stays in the cone between its ends."""
        self._validate(x, y)
        return y - x

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport, which leaves a symmetric `v` as it is."""
        return self._project(self._pull_back(x, v, y)[0])

    def embedded_geodesic(self, x: Tensor, u: Tensor, t: float = 1.0) -> Tensor:
        """`x + t u`. On a degenerate space any degenerate acceleration would give another.

        Raises:
            ValueError: If the line leaves the cone before `t`.
        """
        self._require_finite(x=x, u=u)
        end = self.expmap(x, t * u)
        if visibly_any(~end.isfinite()):
            raise ValueError(f"the embedded geodesic x + t u leaves {self} before t={t}")
        return end

    def projx(self, x: Tensor) -> Tensor:
        """The symmetric part of `x`, with its eigenvalues made positive if it is not definite.

        Negative eigenvalues are mirrored, since a point on the boundary would be a poor start.

        Raises:
            ValueError: If `x` is not finite, or so large that the result overflows.
        """
        self._require_finite(x=x)
        points = self._project(x)
        outside = ~_is_inside(points, _MEMBER_MARGIN)
        points = replace_where(outside, points, self._mirrored)
        return self._reached(points, x, f"it overflows {x.dtype}")

    def _mirrored(self, symmetric: Tensor) -> Tensor:
        info = torch.finfo(symmetric.dtype)
        share = max(info.eps**0.5, 2 * _STEP_MARGIN * self.n * info.eps)
        values, vectors = torch.linalg.eigh(symmetric)
        largest = values.abs().amax(-1, keepdim=True)
        floor = share * torch.where(largest < info.tiny**0.5, 1, largest)
        return self._project(
            matmul(vectors * values.abs().maximum(floor)[..., None, :], vectors.mT)
        )

    def _project(self, matrix: Tensor) -> Tensor:
        half = matrix / 2
        return half + half.mT

    def _pull_back(self, x: Tensor, *vectors: Tensor) -> list[Tensor]:
        self._validate(x, *vectors)
        return list(torch.broadcast_tensors(x, *vectors)[1:])

    def _pull_back_gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._pull_back(x, egrad)[0]

    def _push_forward(self, x: Tensor, model: Tensor) -> Tensor:
        return torch.broadcast_tensors(model, x)[0].contiguous()

    def _away_from_origin(self, ambient: Tensor) -> Tensor:
        points = self._project(exponential(self._project(ambient))(identity_like(ambient)))
        return _or_nan(points, _is_inside(points, _STEP_MARGIN))

    def _axes_signature(self, p: int, q: int) -> tuple[int, int, int]:
        return p * q, math.comb(p + 1, 2), math.comb(q + 1, 2)

    def _point_error(self, x: Tensor) -> Tensor:
        asymmetry = self._largest_entry(x - x.mT) / self._largest_entry(x)
        return torch.where(_is_inside(self._project(x), _MEMBER_MARGIN), asymmetry, torch.inf)

    def _out_of_range(self, dtype: torch.dtype) -> str:
        return f"it is not positive definite by a margin that {dtype} resolves"


def _is_inside(x: Tensor, margin: int) -> Tensor:
    """Whether each symmetric matrix stays definite when its diagonal loses `margin n` roundings."""
    info, x = torch.finfo(x.dtype), x.detach()
    diagonal = x.diagonal(dim1=-2, dim2=-1)
    loss = margin * (x.shape[-1] * info.eps * diagonal + info.tiny / info.eps)
    definite = torch.linalg.cholesky_ex(x - torch.diag_embed(loss)).info == 0
    return definite & x.abs().amax((-2, -1)).isfinite()


def _positive_part(matrix: Tensor, least_size: Tensor) -> Tensor:
    """`(M + |M|)/2`, raised to a margin that is resolved beside `M` and beside `least_size`.

    Heron's iteration for `|M|` stays above it, and halves its excess each round at worst. Unlike
    an eigendecomposition it never waits for a device, and has derivatives at equal eigenvalues.
    """
    eps, size = torch.finfo(matrix.dtype).eps, frobenius(matrix).maximum(least_size)
    margin = max(eps ** (2 / 3), 2 * _STEP_MARGIN * matrix.shape[-1] * eps)
    unit, identity = matrix / size, identity_like(matrix)
    absolute = identity
    for _ in range(math.ceil(-math.log2(margin))):
        factor = torch.linalg.cholesky_ex(absolute).L
        whitened = torch.linalg.solve_triangular(factor, unit, upper=False)
        absolute = (absolute + matmul(whitened.mT, whitened)) / 2
    return size * ((unit + absolute) / 2 + margin * identity)


def _or_nan(points: Tensor, valid: Tensor) -> Tensor:
    return torch.where(valid[..., None, None], points, torch.nan)
