"""The geometry of XᵀJX = K, written once for indefinite and symplectic frames.

J and K are orthogonal, and both symmetric or both skew. With the adjoint `U* = K⁻¹UᵀJ` a point has
`X*X = I`, and a tangent vector is `XA + W` with `A* = -A` and `X*W = 0`. Only a basis of the
tangent space takes more than O(nk²) time and O(nk) memory.
"""

import abc

import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import StepFrame
from torch_semiriem._geometry.matrix.base import ConstrainedMatrices, Inspection
from torch_semiriem._geometry.matrix.edge import SlidingFrame
from torch_semiriem._geometry.matrix.forms import with_polar_derivative
from torch_semiriem._kernels.step_rule import Scalar
from torch_semiriem._numerics.elementary import ROUNDINGS
from torch_semiriem._numerics.matrices import (
    column_products,
    exponential,
    frobenius,
    identity_like,
    inverse,
    positive_root,
)
from torch_semiriem._numerics.ode import integrate
from torch_semiriem._numerics.precision import matmul
from torch_semiriem._numerics.torch_modes import surely_at_most, without_autocast

# LAPACK's QR is the quicker for one frame of so many columns, and Cholesky's for all else.
_NARROW = 16


class Stiefel(ConstrainedMatrices):
    """Frames of k vectors in Rⁿ, with the scalar product `tr(U*V)`, which is never degenerate.

    The companion is `A·A + W·|J|W`, with the absolute value of J on the vectors that are
    orthogonal to the frame.
    """

    # Jᵀ is J times this, and so for K.
    _symmetry: int
    # With J = K = ±I the columns are orthonormal, and the companion is the Frobenius product.
    _definite = False

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        _, u, v = self._broadcast(x, u, u if v is None else v)
        return (self._lower(u) * v).sum((-2, -1), keepdim=keepdim)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        if self._definite:
            return self.scalar_product(x, u, v, keepdim=keepdim)
        self._validate(x, u, u if v is None else v)
        within, across = self._resolve(x, u)
        other_within, other_across = (within, across) if v is None else self._resolve(x, v)
        products = within * other_within, across * self._absolute_form(x, other_across)
        first, second = (product.sum((-2, -1), keepdim=keepdim) for product in products)
        return first + second

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        self._validate(u)
        return self.egrad2rgrad(x, self._lower(u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        if self._definite:
            return self.proju(x, u)
        self._validate(x, u)
        # The inverse of |J| is J⁻¹ |J| J⁻ᵀ, and that is |J| as the dual frame sees it.
        dual, within = self._lower(x), column_products(x, u)
        raised = self._absolute_form(dual, u - matmul(dual, within))
        return raised + matmul(x, self._skew(within) - column_products(dual, raised))

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        """The Hessian along geodesics, whose acceleration is `-X U*U`."""
        self._validate(x, egrad, ehess_u, u)
        return self.egrad2rgrad(
            x, ehess_u - matmul(self._lower(u), self._symmetric(column_products(x, egrad)))
        )

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The projection that is orthogonal under the scalar product."""
        self._validate(x, u)
        return self._tangent_part(x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic, without drift; NaN where the dtype cannot resolve it."""
        self._validate(x, u)
        return self._slide(x, u)[0]

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`expmap`; with orthonormal columns, the cheaper Q of the QR decomposition of `x + u`."""
        if not self._definite:
            return self.expmap(x, u)
        self._validate(x, u)
        return self._orthonormal(x + u)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and `v` moved by the isometries that slide the geodesic along itself.

        For a multiple of `u` that is parallel transport. With orthonormal columns `v` is projected,
        which elsewhere could lengthen it.
        """
        self._validate(x, u, v)
        if self._definite:
            y = self.retr(x, u)
            return y, self.proju(y, v)
        y, moved = self._slide(x, u, v)
        return y, moved

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`expmap(x, u)`, and `v` carried there in parallel, by integrating k × k matrices."""
        u, v = self.proju(x, u), self.proju(x, v)
        (turn, across), (within, rest) = self._resolve(x, u), self._resolve(x, v)
        square, overlap = self._pair(across, across), self._pair(across, rest)

        # Seen from the start, v is XB + Z with Z = rest exp(tA) + WC. H stands for W*Z.
        def rates(state: Tensor) -> tuple[Tensor]:
            b, h, c = state.chunk(3, -2)
            twist = self._skew(h - matmul(3 * turn, b))
            return (
                torch.cat([twist, matmul(h, turn) - matmul(square, b), matmul(c, turn) - b], -2),
            )

        start = torch.cat(torch.broadcast_tensors(within, overlap, 0 * overlap), -2)
        b, _, c = integrate(rates, (start,), ndim=2)[0].chunk(3, -2)
        y, carried = self._slide(x, u, matmul(x, b) + exponential(turn)(rest) + matmul(across, c))
        return y, carried

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """Not offered: it has no closed form."""
        raise NotImplementedError(
            f"{self} has no logmap, since no closed form gives the geodesic between two points. "
            "For nearby ones proju(x, y - x) agrees with it to second order"
        )

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Not offered: it would need `logmap`."""
        raise NotImplementedError(
            f"{self} has no transp, since no closed form gives the geodesic between two points. "
            "expmap_transp(x, u, v) carries v along the geodesic with velocity u"
        )

    # What a subclass supplies.

    @abc.abstractmethod
    def _row_form(self, matrix: Tensor) -> Tensor:
        """`J matrix`."""

    @abc.abstractmethod
    def _column_form(self, matrix: Tensor, dim: int = -2) -> Tensor:
        """`K matrix`, or for `dim=-1` `matrix Kᵀ`."""

    @abc.abstractmethod
    def _compact_factor(self, matrix: Tensor) -> Tensor:
        """The nearest point with orthonormal columns to a matrix with `J matrix = matrix K`."""

    # What follows from that.

    def _lower(self, u: Tensor) -> Tensor:
        """The transpose of `u*`."""
        return self._row_form(self._column_form(u, -1))

    def _pair(self, u: Tensor, v: Tensor) -> Tensor:
        """`u*v`."""
        return self._column_form(column_products(self._row_form(u), v))

    def _adjoint(self, small: Tensor) -> Tensor:
        return self._column_form(self._column_form(small).mT)

    def _symmetric(self, small: Tensor) -> Tensor:
        return (small + self._adjoint(small)) / 2

    def _skew(self, small: Tensor) -> Tensor:
        return (small - self._adjoint(small)) / 2

    def _tangent_part(self, x: Tensor, u: Tensor) -> Tensor:
        within = self._pair(x, u)
        twice = within + self._adjoint(within)
        if twice.dim() == 2:
            return torch.addmm(u, x, twice, alpha=-0.5)
        return torch.sub(u, matmul(x, twice), alpha=0.5)

    def _orthonormal(self, y: Tensor) -> Tensor:
        """The Q of `y = QR`, where R has a positive diagonal."""
        if y.dim() == 2 and y.shape[1] <= _NARROW:
            q, triangle = torch.linalg.qr(y)
            pivots = triangle.diagonal()
            return q * (pivots / pivots.abs())
        gram = column_products(y, y)
        triangle, identity = torch.linalg.cholesky_ex(gram, upper=True).L, identity_like(gram)
        y = matmul(y, torch.linalg.solve_triangular(triangle, identity, upper=True))
        # This leaves an error of a rounding times the Gram matrix's condition number, here 3.
        return y if surely_at_most(frobenius(gram - identity), 0.5) else self._settle(y)

    def _step_frame(self, x: Tensor) -> StepFrame | None:
        if not self._definite:
            return SlidingFrame(self, x)
        is_quick = x.is_cpu and not torch.is_autocast_enabled("cpu")
        return _OrthonormalStep(self, x) if is_quick else None

    def _resolve(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """A and W."""
        within = self._pair(x, u)
        return within, u - matmul(x, within)

    def _slide(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        """`m ↦ exp(Ξ) m exp(-A)` of `x`, which gives the geodesic's end, and of `vectors`.

        `Ξ = UX* - XU*` ignores what is not tangent in U. It maps into the span of `[X, U]`, where
        it acts as `N = [[A, -S], [I, A]]` with `S = U*U`.
        """
        within, square = torch.broadcast_tensors(self._pair(x, u), self._pair(u, u))
        # In units of a long step's length the four blocks are of one size.
        unit = frobenius(square).sqrt().clamp_min(1)
        first = torch.cat([-self._adjoint(within), identity_like(square) * unit], -2)
        second = torch.cat([-square / unit, within], -2)
        # The exponential of [[N, I], [0, 0]] holds (exp N - I)/N.
        size = first.shape[-2]
        block = torch.nn.functional.pad(torch.cat([first, second], -1), (0, size, 0, size))
        block = block + torch.diag(x.new_ones(size), size)
        ratio = exponential(block)(identity_like(block)[:size])[..., size:]
        back = exponential(-self._skew(within))(identity_like(square))

        def moved(matrix: Tensor, image: Tensor) -> Tensor:
            along_x, along_u = matmul(ratio, image, back).chunk(2, -2)
            return matmul(matrix, back) + (matmul(x, along_x) + matmul(u, along_u / unit))

        def image_of(v: Tensor) -> Tensor:
            parts = -self._pair(u, v), self._pair(x, v) * unit
            return torch.cat(torch.broadcast_tensors(*parts), -2)

        return self._settle(moved(x, first)), *(moved(v, image_of(v)) for v in vectors)

    def _absolute_form(self, x: Tensor, across: Tensor) -> Tensor:
        """`|J| W = W - X (M + T)⁻¹ XᵀW` up to a covector that vanishes on all W; M is XᵀX."""
        gram = column_products(x, x)
        # Rounding must not leave M too small, or the result could be negative.
        margin = ROUNDINGS * gram.shape[-1] ** 0.5 * torch.finfo(x.dtype).eps
        gram = gram + margin * gram * identity_like(gram)
        # A product with the inverse would lose twice the digits.
        factor = torch.linalg.cholesky_ex(gram + self._balance(gram)).L
        return across - matmul(x, torch.cholesky_solve(column_products(x, across), factor))

    def _balance(self, gram: Tensor) -> Tensor:
        """T, the geometric mean of M and `K M⁻¹ Kᵀ`: `hᵀh` if X is a balanced frame times h.

        This is Newton's iteration for the sign of KM, scaled for eigenvalues of sizes from 1 to
        1/eps. Unlike an eigendecomposition it has derivatives at the origin, where all are equal.
        """
        eps = torch.finfo(gram.dtype).eps
        sign, largest = self._column_form(gram), 1 / eps
        while largest > 1 + ROUNDINGS * eps:
            root = largest**0.5
            sign = torch.add(sign / (2 * root), inverse(sign), alpha=self._symmetry * root / 2)
            largest = (root + 1 / root) / 2
        return self._symmetry * self._column_form(sign)

    def _residual(self, x: Tensor) -> Tensor:
        gram = self._pair(x, x)
        return gram - identity_like(gram)

    def _inspect(self, x: Tensor) -> Inspection:
        miss = self._largest_entry(self._residual(x))
        if self._definite:
            one = torch.ones_like(miss)
            return Inspection(miss, one, one)
        # x* has the entries of x, so long columns cost digits. So do nearly parallel ones.
        gram = column_products(x, x)
        squares, inverses = (m.diagonal(dim1=-2, dim2=-1) for m in (gram, inverse(gram)))
        size = squares.amax(-1).clamp_min(1)
        return Inspection(miss, size, size.maximum((squares * inverses).abs().amax(-1)))

    def _repair(self, x: Tensor) -> Tensor:
        return x.add(matmul(x, self._residual(x)), alpha=-0.5)

    def _nearby_element(self, x: Tensor) -> Tensor:
        if self._definite:
            return with_polar_derivative(self._compact_factor(x), x)
        # A point is (Q √(I + ZᵀZ) + Z) h, where Q has orthonormal columns and JQ = QK, Z is
        # orthogonal to Q with JZ = -ZK, and h = √T keeps K. Each can be read from any matrix.
        info = torch.finfo(x.dtype)
        unit = x / self._largest_entry(x).clamp_min(info.tiny)[..., None, None]
        gram = column_products(unit, unit)
        floor = ROUNDINGS * info.eps * frobenius(gram).clamp_min(1)
        identity = identity_like(gram)
        boost = positive_root(self._balance(gram / floor + identity))
        balanced = matmul(x, self._adjoint(boost))
        commuting = (balanced + self._lower(balanced)) / 2
        compact = with_polar_derivative(self._compact_factor(commuting), commuting)
        free = balanced - commuting
        free = free - matmul(compact, column_products(compact, free))
        stretch = positive_root(identity + column_products(free, free))
        return matmul(matmul(compact, stretch) + free, boost)

    def _away_from_origin(self, ambient: Tensor) -> Tensor:
        return self.expmap(self._origin(ambient), ambient)

    @without_autocast
    def _tangent_error(self, x: Tensor, u: Tensor) -> Tensor:
        # A sum over long columns rounds in proportion to their lengths, not to their entries.
        size = (frobenius(x) * frobenius(u))[..., 0, 0].clamp_min(torch.finfo(u.dtype).tiny)
        return self._largest_entry(self._symmetric(self._pair(x, u))) / size

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Any basis of each eigenspace will do, so there is no derivative.
        x = x.detach()
        units, (_, negative, positive) = self._units(x), self.signature(x)
        # The root of the companion's inverse is a basis that is orthonormal under the companion.
        values, vectors = torch.linalg.eigh(self.egrad2rgrad(x.unsqueeze(-3), units).flatten(-2))
        normals = len(units) - negative - positive
        rows = (vectors[..., normals:] * values[..., None, normals:].sqrt()).mT
        lowered = self._lower(torch.unflatten(rows, -1, self.point_shape)).flatten(-2)
        rows = matmul(torch.linalg.eigh(matmul(lowered, rows.mT)).eigenvectors.mT, rows)
        signs = x.new_tensor([-1] * negative + [1] * positive).expand(rows.shape[:-1])
        return torch.unflatten(rows, -1, self.point_shape), signs.contiguous()

    @without_autocast
    def _semi_normal_space(self, x: Tensor) -> Tensor:
        # These are XS with S* = S, for which KS is symmetric or skew as K is.
        k = self.point_shape[1]
        row, column = torch.triu_indices(k, k, int(self._symmetry < 0), device=x.device)
        units = self._units(x)[row * k + column, :k]
        return matmul(x, self._column_form(units + self._symmetry * units.mT))


class _OrthonormalStep(StepFrame):
    """The public methods without their checks, which are a tenth of a small frame's step."""

    def __init__(self, space: Stiefel, x: Tensor) -> None:
        self._space, self._x = space, x

    def gradient(self, egrad: Tensor) -> Tensor:
        return self._space._tangent_part(self._x, egrad)

    def square(self, u: Tensor) -> Tensor:
        return (u * u).sum((-2, -1), keepdim=True)

    def retr(self, u: Tensor) -> Tensor:
        return self._space._orthonormal(self._x + u)

    def retr_transp(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        y = self.retr(u)
        return y, self._space._tangent_part(y, v)
