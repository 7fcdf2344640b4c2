import pytest
import torch

from tests.scripts import load_example

geometric = pytest.importorskip("torch_geometric")
cora = load_example("cora")


def made_up_citations(papers=120, classes=3):
    """Papers that cite within their class, and use its words a little more than the others."""
    labels, order = torch.arange(papers) % classes, torch.arange(papers)
    words = torch.rand(papers, 30) < 0.1 + 0.4 * (labels[:, None] == torch.arange(30) % classes)
    cites = (torch.rand(papers, papers) < 0.2) & (labels[:, None] == labels)
    edges = geometric.utils.to_undirected(cites.triu(1).nonzero().T)
    masks = {"train_mask": order < 15, "val_mask": order // 30 == 1, "test_mask": order >= 60}
    return geometric.data.Data(words.float(), edges, y=labels, **masks)


def test_both_tasks_are_learnt_from_the_given_folder(monkeypatch, capsys):
    graphs = {("somewhere", "Cora"): [made_up_citations()]}
    monkeypatch.setattr(cora, "Planetoid", lambda *where: graphs[where])
    results = cora.main(["--folder=somewhere", "--time-axes=3", "--epochs=20"])
    assert results["classify"] > 0.9
    assert results["link"] > 0.75
    assert "link in PseudoHyperbolic(3, 14" in capsys.readouterr().out


def test_no_held_out_edge_is_seen_in_training():
    task = cora.LinkPrediction(made_up_citations())
    seen = set(map(tuple, task.train.edge_index.T.tolist()))
    for part in task.held_out:
        pairs = part.edge_label_index.T.tolist()
        assert pairs
        assert seen.isdisjoint(map(tuple, pairs))


def test_the_epoch_is_chosen_on_validation_and_a_tie_is_no_win(monkeypatch):
    task, recipe = cora.Classification(made_up_citations()), cora.Recipe(epochs=11)
    checks = iter([[0.5, 0.9], [0.7, 0.1], [0.6, 1.0]])
    monkeypatch.setattr(task, "scores", lambda model: next(checks))
    model = cora.Classifier(task, recipe, cora.sr.Hyperbolic(2))
    assert cora.fit(model, task, recipe) == [0.7, 0.1]
    assert cora.auc(torch.tensor([3.0, 1, 1, 0]), torch.tensor([1, 1, 0, 0])) == 0.75


@pytest.mark.parametrize("flag", ["--time-axes=0", "--time-axes=17", "--epochs=0"])
def test_impossible_flags_are_refused(flag, capsys):
    with pytest.raises(SystemExit):
        cora.main([flag])
    assert f"{flag.partition('=')[0]} must be" in capsys.readouterr().err


def test_the_benchmark_trains_every_contender():
    from benchmarks import cora as benchmark

    data, recipe = made_up_citations(), cora.Recipe(epochs=1, hops=3)
    for name in cora.TASKS:
        for make_model in benchmark.contenders(name).values():
            (validation,), (test,) = benchmark.scores(data, name, make_model, recipe, [0])
            assert 0 < validation <= 1 and 0 < test <= 1
