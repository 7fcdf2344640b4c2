"""SGD and Adam: their update rules, against torch.optim and closed forms."""

import functools
import math

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.oracles import QUADRICS, far_points, integrated_geodesic

F64 = torch.float64
SGD, ADAM = (sr.SemiRiemSGD, torch.optim.SGD), (sr.SemiRiemAdam, torch.optim.Adam)
RULES = [
    (*SGD, {}),
    (*SGD, {"momentum": 0.9, "dampening": 0.3, "weight_decay": 0.1}),
    (*SGD, {"momentum": 0.8, "nesterov": True, "maximize": True, "weight_decay": 0.1}),
    (*ADAM, {}),
    (*ADAM, {"betas": (0.5, 0.6), "eps": 0.1, "amsgrad": True}),
    (*ADAM, {"betas": (0.0, 0.0), "maximize": True, "weight_decay": 0.1}),
]
optimizers = pytest.mark.parametrize(
    "make",
    [
        functools.partial(sr.SemiRiemSGD, momentum=0.9),
        functools.partial(sr.SemiRiemAdam, amsgrad=True),
    ],
    ids=["sgd", "adam"],
)
both_paths = pytest.mark.parametrize("fused", [None, False])
SPACE = sr.PseudoHyperbolic(3, 2)


def parameter(space=SPACE, rows=6, dtype=torch.float32):
    return sr.ManifoldParameter(space.random(rows, *space.point_shape, std=0.3, dtype=dtype))


@pytest.mark.parametrize(("ours", "theirs", "options"), RULES)
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_plain_parameters_follow_torch(ours, theirs, options, dtype):
    starts = [torch.randn(4, 3, dtype=dtype), torch.randn((), dtype=dtype)]
    left, right = ([x.clone().requires_grad_() for x in starts] for _ in range(2))
    pair = ours(left, lr=0.1, **options), theirs(right, lr=0.1, **options)
    for _ in range(8):
        for a, b in zip(left, right, strict=True):
            a.grad = torch.randn_like(a)
            b.grad = a.grad.clone()
        for optimizer in pair:
            optimizer.step()
        assert_close(left, right, rtol=1e-12, atol=1e-12)


def test_sparse_plain_parameters_follow_sparse_adam():
    left = torch.nn.Embedding(9, 3, sparse=True, dtype=F64)
    right = torch.nn.Embedding.from_pretrained(left.weight.clone(), freeze=False, sparse=True)
    # The two add eps at different stages, so it is taken out of the comparison.
    ours = sr.SemiRiemAdam(left.parameters(), lr=0.1, eps=1e-30)
    theirs = torch.optim.SparseAdam(right.parameters(), lr=0.1, eps=1e-30)
    for rows in torch.randint(9, (8, 5)):
        for table, optimizer in ((left, ours), (right, theirs)):
            optimizer.zero_grad()
            table(rows).sin().sum().backward()
            optimizer.step()
    assert_close(left.weight, right.weight)


@both_paths
def test_momentum_is_carried_by_parallel_transport(fused):
    x = parameter(rows=1, dtype=F64)
    start, x.grad = x[0].detach().clone(), torch.randn_like(x)
    optimizer = sr.SemiRiemSGD([x], lr=0.3, momentum=0.9, fused=fused)
    optimizer.step()
    direction = SPACE.egrad2rgrad(start, x.grad[0])
    expected = integrated_geodesic(SPACE, start, -0.3 * direction, direction)
    assert_close((x[0], optimizer.state[x]["momentum_buffer"][0]), expected)


@both_paths
def test_adam_keeps_one_second_moment_a_point_and_first_steps_by_lr(fused):
    space = sr.Hyperbolic(3)
    x = parameter(space, dtype=F64)
    start, x.grad = x.detach().clone(), torch.randn_like(x)
    optimizer = sr.SemiRiemAdam([x], lr=0.2, fused=fused)
    optimizer.step()
    assert optimizer.state[x]["exp_avg_sq"].shape == (6, 1)
    assert_close(space.dist(start, x), torch.full((6,), 0.2, dtype=F64))


@optimizers
@both_paths
@pytest.mark.parametrize("form", ["rows", "entries"])
def test_a_sparse_gradient_moves_its_rows_as_a_dense_one_and_no_others(make, fused, form):
    table = sr.nn.ManifoldEmbedding(6, SPACE, sparse=True, std=0.3)
    x, start = table.weight, table.weight.detach().clone()
    dense = sr.ManifoldParameter(start[[1, 4]], SPACE)
    pair = [make([param], lr=0.1, weight_decay=0.1, fused=fused) for param in (x, dense)]
    for _ in range(3):
        x.grad = None
        (table(torch.tensor([4, 1, 4])) * torch.randn(3, 5)).sum().backward()
        dense.grad = x.grad.to_dense()[[1, 4]]
        if form == "entries":
            x.grad = x.grad.to_dense().to_sparse()
        for optimizer in pair:
            optimizer.step()
    assert_close(x[[1, 4]], dense)
    assert torch.equal(x[[0, 2, 3, 5]], start[[0, 2, 3, 5]])


@optimizers
@both_paths
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e30])
def test_max_step_caps_each_point(make, fused, size):
    space = sr.Hyperbolic(3)
    x = parameter(space, dtype=F64)
    start, x.grad = x.detach().clone(), size * torch.randn_like(x)
    make([x], lr=1e3, max_step=0.05, fused=fused).step()
    assert_close(space.dist(start, x), torch.full((6,), 0.05, dtype=F64))


@optimizers
@both_paths
def test_a_step_leaves_gradient_and_strides_alone_and_tells_autograd(make, fused):
    x = sr.ManifoldParameter(SPACE.random(6, 5).T.contiguous().T, SPACE)
    x.grad = torch.randn(6, 5)
    grad, stale = x.grad.clone(), x.square().sum()
    make([x], weight_decay=0.1, maximize=True, fused=fused).step()
    assert torch.equal(x.grad, grad)
    assert x.stride() == (1, 6)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@optimizers
@both_paths
def test_the_papers_null_gradient_example_descends(make, fused):
    space = sr.Minkowski(1, 1)
    x = sr.ManifoldParameter(torch.tensor([1.0, -1.0]), space)
    optimizer = make([x], lr=0.1, fused=fused)
    optimizer.step(lambda: (x[0] - x[1]) ** 2 / 2)
    assert space.causal_type(x, space.semi_grad(x, x.grad)) == "null"
    for _ in range(200):
        loss = optimizer.step(lambda: (x[0] - x[1]) ** 2 / 2)
    assert loss < 1e-7


@pytest.mark.parametrize("space", QUADRICS[:2], ids=repr)
@both_paths
def test_float32_adam_far_out_stays_on_the_manifold_and_takes_short_steps(space, fused):
    start = far_points(space, 100, 8, torch.float32)
    x, target = sr.ManifoldParameter(start.clone(), space), space.random(100, *space.point_shape)
    optimizer = sr.SemiRiemAdam([x], lr=1e-3, fused=fused)
    for _ in range(20):
        optimizer.step(lambda: space.dist(x, target).sum())
    assert space.check_point_on_manifold(x)
    assert space.norm(start, space.logmap(start, x)).max() < 0.025
    assert (space.dist(x, target) < space.dist(start, target)).all()


@optimizers
def test_both_kinds_of_closure_take_the_same_step(make):
    left = parameter()
    right = sr.ManifoldParameter(left.detach().clone(), SPACE)
    first, second = make([left], lr=0.1), make([right], lr=0.1)

    def usual():
        first.zero_grad()
        loss = left.sin().sum()
        loss.backward()
        return loss

    for _ in range(3):
        before = left.sin().sum()
        assert first.step(usual) == second.step(lambda: right.sin().sum()) == before
    assert torch.equal(left, right)


@optimizers
def test_one_optimizer_trains_a_mixed_model(make):
    ball = geoopt.PoincareBall()
    spaces = [SPACE, ball, geoopt.Euclidean(), sr.DeSitter(3)]
    shapes = [(4, 5), (4, 2), (3,), (4,)]
    targets = [space.random(*shape, std=0.3) for space, shape in zip(spaces, shapes, strict=True)]
    params = [parameter(rows=4), sr.ManifoldParameter(torch.zeros(4, 2), ball)]
    params += [torch.zeros(3, requires_grad=True), spaces[3].origin().clone().requires_grad_()]
    optimizer = make(
        [{"params": params[:3]}, {"params": params[3], "manifold": spaces[3]}], lr=0.03
    )
    for _ in range(250):
        optimizer.step(
            lambda: sum((x - y).square().sum() for x, y in zip(params, targets, strict=True))
        )
    assert_close(params, targets, atol=1e-3, rtol=0, check_stride=False)
    for name in ("PseudoHyperbolic(3, 2", "Poincare", "Euclidean", "DeSitter(3"):
        assert name in repr(optimizer)


def snapshot(optimizer):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    state = [{k: v.clone() for k, v in optimizer.state.get(p, {}).items()} for p in params]
    return [param.detach().clone() for param in params], state


@optimizers
@both_paths
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("bad", [math.nan, -math.inf])
def test_a_non_finite_gradient_is_named_and_changes_nothing(make, fused, warm, sparse, bad):
    good, poisoned = parameter(), parameter()
    optimizer = make([("good", good), ("poisoned", poisoned)], fused=fused)
    good.grad, poisoned.grad = torch.randn(2, 6, 5)
    if warm:
        optimizer.step()
    poisoned.grad[[5, 3], 1] = bad
    if sparse:
        poisoned.grad = poisoned.grad.to_sparse(1)
    before = snapshot(optimizer)
    with pytest.raises(FloatingPointError, match=r"'poisoned'.*row 3"):
        optimizer.step()
    assert_close(snapshot(optimizer), before, rtol=0, atol=0)


@optimizers
@both_paths
def test_skip_leaves_only_the_bad_points(make, fused):
    x = parameter()
    optimizer = make([x], lr=0.1, nonfinite="skip", fused=fused)
    x.grad = torch.randn(6, 5)
    optimizer.step()
    ([start], [state]), x.grad[2, 0], x.grad[4, 4] = snapshot(optimizer), math.nan, math.inf
    optimizer.step()
    assert (x != start).any(-1).tolist() == [True, True, False, True, False, True]
    for name in set(state) - {"step"}:
        assert torch.equal(optimizer.state[x][name][[2, 4]], state[name][[2, 4]])


@optimizers
@pytest.mark.parametrize("space", [sr.Hyperbolic(4), geoopt.Lorentz()], ids=["ours", "geoopt"])
def test_a_parameter_off_its_manifold_is_refused(make, space):
    good, off = parameter(), sr.ManifoldParameter(torch.rand(6, 5), space)
    optimizer = make([good, off])
    good.grad, off.grad = torch.randn(2, 6, 5)
    before = snapshot(optimizer)
    with pytest.raises(ValueError, match=r"parameter 1 of group 0 is not on.*projx"):
        optimizer.step()
    assert_close(snapshot(optimizer), before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("kind", "options", "error", "text"),
    [
        (sr.SemiRiemAdam, {"lr": -1}, ValueError, "lr must be at least 0"),
        (sr.SemiRiemAdam, {"lr": math.nan}, ValueError, "nan"),
        (sr.SemiRiemAdam, {"lr": "1e-3"}, TypeError, "'1e-3'"),
        (sr.SemiRiemAdam, {"betas": (0.9, 1.0)}, ValueError, r"betas\[1\].*below 1"),
        (sr.SemiRiemAdam, {"betas": 0.9}, TypeError, "pair"),
        (sr.SemiRiemAdam, {"nonfinite": "ignore"}, ValueError, "'raise', 'skip'"),
        (sr.SemiRiemSGD, {"max_step": 0}, ValueError, "max_step must be positive"),
        (sr.SemiRiemSGD, {"nesterov": True}, ValueError, "positive momentum"),
        (sr.SemiRiemSGD, {"manifold": sr.Hyperbolic}, TypeError, "geoopt.Manifold"),
        (sr.SemiRiemSGD, {"manifold": sr.Hyperbolic(2)}, ValueError, "wrong shape"),
    ],
)
def test_an_impossible_group_is_refused_and_not_added(kind, options, error, text):
    optimizer = kind([parameter()])
    with pytest.raises(error, match=text):
        optimizer.add_param_group({"params": [parameter()], **options})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("dtype", "text"),
    [(torch.float16, "in float32"), (torch.bfloat16, "in float32"), (torch.int64, "floating")],
)
def test_a_dtype_that_cannot_hold_the_points_is_refused(dtype, text):
    with pytest.raises(TypeError, match=text):
        sr.SemiRiemAdam([{"params": SPACE.origin().to(dtype), "manifold": SPACE}])


def test_fused_true_is_not_silently_ignored():
    x = torch.zeros(3, requires_grad=True)
    x.grad = torch.ones(3)
    with pytest.raises(ValueError, match="no fused step"):
        sr.SemiRiemAdam([x], fused=True).step()
