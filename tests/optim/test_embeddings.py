"""Newton's method and the trust region on losses of distances, which have quick products."""

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.optim.problems import SOLVERS, assert_quadratic, parameter, second_order, solve

SPACE = sr.PseudoHyperbolic(2, 3)
FIRST, SECOND = [0, 1, 2, 3, 3, 5], [1, 2, 0, 5, 4, 0]


def penalised_slope(x, anchors):
    """A loss that takes a derivative itself, so that its Hessian needs the third."""
    (slope,) = torch.autograd.grad(SPACE.interval(x, anchors).sum(), x, create_graph=True)
    return slope.square().sum()


LOSSES = {
    "all pairs": lambda x, _: (SPACE.cdist(x, x, "interval") - 1).square().sum(),
    "some pairs": lambda x, _: SPACE.dist(x[FIRST], x[SECOND]).sigmoid().sum(),
    "linear": lambda x, anchors: SPACE.cdist(anchors, x, "dist2").sum(),
    "one pair": lambda x, _: SPACE.dissimilarity(x[0], x[1], 0.1).square(),
    "one against all": lambda x, _: SPACE.interval(x[0], x).cos().sum(),
    "learnt weights": lambda x, anchors: (x[:, 2] * SPACE.interval(x, anchors)).sum(),
    "hinge": lambda x, _: (SPACE.cdist(x, x, "interval") - 0.2).relu().square().sum(),
    "gradient penalty": penalised_slope,
}


def first_step(loss, start, anchors):
    """Three products decide it, as the radius is out of reach of the penalty's minimum."""
    x = parameter(start, SPACE)
    optimizer = sr.SemiRiemTrustRegion([x], max_inner=3)
    optimizer.step(lambda: loss(x, anchors) + 100 * (x - start).square().sum())
    return x.detach() - start


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_a_step_is_that_of_autograds_own_hessian(name, dtype, error):
    def in_plain_torch(x, anchors):
        # A transform keeps the kernels out.
        if name == "gradient penalty":
            return torch.func.grad(lambda x: SPACE.interval(x, anchors).sum())(x).square().sum()
        return torch.func.vmap(LOSSES[name], (0, None))(x[None], anchors)[0]

    start, anchors = SPACE.random(2, 6, 5, std=0.4, dtype=dtype).detach()
    expected = first_step(in_plain_torch, start, anchors)
    found = first_step(LOSSES[name], start, anchors)
    assert (found - expected).norm() <= error * expected.norm() + 8 * torch.finfo(dtype).eps


@second_order
@pytest.mark.parametrize("space", [sr.Hyperbolic(2), SPACE], ids=repr)
def test_the_rate_is_quadratic_though_isometries_make_the_hessian_singular(method, space):
    width = space.p + space.q
    planted = space.random(10, width, std=0.5, dtype=torch.float64).detach()
    target = space.cdist(planted, planted, "interval") + 0.01 * torch.rand(10, 10)
    x = parameter(space.projx(planted + 0.03 * torch.randn_like(planted)), space)
    norms = solve(
        SOLVERS[method]([x], tol=1e-11),
        lambda: (space.cdist(x, x, "interval") - target).square().sum(),
    )
    assert_quadratic(norms)
    assert len(norms) <= 12


@second_order
def test_a_median_is_found_from_a_data_point_where_the_distance_has_a_cusp(method):
    space = sr.Hyperbolic(2)
    corners = space.projx(torch.tensor([[0, 1, 0], [0, 0, 1], [0, -1, 0], [0, 0, -1]]).double())
    result = sr.minimize(lambda x: space.dist(x, corners).sum(), corners[0], space, method=method)
    assert result.success
    assert_close(result.x, space.origin(dtype=torch.float64).detach(), atol=1e-7, rtol=0)


@second_order
@pytest.mark.parametrize("manifold", [None, geoopt.Lorentz(torch.ones(()).double())], ids=repr)
def test_distances_of_plain_tensors_and_of_geoopts_points(method, manifold):
    space = sr.Hyperbolic(2)
    start, target = space.random(2, 4, 3, std=0.7, dtype=torch.float64).detach()
    result = sr.minimize(
        lambda x: space.dist2(space.projx(x), target).sum(), start, manifold, method=method
    )
    assert result.success
    assert result.nit <= 10
    assert_close(space.projx(result.x), target, atol=1e-7, rtol=0)
