"""The loss under which `precedence` is positive along the edges, and negative elsewhere.

`K precedence` is the logit of an edge. Each edge is set against pairs that keep one of its ends.
A causal order is transitive, so a pair that a path joins does not count as false.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph import _spaces
from torch_semiriem.graph._learning.neighbours import Neighbours, entries_of

# An epoch draws about this many false pairs, within these limits for each end of an edge.
_PAIRS, _FEWEST, _MOST = 1 << 16, 2, 32


class OrderLoss:
    """The loss on one directed graph in one spacetime, with the interface of `IntervalLoss`.

    An edge counts for the end that has fewer edges, so that a hub does not fill a batch.
    """

    is_drawn = True

    def __init__(self, space: SpaceForm, graph: Neighbours, sharpness: int) -> None:
        self.space, self.graph, edges = space, graph, graph.edges
        self.sharpness, self.gain = sharpness, sharpness / _spaces.scales(space).loss
        degrees = np.bincount(edges.ravel(), minlength=graph.count)
        owners = np.where(degrees[edges[:, 0]] < degrees[edges[:, 1]], *edges.T)
        self.edges = edges[owners.argsort(kind="stable")]
        self.starts = np.append(0, np.bincount(owners, minlength=graph.count).cumsum())
        self.ranks = np.diff(self.starts) > 0
        self.draws = min(max(_PAIRS // (2 * len(edges)), _FEWEST), _MOST)

    def __call__(
        self,
        points: Tensor,
        rows: np.ndarray,
        random: np.random.Generator,
        rivals: np.ndarray | None = None,
        hard: bool = True,
    ) -> Tensor:
        """The sum of the losses of the edges of `rows`, over the mean number of a node's edges."""
        count, implied = self.graph.count, self.graph.implied
        sources, targets = self.edges[entries_of(self.starts, rows)[0]].T
        later, earlier = random.integers(count, size=(2, self.draws, len(sources)))
        keys = np.concatenate([sources * count + later, earlier * count + targets])
        is_true = implied.take(implied.searchsorted(keys), mode="clip") == keys
        is_false = ~is_true & np.concatenate([later != sources, earlier != targets])

        nodes = np.concatenate([sources[None], targets[None], later, earlier])
        found = points.index_select(0, torch.as_tensor(nodes.ravel(), device=points.device))
        x, y, after, before = found.unflatten(0, nodes.shape).split([1, 1, *[self.draws] * 2])
        score = self.space.precedence
        false = logsigmoid(-self.gain * torch.cat([score(x, after), score(before, y)]))
        false = false * torch.as_tensor(is_false, device=points.device)
        total = logsigmoid(self.gain * score(x, y)).sum()
        total = total + false.sum() / (2 * self.draws)
        return total * float(-self.ranks.sum() / len(self.edges))
