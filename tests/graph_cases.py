"""What `sr.graph` saves. Run this module at a release to record what is not recorded yet."""

import functools
from unittest import mock

import networkx as nx
import torch

import torch_semiriem as sr
from tests.checkpoint_cases import FIXTURES

STORED = FIXTURES / "graph-0.2"
EPOCHS = 6


def ring(count, directed=False):
    """Each node is joined to the next and, more lightly, to the third after it."""
    steps = [(1, 2.0), (3, 1.0)]
    edges = [(f"n{i}", f"n{i + k}", weight) for k, weight in steps for i in range(count - k)]
    return sr.graph.as_graph(edges, directed=directed)


# One run for each kind of loss and of negatives.
RUNS = {
    "all": {"graph": ring(20), "space": sr.Hyperbolic(2), "batch_size": 8},
    "time-decay": {"graph": ring(20), "space": sr.Minkowski(1, 2), "time_decay": 3.0},
    "drawn": {"graph": ring(401), "space": sr.Product(sr.Minkowski(1, 0), sr.Minkowski(0, 1))},
    "order": {"graph": ring(20, directed=True), "space": sr.DeSitter(2)},
}
# The checkpoints of these are of format 3, which also records the likelihood and the start.
SINCE_0_3 = {
    "warm-fermi-dirac": {
        "graph": ring(20, directed=True),
        "space": sr.DeSitter(2),
        "likelihood": "fermi-dirac",
        "init": sr.graph.Embedding.load(STORED / "order.pt"),
    },
}
RUNS |= SINCE_0_3


def folder_of(name):
    return FIXTURES / "graph-0.3" if name in SINCE_0_3 else STORED


def run(name, **options):
    return sr.graph.embed(**RUNS[name], seed=3, epochs=EPOCHS, dtype=torch.float64, **options)


def interrupt(name, path):
    """Leave the checkpoint that is written after the first epoch."""
    save = torch.save

    def only_once(*given):
        if path.exists():
            raise KeyboardInterrupt
        save(*given)

    with mock.patch("torch.save", only_once):
        try:
            run(name, checkpoint=path)
        except KeyboardInterrupt:
            return
    raise AssertionError("the run was not interrupted")


def objects():
    graph = sr.graph.as_graph(nx.karate_club_graph())
    embedding = run("order")
    return {
        "graph": graph,
        "embedding": embedding,
        "nearest": embedding.nearest("n3", 4),
        "candidates": sr.graph.compare(graph, 2, spaces=[sr.Hyperbolic(2)], epochs=EPOCHS),
    }


def record_what_is_missing():
    makers = {STORED / "objects.pickle": lambda path: torch.save(objects(), path)}
    makers[STORED / "order.csv"] = run("order").save
    for name in RUNS:
        makers[folder_of(name) / f"{name}.pt"] = run(name).save
        makers[folder_of(name) / f"{name}-interrupted.pt"] = functools.partial(interrupt, name)
    for path, make in makers.items():
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            make(path)


if __name__ == "__main__":
    record_what_is_missing()
