"""Tensors that step together, in a stack or through torch.optim, step as each would alone."""

import copy
import functools
import math

import geoopt
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_semiriem as sr

F64 = torch.float64
SGD = functools.partial(sr.SemiRiemSGD, lr=0.05, momentum=0.9, dampening=0.2)
ADAM = functools.partial(sr.SemiRiemAdam, lr=0.05, amsgrad=True)
optimizers = pytest.mark.parametrize("make", [SGD, ADAM], ids=["sgd", "adam"])
BATCHES = [(3,), (), (2, 2), (0,), (3,), (1,)]


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.overloadpacket.__name__)
        return function(*args, **(kwargs or {}))


def operators_of(optimizer):
    optimizer.step()
    with Operators() as seen:
        optimizer.step()
    return seen.names


def on(space, *shape):
    return sr.ManifoldParameter(space.random(*shape, std=0.3).double().clone(), space)


def with_gradients(params):
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def assert_together_as_alone(make, params, spoil=lambda step, params: None):
    twins = copy.deepcopy(params)
    together, alone = make(params), [make([twin]) for twin in twins]
    for step in range(4):
        spoil(step, with_gradients(params))
        for param, twin in zip(params, twins, strict=True):
            twin.grad = param.grad
        for optimizer in (together, *alone):
            optimizer.step()
    for param, twin, own in zip(params, twins, alone, strict=True):
        assert_close((param, together.state[param]), (twin, own.state[twin]))


def unevenly(step, params):
    """One joins late, one misses a step, one has a NaN, and one a sparse gradient."""
    if step < 2:
        params[step].grad = None
    if step == 2:
        params[2].grad.view(-1)[0] = math.nan
        params[4].grad = params[4].grad.to_sparse(1)


@pytest.mark.slow
@optimizers
@pytest.mark.parametrize(
    ("space", "point"),
    [
        (sr.PseudoHyperbolic(2, 2), (4,)),
        (sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1)), (5,)),
        (sr.Symplectic(1), (2, 2)),
        (geoopt.PoincareBall(), (3,)),
        (geoopt.Euclidean(ndim=1), (3,)),
    ],
    ids=str,
)
@pytest.mark.parametrize("max_step", [None, 0.02])
def test_tensors_of_any_shape_and_history_step_as_they_would_alone(make, space, point, max_step):
    make = functools.partial(make, fused=False, nonfinite="skip", max_step=max_step)
    assert_together_as_alone(make, [on(space, *batch, *point) for batch in BATCHES], unevenly)


@optimizers
def test_spaces_that_only_look_alike_are_kept_apart(make):
    balls = [geoopt.PoincareBall(c) for c in (0.5, 2.0, torch.tensor([[0.5], [2.0]], dtype=F64))]
    params = [on(space, 2, 3) for space in (sr.Hyperbolic(2), sr.Hyperbolic(2, 3.0), *balls)]
    params += [on(balls[2], 2, 3), on(balls[0], 2, 4)]
    params.append(sr.ManifoldParameter(params[0].detach().float(), params[0].manifold))
    assert_together_as_alone(functools.partial(make, fused=False), params)


def test_each_tensor_keeps_its_own_random_frames():
    def last_of(has_company):
        torch.manual_seed(0)
        params = with_gradients([on(sr.DeSitter(2), 2, 3) for _ in range(2)])
        params[0].grad = params[0].grad if has_company else None
        SGD(params, frame="random", seed=1).step()
        return params[1]

    assert_close(last_of(True), last_of(False))


def test_parameters_that_share_their_memory_both_move_it():
    space, points = sr.Minkowski(1, 1), torch.zeros(3, 2)
    params = with_gradients([sr.ManifoldParameter(points, space) for _ in range(2)])
    sr.SemiRiemSGD(params, lr=1).step()
    assert_close(points, -params[0].grad - params[1].grad)


class Slow(geoopt.Euclidean):
    """Its steps are worked out before any is written, since a user's code may raise."""


@pytest.mark.parametrize("options", [{}, {"max_step": 10.0}, {"nonfinite": "skip"}], ids=str)
@pytest.mark.parametrize("spaces", [(None, None), (Slow(), Slow()), (None, Slow()), (Slow(), None)])
@pytest.mark.parametrize(
    "views",
    [
        lambda b: (b, b[1:]),
        lambda b: (b[2:], b[:3]),
        lambda b: (b[::2], b[2:3]),
        lambda b: (b, torch.from_dlpack(b[1:])),
    ],
)
def test_parameters_that_overlap_are_stepped_one_after_the_other(views, spaces, options):
    def stepped(make):
        whole = torch.ones(4)
        params = views(whole)
        for param in params:
            param.grad = torch.ones_like(param)
        make([{"params": p, "manifold": s} for p, s in zip(params, spaces, strict=True)]).step()
        make(params).step()
        return whole

    ours = functools.partial(sr.SemiRiemSGD, lr=0.5, weight_decay=0.5, **options)
    assert_close(
        stepped(ours),
        stepped(functools.partial(torch.optim.SGD, lr=0.5, weight_decay=0.5, foreach=False)),
    )


@optimizers
def test_the_operators_do_not_grow_with_the_tensors_of_equal_spaces(make):
    few, many = (
        operators_of(make(with_gradients([on(sr.Hyperbolic(3), n, 4) for n in sizes]), fused=False))
        for sizes in ([10, 11], [1, 2, 3, 4, 5, 6])
    )
    assert few == many


@optimizers
@pytest.mark.parametrize("nonfinite", ["raise", pytest.param("skip", marks=pytest.mark.cpu_only)])
def test_plain_parameters_take_one_fused_call_that_autograd_hears_of(make, nonfinite):
    params = with_gradients(list(torch.nn.Linear(3, 2).parameters()))
    stale = params[0].square().sum()
    names = operators_of(make(params, nonfinite=nonfinite))
    assert sum(name.startswith("_fused") for name in names) == 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


def transposed(x):
    return x.mT.contiguous().mT


LAYOUTS = {
    "transposed gradient": lambda x, grad: (x, transposed(grad)),
    "transposed parameter": lambda x, grad: (transposed(x), grad),
    "expanded gradient": lambda x, grad: (x, grad[:1].expand_as(x)),
    "negative view": lambda x, grad: (x, torch.complex(grad, grad).conj().imag),
    "zeros without memory": lambda x, grad: (
        x,
        torch._efficientzerotensor(x.shape, device=x.device),
    ),
    "bfloat16": lambda x, grad: (x.bfloat16(), grad.bfloat16()),
    "float16": lambda x, grad: (x.half(), grad.half()),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@pytest.mark.parametrize(
    ("ours", "theirs", "options"),
    [
        (sr.SemiRiemSGD, torch.optim.SGD, {"momentum": 0.5, "nesterov": True}),
        (sr.SemiRiemAdam, torch.optim.Adam, {"eps": 1e-2}),
    ],
    ids=["sgd", "adam"],
)
def test_what_torchs_fused_routines_would_misread_steps_rightly(layout, ours, theirs, options):
    x, grad = layout(torch.randn(7, 10), torch.randn(7, 10).sign())
    twin, before = x.float().clone(), torch.zeros_like(x).copy_(grad)
    x.grad, twin.grad = grad, before.float().clone()
    ours([x], lr=0.5, **options).step()
    theirs([twin], lr=0.5, **options).step()
    assert_close(x.float(), twin, rtol=0, atol=8 * torch.finfo(x.dtype).eps)
    assert torch.equal(x.grad, before)


@optimizers
def test_a_bad_plain_gradient_stops_everything_or_only_its_entry(make):
    params = with_gradients([torch.zeros(size, requires_grad=True) for size in (3, 20_000)])
    optimizer = make(params)
    optimizer.step()
    before, params[1].grad[7] = copy.deepcopy((params, list(optimizer.state.values()))), math.inf
    with pytest.raises(FloatingPointError, match=r"parameter 1 .* row 7"):
        optimizer.step()
    assert_close((params, list(optimizer.state.values())), before, rtol=0, atol=0)
    optimizer.param_groups[0]["nonfinite"] = "skip"
    optimizer.step()
    assert (torch.cat(params) == torch.cat(before[0])).nonzero().tolist() == [[3 + 7]]


@pytest.mark.parametrize(
    ("make", "options", "size"),
    [
        (ADAM, {}, 1e30),
        (ADAM, {"eps": 0.0}, 0.0),
        (ADAM, {"lr": 1e9, "weight_decay": 1e9, "decoupled_weight_decay": True}, 1.0),
        (SGD, {"lr": 1e3}, 1e37),
        (SGD, {"lr": 1e33}, 1e8),
        (SGD, {"lr": 1e9, "weight_decay": 1e9}, 1.0),
        (SGD, {"momentum": 1e20}, 1.0),
    ],
)
def test_a_plain_step_that_would_overflow_leaves_all_finite(make, options, size):
    x = torch.ones(3, requires_grad=True)
    optimizer, x.grad = make([x], **options), torch.full((3,), size)
    for _ in range(4):
        optimizer.step()
    assert all(tensor.isfinite().all() for tensor in (x, *optimizer.state[x].values()))


@optimizers
def test_a_plain_parameter_may_be_cast_between_steps(make):
    def trained(cast):
        x = torch.ones(40, requires_grad=True)
        optimizer, x.grad = make([x]), torch.arange(40.0)
        optimizer.step()
        x.data, x.grad.data = cast(x.data), cast(x.grad)
        optimizer.step()
        return x.float()

    assert_close(trained(torch.Tensor.double), trained(torch.Tensor.float))


@optimizers
def test_an_error_in_a_later_stack_leaves_plain_parameters_and_earlier_stacks(make):
    class Failing(geoopt.Euclidean):
        def retr_transp(self, x, u, v):
            raise ZeroDivisionError

    params = [torch.ones(2, requires_grad=True), *(on(sr.Hyperbolic(2), 3) for _ in range(2))]
    params = with_gradients([*params, on(Failing(ndim=1), 2)])
    before, optimizer = copy.deepcopy(params), make(params, fused=False)
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert_close(params, before, rtol=0, atol=0)
    assert not optimizer.state
