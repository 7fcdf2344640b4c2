"""The forms J and Ω, applied without a matrix product, and polar factors that keep them."""

import torch
from torch import Tensor

from torch_semiriem._numerics.elementary import keeping_derivative
from torch_semiriem._numerics.matrices import column_products, identity_like, inverse, positive_root
from torch_semiriem._numerics.precision import matmul


def apply_signs(matrix: Tensor, timelike: int, dim: int = -2) -> Tensor:
    """`J matrix`, or for `dim=-1` `matrix Jᵀ`."""
    if timelike == 0:
        return matrix
    time, space = matrix.tensor_split([timelike], dim)
    return torch.cat([-time, space], dim)


def apply_omega(matrix: Tensor, dim: int = -2) -> Tensor:
    """`Ω matrix`, or for `dim=-1` `matrix Ωᵀ`."""
    upper, lower = matrix.chunk(2, dim)
    return torch.cat([lower, -upper], dim)


def polar_factor(matrix: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns, without a derivative."""
    left, _, right = torch.linalg.svd(matrix.detach().nan_to_num(), full_matrices=False)
    return matmul(left, right)


def block_polar_factor(matrix: Tensor, rows: int, columns: int) -> Tensor:
    """The nearest such matrix of two diagonal blocks, of which the first has the given size."""
    compact = torch.zeros_like(matrix.detach())
    for block in (slice(rows), slice(columns)), (slice(rows, None), slice(columns, None)):
        compact[..., *block] = polar_factor(matrix[..., *block])
    return compact


def unitary_polar_factor(matrix: Tensor) -> Tensor:
    """`polar_factor` of a matrix that commutes with Ω, and so is complex linear."""
    unitary = polar_factor(torch.complex(*matrix.chunk(2, -2)[0].chunk(2, -1)))
    real, imaginary = unitary.real, unitary.imag
    return torch.cat([torch.cat([real, imaginary], -1), torch.cat([-imaginary, real], -1)], -2)


def with_polar_derivative(factor: Tensor, matrix: Tensor) -> Tensor:
    """The polar `factor` of `matrix`, with derivatives that hold at equal singular values too."""
    info = torch.finfo(matrix.dtype)
    unit = matrix / matrix.detach().abs().amax((-2, -1), keepdim=True).clamp_min(info.tiny)
    gram = column_products(unit, unit)
    # A singular matrix has no derivative, and must only stay finite.
    root = positive_root(gram + info.eps * identity_like(gram))
    return keeping_derivative(factor, matmul(unit, inverse(root)).nan_to_num(0, 0, 0))
