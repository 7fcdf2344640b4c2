"""Cora in 16 dimensions: our layers in three spaces beside PyTorch Geometric's `GCNConv`.

Each model takes the recipe of one grid that validates best on seeds of its own.
"""

import argparse
import functools
import statistics

import torch
from torch.nn import functional
from torch_geometric import seed_everything
from torch_geometric.datasets import Planetoid
from torch_geometric.nn import GCNConv, SimpleConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm

import torch_semiriem as sr
from benchmarks.harness import load_example, print_table, seconds_per_call
from benchmarks.step import keep_freed_memory

example = load_example("cora")
SPACES = {
    "two time axes": sr.PseudoHyperbolic(2, 15),
    "hyperbolic": sr.Hyperbolic(16),
    "Euclidean": sr.Minkowski(0, 16),
}
TUNING_SEEDS, SEEDS = range(100, 102), range(10)
DROPOUTS = [{"word_dropout": 0.5, "dropout": 0.5}, {"word_dropout": 0.7, "dropout": 0.2}]
CLASSIFY_GRID = [{"hops": hops, **dropouts} for hops in (2, 3) for dropouts in DROPOUTS]
LINK_GRID = [{"word_dropout": rate, "lr": lr} for rate in (0.4, 0.7) for lr in (0.02, 0.04)]
PROBLEMS = {
    "labels": ("classify", example.Recipe(), CLASSIFY_GRID),
    "consistency": ("classify", example.Recipe(epochs=150, consistency=1.0), CLASSIFY_GRID),
    "links": ("link", example.RECIPES["link"], LINK_GRID),
}


class GCN(torch.nn.Module):
    """Kipf and Welling's two layers, with the edge weights computed once; then any further hops."""

    def __init__(self, task, recipe, outputs=None):
        super().__init__()
        self.recipe, self.graph, self.hop = recipe, None, SimpleConv()
        self.first = GCNConv(task.words.shape[1], example.DIMENSION, normalize=False)
        self.second = GCNConv(example.DIMENSION, outputs or task.classes, normalize=False)

    def forward(self, words, edges):
        self.graph = self.graph or gcn_norm(edges, num_nodes=words.shape[0])
        x = self.first(words, *self.graph).relu()
        x = self.second(functional.dropout(x, self.recipe.dropout, self.training), *self.graph)
        for _ in range(self.recipe.hops - 2):
            x = self.hop(x, *self.graph)
        return x


class GCNLinker(torch.nn.Module):
    def __init__(self, task, recipe, by_distance):
        super().__init__()
        self.encoder, self.by_distance = GCN(task, recipe, example.DIMENSION), by_distance
        self.threshold = torch.nn.Parameter(torch.tensor(2.0 if by_distance else 0.0))

    def forward(self, words, edges, pairs):
        x = self.encoder(words, edges)
        left, right = (x.index_select(0, nodes) for nodes in pairs)
        terms = -(left - right).square() if self.by_distance else left * right
        return self.threshold + terms.sum(-1)


def contenders(task):
    ours = example.TASKS[task][1]
    models = {name: functools.partial(ours, space=space) for name, space in SPACES.items()}
    if task == "classify":
        return {**models, "GCNConv": GCN}
    return {
        **models,
        "GCNConv, distance": functools.partial(GCNLinker, by_distance=True),
        "GCNConv, dot product": functools.partial(GCNLinker, by_distance=False),
    }


def scores(data, name, make_model, recipe, seeds):
    """The validation scores and the test scores. A seed also draws the held-out edges."""
    found = []
    for seed in seeds:
        seed_everything(seed)
        task = example.TASKS[name][0](data)
        found.append(example.fit(make_model(task, recipe), task, recipe))
    return list(zip(*found, strict=True))


def score_rows(data, name, base, grid):
    for label, make_model in contenders(name).items():
        run = functools.partial(scores, data, name, make_model)
        validated = [sum(run(base._replace(**choice), TUNING_SEEDS)[0]) for choice in grid]
        choice = grid[validated.index(max(validated))]
        validation, test = run(base._replace(**choice), SEEDS)
        yield (
            label,
            ", ".join(f"{key} {value}" for key, value in choice.items()),
            f"{statistics.mean(validation):.3f}",
            f"{statistics.mean(test):.3f} ± {statistics.stdev(test):.3f}",
        )


def time_rows(data):
    for name, hops in [("classify", 2), ("classify", 3), ("link", 2)]:
        recipe, epochs = example.RECIPES[name]._replace(hops=hops), {}
        for label, make_model in list(contenders(name).items())[: len(SPACES) + 1]:
            task = example.TASKS[name][0](data)
            model = make_model(task, recipe)
            optimizer = torch.optim.Adam(model.parameters(), recipe.lr)
            epochs[label] = functools.partial(
                example.train_epoch, model, optimizer, task, recipe, 1
            )
        *ours, theirs = seconds_per_call(epochs, rounds=15, min_time=0.1).values()
        ratios = (f"{1e3 * own:.1f} ({own / theirs:.2f}×)" for own in ours)
        yield name, hops, *ratios, f"{1e3 * theirs:.1f}"


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", default=example.FOLDER, help="holds Cora/raw")
    parser.add_argument("--only", choices=[*PROBLEMS, "time"])
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    keep_freed_memory()
    data = Planetoid(options.folder, "Cora")[0]
    for title, problem in PROBLEMS.items():
        if options.only in (None, title):
            header = ["model", "chosen", "validation", f"test {example.TASKS[problem[0]][2]}"]
            print_table(f"Cora: {title}", header, score_rows(data, *problem))
    if options.only in (None, "time"):
        print_table("Cora: an epoch, ms", ["task", "hops", *SPACES, "GCNConv"], time_rows(data))


if __name__ == "__main__":
    main(None)
