"""Our optimizers on geoopt's manifolds, and geoopt's tools on ours."""

import functools

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

F64 = torch.float64
HYPERBOLIC, INDEFINITE = sr.Hyperbolic(3, radius=2.0), sr.PseudoHyperbolic(2, 2)
OURS = [
    functools.partial(sr.SemiRiemSGD, lr=0.02, momentum=0.8),
    functools.partial(sr.SemiRiemAdam, lr=0.03, betas=(0.8, 0.999)),
]
THEIRS = [
    functools.partial(geoopt.optim.RiemannianSGD, lr=0.02, momentum=0.8, stabilize=10),
    functools.partial(geoopt.optim.RiemannianAdam, lr=0.03, betas=(0.8, 0.999), stabilize=10),
]


def near_origin(space, shape):
    return space.random(3, *shape, std=0.3, dtype=F64).clone()


def mixed_product():
    space = geoopt.ProductManifold((INDEFINITE, 4), (sr.DeSitter(2), 3), (geoopt.Euclidean(1), 2))
    parts = near_origin(INDEFINITE, [4]), near_origin(sr.DeSitter(2), [3]), torch.rand(3, 2)
    return space, space.pack_point(*parts)


CASES = {
    "Lorentz": lambda: (HYPERBOLIC.lorentz(F64), near_origin(HYPERBOLIC, [4])),
    "PoincareBall": lambda: (geoopt.PoincareBall().double(), torch.rand(3, 2, dtype=F64) / 3),
    "Stiefel": lambda: (geoopt.Stiefel(), geoopt.Stiefel().random(3, 4, 2, dtype=F64).clone()),
    "SPD": lambda: (geoopt.SymmetricPositiveDefinite(), torch.eye(3, dtype=F64).repeat(3, 1, 1)),
    "ProductManifold": mixed_product,
    "Scaled": lambda: (geoopt.Scaled(INDEFINITE, 0.5).double(), near_origin(INDEFINITE, [4])),
}


@pytest.mark.parametrize(
    ("case", "make"),
    [(case, make) for case in CASES for make in OURS]
    + [(case, make) for case in ("ProductManifold", "Scaled") for make in THEIRS],
)
def test_a_planted_point_is_recovered(case, make):
    space, start = CASES[case]()
    target = space.retr(start, 0.15 * space.proju(start, torch.randn_like(start)))
    x = sr.ManifoldParameter(start.clone(), space)
    optimizer = make([x])
    for _ in range(300):
        optimizer.zero_grad()
        (x - target).square().sum().backward()
        optimizer.step()
    assert_close(x, target, atol=1e-4, rtol=0)
    assert space.check_point_on_manifold(x)


def test_lorentz_gets_the_steps_of_hyperbolic_and_its_gradient_is_left_alone():
    start, grads = near_origin(HYPERBOLIC, [4]), torch.randn(5, 3, 4, dtype=F64)
    params = [sr.ManifoldParameter(start.clone(), s) for s in (HYPERBOLIC, HYPERBOLIC.lorentz(F64))]
    optimizer = sr.SemiRiemAdam(params, lr=0.1)
    for grad in grads:
        params[0].grad, params[1].grad = grad, grad.clone()
        optimizer.step()
        assert torch.equal(params[1].grad, grad)
    assert_close(*params)


def test_far_float32_points_on_lorentz_are_not_taken_for_strays():
    x = sr.ManifoldParameter(sr.Hyperbolic(3).random(50, 4, std=300).clone(), geoopt.Lorentz())
    assert not x.manifold.check_point_on_manifold(x, atol=1e-3)
    x.grad = torch.randn_like(x)
    sr.SemiRiemAdam([x]).step()
    assert x.isfinite().all()


def test_scaled_scales_our_lengths():
    space, scaled = sr.DeSitter(2), geoopt.Scaled(sr.DeSitter(2), 3.0, learnable=True)
    x, y = space.random(9, 3), space.random(9, 3)
    assert_close(scaled.dist(x, y), 3 * space.dist(x, y))
    assert_close(scaled.interval(x, y), 9 * space.interval(x, y))
    assert_close(scaled.dissimilarity(x, y, 0.6), 3 * space.dissimilarity(x, y, 0.2))
    assert_close(scaled.time_separation(x, y), 3 * space.time_separation(x, y))
    with pytest.raises(NotImplementedError, match="cdist"):
        scaled.cdist(x, y)


def test_conversions_are_isometries():
    x, y = (HYPERBOLIC.random(9, 4, dtype=F64) for _ in range(2))
    lorentz, ball = HYPERBOLIC.lorentz(F64), HYPERBOLIC.poincare_ball(F64)
    assert_close(lorentz.dist(x, y), HYPERBOLIC.dist(x, y))
    assert_close(ball.dist(*map(HYPERBOLIC.to_poincare, (x, y))), HYPERBOLIC.dist(x, y))
    assert_close(HYPERBOLIC.from_poincare(HYPERBOLIC.to_poincare(x)), x)
    for theirs in (lorentz, ball):
        assert sr.Hyperbolic.from_geoopt(theirs, 3).radius == pytest.approx(2.0)
    with pytest.raises(ValueError, match=r"shorter than 2\.0"):
        HYPERBOLIC.from_poincare(torch.tensor([2.0, 0, 0]))
    with pytest.raises(TypeError, match="Lorentz or PoincareBall"):
        sr.Hyperbolic.from_geoopt(geoopt.Sphere(), 3)


@pytest.mark.parametrize("make", OURS)
@pytest.mark.parametrize(
    "space", [geoopt.Stiefel(), geoopt.SphereExact()], ids=["stiefel", "sphere"]
)
@pytest.mark.parametrize("sparse", [False, True])
def test_float32_steps_do_not_gather_their_rounding(make, space, sparse):
    x = sr.ManifoldParameter(space.random(2, 6, 3))
    # As far off as thousands of steps would take it.
    x.data *= 1 + 2e-4
    optimizer = make([x])
    for _ in range(12):
        x.grad = torch.randn_like(x).to_sparse(1) if sparse else torch.randn_like(x)
        optimizer.step()
    assert_close(x, space.projx(x), atol=2e-6, rtol=0)


SIEGEL = pytest.mark.parametrize("space", [geoopt.UpperHalf(), geoopt.BoundedDomain()], ids=repr)


def siegel_points(space):
    noise = geoopt.linalg.sym(0.1 * torch.randn(2, 3, 2, 2, dtype=torch.complex128))
    return noise + space.origin(2, 2, dtype=torch.complex128)


@SIEGEL
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(sr.SemiRiemSGD, geoopt.optim.RiemannianSGD), (sr.SemiRiemAdam, geoopt.optim.RiemannianAdam)],
)
def test_complex_points_take_geoopts_steps_and_resume(space, ours, theirs):
    start, target = siegel_points(space)
    # geoopt's Adam fails on a batch of these, so it gets one parameter for each point.
    whole = [sr.ManifoldParameter(start.clone(), space)]
    apart = [sr.ManifoldParameter(point.clone(), space) for point in start]
    for params, make in ((whole, ours), (apart, theirs)):
        optimizer = make(params, lr=0.02)
        for _ in range(5):
            optimizer.zero_grad()
            space.dist(torch.stack(params).view_as(target), target).square().sum().backward()
            optimizer.step()
            if make is ours:
                optimizer.load_state_dict(optimizer.state_dict())
    assert_close(whole[0], torch.stack(apart))
    with pytest.raises(TypeError, match="needs a complex dtype"):
        ours([{"params": start.real.clone(), "manifold": space}])


@SIEGEL
@pytest.mark.parametrize("method", ["sd", "cg", "lbfgs", "newton", "trust-region"])
def test_solvers_recover_a_complex_point(space, method):
    start, target = siegel_points(space)
    result = sr.minimize(
        lambda x: torch.view_as_real(x - target).square().sum(), start, space, method=method
    )
    assert result.success
    assert_close(result.x, target)
