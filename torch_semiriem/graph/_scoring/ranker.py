"""What an embedding and a link model share: named nodes that rank each other."""

import abc
import dataclasses
import difflib
import functools
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.graph import _sides
from torch_semiriem.graph._scoring.base import Scorer
from torch_semiriem.graph.data import Graph, as_graph

TEXT_AND_NUMBERS = "Names from a file are text, and '7' is another name than 7"


class Ranker(abc.ABC):
    """What `evaluate` takes. Node i is `names[i]`, and `_scorer` scores it by row i of `_table`."""

    names: list[Any]
    directed: bool
    labels: list[str] | None = None
    sides: Tensor | None = None

    @property
    @abc.abstractmethod
    def _scorer(self) -> Scorer: ...

    @property
    @abc.abstractmethod
    def _table(self) -> Tensor: ...

    @property
    def _knows_direction(self) -> bool:
        """Whether `directed=False` tells how the nodes were trained, and is no mere default."""
        return True

    def _scorer_on(self, directed: bool) -> Scorer:
        """The scorer for the edges of a graph that is `directed`, or is not."""
        return self._scorer

    def _closed(self, node: int) -> np.ndarray:
        """The nodes that `evaluate` leaves out of this one's ranking."""
        sides = np.empty(0) if self.sides is None else self.sides.numpy()
        return np.flatnonzero(sides == sides[node : node + 1])

    def _as_graph(self, data: Any) -> Graph:
        """`data` as a graph, with the direction of these nodes' own edges if it declares none."""
        if isinstance(data, Graph) and data.sides is not None:
            data = self._with_own_names(data, data.sides)
        elif self.directed and isinstance(data, Graph) and not data.directed:
            warnings.warn(
                f"{self} is directed, so each edge of the undirected {data!r} counts both ways. "
                "If its edges have a direction, read it with directed=True",
                stacklevel=3,
            )
        # A list or a matrix may hold each undirected edge just once. A DiGraph has `successors`.
        if self._knows_direction and not (isinstance(data, Graph) or hasattr(data, "successors")):
            return as_graph(data, directed=self.directed)
        return as_graph(data, directed=self.directed or None)

    def _with_own_names(self, graph: Graph, sides: Tensor) -> Graph:
        # The sides of the whole graph may share names, though those of this part do not.
        if not self._rows.keys().isdisjoint(names := _sides.prefixed(graph.names, sides)):
            return dataclasses.replace(graph, names=names)
        own = {} if self.sides is None else dict(zip(self.names, self.sides.tolist(), strict=True))
        for name, side in zip(graph.names, sides.tolist(), strict=True):
            if own.get(name, side) != side:
                raise ValueError(f"{self} has {name!r} on the other side: swap the ends, or rename")
        return graph

    def _require_a_node_of(self, graph: Graph) -> None:
        if graph.names and self._rows.keys().isdisjoint(graph.names):
            raise ValueError(
                f"{self} has none of the graph's nodes: its names are like {self.names[:3]}, and "
                f"the graph's like {graph.names[:3]}. {TEXT_AND_NUMBERS}"
            )

    def _renumbered(self, graph: Graph, others: list[Any] | None = None) -> Graph:
        """`graph` on these nodes in their order, and then on the `others`."""
        names = [*self.names, *(others or [])]
        if graph.names == names:
            return graph
        more = {name: row for row, name in enumerate(others or [], len(self.names))}
        try:
            rows = [more.get(name) or self._row(name, by_label=False) for name in graph.names]
        except KeyError as error:
            raise ValueError(
                f"the graph does not fit {self}, where {error.args[0]} (to leave out "
                "the edges of unseen nodes, take seen = set(model.names), and pass [(u, v) for "
                "u, v in pairs if {u, v} <= seen]; a Graph's pairs are "
                "[[graph.names[i] for i in edge] for edge in graph.edges.tolist()])"
            ) from None
        edges = torch.tensor(rows, dtype=torch.int64, device="cpu")[graph.edges]
        return Graph(names, edges, graph.weights, graph.directed)

    @functools.cached_property
    def _rows(self) -> dict[Any, int]:
        return {name: row for row, name in enumerate(self.names)}

    def _row(self, name: Any, *, by_label: bool = True) -> int:
        """The row of a name, or else of a label that only one node has."""
        if name in self._rows:
            return self._rows[name]
        return row_of_label(name, self.names, self.labels if by_label and self.labels else [])


def row_of_label(name: Any, names: list[Any], labels: list[str]) -> int:
    """The row of the one node with this label. A `KeyError` says what else may have been meant."""
    if len(rows := [row for row, label in enumerate(labels) if label == name]) == 1:
        return rows[0]
    if rows:
        some = ", ".join(repr(names[row]) for row in rows[:5])
        raise KeyError(f"{len(rows)} nodes have the label {name!r}; name one, as of {some}")
    by_text = {str(known).lower(): known for known in [*labels, *names]}
    if type(twin := by_text.get(str(name).lower(), name)) is not type(name):
        raise KeyError(f"no node is named {name!r}; is it {twin!r}? {TEXT_AND_NUMBERS}")
    sided = [text for side in ("left", "right") if (text := f"{side}:{name}".lower()) in by_text]
    close = sided or difflib.get_close_matches(str(name).lower(), by_text, 3)
    hint = " or ".join(repr(by_text[text]) for text in close)
    raise KeyError(f"no node is named {name!r}" + (f"; is it {hint}?" if hint else ""))
