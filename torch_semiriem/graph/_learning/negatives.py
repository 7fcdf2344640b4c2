"""The false pairs that edges are set against."""

import numpy as np

from torch_semiriem._kernels.cpu.toolkit import threads
from torch_semiriem.graph._learning.neighbours import Neighbours, entries_of

# A node's rivals are the closest negatives that it has met so far.
RIVALS = 10
_UNIFORM, _HUBS, _WALKS = 12, 24, 6
# Each piece draws from a stream of its own, so it does not matter which thread takes it.
_ROWS_A_PIECE = 2048
# An epoch draws about this many false pairs, within these limits for each end of an edge.
_PAIRS, _FEWEST, _MOST = 1 << 16, 2, 32


class Sampler:
    """The negatives of one graph.

    Attributes:
        ranks: For each node, whether it has a loss.
        is_drawn: Whether negatives are drawn, and are not simply all the non-neighbours.
        is_hard: Whether to draw hard ones too, if the sampler knows any.
        rivals: Each node's hardest ones so far, which a run keeps here from step to step.
    """

    def __init__(self, graph: Neighbours, ranks: np.ndarray, is_drawn: bool) -> None:
        self.graph, self.ranks, self.is_drawn, self.is_hard = graph, ranks, is_drawn, True
        self.rivals: np.ndarray | None = None


class NodeSampler(Sampler):
    """For each node, the others that should rank after its neighbours."""

    def __init__(self, graph: Neighbours, is_drawn: bool) -> None:
        ranks = graph.degrees > 0
        ranks[: graph.frozen] = False
        super().__init__(graph, ranks, is_drawn)

    def draw(self, rows: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """A row of candidates for each node, or None for all. The loss skips the true ones."""
        if not self.is_drawn:
            return None
        # A power of two divides evenly among the usual numbers of threads.
        pieces = np.array_split(rows, 1 << (len(rows) // _ROWS_A_PIECE).bit_length())
        streams = random.spawn(len(pieces))
        return threads.concatenated(lambda i: self._draw(pieces[i], streams[i]), len(pieces))

    def _draw(self, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
        graph, count, hard, rivals = self.graph, len(rows), self.is_hard, self.rivals
        drawn = [random.integers(graph.count, size=(count, _UNIFORM * (6 - 5 * hard)), dtype="i4")]
        if hard:
            drawn.append(graph.hubs.take(random.integers(len(graph.hubs), size=(count, _HUBS))))
            # Where edges are directed, one step leads to non-neighbours too.
            near = graph.step(rows[:, None].repeat(_WALKS, 1), random)
            drawn += [near[:, : _WALKS // 3], graph.step(near, random)]
        if hard and rivals is not None:
            own = rivals.take(rows, 0)
            # What is in the way of a node's rival or neighbour is likely in its own way too.
            others = np.stack([own[:, random.integers(RIVALS)], near[:, 0]], 1)
            theirs = rivals.take(others, 0).reshape(count, 2 * RIVALS)
            drawn += [own, theirs, graph.step(own, random)]
        return np.concatenate(drawn[::-1], 1, dtype=np.int32)


class EdgeSampler(Sampler):
    """For each edge, `draws` other targets and as many other sources, drawn uniformly.

    An edge counts for the end that has fewer edges, so that a hub does not fill a batch.
    `true` holds the sorted numbers `u * count + v` of the pairs that are not false.
    """

    def __init__(self, graph: Neighbours, true: np.ndarray, pairs: int = _PAIRS) -> None:
        edges = graph.edges[graph.edges.max(1) >= graph.frozen]
        degrees = np.bincount(edges.ravel(), minlength=graph.count)
        degrees[: graph.frozen] = len(edges) + 1
        owners = np.where(degrees[edges[:, 0]] < degrees[edges[:, 1]], *edges.T)
        self.edges, self.true = edges[owners.argsort(kind="stable")], true
        self.starts = np.append(0, np.bincount(owners, minlength=graph.count).cumsum())
        self.draws = min(max(pairs // (2 * len(edges)), _FEWEST), _MOST)
        super().__init__(graph, np.diff(self.starts) > 0, True)

    def draw(self, rows: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A column for each edge: its two ends, then the others; and which of those are false."""
        count = self.graph.count
        sources, targets = self.edges[entries_of(self.starts, rows)[0]].T
        later, earlier = random.integers(count, size=(2, self.draws, len(sources)))
        keys = np.concatenate([sources * count + later, earlier * count + targets])
        is_true = self.true.take(self.true.searchsorted(keys), mode="clip") == keys
        is_false = ~is_true & np.concatenate([later != sources, earlier != targets])
        return np.concatenate([sources[None], targets[None], later, earlier]), is_false
