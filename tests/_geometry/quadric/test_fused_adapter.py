"""The solvers' fused geometry, against the public methods and against mpmath."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import both_dtypes
from tests.optim.problems import (
    PSEUDO_SPHERE,
    SOLVERS,
    every_solver,
    nearest_point,
    parameter,
    solve,
)
from tests.oracles import QUADRICS, exact_dist, far_points, unit_tangents
from torch_semiriem._geometry.quadric.fused_adapter import FusedAdapter

pytestmark = pytest.mark.cpu_only
F32, F64 = torch.float32, torch.float64
# Blocks that are empty, that fill their columns exactly, and that are one entry short or over.
SPACES = [
    *QUADRICS,
    sr.Hyperbolic(1),
    sr.PseudoHyperbolic(16, 32, radius=1e-3),
    sr.PseudoHyperbolic(33, 0),
    sr.PseudoSphere(15, 17, radius=1e3),
    sr.PseudoSphere(0, 3),
    sr.PseudoSphere(200, 800),
    sr.Sphere(0, 20),
    sr.Sphere(5, 0),
]


class Unfused(sr.PseudoSphere):
    """A user's subclass, which counts the steps that it is asked for."""

    steps = 0

    def retr_transp(self, x, u, v):
        self.steps += 1
        return super().retr_transp(x, u, v)


class Renamed(sr.PseudoSphere):
    """A user's subclass that leaves the geometry alone."""


def sample(space, batch=(), dtype=F64):
    """Points, and three ambient vectors of about the radius's length at each."""
    (width,), radius = space.point_shape, getattr(space, "radius", 1.0)
    x = space.random(*batch, width, std=width**-0.5, dtype=dtype).as_subclass(torch.Tensor)
    return x, *torch.randn(3, *x.shape, dtype=dtype) * radius / width**0.5


def assert_agree(ours, reference):
    tolerance = 200 * torch.finfo(ours.dtype).eps * reference.abs().max().item()
    assert_close(ours, reference, rtol=0, atol=tolerance)


@both_dtypes
@pytest.mark.parametrize("batch", [(), (2, 3)], ids=str)
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_agrees_with_the_public_methods(space, batch, dtype):
    x, g, a, b = sample(space, batch, dtype)
    fused, u, v = space._fused_adapter(x), space.proju(x, a) / 2, space.proju(x, b)
    arguments = [tensor.clone() for tensor in (x, g, a, u, v)]
    size = (space.inner(x, u) + space.inner(x, v)).sum().item()
    tolerance = 20 * torch.finfo(dtype).eps * size
    assert fused.inner(x, u, v) == pytest.approx(space.inner(x, u, v).sum().item(), abs=tolerance)
    assert_agree(fused.project(x, a), space.proju(x, a))
    assert_agree(fused.gradient(x, g), space.egrad2rgrad(x, g))
    assert_agree(fused.hessian(x, g)(a, v), space.ehess2rhess(x, g, a, v))
    end, carried = fused.carry(x, u, [u, v])
    assert_agree(end, space.retr(x, u))
    assert_agree(torch.stack(carried), space.retr_transp(x, u, torch.stack([u, v]))[1])
    assert_close([x, g, a, u, v], arguments, rtol=0, atol=0)


@pytest.mark.parametrize(("dtype", "distance", "error"), [(F32, 8, 1e-2), (F64, 25, 1e-3)])
def test_far_out_a_step_has_its_length_and_keeps_its_speed(dtype, distance, error):
    space = sr.Hyperbolic(20)
    x = far_points(space, 1, distance, dtype)[0]
    u = 0.1 * unit_tangents(space, x).to(dtype)
    fused = space._fused_adapter(x)
    end, (velocity,) = fused.carry(x, u, [u])
    assert exact_dist(space, x, end) == pytest.approx(0.1, rel=error)
    assert fused.inner(end, velocity, velocity) == pytest.approx(0.01, rel=error)
    assert_agree(fused.project(x, u), u)


@both_dtypes
@pytest.mark.parametrize("share", [1e-20, 0.1])
def test_a_huge_step_ends_at_the_edge(dtype, share):
    space = sr.Hyperbolic(40)
    x, g, *_ = sample(space, dtype=dtype)
    u = space.proju(x, g) * (share * torch.finfo(dtype).max)
    end, (carried,) = space._fused_adapter(x).carry(x, u, [u])
    assert space.check_point_on_manifold(end)
    assert space.at_edge(end)
    assert not carried.any()


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_a_step_that_is_not_finite_fails_alone_and_leaves_no_trace(bad):
    x, g, *_ = sample(PSEUDO_SPHERE, (2,))
    fused, u = PSEUDO_SPHERE._fused_adapter(x), PSEUDO_SPHERE.proju(x, g)
    expected, poisoned = fused.carry(x, u, [u])[0], u.clone()
    poisoned[0, 7] = bad
    end = fused.carry(x, poisoned, [poisoned])[0]
    assert not end[0].isfinite().all()
    assert torch.equal(end[1], expected[1])


def test_takes_whatever_autograd_returns():
    x, g, a, u = sample(PSEUDO_SPHERE)
    fused, leaf = PSEUDO_SPHERE._fused_adapter(x), x.clone().requires_grad_()
    forms = {
        "expanded": a[0].expand(15),
        "strided": a.repeat(2)[::2],
        "narrower": a.float(),
        "without memory": torch.autograd.grad(leaf.sgn().sum(), leaf)[0],
    }
    for name, product in forms.items():
        plain = torch.empty_like(x).copy_(product)
        assert torch.equal(fused.hessian(x, g)(product, u), fused.hessian(x, g)(plain, u)), name


@pytest.fixture
def kernel_uses(monkeypatch):
    uses, inner = [], FusedAdapter.inner
    monkeypatch.setattr(FusedAdapter, "inner", lambda *given: uses.append(1) or inner(*given))
    return uses


@pytest.mark.parametrize(
    ("space", "rows", "is_fused"),
    [
        (PSEUDO_SPHERE, 1000, True),
        (PSEUDO_SPHERE, 10_000, False),
        (PSEUDO_SPHERE, 0, False),
        (Renamed(3, 12), 1, True),
        (Unfused(3, 12), 1, False),
        (sr.Sphere(0, 15), 1, True),
        (sr.Sphere(3, 12), 1, False),
    ],
    ids=repr,
)
def test_applies_to_few_points_with_our_closed_form(space, rows, is_fused, kernel_uses):
    sr.minimize(lambda x: x.sin().sum(), space.random(rows, 15), space, method="cg", max_iter=1)
    assert bool(kernel_uses) == is_fused


@every_solver
def test_a_subclass_keeps_its_own_methods_and_makes_the_same_iterates(method, kernel_uses):
    (cost, start, solution), own = nearest_point(0), Unfused(3, 12)
    fused, unfused = (sr.minimize(cost, start, s, method=method) for s in (PSEUDO_SPHERE, own))
    assert kernel_uses
    assert own.steps >= unfused.nit
    assert fused.history["fun"][:6] == pytest.approx(unfused.history["fun"][:6], rel=1e-9)
    assert_close([fused.x, unfused.x], [solution, solution], rtol=0, atol=1e-6)


@every_solver
def test_a_subclass_may_have_a_numpy_radius(method):
    (cost, start, solution), own = nearest_point(0), Unfused(3, 12)
    own.radius = np.sqrt(1.0)
    assert_close(sr.minimize(cost, start, own, method=method).x, solution, rtol=0, atol=1e-6)


def test_the_kernels_follow_a_change_of_the_radius(kernel_uses):
    space, target = sr.PseudoSphere(1, 2), torch.tensor([0.0, 3, 4], dtype=F64)
    space.radius = 2.0
    x = parameter(space.origin(dtype=F64), space)
    result = sr.minimize(lambda x: (x - target).square().sum(), x, space)
    assert kernel_uses
    assert_close(result.x, 2 * target / 5)
    x.grad = target
    sr.SemiRiemAdam([x], fused=True).step()
    assert space.check_point_on_manifold(x)


@pytest.mark.parametrize("space", [sr.Sphere(0, 6), sr.Hyperbolic(5)], ids=repr)
def test_a_point_that_the_cost_ignores_stays_as_it_is(space):
    start = sample(space, (50,), F32)[0]
    result = sr.minimize(lambda x: (x[0] - start[1]).square().sum(), start, space)
    assert result.nit > 0
    assert torch.equal(result.x[1:], start[1:])


@pytest.mark.parametrize("fused", [None, False])
def test_steepest_descent_heeds_each_groups_fused_option(kernel_uses, fused):
    cost, start, _ = nearest_point(0)
    plain, x = torch.ones(1, requires_grad=True), parameter(start, PSEUDO_SPHERE)
    optimizer = SOLVERS["sd"]([{"params": [plain]}, {"params": [x], "fused": fused}])
    optimizer.step(lambda: cost(x) + plain.square().sum())
    assert bool(kernel_uses) == (fused is None)


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_a_solve_goes_on_after_its_parameter_is_cast(method):
    cost, start, solution = nearest_point(0)
    x = parameter(start.float(), PSEUDO_SPHERE)
    optimizer = SOLVERS[method]([x])
    solve(optimizer, lambda: cost(x), limit=3)
    x.data, x.grad = PSEUDO_SPHERE.projx(x.detach().double()), None
    solve(optimizer, lambda: cost(x))
    assert_close(x.detach(), solution, rtol=0, atol=1e-6)
