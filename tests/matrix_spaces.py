"""The matrix manifolds under test, and their definitions written out without the package."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch

import torch_semiriem as sr

GROUPS = [
    sr.GeneralLinear(3),
    sr.GeneralLinear(3, metric=(1, 2)),
    sr.SpecialLinear(3),
    sr.SpecialLinear(3, metric=(1, 2)),
    sr.SpecialLinear(4, metric=(2, 2)),
    sr.Orthogonal(4),
    sr.Orthogonal(5, metric=(2, 3)),
    sr.IndefiniteOrthogonal(2, 3),
    sr.IndefiniteOrthogonal(2, 3, metric=(2, 3)),
    sr.IndefiniteOrthogonal(1, 3, metric=(3, 1)),
    sr.Symplectic(2),
    sr.Symplectic(2, metric=(1, 3)),
]
TRACE_GROUPS = [group for group in GROUPS if group.metric == "trace"]
CONES = [sr.SymmetricPositiveDefinite(3), sr.SymmetricPositiveDefinite(4, metric=(1, 3))]


def each(spaces):
    return pytest.mark.parametrize("space", spaces, ids=repr)


def signs(p, q):
    return torch.diag(torch.tensor([-1.0] * p + [1.0] * q, dtype=torch.float64))


def form(space):
    """Ω with AᵀΩA = Ω, or None."""
    if isinstance(space, sr.Orthogonal):
        return signs(0, space.n)
    if isinstance(space, sr.IndefiniteOrthogonal):
        return signs(space.p, space.q)
    if isinstance(space, sr.Symplectic):
        return torch.from_numpy(np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(space.n)))
    return None


def constraint_error(space, x):
    """The worst miss of the defining equation, relative to the mean squared column."""
    x = x.detach().double()
    size = x.square().sum((-2, -1)) / x.shape[-1]
    if isinstance(space, sr.SpecialLinear):
        return float(((x.det() - 1).abs() / size).max())
    if form(space) is None:
        return 0.0
    return float(((x.mT @ form(space) @ x - form(space)).abs().amax((-2, -1)) / size).max())


def algebra_basis(space):
    """A Frobenius-orthonormal basis of the tangent space at I, from the linearised constraint."""
    n = space.point_shape[0]
    units = torch.eye(n * n, dtype=torch.float64).reshape(-1, n, n)
    if isinstance(space, sr.GeneralLinear):
        return units
    if isinstance(space, sr.SpecialLinear):
        images = torch.einsum("kii->k", units)
    elif isinstance(space, sr.SymmetricPositiveDefinite):
        images = units - units.mT
    else:
        images = units.mT @ form(space) + form(space) @ units
    kernel = scipy.linalg.null_space(images.reshape(n * n, -1).T.numpy())
    basis = torch.from_numpy(kernel.T.copy()).reshape(-1, n, n)
    if form(space) is None:
        return basis
    # LAPACK's null space can miss the constraint by a dozen roundings. This mean meets it exactly.
    return (basis - form(space).T @ basis.mT @ form(space)) / 2


def gram_matrix(space, left, right):
    """The scalar products at I of two stacks of matrices."""
    if space.metric == "trace":
        return torch.einsum("aij,bji->ab", left, right)
    return torch.einsum("aij,ik,bkj->ab", left, signs(*space.metric), right)


def translate(space, x, matrices):
    return matrices if isinstance(space, sr.SymmetricPositiveDefinite) else x @ matrices


def point(space, *batch, std=0.5, dtype=torch.float64):
    return space.random(*batch, *space.point_shape, std=std, dtype=dtype).clone()


def tangent(space, x, size=0.3):
    basis = algebra_basis(space).to(x.dtype)
    weights = size * torch.randn(*x.shape[:-2], len(basis), dtype=x.dtype)
    return translate(space, x, torch.einsum("...k,kij->...ij", weights, basis))


def solve(rates, *start):
    """The matrices at time 1, by SciPy."""
    shape = (len(start), *start[0].shape)
    solution = scipy.integrate.solve_ivp(
        lambda _, flat: np.ravel(rates(*flat.reshape(shape))),
        (0, 1),
        torch.stack(start).flatten().numpy(),
        method="DOP853",
        rtol=1e-11,
        atol=1e-12,
    )
    return torch.from_numpy(solution.y[:, -1].reshape(shape).copy())
