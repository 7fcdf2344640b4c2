"""`embed` in two processes, which this module is run as."""

import contextlib
import sys

import networkx as nx
import pytest
import torch

import torch_semiriem as sr
from tests.integration import two_processes
from torch_semiriem.graph._learning import checkpoint, interval_loss, processes
from torch_semiriem.graph._learning.model import Model

GRAPH, SPACE = nx.powerlaw_cluster_graph(101, 2, 0.5, seed=0), sr.Minkowski(1, 3)
SHORT = {"epochs": 3, "dtype": torch.float64, "batch_size": 40}


def scenarios(folder):
    rank, ranked = torch.distributed.get_rank(), []
    call = interval_loss.IntervalLoss.__call__
    interval_loss.IntervalLoss.__call__ = lambda *given: ranked.extend(given[2]) or call(*given)
    yield "all", sr.graph.embed(GRAPH, SPACE, **SHORT).points
    yield "ranked", len(ranked)
    yield "own", sr.graph.embed(GRAPH, SPACE, seed=rank, distributed=False, **SHORT).points
    try:
        sr.graph.embed(GRAPH, SPACE, seed=rank)
    except ValueError as error:
        yield "refusal", str(error)
    interval_loss._MOST_FUSED = 10
    checkpoint._SECONDS_BETWEEN_SAVES, advance, rivals = 0, Model.advance, {}

    def watched(model, *given):
        if model.epoch == 60 and name == "cut":
            raise KeyboardInterrupt
        loss = advance(model, *given)
        rivals[name] = torch.tensor(model.rivals)
        epochs.append(model.epoch)
        return loss

    Model.advance = watched
    for name, path in ("drawn", None), ("cut", folder / "run.pt"), ("resumed", folder / "run.pt"):
        epochs = []
        with contextlib.suppress(KeyboardInterrupt):
            yield name, sr.graph.embed(GRAPH, SPACE, epochs=100, checkpoint=path).points
        torch.distributed.barrier()
    yield "rivals", rivals["drawn"]
    yield "epochs", epochs
    torch.distributed.destroy_process_group()
    store = (folder / "again").as_uri()
    torch.distributed.init_process_group("cuda:gloo", store, rank=rank, world_size=2)
    try:
        sr.graph.embed(GRAPH, SPACE)
    except ValueError as error:
        yield "no CPU", str(error)
    torch.distributed.destroy_process_group()
    torch.distributed.init_process_group("gloo", f"{store}-more", rank=rank, world_size=2)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return two_processes.launch(sys.modules[__name__], tmp_path_factory.mktemp("team"))


@pytest.mark.slow
def test_two_processes_share_the_rows_and_reach_the_result_of_one(ranks):
    assert sum(rank["ranked"] for rank in ranks) == 3 * 101
    assert abs(ranks[0]["ranked"] - ranks[1]["ranked"]) <= 9
    assert torch.equal(ranks[0]["all"], ranks[1]["all"])
    torch.testing.assert_close(ranks[0]["all"], sr.graph.embed(GRAPH, SPACE, **SHORT).points)


@pytest.mark.slow
def test_they_agree_on_drawn_negatives_and_on_the_checkpoint(ranks):
    first, *others = (rank[name] for rank in ranks for name in ("drawn", "resumed"))
    assert all(torch.equal(first, other) for other in others)
    assert ranks[0]["epochs"] == ranks[1]["epochs"] == list(range(61, 101))
    assert torch.equal(ranks[0]["rivals"], ranks[1]["rivals"])
    assert sr.graph.evaluate(sr.graph.Embedding(range(101), first, SPACE), GRAPH).map > 0.85


@pytest.mark.slow
def test_different_calls_are_refused_unless_each_is_to_run_alone(ranks):
    for seed, rank in enumerate(ranks):
        assert "differ in seed: 0, 1" in rank["refusal"]
        assert torch.equal(rank["own"], sr.graph.embed(GRAPH, SPACE, seed=seed, **SHORT).points)


@pytest.mark.slow
def test_a_group_that_cannot_serve_the_device_is_refused_with_the_way_out(ranks):
    for rank in ranks:
        assert "(cuda:gloo) cannot send tensors of the cpu" in rank["no CPU"]
        assert "backend='cpu:gloo,cuda:nccl'" in rank["no CPU"]


def test_a_stray_world_size_is_refused_with_the_way_out(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(ValueError, match=r"there is no RANK.*distributed=False"):
        sr.graph.embed(GRAPH, SPACE)
    assert len(sr.graph.embed(GRAPH, SPACE, epochs=1, distributed=False)) == 101


@pytest.fixture
def calls(monkeypatch):
    """Stand-ins for torchrun, four GPUs and NCCL, which note what is asked of them."""
    noted = []

    @contextlib.contextmanager
    def selected(index):
        noted.append(("select", index))
        yield

    given = {
        "WORLD_SIZE": "4",
        "RANK": "2",
        "LOCAL_RANK": "2",
        "MASTER_ADDR": "x",
        "MASTER_PORT": "1",
    }
    for name, value in given.items():
        monkeypatch.setenv(name, value)
    for name, value in {
        "accelerator.device_index": selected,
        "accelerator.device_count": lambda: 4,
        "accelerator.current_device_index": lambda: 0,
        "distributed.init_process_group": lambda backend: noted.append(("group", backend)),
        "distributed.get_backend_config": lambda: "cuda:nccl",
        "distributed.get_rank": lambda: 2,
        "distributed.get_world_size": lambda: 4,
        "zeros": lambda *_, **__: None,
    }.items():
        monkeypatch.setattr(f"torch.{name}", value)
    monkeypatch.setattr(processes.Processes, "total", lambda *_: noted.append(("sum",)))
    return noted


@pytest.mark.parametrize(("device", "index"), [("cuda", 2), ("cuda:1", 1)])
def test_each_process_selects_its_gpu_before_it_meets_the_others(device, index, calls):
    with processes.joined(True, torch.device(device)):
        pass
    assert calls == [("select", index), ("group", "nccl"), ("sum",)]


@pytest.mark.parametrize("rank", ["4", "-1", "first"])
def test_a_rank_that_nobody_waits_for_is_refused(rank, calls, monkeypatch):
    monkeypatch.setenv("RANK", rank)
    with pytest.raises(ValueError, match=r"no RANK from 0 to 3\. Start with torchrun"):
        sr.graph.embed(GRAPH, SPACE)
    assert calls == []


if __name__ == "__main__":
    two_processes.record(scenarios)
