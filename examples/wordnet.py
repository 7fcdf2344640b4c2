"""Embed WordNet's noun hierarchy, so that each synset is closest to its ancestors.

The task is Nickel and Kiela's reconstruction (Poincaré Embeddings for Learning Hierarchical
Representations, NeurIPS 2017). By default this embeds the mammals in H^5. For all nouns in H^10:

python examples/wordnet.py --subtree entity.n.01 --signature 1 10 --epochs 120 --checkpoint nouns.pt
"""

import argparse
import math
import pathlib
import time
import zlib
from typing import NamedTuple

import numpy as np
import torch
from picture_option import add_output
from tqdm import tqdm
from wordnet_data import read_hierarchy
from wordnet_task import Task, loss, remember_rivals

import torch_semiriem as sr

# The burn-in takes this share of the run, at this share of the learning rate.
BURN_IN, BURN_IN_RATE = 0.1, 0.1
# In fewer dimensions than this, hard negatives collapse points that have not yet spread out, so
# by default they are kept for this last share of the run.
ROOMY_DIMENSION, CRAMPED_HARD = 8, 0.4
# Points that drift far out can no longer change places, so by default a longer run takes a lower
# learning rate: its product with the number of steps is at most `TRAVEL`.
HIGHEST_RATE, TRAVEL = 0.1, 240
FEWEST_BATCHES = 4
SECONDS_BETWEEN_CHECKPOINTS = 10


class Recipe(NamedTuple):
    epochs: int = 400
    batch: int = 4096
    lr: float | None = None
    temperature: float = 0.1
    smooth: float = 0.0
    hard: float | None = None
    seed: int = 0


HELP = {
    "epochs": "passes over all pairs",
    "batch": "the most nodes in a step",
    "lr": "Adam's learning rate",
    "temperature": "divides the distances in the softmax",
    "smooth": "rounds off the light cone, which a signature with P > 1 has",
    "hard": "the last share of the run, which draws hard negatives; 0 keeps all uniform",
    "seed": "of the initial points and of all draws",
}


class Trainer:
    """A table of points, and all else that the next epoch depends on."""

    # A point's own pairs come up once an epoch, so the moments must be short-lived.
    betas = (0.5, 0.9)

    def __init__(self, task, space, recipe, dtype=torch.float32):
        torch.manual_seed(recipe.seed)
        batches = max(FEWEST_BATCHES, math.ceil(len(task.nodes) / recipe.batch))
        self.batches = min(batches, len(task.nodes))
        if recipe.lr is None:
            recipe = recipe._replace(lr=min(HIGHEST_RATE, TRAVEL / (recipe.epochs * self.batches)))
        if recipe.hard is None:
            roomy = space.p + space.q - 1 >= ROOMY_DIMENSION
            recipe = recipe._replace(hard=1.0 if roomy else CRAMPED_HARD)
        self.task, self.space, self.recipe = task, space, recipe
        self.table = sr.nn.ManifoldEmbedding(task.count, space, sparse=True, dtype=dtype)
        self.optimizer = sr.SemiRiemAdam(self.table.parameters(), betas=self.betas)
        self.rivals, self.epoch = task.no_rivals(), 0

    def distance(self, x, y):
        return self.space.dissimilarity(x, y, self.recipe.smooth)

    def points(self):
        return self.table.weight.detach()

    def run_epoch(self, done):
        """Visit each pair once, when the share `done` of the run is over. Returns the mean loss."""
        recipe, random = self.recipe, np.random.default_rng([self.recipe.seed, self.epoch])
        rate = BURN_IN_RATE if done < BURN_IN else min(1, 2 * (1 - done))
        self.optimizer.param_groups[0]["lr"] = recipe.lr * rate
        rivals = self.rivals if done >= 1 - recipe.hard else None
        batches = np.array_split(random.permutation(self.task.nodes), self.batches)
        total = sum(self.step(nodes, random, rivals) for nodes in batches)
        self.epoch += 1
        return total / self.task.depths.sum()

    def step(self, nodes, random, rivals):
        """Train on all pairs of `nodes`. Those of one node share its negatives."""
        ancestors, owners = self.task.pairs(nodes)
        negatives, owners = self.task.negatives(nodes, random, rivals), torch.from_numpy(owners)
        # One look-up gives one sparse gradient; adding up several would cost more than the step.
        points = self.table(torch.from_numpy(np.concatenate([nodes, ancestors, negatives.ravel()])))
        own, above, others = points.split([len(nodes), len(ancestors), negatives.size])
        near = self.distance(own.index_select(0, owners), above)
        far = self.distance(own[:, None], others.unflatten(0, negatives.shape))
        value = loss(near / self.recipe.temperature, owners, far / self.recipe.temperature)
        self.optimizer.zero_grad()
        value.backward()
        self.optimizer.step()
        if rivals is not None:
            remember_rivals(rivals, nodes, negatives, far.detach().numpy())
        return value.item()

    def settings(self):
        """What a run must share with a checkpoint to continue it."""
        return {
            "nodes": self.task.count,
            "pairs": zlib.crc32(np.concatenate(self.task.ancestors)),
            "space": repr(self.space),
            "dtype": str(self.table.weight.dtype),
            **self.recipe._asdict(),
        }

    def save(self, path):
        """Write a checkpoint. The previous one stays whole until this one is."""
        state = {
            "settings": self.settings(),
            "epoch": self.epoch,
            "table": self.table.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "rivals": torch.from_numpy(self.rivals),
        }
        partial = path.with_name(path.name + ".partial")
        with partial.open("wb") as file:
            torch.save(state, file)
        partial.replace(path)

    def load(self, path):
        try:
            state = torch.load(path, weights_only=True)
            saved = dict(state["settings"])
        except Exception as error:
            raise ValueError(f"{path} is not a checkpoint of this example") from error
        for name, value in self.settings().items():
            if saved.get(name) != value:
                raise ValueError(
                    f"{path} is from a run with other {name}: {saved.get(name)}, not {value}. "
                    "Repeat that run's options, or name another checkpoint"
                )
        self.table.load_state_dict(state["table"])
        self.optimizer.load_state_dict(state["optimizer"])
        self.rivals, self.epoch = state["rivals"].numpy(), state["epoch"]

    def train(self, checkpoint=None, *, progress=False):
        """Run the remaining epochs, from the file `checkpoint` if it exists. Returns the points."""
        if checkpoint and checkpoint.exists():
            self.load(checkpoint)
        epochs, due = self.recipe.epochs, -math.inf
        with tqdm(None, "training", epochs, initial=self.epoch, disable=not progress) as bar:
            while self.epoch < epochs:
                bar.set_postfix(loss=f"{self.run_epoch(self.epoch / epochs):.3f}", refresh=False)
                bar.update()
                if checkpoint and (time.monotonic() >= due or self.epoch == epochs):
                    self.save(checkpoint)
                    due = time.monotonic() + SECONDS_BETWEEN_CHECKPOINTS
        return self.points()


def draw(hierarchy, task, space, points, path):
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(6.4, 5.4), layout="constrained")
    sr.plot.embedding(points, space, hierarchy.edges, colors=task.depths, ax=ax)
    figure.colorbar(ax.collections[-1], label="ancestors")
    ax.set_title(f"{hierarchy.names[task.depths.argmin()]} in {space}")
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def parse(argv):
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--subtree", default="mammal.n.01", help="its root; entity.n.01 gives all nouns")
    add("--wordnet", help="the WordNet 3.0 folder (default: the usual places)")
    axes = "timelike and spacelike ambient axes (default: 1 5, which is H^5)"
    add("--signature", type=int, nargs=2, default=(1, 5), metavar=("P", "Q"), help=axes)
    add("--dtype", choices=("float32", "float64"), default="float32")
    for name, default in Recipe()._asdict().items():
        kind = int if isinstance(default, int) else float
        shown = "to suit the run" if default is None else default
        add(f"--{name}", type=kind, default=default, help=f"{HELP[name]} (default: {shown})")
    add("--checkpoint", type=pathlib.Path, help="save to this file, and resume from it")
    add("--sample", type=int, help="score this many nodes only")
    add_output(parser)
    options = parser.parse_args(argv)
    for name in ("epochs", "batch", "lr", "temperature", "sample"):
        if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
            parser.error(f"--{name} must be positive, got {value}")
    for name, most in {"smooth": 100, "hard": 1, "seed": 2**32}.items():
        if (value := getattr(options, name)) is not None and not 0 <= value <= most:
            parser.error(f"--{name} must be from 0 to {most}, got {value}")
    if min(options.signature) < 1:
        parser.error(
            "--signature needs P and Q of at least 1, got {} {}".format(*options.signature)
        )
    if (path := options.checkpoint) and (path.is_dir() or not path.parent.is_dir()):
        parser.error(f"--checkpoint must name a file in a folder that exists, got {path}")
    return parser, options


def main(argv=None):
    parser, options = parse(argv)
    (p, q), recipe = options.signature, Recipe(*(getattr(options, name) for name in Recipe._fields))
    space = sr.Hyperbolic(q) if p == 1 else sr.PseudoHyperbolic(p, q)
    try:
        hierarchy = read_hierarchy(options.subtree, options.wordnet)
        task = Task(hierarchy)
        print(f"{task.count:,} synsets and {len(hierarchy.pairs):,} pairs, in {space}", flush=True)
        trainer = Trainer(task, space, recipe, getattr(torch, options.dtype))
        points = trainer.train(options.checkpoint, progress=True)
        score = task.score(space, points, sample=options.sample, progress=True)
        print(f"mean rank {score.mean_rank:.3f}, MAP {score.map:.4f}")
        if options.output:
            draw(hierarchy, task, space, points, options.output)
            print(f"picture saved to {options.output}")
    except (OSError, ValueError, FloatingPointError) as error:
        parser.exit(1, f"{error}\n")
    except KeyboardInterrupt:
        resumable = options.checkpoint and options.checkpoint.exists()
        parser.exit(130, "stopped; the same command resumes\n" if resumable else "stopped\n")
    return score


if __name__ == "__main__":
    main()
