"""Every optimizer resumes exactly, refuses what is not its own, and loads every stored format."""

import copy
import io
import json

import geoopt
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_semiriem as sr
from tests.checkpoint_cases import FIXTURES, OPTIMIZERS, Model, Run, mixed_spaces
from torch_semiriem.optim._core.checkpoint import FORMAT_VERSION

ON_MIXED_SPACES = [name for name in OPTIMIZERS if "every-space" not in name]


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_holds(found, expected):
    """All of `expected` is in `found`, bit for bit."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    elif isinstance(expected, torch.Tensor | float):
        torch.testing.assert_close(
            found, expected, rtol=0, atol=0, equal_nan=True, check_device=False
        )
    else:
        assert found == expected


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_run_resumes_bit_for_bit(name, dtype):
    run = Run(name, dtype).advance()
    saved, loss = through_a_file(run.state()), run.model().item()
    assert_holds(Run(name, dtype).load(saved).advance().state(), run.advance().state())
    assert run.model() < loss


@pytest.mark.parametrize("name", ON_MIXED_SPACES)
def test_a_loaded_state_shares_no_memory_with_its_source(name):
    saved = Run(name).advance().state()
    before = copy.deepcopy(saved)
    Run(name).load(saved).advance()
    assert_holds(saved, before)


def newer(name):
    saved = Run(name).advance().optimizer.state_dict()
    group = saved["param_groups"][0]
    group["manifold"] = json.dumps({**json.loads(group["manifold"]), "version": FORMAT_VERSION + 1})
    return saved


def on_first_space(space):
    def state(name):
        model = Model([space, *mixed_spaces()[1:]], torch.float64)
        return OPTIMIZERS[name](model.parameters()).state_dict()

    return state


def of_torch(name):
    return torch.optim.Adam(Run(name).model.parameters()).state_dict()


FOREIGN = {
    "upgrade torch_semiriem": newer,
    r"shape \(2, 5\)": on_first_space(sr.PseudoHyperbolic(2, 3)),
    "PseudoSphere": on_first_space(sr.PseudoSphere(2, 2)),
    "radius=2": on_first_space(sr.PseudoHyperbolic(2, 2, radius=2)),
    "is of SemiRiem": lambda name: Run("cg" if name == "adam" else "adam").optimizer.state_dict(),
    "no format version": of_torch,
    "not an optimizer's": lambda name: Run(name).model.state_dict(),
}


@pytest.mark.parametrize("name", ON_MIXED_SPACES)
def test_a_foreign_state_is_refused_and_nothing_changes(name):
    run = Run(name).advance()
    before = copy.deepcopy(run.state())
    for message, foreign in FOREIGN.items():
        with pytest.raises(ValueError, match=message):
            run.optimizer.load_state_dict(foreign(name))
        assert_holds(run.state(), before)


@pytest.mark.parametrize(
    "path",
    sorted(FIXTURES.glob("version-*/*.pt")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_a_stored_checkpoint_loads_whole_and_goes_on_descending(path):
    saved = torch.load(path, weights_only=True)
    run = Run(path.stem).load(saved)
    assert_holds(run.state(), saved)
    loss = run.model().item()
    assert run.advance().model() < loss


def test_every_optimizer_has_a_stored_checkpoint_of_this_format():
    folder = FIXTURES / f"version-{FORMAT_VERSION}"
    stored = {type(Run(path.stem).optimizer).__name__ for path in folder.glob("*.pt")}
    exported = {name: getattr(sr, name) for name in sr.__all__}
    assert stored == {
        name
        for name, kind in exported.items()
        if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)
    }


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("version-*/*.pt")), ids=lambda path: path.stem
)
def test_a_group_has_no_key_that_a_stored_checkpoint_lacks(path):
    # torch.distributed.checkpoint would refuse the earlier save.
    saved = torch.load(path, weights_only=True)["optimizer"]
    optimizer = Run(path.stem).optimizer
    for _ in range(3):
        assert optimizer.param_groups[0].keys() == saved["param_groups"][0].keys()
        optimizer.load_state_dict(saved)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_loads_again_and_again_with_its_later_options(tmp_path):
    def state(optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    model = torch.nn.Linear(2, 1)
    saved = sr.SemiRiemAdam(model.parameters(), weight_decay=0.1, decoupled_weight_decay=True)
    dcp.save(state(saved), checkpoint_id=tmp_path)
    optimizer = sr.SemiRiemAdam(model.parameters())
    for _ in range(4):
        loaded = state(optimizer)
        dcp.load(loaded, checkpoint_id=tmp_path)
        set_state_dict(
            model, optimizer, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"]
        )
        assert_holds(optimizer.state_dict(), saved.state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("name", ON_MIXED_SPACES)
def test_the_state_of_wrappers_and_hooks_is_kept_and_changes_no_step(name):
    def run(notes):
        torch.manual_seed(0)
        run = Run(name).advance()
        if notes:
            run.optimizer.state["epoch"] = 4
            run.optimizer.state[next(run.model.parameters())]["note"] = "mine"
        run.optimizer.load_state_dict(run.optimizer.state_dict())
        return run.advance().state()

    found = run(notes=True)
    assert_holds(found, run(notes=False))
    state = found["optimizer"]["state"]
    assert (state["epoch"], state[0]["note"]) == (4, "mine")


CURVED = {
    "c": geoopt.PoincareBall,
    "k": geoopt.Lorentz,
    "scale": lambda value, **options: geoopt.Scaled(geoopt.Sphere(), value, **options),
    "base.k": lambda value, **options: geoopt.Scaled(geoopt.Stereographic(-value, **options)),
    "manifolds.0.k": lambda value, **options: geoopt.ProductManifold(
        (geoopt.SphereProjection(value, **options), 3)
    ),
    "subspace": lambda value: geoopt.Sphere(complement=torch.tensor([[1.0], [value], [0.0]])),
}


def on(space):
    return sr.SemiRiemAdam([{"params": torch.zeros(3, requires_grad=True), "manifold": space}])


@pytest.mark.parametrize("name", CURVED)
def test_another_curvature_of_geoopts_is_refused_unless_it_is_learnt_or_unknown(name):
    make = CURVED[name]
    saved = on(make(1.3)).state_dict()
    on(make(1.3).double()).load_state_dict(saved)
    with pytest.raises(ValueError, match=f"with {name}="):
        on(make(4.0)).load_state_dict(saved)
    if name != "subspace":
        learnt = on(make(1.3, learnable=True)).state_dict()
        on(make(4.0, learnable=True)).load_state_dict(learnt)
    record = json.loads(saved["param_groups"][0]["manifold"])
    del record["constants"]
    saved["param_groups"][0]["manifold"] = json.dumps(record)
    on(make(4.0)).load_state_dict(saved)
