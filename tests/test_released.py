"""Programs written for an earlier release still run, and its whole pickles still load."""

import json

import pytest
import torch

import torch_semiriem as sr
from tests import released_cases as released


def stored(pattern):
    paths = sorted(released.PICKLES.glob(f"{pattern}.pickle"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


@pytest.mark.slow
@stored("space-*")
def test_a_pickled_space_and_its_table_keep_their_geometry_and_train(path):
    case = torch.load(path, weights_only=False)
    space, table = case["space"], case["table"]
    assert repr(space) == case["repr"]
    assert table.weight.manifold is table.manifold is case["points"].manifold is space
    torch.testing.assert_close(released.geometry_of(space, table.weight.data), case["geometry"])
    sr.check_manifold(space)

    optimizer, losses = sr.SemiRiemAdam(table.parameters(), lr=0.01), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(released.cost(table(torch.arange(3))))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]
    assert space.check_point_on_manifold(table.weight)
    assert sr.minimize(released.cost, case["points"], space, max_iter=2).nit > 0


@stored("optimizer-*")
def test_a_pickled_optimizer_goes_on_as_it_would_have(path):
    case = torch.load(path, weights_only=False)
    model, optimizer = case["run"]
    torch.testing.assert_close(released.advance(model, optimizer), case["continued"])
    optimizer.load_state_dict(optimizer.state_dict())


def test_pickled_results_and_averages_load_whole():
    case = torch.load(released.PICKLES / "results.pickle", weights_only=False)
    result, average = case["minimize"], case["average"]
    assert isinstance(result, sr.MinimizeResult)
    assert result.status is sr.Status.CONVERGED
    assert result.fun == result.history["fun"][-1] == pytest.approx(released.cost(result.x).item())
    assert case["check"].slope == pytest.approx(2, abs=0.1)
    average.update_parameters(sr.nn.ManifoldEmbedding(3, sr.Hyperbolic(2), std=1.0))
    assert sr.Hyperbolic(2).check_point_on_manifold(average(torch.arange(3)))


@stored("links-*")
def test_a_pickled_link_model_predicts_what_it_predicted(path):
    case = torch.load(path, weights_only=False)
    model, pairs = case["model"], [pair for *pair, _ in case["top"]]
    probabilities = pytest.approx([probability for *_, probability in case["top"]], rel=1e-4)
    assert [probability for *_, probability in model.top(5)] == probabilities
    assert model.score(pairs).tolist() == probabilities
    assert model.check.edges > 0
    assert sr.graph.evaluate(model, pairs, known=case["graph"]).map > 0.5
    assert sr.graph.LinkModel.fit(case["graph"], geometry=False).names == model.names


def test_layers_give_what_they_gave_from_a_pickle_and_from_a_state_dict():
    case = torch.load(released.PICKLES / "layers.pickle", weights_only=False)
    torch.testing.assert_close(released.outputs_of(case["layers"]), case["outputs"])
    layers = released.layers()
    for name, layer in layers.items():
        layer.load_state_dict(case["states"][name])
    torch.testing.assert_close(released.outputs_of(layers), case["outputs"])


def test_every_released_name_takes_the_calls_that_it_took():
    faults = []
    for name, before in json.loads(released.SIGNATURES.read_text("utf-8")).items():
        value = sr
        for part in name.split("."):
            value = getattr(value, part)
        if before is not None:
            now = released.parameters_of(value)
            faults += [(name, fault) for fault in released.breaks(before, now)]
    assert faults == []


@pytest.mark.parametrize(
    "now",
    [
        lambda y, x=1, *, z=2: None,
        lambda x, y=3, *, z=2: None,
        lambda x, y=1: None,
        lambda x, y=1, *, z=2, new: None,
    ],
)
def test_a_break_of_a_signature_is_seen(now):
    before = released.parameters_of(lambda x, y=1, *, z=2: None)
    assert any(released.breaks(before, released.parameters_of(now)))


def test_the_examples_keep_their_flags():
    now = released.flags_of_examples()
    for name, flags in json.loads(released.FLAGS.read_text("utf-8")).items():
        assert set(flags) <= set(now.get(name, ())), name


def test_the_commands_take_the_lines_that_they_took():
    record, now = json.loads(released.COMMANDS.read_text("utf-8")), released.arguments_of_commands()
    assert record.keys() <= now.keys()
    for name, argument in now.items():
        if name in record:
            assert list(released.argument_breaks(record[name], argument)) == [], name
        elif f"{name.split()[0]} -h" in record:
            assert not argument["required"], name


@pytest.mark.parametrize(
    "change", [{"nargs": 2}, {"default": "2"}, {"required": True}, {"choices": ["a"]}]
)
def test_a_break_of_a_flag_is_seen(change):
    before = {"nargs": None, "default": "1", "required": False, "choices": ["a", "b"]}
    assert not any(released.argument_breaks(before, before))
    assert any(released.argument_breaks(before, before | change))


def test_recording_pins_a_new_argument_and_forgets_none():
    first, more = map(released.parameters_of, (lambda x, y=1: None, lambda x, y=1, z=2: None))
    record = {"grown": first, "shrunk": more, "gone": first}
    found = released.extended(record, {"grown": more, "shrunk": first}, released.breaks)
    assert found == {"grown": more, "shrunk": more, "gone": first}
