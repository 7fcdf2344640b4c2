"""Link prediction in a knowledge graph: entities are points, and relations are isometries.

The folder holds `train`, `valid` and `test`, with a head, a relation and a tail on each line.
Without one, this makes up a family tree.
"""

import argparse
import collections
import math
import pathlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from knowledge_graph_data import Facts, made_up, read_folder
from torch import Tensor
from tqdm import trange

import torch_semiriem as sr

Space = sr.Minkowski | sr.PseudoHyperbolic
# From the number of coordinates, and how many of them are timelike where there is a choice.
SPACES: dict[str, Callable[[int, int], Space]] = {
    "hyperbolic": lambda n, _: sr.Hyperbolic(n - 1),
    "euclidean": lambda n, _: sr.Minkowski(0, n),
    "pseudo-hyperbolic": lambda n, p: sr.PseudoHyperbolic(p, n - p),
    "minkowski": lambda n, p: sr.Minkowski(p, n - p),
}
# Takes heads and relations to a row of scores each, with a column for every entity.
Scorer = Callable[[Tensor, Tensor], Tensor]
# A symmetric relation's missing facts are mostly known ones turned round, so those must be fitted
# tightly. Other relations generalise best from a loose fit. Learnt sharpness would overfit them.
SOFT, SHARP, MARGIN = 7.0, 25.0, 8.0


class Recipe(NamedTuple):
    epochs: int = 40
    batch: int = 2048
    negatives: int = 256
    point_lr: float = 0.15
    map_lr: float = 0.03
    penalty: float = 0.006
    time_penalty: float = 10.0


def are_symmetric(facts: Facts) -> Tensor:
    """For each relation and each reverse: whether most of its training facts hold both ways."""
    rows, count = facts.train.tolist(), 2 * len(facts.relations)
    known = set(map(tuple, rows))
    votes = [1.0 if (tail, relation, head) in known else -1.0 for head, relation, tail in rows]
    return facts.train[:, 1].bincount(torch.tensor(votes), count) > 0


class Model(torch.nn.Module):
    """A tail t scores `b_t - k_r log(1 + |c|)`, where c is its squared chord from `g_r(h)`."""

    def __init__(self, facts: Facts, space: Space) -> None:
        super().__init__()
        entities, relations = len(facts.entities), len(facts.relations)
        self.points = sr.nn.ManifoldEmbedding(entities, space, std=0.01)
        self.maps = sr.nn.Isometries(2 * relations, space, reflect=True)
        symmetric = are_symmetric(facts)
        with torch.no_grad():
            # A symmetric relation and its reverse start as one reflection. The others start as the
            # identity, which keeps the neighbours of an entity near it.
            matrices = self.maps.matrices.weight
            matrices[relations:] = matrices[:relations]
            matrices[~symmetric] = torch.eye(space.p + space.q)
        self.bias = torch.nn.Parameter(torch.zeros(entities))
        self.register_buffer("sharpness", torch.where(symmetric[:, None], SHARP, SOFT))
        self.register_buffer("margin", MARGIN * symmetric[:, None])
        self.register_buffer("signs", torch.tensor([-1.0] * space.p + [1.0] * space.q))
        # On a quadric the first axis holds the origin, and is no direction to move in there.
        self.time_axes = slice(0 if isinstance(space, sr.Minkowski) else 1, space.p)

    def forward(self, heads: Tensor, relations: Tensor) -> Tensor:
        """The scores of all entities as the tail."""
        queries = self.maps(self.points(heads), relations)
        return self.score(self.chords(queries, self.points.weight), relations, self.bias)

    def score(self, chords: Tensor, relations: Tensor, bias: Tensor) -> Tensor:
        # With time axes c has no lower bound. A score that rose as c fell would have no best tail.
        return bias.addcmul(-self.sharpness[relations], (1 + chords.abs()).log())

    def chords(self, x: Tensor, y: Tensor) -> Tensor:
        """`<x - y, x - y>` for all pairs, as one matrix product."""
        x_square, y_square = (z.square() @ self.signs[:, None] for z in (x, y))
        left = torch.cat([-2 * self.signs * x, x_square, torch.ones_like(x_square)], 1)
        return left @ torch.cat([y, torch.ones_like(y_square), y_square], 1).T

    def loss(self, batch: Tensor, drawn: Tensor, probs: Tensor, recipe: Recipe) -> Tensor:
        """Cross-entropy over all entities: each one `drawn` stands for 1 / its probability."""
        heads, relations, tails = batch.T
        wanted = heads, tails, drawn
        starts, ends, others = self.points(torch.cat(wanted)).split(list(map(len, wanted)))
        queries = self.maps(starts, relations)
        # The head is always a negative sample, or a map near the identity would rank it first.
        chords = (queries[:, None] - torch.stack([ends, starts], 1)).square() @ self.signs
        true, own = self.score(chords, relations, self.bias[batch[:, [2, 0]]]).split(1, 1)
        bias = self.bias[drawn] - probs[drawn].log()
        false = self.score(self.chords(queries, others), relations, bias)
        entropy = -torch.cat([true - self.margin[relations], own, false], 1).log_softmax(1)[:, 0]
        sizes = starts.square().sum(1) + ends.square().sum(1)
        # Moving apart in time shortens a chord too, and would fit any fact without placing it.
        times = (queries.square() + ends.square())[:, self.time_axes].sum(1)
        return (entropy + recipe.penalty * sizes + recipe.time_penalty * times).mean()


def train(model: Model, facts: Tensor, recipe: Recipe, *, progress: bool = False) -> None:
    groups = [
        {"params": model.points.parameters(), "lr": recipe.point_lr},
        {"params": model.maps.parameters(), "lr": recipe.map_lr},
        {"params": [model.bias], "lr": 0.05},
    ]
    optimizer = sr.SemiRiemAdam(groups)
    steps = recipe.epochs * math.ceil(len(facts) / recipe.batch)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, steps)
    # A batch shares its negatives. Frequent entities are the harder ones, so draw them more.
    weights = (1 + facts[:, 2].bincount(minlength=len(model.bias))).sqrt()
    probs = (recipe.negatives * weights / weights.sum()).clamp_max(1)

    with trange(recipe.epochs, desc="training", unit="epoch", disable=not progress) as epochs:
        for _ in epochs:
            for batch in facts[torch.randperm(len(facts))].split(recipe.batch):
                drawn = probs.bernoulli().nonzero()[:, 0]
                loss = model.loss(batch, drawn, probs, recipe)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                schedule.step()
            epochs.set_postfix(loss=f"{loss.item():.2f}", refresh=False)


@torch.no_grad()
def filtered_ranks(scorer: Scorer, facts: Tensor, known: Sequence[Tensor]) -> Tensor:
    """Each tail's rank, leaving out the query's other answers. A tie counts as half a loss."""
    answers = collections.defaultdict(list)
    for head, relation, tail in torch.cat([facts, *known]).tolist():
        answers[head, relation].append(tail)
    ranks = []
    for batch in facts.split(64):
        scores = scorer(batch[:, 0], batch[:, 1])
        if scores.sum().isnan():
            raise FloatingPointError("some scores are NaN: lower the rates, or raise the penalty")
        own = scores.gather(1, batch[:, 2:])
        for row, (head, relation, _) in zip(scores, batch.tolist(), strict=True):
            row[answers[head, relation]] = -math.inf
        # A higher score adds 1, an equal one 1/2, and a lower one nothing.
        ranks.append(1 + ((scores - own).sign().sum(1) + scores.shape[1]) / 2)
    return torch.cat(ranks)


def evaluate(scorer: Scorer, facts: Facts, part: str) -> dict[str, float]:
    """Validation knows nothing of the test facts, so its filter is weaker and its scores lower."""
    ranks = filtered_ranks(scorer, getattr(facts, part), [facts.train, facts.valid])
    hits = {f"hits@{k}": (ranks <= k).double().mean().item() for k in (1, 3, 10)}
    return {"MRR": ranks.double().reciprocal().mean().item(), **hits}


def parse(argv: Sequence[str] | None) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=pathlib.Path)
    add("--space", choices=SPACES, default="hyperbolic")
    add("--coordinates", type=int, default=32, help="of a point (default: 32)")
    add("--time-axes", type=int, help="for pseudo-hyperbolic and minkowski (default: 4)")
    for name, value in Recipe._field_defaults.items():
        add(
            f"--{name.replace('_', '-')}", type=type(value), default=value, help=f"default: {value}"
        )
    add("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    for name in Recipe._fields:
        value = getattr(options, name)
        if not (0 < value < math.inf or (name.endswith("penalty") and value == 0)):
            parser.error(f"--{name.replace('_', '-')} must be positive, got {value}")
    if options.coordinates < 2:
        parser.error(f"--coordinates must be at least 2, got {options.coordinates}")
    if options.time_axes is None:
        options.time_axes = min(4, options.coordinates - 1)
    elif options.space in ("hyperbolic", "euclidean"):
        parser.error("--time-axes must come with --space pseudo-hyperbolic or minkowski")
    elif not 0 < options.time_axes < options.coordinates:
        most = options.coordinates - 1
        parser.error(f"--time-axes must be from 1 to {most}, got {options.time_axes}")
    return parser, options


def main(argv: Sequence[str] | None = None) -> dict[str, dict[str, float]]:
    parser, options = parse(argv)
    try:
        facts = read_folder(options.folder) if options.folder else made_up()
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    space = SPACES[options.space](options.coordinates, options.time_axes)
    print(
        f"{len(facts.entities):,} entities, {len(facts.relations):,} relations and "
        f"{len(facts.train) // 2:,} facts to train on, in {space}",
        flush=True,
    )
    torch.manual_seed(options.seed)
    model = Model(facts, space)
    recipe = Recipe(*(getattr(options, name) for name in Recipe._fields))
    train(model, facts.train, recipe, progress=True)
    results = {part: evaluate(model, facts, part) for part in ("valid", "test")}
    for part, scores in results.items():
        print(f"{part}: filtered", ", ".join(f"{name} {x:.3f}" for name, x in scores.items()))
    return results


if __name__ == "__main__":
    main()
