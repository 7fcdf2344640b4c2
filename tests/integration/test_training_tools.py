"""torch's own training tools, around our optimizers and distances."""

import functools
import math

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torch_semiriem as sr

SPACE = sr.PseudoHyperbolic(2, 3)
SGD = functools.partial(sr.SemiRiemSGD, lr=0.05, momentum=0.9)
ADAM = functools.partial(sr.SemiRiemAdam, lr=0.05)
optimizers = pytest.mark.parametrize("make", [SGD, ADAM], ids=["sgd", "adam"])
LEFT, RIGHT = torch.tensor([0, 1, 2, 3]), torch.tensor([4, 5, 0, 1])


class Model(torch.nn.Module):
    def __init__(self, sparse=False):
        super().__init__()
        torch.manual_seed(1)
        self.table = sr.nn.ManifoldEmbedding(6, SPACE, std=0.3, sparse=sparse)
        self.head = torch.nn.Linear(1, 1)

    def forward(self, left=LEFT, right=RIGHT, smooth=0.3):
        gap = SPACE.dissimilarity(self.table(left), self.table(right), smooth, keepdim=True)
        return (self.head(gap).float() - 1).square().sum() / len(LEFT)


def train(model, optimizer, *, steps=4, loss=None, step=None, after=lambda: None):
    for _ in range(steps):
        optimizer.zero_grad()
        (model if loss is None else loss)().backward()
        (step or optimizer.step)()
        after()
    return [param.detach() for param in model.parameters()]


def plain_run(make, **options):
    model = Model()
    return train(model, make(model.parameters(), **options))


@pytest.fixture
def _fresh_compiler():
    torch.compiler.reset()


@pytest.mark.usefixtures("_fresh_compiler")
def test_a_model_compiles_whole_and_smooth_can_be_annealed():
    model = Model()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for smooth in (0.0, torch.tensor(0.5), *torch.linspace(1, 0.1, 10).tolist()):
        values = [run(smooth=smooth) for run in (model, compiled)]
        assert_close(*values)
        assert_close(*(torch.autograd.grad(value, model.table.weight) for value in values))


@pytest.mark.usefixtures("_fresh_compiler")
@pytest.mark.parametrize("space", [sr.DeSitter(3), sr.Minkowski(1, 3)], ids=repr)
def test_every_length_compiles_whole(space):
    def lengths(x, y):
        paired = space.interval(x, y) + space.dist(x, y) + space.precedence(x, y)
        return paired + space.cdist(x, y)

    x, y = (sr.ManifoldParameter(space.random(5, 4)) for _ in range(2))
    compiled = torch.compile(lengths, fullgraph=True, backend="aot_eager")
    values = lengths(x, y), compiled(x, y)
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value.sum(), (x, y)) for value in values))


@pytest.mark.usefixtures("_fresh_compiler")
@optimizers
@pytest.mark.parametrize("nonfinite", ["raise", "skip"])
def test_a_compiled_step_matches_eager_and_compiles_no_more_as_it_goes(make, nonfinite):
    graphs = []

    def counting(graph, _):
        graphs.append(graph)
        return graph.forward

    def run(compiled):
        model = Model()
        optimizer = make(model.parameters(), lr=torch.tensor(0.05), nonfinite=nonfinite)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.8)
        step = torch.compile(optimizer.step, backend=counting) if compiled else None
        train(model, optimizer, steps=2, step=step, after=schedule.step)
        warm = len(graphs)
        params = train(model, optimizer, step=step, after=schedule.step)
        assert len(graphs) == warm
        return params

    assert_close(run(True), run(False))
    assert any("cosh" in graph.code for graph in graphs)


@pytest.mark.usefixtures("_fresh_compiler")
def test_inductor_matches_eager_and_still_refuses_nan():
    model = Model()
    optimizer = ADAM(model.parameters())
    step = torch.compile(optimizer.step)
    found = train(model, optimizer, loss=torch.compile(model, fullgraph=True), step=step)
    assert_close(found, plain_run(ADAM))
    model.table.weight.grad[2] = math.nan
    with pytest.raises(FloatingPointError, match="row 2"):
        step()


class Watch(torch.overrides.TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.dtypes, self.names = set(), set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.dtypes.add(getattr(result, "dtype", None))
        self.names.add(getattr(function, "__name__", None))
        return result


@optimizers
@pytest.mark.parametrize(
    "space", [SPACE, sr.Hyperbolic(4), sr.DeSitter(4), sr.Minkowski(2, 3)], ids=repr
)
def test_the_torch_path_needs_no_host_no_cpu_tensor_and_no_float64(make, space):
    # A meta tensor has no values, so reading one or mixing in a CPU array raises.
    table = sr.nn.ManifoldEmbedding(6, space, device="meta")
    optimizer = make(table.parameters(), nonfinite="skip", max_step=1.0, weight_decay=0.1)
    with Watch() as watch:
        for _ in range(2):
            points = table(LEFT.to("meta"))
            space.dissimilarity(points, points.flip(0), 0.1).sum().backward()
            optimizer.step()
    assert torch.float32 in watch.dtypes
    assert torch.float64 not in watch.dtypes
    assert optimizer.state[table.weight]["step"] == 2


@optimizers
def test_a_sparse_step_that_skips_needs_no_host_and_sums_duplicates(make):
    def run(device, **options):
        torch.manual_seed(0)
        x = sr.ManifoldParameter(SPACE.random(6, 5).to(device), SPACE)
        optimizer = make([x], fused=False, **options)
        for rows in ([4, 1, 4, 0, 1, 4], [], [5, 4, 5]):
            indices = torch.tensor([rows], dtype=torch.int64, device=device)
            values = torch.randn(len(rows), 5).to(device)
            x.grad = torch.sparse_coo_tensor(indices, values, x.shape, check_invariants=False)
            with Watch() as watch:
                optimizer.step()
        return (x, optimizer.state[x]), watch.names

    (skipping, names), (coalescing, _) = run("cpu", nonfinite="skip"), run("cpu")
    assert_close(skipping, coalescing)
    assert "searchsorted" in names
    assert not names & {"coalesce", "unique", "nonzero", "item", "__bool__"}
    # On the host the indices are read, to check their range. Off it nothing is.
    _, names = run("meta", nonfinite="skip")
    assert "searchsorted" in names
    assert not names & {"coalesce", "unique", "nonzero", "item", "tolist", "__bool__"}


@pytest.mark.usefixtures("_fresh_compiler")
@pytest.mark.parametrize(
    ("space", "make"),
    [(sr.Sphere(1, 2), ADAM), (sr.Symplectic(1), ADAM), (sr.Hyperbolic(2), sr.SemiRiemCG)],
    ids=["sphere", "group", "solver"],
)
def test_other_steps_compile_too(space, make):
    def run(wrap):
        torch.manual_seed(0)
        x = sr.ManifoldParameter(space.random(3, *space.point_shape, std=0.3), space)
        optimizer = make([x])
        step = wrap(optimizer.step)
        for _ in range(2):
            optimizer.zero_grad()
            step(lambda: (x - 1).square().sum())
        return x

    assert_close(run(functools.partial(torch.compile, backend="eager")), run(lambda step: step))


@pytest.mark.parametrize("method", ["interval", "dist", "dissimilarity", "cdist"])
def test_function_transforms_agree_with_autograd(method):
    x, y = (SPACE.random(3, 2, 5, dtype=torch.float64).clone() for _ in range(2))

    def cost(x, y):
        return getattr(SPACE, method)(x, y).sum()

    found = torch.func.vmap(torch.func.grad(cost))(x, y)
    assert_close(found, torch.autograd.functional.jacobian(lambda x: cost(x, y), x))
    expected = torch.autograd.functional.hessian(lambda x: cost(x, y[0]), x[0])
    assert_close(torch.func.hessian(cost)(x[0], y[0]), expected)


@optimizers
@pytest.mark.parametrize("sparse", [False, True])
def test_autocast_with_a_grad_scaler(make, sparse):
    model, scaler = Model(sparse), torch.amp.GradScaler("cpu", init_scale=2.0**17)
    optimizer = make(model.parameters())
    # The first scales overflow float16, and the scaler skips those steps.
    while not optimizer.state or optimizer.state[model.table.weight]["step"] < 4:
        assert scaler.get_scale() > 1
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = model()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() < 2.0**17
    assert SPACE.check_point_on_manifold(model.table.weight)
    assert_close(list(model.parameters()), plain_run(make), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("ours", "theirs"), [(SGD, torch.optim.SGD), (ADAM, torch.optim.Adam)])
def test_one_cycle_drives_rate_and_momentum_as_in_torch(ours, theirs):
    def run(make):
        model = torch.nn.ParameterList([torch.linspace(-1, 2, 4)])
        optimizer = make(model.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=12)
        return train(
            model, optimizer, steps=11, loss=lambda: model[0].cos().sum(), after=schedule.step
        )

    assert_close(run(ours), run(theirs))


@optimizers
@pytest.mark.parametrize("sparse", [False, True])
def test_accumulated_gradients_give_the_step_of_the_whole_batch(make, sparse):
    model = Model(sparse)
    optimizer = make(model.parameters())

    def in_two_halves():
        model(LEFT[:2], RIGHT[:2]).backward()
        return model(LEFT[2:], RIGHT[2:])

    assert_close(train(model, optimizer, loss=in_two_halves), plain_run(make))


def test_clipping_shortens_the_step():
    clipped, slowed = Model(), Model()
    for model in (clipped, slowed):
        model().backward()
    norm = torch.nn.utils.clip_grad_norm_(clipped.parameters(), 0.01)
    SGD(clipped.parameters(), lr=1.0).step()
    SGD(slowed.parameters(), lr=0.01 / norm.item()).step()
    assert_close(clipped.state_dict(), slowed.state_dict())


@optimizers
def test_hooks_run_once_and_see_the_checkpoint(make):
    model, calls = Model(), []
    optimizer = make(model.parameters())
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    train(model, optimizer, steps=1)
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: calls.append(len(saved["state"])))
    optimizer.register_load_state_dict_post_hook(lambda own: calls.append(len(own.state)))
    saved = optimizer.state_dict()
    optimizer.state.clear()
    optimizer.load_state_dict(saved)
    assert calls == ["before", "after", 3, 3]


@optimizers
@pytest.mark.parametrize("nonfinite", ["raise", "skip"])
@pytest.mark.parametrize("sparse", [False, True])
def test_steps_run_on_fake_tensors(make, nonfinite, sparse):
    with FakeTensorMode():
        model = Model(sparse)
        optimizer = make(model.parameters(), nonfinite=nonfinite)
        train(
            model,
            optimizer,
            steps=2,
            loss=lambda: model.head(model.table(torch.arange(4))[:, :1]).sum(),
        )
        assert [int(state["step"]) for state in optimizer.state.values()] == [2, 2, 2]


def torch_fakes_a_real_subclass():
    x = type("Subclass", (torch.nn.Parameter,), {})(torch.zeros(1))
    try:
        with FakeTensorMode(allow_non_fake_inputs=True):
            x.detach()
    except TypeError:
        return False
    return True


@optimizers
@pytest.mark.skipif(not torch_fakes_a_real_subclass(), reason="this torch refuses the parameters")
def test_a_fake_step_leaves_real_parameters_alone(make):
    model = Model()
    model().backward()
    optimizer = make(model.parameters())
    with FakeTensorMode(allow_non_fake_inputs=True):
        optimizer.step()
    assert len(optimizer.state) == 3
    assert_close(model.state_dict(), Model().state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("space", [SPACE, sr.Minkowski(2, 3), sr.Sphere(2, 3)], ids=repr)
def test_a_step_in_a_random_frame_that_skips_needs_no_host(space):
    x = sr.ManifoldParameter(space.random(6, 5), space)
    optimizer, x.grad = SGD([x], frame="random", nonfinite="skip"), torch.randn(6, 5)
    optimizer.step()
    with Watch() as watch:
        optimizer.step()
    assert "linalg_qr" in watch.names
    assert not watch.names & {"linalg_matrix_rank", "nonzero", "item", "tolist", "__bool__"}
