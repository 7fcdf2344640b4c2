"""All that one elimination tells of square matrices: inverse, determinant and condition."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._numerics.matrices import frobenius, identity_like


class Elimination(NamedTuple):
    """What is known of each matrix. Its rows are scaled to length 1 first, which is harmless.

    Attributes:
        inverse: Not finite for a singular matrix.
        condition: How much the inverse amplifies the rounding of the scaled matrix.
        log_determinant: NaN where the determinant is negative.
        log_scale: The largest absolute logarithm of a row's length.
    """

    inverse: Tensor
    condition: Tensor
    log_determinant: Tensor
    log_scale: Tensor


def eliminate(matrix: Tensor) -> Elimination:
    """Never raises."""
    n = matrix.shape[-1]
    rows = torch.linalg.vector_norm(matrix, dim=-1)
    # LAPACK works on columns, so the transposed system is the one that needs no rearranging.
    factors, pivots, _ = torch.linalg.lu_factor_ex((matrix / rows[..., None]).mT)
    identity = identity_like(matrix).expand_as(matrix).mT
    inverse = torch.linalg.lu_solve(factors, pivots, identity, adjoint=True)
    diagonal = factors.diagonal(dim1=-2, dim2=-1) * rows
    is_swapped = pivots != torch.arange(1, n + 1, device=matrix.device)
    is_positive = (is_swapped ^ (diagonal < 0)).sum(-1) % 2 == 0
    return Elimination(
        inverse / rows[..., None, :],
        frobenius(inverse)[..., 0, 0] / n**0.5,
        torch.where(is_positive, diagonal.abs().log().sum(-1), torch.nan),
        rows.log().abs().amax(-1),
    )
