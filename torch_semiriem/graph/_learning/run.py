"""One run of training: its settings, its epochs, and its checkpoint."""

import math
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import geoopt
import numpy as np
import torch
from torch import Tensor

from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph import _files, _spaces
from torch_semiriem.graph._learning import layout
from torch_semiriem.graph._learning.interval_loss import RIVALS, IntervalLoss
from torch_semiriem.graph._learning.order_loss import OrderLoss
from torch_semiriem.graph._learning.team import Team
from torch_semiriem.graph.data import Graph
from torch_semiriem.optim.adam import SemiRiemAdam

Loss = IntervalLoss | OrderLoss

# Version 1 is that of the WordNet example of release 0.1. Its loss was another, and so only these
# of its settings still have their meaning.
CHECKPOINT_VERSION = 2
_SETTINGS_OF_VERSION_1 = ("nodes", "pairs", "space", "dtype", "epochs", "seed")
# A node's own edges come up once an epoch, so the moments are short-lived.
_BETAS = (0.5, 0.8)
_RATE = 0.4
# A step ranks about this many nodes, but an epoch has no more than so many steps: each step moves
# all points, and an epoch must stay linear in their number.
_BATCH, _MOST_STEPS = 2048, 8
_EPOCHS = 300
# A small graph's epoch is one cheap step, so it gets enough of them to rank so many nodes in all.
_FEWEST_RANKINGS, _MOST_EPOCHS = 150_000, 1000


class Recipe(NamedTuple):
    """The arguments of `embed` that shape a run."""

    seed: int
    epochs: int
    lr: float
    batch_size: int
    sharpness: int
    time_decay: float
    hard: float


def defaults(loss: Loss) -> dict[str, Any]:
    """The epochs, learning rate and batch size that suit a graph of this size."""
    count = loss.graph.count
    epochs = _EPOCHS * min(1, (4000 / count) ** (0.1 if loss.is_drawn else 1))
    epochs = max(epochs, min(_FEWEST_RANKINGS / count, _MOST_EPOCHS))
    batch_size = max(_BATCH, math.ceil(loss.ranks.sum() / _MOST_STEPS))
    return {"epochs": round(epochs), "lr": _RATE, "batch_size": batch_size}


class Run:
    """The points, and all else that the next epoch depends on."""

    def __init__(
        self, graph: Graph, loss: Loss, recipe: Recipe, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.loss, self.recipe, self.epoch = loss, recipe, 0
        space: SpaceForm = loss.space
        count = loss.graph.count
        blank = torch.empty(count, *space.point_shape, dtype=dtype, device=device)
        self.points = geoopt.ManifoldParameter(blank, manifold=space)
        self.optimizer = SemiRiemAdam([self.points], betas=_BETAS)
        # A node stands in for each rival that it has yet to meet.
        self.rivals = np.arange(count, dtype=np.int32)[:, None].repeat(RIVALS, 1)
        self.unit = _spaces.scales(space).step
        self.time_axes = (_spaces.axes(space)[0] / self.unit).to(blank)
        lists = np.concatenate([loss.graph.starts, loss.graph.ends], dtype=np.int64)
        self.settings = {
            "nodes": count,
            "pairs": zlib.crc32(lists.data),
            "weights": zlib.crc32(loss.graph.lighter.data),
            "directed": graph.directed,
            "space": repr(space),
            "dtype": str(dtype),
            **recipe._asdict(),
        }

    def lay_out(self) -> None:
        """Put the points where a fresh run starts."""
        random = np.random.default_rng(self.recipe.seed)
        start = layout.start(self.loss.space, self.loss.graph, self.recipe.epochs, random)
        self.points.detach().copy_(start)

    def advance(self, team: Team) -> float:
        """Train one epoch, in which each node ranks once. Returns this process's mean loss."""
        recipe, points, total = self.recipe, self.points, 0.0
        nodes = np.flatnonzero(self.loss.ranks)
        nodes = np.random.default_rng([recipe.seed, self.epoch, 1]).permutation(nodes)
        random = np.random.default_rng([recipe.seed, self.epoch, 2 + team.rank])
        batches = np.array_split(nodes, math.ceil(len(nodes) / recipe.batch_size))
        with team.merging(self.rivals):
            for number, batch in enumerate(batches):
                done = (self.epoch + (number + 0.5) / len(batches)) / recipe.epochs
                # Short steps settle the coarse order first, which long ones could not mend later.
                rate = recipe.lr * self.unit * min((4 * done) ** 2, 1, 2 * (1 - done))
                self.optimizer.param_groups[0]["lr"] = rate
                # In order, the rows' own entries are read from memory in order too.
                rows = np.sort(batch[team.rank :: team.size])
                loss = self.loss(points, rows, random, self.rivals, done >= 1 - recipe.hard)
                total += loss.item()
                (gradient,) = torch.autograd.grad(loss / len(batch), points)
                points.grad = team.total(gradient)
                if recipe.time_decay:
                    points.grad += self._time_decay(points.detach())
                self.optimizer.step()
        self.epoch += 1
        return total * team.size / len(nodes)

    def _time_decay(self, points: Tensor) -> Tensor:
        """The gradient of `time_decay` times half the mean squared time."""
        return points @ self.time_axes.T @ self.time_axes * (self.recipe.time_decay / len(points))

    def save(self, path: Path) -> None:
        state = {
            "version": CHECKPOINT_VERSION,
            "settings": self.settings,
            "epoch": self.epoch,
            "table": {"weight": self.points.detach().as_subclass(Tensor)},
            "optimizer": self.optimizer.state_dict(),
            "rivals": torch.from_numpy(self.rivals),
        }
        with _files.replacing(path) as file:
            torch.save(state, file)

    def load(self, path: Path) -> None:
        keys = {"settings", "epoch", "table", "optimizer", "rivals"}
        state = _files.load(path, "a checkpoint of embed", keys, CHECKPOINT_VERSION)
        for name in self.settings if "version" in state else _SETTINGS_OF_VERSION_1:
            if (saved := state["settings"].get(name)) != self.settings[name]:
                raise ValueError(
                    f"{path} is from a run with other {name}: {saved}, not {self.settings[name]}. "
                    "Repeat that run's graph and options, or name another checkpoint"
                )
        self.points.detach().copy_(state["table"]["weight"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.rivals, self.epoch = state["rivals"].int().numpy(), state["epoch"]
