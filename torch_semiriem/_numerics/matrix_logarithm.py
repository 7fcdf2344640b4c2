"""Real logarithms of the elements of a matrix group."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._numerics.elementary import membership_tolerance
from torch_semiriem._numerics.iteration import require_values
from torch_semiriem._numerics.matrices import exponential, frobenius, identity_like, inverse
from torch_semiriem._numerics.precision import matmul

Projection = Callable[[Tensor], Tensor]

# The square root iteration gains a bit a round until it converges quadratically.
_MOST_ROOT_ROUNDS = 60
# Enough square roots to bring a logarithm of size 1e5 into the series' range.
_MOST_ROOTS = 20
_SERIES_RADIUS = 0.5
# A logarithm whose exponential misses by more roundings than this is worth a second attempt.
_DOUBTFUL_ROUNDINGS = 32
# At a half turn each correction leaves 1 - 2/π of the error, so these gain five digits.
_CORRECTIONS = 12


def logarithm(matrix: Tensor, project: Projection, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Logarithms in a Lie algebra, and for each whether its exponential is the matrix.

    Args:
        matrix: Group elements.
        project: The projection on the Lie algebra.
        noise: How many times less accurate than its dtype each matrix is.
    """
    require_values("The matrix logarithm in logmap, transp and dist", matrix)
    generator = project(_principal_logarithm(matrix))
    rounding = torch.finfo(matrix.dtype).eps * noise
    doubtful = _miss(generator, matrix) > _DOUBTFUL_ROUNDINGS * rounding
    doubtful = doubtful & matrix.isfinite().all((-2, -1))
    if doubtful.any():
        first, hard = generator[doubtful], matrix[doubtful]
        generator = generator.clone()
        generator[doubtful] = _better(first, _half_turn_logarithm(hard, project), hard)
    return generator, _miss(generator, matrix) <= membership_tolerance(matrix.dtype) * noise


def _miss(generator: Tensor, matrix: Tensor) -> Tensor:
    """The relative error of `exp(generator)` as a value of `matrix`."""
    gap = exponential(generator.detach())(identity_like(matrix)) - matrix
    return (frobenius(gap) / frobenius(matrix))[..., 0, 0].nan_to_num(math.inf)


def _better(first: Tensor, second: Tensor, matrix: Tensor) -> Tensor:
    wins = _miss(second, matrix) < _miss(first, matrix)
    return torch.where(wins[..., None, None], second, first)


def _principal_logarithm(matrix: Tensor) -> Tensor:
    """The logarithm by repeated square roots and a series, for defective matrices too.

    The result is meaningless for a matrix with an eigenvalue on the negative real axis, and loses
    digits near one: the caller must check it.
    """
    identity = identity_like(matrix)
    factor = torch.full_like(frobenius(matrix), 2)
    for _ in range(_MOST_ROOTS):
        far = frobenius(matrix - identity) > _SERIES_RADIUS
        if not far.any():
            break
        matrix = torch.where(far, _square_root(matrix), matrix)
        factor = torch.where(far, 2 * factor, factor)
    # log M = 2 atanh((M - I)/(M + I)), and that ratio's norm is at most 1/3.
    ratio = matmul(matrix - identity, inverse(matrix + identity))
    square, total = matmul(ratio, ratio), torch.zeros_like(ratio)
    for term in range(math.ceil(-math.log(torch.finfo(matrix.dtype).eps, 9)), -1, -1):
        total = ratio / (2 * term + 1) + matmul(square, total)
    return factor * total


def _square_root(matrix: Tensor) -> Tensor:
    """Denman and Beavers' iteration."""
    root, inverse_root = matrix, identity_like(matrix)
    # Convergence is quadratic, so a round that changes half the digits leaves none wrong.
    tolerance = torch.finfo(matrix.dtype).eps ** 0.5
    for _ in range(_MOST_ROOT_ROUNDS):
        root, inverse_root = (root + inverse(inverse_root)) / 2, (inverse_root + inverse(root)) / 2
        if not (frobenius(matmul(root, inverse_root) - identity_like(root)) > tolerance).any():
            break
    return (root + inverse(inverse_root)) / 2


def _half_turn_logarithm(matrix: Tensor, project: Projection) -> Tensor:
    """The logarithm by eigenvectors, for pairs of eigenvalues at or near the negative axis."""
    # A slight rotation in no special plane parts a double negative eigenvalue into conjugates.
    size, identity = matrix.shape[-1], identity_like(matrix)
    pattern = torch.arange(size**2, dtype=matrix.dtype, device=matrix.device).square().sin()
    rotation = project(pattern.reshape(size, size))
    nudge = membership_tolerance(matrix.dtype) * (rotation - rotation.mT)
    best = torch.zeros_like(matrix)
    # One of the two may happen to turn a matrix onto the axis instead of off it.
    for sign in (1, -1):
        values, vectors = torch.linalg.eig(exponential(sign * nudge)(matrix))
        generator = project(matmul(vectors * values.log()[..., None, :], inverse(vectors)).real)
        for _ in range(_CORRECTIONS):
            best = _better(best, generator, matrix)
            back = exponential(-generator / 2)(identity)
            generator = generator + project(matmul(back, matrix, back) - identity)
    return best
