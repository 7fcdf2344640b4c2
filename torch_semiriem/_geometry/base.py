"""The interface that every manifold offers and every optimizer relies on."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Literal

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments, linalg
from torch_semiriem._geometry.adapter import Adapter
from torch_semiriem._geometry.fast_paths import Job, StepFrame, is_ours
from torch_semiriem._geometry.points import with_manifold
from torch_semiriem._geometry.validation import CheckedManifold
from torch_semiriem._kernels.step_rule import Moments, StepRule
from torch_semiriem._numerics.elementary import membership_tolerance
from torch_semiriem._numerics.precision import matmul

Size = int | Sequence[int]
ScalingInfo = geoopt.manifolds.base.ScalingInfo

# The methods that the fast paths stand in for.
_PASSED_OVER = (
    *("scalar_product", "inner", "component_inner", "flip", "egrad2rgrad", "ehess2rhess"),
    *("proju", "expmap", "expmap_transp", "retr", "retr_transp"),
)


class SemiRiemannianManifold(CheckedManifold):
    """A `geoopt.Manifold` with an indefinite scalar product and a positive companion metric.

    `scalar_product`, `semi_grad`, `expmap`, `logmap` and `transp` belong to the indefinite form.
    geoopt's `inner`, `norm` and `egrad2rgrad` belong to the companion, so descent directions
    descend. Leading dimensions are batch dimensions and broadcast. No method changes its
    arguments.

    Args:
        *point_shape: The shape of one point.

    Attributes:
        point_shape: The shape of one point.
    """

    __scaling__ = geoopt.Manifold.__scaling__.copy()
    reversible = False
    _has_fast_paths = False
    # Whether each row is stepped alone, and so in chunks of any layout.
    _is_rowwise = False

    @property
    def dimension(self) -> int:
        """The intrinsic dimension: the number of vectors in a basis of a tangent space."""
        own = self.__dict__.get("dimension")
        return self._count_dimensions() if own is None else own

    @dimension.setter
    def dimension(self, value: int) -> None:
        # A subclass may keep an attribute of this name.
        self.__dict__["dimension"] = value

    @abc.abstractmethod
    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """The indefinite product `<u, v>` of vectors tangent at `x`; `v` defaults to `u`."""

    @abc.abstractmethod
    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """The positive companion product, in which the canonical frame is orthonormal."""

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of `u` under `inner`. At `u = 0` its gradient is 0."""
        square = self.inner(x, u, keepdim=keepdim)
        is_zero = square <= 0
        return square.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)

    @abc.abstractmethod
    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        """`[u]⁺ = Σ <u, eᵢ> eᵢ` in the canonical frame: `u` with its timelike part reversed."""

    @abc.abstractmethod
    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        """The Riemannian gradient `[Df]⁺` of the companion metric, from the Euclidean one `u`."""

    @abc.abstractmethod
    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        """The tangent `h` with `inner(x, h, v) == D²f(u, v)`, curvature term included.

        Args:
            x: The point.
            egrad: The Euclidean gradient at `x`.
            ehess_u: The Euclidean Hessian applied to `u`.
            u: A vector tangent at `x`.
        """

    @abc.abstractmethod
    def projx(self, x: Tensor) -> Tensor:
        """A point of the manifold near `x`. A valid point stays as it is."""

    @abc.abstractmethod
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        """The part of an ambient vector `u` that is tangent at `x`."""

    @abc.abstractmethod
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The exponential map: the end of the geodesic that leaves `x` with velocity `u`."""

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of the geodesic from `x` to `y`, on a space that has a closed form for it.

        Raises:
            NotImplementedError: On any other space, saying what to use.
        """
        raise NotImplementedError(
            f"{self} has no dist: no closed form is known to this library for the length of its "
            "geodesics, and under an indefinite scalar product none need join two points. Where "
            "logmap(x, y) finds one, scalar_product(x, logmap(x, y)) is its signed squared length. "
            "For a loss, the ambient (x - y).square().sum() is cheap and always exists"
        )

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The retraction that optimizers step by. A failed step gives NaN, which they reject."""
        return self.expmap(x, u)

    def transp_follow_expmap(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """`v` carried along the geodesic that leaves `x` with velocity `u`."""
        return self.expmap_transp(x, u, v)[1]

    def transp_follow_retr(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """`v` carried along the step `retr(x, u)`."""
        return self.retr_transp(x, u, v)[1]

    def semi_grad(self, x: Tensor, egrad: Tensor) -> Tensor:
        """`Df`, the gradient under the scalar product. Its negative need not descend.

        Raises:
            ValueError: Where the scalar product is degenerate, since `Df` does not exist there.
        """
        self._validate(x, egrad)
        if x.numel() and not x.is_meta and self.signature(x)[0]:
            raise ValueError(self._no_gradient("at x"))
        return self.flip(x, self.egrad2rgrad(x, egrad))

    def frame(
        self, x: Tensor, *, random: bool = False, generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """An orthonormal basis of the tangent space.

        Args:
            x: Points of shape `(*batch, *point_shape)`.
            random: Draw a frame as the paper does, in place of the canonical one, which is
                orthogonal under the Euclidean product too.
            generator: The source of randomness.

        Returns:
            `(basis, signs)` of shapes `(*batch, dim, *point_shape)` and `(*batch, dim)`, where
            `signs[i] = <eᵢ, eᵢ>`. Sign 0 marks a degenerate vector.
        """
        self._validate(x)
        basis, signs = self._canonical_frame(x)
        if not random or signs.numel() == 0:
            return basis, signs
        source = x.device if generator is None else generator.device
        draw = torch.randn(
            *signs.shape, signs.shape[-1], dtype=x.dtype, device=source, generator=generator
        )
        # CUDA copies the temporary aside at once. Apple's MPS may read it after it is freed.
        is_staged = draw.is_cpu and x.is_cuda
        # An orthogonal draw is never close to singular, whatever the dtype.
        mixing = torch.linalg.qr(draw.to(x.device, non_blocking=is_staged)).Q
        mixing, signs = linalg.unchecked_gram_schmidt(mixing, torch.diag_embed(signs))
        return matmul(mixing, basis.flatten(-self.ndim)).reshape(basis.shape), signs

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        """The numbers of `(null, negative, positive)` directions of the tangent space at `x`.

        Raises:
            ValueError: If `x` is a batch whose points differ in signature.
        """
        self._validate(x)
        found = sorted(set(map(tuple, self._sign_counts(x).reshape(-1, 3).tolist())))
        if len(found) != 1:
            raise ValueError(f"the points have the signatures {found}; ask for one at a time")
        return found[0]

    def degenerate_subspace(self, x: Tensor) -> Tensor:
        """A basis of the tangent vectors at one point that are orthogonal to all others."""
        self._require_one(x)
        basis, signs = self.frame(x)
        return basis[signs == 0]

    def semi_normal_space(self, x: Tensor) -> Tensor:
        """A basis of the ambient vectors that are orthogonal to the tangent space at one point."""
        self._require_one(x)
        return self._semi_normal_space(x)

    def causal_type(
        self, x: Tensor, u: Tensor
    ) -> Literal["timelike", "spacelike", "null", "degenerate", "zero"]:
        """Classify one tangent vector, up to rounding.

        A degenerate vector is orthogonal to every tangent vector, a null vector to itself.
        """
        self._require_one(x, u)
        if not (x.isfinite().all() and u.isfinite().all()):
            raise ValueError("x and u must be finite")
        if not u.any():
            return "zero"
        u = u / u.abs().max()
        tolerance, size = membership_tolerance(u.dtype), self.inner(x, u)
        if self.inner(x, self.flip(x, u)) <= tolerance**2 * size:
            return "degenerate"
        square = self.scalar_product(x, u)
        if square.abs() <= tolerance * size:
            return "null"
        return "timelike" if square < 0 else "spacelike"

    @__scaling__(ScalingInfo(u=-1))
    def embedded_geodesic(self, x: Tensor, u: Tensor, t: float = 1.0) -> Tensor:
        """The point at time `t` of the curve from `x`, velocity `u`, with semi-normal acceleration.

        Raises:
            ValueError: If no such curve exists, saying why.
        """
        return self.expmap(x, t * u)

    def time_separation(self, x: Tensor, y: Tensor) -> Tensor:
        """The signed proper time from `x` to `y`, on a space with a causal order.

        Raises:
            ValueError: On any space but `Minkowski(1, q)` and `DeSitter`.
        """
        raise ValueError(self._no_causal_order(" that this library knows"))

    def precedence(self, x: Tensor, y: Tensor) -> Tensor:
        """A score for "`x` precedes `y`", on a space with a causal order.

        Raises:
            ValueError: On any space but `Minkowski(1, q)` and `DeSitter`.
        """
        raise ValueError(self._no_causal_order(" that this library knows"))

    def time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        """The signed time from `x` to `y`, on a space with a single time direction.

        Raises:
            ValueError: On any space but Minkowski, de Sitter and anti-de Sitter spacetime and their
                products with places.
        """
        raise ValueError(self._no_single_time("that this library knows"))

    # Without an entry here, geoopt's Scaled would take a random point for the origin.
    @__scaling__(ScalingInfo())
    def origin(
        self, *size: Size, dtype: torch.dtype | None = None, device: Any = None, seed: Any = None
    ) -> Tensor:
        """Copies of the base point. As in geoopt, `size` ends with the shape of a point."""
        blank = self._blank(size, dtype, device)
        return with_manifold(blank.copy_(self._origin(blank)), self)

    @__scaling__(ScalingInfo(std=-1))
    def random(
        self,
        *size: Size,
        std: float = 1.0,
        dtype: torch.dtype | None = None,
        device: Any = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Random points around the origin. As in geoopt, `size` ends with the shape of a point.

        Args:
            *size: The shape of the result.
            std: The spread of each coordinate, in units of the radius where there is one.
            dtype: Defaults to torch's default.
            device: Defaults to torch's default.
            generator: The source of randomness.
        """
        if isinstance(std, Tensor) and std.dim() == 0:  # geoopt's Scaled passes a tensor.
            std = 1.0 if std.is_meta else std.item()
        std = _arguments.number("std", std)
        blank = self._blank(size, dtype, device)
        source = blank.device if generator is None or blank.is_meta else generator.device
        noise = torch.randn(blank.shape, dtype=dtype, device=source, generator=generator).to(blank)
        return with_manifold(self._scatter(noise * std).contiguous(), self)

    # What a subclass supplies beside the public methods.

    @abc.abstractmethod
    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The frame that `frame` returns by default."""

    @abc.abstractmethod
    def _origin(self, like: Tensor) -> Tensor:
        """One point of the manifold, with the dtype and device of `like`."""

    def _count_dimensions(self) -> int:
        like = torch.empty(self.point_shape, device=self.device or "cpu")
        try:
            return sum(self.signature(self._origin(like)))
        except ValueError:
            # An implicit space may find no origin, but the shape of its frame needs no values.
            return self._canonical_frame(like.to("meta"))[1].shape[-1]

    def _scatter(self, noise: Tensor) -> Tensor:
        """Turn ambient Gaussian noise into points around the origin."""
        origin = self._origin(noise)
        return self.retr(origin, self.proju(origin, noise))

    def _sign_counts(self, x: Tensor) -> Tensor:
        """Each point's signature, along the last dimension."""
        signs = self._canonical_frame(x)[1]
        return torch.stack([(signs == sign).sum(-1) for sign in (0, -1, 1)], -1)

    def _semi_normal_space(self, x: Tensor) -> Tensor:
        if self.frame(x)[1].numel() < math.prod(self.point_shape):
            raise NotImplementedError(f"{self} does not define its semi-normal space")
        return x.new_zeros(0, *self.point_shape)

    # The fast paths, which `fast_paths.py` describes and guards.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        ours = next(filter(is_ours, cls.__mro__))
        cls._has_fast_paths = all(getattr(cls, n) is getattr(ours, n) for n in _PASSED_OVER)

    def _has_kernel(self, job: Job, x: Tensor) -> bool:
        """Whether a kernel for `job` exists, and pays on points of the shape of `x`."""
        return False

    def _fused_step(self, rule: StepRule, x: Tensor, grad: Tensor, moments: Moments) -> None:
        """Apply `rule` in place. `grad` is dense, or sparse in its first dimension."""
        raise NotImplementedError(f"{self} has no fused step")

    def _fused_adapter(self, x: Tensor) -> Adapter:
        """The solvers' geometry for points like `x`, through a kernel."""
        raise NotImplementedError(f"{self} has no kernel for the solvers")

    def _step_frame(self, x: Tensor) -> StepFrame | None:
        """Coordinates at `x` that make a first-order step quicker on the torch path."""
        return None

    def _no_gradient(self, where: str) -> str:
        return (
            f"Df does not exist where the scalar product of {self} is degenerate, as it is "
            f"{where}; egrad2rgrad gives [Df]⁺, which exists everywhere"
        )

    def _no_causal_order(self, detail: str) -> str:
        return f"{self} has no causal order{detail}. Minkowski(1, q) and DeSitter(n) have one"

    def _no_single_time(self, detail: str) -> str:
        return (
            f"{self} has no single time direction {detail}. Minkowski(1, q), DeSitter(n), "
            "AntiDeSitter(n) and the cylinder Product(PseudoHyperbolic(2, 0), Minkowski(0, q)) "
            "have one"
        )

    def _blank(self, size: tuple[Size, ...], dtype: torch.dtype | None, device: Any) -> Tensor:
        shape = geoopt.utils.size2shape(*size) or self.point_shape
        blank = torch.empty(shape, dtype=dtype, device=device)
        self._validate(blank)
        return blank
