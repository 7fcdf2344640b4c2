"""The fused step, against the torch path and against mpmath."""

import functools
import math
import threading
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.oracles import QUADRICS, exact_dist, far_points, unit_tangents
from torch_semiriem._kernels.cpu import step as kernel

pytestmark = pytest.mark.cpu_only

F32, F64 = torch.float32, torch.float64
SGD, ADAM = sr.SemiRiemSGD, sr.SemiRiemAdam
RULES = {
    "sgd": SGD,
    "momentum": functools.partial(SGD, momentum=0.9, dampening=0.3, weight_decay=0.1),
    "nesterov": functools.partial(SGD, momentum=0.8, nesterov=True, maximize=True, max_step=0.1),
    "adam": ADAM,
    "amsgrad": functools.partial(ADAM, betas=(0.5, 0.6), eps=0.1, amsgrad=True, max_step=0.03),
}
# Rows narrower than a tile, ending in part of one, longer than a cache line, and all round.
SPACES = [
    *QUADRICS,
    sr.Hyperbolic(1),
    sr.PseudoHyperbolic(4, 9),
    sr.PseudoSphere(20, 17),
    sr.PseudoSphere(0, 3),
]
SPACE = sr.PseudoHyperbolic(2, 5)
# Two whole blocks of float32 and part of a third.
ROWS = 75
dtypes = pytest.mark.parametrize("dtype", [F32, F64], ids=str)


def points(space=SPACE, rows=ROWS, dtype=F32):
    width = space.p + space.q
    return space.random(rows, width, std=width**-0.5, dtype=dtype).as_subclass(torch.Tensor)


def trained(space, start, grads, make=RULES["amsgrad"], ran=None, **options):
    """Step `start` in place; return it and its state, by name. The kernel must run if `fused`."""
    x = start.detach().requires_grad_()
    optimizer = make([{"params": x, "manifold": space}], **{"lr": 0.05, "fused": True, **options})
    with mock.patch.object(kernel, "step", wraps=kernel.step) as spy:
        for grad in grads:
            x.grad = grad
            optimizer.step()
    assert spy.called == (options.get("fused", True) if ran is None else ran)
    return {"x": x.detach(), **optimizer.state[x]}


def both_paths(space, start, grads, make=RULES["amsgrad"], **options):
    return [trained(space, start.clone(), grads, make, fused=f, **options) for f in (True, False)]


def assert_agree(ours, reference, roundings=100):
    """Each row of each tensor agrees, relative to that row's size."""
    assert ours.keys() == reference.keys()
    for name in ours.keys() - {"step"}:
        info = torch.finfo(ours[name].dtype)
        size = reference[name].abs().amax(-1, keepdim=True).clamp_min(0.1)
        error = ((ours[name] - reference[name]).abs() / size).max() / info.eps
        assert error <= roundings, name


def assert_same(ours, reference):
    assert_close(ours, reference, rtol=0, atol=0)


def sparse(rows, values, length):
    shape = (length, *values.shape[1:])
    return torch.sparse_coo_tensor(rows[None], values, shape, check_invariants=False)


@pytest.mark.slow
@dtypes
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_agrees_with_the_torch_path(space, rule, dtype):
    start = points(space, dtype=dtype)
    grads = torch.randn(4, *start.shape, dtype=dtype) / start.shape[-1] ** 0.5
    ours, reference = both_paths(space, start, grads, RULES[rule])
    assert_agree(ours, reference)
    assert (ours["x"] != start).any(-1).all()


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("width", "rows"), [(7, 40_000), (40, 7_000)])
def test_agrees_with_the_torch_path_on_a_table_that_it_cuts_up(width, rows, is_sparse):
    space = sr.PseudoHyperbolic(2, width - 2)
    grads = torch.randn(2, rows, width)
    grads[1, -2, 0] = math.nan
    grads = [grad.to_sparse(1) for grad in grads] if is_sparse else grads
    assert_agree(*both_paths(space, points(space, rows), grads, nonfinite="skip"))


@dtypes
@pytest.mark.parametrize("space", QUADRICS, ids=repr)
def test_short_and_long_steps_side_by_side_agree_with_the_torch_path(space, dtype):
    start = points(space, dtype=dtype)
    grad = torch.randn_like(start)
    lengths = space.radius * torch.logspace(-6, 1, ROWS, dtype=dtype)[torch.randperm(ROWS)]
    grad *= (lengths / space.norm(start, space.egrad2rgrad(start, grad)))[:, None]
    make = functools.partial(SGD, momentum=0.9)
    assert_agree(*both_paths(space, start, [grad], make, lr=1.0), roundings=1000)


@pytest.mark.slow
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("rule", ["sgd", "adam"])
@pytest.mark.parametrize(("dtype", "distance", "allowed"), [(F32, 10, 1e-2), (F64, 25, 1e-3)])
def test_a_far_target_is_reached_from_the_origin(dtype, distance, allowed, rule, fused):
    space = sr.Hyperbolic(5)
    targets = far_points(space, 8, distance, dtype)
    x = sr.ManifoldParameter(space.origin(8, 6, dtype=dtype))
    assert exact_dist(space, x[0], targets[0]) == pytest.approx(distance, abs=1e-3)
    lr, steps = (0.05, 200) if rule == "sgd" else (1.0, 400)
    optimizer = RULES[rule]([x], lr=lr, fused=fused)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 1.0 if rule == "sgd" else 0.99)
    for _ in range(steps):
        optimizer.step(lambda: space.dist(x, targets).square().sum())
        schedule.step()
    assert max(exact_dist(space, *pair) for pair in zip(x, targets, strict=True)) < allowed


@pytest.mark.parametrize("space", QUADRICS, ids=repr)
def test_a_float32_step_far_out_is_as_accurate_as_the_torch_paths(space):
    start = far_points(space, 300, 8, F32)
    # Pulls of ordinary length in every direction, whose entries differ in size by far.
    signs = torch.tensor([-1.0] * space.p + [1.0] * space.q)
    grad = (signs * unit_tangents(space, start)).float()
    exact = trained(space, start.double(), [grad.double()], ADAM, fused=False)["x"]
    ours, reference = (
        space.norm(exact, space.logmap(exact, result["x"].double())).mean()
        for result in both_paths(space, start, [grad], ADAM)
    )
    assert ours < 1.5 * reference


@dtypes
@pytest.mark.parametrize("rule", ["sgd", "momentum", "adam"])
@pytest.mark.parametrize("space", QUADRICS[:2], ids=repr)
def test_huge_steps_end_on_the_manifold_and_at_most_at_its_edge(space, rule, dtype):
    start = points(space, dtype=dtype)
    sizes = torch.logspace(0, math.log10(torch.finfo(dtype).max) - 1, ROWS, dtype=dtype)[:, None]
    grads = sizes * torch.randn(3, *start.shape, dtype=dtype)
    once, reference = both_paths(space, start, grads[:1], RULES[rule], lr=1e6)
    assert space.at_edge(once["x"]).any()
    assert torch.equal(space.at_edge(once["x"]), space.at_edge(reference["x"]))
    result = trained(space, start, grads, RULES[rule], lr=1e6)
    assert all(tensor.isfinite().all() for tensor in result.values())
    assert space.check_point_on_manifold(result["x"])
    assert result["x"][:, space.p :].norm(dim=-1).max() <= 1 / (8 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("rule", RULES)
def test_skipped_rows_agree_with_the_torch_path(rule):
    start, grads = points(), torch.randn(3, ROWS, 7)
    grads[1, 3, 0], grads[2, 40, 6], grads[:, -1, 2] = math.nan, math.inf, -math.inf
    ours, reference = both_paths(SPACE, start, grads, RULES[rule], nonfinite="skip")
    assert_agree(ours, reference)
    assert torch.equal(ours["x"][-1], start[-1])


def test_a_step_that_fails_keeps_its_point_and_loses_its_momentum():
    start, grad = points(), torch.randn(ROWS, 7)
    grad[5] = 0
    # Without eps, a zero gradient divides zero by zero.
    ours, reference = both_paths(SPACE, start, [grad], ADAM, eps=0.0)
    assert_agree(ours, reference)
    assert torch.equal(ours["x"][5], start[5])
    assert not ours["exp_avg"][5].any()


def test_a_rows_result_does_not_depend_on_its_neighbours():
    start = points()
    grads = torch.randn(2, ROWS, 7) * torch.logspace(-3, 30, ROWS)[torch.randperm(ROWS), None]
    together = trained(SPACE, start.clone(), grads, RULES["momentum"])
    for row in range(0, ROWS, 5):
        alone = trained(SPACE, start[row].clone(), grads[:, row], RULES["momentum"])
        assert torch.equal(alone["x"], together["x"][row])


LAYOUTS = {
    "by columns": lambda t: t.new_empty(7, 120).T,
    "every other row": lambda t: t.new_empty(240, 7)[::2],
    "every other column": lambda t: t.new_empty(120, 14)[:, ::2],
    "inside wider rows": lambda t: t.new_empty(120, 10)[:, 1:8],
    "batched": lambda t: t.new_empty(3, 40, 7),
    "batches out of order": lambda t: t.new_empty(40, 7, 3).permute(2, 0, 1),
    "sliced batches": lambda t: t.new_empty(2, 5, 31, 7)[:, 1:3, :30],
}


@dtypes
@pytest.mark.parametrize("layout", LAYOUTS)
def test_strides_change_nothing_and_the_gaps_are_left_alone(layout, dtype):
    start, grads = points(rows=120, dtype=dtype), torch.randn(2, 120, 7, dtype=dtype)

    def laid_out(tensor):
        view = LAYOUTS[layout](tensor)
        whole = tensor.new_empty(0).set_(view.untyped_storage()).fill_(123.0)
        return view.copy_(tensor.view(view.shape)), whole

    x, whole = laid_out(start)
    result = trained(SPACE, x, [laid_out(grad)[0] for grad in grads])
    expected = trained(SPACE, start, grads)
    assert_same({name: t.reshape(expected[name].shape) for name, t in result.items()}, expected)
    assert (whole == 123).sum() == whole.numel() - x.numel()


def test_an_expanded_gradient_is_read_and_an_expanded_parameter_refused():
    start, grad = points(), torch.randn(7).expand(ROWS, 7)
    expected = trained(SPACE, start.clone(), [grad.contiguous()])
    assert_same(trained(SPACE, start, [grad]), expected)
    with pytest.raises(RuntimeError, match="share memory"):
        trained(SPACE, start[0].expand(ROWS, 7), [grad])


def test_an_empty_table_and_an_empty_sparse_gradient_are_stepped():
    assert trained(SPACE, points(rows=0), [torch.zeros(0, 7)], ran=False)["step"] == 1
    start, nothing = points(), sparse(torch.zeros(0, dtype=torch.int64), torch.zeros(0, 7), ROWS)
    assert torch.equal(trained(SPACE, start.clone(), [nothing], ran=False)["x"], start)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_autograds_zeros_without_memory_are_a_gradient(is_sparse):
    table = sr.nn.ManifoldEmbedding(ROWS, SPACE, sparse=is_sparse)
    start = table.weight.detach().clone()
    (table(torch.arange(9)) if is_sparse else table.weight).sgn().sum().backward()
    ADAM(table.parameters(), fused=True).step()
    assert_close(table.weight, start)


@pytest.mark.parametrize("fused", [True, False])
def test_a_resized_parameter_is_refused_with_nothing_changed(fused):
    other, x = (sr.ManifoldParameter(points(), SPACE) for _ in range(2))
    optimizer, (other.grad, x.grad) = ADAM([other, x], fused=fused), torch.randn(2, ROWS, 7)
    optimizer.step()
    x.grad, x.data = None, points(rows=2 * ROWS)
    before, x.grad = x.detach().clone(), torch.randn(2 * ROWS, 7)
    with pytest.raises(ValueError, match="make a new optimizer"):
        optimizer.step()
    assert torch.equal(x, before)
    assert optimizer.state[x]["step"] == optimizer.state[other]["step"] == 1


def test_state_of_another_dtype_than_its_parameter_is_still_stepped():
    def run(fused):
        x = sr.ManifoldParameter(start.clone(), SPACE)
        optimizer, x.grad = ADAM([x], lr=0.1, fused=fused), grad
        optimizer.step()
        x.grad, x.data = None, x.data.double()
        x.grad = -grad.double()
        with mock.patch.object(kernel, "step", wraps=kernel.step) as spy:
            optimizer.step()
        assert spy.called == fused
        return {"x": x.detach().float(), **optimizer.state[x]}

    start, grad = points(), torch.randn(ROWS, 7)
    assert_agree(run(True), run(False))


# The rows of the longer table are too many for a bit each, and are told apart by hashing.
@dtypes
@pytest.mark.parametrize("length", [130, 20_000])
@pytest.mark.parametrize("space", [sr.Hyperbolic(2), SPACE, sr.PseudoSphere(9, 11)], ids=repr)
def test_a_sparse_step_sums_duplicates_and_moves_no_other_row(space, length, dtype):
    start = points(space, length, dtype)
    chosen = torch.cat([torch.tensor([0, 63, 64, length - 1]), torch.randint(length, (90,))])
    rows = chosen[torch.cat([torch.arange(94), torch.randint(94, (100,))])]
    values = torch.randn(2, len(rows), start.shape[-1], dtype=dtype)
    result = trained(space, start.clone(), [sparse(rows, v, length) for v in values])

    touched, places = rows.unique(return_inverse=True)
    sums = values.new_zeros(2, len(touched), start.shape[-1]).index_add_(1, places, values)
    for name, expected in trained(space, start[touched], sums).items():
        if name != "step":
            whole = start.clone() if name == "x" else torch.zeros_like(result[name])
            assert torch.equal(result[name], whole.index_copy_(0, touched, expected))


def test_a_sparse_gradient_may_have_any_strides_and_several_points_a_row():
    start = points(rows=60).view(20, 3, 7)
    rows, values = torch.randint(20, (100,))[::2], torch.randn(7, 3, 50).permute(2, 1, 0)
    assert_agree(*both_paths(SPACE, start, [sparse(rows, values, 20)] * 2))


@pytest.mark.parametrize("row", [-1, ROWS])
def test_a_sparse_row_outside_the_table_is_refused(row):
    start = points()
    x, grad = start.clone(), sparse(torch.tensor([2, row]), torch.randn(2, 7), ROWS)
    with pytest.raises(IndexError, match=f"row {row} of a table of {ROWS}"):
        trained(SPACE, x, [grad])
    assert torch.equal(x, start)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_threads_share_the_rows_and_change_no_bit(is_sparse, monkeypatch):
    start, grad = points(rows=60_001), torch.randn(60_001, 7)
    if is_sparse:
        grad = sparse(torch.randperm(60_001)[:50_000], grad[:50_000], 60_001)
    expected, step_rows = trained(SPACE, start.clone(), [grad]), kernel._step_rows
    both_have_come = threading.Barrier(2, timeout=30)

    def together(*arguments):
        both_have_come.wait()
        step_rows(*arguments)

    monkeypatch.setattr(kernel, "_step_rows", spy := mock.Mock(wraps=together))
    torch.set_num_threads(2)
    try:
        assert_same(trained(SPACE, start, [grad]), expected)
    finally:
        torch.set_num_threads(1)
    assert len(spy.call_args_list) == 2


@pytest.mark.parametrize("fused", [True, False])
def test_a_checkpoint_of_one_path_resumes_on_the_other(fused):
    start, grads = points(), torch.randn(2, ROWS, 7)
    x = sr.ManifoldParameter(start.clone(), SPACE)
    before, after, x.grad = ADAM([x], lr=0.05, fused=fused), ADAM([x]), grads[0]
    before.step()
    after.load_state_dict(before.state_dict())
    after.param_groups[0]["fused"], x.grad = not fused, grads[1]
    after.step()
    assert_agree({"x": x.detach(), **after.state[x]}, trained(SPACE, start, grads, ADAM))


def test_subnormal_moments_become_zero():
    grads = [torch.full((ROWS, 7), 1e-36), *torch.zeros(3, ROWS, 7)]
    result = trained(SPACE, points(), grads, functools.partial(SGD, momentum=0.05))
    assert not result["momentum_buffer"].any()


def test_autograd_learns_that_the_state_changed():
    x = sr.ManifoldParameter(points(), SPACE)
    optimizer, x.grad = ADAM([x], fused=True), torch.randn(ROWS, 7)
    optimizer.step()
    stale = (torch.ones(7, requires_grad=True) * optimizer.state[x]["exp_avg"]).sum()
    optimizer.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@pytest.mark.parametrize(("width", "is_fused"), [(2048, True), (2049, False)])
def test_the_default_fuses_all_but_very_wide_rows(width, is_fused):
    space = sr.Hyperbolic(width - 1)
    start, grads = points(space, 3), torch.randn(1, 3, width) / width
    result = trained(space, start.clone(), grads, ran=is_fused, fused=None)
    assert_agree(result, trained(space, start, grads, fused=False))
