"""SGD and Adam in the Lie algebra, against the public methods and against exact steps."""

import copy
import functools
import math

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.matrix_spaces import GROUPS, TRACE_GROUPS, constraint_error, each, point, tangent

F32, F64 = torch.float32, torch.float64
RULES = {
    "sgd": sr.SemiRiemSGD,
    "momentum": functools.partial(sr.SemiRiemSGD, momentum=0.9, weight_decay=0.1),
    "nesterov": functools.partial(sr.SemiRiemSGD, momentum=0.8, nesterov=True, maximize=True),
    "adam": sr.SemiRiemAdam,
    "capped": functools.partial(sr.SemiRiemAdam, amsgrad=True, max_step=0.01),
}
LARGE = [
    sr.GeneralLinear(64),
    sr.SpecialLinear(64),
    sr.Orthogonal(64),
    sr.IndefiniteOrthogonal(16, 48),
    sr.Symplectic(32),
]
CONSTRAINED = [s for s in (*TRACE_GROUPS, *LARGE) if not isinstance(s, sr.GeneralLinear)]


def as_a_subclass(space):
    """A user's subclass is stepped by its public methods; this one counts the gradients."""

    class Own(type(space)):
        calls = 0

        def egrad2rgrad(self, x, u):
            self.calls += 1
            return super().egrad2rgrad(x, u)

    own = copy.copy(space)
    own.__class__ = Own
    return own


def trained(space, start, gradients, make, **options):
    x = sr.ManifoldParameter(start.as_subclass(torch.Tensor).clone(), manifold=space)
    optimizer = make([x], **options)
    for gradient in gradients:
        x.grad = gradient.to(x.dtype)
        optimizer.step()
    return {"x": x.detach(), **optimizer.state[x]}


@pytest.mark.slow
@each(GROUPS)
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("lr", [0, 1e-6, 0.1])
def test_steps_agree_with_the_public_methods(space, rule, lr):
    start, own = point(space, 3), as_a_subclass(space)
    gradients = torch.randn(3, *start.shape, dtype=F64) / 3
    ours, reference = (trained(s, start, gradients, RULES[rule], lr=lr) for s in (space, own))
    assert own.calls == len(gradients)
    assert_close(ours, reference, rtol=1e-11, atol=1e-13)


@each(LARGE)
@pytest.mark.parametrize("lr", [1e-3, 0.05, 2.0])
def test_float32_steps_on_a_large_matrix_agree_with_float64(space, lr):
    start, gradients = point(space, std=0.3), torch.randn(4, 64, 64)
    ours = trained(space, start.float(), gradients, sr.SemiRiemAdam, lr=lr)
    reference = trained(as_a_subclass(space), start, gradients, sr.SemiRiemAdam, lr=lr)
    for name in "x", "exp_avg":
        assert (ours[name] - reference[name]).norm() < 3e-6 * reference[name].norm(), name


@each(TRACE_GROUPS)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_step_of_any_length_and_its_momentum_are_exact_to_rounding(space, dtype):
    eps, start = torch.finfo(dtype).eps, point(space, 10, std=0.3, dtype=dtype)
    v = tangent(space, start)
    v = v / space.norm(start, v, keepdim=True)
    # These lengths take series of several degrees.
    for length in [0, *(eps ** (1 / 3) * 2.0**power for power in range(-3, 6))]:
        x = sr.ManifoldParameter(start.clone(), manifold=space)
        optimizer, x.grad = sr.SemiRiemSGD([x], lr=0, momentum=0.5), torch.zeros_like(v)
        optimizer.step()
        optimizer.state[x]["momentum_buffer"].copy_(2 * v)
        optimizer.param_groups[0]["lr"] = length
        optimizer.step()
        factor = torch.linalg.matrix_exp(-length * torch.linalg.solve(start.double(), v.double()))
        expected = tuple((before.double() @ factor).to(dtype) for before in (start, v))
        found = x.detach(), optimizer.state[x]["momentum_buffer"]
        assert_close(found, expected, rtol=0, atol=4 * eps)


def test_a_huge_row_does_not_cost_the_others_their_digits():
    start, generator = torch.eye(64), torch.zeros(64, 64)
    start[0, 0], generator[0, 1], generator[2, 2] = 1e4, 0.03, 0.05
    gradient = -torch.linalg.solve(start.T, generator)
    found = trained(LARGE[0], start, [gradient], sr.SemiRiemSGD, lr=1, momentum=0.9)
    assert found["x"][2, 2].item() == pytest.approx(math.exp(0.05), rel=3e-7)
    assert found["momentum_buffer"][2, 2].item() == pytest.approx(-0.05 * math.exp(0.05), rel=3e-7)


@each(CONSTRAINED)
@pytest.mark.parametrize("rule", RULES)
def test_drift_is_removed_by_the_next_step(space, rule):
    x = sr.ManifoldParameter(point(space, 2, std=0.2, dtype=F32), manifold=space)
    optimizer, x.grad = RULES[rule]([x], lr=1e-4), torch.randn_like(x)
    optimizer.step()
    with torch.no_grad():
        x[1] *= 1 + 2e-5
    before = constraint_error(space, x)
    optimizer.step()
    assert constraint_error(space, x) < before / 10


@each([sr.GeneralLinear(2), sr.SpecialLinear(2), sr.IndefiniteOrthogonal(1, 1)])
def test_short_steps_stop_at_the_edge_of_the_range(space):
    x = sr.ManifoldParameter(space.origin(1024, 2, 2), manifold=space)
    optimizer = sr.SemiRiemAdam([x], lr=0.5, betas=(0.5, 0.5))
    for _ in range(60):
        # The gradient of a boost, which makes the rows ever more alike.
        x.grad = -(torch.linalg.inv(x.detach().double()).mT @ (1 - torch.eye(2, dtype=F64))).float()
        optimizer.step()
        assert space.check_point_on_manifold(x)
    assert torch.linalg.cond(x.detach().double()).min() > 1e4


def test_a_growing_matrix_stops_before_its_rows_overflow():
    space = sr.GeneralLinear(2)
    x = sr.ManifoldParameter(1e17 * torch.eye(2), manifold=space)
    optimizer = sr.SemiRiemAdam([x], lr=0.5)
    for _ in range(40):
        x.grad = -1e-17 * torch.eye(2)
        optimizer.step()
    assert x[0, 0] > 1e19
    assert space.check_point_on_manifold(x)


@each(LARGE)
def test_autocast_does_not_reach_a_step(space):
    start, gradients = point(space, dtype=F32), torch.randn(2, 64, 64)
    plain = trained(space, start, gradients, sr.SemiRiemAdam)
    with device.autocast():
        assert_close(trained(space, start, gradients, sr.SemiRiemAdam), plain, rtol=0, atol=0)


@each(TRACE_GROUPS)
def test_an_empty_batch_can_be_carried(space):
    x = point(space, 0)
    assert [part.shape for part in space.retr_transp(x, x, x)] == [x.shape] * 2
