"""WordNet reconstruction: the example's recipe, then variants and geoopt under one time budget.

By default the mammals in 5 dimensions; `--nouns` takes all nouns in 10. `--tune` runs a grid of
learning rates and temperatures for each contender, on a seed of its own.
"""

import argparse
import itertools
import math
import time
from typing import NamedTuple

import geoopt
import torch

import torch_semiriem as sr
from benchmarks.harness import load_example, print_table, seconds_per_call

example = load_example("wordnet")
SEED, TUNING_SEED, NOUN_EPOCHS = 0, 100, 120
GRID = list(itertools.product((0.05, 0.1, 0.2), (0.1, 0.15)))


class Lorentz(example.Trainer):
    """The same start, batches, loss and schedule, on geoopt's manifold with its Adam.

    A step touches nearly every row, so geoopt's dense Adam is faster than its sparse one.
    """

    def __init__(self, task, space, recipe, dtype):
        super().__init__(task, space, recipe, dtype)
        self.peer, start = self.convert(self.table.weight.detach())
        self.table = torch.nn.Embedding(*start.shape)
        self.table.weight = geoopt.ManifoldParameter(start, manifold=self.peer)
        self.optimizer = geoopt.optim.RiemannianAdam([self.table.weight], betas=self.betas)

    def convert(self, points):
        return self.space.lorentz(points.dtype), points

    def distance(self, x, y):
        return self.peer.dist(x, y)


class Ball(Lorentz):
    def convert(self, points):
        return self.space.poincare_ball(points.dtype), self.space.to_poincare(points)

    def points(self):
        return self.space.from_poincare(super().points().double())


class Contender(NamedTuple):
    """`changes` are the options in which its recipe departs from the example's."""

    label: str
    changes: dict
    dtype: torch.dtype = torch.float32
    trainer: type = example.Trainer
    time_axes: int = 1


CONTENDERS = {
    "float32": Contender("ours, float32", {}),
    "float64": Contender("ours, float64", {}, torch.float64),
    "uniform": Contender("ours, float32, uniform negatives only", {"hard": 0}),
    "pseudo": Contender("ours, float32", {"smooth": 0.3}, time_axes=2),
    "lorentz32": Contender("geoopt's Lorentz, float32", {}, torch.float32, Lorentz),
    "lorentz64": Contender("geoopt's Lorentz, float64", {}, torch.float64, Lorentz),
    "ball32": Contender("geoopt's PoincareBall, float32", {}, torch.float32, Ball),
}
RUNS = ("recipe", *CONTENDERS)


def seconds_per_epoch(trainer):
    """A trial outside the budget, which also compiles whatever the contender needs."""
    return seconds_per_call({"epoch": lambda: trainer.run_epoch(1.0)}, rounds=3)["epoch"]


def train_for(trainer, seconds):
    """Run whole epochs until the time is up, with the schedule stretched over that time."""
    start = time.perf_counter()
    while (done := (time.perf_counter() - start) / seconds) < 1:
        if not math.isfinite(trainer.run_epoch(done)):
            return


def row(task, contender, options, seconds, **changes):
    """One run: for `seconds`, or without them for the recipe's epochs."""
    p, width = contender.time_axes, 11 if options.nouns else 6
    space = sr.Hyperbolic(width - 1) if p == 1 else sr.PseudoHyperbolic(p, width - p)
    recipe = example.Recipe(**{"seed": SEED, **contender.changes, **changes})
    pace = seconds_per_epoch(contender.trainer(task, space, recipe, contender.dtype))
    if seconds:
        # The default learning rate follows from the number of epochs that there is time for.
        recipe = recipe._replace(epochs=math.ceil(seconds / pace))
    start, trainer = time.perf_counter(), contender.trainer(task, space, recipe, contender.dtype)
    if seconds:
        train_for(trainer, seconds)
    else:
        trainer.train()
    elapsed, figures = time.perf_counter() - start, ("NaN", "NaN")
    if trainer.table.weight.isfinite().all():
        score = task.score(space, trainer.points(), sample=options.sample)
        figures = f"{score.mean_rank:.3f}", f"{score.map:.4f}"
    settings = f"{trainer.recipe.lr:.2g}, {recipe.temperature}"
    return contender.label, space, settings, trainer.epoch, f"{elapsed:.0f}", *figures


def rows(task, options):
    for name in options.only:
        if name == "recipe":
            changes = {"epochs": NOUN_EPOCHS} if options.nouns else {}
            recipe = Contender("the example's recipe, float32", changes)
            yield row(task, recipe, options, None)
        elif options.tune:
            for lr, temperature in GRID:
                changes = {"lr": lr, "temperature": temperature, "seed": TUNING_SEED}
                yield row(task, CONTENDERS[name], options, options.seconds, **changes)
        else:
            yield row(task, CONTENDERS[name], options, options.seconds)


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nouns", action="store_true")
    parser.add_argument("--seconds", type=float, help="the budget (default: 10; nouns: 240)")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS)
    parser.add_argument("--sample", type=int, help="score this many nodes only")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--wordnet", help="the WordNet 3.0 folder (default: the usual places)")
    options = parser.parse_args(argv)
    options.seconds = options.seconds or (240 if options.nouns else 10)
    name, subtree = ("nouns", "entity.n.01") if options.nouns else ("mammals", "mammal.n.01")
    try:
        task = example.Task(example.read_hierarchy(subtree, options.wordnet))
    except FileNotFoundError as error:
        print(f"\nWordNet reconstruction was skipped: {error}")
        return
    threads = torch.get_num_threads()
    torch.set_num_threads(options.threads)
    scored = f", {options.sample:,} nodes scored" if options.sample else ""
    title = f"WordNet {name}: budget {options.seconds:g} s, {options.threads} thread(s){scored}"
    header = ["run", "space", "lr, temperature", "epochs", "training, s", "mean rank", "MAP"]
    print_table(title, header, rows(task, options))
    torch.set_num_threads(threads)


if __name__ == "__main__":
    main(None)
