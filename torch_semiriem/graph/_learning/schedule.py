"""Which nodes rank at each step of a run, and how far the step goes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_semiriem import _arguments
from torch_semiriem.graph._learning.loss import Loss

_RATE = 0.4
# A step ranks about this many nodes, but an epoch has no more than so many steps: each step moves
# all points, and an epoch must stay linear in their number.
_BATCH, _MOST_STEPS = 2048, 8
_EPOCHS = 300
# A small graph's epoch is one cheap step, so it gets enough of them to rank so many nodes in all.
_FEWEST_RANKINGS, _MOST_EPOCHS = 150_000, 1000


class Step(NamedTuple):
    """The nodes that rank, the share of the highest `lr`, and whether negatives are hard."""

    batch: np.ndarray
    share: float
    is_hard: bool


class Recipe(NamedTuple):
    """The arguments of `embed` that shape a run."""

    seed: int
    epochs: int
    lr: float
    batch_size: int
    sharpness: int
    time_decay: float
    hard: float

    def steps(self, epoch: int, nodes: np.ndarray) -> Iterator[Step]:
        """Those of one epoch, in which each of `nodes` ranks once."""
        nodes = np.random.default_rng([self.seed, epoch, 1]).permutation(nodes)
        batches = np.array_split(nodes, math.ceil(len(nodes) / self.batch_size))
        for number, batch in enumerate(batches):
            done = (epoch + (number + 0.5) / len(batches)) / self.epochs
            # Short steps settle the coarse order first, which long ones could not fix later.
            share = min((4 * done) ** 2, 1, 2 * (1 - done))
            yield Step(batch, share, done >= 1 - self.hard)


def recipe_for(
    loss: Loss,
    sharpness: int,
    time_decay: float,
    seed: int,
    epochs: int | None,
    lr: float | None = None,
    batch_size: int | None = None,
    hard: float = 1.0,
) -> Recipe:
    """The checked options. Those that are None suit this loss on a graph of this size."""
    given = {"epochs": epochs, "lr": lr, "batch_size": batch_size}
    chosen = _defaults(loss) | {name: value for name, value in given.items() if value is not None}
    return Recipe(
        _arguments.integer("seed", seed),
        _arguments.integer("epochs", chosen["epochs"], at_least=1),
        _arguments.number("lr", chosen["lr"], positive=True),
        _arguments.integer("batch_size", chosen["batch_size"], at_least=1),
        sharpness,
        _arguments.number("time_decay", time_decay),
        1.0 if hard == 1 else _arguments.number("hard", hard, below=1),
    )


def _defaults(loss: Loss) -> dict[str, Any]:
    count = loss.graph.count
    epochs = _EPOCHS * min(1, (4000 / count) ** (0.1 if loss.sampler.is_drawn else 1))
    epochs = max(epochs, min(_FEWEST_RANKINGS / count, _MOST_EPOCHS))
    batch_size = max(_BATCH, math.ceil(loss.sampler.ranks.sum() / _MOST_STEPS))
    return {"epochs": round(epochs), "lr": _RATE, "batch_size": batch_size} | loss.defaults
