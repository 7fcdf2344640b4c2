"""What every reader builds its graph with: nodes by name, limits, and the caller's direction."""

import array
import contextlib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from torch_semiriem.graph import _sides
from torch_semiriem.graph._reading.options import ReadOptions, option, shown
from torch_semiriem.graph._reading.rows import NO_BREAK_SPACES
from torch_semiriem.graph.data import MAX_NODES, Graph, as_graph

MAX_EDGES = 100_000_000
# Each node costs memory, so a few bytes may not declare many more of them than this.
MAX_UNLISTED = 1_000_000
_UNSEEN = str.maketrans(NO_BREAK_SPACES, " " * len(NO_BREAK_SPACES), "\ufeff")


def name_in(field: str) -> str:
    """Return a field without the spaces around it, and with one spelling of what looks alike."""
    plain = field if field.isascii() else unicodedata.normalize("NFC", field.translate(_UNSEEN))
    return plain.strip()


class Edges(dict[str, int]):
    """Collects the edges of a file by name, within the limits. Maps a field to its node's row."""

    def __init__(self, options: ReadOptions) -> None:
        self.names: list[str] = []
        self.options, self._ends = options, array.array("q")

    def __missing__(self, field: str) -> int:
        if not (name := name_in(field)):
            raise ValueError(
                "lacks the name of a node; fix or delete it. A node without edges can be listed "
                "as joined to itself"
            )
        if " # " in name and self.options.comments is None:
            raise ValueError(
                f"has {shown(name)}, which is a name or ends in a comment; pass "
                f"{option('comments', '')} for a name, or {option('comments', '#')}"
            )
        if name != field:
            return self.setdefault(field, self[name])
        self[name] = position = len(self.names)
        if position == MAX_NODES:
            raise ValueError(f"passes the limit of {MAX_NODES:,} nodes")
        self.names.append(name)
        return position

    @property
    def count(self) -> int:
        return len(self._ends) // 2

    def add(self, lines: Sequence[int], mentions: Iterable[str]) -> None:
        """Add an edge for each two `mentions`, and any odd one as a node. Each has its line."""
        before = len(self._ends)
        try:
            self._ends.extend(map(self.__getitem__, mentions))
        except ValueError as error:
            raise ValueError(f"line {lines[(len(self._ends) - before) // 2]} {error}") from None
        del self._ends[2 * self.count :]
        if self.count > MAX_EDGES:
            raise ValueError(f"line {lines[-1]} passes the limit of {MAX_EDGES:,} edges")

    def finish(self, bipartite: bool | None = False) -> tuple[list[str], np.ndarray, Any]:
        """Return the names, the edges by their positions, and any sides."""
        self.clear()  # The names stay, and the memory goes to the graph.
        found = self.names, np.asarray(self._ends).reshape(-1, 2)
        return _sides.separated(*found) if bipartite else (*found, None)


def check_declared(line: int, text: bytes, nodes: int, edges: int = 0) -> None:
    """Refuse counts that are too large, or out of proportion to the file, before any is made."""
    if nodes > min(len(text) + MAX_UNLISTED, MAX_NODES) or edges > MAX_EDGES:
        raise ValueError(
            f"line {line} calls for {max(nodes, edges):,} nodes or edges; the limits are "
            f"{MAX_EDGES:,} edges, {MAX_NODES:,} nodes, and {MAX_UNLISTED:,} more nodes than the "
            "file has bytes. Fix a wrong count, or save the edges alone as CSV"
        )


def are_names(labels: list[str], key: str, options: ReadOptions) -> bool:
    """Whether labels can serve as names, with a warning if not."""
    if len(set(labels)) < len(labels):
        options.warnings.append(f"two nodes have the same {key}, so it is not used as a name")
    return len(set(labels)) == len(labels)


@contextlib.contextmanager
def parsing(name: str) -> Iterator[None]:
    """Turn whatever a parser raises on a broken file into a ValueError."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"this is not valid {name} ({cause}); export it anew") from error


def unless_ones(weights: Any) -> Any:
    """Return the weights, or None if they only mark that there is an edge."""
    return None if weights is None or (weights == 1).all() else weights


def graph_of(
    names: list[str],
    edges: Any,
    weights: Any,
    is_directed: bool,
    options: ReadOptions,
    labels: list[str] | None = None,
    sides: Any = None,
) -> Graph:
    """Make the graph that the caller asked for, from one that the file says `is_directed`."""
    if not names:
        raise ValueError("there are no nodes in the file")
    is_directed = is_directed and options.directed is not False
    graph = Graph(names, edges, weights, is_directed, labels=labels, sides=sides)
    return as_graph(graph, directed=options.directed, bipartite=options.bipartite)
