"""Problems of known minimum, and every solver as a function of its parameters."""

import functools
import itertools

import geoopt
import pytest
import scipy.optimize
import torch

import torch_semiriem as sr
from tests import device

SOLVERS = {
    "sd": functools.partial(sr.SemiRiemSGD, line_search="armijo"),
    "cg": sr.SemiRiemCG,
    "lbfgs": sr.SemiRiemLBFGS,
    "newton": sr.SemiRiemNewton,
    "trust-region": sr.SemiRiemTrustRegion,
}
SECOND_ORDER = ["newton", "trust-region"]
every_solver = pytest.mark.parametrize("method", SOLVERS)
second_order = pytest.mark.parametrize("method", SECOND_ORDER)
both_closures = pytest.mark.parametrize("backward", [False, True], ids=["loss", "backward"])

PLANE = sr.Minkowski(1, 1)
PSEUDO_SPHERE = sr.PseudoSphere(3, 12)


def vector(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def rosenbrock(x):
    return ((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2).sum()


def nearest_point(seed, dtype=torch.float64):
    """The paper's problem on S^{3,12}: the cost, a start, and the root of the secular equation."""
    generator = device.seeded(seed)
    target = torch.randn(15, dtype=torch.float64, generator=generator)
    signs = vector(*[-1] * 3, *[1] * 12)
    multiplier = scipy.optimize.brentq(
        lambda m: float(signs @ (target / (1 + m * signs)) ** 2) - 1, -0.999, 0.999, xtol=1e-15
    )
    start = PSEUDO_SPHERE.random(15, dtype=dtype, generator=generator)
    solution = target / (1 + multiplier * signs)
    return lambda x: (x - target.to(dtype)).square().sum(), start, solution.to(dtype)


def planted(solution, weights=None):
    """A cost whose Euclidean minimum is the point `solution`."""
    if weights is None:
        weights = 1 + torch.rand_like(solution)
    return lambda x: (weights * (x - solution).square()).sum()


def parameter(x, manifold=PLANE):
    return geoopt.ManifoldParameter(x.detach().clone(), manifold=manifold)


def closure_of(optimizer, cost, backward=False):
    def closure():
        if not backward:
            return cost()
        optimizer.zero_grad()
        loss = cost()
        loss.backward()
        return loss

    return closure


def solve(optimizer, cost, backward=False, limit=400):
    """Step until the solver stops, and return the gradient's norm after each step."""
    closure, norms = closure_of(optimizer, cost, backward), []
    while len(norms) < limit and (not norms or optimizer.status is sr.Status.RUNNING):
        optimizer.step(closure)
        norms.append(optimizer.grad_norm)
    return norms


def assert_quadratic(norms, floor=1e-11, constant=30):
    """From 1e-2 on, each norm is about the square of the one before, until rounding."""
    assert norms[-1] <= floor
    for now, after in itertools.pairwise(norms):
        assert now > 1e-2 or after <= max(constant * now**2, floor), norms
