"""Held-out links of directed graphs: spacetimes beside Euclidean and hyperbolic space.

`--tune` reruns the grid from which every recipe below was chosen, on a seed of its own.
"""

import argparse
import functools
import statistics

import torch

import torch_semiriem as sr
from benchmarks.harness import load_example, print_table

example = load_example("spacetime")
DIMENSION, STEPS, TUNING_SEED, SEEDS = 5, 3000, 100, range(3)
RATES, RADII, SPREAD = (0.03, 0.3, 1.0, 3.0), (1, 10, 100), 0.01


class Depth(example.Spacetime):
    """Direction without time: a descendant is near its ancestor, and further from the origin."""

    def __init__(self, nodes, space, std):
        super().__init__(nodes, space, std)
        self.slope = torch.nn.Parameter(torch.ones(()))
        self.margin = torch.nn.Parameter(torch.zeros(()))

    def score(self, x, y):
        space = self.table.manifold
        descent = space.dist(space.origin(), y) - space.dist(space.origin(), x)
        return self.slope * descent - space.dist(x, y) + self.margin


# Each model, its space for a given radius, and its tuned radius and learning rate.
MODELS = {
    "Minkowski": (example.Spacetime, lambda _: sr.Minkowski(1, DIMENSION - 1), None, 1.0),
    "de Sitter": (example.Spacetime, functools.partial(sr.DeSitter, DIMENSION), 1, 0.3),
    "Euclidean": (Depth, lambda _: sr.Minkowski(0, DIMENSION), None, 1.0),
    "hyperbolic": (Depth, functools.partial(sr.Hyperbolic, DIMENSION), 100, 0.3),
}


def recipe_for(radius, rate):
    return example.Recipe(STEPS, rate, SPREAD / (radius or 1))


def precision(make_links, kind, space, recipe, seed):
    torch.manual_seed(seed)
    links = make_links()
    hidden = example.hold_out(len(links))
    model = example.train(kind(len(links), space, recipe.std), links, hidden, recipe)
    return example.evaluate(model, links, hidden)


def row(graph, make_links, name, kind, space, recipe):
    found = [precision(make_links, kind, space, recipe, seed) for seed in SEEDS]
    return graph, name, f"{statistics.median(found):.3f}", f"{min(found):.3f} to {max(found):.3f}"


def rows(mammals):
    plain = example.Spacetime, sr.Minkowski(1, 2), example.Recipe()
    yield row("500 events", lambda: example.scattered_events(500), "Minkowski, 3", *plain)
    for name, (kind, space, radius, rate) in () if mammals is None else MODELS.items():
        tuned = kind, space(radius), recipe_for(radius, rate)
        yield row("mammals", lambda: mammals, f"{name}, {DIMENSION}", *tuned)


def tuning_rows(mammals):
    for name, (kind, space, is_curved, _) in MODELS.items():
        for radius in RADII if is_curved else [None]:
            trials = ((kind, space(radius), recipe_for(radius, rate)) for rate in RATES)
            found = (precision(lambda: mammals, *trial, TUNING_SEED) for trial in trials)
            yield name, radius or "", *(f"{value:.3f}" for value in found)


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    torch.set_num_threads(1)
    tune = parser.parse_args(argv).tune
    try:
        mammals = example.hypernym_links("mammal.n.01")
    except FileNotFoundError as error:
        print(f"\nThe mammals are skipped: {error}")
        mammals = None
    if tune and mammals is not None:
        print_table("By learning rate", ["model", "radius", *map(str, RATES)], tuning_rows(mammals))
    else:
        header = ["graph", "space, dimension", "average precision", f"over {len(SEEDS)} seeds"]
        print_table("Directed links", header, rows(mammals))


if __name__ == "__main__":
    main(None)
