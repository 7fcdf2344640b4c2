"""A table warns when its rows have left their manifold, and only then."""

import copy
import gc
import subprocess
import sys
import warnings
import weakref

import geoopt
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device

SPACE = sr.Hyperbolic(2)
ROWS = torch.arange(4)
pytestmark = pytest.mark.filterwarnings("error:.*ManifoldEmbedding")


def has_left():
    return pytest.warns(UserWarning, match=r"have left Hyperbolic\(2.*SemiRiemAdam.*proj_")


def new_table(space=SPACE, rows=4, **options):
    return sr.nn.ManifoldEmbedding(rows, space, std=0.5, **options)


def train(table, make=sr.SemiRiemAdam, steps=37, points=None):
    optimizer = make(table.parameters(), lr=0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        (table if points is None else points)(ROWS).sin().sum().backward()
        optimizer.step()
    return table


USES = {
    "look-up": lambda table: table,
    "weight": lambda table: lambda rows: table.weight[rows],
    "compiled": lambda table: torch.compile(table, fullgraph=True, backend="aot_eager"),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("make", [torch.optim.SGD, torch.optim.AdamW])
def test_torchs_optimizer_is_noticed_after_one_step_and_once(make, use):
    table = copy.deepcopy(new_table())
    points = USES[use](table)
    with device.no_default():
        with has_left():
            train(table, make, steps=2, points=points)
        train(table, make, points=points)


def test_a_few_stray_rows_of_a_large_sparse_table_are_noticed():
    table = new_table(rows=100_000, sparse=True)
    with has_left():
        train(table, torch.optim.SGD, steps=8, points=lambda _: table(torch.randint(10**5, [256])))


@pytest.mark.parametrize(
    ("make", "space"),
    [
        (sr.SemiRiemAdam, SPACE),
        (sr.SemiRiemSGD, sr.Symplectic(1)),
        (geoopt.optim.RiemannianAdam, SPACE),
        (torch.optim.Adam, sr.Minkowski(1, 2)),
    ],
)
def test_sound_training_is_silent_under_autocast_too(make, space):
    table = new_table(space)
    points = device.autocast()(table.forward)
    assert space.check_point_on_manifold(train(table, make, steps=5, points=points).weight)


def averaged(table):
    average = torch.optim.swa_utils.AveragedModel(table)
    for other in (table, new_table()):
        average.update_parameters(other)
    table.weight.detach().copy_(average.module.weight)


EDITS = {
    "initialiser": lambda table: torch.nn.init.normal_(table.weight),
    "data": lambda table: setattr(table.weight, "data", torch.randn(4, 3)),
    "resize": lambda table: setattr(
        table.weight, "data", torch.cat([table.weight.data, torch.zeros(1, 3)])
    ),
    "tie": lambda table: setattr(table, "weight", torch.nn.Linear(3, 4).weight),
    "load": lambda table: table.load_state_dict({"weight": torch.randn(4, 3)}),
    "vector": lambda table: torch.nn.utils.vector_to_parameters(torch.randn(12), [table.weight]),
    "average": averaged,
    "prune": lambda table: prune.l1_unstructured(table, "weight", 0.6),
    "parametrize": lambda table: parametrize.register_parametrization(
        table, "weight", torch.nn.Tanh()
    ),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("validations", [0, 5])
def test_an_edit_late_in_training_is_noticed_at_the_next_look_up(edit, validations):
    table = train(new_table())
    for _ in range(validations):
        table(ROWS)
    EDITS[edit](table)
    with has_left():
        table(ROWS)


def test_every_load_is_checked_and_the_cure_works():
    table = new_table()
    for _ in range(7):
        table.load_state_dict({"weight": torch.randn(4, 3)})
        with has_left():
            table(ROWS)
        with torch.no_grad():
            table.weight.proj_()
        assert SPACE.check_point_on_manifold(table(ROWS))


def test_a_write_that_torch_does_not_count_is_noticed_within_1024_look_ups():
    table = new_table()
    for _ in range(2100):
        table(ROWS)
    table.weight.data.normal_()
    with has_left():
        for _ in range(1024):
            table(ROWS)


def test_torch_still_counts_writes_in_place():
    weight = new_table().weight
    before = weight._version
    weight.detach().add_(1)
    assert weight._version == before + 1, "the watch needs another way to see a write"


def test_the_last_row_of_a_large_table_is_in_the_sample():
    table = new_table(rows=5003)
    table.weight.detach()[-1] = 0
    with has_left():
        table(ROWS)


def test_torchs_moving_average_and_a_functional_call_are_noticed():
    rule = torch.optim.swa_utils.get_ema_multi_avg_fn(0.5)
    average = torch.optim.swa_utils.AveragedModel(new_table(), multi_avg_fn=rule)
    for _ in range(2):
        average.update_parameters(new_table())
    with has_left():
        average(ROWS)
    with has_left():
        torch.func.functional_call(train(new_table()), {"weight": torch.randn(4, 3)}, ROWS)


def test_a_parametrization_onto_the_manifold_may_use_torchs_optimizer():
    class Projection(torch.nn.Module):
        def forward(self, x):
            return SPACE.projx(x)

    table = parametrize.register_parametrization(new_table(), "weight", Projection())
    train(table, torch.optim.Adam)
    assert not SPACE.check_point_on_manifold(table.parametrizations.weight.original)


def test_values_are_read_ever_more_rarely():
    class Reads(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.count += getattr(function, "__name__", None) in ("item", "tolist", "__bool__")
            return function(*args, **(kwargs or {}))

    def reads_in(steps):
        with Reads() as reads:
            for _ in range(steps):
                table(ROWS).sum().backward()
                table.weight.detach().mul_(1)
        return reads.count

    table = new_table()
    assert reads_in(130) > 0
    assert reads_in(120) == 0


@pytest.mark.slow
@pytest.mark.parametrize("space", [SPACE, sr.Orthogonal(2)], ids=repr)
def test_a_look_up_passes_through_every_transform(space):
    def under_inference(table):
        with torch.inference_mode():
            return copy.deepcopy(table)(ROWS)

    def functional(table):
        return lambda weight: torch.func.functional_call(table, {"weight": weight}, ROWS)

    def traced(table):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return torch.jit.trace(table, ROWS)(ROWS)

    def with_a_default_device(table):
        with torch.device(ROWS.device):
            return torch.compile(table, fullgraph=True, backend="eager")(ROWS)

    for run in (
        with_a_default_device,
        lambda table: torch.vmap(table)(ROWS),
        lambda table: torch.compile(table, fullgraph=True, backend="eager")(ROWS),
        lambda table: torch.export.export(table, (ROWS,)).module()(ROWS),
        lambda table: torch.export.export(table, (ROWS,), strict=True).module()(ROWS),
        lambda table: make_fx(functional(table))(table.weight.detach())(table.weight.detach()),
        under_inference,
        lambda table: torch.vmap(functional(table))(table.weight[None])[0],
        traced,
    ):
        table = new_table(space, padding_idx=0)
        assert_close(run(table), table.weight[ROWS])


def test_a_table_is_freed_without_the_garbage_collector():
    gc.disable()
    try:
        weight = weakref.ref(train(new_table(), steps=2).weight)
        assert weight() is None
    finally:
        gc.enable()


NO_GLOBAL_EFFECT = """
import torch
from torch.nn.modules import module
from torch.optim import Optimizer
import sys

def state():
    homes = module, sys.modules[Optimizer.__module__]
    hooks = [len(v) for home in homes for k, v in vars(home).items() if k.endswith("_hooks")]
    classes = torch.nn.Module, torch.nn.Embedding, torch.nn.Parameter, torch.Tensor, Optimizer
    return hooks, [dict(vars(kind)) for kind in classes], torch.serialization.get_safe_globals()

class Unhashable(torch.optim.SGD):
    __hash__ = None

foreign = Unhashable(torch.nn.Linear(1, 1).parameters())
before = state()
import torch_semiriem as sr
table = sr.nn.ManifoldEmbedding(3, sr.Hyperbolic(2))
sr.SemiRiemAdam(table.parameters()), sr.SemiRiemCG(table.parameters())
foreign.step()
assert len(before[0]) > 5 and state() == before
"""


@pytest.mark.slow
def test_no_import_or_constructor_touches_other_modules_and_optimizers():
    done = subprocess.run([sys.executable, "-c", NO_GLOBAL_EFFECT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
