"""Attention between points."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_semiriem import _arguments
from torch_semiriem._geometry.fast_paths import is_transformed
from torch_semiriem._numerics.elementary import axis_signs, dot
from torch_semiriem._numerics.torch_modes import surely_at_most, widest_dtype, without_autocast
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.pseudo_hyperbolic import PseudoHyperbolic
from torch_semiriem.manifolds.pseudo_sphere import PseudoSphere
from torch_semiriem.nn._features import Space, checked_space, to_features, to_point

# For features of length R, scores and centroids cancel to (R/r)² roundings: in float32, to 10⁻⁴ at
# this many radii. Beyond it the CPU takes float64, which is two or three times slower.
_NEAR = 32
# CUDA's fused kernels take only heads whose width is a multiple of 4, or of 8 in 16 bits.
_ALIGNMENT = 8
# Where dropout leaves less weight than this, a head fades to the origin. Dividing by any less
# could overflow the gradient.
_LEAST_WEIGHT = 1e-6


class ManifoldAttention(torch.nn.Module):
    """`torch.nn.MultiheadAttention` with the space's scalar product, and centroids for means.

    Linear maps of the features give each head its points q, k and v, in a space of the same kind
    with `m = dimension / num_heads` dimensions. The head's result is

        centroid of the vⱼ, with the weights softmaxⱼ(<q, kⱼ> / √m)

    and one more linear map joins the heads' features. On a curved space the score is
    `-<q-k, q-k>/2` plus a constant, so a query attends most to the keys of the lowest interval.

    In float32 on a curved space, the relative error grows with the square of the norm of a head's
    features: up to 0.0005 at a norm of 32 radii, and 0.03 at 300. The CPU changes to float64 beyond
    32 radii. Other devices keep the dtype, so that a fused kernel can run in memory linear in the
    sequence length. There, normalise larger features or pass `float64=True`.

    Args:
        space: As in `ToManifold`.
        num_heads: A divisor of `space.dimension`.
        bias: Whether the linear maps have one.
        device: That of the parameters.
        dtype: That of the parameters.
        dropout: The probability of dropping an attention weight in training. On a curved space a
            head takes the centroid of the values that are left, or the origin if none is.
        float64: Attend in float64 on every device that has it. That is accurate up to features of
            10⁶ radii and has second derivatives, but on CUDA takes memory for all L × S scores.

    Attributes:
        head_space: The space of one head. It has its share of the time axes, rounded up.

    Examples:
        >>> space = sr.Hyperbolic(8)
        >>> x = space.random(4, 10, 9)  # 4 sequences of 10 points
        >>> y = sr.nn.ManifoldAttention(space, num_heads=2)(x, x, x, is_causal=True)
        >>> y.shape, space.check_point_on_manifold(y)
        (torch.Size([4, 10, 9]), True)
    """

    # Layers pickled by earlier releases have neither.
    dropout = 0.0
    float64 = False

    def __init__(
        self,
        space: Space,
        num_heads: int = 1,
        bias: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
        dropout: float = 0.0,
        *,
        float64: bool = False,
    ) -> None:
        super().__init__()
        self.space = checked_space("space", space, dtype)
        self.num_heads = _arguments.integer("num_heads", num_heads, at_least=1)
        width = space.dimension
        if width % num_heads:
            raise ValueError(
                f"num_heads must divide the {width} dimensions of {space}, got {num_heads}"
            )
        self.dropout, self.float64 = _arguments.number("dropout", dropout), bool(float64)
        if self.dropout > 1:
            raise ValueError(f"dropout is a probability, so it must be at most 1, got {dropout}")
        self.head_space = _head_space(space, self.num_heads)
        self.q_proj, self.k_proj, self.v_proj, self.out_proj = (
            torch.nn.Linear(width, width, bias, device, dtype) for _ in range(4)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Glorot's uniform weights, which keep the size of the features, and no bias."""
        for linear in (self.q_proj, self.k_proj, self.v_proj, self.out_proj):
            torch.nn.init.xavier_uniform_(linear.weight)
            if linear.bias is not None:
                torch.nn.init.zeros_(linear.bias)

    def extra_repr(self) -> str:
        dropout = f", dropout={self.dropout}" if self.dropout else ""
        return f"num_heads={self.num_heads}{dropout}" + (", float64=True" if self.float64 else "")

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attn_mask: Tensor | None = None,
        is_causal: bool = False,
    ) -> Tensor:
        """A point for each query.

        Args:
            query: Points of shape `(..., L, p + q)`.
            key: Points of shape `(..., S, p + q)`.
            value: Points of shape `(..., S, p + q)`.
            attn_mask: As in `scaled_dot_product_attention`: True where a query **may** attend, or
                floats to add to the scores. It broadcasts to `(..., num_heads, L, S)`. A query
                that may attend to nothing gets the origin from each head.
            is_causal: Hide each key that comes later than the query, too. Together with
                `attn_mask` it makes a mask of L × S entries, as torch's layer does.
        """
        q, k = self._heads(self.q_proj, query), self._heads(self.k_proj, key)
        v = self._heads(self.v_proj, value)
        if k.shape[-2] != v.shape[-2]:
            raise ValueError(f"each key needs a value, got {k.shape[-2]} and {v.shape[-2]} rows")
        dropout = self.dropout if self.training else 0.0
        heads = _attend(self.head_space, q, k, v, attn_mask, is_causal, dropout, self.float64)
        return to_point(self.space, self.out_proj(heads.transpose(-3, -2).flatten(-2)))

    def _heads(self, linear: torch.nn.Module, x: Tensor) -> Tensor:
        features = linear(to_features(self.space, x))
        if x.dim() < 2:
            raise ValueError(f"expected rows of points, got the shape {tuple(x.shape)}")
        return torch.unflatten(features, -1, (self.num_heads, -1)).transpose(-3, -2)


@without_autocast
def _attend(
    space: Space,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: Tensor | None,
    is_causal: bool,
    dropout: float,
    float64: bool,
) -> Tensor:
    """From the heads' features to those of their results."""
    dtype = v.dtype
    if float64 or (v.is_cpu and not all(_is_near(space, features) for features in (q, k, v))):
        q, k, v = (features.to(widest_dtype(v)) for features in (q, k, v))
    q, k, v = (to_point(space, features) for features in (q, k, v))
    signs = axis_signs(space.p, space.q, q)
    if isinstance(space, Minkowski):
        q = signs * q
    else:
        # The same score up to a constant of the query, without the r² that would drown it.
        q, k = q - space._origin(q), k - space._origin(k)
        q, k = functional.pad(signs * q, (0, 1), value=-0.5), torch.cat([k, dot(signs * k, k)], -1)
    if mask is not None and mask.is_floating_point():
        mask = mask.to(q.dtype)
    if mask is not None and is_causal:
        # torch takes only one of the two.
        later = torch.ones(q.shape[-2], k.shape[-2], dtype=torch.bool, device=q.device).triu(1)
        mask = mask.where(~later, -torch.inf) if mask.is_floating_point() else mask & ~later

    options = {"is_causal": is_causal and mask is None, "scale": space.dimension**-0.5}
    # The CPU's fused kernel has no second derivative, which unbatched points keep by missing it.
    attention = functional.scaled_dot_product_attention if v.is_cpu else _fused_attention

    def mean(rows: Tensor) -> Tensor:
        if dropout == 0 or isinstance(space, Minkowski):
            return attention(q, k, rows, mask, dropout, **options)
        # A centroid needs weights that add up to 1.
        sums = attention(q, k, functional.pad(rows, (0, 1), value=1.0), mask, dropout, **options)
        return sums[..., :-1] / sums[..., -1:].clamp_min(_LEAST_WEIGHT)

    return to_features(space, space._centroid(v, mean, once=True)).to(dtype)


def _fused_attention(
    q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, dropout: float, **options: Any
) -> Tensor:
    """`scaled_dot_product_attention` on one shared batch dimension and one aligned width.

    With any other shapes torch falls back to a formula that stores all the scores.
    """
    batch = torch.broadcast_shapes(q.shape[:-3], k.shape[:-3], v.shape[:-3])
    width = v.shape[-1]
    aligned = -(-max(q.shape[-1], width) // _ALIGNMENT) * _ALIGNMENT

    def stacked(heads: Tensor) -> Tensor:
        return heads.expand(1, *batch, -1, -1, -1).flatten(0, -4)

    q, k, v = (stacked(functional.pad(x, (0, aligned - x.shape[-1]))) for x in (q, k, v))
    if mask is not None:
        # CUDA's kernel faults on a slice that begins at an unaligned address.
        mask = mask.clone() if mask.is_floating_point() else mask
        is_shared = all(size == 1 for size in mask.shape[:-3])
        mask = mask.reshape((1, 1, 1, 1, *mask.shape)[-4:]) if is_shared else stacked(mask)
    # That kernel divides by the share that dropout keeps, and its backward pass fails under vmap.
    is_fused = dropout < 1 and not any(map(is_transformed, (q, k, v)))
    with contextlib.nullcontext() if is_fused else sdpa_kernel(SDPBackend.MATH):
        sums = functional.scaled_dot_product_attention(q, k, v, mask, dropout, **options)
    return sums[..., :width].reshape(*batch, *sums.shape[1:-1], width)


def _is_near(space: Space, features: Tensor) -> bool:
    if isinstance(space, Minkowski):
        return True
    return surely_at_most(features.detach().norm(dim=-1), _NEAR * space.radius)


def _head_space(space: Space, heads: int) -> Space:
    all_times = space.p - 1 if isinstance(space, PseudoHyperbolic) else space.p
    times = -(-all_times // heads)
    places = space.dimension // heads - times
    if isinstance(space, Minkowski):
        return Minkowski(times, places)
    if isinstance(space, PseudoHyperbolic):
        return PseudoHyperbolic(times + 1, places, space.radius)
    return PseudoSphere(times, places + 1, space.radius)
