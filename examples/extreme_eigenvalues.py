"""Find a few eigenvalues of an indefinite pencil, and the smallest symplectic ones, from products.

For a positive definite M, the frame that minimises tr(XᵀMX) spans the eigenvectors nearest to zero:
on IndefiniteStiefel those of Mx = λJx, and on SymplecticStiefel those of ΩM. M is never formed
densely, and is asked only for products.
"""

import argparse
import time

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import torch_semiriem as sr

# Eigenvalues err by about the square of the gradient.
TOL = 1e-6
LARGEST_DENSE = 2000


class SymmetricProduct(torch.autograd.Function):
    """Lets autograd through a NumPy function x ↦ Mx. M is symmetric, so its backward is itself."""

    @staticmethod
    def forward(ctx, x, product):
        ctx.product = product
        return torch.from_numpy(product(x.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        return SymmetricProduct.apply(grad, ctx.product), None


def least_trace(product, space):
    """XᵀMX at the frame X that minimises its trace. This small matrix has the eigenvalues."""
    start = space.random(dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    result = sr.minimize(
        lambda x: (x * SymmetricProduct.apply(x, product)).sum(), start, space, tol=TOL
    )
    if not result.success:
        raise RuntimeError(f"the solver stopped early: {result.message}")
    frame = result.x.numpy()
    return frame.T @ product(frame)


def pencil_eigenvalues(matrix, timelike):
    """Those of Mx = λJx for a dense M, rising. Their inverses are those of a definite problem."""
    signs = np.where(np.arange(len(matrix)) < timelike, -1.0, 1.0)
    return np.sort(1 / scipy.linalg.eigvalsh(np.diag(signs), matrix))


def symplectic_eigenvalues(matrix):
    """The positive eigenvalues of iΩM for a dense M, rising."""
    half = len(matrix) // 2
    form = np.kron([[0, 1], [-1, 0]], np.eye(half))
    return np.sort(1 / scipy.linalg.eigvalsh(1j * form, matrix))[half:]


def lattice(n, count):
    """A sparse stiffness matrix: weakly coupled sites, `count` of them soft in each half."""
    random, sites = np.random.default_rng(0), np.arange(n)
    stiffness = random.uniform(4, 5, n)
    soft = random.choice(n // 2, count, replace=False)
    stiffness[soft] = np.linspace(1, 2, count)
    stiffness[soft + n // 2] = np.linspace(1.2, 2.4, count)
    # Sites are coupled along the ring and across it, too weakly to make M indefinite.
    ends = np.tile(sites, 2), np.concatenate([sites + 1, sites + n // 2 + 1]) % n
    coupling = scipy.sparse.coo_array((random.uniform(-0.2, 0.2, 2 * n), ends), shape=(n, n))
    return (scipy.sparse.diags(stiffness) + coupling + coupling.T).tocsr()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=500, help="the rows of M; an even number")
    parser.add_argument("--count", type=int, default=2, help="the eigenvalues of each sign")
    options = parser.parse_args(argv)
    half, count = options.size // 2, options.count
    if options.size % 2 or not 1 <= count <= half:
        parser.error(
            f"--size must be even and --count from 1 to half of it, got {options.size} and {count}"
        )

    matrix, found = lattice(options.size, count), {}
    problems = {
        "pencil": (
            sr.IndefiniteStiefel(half, half, count, count),
            lambda m: pencil_eigenvalues(m, len(m) // 2)[len(m) // 2 - count :][: 2 * count],
        ),
        "symplectic": (
            sr.SymplecticStiefel(half, count),
            lambda m: symplectic_eigenvalues(m)[:count],
        ),
    }
    for name, (space, nearest_zero) in problems.items():
        began = time.perf_counter()
        found[name] = nearest_zero(least_trace(matrix.dot, space))
        values = ", ".join(f"{value:.10f}" for value in found[name])
        print(f"{name}, on {space}: {values} in {time.perf_counter() - began:.1f} s", flush=True)
        if options.size <= LARGEST_DENSE:
            gap = np.abs(found[name] - nearest_zero(matrix.toarray())).max()
            print(f"  a dense solver differs by {gap:.0e}")
    return found


if __name__ == "__main__":
    main()
