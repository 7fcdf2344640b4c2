"""Linear algebra for an indefinite scalar product."""

import torch
from torch import Tensor

from torch_semiriem._numerics.precision import matmul

__all__ = ["gram_schmidt"]

# A vector is a poor pivot when its square is under this share of its product with another:
# their sum or difference is then further from null. It is Bunch and Parlett's (1 + √17)/8.
_PIVOT_SHARE = 0.64


def gram_schmidt(vectors: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormalise vectors under a scalar product that may be indefinite or degenerate.

    Each round takes the remaining vector that is furthest from null, or the sum of two when all
    are nearly null, and removes `ε <v, e> e` from the others twice.

    Args:
        vectors: Linearly independent rows, of shape `(..., k, n)`.
        metric: The diagonal of the scalar product's matrix, of shape `(n,)`, or that symmetric
            matrix, of shape `(..., n, n)`.

    Returns:
        `(basis, signs)` with the span of `vectors` and `<basis[i], basis[j]> = signs[i] δᵢⱼ`.
        Sign 0 marks a degenerate vector; those come last and have Euclidean length 1.

    Raises:
        ValueError: If the shapes do not fit, the vectors are not finite or not independent, or the
            matrix is not symmetric.
    """
    _check_inputs(vectors, metric)
    return unchecked_gram_schmidt(vectors, metric)


def unchecked_gram_schmidt(vectors: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """`gram_schmidt` of inputs that are sound by construction. Its checks wait for the device."""
    metric = metric.to(vectors)
    metric = torch.diag(metric) if metric.dim() == 1 else metric
    count, width = vectors.shape[-2:]
    batch = torch.broadcast_shapes(vectors.shape[:-2], metric.shape[:-2])
    rest = _rescaled(vectors).expand(*batch, count, width)
    basis, signs = rest[..., :0, :], rest.new_zeros(*batch, 0)
    # Products of unit vectors below this are rounding errors.
    noise = 8 * width * torch.finfo(vectors.dtype).eps * metric.abs().amax((-2, -1))[..., None]
    for _ in range(count):
        rest = rest / torch.linalg.vector_norm(rest, dim=-1, keepdim=True)
        pivot, rest = _take_pivot(rest, metric)
        pivot = _remove_components(pivot, basis, signs, metric)
        pivot = pivot / torch.linalg.vector_norm(pivot, dim=-1, keepdim=True)
        square = (matmul(pivot, metric) * pivot).sum(-1)
        sign = torch.where(square.abs() > noise, square.sign(), 0)
        pivot = pivot * torch.where(sign == 0, 1, square.abs()).rsqrt()[..., None]
        rest = _remove_components(rest, pivot, sign, metric)
        basis, signs = torch.cat([basis, pivot], -2), torch.cat([signs, sign], -1)
    return basis, signs


def _check_inputs(vectors: Tensor, metric: Tensor) -> None:
    if not vectors.is_floating_point():
        raise TypeError(f"vectors must have a floating-point dtype, got {vectors.dtype}")
    width = vectors.shape[-1] if vectors.dim() >= 2 else None
    if metric.shape[-2:] not in ((width,), (width, width)):
        raise ValueError(
            "expected vectors of shape (..., k, n) and a metric of shape (n,) or (..., n, n), "
            f"got {tuple(vectors.shape)} and {tuple(metric.shape)}"
        )
    if vectors.is_meta:
        return
    if not (vectors.isfinite().all() and metric.isfinite().all()):
        raise ValueError("vectors and metric must be finite")
    metric = metric if metric.is_floating_point() else metric.to(vectors.dtype)
    if metric.dim() > 1:
        # Half the digits leave room for the rounding of whatever computed the matrix.
        allowed = torch.finfo(metric.dtype).eps ** 0.5 * metric.abs().amax((-2, -1), keepdim=True)
        if ((metric - metric.mT).abs() > allowed).any():
            raise ValueError("metric must be symmetric")
    if (torch.linalg.matrix_rank(_rescaled(vectors)) < vectors.shape[-2]).any():
        raise ValueError("vectors must be linearly independent")


def _rescaled(vectors: Tensor) -> Tensor:
    """Each vector with a largest entry of 1, so that its square neither overflows nor vanishes."""
    largest = vectors.detach().abs().amax(-1, keepdim=True)
    return vectors / torch.where(largest == 0, 1, largest)


def _take_pivot(rest: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """Split unit vectors into a pivot and others that complete their span."""
    count = rest.shape[-2]
    gram = matmul(rest, metric, rest.mT)
    square, best = gram.diagonal(dim1=-2, dim2=-1).abs().max(-1, keepdim=True)
    product, pair = gram.flatten(-2).abs().max(-1, keepdim=True)
    paired = square < _PIVOT_SHARE * product
    best = torch.where(paired, pair // count, best)
    partner = rest.take_along_dim((pair % count)[..., None], -2)
    first = rest.take_along_dim(best[..., None], -2)
    plus, minus = first + partner, first - partner
    plus_square, minus_square = (
        (matmul(both, metric) * both).sum(-1, keepdim=True).abs() for both in (plus, minus)
    )
    combined = torch.where(plus_square >= minus_square, plus, minus)
    others = torch.arange(count - 1, device=rest.device)
    others = others + (others >= best)
    pivot = torch.where(paired[..., None], combined, first)
    return pivot, rest.take_along_dim(others[..., None], -2)


def _remove_components(vectors: Tensor, basis: Tensor, signs: Tensor, metric: Tensor) -> Tensor:
    return vectors - matmul(matmul(vectors, metric, basis.mT) * signs[..., None, :], basis)
