"""The GPU's step, against the torch path and against mpmath."""

import functools
import math

import mpmath
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests._geometry.quadric.test_fused_step import RULES, assert_agree, points, sparse
from tests._kernels.gpu.guards import Guards
from tests.oracles import exact_point, exact_product, far_points, level, signs, unit_tangents

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
F32, F64 = torch.float32, torch.float64
SPACE = sr.PseudoHyperbolic(2, 5)
SPACES = [
    SPACE,
    sr.Hyperbolic(3, radius=0.1),
    sr.PseudoSphere(20, 17, radius=30.0),
    sr.PseudoSphere(0, 3),
]
# A whole block of narrow rows, and part of a second.
ROWS = 37
dtypes = pytest.mark.parametrize("dtype", [F32, F64], ids=str)


@pytest.fixture
def trained(launches):
    def trained(space, start, grads, make=RULES["amsgrad"], fused=True, **options):
        """The points and their state after the steps, all of which lie between guards."""
        guards = Guards()
        x = guards.around(start).requires_grad_()
        optimizer = make([{"params": x, "manifold": space}], fused=fused, **{"lr": 0.05, **options})
        state = optimizer.state[x]
        for grad in grads:
            x.grad, before = grad if grad.is_sparse else guards.around(grad), len(launches)
            optimizer.step()
            assert (len(launches) > before) == fused
            state |= {name: guards.around(state[name]) for name in state.keys() - {"step"}}
        assert guards.are_intact()
        return {"x": x.detach(), **state}

    return trained


@pytest.fixture
def both_paths(trained):
    return lambda *given, **options: [trained(*given, fused=f, **options) for f in (True, False)]


@pytest.mark.slow
@dtypes
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_agrees_with_the_torch_path(space, rule, dtype, both_paths):
    rows = ROWS if space is SPACE else 9
    start = points(space, rows, dtype)
    grads = torch.randn(2, *start.shape, dtype=dtype) / start.shape[-1] ** 0.5
    ours, reference = both_paths(space, start, grads, RULES[rule])
    assert_agree(ours, reference)
    assert (ours["x"] != start).any(-1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "space", [sr.Hyperbolic(2047), sr.PseudoSphere(1000, 1048), sr.DeSitter(129)], ids=repr
)
def test_wide_rows_agree_with_the_torch_path(space, both_paths):
    start = points(space, 3)
    assert_agree(*both_paths(space, start, torch.randn(2, *start.shape) / start.shape[-1] ** 0.5))


def test_a_wider_row_takes_the_torch_path(launches):
    space = sr.Hyperbolic(2048)
    x = sr.ManifoldParameter(space.origin(), space)
    x.grad = torch.ones(2049)
    sr.SemiRiemSGD([x]).step()
    assert x[1] < 0 and not launches


@dtypes
@pytest.mark.parametrize("space", SPACES[:3], ids=repr)
def test_short_and_long_steps_follow_the_exact_geodesic(space, dtype, trained):
    start = far_points(space, 12, 1.0, dtype)
    lengths = space.radius * torch.logspace(-6, 0.7, 12, dtype=F64)[:, None]
    grad = (signs(space) * unit_tangents(space, start) * lengths).to(dtype)
    ends = trained(space, start, [grad], sr.SemiRiemSGD, lr=1.0)["x"]
    steps = -space.egrad2rgrad(start.double(), grad.double())
    for x, u, end in zip(start, steps.tolist(), ends, strict=True):
        u = list(map(mpmath.mpf, u))
        angle = mpmath.sqrt(mpmath.mpc(exact_product(space, u, u) / level(space)))
        cos, sinc = mpmath.cos(angle).real, mpmath.sinc(angle).real
        exact = [float(cos * a + sinc * b) for a, b in zip(exact_point(space, x), u, strict=True)]
        allowed = 100 * torch.finfo(dtype).eps * max(map(abs, exact))
        assert end.tolist() == pytest.approx(exact, rel=0, abs=allowed)


@pytest.mark.parametrize("space", SPACES[:2], ids=repr)
def test_a_float32_step_far_out_is_as_accurate_as_the_torch_paths(space, trained, both_paths):
    start = far_points(space, 96, 8, F32)
    grad, options = (signs(space) * unit_tangents(space, start)).float(), {"lr": space.radius / 20}
    exact = trained(space, start.double(), [grad.double()], RULES["adam"], False, **options)["x"]
    ours, reference = (
        space.norm(exact, space.logmap(exact, result["x"].double())).mean()
        for result in both_paths(space, start, [grad], RULES["adam"], **options)
    )
    assert ours < 1.5 * reference


@dtypes
@pytest.mark.parametrize("rule", ["sgd", "momentum", "adam"])
def test_huge_steps_end_on_the_manifold_and_within_its_range(rule, dtype, trained, both_paths):
    start = points(SPACE, 32, dtype)
    sizes = torch.logspace(0, math.log10(torch.finfo(dtype).max) - 1, 32, dtype=dtype)[:, None]
    grads = sizes * torch.randn(3, *start.shape, dtype=dtype)
    once, reference = both_paths(SPACE, start, grads[:1], RULES[rule], lr=1e6)
    assert SPACE.at_edge(once["x"]).any()
    assert torch.equal(SPACE.at_edge(once["x"]), SPACE.at_edge(reference["x"]))
    result = trained(SPACE, start, grads, RULES[rule], lr=1e6)
    assert all(tensor.isfinite().all() for tensor in result.values())
    assert SPACE.check_point_on_manifold(result["x"])
    assert result["x"][:, 2:].norm(dim=-1).max() <= 1 / (8 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("rule", RULES)
def test_skipped_rows_agree_with_the_torch_path(rule, both_paths):
    start, grads = points(SPACE, 9), torch.randn(2, 9, 7)
    grads[1, 3, 0], grads[0, 4, 6], grads[:, -1, 2] = math.nan, math.inf, -math.inf
    ours, reference = both_paths(SPACE, start, grads, RULES[rule], nonfinite="skip")
    assert_agree(ours, reference)
    assert torch.equal(ours["x"][-1], start[-1])


def test_a_step_that_fails_keeps_its_point_and_loses_its_momentum(both_paths):
    start, grad = points(SPACE, 9), torch.randn(9, 7)
    grad[5] = 0
    # Without eps, a zero gradient divides zero by zero.
    ours, reference = both_paths(SPACE, start, [grad], RULES["adam"], eps=0.0)
    assert_agree(ours, reference)
    assert torch.equal(ours["x"][5], start[5])


@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_step_that_raises_changes_nothing(is_sparse):
    x, y = (sr.ManifoldParameter(points(SPACE, 4), SPACE) for _ in range(2))
    before, (x.grad, bad) = x.detach().clone(), torch.randn(2, 4, 7)
    bad[2, 1] = math.nan
    y.grad = bad.to_sparse(1) if is_sparse else bad
    optimizer = sr.SemiRiemAdam([x, y], fused=True)
    with pytest.raises(FloatingPointError, match="row 2"):
        optimizer.step()
    assert torch.equal(x, before) and not optimizer.state


@dtypes
def test_a_sparse_step_sums_duplicates_and_moves_no_other_row(dtype, both_paths):
    start = points(SPACE, 60, dtype)
    rows = torch.cat([torch.tensor([59, 0, 59]), torch.randint(20, 40, (42,))])
    grads = [sparse(rows, values, 60) for values in torch.randn(2, 45, 7, dtype=dtype)]
    ours, reference = both_paths(SPACE, start, grads)
    assert_agree(ours, reference)
    assert (ours["x"] != start).any(-1).nonzero()[:, 0].tolist() == rows.unique().tolist()


def test_a_sparse_row_outside_the_table_is_never_written():
    from torch_semiriem._kernels.step_rule import Moments, StepRule

    guards = Guards()
    x, rule = guards.around(start := points(SPACE, 4)), StepRule(0.1, 0.0, False, None, 0.0, 1.0)
    SPACE._fused_step(rule, x, sparse(torch.tensor([-1, 4, 1]), torch.ones(3, 7), 4), Moments())
    assert guards.are_intact()
    assert (x != start).any(-1).tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    "view",
    [lambda t: t.T.contiguous().T, lambda t: t.view(2, 3, 7).transpose(0, 1), lambda t: t[0]],
)
def test_any_layout_is_stepped_in_place(view):
    start, grad, ends = points(SPACE, 6), torch.randn(6, 7), []
    for fused in True, False:
        x = sr.ManifoldParameter(view(start.clone()), SPACE)
        optimizer, x.grad = sr.SemiRiemAdam([x], lr=0.1, fused=fused), view(grad)
        for _ in range(2):
            optimizer.step()
        ends.append({"x": x.detach(), **optimizer.state[x]})
    assert_agree(*ends)


def test_options_may_be_tensors_that_the_host_does_not_read(trained, monkeypatch):
    monkeypatch.setattr("torch_semiriem.optim._stepping.options.is_readable", lambda _: False)
    start, grads = points(SPACE, 5), torch.randn(2, 5, 7)
    make = functools.partial(sr.SemiRiemAdam, betas=(torch.tensor(0.5), torch.tensor(0.75)))
    expected = trained(SPACE, start, grads, sr.SemiRiemAdam, betas=(0.5, 0.75), lr=0.25)
    assert_close(trained(SPACE, start, grads, make, lr=torch.tensor(0.25)), expected)


@pytest.mark.slow
def test_a_point_whose_steps_are_all_dropped_is_reported():
    x = sr.ManifoldParameter(points(SPACE, 3), SPACE)
    optimizer, x.grad = sr.SemiRiemSGD([x], nonfinite="skip", fused=True), torch.zeros(3, 7)
    x.grad[1, 1] = math.nan
    with pytest.warns(UserWarning, match="dropped again and again"):
        for _ in range(16):
            optimizer.step()
            x.sum().item()
