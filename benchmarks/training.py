"""A whole sparse training step at WordNet's size, beside geoopt's."""

import argparse
import itertools

import geoopt
import numpy as np
import torch

import torch_semiriem as sr
from benchmarks.harness import print_table
from benchmarks.step import ON_BOTH, cell, keep_freed_memory, on_both

ROWS, DIMENSION, BATCH = 82_115, 10, (1024, 52)
# So small that the points stay near the origin, where geoopt's float32 stays finite.
RATE = 1e-4
OPTIMIZERS = {
    "Adam": (sr.SemiRiemAdam, geoopt.optim.SparseRiemannianAdam, geoopt.optim.RiemannianAdam),
    "SGD": (sr.SemiRiemSGD, geoopt.optim.SparseRiemannianSGD, geoopt.optim.RiemannianSGD),
}
CASES = [("Adam", torch.float32), ("SGD", torch.float32), ("Adam", torch.float64)]


def training_step(manifold, points, optimizer_class, batches, sparse=True):
    """Look-up, distance, loss, backward and update: the same code for either library."""
    weight = geoopt.ManifoldParameter(points.clone(), manifold=manifold)
    optimizer, batches = optimizer_class([weight], lr=RATE), itertools.cycle(batches)
    first = torch.zeros(BATCH[0], dtype=torch.int64)

    def step():
        optimizer.zero_grad()
        rows = torch.nn.functional.embedding(next(batches), weight, sparse=sparse)
        anchors, others = rows.split([1, BATCH[1] - 1], dim=1)
        loss = torch.nn.functional.cross_entropy(-manifold.dist(anchors, others), first)
        loss.backward()
        optimizer.step()
        if not loss.isfinite():
            raise FloatingPointError(f"the loss on {manifold} is not finite")

    return step


def row(name, dtype, rounds):
    torch.manual_seed(0)
    space, (ours, sparse, dense) = sr.Hyperbolic(DIMENSION), OPTIMIZERS[name]
    points = space.random(ROWS, DIMENSION + 1, std=0.3, dtype=dtype)
    # Distinct rows within a line: geoopt's gradient at a distance of 0 is not finite.
    batches = torch.randint(1, ROWS, (8, *BATCH))
    batches[..., 1:] = (batches[..., 1:] + batches[..., :1]) % ROWS
    contenders = {
        "ours": training_step(space, points, ours, batches),
        "sparse": training_step(space.lorentz(dtype), points, sparse, batches),
        "dense": training_step(space.lorentz(dtype), points, dense, batches, sparse=False),
    }
    mine, *peers = on_both(contenders, rounds, min_time=0.1).values()
    cells = (cell(1e3 * seconds) for seconds in (mine, *peers))
    return name, str(dtype).removeprefix("torch."), *cells, cell(np.minimum(*peers) / mine)


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    rounds = parser.parse_args(argv).rounds
    keep_freed_memory()
    title = f"A sparse training step, {ROWS:,} × {DIMENSION + 1}, batch {BATCH[0]:,} × {BATCH[1]}"
    header = ["optimizer", "dtype", "ours", "geoopt sparse", "geoopt dense", "its best ÷ ours"]
    print_table(f"{title} (ms {ON_BOTH})", header, (row(*case, rounds) for case in CASES))


if __name__ == "__main__":
    main(None)
