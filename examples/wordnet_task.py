"""The reconstruction task: a node's ancestors should be closer to it than all other nodes."""

from typing import NamedTuple

import numba
import numpy as np
import torch
from tqdm import tqdm

NEGATIVES = 50
# Hard negatives are of three kinds, this many of each, and the rest stay uniform.
# A node's rivals are the closest negatives that it has met so far.
RIVALS = 10
# Its relatives are its children, siblings, aunts and cousins.
RELATIVES = 10
# Hubs, the nodes with many descendants, lie near the origin and so in everyone's way.
HUBS = 10
# The chance that the walk down to a relative goes one step further.
DEEPER = 0.3
# Scoring holds this many distances at a time.
BLOCK = 2**22


class Lists(NamedTuple):
    """A list for each node: that of node i is `items[starts[i] : starts[i + 1]]`."""

    starts: np.ndarray
    items: np.ndarray

    @classmethod
    def group(cls, nodes, items, count):
        order = nodes.argsort(kind="stable")
        return cls(np.searchsorted(nodes[order], np.arange(count + 1)), items[order])


class Score(NamedTuple):
    mean_rank: float
    map: float


class Task:
    """Draws what a step trains on, and scores an embedding, for a `Hierarchy`."""

    def __init__(self, hierarchy):
        self.count, pairs = len(hierarchy.names), hierarchy.pairs.numpy()
        self.ancestors = Lists.group(*pairs.T, self.count)
        self.depths = np.diff(self.ancestors.starts)
        self.nodes = self.depths.nonzero()[0]
        if len(self.nodes) == 0 or self.depths.max() == self.count - 1:
            raise ValueError(
                "nothing to rank: a node needs both an ancestor and a node that is not one. "
                "Choose a larger subtree"
            )
        # Listing a node several times makes it likelier to be drawn.
        weights = np.sqrt(np.bincount(pairs[:, 1], minlength=self.count)).round().astype(int)
        edges = hierarchy.edges.numpy()
        child, parent = edges.repeat(weights[edges[:, 0]].clip(1), 0).T
        self.children = Lists.group(parent, child, self.count)
        self.hubs = np.arange(self.count).repeat(weights)

    def no_rivals(self):
        """The table of rivals at the start. A node stands in for each that it has yet to meet."""
        return np.arange(self.count)[:, None].repeat(RIVALS, 1)

    def pairs(self, nodes):
        """All ancestors of `nodes`, and for each the place in `nodes` of its descendant."""
        depths = self.depths[nodes]
        owners = np.arange(len(nodes)).repeat(depths)
        shifts = self.ancestors.starts[nodes] - (depths.cumsum() - depths)
        return self.ancestors.items[np.arange(len(owners)) + shifts[owners]], owners

    def negatives(self, nodes, random, rivals=None):
        """For each node, others that are not its ancestors: uniform, or hard if given `rivals`."""
        proposed = random.integers(self.count, size=(len(nodes), NEGATIVES))
        if rivals is not None:
            proposed[:, :RIVALS] = rivals[nodes]
            proposed[:, RIVALS : RIVALS + HUBS] = random.choice(self.hubs, (len(nodes), HUBS))
            proposed[:, -RELATIVES:] = _relatives(nodes, self.ancestors, self.children, random)
        _redraw_ancestors(nodes, proposed, self.ancestors, random)
        return proposed

    def score(self, space, points, *, sample=None, progress=False):
        """Rank each node's ancestors among all nodes, not counting itself or its other ancestors.

        A tie counts against the embedding. The mean rank is over pairs, and the MAP over nodes.
        `sample` limits the nodes whose ancestors are ranked to that many, always the same ones.
        """
        # In float32, rounding the distances would make ties that the points do not have.
        points = points.detach().double()
        nodes = np.random.default_rng(0).permutation(self.nodes)[:sample]
        # cdist reads the transpose of this layout, and would otherwise make it for each block.
        everyone, totals, rows = points.T.contiguous().T, np.zeros(2), max(1, BLOCK // self.count)
        for start in tqdm(range(0, len(nodes), rows), "scoring", disable=not progress):
            block = nodes[start : start + rows]
            distances = space.cdist(points[block], everyone, "dissimilarity")
            if not distances.sum().isfinite():
                raise ValueError("cannot rank distances that hold NaN or inf")
            totals += _rank(block, distances.numpy(), self.ancestors)
        return Score(float(totals[0] / self.depths[nodes].sum()), float(totals[1] / len(nodes)))


def loss(near, owners, far):
    """The sum over pairs of -log softmax of minus the distance, among the pair and its negatives.

    `near` holds each pair's distance, and row `owners[i]` of `far` those of pair i's negatives.
    """
    return torch.nn.functional.softplus(near + (-far).logsumexp(1).index_select(0, owners)).sum()


@numba.njit(cache=True)
def remember_rivals(rivals, nodes, negatives, distances):
    """Make each node's rivals the closest among its `negatives`, which start with the old ones."""
    for row, node in enumerate(nodes):
        kept, reach = rivals[node], distances[row, :RIVALS].copy()
        for slot in range(RIVALS):
            kept[slot] = negatives[row, slot]
        furthest = reach.argmax()
        for slot in range(RIVALS, NEGATIVES):
            if distances[row, slot] < reach[furthest] and negatives[row, slot] not in kept:
                kept[furthest], reach[furthest] = negatives[row, slot], distances[row, slot]
                furthest = reach.argmax()


@numba.njit(cache=True)
def _relatives(nodes, ancestors, children, random):
    """The ends of short walks down from each node or from one of its ancestors."""
    ends = np.empty((len(nodes), RELATIVES), np.int64)
    barred_for = np.full(len(ancestors.starts) - 1, -1, np.int32)
    for row, node in enumerate(nodes):
        _bar(barred_for, row, node, ancestors)
        first, stop = ancestors.starts[node], ancestors.starts[node + 1]
        for slot in range(RELATIVES):
            place = first + int(random.random() * (stop - first + 1))
            end = ancestors.items[place] if place < stop else node
            while children.starts[end] < children.starts[end + 1]:
                choices = children.starts[end + 1] - children.starts[end]
                end = children.items[children.starts[end] + int(random.random() * choices)]
                if barred_for[end] != row and random.random() > DEEPER:
                    break
            ends[row, slot] = end
    return ends


@numba.njit(cache=True)
def _redraw_ancestors(nodes, proposed, ancestors, random):
    """Replace each proposal that is the node itself or an ancestor by a uniform one that is not."""
    barred_for = np.full(len(ancestors.starts) - 1, -1, np.int32)
    for row, node in enumerate(nodes):
        _bar(barred_for, row, node, ancestors)
        for slot in range(NEGATIVES):
            while barred_for[proposed[row, slot]] == row:
                proposed[row, slot] = int(random.random() * len(barred_for))


@numba.njit(cache=True)
def _bar(barred_for, row, node, ancestors):
    barred_for[node] = row
    for place in range(ancestors.starts[node], ancestors.starts[node + 1]):
        barred_for[ancestors.items[place]] = row


@numba.njit(cache=True)
def _rank(nodes, distances, ancestors):
    """The sum of the ancestors' ranks and of the nodes' average precisions. Spoils `distances`."""
    ranks = precisions = 0.0
    for row, node in enumerate(nodes):
        own = ancestors.items[ancestors.starts[node] : ancestors.starts[node + 1]]
        line = distances[row]
        reach = line[own]
        line[node] = np.inf
        for ancestor in own:
            line[ancestor] = np.inf
        furthest, intruders = reach.max(), np.zeros(len(own))
        for distance in line:
            if distance <= furthest:
                for i in range(len(own)):
                    intruders[i] += distance <= reach[i]
        for i in range(len(own)):
            # Tied ancestors come one after the other.
            found = 1
            for j in range(len(own)):
                found += reach[j] < reach[i] or (reach[j] == reach[i] and j < i)
            ranks += 1 + intruders[i]
            precisions += found / (found + intruders[i]) / len(own)
    return ranks, precisions
