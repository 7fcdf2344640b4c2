"""The exponential and other functions of batches of square matrices, on any device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._numerics.precision import exactly, matmul
from torch_semiriem._numerics.torch_modes import (
    is_differentiated,
    known_maximum,
    surely_none,
    visibly_any,
)

# BLAS adds up a narrow product term by term, which over 100,000 rows costs 200 roundings.
_ROWS_PER_SUM = 512


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def frobenius(matrix: Tensor) -> Tensor:
    """Each matrix's Frobenius norm, shaped to broadcast against it and not differentiated."""
    return torch.linalg.vector_norm(matrix.detach(), dim=(-2, -1), keepdim=True)


def column_products(left: Tensor, right: Tensor) -> Tensor:
    """`leftᵀ right`, to a few roundings however long the columns are."""
    count, rest = divmod(left.shape[-2], _ROWS_PER_SUM)
    if count < 2:
        return matmul(left.mT, right)
    first, second = (
        torch.unflatten(m[..., rest:, :], -2, (count, _ROWS_PER_SUM)) for m in (left, right)
    )
    return matmul(first.mT, second).sum(-3) + matmul(left[..., :rest, :].mT, right[..., :rest, :])


def inverse(matrix: Tensor) -> Tensor:
    """The inverse, which is not finite for a singular matrix. It never raises.

    It stands in for torch's `solve`, whose forward-mode derivative cannot be differentiated again:
    that gives a wrong value without a word, as it does for `slogdet`.
    """
    return exactly(lambda wide: torch.linalg.inv_ex(wide).inverse, matrix)


def positive_root(matrix: Tensor) -> Tensor:
    """The root of a positive definite matrix, with two right derivatives. It never raises."""
    values, vectors = torch.linalg.eigh(matrix.detach().nan_to_num(0, 0, 0))
    roots = values.abs().sqrt()[..., None, :]
    root = matmul(vectors * roots, vectors.mT)
    # Eigenvectors have no derivative at equal eigenvalues. Each of these Newton steps gives one.
    for _ in range(2):
        miss = matmul(vectors.mT, matrix - matmul(root, root), vectors)
        root = root + matmul(vectors, miss / (roots + roots.mT), vectors.mT)
    return root


def replace_where(chosen: Tensor, matrices: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """`matrices`, with `function` applied to the chosen ones: to those alone, if they are known."""
    if surely_none(chosen):
        return matrices
    if visibly_any(chosen):
        results = matrices.clone()
        results[chosen] = function(matrices[chosen])
        return results
    # The others may have no finite derivative, which must not reach the input.
    chosen = chosen[..., None, None]
    replaced = function(torch.where(chosen, matrices, matrices.detach()).nan_to_num())
    return torch.where(chosen, replaced, matrices)


def exponential(generator: Tensor) -> Callable[[Tensor], Tensor]:
    """The map `m ↦ m exp(generator)`, by scaling and squaring a Taylor polynomial.

    An optimizer's steps are short. They get a polynomial of low degree, and are added to `m`, so
    that `m` is rounded once. A generator so long that squaring loses half the digits gives NaN.
    """
    eps = torch.finfo(generator.dtype).eps
    most_squarings = int(-math.log2(eps) / 2)
    square = matmul(generator, generator)
    # It bounds the growth of the powers, and far more tightly than the generator's norm does.
    reach = frobenius(square).sqrt()
    longest = known_maximum(reach)
    if longest is not None and longest <= 1:
        size = known_maximum(frobenius(generator)) or 0.0
        # Derivatives need more terms than values do.
        bounds = (1.0, 1.0) if is_differentiated(generator) else (min(size, 1.0), longest)
        change = _taylor_change(generator, square, _degree(*bounds, eps))
        return lambda m: m + matmul(m, change)

    squarings = reach.log2().ceil().clamp_min(0)
    resolved = squarings <= most_squarings
    scale = torch.where(resolved, torch.exp2(-squarings), torch.nan)
    squarings = torch.where(resolved, squarings, 0)
    change = _taylor_change(generator * scale, square * scale.square(), _degree(1, 1, eps))
    # A long step may shrink `m` by many digits, so it is multiplied in rather than added.
    short = squarings == 0
    factor = change + identity_like(change) * ~short
    needed = known_maximum(squarings)
    for done in range(most_squarings if needed is None else int(needed)):
        factor = torch.where(squarings > done, matmul(factor, factor), factor)
    return lambda m: m * short + matmul(m, factor)


def _degree(size: float, reach: float, eps: float) -> int:
    """The lowest even degree at which the first term left out is under half a rounding error."""
    degree = 2
    while size * reach**degree > math.factorial(degree + 1) * eps / 2:
        degree += 2
    return degree


def _taylor_change(generator: Tensor, square: Tensor, degree: int) -> Tensor:
    """The exponential's series without its constant term, by Horner's rule in the square."""
    total = generator.add(square, alpha=1 / degree)
    for power in range(degree - 2, 0, -2):
        pair = generator.add(square, alpha=1 / power)
        total = pair.add(matmul(square, total), alpha=1 / (power * (power + 1)))
    return total
