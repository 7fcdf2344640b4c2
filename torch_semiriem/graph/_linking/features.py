"""What the classifier is told of a pair: path counts, degrees, and chords in two spaces."""

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._numerics.elementary import axis_signs
from torch_semiriem.graph import _spaces
from torch_semiriem.graph._linking.counts import Paths
from torch_semiriem.graph.data import Graph
from torch_semiriem.graph.training import embed
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.pseudo_hyperbolic import Hyperbolic

SPACES = (Hyperbolic(8), Minkowski(4, 4))
# A short run under a blunt loss fits the known edges less well, and predicts better.
_SHARPNESS, _EPOCHS = 2, 60
# Above so many nodes the epochs fall slowly: to 30 at 5,000 nodes, and 12 at 100,000.
_FEW_NODES, _FALL = 500, 0.3
# A count below this is as good as none.
_FLOOR = 1e-3


class Closeness:
    """−asinh of the chord ⟨x − y, x − y⟩, in a graph's embedding in one space.

    In a directed graph each node has two points: x as a source, and y as a target.
    """

    def __init__(self, graph: Graph, space: Hyperbolic | Minkowski, seed: int) -> None:
        count = len(graph.names)
        self._shift = count if graph.directed else 0
        edges = graph.edges + torch.tensor([0, self._shift])
        # A node without an edge would only slow the training, and stays at the origin.
        joined, renumbered = edges.unique(return_inverse=True)
        epochs = round(_EPOCHS * min(1, _FEW_NODES / len(joined)) ** _FALL)
        found = embed(
            Graph(joined.tolist(), renumbered),
            space,
            seed=seed,
            epochs=epochs,
            sharpness=_SHARPNESS,
            distributed=False,
        )
        points = _spaces.origin(space).repeat(count + self._shift, 1)
        points[joined] = space.projx(found.points.double())
        self.points = points
        self._signs = axis_signs(space.p, space.q, points)
        self._squares = points.square() @ self._signs
        own = self._closeness(*edges.T).numpy().repeat(2)
        ends = edges.numpy().ravel()
        sums, degrees = (np.bincount(ends, weights, len(points)) for weights in (own, None))
        self._usual = torch.from_numpy(sums / degrees.clip(1)).float()

    def __call__(self, u: Tensor, v: Tensor) -> list[Tensor]:
        """How close the pairs are: plain, and less what is usual along the two nodes' edges."""
        v = v + self._shift
        closeness = self._closeness(u, v)
        return [closeness, closeness - (self._usual[u] + self._usual[v]) / 2]

    def _closeness(self, u: Tensor, v: Tensor) -> Tensor:
        x, y = (torch.nn.functional.embedding(nodes, self.points) for nodes in (u, v))
        # In this form a block of pairs is one matrix product, and float64 bears the cancellation.
        inner = torch.einsum("...d,...d->...", x * self._signs, y)
        return (2 * inner - self._squares[u] - self._squares[v]).float().asinh()


class Features:
    """The features of the pairs of one graph.

    Attributes:
        plain: Which of them serve when the others have failed: resource allocation and, if the
            graph is directed, whether the reverse is an edge; if bipartite, the paths of three.
    """

    def __init__(self, graph: Graph, embeddings: list[Closeness]) -> None:
        self.paths, self.embeddings = Paths(graph), embeddings
        self.plain = [0, len(self.paths.kinds) - 1] if graph.directed else [0]
        if graph.sides is not None:
            self.plain = [1]
        degrees = np.stack([self.paths.forward.sum(axis) for axis in (1, 0)])
        self._degrees = torch.from_numpy(degrees).float() + 0.5

    def __call__(self, sources: np.ndarray, targets: np.ndarray, counts: np.ndarray) -> Tensor:
        """A row for each feature. The two arrays of nodes broadcast to a row of `counts`."""
        u, v = torch.from_numpy(sources).long(), torch.from_numpy(targets).long()
        paths = torch.from_numpy(counts).float()
        # The first logarithm tells few paths from none, and the second many from more.
        rows = [*(paths + _FLOOR).log(), *(paths + 1).log()]
        if self.paths.directed:
            rows += [*self._degrees[:, u].log(), *self._degrees[:, v].log()]
        else:
            ends = self._degrees[0, u], self._degrees[0, v]
            for degree in torch.minimum(*ends), torch.maximum(*ends):
                rows += [degree.log(), paths[2] / degree]
            rows.append(paths[1] / (ends[0] * ends[1]).sqrt())
        for closeness in self.embeddings:
            rows += closeness(u, v)
        return torch.stack(torch.broadcast_tensors(*rows))
