"""Fitting a link model: hide edges, check on them, and learn from them all."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._linking.candidates import draw_examples
from torch_semiriem.graph._linking.classifier import SHARE, Classifier, Examples, joined
from torch_semiriem.graph._linking.counts import open_count
from torch_semiriem.graph._linking.features import Closeness, Features
from torch_semiriem.graph._scoring.links import GraphRanker, IndexScorer, LinkScorer
from torch_semiriem.graph.data import Graph, as_graph
from torch_semiriem.graph.metrics import Scores, evaluate
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.pseudo_hyperbolic import Hyperbolic

# A tenth of fewer edges leaves nothing to learn from.
_FEWEST_EDGES = 20
# Tenths are hidden two at a time, until so many edges have been, or so many tenths.
_ENOUGH_HIDDEN, _MOST_TENTHS = 600, 6
# The check of a tenth scores about so many pairs, but lets no fewer nodes rank than this.
_CHECKED_PAIRS, _FEWEST_CHECKED = 5_000_000, 200
# A weight too small to change a chance, and greater than the rounding of a count.
_TIE_BREAK = 1e-6


@dataclasses.dataclass(frozen=True)
class LinkCheck:
    """How well edges that were hidden from a `LinkModel` were found again.

    Each tenth is ranked by a classifier that was fitted on other tenths. It is ranked in a graph
    that lacks it, and where edges that are truly missing count as false, so the scores are low.

    Attributes:
        model: The scores of the counts and the geometry together, as the mean over the tenths.
        resource_allocation: Those of the plain index, on the same edges.
        edges: How many edges were hidden.
        fell_back: Whether the index had the higher sum of MRR and precision. The model then ranks
            by the index, and uses all else to break its ties.
        sampled: The share of those edges' ends that ranked: less than 1 in a large graph.
        baseline: The name of the plain index, which in a bipartite graph counts paths of three.
    """

    model: Scores
    resource_allocation: Scores
    edges: int
    fell_back: bool
    sampled: float = 1.0
    baseline: str = "resource allocation"

    def __str__(self) -> str:
        ours, index = (
            f"MRR {scores.mrr:.3f}, precision {scores.precision:.3f}, AUC {scores.auc:.3f}"
            for scores in (self.model, self.resource_allocation)
        )
        verdict = "; the model therefore ranks by that index" if self.fell_back else ""
        edges = "a sample of " * (self.sampled < 1) + f"{self.edges:,} hidden edges"
        return f"on {edges}: {ours}; {self.baseline}: {index}{verdict}"


class _Tenth(NamedTuple):
    """A graph without some of its edges, those edges, and what can be learnt from them."""

    rest: Graph
    hidden: Graph
    features: Features
    examples: Examples


def fit(
    graph: Graph, spaces: tuple[Hyperbolic | Minkowski, ...], seed: int, progress: bool
) -> tuple[LinkScorer, LinkCheck]:
    from tqdm import tqdm

    _require_predictable(graph)
    random = np.random.default_rng(seed)
    parts = _hidden_tenths(graph, random)

    def features_of(known: Graph) -> Features:
        embeddings = []
        for space in spaces:
            bar.set_description_str(f"embedding in {space}")
            embeddings.append(Closeness(known, space, seed))
            bar.update()
        bar.set_description_str("counting paths")
        return Features(known, embeddings)

    def tenth_of(rest: Graph, hidden: Graph) -> _Tenth:
        features = features_of(rest)
        examples = draw_examples(features, Neighbours(hidden).matrix, random)
        bar.update()
        return _Tenth(rest, hidden, features, examples)

    stages = (len(parts) + 1) * (len(spaces) + 1) + 1
    with tqdm(total=stages, disable=not progress, leave=False) as bar:
        tenths = [tenth_of(*part) for part in parts]
        bar.set_description_str("checking on hidden edges")
        check = _check(tenths, random)
        bar.update()
        examples = joined([tenth.examples for tenth in tenths])
        del tenths
        return _final_scorer(graph, features_of(graph), examples, check, random), check


def _require_predictable(graph: Graph) -> None:
    count, edges = len(graph.names), len(graph.edges)
    if edges and not open_count(count, edges, graph.directed, graph.sides):
        raise ValueError(f"the graph is complete ({graph}), so it has no new link to predict")
    if edges < _FEWEST_EDGES:
        raise ValueError(
            f"the graph is too small to hide edges from and learn what they look like ({graph}): "
            f"give one of at least {_FEWEST_EDGES} edges"
        )


def _hidden_tenths(graph: Graph, random: np.random.Generator) -> list[tuple[Graph, Graph]]:
    """Disjoint tenths of the edges, each after the rest.

    Unlike `split` this spares no bridge: the model must see nodes that have lost their last edge.
    """
    edges = graph.edges.numpy()
    shares = (random.permutation(len(edges)) * round(1 / SHARE)) // len(edges)
    tenths = min(2 * int(np.ceil(_ENOUGH_HIDDEN / (2 * SHARE * len(edges)))), _MOST_TENTHS)

    def part(is_in: np.ndarray) -> Graph:
        return dataclasses.replace(graph, edges=torch.from_numpy(edges[is_in]), weights=None)

    return [(part(shares != tenth), part(shares == tenth)) for tenth in range(tenths)]


def _check(tenths: list[_Tenth], random: np.random.Generator) -> LinkCheck:
    """Rank each half of the tenths by a classifier of the other half, and by the plain index."""
    found, shares, edges = [], [], 0
    for checked, others in (tenths[::2], tenths[1::2]), (tenths[1::2], tenths[::2]):
        classifier = Classifier(joined([tenth.examples for tenth in others]), random)
        for rest, hidden, features, _ in checked:
            # An edge whose reverse is known is too easy to find, so such pairs are left out.
            known = as_graph(as_graph(rest, directed=False), directed=rest.directed)
            wanted = Neighbours(hidden).matrix > Neighbours(known).matrix
            if wanted.nnz == 0:
                continue
            edges += wanted.nnz // (2 - rest.directed)
            ranking = int(np.count_nonzero(wanted.sum(1)))
            sample = max(ranking * _CHECKED_PAIRS // len(rest.names) ** 2, _FEWEST_CHECKED)
            shares.append(min(sample / ranking, 1))
            scorers = LinkScorer(features, [(1, classifier)]), IndexScorer(rest)
            pair = (GraphRanker(rest, scorer) for scorer in scorers)
            hidden = Graph(
                rest.names, torch.from_numpy(np.transpose(wanted.nonzero())), None, rest.directed
            )
            scores = (evaluate(one, hidden, known=known, sample=sample) for one in pair)
            found.append([dataclasses.astuple(one) for one in scores])
    if not found:
        raise ValueError(
            "each edge that was hidden has its reverse in the graph, which gives it away. If "
            "edges go both ways, take the graph as undirected: as_graph(graph, directed=False)"
        )
    ours, index = (Scores(*means) for means in np.mean(found, 0).tolist())
    facts = edges, _gain(ours, index) < 0, float(np.mean(shares)), index_name(tenths[0].rest)
    return LinkCheck(ours, index, *facts)


def index_name(graph: Graph) -> str:
    return "resource allocation" if graph.sides is None else "paths of three"


def _gain(ours: Scores, index: Scores) -> float:
    return ours.mrr - index.mrr + ours.precision - index.precision


def _final_scorer(
    graph: Graph,
    features: Features,
    examples: Examples,
    check: LinkCheck,
    random: np.random.Generator,
) -> LinkScorer:
    """The classifier of all examples, leaning on the plain index unless it clearly beat that."""
    noise = 2 / check.edges**0.5
    trust = min(max(_gain(check.model, check.resource_allocation) / noise, _TIE_BREAK), 1)
    votes = [(trust, Classifier(examples, random))]
    if trust < 1:
        votes.append((1 - trust, Classifier(examples, random, features.plain)))
    scorer, nothing = LinkScorer(features, votes), Neighbours(Graph(graph.names, graph.edges[:0]))
    scorer.calibrate(draw_examples(features, nothing.matrix, random), len(graph.edges))
    return scorer
