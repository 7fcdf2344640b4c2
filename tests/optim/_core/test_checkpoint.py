"""Every optimizer resumes exactly, refuses what is not its own, and loads every stored format."""

import copy
import io
import json

import pytest
import torch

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
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    else:
        assert found == expected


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
