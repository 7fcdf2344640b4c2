"""What Minkowski space and the quadrics share: closed forms for how far apart two points are."""

import abc
import math
from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.base import ScalingInfo, SemiRiemannianManifold
from torch_semiriem._geometry.blocks import recomputed
from torch_semiriem._geometry.fast_paths import is_eager
from torch_semiriem._numerics.elementary import axis_signs, cusp_root, dot, smoothed_root
from torch_semiriem._numerics.torch_modes import widest_dtype
from torch_semiriem._numerics.weights import scaled_weights

Measure = Literal["interval", "dist", "dist2", "dissimilarity"]
# Takes one row for each point to one weighted mean for each centroid.
Mean = Callable[[Tensor], Tensor]


class SpaceForm(SemiRiemannianManifold):
    """A space of constant curvature in R^{p,q}."""

    __scaling__ = SemiRiemannianManifold.__scaling__.copy()
    _hint_for_none = (
        ". Pass the point itself. For the Lorentz inner product that geoopt's Lorentz gives as "
        "inner(None, x, y), use ambient_product(x, y)"
    )

    def __init__(self, p: int, q: int) -> None:
        p, q = _arguments.signature(p, q)
        super().__init__(p + q)
        self.p, self.q = p, q

    @__scaling__(ScalingInfo(2))
    def interval(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The signed squared length of the geodesic from `x` to `y`, negative when timelike.

        It is smooth across the light cone. Where no geodesic joins the points it is `dist`
        squared, with the sign of the closed geodesics, which continues it without a jump.
        """
        return self._paired("interval", x, y, 0.0, keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of the geodesic from `x` to `y`, which is 0 on the whole light cone.

        Where no geodesic joins the points it is that of the broken one, `πr + dist(x, -y)`.
        At a length of 0 the gradient is 0.
        """
        return self._paired("dist", x, y, 0.0, keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The squared distance; on a Riemannian space its Hessian is right at `x == y` too."""
        return self._paired("dist2", x, y, 0.0, keepdim)

    @__scaling__(ScalingInfo(1, smooth=-1))
    def dissimilarity(
        self, x: Tensor, y: Tensor, smooth: float | Tensor = 0.0, *, keepdim: bool = False
    ) -> Tensor:
        """What embeddings train on: Law and Stam's dissimilarity d, as `(d⁴ + smooth⁴)^¼`.

        On a quadric `<x,x> = c`, with `a = <x,y>/c`, d is `dist` for a ≥ 0 and `r (π/2 - a)`
        for a < 0. On Minkowski space it is `dist`.

        Args:
            x: Points.
            y: Points.
            smooth: A length. Above 0 it rounds off the cusp on the light cone, where training
                otherwise sticks, and keeps the order of all pairs.
            keepdim: Keep the last dimension, with size 1.
        """
        return self._paired("dissimilarity", x, y, smooth, keepdim)

    # The power of the scale depends on `measure`, which geoopt's Scaled cannot express.
    @__scaling__(ScalingInfo.NotCompatible)
    def cdist(
        self, x: Tensor, y: Tensor, measure: Measure = "dist", smooth: float | Tensor = 0.0
    ) -> Tensor:
        """Distances between all pairs of points, without an N × M × d array.

        The default, "dist", drops the sign of the interval. To rank points in a space with time,
        as a graph's embedding does, pass "interval". Wide points take one matrix product, and keep
        the accuracy of the paired methods.

        Args:
            x: Points of shape `(..., N, p + q)`.
            y: Points of shape `(..., M, p + q)`.
            measure: The name of the method to apply to each pair.
            smooth: As in `dissimilarity`.

        Returns:
            A tensor of shape `(..., N, M)`.

        Example:
            >>> points = torch.tensor([[0.0, 0.0], [0.0, 2.0], [3.0, 0.0]])
            >>> sr.Minkowski(1, 1).cdist(points[:1], points)
            tensor([[0., 2., 3.]])
            >>> sr.Minkowski(1, 1).cdist(points[:1], points, "interval")
            tensor([[ 0.,  4., -9.]])
        """
        self._validate(x, y)
        _arguments.choice("measure", measure, get_args(Measure))
        if min(x.dim(), y.dim()) < 2:
            raise ValueError(
                f"cdist expects rows of points, got shapes {tuple(x.shape)} and {tuple(y.shape)}"
            )
        if measure != "dissimilarity" and (isinstance(smooth, Tensor) or smooth != 0):
            raise ValueError(f"smooth applies to measure='dissimilarity', not to {measure!r}")
        smooth = _checked_smooth(measure, smooth, x)
        if not (isinstance(smooth, Tensor) and is_eager(x, y)):
            return self._all_pairs(measure, x, y, smooth)

        # The blocks of `_all_pairs` know the derivatives of the points alone.
        def smoothed(x: Tensor, y: Tensor, smooth: Tensor) -> Tensor:
            return smoothed_root(self._all_pairs(measure, x, y, 0.0).square(), smooth)

        return smoothed(x, y, smooth) if smooth.dim() else recomputed(smoothed, x, y, smooth)

    @__scaling__(ScalingInfo(1))
    def time_separation(self, x: Tensor, y: Tensor) -> Tensor:
        """The proper time from `x` to `y`: negative if `y` is earlier, 0 for spacelike pairs.

        Raises:
            ValueError: If the space has no causal order. `Minkowski(1, q)` and `DeSitter` have one.
        """
        self._require_causal_order()
        timelike = self.interval(x, y).clamp_max(0)
        return (y[..., 0] - x[..., 0]).sign() * cusp_root(timelike)

    @__scaling__(ScalingInfo(1))
    def precedence(self, x: Tensor, y: Tensor) -> Tensor:
        """A score to train on, positive exactly when `y` is inside the future light cone of `x`.

        It is the time from `x` to `y` less the time that light needs between their places; on
        de Sitter space, in conformal time. Unlike `time_separation` it has a gradient for
        spacelike pairs, and no cusp on the cone. A multiple of it serves as a logit.

        Raises:
            ValueError: If the space has no causal order. `Minkowski(1, q)` and `DeSitter` have one.
        """
        self._require_causal_order()
        self._validate(x, y)
        return self._precedence(x, y)

    @__scaling__(ScalingInfo(1))
    def time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        """The signed time from `x` to `y`, for any pair; where time closes, the shorter way round.

        It is read on the clock of an observer at rest at the origin. On Minkowski space the time of
        a point is `x₀`, on de Sitter space `r asinh(x₀/r)`, and on anti-de Sitter space r times the
        angle of `(x₀, x₁)`. A product has the time of the factor that has one. A boost changes it.

        Raises:
            ValueError: If the space has no timelike direction, or several.

        Example:
            >>> circle = sr.PseudoHyperbolic(2, 0)
            >>> x, y = torch.tensor([1.0, 0.0]), torch.tensor([0.0, -1.0])
            >>> circle.time_difference(x, y)  # A quarter turn back, not three quarters on.
            tensor(-1.5708)
        """
        self._validate(x, y)
        if (times := self.signature(x)[1]) != 1:
            raise ValueError(self._no_single_time(f"(it has {times or 'none'})"))
        return self._time_difference(x, y)

    def inner_product_form(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`(queries, keys)`, such that `queries[u] @ keys.T` is highest where `interval` is lowest.

        A vector index for inner products can then search the points. Each point is converted
        alone, so queries and keys may come from different calls. Flat space adds one column.

        A product rounds by about `eps |x| |y|`, in radii on a quadric. In float32 that confuses
        near neighbours from about 5 radii out, and in flat space from about 100 times their
        distance. Pass `x.double()` there, or in flat space subtract one centre from all points.

        Raises:
            ValueError: On `ProjectiveHyperbolic`, and on a product with a curved factor.

        Example:
            >>> points = torch.tensor([[0.0, 0.0], [0.0, 1.0], [3.0, 2.0]])
            >>> queries, keys = sr.Minkowski(1, 1).inner_product_form(points)
            >>> queries[0] @ keys.T  # The timelike pair is the nearest.
            tensor([ 0., -1.,  5.])
        """
        self._validate(x)
        # The keys are small differences of large numbers, and are rounded only once.
        queries, keys = self._inner_product_form(x.to(widest_dtype(x)))
        return queries.to(x.dtype), keys.to(x.dtype)

    @__scaling__(ScalingInfo(u=-1))
    def expmap0(self, u: Tensor) -> Tensor:
        """The exponential map at the origin, clamped to the numerical range of the dtype.

        `u` has a point's shape. On a quadric its entry along the origin is ignored.
        """
        if isinstance(u, Tensor) and self.point_shape != u.shape[-1:] == (self.dimension,):
            raise ValueError(
                f"{self._check_shape(u.shape, 'u')[1]}. A tangent vector has a point's shape: pad "
                "features with a zero along the origin, or map them by sr.nn.ToManifold"
            )
        self._validate(u)
        return self._expmap0(u)

    @__scaling__(ScalingInfo(1))
    def logmap0(self, x: Tensor) -> Tensor:
        """The logarithmic map at the origin: `logmap` from there to `x`.

        Raises:
            ValueError: If no single geodesic joins the two: see `has_geodesic`.
        """
        self._validate(x)
        return self._logmap0(x)

    @__scaling__(ScalingInfo(1))
    def dist0(self, x: Tensor, *, keepdim: bool = False) -> Tensor:
        """`dist` from the origin to `x`."""
        self._validate(x)
        return self.dist(self._origin(x), x, keepdim=keepdim)

    def transp0(self, y: Tensor, u: Tensor) -> Tensor:
        """Parallel transport of the vector `u` from the origin to `y`.

        Raises:
            ValueError: If no single geodesic joins the two: see `has_geodesic`.
        """
        self._validate(y)
        return self.transp(self._origin(y), y, u)

    def transp0back(self, x: Tensor, u: Tensor) -> Tensor:
        """Parallel transport of the vector `u` from `x` to the origin.

        Raises:
            ValueError: If no single geodesic joins the two: see `has_geodesic`.
        """
        self._validate(x)
        return self.transp(x, self._origin(x), u)

    def inner0(self, v: Tensor, *, keepdim: bool = False) -> Tensor:
        """The `ambient_product` of the origin and `v`, as on geoopt's `Lorentz`."""
        self._validate(v)
        return self.ambient_product(self._origin(v), v, keepdim=keepdim)

    def ambient_product(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The Lorentz inner product `xᵀJy` of two points, or of any two ambient vectors.

        Code for geoopt's `Lorentz` writes `inner(x, x, y)` or `inner(None, x, y)` for it. For two
        points of a quadric it keeps the accuracy of `dist`, where the plain sum would cancel.

        Example:
            >>> plane = sr.Hyperbolic(2)
            >>> x = plane.expmap0(torch.tensor([0.0, 6.0, 8.0]))
            >>> plane.ambient_product(x, x)
            tensor(-1.)
        """
        self._validate(x, y)
        product = self._ambient_product(x, y)
        return product if keepdim else product.squeeze(-1)

    def has_geodesic(self, x: Tensor, y: Tensor) -> Tensor:
        """A boolean mask of the pairs for which `logmap` and `transp` are defined.

        To skip the other pairs and keep finite gradients, replace `y` before the call.

        Example:
            >>> space = sr.AntiDeSitter(2)
            >>> x, y = space.origin(), torch.tensor([[0.0, 1.0, 0.0], [-1.25, 0.0, 0.75]])
            >>> joined = space.has_geodesic(x, y)
            >>> joined
            tensor([ True, False])
            >>> space.logmap(x, torch.where(joined[..., None], y, x))[:, 1]
            tensor([1.5708, 0.0000])
        """
        self._validate(x, y)
        return self._has_geodesic(x.detach(), y.detach())

    def translate(self, x: Tensor, to: Tensor, inverse: bool = False) -> Tensor:
        """Apply to the points `x` the isometry that takes the origin to the point `to`.

        It is defined for every pair, unlike `logmap` and `transp`, and is accurate far from the
        origin. In hyperbolic space it is Möbius (gyro) addition, `to ⊕ x`; in flat space, `to + x`.

        Args:
            x: The points to move.
            to: Where the origin goes. It broadcasts against `x`.
            inverse: Apply the inverse isometry, which takes `to` to the origin.

        Example:
            >>> plane = sr.Hyperbolic(2)
            >>> x, to = plane.expmap0(torch.tensor([[0.0, 0.5, 0.0], [0.0, 0.0, 3.0]]))
            >>> plane.dist(to, plane.translate(x, to))
            tensor(0.5000)
        """
        self._validate(x, to)
        return self._translate(x, to, inverse)

    def centroid(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        """A weighted mean of points, in closed form.

        On hyperbolic space it is the Lorentzian centroid, and for two points their midpoint.

        Args:
            x: Points of shape `(..., N, p + q)`.
            weights: Of shape `(..., N)`; only their ratios count. Equal by default. For k-means,
                pass one row for each cluster.

        Returns:
            Points of shape `(..., p + q)`.

        Raises:
            ValueError: If a weight is negative or not finite, or a whole row is 0, as for an empty
                cluster. Off the CPU, and under vmap, export and compile, that centroid is NaN.
        """
        self._validate(x)
        if x.dim() < 2 or x.shape[-2] == 0:
            raise ValueError(f"centroid expects rows of points, got the shape {tuple(x.shape)}")
        if weights is None:
            weights = x.new_ones(x.shape[-2])
        # A wider dtype has the digits that a single mean loses, and TF32 does not round it.
        wide = widest_dtype(x)
        weights, totals = scaled_weights(weights, x.shape[-2], wide)

        def mean(rows: Tensor) -> Tensor:
            # Unlike matmul, einsum does not copy the rows for each row of weights.
            return (torch.einsum("...n,...nd->...d", weights, rows) / totals).unsqueeze(-2)

        return self._centroid(x.to(wide), mean, once=wide != x.dtype)[..., 0, :].to(x.dtype)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and `v` parallel-transported along that step."""
        return self.expmap_transp(x, u, v)

    def degenerate_subspace(self, x: Tensor) -> Tensor:
        """An empty basis: the scalar product is nowhere degenerate."""
        self._require_one(x)
        return x.new_zeros(0, *self.point_shape)

    @abc.abstractmethod
    def _measure(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        """`measure` between broadcast points, without the last dimension.

        `_all_pairs` passes the shapes `(..., N, 1, d)` and `(..., 1, M, d)`: see `flat_interval`.
        """

    def _all_pairs(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        def of_block(x: Tensor, y: Tensor) -> Tensor:
            return self._measure(measure, x.unsqueeze(-2), y.unsqueeze(-3), smooth)

        return recomputed(of_block, x, y)

    def _expmap0(self, u: Tensor) -> Tensor:
        return self.retr(self._origin(u), u)

    def _logmap0(self, x: Tensor) -> Tensor:
        return self.logmap(self._origin(x), x)

    def _ambient_product(self, x: Tensor, y: Tensor) -> Tensor:
        return dot(x * axis_signs(self.p, self.q, x), y)

    def _has_geodesic(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_ones(torch.broadcast_shapes(x.shape, y.shape)[:-1], dtype=torch.bool)

    def _translate(self, x: Tensor, to: Tensor, inverse: bool) -> Tensor:
        raise NotImplementedError(f"{self} has no translate")

    @abc.abstractmethod
    def _centroid(self, x: Tensor, mean: Mean, *, once: bool = False) -> Tensor:
        """The centroids under `mean`. Its result must broadcast against `x`, unless used `once`."""

    def _precedence(self, x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    @abc.abstractmethod
    def _time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        """`time_difference`, where the space has a single time direction."""

    def _time_period(self) -> float:
        """The time after which the single time direction closes; infinite if it does not."""
        return math.inf

    def _inner_product_form(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise ValueError(
            f"no inner product of the points of {self} ranks them as their interval does. Rank by "
            "cdist(x, y, 'interval'), or use Minkowski, Hyperbolic, PseudoHyperbolic or "
            "PseudoSphere, which have one"
        )

    def _require_causal_order(self) -> None:
        """Refuse a space whose points are not ordered by the first coordinate's light cones."""
        if self.p != 1:
            why = "several time axes allow closed timelike curves" if self.p else "it has no time"
            raise ValueError(self._no_causal_order(f": {why}"))

    def _paired(
        self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor, keepdim: bool
    ) -> Tensor:
        self._validate(x, y)
        value = self._measure(measure, x, y, _checked_smooth(measure, smooth, x))
        return value.unsqueeze(-1) if keepdim else value


def _checked_smooth(measure: Measure, smooth: float | Tensor, like: Tensor) -> float | Tensor:
    if isinstance(smooth, Tensor) or measure != "dissimilarity":
        return smooth
    if torch.compiler.is_compiling():
        # Comparing the number would make older versions of torch recompile for each value.
        return like.new_ones(()) * smooth
    return _arguments.number("smooth", smooth)


def require_space_form(space: Any) -> None:
    if not isinstance(space, SpaceForm):
        raise TypeError(
            "space must have an interval, as Minkowski(1, 3), Hyperbolic(4), the other quadrics "
            f"and their Product do; got {space!r}"
        )
