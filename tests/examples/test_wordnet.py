import math

import numpy as np
import pytest
import torch

import torch_semiriem as sr
from tests import made_up_wordnet
from tests.scripts import load_example

example, tasks = load_example("wordnet"), load_example("wordnet_task")
SPACE = sr.Hyperbolic(5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    synsets = made_up_wordnet.tree(4, 3) | {"hybrid": ["entity_0_0", "entity_1"]}
    return made_up_wordnet.write(tmp_path_factory.mktemp("wordnet"), synsets)


@pytest.fixture(scope="module")
def hierarchy(folder):
    return example.read_hierarchy(folder=folder)


@pytest.fixture(scope="module")
def task(hierarchy):
    return tasks.Task(hierarchy)


@pytest.fixture(scope="module")
def ancestors(hierarchy):
    found = {}
    for node, above in hierarchy.pairs.tolist():
        found.setdefault(node, set()).add(above)
    return found


@pytest.fixture
def run(folder):
    common = ["--wordnet", folder, "--subtree", "entity.n.01"]
    return lambda *options: example.main(list(map(str, [*common, *options])))


def score_by_sorting(ancestors, distances):
    ranks, precisions = [], []
    for node, own in ancestors.items():
        others = set(range(len(distances))) - {node}
        order = sorted(others, key=lambda other: (distances[node][other], other in own))
        places = [place for place, other in enumerate(order, 1) if other in own]
        ranks += [place - before for before, place in enumerate(places)]
        precisions.append(np.mean([found / place for found, place in enumerate(places, 1)]))
    return np.mean(ranks), np.mean(precisions)


@pytest.mark.parametrize("distinct", [1, 5, 1000])
def test_scores_as_sorting_does_with_ties_against(task, ancestors, distinct, monkeypatch):
    monkeypatch.setattr(tasks, "BLOCK", 7 * task.count)
    points = SPACE.random(distinct, 6, std=1.0).double()[torch.randint(distinct, (task.count,))]
    expected = score_by_sorting(ancestors, SPACE.dist(points[:, None], points).tolist())
    assert task.score(SPACE, points) == pytest.approx(expected)


def test_a_collapsed_embedding_ranks_every_ancestor_last(task):
    intruders = task.count - 1 - task.depths
    mean_rank = task.score(SPACE, SPACE.origin(task.count, 6)).mean_rank
    assert mean_rank == pytest.approx(np.average(1 + intruders, weights=task.depths))


def test_nan_is_an_error_even_outside_the_sample(task):
    points = SPACE.random(task.count, 6)
    points[0, 1] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        task.score(SPACE, points, sample=1)


def test_a_batch_holds_the_pairs_of_its_nodes(task, hierarchy):
    nodes = np.random.default_rng(0).permutation(task.nodes)
    above, owners = task.pairs(nodes)
    assert sorted(np.stack([nodes[owners], above], 1).tolist()) == hierarchy.pairs.tolist()


@pytest.mark.parametrize("hard", [False, True])
def test_negatives_cover_all_but_the_node_and_its_ancestors(task, ancestors, hard):
    random, rivals = np.random.default_rng(0), task.no_rivals() if hard else None
    drawn = np.hstack([task.negatives(task.nodes, random, rivals) for _ in range(60)])
    for node, row in zip(task.nodes, drawn, strict=True):
        assert set(row) == set(range(task.count)) - ancestors[node] - {node}


def test_hard_negatives_favour_siblings(task, hierarchy):
    node, sibling = map(hierarchy.names.index, ["entity_3_3_0.n.01", "entity_3_3_1.n.01"])
    nodes, random = np.full(200, node), np.random.default_rng(0)
    uniform, hard = (task.negatives(nodes, random, rivals) for rivals in (None, task.no_rivals()))
    assert (hard == sibling).sum() > 1.5 * (uniform == sibling).sum()


def test_rivals_are_the_closest_distinct_negatives(task):
    rivals, negatives = task.no_rivals(), np.array([[*range(60, 20, -1), *[21] * 10]])
    tasks.remember_rivals(rivals, np.array([7]), negatives, negatives.astype(np.float32))
    assert sorted(rivals[7]) == list(range(21, 21 + tasks.RIVALS))


def test_the_loss_is_a_softmax_for_each_pair():
    near, far, owners = torch.rand(5), torch.rand(2, 50), torch.tensor([0, 0, 1, 1, 1])
    logits = -torch.cat([near[:, None], far[owners]], 1)
    torch.testing.assert_close(tasks.loss(near, owners, far), -logits.log_softmax(1)[:, 0].sum())


def test_reconstructs_a_hierarchy(run, tmp_path, capsys):
    score = run("--epochs", 150, "--output", tmp_path / "tree.png")
    assert score.map > 0.95
    assert score.mean_rank < 1.2
    printed = capsys.readouterr()
    assert f"MAP {score.map:.4f}" in printed.out
    assert "150/150" in printed.err
    assert (tmp_path / "tree.png").read_bytes().startswith(b"\x89PNG")


def test_a_longer_run_takes_a_lower_rate_unless_told_otherwise(task):
    recipes = [{"epochs": 10}, {"epochs": 6000}, {"epochs": 6000, "lr": 0.3}]
    rates = [example.Trainer(task, SPACE, example.Recipe(**r)).recipe.lr for r in recipes]
    assert rates == pytest.approx([0.1, 0.01, 0.3])


def test_takes_a_signature_and_a_dtype(run, tmp_path):
    options = "--signature", 2, 4, "--dtype", "float64", "--smooth", 0.3, "--epochs", 60
    assert run(*options, "--checkpoint", tmp_path / "run.pt").map > 0.5
    points = torch.load(tmp_path / "run.pt")["table"]["weight"]
    assert points.dtype == torch.float64
    sr.PseudoHyperbolic(2, 4).assert_check_point_on_manifold(points)


def test_resumes_bit_for_bit_after_an_interruption(run, tmp_path, monkeypatch, capsys):
    whole, resumed = tmp_path / "whole.pt", tmp_path / "resumed.pt"
    run("--epochs", 10, "--checkpoint", whole)
    run_epoch, epochs = example.Trainer.run_epoch, []

    def interrupted(trainer, done):
        epochs.append(trainer.epoch)
        value = run_epoch(trainer, done)
        if len(epochs) == 8:
            raise KeyboardInterrupt
        return value

    monkeypatch.setattr(example, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr(example.Trainer, "run_epoch", interrupted)
    with pytest.raises(SystemExit, match="130"):
        run("--epochs", 10, "--checkpoint", resumed)
    assert "the same command resumes" in capsys.readouterr().err
    run("--epochs", 10, "--checkpoint", resumed)
    assert epochs == [*range(8), 7, 8, 9]
    assert torch.equal(*(torch.load(path)["table"]["weight"] for path in (whole, resumed)))


def test_leaves_another_runs_file_alone(run, tmp_path, capsys):
    path = tmp_path / "run.pt"
    run("--epochs", 1, "--subtree", "entity_2.n.01", "--checkpoint", path)
    saved = path.read_bytes()
    for content, message in (saved, "other nodes: 21, not 86"), (saved[:99], "not a checkpoint"):
        path.write_bytes(content)
        with pytest.raises(SystemExit, match="1"):
            run("--epochs", 1, "--checkpoint", path)
        assert message in capsys.readouterr().err
        assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--epochs", 0], "--epochs must be positive"),
        (["--lr", "nan"], "--lr must be positive"),
        (["--hard", 2], "--hard must be from 0 to 1"),
        (["--signature", 0, 5], "--signature needs"),
        (["--checkpoint", "nowhere/run.pt"], "a folder that exists"),
        (["--wordnet", "nowhere"], "wordnet-base"),
        (["--subtree", "hybrid.n.01"], "nothing to rank"),
    ],
)
def test_bad_options_get_a_message(run, options, message, capsys):
    with pytest.raises(SystemExit):
        run(*options)
    assert message in capsys.readouterr().err
