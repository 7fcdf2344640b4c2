"""Every optimizer on full-batch graph embeddings: the loss against time, and Newton beside CG.

All start from the same points, in float64 on one thread, and times are those of the processor.
SGD and both Adams get the best rate of one grid, by the loss at the end of a shorter run.
"""

import argparse
import functools
import math
import pathlib
import statistics
import time
import warnings

import geoopt
import networkx as nx
import torch
from matplotlib import pyplot

import torch_semiriem as sr
from benchmarks.harness import print_table

TOL = 1e-5
RATES = [10 ** (power / 2) for power in range(-4, 4)]
# The share of a run's time that each rate is tried for.
TRIAL = 0.2
SOLVERS = {"CG": "cg", "L-BFGS": "lbfgs", "Newton": "newton", "trust region": "trust-region"}
NAMES = ["SGD", "Adam", *SOLVERS, "geoopt Adam", "geoopt line search"]
RACES = {
    "Les Misérables": nx.les_miserables_graph,
    "Florentine families": nx.florentine_families_graph,
    "caves": functools.partial(nx.connected_caveman_graph, 6, 6),
    "random": functools.partial(nx.gnm_random_graph, 50, 150, seed=2),
    "scale-free": functools.partial(nx.barabasi_albert_graph, 100, 2, seed=1),
}


def stress(hops):
    """The mean squared error of the intervals as squared hop counts."""
    return lambda intervals: (intervals - hops.square()).square().mean()


def links(hops):
    """A logistic loss that weighs edges and other pairs alike.

    Its labels are smoothed, since otherwise it would have no minimum.
    """
    edges, others = (hops == 1).double(), (hops > 1).double()
    labels, weights = 0.01 + 0.98 * edges, edges / edges.sum() + others / others.sum()
    return lambda intervals: torch.nn.functional.binary_cross_entropy_with_logits(
        2 - intervals, labels, weights / 2, reduction="sum"
    )


def problem(graph, kind, space, seed=0):
    """The loss as a function of the points, and a start."""
    loss = kind(torch.from_numpy(nx.floyd_warshall_numpy(graph, weight=None)))
    generator, shape = torch.Generator().manual_seed(seed), (len(graph), space.p + space.q)
    start = space.random(*shape, std=0.1, dtype=torch.float64, generator=generator)
    return lambda x: loss(space.cdist(x, x, "interval")), start


def solve(method, cost, start, space, seconds):
    """The result, and the time and the loss after each iteration."""
    sr.minimize(cost, start, space, method=method, max_iter=1)
    curve, began = [], time.process_time()

    def record(result):
        curve.append((time.process_time() - began, result.fun))
        if curve[-1][0] > seconds:
            raise StopIteration

    options = {"method": method, "tol": TOL, "max_iter": 10**6, "callback": record}
    return sr.minimize(cost, start, space, **options), curve


def train(make, cost, start, space, seconds):
    """The time and the lowest loss so far at each step, until the time is up or the run fails."""
    x = geoopt.ManifoldParameter(start.clone(), manifold=space)
    optimizer, curve, began = make([x]), [(0.0, math.inf)], time.process_time()

    def closure():
        optimizer.zero_grad()
        loss = cost(x)
        loss.backward()
        curve.append((time.process_time() - began, min(curve[-1][1], loss.item())))
        if not loss.isfinite():
            raise FloatingPointError
        return loss.item()

    try:
        while curve[-1][0] < seconds:
            optimizer.step(closure)
    except FloatingPointError:
        pass
    return curve[1:]


def tuned(kind, cost, start, space, seconds):
    """The best rate, and its curve."""

    def run(rate, seconds):
        return train(functools.partial(kind, lr=rate), cost, start, space, seconds)

    run(RATES[0], 1e-9)
    rate = min(RATES, key=lambda rate: run(rate, TRIAL * seconds)[-1][1])
    return rate, run(rate, seconds)


def contest(graph, kind, space, seconds):
    """Each optimizer's curve, and a note of its rate or of its convergence."""
    cost, start = problem(graph, kind, space)
    trained = {
        "SGD": (functools.partial(sr.SemiRiemSGD, momentum=0.9), cost, start, space),
        "Adam": (sr.SemiRiemAdam, cost, start, space),
    }
    results = {}
    for name, method in SOLVERS.items():
        result, curve = solve(method, cost, start, space, seconds)
        results[name] = curve, f" (done in {curve[-1][0]:.1f} s)" if result.success else ""
    if isinstance(space, sr.Hyperbolic):
        # The peer gets our distances too, so that only the optimizers differ.
        peer = cost, start, geoopt.Lorentz(torch.ones((), dtype=torch.float64))
        trained["geoopt Adam"] = geoopt.optim.RiemannianAdam, *peer
        curve = train(geoopt.optim.RiemannianLineSearch, *peer, seconds)
        results["geoopt line search"] = curve, ""
    for name, arguments in trained.items():
        rate, curve = tuned(*arguments, seconds)
        results[name] = curve, f" (lr {rate:.1g})"
    return results


def draw(contests, output):
    rows = len(contests) // 4
    figure, axes = pyplot.subplots(rows, 4, figsize=(15, 3.6 * rows), layout="constrained")
    for ax, (title, results) in zip(axes.flat, contests.items(), strict=True):
        least = min(curve[-1][1] for curve, _ in results.values())
        for name, (curve, _) in results.items():
            times, losses = torch.tensor(curve, dtype=torch.float64).T
            style = {"color": f"C{NAMES.index(name)}", "linestyle": "--" if "geo" in name else "-"}
            ax.plot(times, losses / least, label=name, **style)
        ax.set(xlabel="seconds", ylabel="loss over the lowest reached", ylim=(0.98, 1.8))
        ax.set_title(title, fontsize=10)
        ax.grid(alpha=0.3)
    axes.flat[1].legend(fontsize=9, loc="upper right")
    figure.savefig(output, dpi=80)
    pyplot.close(figure)


def curves(graphs, output):
    contests = {}

    def rows():
        for name, (graph, seconds) in graphs.items():
            for space in sr.Hyperbolic(4), sr.PseudoHyperbolic(2, 3):
                for kind in stress, links:
                    title = f"{name}, {kind.__name__}, {label(space)}"
                    results = contests[title] = contest(graph, kind, space, seconds)
                    ends = {key: f"{c[-1][1]:.4g}{note}" for key, (c, note) in results.items()}
                    yield title, seconds, *(ends.get(key, "") for key in NAMES)

    print_table("The loss when the time is up", ["problem", "seconds", *NAMES], rows())
    if output:
        draw(contests, output)


def race_rows(seeds, seconds):
    for name, make in RACES.items():
        for space in sr.Hyperbolic(3), sr.PseudoHyperbolic(2, 3):
            times = {method: [] for method in ("cg", "newton")}
            for seed in seeds:
                cost, start = problem(make(), stress, space, seed)
                for method, own in times.items():
                    result, curve = solve(method, cost, start, space, seconds)
                    own.append(curve[-1][0] if result.success else math.inf)
            cg = times["cg"]
            yield name, label(space), f"{statistics.median(cg):.2f}", ratios(times["newton"], cg)


def ratios(times, peer):
    each = [ours / theirs for ours, theirs in zip(times, peer, strict=True)]
    median = statistics.median(times) / statistics.median(peer)
    return f"{median:.2f} ({min(each):.1f} to {max(each):.1f})"


def label(space):
    return f"Hyperbolic({space.q})" if space.p == 1 else f"PseudoHyperbolic({space.p}, {space.q})"


def main(argv=None):
    parts = ("curves", "race")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--folder", type=pathlib.Path, help="holds bio-diseasome.csv")
    parser.add_argument("--output", type=pathlib.Path, help="where to draw the curves")
    parser.add_argument("--seeds", type=int, default=3, help="starts for each row of the race")
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    # The grid has rates that send points to the limit of the numerical range.
    warnings.simplefilter("ignore")
    if "curves" in options.only:
        graphs = {"Les Misérables": (nx.les_miserables_graph(), 1.5)}
        if options.folder is None:
            print("\nbio-diseasome is skipped: it needs --folder.")
        else:
            path = options.folder / "bio-diseasome.csv"
            graphs["bio-diseasome"] = nx.read_edgelist(path, delimiter=","), 6.0
        curves(graphs, options.output)
    if "race" in options.only:
        print_table(
            f"Stress to a gradient of {TOL:g}: the median time over CG's, and single starts' range",
            ["graph", "space", "CG (s)", "Newton over CG"],
            race_rows(range(100, 100 + options.seeds), 15.0),
        )


if __name__ == "__main__":
    main()
