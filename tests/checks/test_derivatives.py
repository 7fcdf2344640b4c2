import math

import pytest
import torch

import torch_semiriem as sr
from tests import device
from tests.catalogue import points
from tests.optim.problems import PSEUDO_SPHERE, nearest_point, rosenbrock, vector


@pytest.mark.parametrize(
    "manifold",
    [
        sr.Minkowski(2, 3),
        sr.PseudoSphere(1, 2, radius=1e-3),
        sr.PseudoHyperbolic(2, 2, radius=1e3),
        sr.Sphere(2, 2),
        sr.SpecialLinear(3),
        sr.SymmetricPositiveDefinite(2),
    ],
    ids=repr,
)
def test_right_derivatives_have_slopes_two_and_three(manifold):
    x = points(manifold, 2)
    weights = torch.randn_like(x) / getattr(manifold, "radius", 1.0)

    def cost(x):
        return (weights * x).sin().sum()

    assert sr.check_gradient(cost, x, manifold).slope == pytest.approx(2, abs=0.1)
    assert sr.check_hessian(cost, x, manifold).slope == pytest.approx(3, abs=0.4)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-4), (torch.float32, 0.5)])
def test_a_wrong_gradient_fails(dtype, error):
    cost, x, _ = nearest_point(0, dtype)
    sr.check_gradient(cost, x, PSEUDO_SPHERE)
    with pytest.raises(AssertionError, match=r"gradient is wrong.* expected 2"):
        sr.check_gradient(lambda x: cost(x) + error * cost(x.detach()), x, PSEUDO_SPHERE)


def test_a_steep_cost_does_not_hide_a_wrong_gradient():
    with pytest.raises(AssertionError, match="gradient is wrong"):
        sr.check_gradient(lambda x: (200 * x).cosh().sum() + x.detach().sum(), vector(0.001), None)


def test_a_wrong_hessian_fails_though_the_gradient_is_right():
    def cost(x):
        hidden = x.detach()
        return rosenbrock(x) + ((2 * x - hidden) * hidden).sum()

    sr.check_gradient(cost, vector(0.3, 0.8), None)
    with pytest.raises(AssertionError, match=r"Hessian is wrong.* slope 2.0\d, expected 3"):
        sr.check_hessian(cost, vector(0.3, 0.8), None)


@pytest.mark.parametrize("x", [0.3, 1.0])
def test_an_exact_model_passes_despite_rounding(x):
    assert (
        sr.check_hessian(lambda x: (x * x - 2 * x + 1).sum(), vector(x, x), None).slope == math.inf
    )
    assert sr.check_gradient(lambda x: (x * x - 2 * x + 1).sum(), vector(x, x), None).slope < 2.1
    assert sr.check_gradient(lambda x: 3 * x.sum(), vector(x, x), None).slope == math.inf


def test_steps_beyond_the_domain_are_left_out_and_no_domain_fails():
    assert sr.check_hessian(lambda x: x.log().sum(), vector(0.01, 0.02), None).slope > 2.9
    x0 = vector(1, 2)
    with pytest.raises(AssertionError, match="slope nan"):
        sr.check_gradient(lambda x: x.sum() + (0 if torch.equal(x, x0) else math.nan), x0, None)


def test_several_points_and_a_generator():
    space = sr.Hyperbolic(2)
    x, y = space.random(2, 3, dtype=torch.float64)
    first, second = (
        sr.check_hessian(space.dist, (x, y), space, generator=device.seeded(3)) for _ in range(2)
    )
    assert first == second
    assert len(first.steps) == len(first.remainders)


def test_a_point_off_the_manifold_is_refused():
    with pytest.raises(ValueError, match=r"'x' is not on .*projx"):
        sr.check_gradient(torch.sum, vector(1, 2, 3), sr.Hyperbolic(2))


def test_the_rounding_of_a_distant_point_is_not_taken_for_a_wrong_derivative():
    def cost(x):
        return (x - 1e6).sin().sum()

    x = vector(1e6 + 0.3, 1e6 + 0.8)
    assert sr.check_gradient(cost, x, None).slope == pytest.approx(2, abs=0.1)
    assert sr.check_hessian(cost, x, None).slope == pytest.approx(3, abs=0.4)
