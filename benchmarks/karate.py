"""The karate club: our recipe in H^{3,2} and in hyperbolic space, beside Law and Stam's method.

`--tune` reruns the grid from which both recipes were chosen, on seeds of its own.
"""

import argparse
import functools
import itertools
import statistics
import time

import networkx as nx
import torch

import torch_semiriem as sr
from benchmarks.harness import load_example, print_table

example = load_example("karate")
GRAPH = nx.karate_club_graph()
RANKING = example.Ranking(GRAPH)
ULTRAHYPERBOLIC, HYPERBOLIC = sr.PseudoHyperbolic(3, 2), sr.Hyperbolic(4)
HYPERBOLIC_RECIPE = example.Recipe(lr=0.03, first_smooth=4.0, last_smooth=1.0)
# On seed 0, a step of 1e-7 does worse than 3e-7, and one of 3e-6 ends in NaN.
LAW_AND_STAM_RATES = {"their step 1e-6": 1e-6, "tuned step 3e-7": 3e-7}
TUNING_SEEDS, SEEDS = range(4), range(200, 210)
GRID = list(itertools.product((0.03, 0.1, 0.3), ((1.0, 0.1), (2.0, 0.3), (4.0, 1.0))))


def law_and_stam(graph, space, rate, steps=10_000):
    """Their method as their paper describes it: fixed geodesic steps along -Π(J Df)."""
    signs = torch.tensor([-1.0] * space.p + [1.0] * space.q, dtype=torch.float64)
    x = space.origin(dtype=torch.float64) + 0.2 * torch.rand(len(graph), len(signs)) - 0.1
    x = x / (signs * x * x).sum(-1, keepdim=True).abs().sqrt()
    for _ in range(steps):
        loss = RANKING.loss(RANKING.dissimilarities(space, x.requires_grad_()))
        (egrad,), x = torch.autograd.grad(loss, x), x.detach()
        x = space.expmap(x, -rate * space.proju(x, signs * space.proju(x, signs * egrad)))
    return x


def measure(name, method, space, seeds):
    scores, seconds = [], []
    for seed in seeds:
        torch.manual_seed(seed)
        start = time.perf_counter()
        scores.append(RANKING.score(space, method(GRAPH, space)))
        seconds.append(time.perf_counter() - start)
    losses, counts = zip(*scores, strict=True)
    spread = f"{statistics.median(counts):,.0f} ({min(counts):,} to {max(counts):,})"
    return name, len(seeds), f"{statistics.median(losses):.0f}", spread, f"{max(seconds):.1f}"


def rows():
    yield measure("H^{3,2}, ours", example.embed, ULTRAHYPERBOLIC, SEEDS)
    tuned = functools.partial(example.embed, recipe=HYPERBOLIC_RECIPE)
    yield measure("hyperbolic, ours", tuned, HYPERBOLIC, SEEDS)
    for label, rate in LAW_AND_STAM_RATES.items():
        method = functools.partial(law_and_stam, rate=rate)
        yield measure(f"H^{{3,2}}, Law and Stam, {label}", method, ULTRAHYPERBOLIC, SEEDS[:3])


def tuning_rows():
    for space, (rate, smooth) in itertools.product((ULTRAHYPERBOLIC, HYPERBOLIC), GRID):
        method = functools.partial(
            example.embed, recipe=example.Recipe(example.Recipe().steps, rate, *smooth)
        )
        yield measure(f"{space}, lr {rate}, smooth {smooth}", method, space, TUNING_SEEDS)


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    torch.set_num_threads(1)
    misordered = f"misordered of {RANKING.comparisons:,}: median (range)"
    header = ["space, method", "seeds", "median loss", misordered, "slowest run, s"]
    print_table("Karate club", header, tuning_rows() if parser.parse_args(argv).tune else rows())


if __name__ == "__main__":
    main(None)
