"""Where the optimizers depart from the paper: each printed form fails, and ours does not."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.optim.problems import PLANE, assert_quadratic, planted, vector


def test_gram_schmidt_must_subtract_signed_components_along_the_finished_vectors():
    metric, vectors = vector(-1, 1), torch.stack([vector(1, 0), vector(1, 2)])
    first, second = vectors
    printed = second - (second * metric @ first) * first
    assert printed * metric @ first == -2
    basis, signs = sr.linalg.gram_schmidt(vectors, metric)
    assert_close(basis * metric @ basis.T, signs.diag())


class WithoutCurvature(sr.PseudoSphere):
    """The paper's Hessian of a submanifold: the ambient one, projected."""

    def ehess2rhess(self, x, egrad, ehess_u, u):
        return self.egrad2rgrad(x, ehess_u)


def test_newton_is_only_linear_without_the_curvature_term():
    right, printed = sr.PseudoSphere(1, 3), WithoutCurvature(1, 3)
    start, cost = right.origin(dtype=torch.float64), planted(vector(0.3, 1.3, 0.7, 0.5), 1.0)
    exact, slow = (
        sr.minimize(cost, start, m, method="newton", tol=1e-12) for m in (right, printed)
    )
    assert_quadratic(exact.history["grad_norm"])
    assert slow.success
    assert all(b > 0.1 * a for a, b in itertools.pairwise(slow.history["grad_norm"][-10:]))
    sr.check_hessian(cost, start, right)
    with pytest.raises(AssertionError, match="Hessian is wrong"):
        sr.check_hessian(cost, start, printed)


def second_derivative(cost, curve):
    return torch.autograd.functional.hessian(lambda t: cost(curve(t)), vector(0)).item()


def test_hessians_of_two_metrics_agree_at_critical_points_only():
    # The upper hyperboloid is a graph over R², and so has the flat metric of R² too.
    space, u = sr.Hyperbolic(2), vector(0, 1, 0)
    origin = space.origin(dtype=torch.float64)

    def hessians(cost, x):
        along = space.proju(x, u)
        egrad = torch.func.grad(cost)(x)
        ehess = torch.autograd.functional.hessian(cost, x)
        curved = space.inner(x, space.ehess2rhess(x, egrad, ehess @ along, along), along).item()
        assert curved == pytest.approx(
            second_derivative(cost, lambda t: space.expmap(x, t * along))
        )
        return curved, second_derivative(cost, lambda t: space.projx(x + t * along))

    curved, flat = hessians(lambda x: x[0], origin)
    assert curved == pytest.approx(flat)
    # This cost is linear, and so convex, under the flat metric, but not under the curved one.
    curved, flat = hessians(lambda x: -x[1], space.projx(vector(0, 1, 0)))
    assert flat == pytest.approx(0)
    assert curved < -1


@pytest.mark.parametrize("line_search", ["armijo", "wolfe"])
def test_the_newton_direction_needs_a_safeguard_to_descend(line_search):
    def cost(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    start = vector(0.01, 0.2)
    gradient = torch.func.grad(cost)(start)
    printed = -torch.linalg.solve(torch.autograd.functional.hessian(cost, start), gradient)
    assert torch.func.grad(cost)(start + 0.1 * printed).norm() < gradient.norm()
    assert all(cost(start + printed / 2**k) > cost(start) for k in range(20))
    result = sr.minimize(cost, start, PLANE, method="newton", line_search=line_search)
    assert_close(result.x.abs(), vector(0, 1))
