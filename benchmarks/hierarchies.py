"""Cones: their float32 error and memory, is-a for unseen names, and Ganea et al.'s WordNet split.

The table "taxonomy" needs WordNet and the `taxonomy` extra, and "links" needs --folder.
"""

import argparse
import concurrent.futures
import math
import multiprocessing
import pathlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, softplus

import torch_semiriem as sr
from benchmarks.harness import load_example, peak_bytes, print_table

APERTURE = 0.1
Rows = Iterator[list[str]]


def textbook(x: Tensor, y: Tensor, product: Tensor) -> Tensor:
    """The margin as the papers write it, from the Lorentz product, with the usual clamps."""
    reach = x[..., 1:].norm(dim=-1)
    cosine = (y[..., 0] + x[..., 0] * product) / (reach * (product**2 - 1).clamp_min(1e-8).sqrt())
    return (2 * APERTURE / reach).clamp_max(1).asin() - cosine.clamp(-1, 1).acos()


def paired_textbook(x: Tensor, y: Tensor) -> Tensor:
    return textbook(x, y, (x[..., 1:] * y[..., 1:]).sum(-1) - x[..., 0] * y[..., 0])


def all_pairs_textbook(x: Tensor, y: Tensor) -> Tensor:
    return textbook(x[:, None], y, x[:, 1:] @ y[:, 1:].T - x[:, :1] * y[:, 0])


def exact_margin(x: Tensor, y: Tensor) -> Tensor:
    """The papers' formula in 50 digits, at the points that the spacelike coordinates name."""
    import mpmath

    def one(a: list[float], b: list[float]) -> float:
        reach = mpmath.norm(a)
        start, end = mpmath.hypot(1, reach), mpmath.hypot(1, mpmath.norm(b))
        cosh = start * end - mpmath.fdot(a, b)
        angle = mpmath.acos((end - start * cosh) / (reach * mpmath.sqrt(cosh**2 - 1))).real
        return float(mpmath.asin(min(1, 2 * APERTURE / reach)) - angle)

    with mpmath.workdps(50):
        margins = list(map(one, x[:, 1:].tolist(), y[:, 1:].tolist()))
    return torch.tensor(margins, dtype=torch.float64)


def errors() -> Rows:
    space, count = sr.Hyperbolic(16), 1000
    cone = sr.nn.Entailment(space, APERTURE)
    for distance in 1, 3, 5, 7, 9, 12:
        torch.manual_seed(0)
        axis, aside = normalize(torch.randn(2, count, 16, dtype=torch.float64), dim=-1)
        tilt, gap = (10 ** torch.empty(count, 1).uniform_(*ends) for ends in [(-4, 1), (-1, 0.5)])
        steps = torch.stack([distance * axis, gap * normalize(axis + tilt * aside, dim=-1)])
        x, near = space.expmap0(torch.nn.functional.pad(steps, (1, 0)))
        x, y = x.float(), space.translate(near, x).float()
        found = [cone(x, y), cone.all_pairs(x, y).diagonal(), paired_textbook(x, y)]
        exact = exact_margin(x, y)
        yield [str(distance), *(f"{(each - exact).abs().max():.0e}" for each in found)]


def memory_of(name: str) -> list[str]:
    torch.set_num_threads(1)
    spaces = {"minkowski": sr.Minkowski(1, 511), "de-sitter": sr.DeSitter(512)}
    space = spaces.get(name, sr.Hyperbolic(512))
    margins = all_pairs_textbook if name == "textbook" else sr.nn.Entailment(space).all_pairs
    x, y = (each.requires_grad_() for each in sr.nn.ToManifold(space)(torch.randn(2, 1024, 512)))
    margins(x[:64], y[:64]).sum().backward()
    before, start = peak_bytes(), time.process_time()
    margins(x, y).sum().backward()
    seconds, megabytes = time.process_time() - start, (peak_bytes() - before) / 1e6
    label = "the textbook formula" if name == "textbook" else "Entailment"
    return [f"{label}, {space}", f"{megabytes:.0f}", f"{1000 * seconds:.0f}"]


def memory() -> Rows:
    # A process each, since a peak of memory never falls.
    context = multiprocessing.get_context("forkserver")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        yield from pool.map(memory_of, ["hyperbolic", "minkowski", "de-sitter", "textbook"])


class DotProduct(torch.nn.Module):
    """One half of the features stands for a concept as an ancestor, the other as a descendant."""

    def forward(self, general: Tensor, specific: Tensor) -> Tensor:
        return general.chunk(2, -1)[0] @ specific.chunk(2, -1)[1].T


def taxonomy(cache: str | None) -> Rows:
    example, data = load_example("taxonomy"), load_example("taxonomy_data")
    nouns = data.read_wordnet()
    encodings = data.encodings(data.Encoder(example.MODEL), nouns.texts, cache or example.CACHE)
    seen, unseen = example.split(nouns)
    leaves = seen[~torch.isin(seen, nouns.pairs[:, 1])]
    valid = leaves[torch.randperm(len(leaves), generator=torch.Generator().manual_seed(1))[:1500]]
    rest, rates = seen[~torch.isin(seen, valid)], [example.LR, 3 * example.LR]
    scorers = {
        "light cones": example.Cones(sr.Minkowski(1, 15)),
        "hyperbolic cones": example.Cones(sr.Hyperbolic(16)),
        "dot product": DotProduct(),
    }

    def score(scorer: Any, shifts: bool, known: Tensor, held: Tensor, *recipe: float) -> float:
        torch.manual_seed(0)
        model = example.Model(nouns, encodings, scorer, 16, shifts)
        example.train(model, known, *recipe)
        return example.mean_average_precision(model, held)

    for name, scorer in scorers.items():
        trials = [score(scorer, True, rest, valid, example.STEPS // 5, lr) for lr in rates]
        lr = rates[trials.index(max(trials))]
        finals = [
            score(scorer, shifts, seen, unseen, example.STEPS, lr) for shifts in (True, False)
        ]
        yield [name, " ".join(f"{x:.3f}" for x in trials), str(lr), *(f"{x:.3f}" for x in finals)]


class Recipe(NamedTuple):
    """Chosen on the validation pairs. A pair's logit is `scale` times its margin, less `bias`."""

    space: Any
    epochs: int
    lr: float
    scale: float
    bias: float
    negative_weight: float


RECIPES = {
    "light cones": Recipe(sr.Minkowski(1, 9), 80, 0.3, 2.0, 1.0, 0.5),
    "hyperbolic cones": Recipe(sr.Hyperbolic(10), 40, 0.05, 4.0, 0.0, 1.5),
}
BATCH, NEGATIVES, DIFFUSION_STEPS = 4096, 2, 100
# A random pair may be true, so its loss stops growing at this logit.
HIGHEST_LOGIT = 4.0


def starting_points(space: Any, pairs: Tensor, degrees: Tensor) -> Tensor:
    """Noise that has diffused over the undirected pairs, so that related concepts start near."""
    ends, others = torch.cat([pairs, pairs.flip(1)]).T
    places = torch.randn(len(degrees), space.q)
    counts = ends.bincount(minlength=len(degrees)).clamp_min(1)[:, None]
    for step in range(1, DIFFUSION_STEPS + 1):
        places += torch.zeros_like(places).index_add_(0, ends, places[others]) / counts
        if step % 10 == 0:
            places = torch.linalg.qr(places - places.mean(0)).Q.contiguous()
    if isinstance(space, sr.Hyperbolic):
        return sr.nn.ToManifold(space)(2 * normalize(places) * (1 + degrees[:, None]) ** -0.3)
    return torch.nn.functional.pad(3 * normalize(places), (1, 0))


def embedded(recipe: Recipe, pairs: Tensor) -> Tensor:
    """Points for rows (ancestor, descendant). No pair is derived from others, for any purpose."""
    torch.manual_seed(0)
    count, cone = int(pairs.max()) + 1, sr.nn.Entailment(recipe.space)
    degrees = pairs[:, 0].bincount(minlength=count)
    start = starting_points(recipe.space, pairs, degrees)
    table = sr.nn.ManifoldEmbedding.from_pretrained(start, recipe.space, freeze=False)
    optimizer, steps = sr.SemiRiemAdam(table.parameters(), recipe.lr), math.ceil(len(pairs) / BATCH)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(1, 2 - 2 * step / (steps * recipe.epochs))
    )
    for _ in range(recipe.epochs):
        for batch in pairs[torch.randperm(len(pairs))].split(BATCH):
            drawn = torch.randint(count, (2 * NEGATIVES, len(batch)))
            points = table(torch.cat([batch.T, drawn]))
            general, specific, above, below = points.split([1, 1, NEGATIVES, NEGATIVES])
            margins = [cone(general, specific), cone(above, specific), cone(general, below)]
            true, *false = (recipe.scale * margin - recipe.bias for margin in margins)
            # A broken pair cuts off all that lies under its descendant.
            loss = (softplus(-true) * (1 + degrees[batch[:, 1]]).sqrt()).mean()
            for logit in false:
                bounded = softplus(logit) - softplus(logit - HIGHEST_LOGIT)
                loss = loss + recipe.negative_weight * bounded.mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
    return table.weight.detach()


def f1(true: Tensor, false: Tensor, thresholds: Tensor) -> Tensor:
    """The F1 score of taking the margins from each threshold on for true."""
    hits, errors = (len(x) - torch.searchsorted(x.sort().values, thresholds) for x in (true, false))
    return 2 * hits / (len(true) + hits + errors)


def links(folder: pathlib.Path) -> Rows:
    def read(part: str) -> Tensor:
        path = folder / f"noun_closure.tsv.{part}"
        found = np.loadtxt(path if path.exists() else f"{path}.gz", dtype=np.int64)
        return torch.from_numpy(found)

    train, *held = map(read, ["train_10percent", "valid", "valid_neg", "test", "test_neg"])
    for name, recipe in RECIPES.items():
        start = time.process_time()
        points, cone = embedded(recipe, train), sr.nn.Entailment(recipe.space)
        seconds = time.process_time() - start
        valid, valid_false, test, test_false = (cone(*points[pairs.T]) for pairs in held)
        best, place = f1(valid, valid_false, valid).max(0)
        score = f1(test, test_false, valid[place])
        yield [f"{name}, {recipe.space}", f"{seconds:.0f}", f"{best:.3f}", f"{score:.3f}"]


def main(argv: Sequence[str] | None = None) -> None:
    tables: dict[str, tuple[list[str], Callable[[], Rows]]] = {
        "errors": (["radii out", "forward", "all_pairs", "textbook"], errors),
        "memory": (["all pairs", "peak MB", "CPU ms"], memory),
        "taxonomy": (
            ["score", "trials", "chosen rate", "MAP", "MAP without shifts"],
            lambda: taxonomy(options.cache),
        ),
        "links": (
            ["cones", "CPU s", "validation F1", "test F1"],
            lambda: links(options.folder),
        ),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=["errors", "memory"])
    parser.add_argument("--folder", type=pathlib.Path, help="of the files noun_closure.tsv.*")
    parser.add_argument("--cache", help="of the encodings (default: as in examples/taxonomy.py)")
    options = parser.parse_args(argv)
    if "links" in options.tables and options.folder is None:
        parser.error("the table links needs --folder")
    torch.set_num_threads(1)
    for name in options.tables:
        header, rows = tables[name]
        print_table(name, header, rows())


if __name__ == "__main__":
    main()
