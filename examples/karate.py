"""Embed Zachary's karate club in the pseudo-hyperbolic space H^{3,2}.

The task is Law and Stam's (Ultrahyperbolic Representation Learning, NeurIPS 2020): each edge
should be closer than every pair of lower weight. It shows a training loop written by hand, over
all pairs. For a graph of your own, `sr.graph.embed` is far quicker.
"""

import argparse
from typing import NamedTuple

import networkx as nx
import torch
from matplotlib import pyplot
from picture_option import add_output
from tqdm import trange

import torch_semiriem as sr

TEMPERATURE = 0.01


class Recipe(NamedTuple):
    steps: int = 2000
    lr: float = 0.1
    first_smooth: float = 4.0
    last_smooth: float = 1.0
    beta2: float = 0.99
    std: float = 0.06


class Ranking:
    """All pairs of a graph's nodes, in order of weight. Memory is quadratic in the nodes."""

    def __init__(self, graph):
        weights = torch.from_numpy(nx.to_numpy_array(graph))
        if not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError("edge weights must be finite and not negative")
        left, right = torch.triu_indices(len(graph), len(graph), offset=1)
        self.weights, order = torch.maximum(weights, weights.T)[left, right].sort(stable=True)
        self.pairs = (left * len(graph) + right)[order]
        weaker = torch.searchsorted(self.weights, self.weights)
        # The pairs that have weaker ones to beat come last; those are the first `rivals` pairs.
        self.rivals = weaker[weaker > 0]
        self.comparisons = int(self.rivals.sum())
        if self.comparisons == 0:
            raise ValueError("nothing to rank: all pairs of nodes have the same weight")

    def dissimilarities(self, space, points, smooth=0.0):
        return space.cdist(points, points, "dissimilarity", smooth).flatten()[self.pairs]

    def loss(self, dissimilarities):
        """The sum of -log softmax of each edge among itself and the weaker pairs."""
        logits = -dissimilarities / TEMPERATURE
        rivals = logits.logcumsumexp(0)[self.rivals - 1]
        return torch.nn.functional.softplus(rivals - logits[-len(self.rivals) :]).sum()

    def misordered(self, dissimilarities):
        """The comparisons in which the stronger pair is not strictly closer."""
        if not dissimilarities.isfinite().all():
            raise ValueError("cannot rank dissimilarities that hold NaN or inf")
        edges, wrong = dissimilarities[-len(self.rivals) :], 0
        for count in self.rivals.unique():
            rivals = dissimilarities[:count].sort().values
            wrong += int(torch.searchsorted(rivals, edges[self.rivals == count], right=True).sum())
        return wrong

    def score(self, space, points):
        """The loss and the misordered comparisons, without smoothing."""
        dissimilarities = self.dissimilarities(space, points.detach())
        return float(self.loss(dissimilarities)), self.misordered(dissimilarities)


def embed(graph, space, recipe=None, *, progress=False):
    """Return a point of `space` for each node of a networkx graph, in the graph's order.

    An edge without a `weight` counts 1, and a directed pair takes the larger of its two weights.
    """
    recipe, ranking = recipe or Recipe(), Ranking(graph)
    table = sr.nn.ManifoldEmbedding(len(graph), space, std=recipe.std)
    optimizer = sr.SemiRiemAdam(table.parameters(), lr=recipe.lr, betas=(0.9, recipe.beta2))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, recipe.steps)
    shrinkage = recipe.last_smooth / recipe.first_smooth
    steps = trange(recipe.steps, disable=not progress, desc="training")
    for step in steps:
        # A wide `smooth` lets pairs cross the light cone; a narrow one approaches the true loss.
        smooth = recipe.first_smooth * shrinkage ** (step / recipe.steps)
        optimizer.zero_grad()
        loss = ranking.loss(ranking.dissimilarities(space, table.weight, smooth))
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 100 == 0:
            steps.set_postfix(loss=f"{loss.item():.1f}", refresh=False)
    return table.weight.detach()


def draw(graph, space, points, path):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    colors = ["#8ecae6" if club == "Mr. Hi" else "#ffb703" for _, club in graph.nodes("club")]
    edges = nx.convert_node_labels_to_integers(graph).edges()
    sr.plot.embedding(points, space, edges, colors=colors, labels=list(graph), ax=left)
    left.set_title("The two factions, which training never saw")
    ranking = Ranking(graph)
    spread = ranking.weights + (torch.rand(len(ranking.weights)) - 0.5) / 2
    ranks = ranking.dissimilarities(space, points).argsort().argsort() + 1
    right.scatter(spread, ranks, s=12, alpha=0.7, linewidths=0)
    right.set(xlabel="strength of the tie (0: none)", ylabel="rank by dissimilarity", yscale="log")
    right.set_title("Stronger ties are closer")
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=Recipe().steps)
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser, "karate.png")
    options = parser.parse_args(argv)
    if options.steps < 1:
        parser.error(f"--steps must be at least 1, got {options.steps}")

    torch.manual_seed(options.seed)
    graph, space = nx.karate_club_graph(), sr.PseudoHyperbolic(3, 2)
    points = embed(graph, space, Recipe(steps=options.steps), progress=True)
    ranking = Ranking(graph)
    loss, misordered = ranking.score(space, points)
    print(f"loss {loss:.1f}; {misordered:,} of {ranking.comparisons:,} comparisons misordered")
    draw(graph, space, points, options.output)
    print(f"picture saved to {options.output}")
    return misordered


if __name__ == "__main__":
    main()
