"""`cdist` at a model's width and a whole contrastive step, beside the same written by hand.

Times are CPU milliseconds on one thread, taken in turns.
"""

import argparse
import functools
import math
import multiprocessing
from collections.abc import Callable, Iterator
from typing import Any

import mpmath
import torch
from torch import Tensor
from torch.nn import GELU, Linear, Sequential
from torch.nn.functional import cross_entropy, normalize

import torch_semiriem as sr
from benchmarks.harness import peak_bytes, print_table
from benchmarks.many_tensors import Step, milliseconds
from benchmarks.step import keep_freed_memory

AllPairs = Callable[[Tensor, Tensor], Tensor]
BATCH, WIDTHS = 1024, (32, 128, 512)
# geoopt has no cdist, and broadcasting all rows would take gigabytes. Its time is scaled up.
GEOOPT_ROWS = 32
SPACES: dict[str, Callable[[int], Any]] = {
    "Hyperbolic(d − 1)": lambda width: sr.Hyperbolic(width - 1),
    "PseudoHyperbolic(d/2, d/2)": lambda width: sr.PseudoHyperbolic(width // 2, width // 2),
    "DeSitter(d − 1)": lambda width: sr.DeSitter(width - 1),
    "ProjectiveHyperbolic(3, d − 3)": lambda width: sr.ProjectiveHyperbolic(3, width - 3),
    "Minkowski(1, d − 1)": lambda width: sr.Minkowski(1, width - 1),
}


def by_hand(x: Tensor, y: Tensor) -> Tensor:
    """Hyperbolic distances, as they are usually written."""
    return (torch.cat([x[:, :1], -x[:, 1:]], 1) @ y.T).clamp_min(1 + 1e-7).acosh()


def flat_by_hand(x: Tensor, y: Tensor) -> Tensor:
    signs = torch.ones(x.shape[1]).index_fill(0, torch.tensor(0), -1)
    own_x, own_y = x.square() @ signs, y.square() @ signs
    return torch.addmm(own_x[:, None] + own_y, x * signs, y.T, alpha=-2).abs().add(1e-12).sqrt()


def by_geoopt(x: Tensor, y: Tensor) -> Tensor:
    return sr.Hyperbolic(x.shape[1] - 1).lorentz(x.dtype).dist(x[:, None], y)


def both_passes(function: AllPairs, space: Any, rows: int = BATCH) -> Step:
    (width,), upstream = space.point_shape, torch.randn(rows, BATCH)
    x, y = (space.random(n, width, std=width**-0.5).data.requires_grad_() for n in (rows, BATCH))
    return lambda: torch.autograd.grad(function(x, y), (x, y), upstream)


def time_rows(rounds: int) -> Iterator[list[str]]:
    columns = []
    for width in WIDTHS:
        hyperbolic, flat = sr.Hyperbolic(width - 1), sr.Minkowski(1, width - 1)
        spaces = {name: make(width) for name, make in SPACES.items()}
        steps = {"by hand: product and `acosh`": both_passes(by_hand, hyperbolic)}
        steps |= {f"`{name}`": both_passes(space.cdist, space) for name, space in spaces.items()}
        steps["by hand, flat: product and `sqrt`"] = both_passes(flat_by_hand, flat)
        steps["geoopt"] = both_passes(by_geoopt, hyperbolic, GEOOPT_ROWS)
        times = milliseconds(steps, rounds)
        times["geoopt"] *= BATCH / GEOOPT_ROWS
        hand = next(iter(times.values()))
        columns.append([f"{time:.0f} ({time / hand:.1f})" for time in times.values()])
    yield from map(list, zip(times, *columns, strict=True))


def memory_rows() -> Iterator[list[str]]:
    hyperbolic = sr.Hyperbolic(63)
    cases = [(hyperbolic, "dist", 4096, 0), (hyperbolic, "dist", 4096, 1 / 3)]
    cases += [(hyperbolic, "dissimilarity", 2048, 1 / 3), (sr.Hyperbolic(511), "dist", 4096, 0)]
    others = [sr.Hyperbolic(7), sr.DeSitter(15), sr.Minkowski(1, 3), sr.Minkowski(1, 63)]
    others += [sr.ProjectiveHyperbolic(2, 6), sr.Product(sr.Hyperbolic(31), sr.Minkowski(1, 3))]
    cases += [(space, "interval", 4096, 1 / 3) for space in others]
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["torch_semiriem", "torch._dynamo", "numba"])
    for space, measure, count, padding in cases:
        cells = [f"`{space}`".replace(", radius=1.0", ""), measure, f"{count:,}", f"{padding:.0%}"]
        for backward in False, True:
            # A new process has no freed memory to reuse.
            with processes.Pool(1) as pool:
                ratio = pool.apply(memory_ratio, (space, measure, count, padding, backward))
            cells.append(f"{ratio:.1f}")
        yield cells


def memory_ratio(space: Any, measure: str, count: int, padding: float, backward: bool) -> float:
    """The growth of the peak memory over the size of the result. That counts its gradient too."""
    torch.set_num_threads(1)
    (width,) = space.point_shape
    x, y = (space.random(count, width, std=width**-0.5).data for _ in range(2))
    for points in x, y:
        points[torch.rand(count) < padding] = space.origin()
        points.requires_grad_(backward)
    # The first two calls load the kernels.
    for rows in 8, 256, count:
        before = peak_bytes()
        result = space.cdist(x[:rows], y[:rows], measure)
        if backward:
            result.backward(torch.ones_like(result))
    return (peak_bytes() - before) / result.nbytes


def exact_distance(x: Tensor, y: Tensor) -> float:
    """Between the points that these spacelike coordinates stand for."""
    with mpmath.workdps(50):
        s, u = x[1:].tolist(), y[1:].tolist()
        heights = mpmath.sqrt((1 + mpmath.fdot(s, s)) * (1 + mpmath.fdot(u, u)))
        return float(mpmath.acosh(max(heights - mpmath.fdot(s, u), 1)))


def error_rows(width: int = 128, count: int = 256) -> Iterator[list[str]]:
    space = sr.Hyperbolic(width - 1)
    for reach in 1, 4, 8, 12:
        directions = normalize(torch.randn(count, width, dtype=torch.float64))
        start = space.projx(directions * math.sinh(reach))
        heading = space.proju(start, torch.randn_like(start) * torch.arange(width).clamp_max(1))
        heading = heading / space.norm(start, heading, keepdim=True)
        for gap in 0, 0.01, 1:
            x, y = start.float(), space.expmap(start, gap * heading).float()
            y = y if gap else x
            exact = torch.tensor(list(map(exact_distance, x, y)), dtype=torch.float64)
            errors = (f(x, y).diagonal() - exact for f in (space.cdist, by_hand, by_geoopt))
            yield [str(reach), str(gap), *(f"{error.abs().max():.1g}" for error in errors)]


def contrastive_step(encoder: torch.nn.Module, is_ours: bool) -> Step:
    """Two views of a batch should find each other, at a learnt temperature."""
    space, log_scale = sr.Hyperbolic(WIDTHS[-1] - 1), torch.zeros((), requires_grad=True)
    head: Callable[[Tensor], Tensor] = sr.nn.ToManifold(space) if is_ours else lifted
    all_pairs, adam = (space.cdist, sr.SemiRiemAdam) if is_ours else (by_hand, torch.optim.Adam)
    optimizer, items = adam([*encoder.parameters(), log_scale], lr=1e-4), torch.randn(BATCH, 512)
    views, labels = (items, items + torch.randn_like(items) / 10), torch.arange(BATCH)

    def step() -> None:
        optimizer.zero_grad()
        logits = -log_scale.exp() * all_pairs(*(head(encoder(view)) for view in views))
        (cross_entropy(logits, labels) + cross_entropy(logits.T, labels)).backward()
        optimizer.step()

    return step


def lifted(features: Tensor) -> Tensor:
    return torch.cat([(1 + features.square().sum(1, keepdim=True)).sqrt(), features], 1)


def contrastive_rows(rounds: int) -> Iterator[list[str]]:
    last = functools.partial(Linear, out_features=WIDTHS[-1] - 1)
    encoders = {
        "512 → 511": lambda: last(512),
        "512 → 512 → 511": lambda: Sequential(Linear(512, 512), GELU(), last(512)),
        "512 → 2,048 → 511": lambda: Sequential(Linear(512, 2048), GELU(), last(2048)),
    }
    for name, make in encoders.items():
        steps = {"ours": contrastive_step(make(), True), "hand": contrastive_step(make(), False)}
        ours, hand = milliseconds(steps, rounds).values()
        yield [name, f"{ours:.0f}", f"{hand:.0f}", f"{ours / hand:.2f}"]


def main() -> None:
    names = ["time", "memory", "error", "contrastive"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=15, help="timings of each contender")
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    keep_freed_memory()
    tables = {
        "time": (
            "cdist of 1,024 × 1,024, forward and backward (ms, and ÷ the first row)",
            ["all pairs", *(f"d = {width}" for width in WIDTHS)],
            time_rows(options.rounds),
        ),
        "memory": (
            "The peak memory of cdist ÷ the size of its result",
            ["space", "measure", "points", "padding", "no gradients", "forward and backward"],
            memory_rows(),
        ),
        "error": (
            "The worst error of 256 distances in Hyperbolic(127)",
            ["from the origin", "apart", "ours", "by hand", "geoopt"],
            error_rows(),
        ),
        "contrastive": (
            "A contrastive step with a batch of 1,024, in Hyperbolic(511) (ms)",
            ["encoder", "ours", "by hand", "ours ÷ by hand"],
            contrastive_rows(options.rounds),
        ),
    }
    for name in options.tables:
        print_table(*tables[name])


if __name__ == "__main__":
    main()
