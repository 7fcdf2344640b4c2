"""Named points in a space, and what they say of each other."""

import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm, require_space_form
from torch_semiriem.graph import _embedding_files as files
from torch_semiriem.graph._learning import placing
from torch_semiriem.graph._scoring import PointScorer, scorer_for, top
from torch_semiriem.graph._scoring.ranker import TEXT_AND_NUMBERS, Ranker
from torch_semiriem.graph.data import _checked_labels, checked_sides

SUFFIXES = (".pt", ".csv", ".npz")
# That of float32, in which points may have been made whatever their dtype is now.
_MEMBERSHIP = 1e-4
# So many scores and rows from `top` take 4 GB.
_MOST_LISTED = 250_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Embedding(Ranker, Mapping[Any, Tensor]):
    """A mapping from names to points. There is no bias, and no decoder.

    Attributes:
        names: A list of n distinct names.
        points: A tensor whose row i is the point of `names[i]`.
        space: Where the points lie.
        directed: Whether the graph was.
        likelihood: How nodes rank, as in `embed`: "nearness" by `interval`, lowest first; "order"
            by `precedence`, and "fermi-dirac" by an edge's log-probability, highest first.
        labels: The graph's, by which `nearest` finds a node too.
        recipe: The `sharpness` and `time_decay` of the training, which `place` follows.
        sides: Those of a bipartite graph. `evaluate` then ranks only pairs across them.

    Example:
        >>> points = torch.tensor([[0.0], [1.0], [3.0]])
        >>> embedding = sr.graph.Embedding(["a", "b", "c"], points, sr.Minkowski(0, 1))
        >>> embedding["c"], embedding.nearest("c")
        (tensor([3.]), [('b', 4.0), ('a', 9.0)])
    """

    names: list[Any]
    points: Tensor
    space: SpaceForm
    directed: bool = False
    _: dataclasses.KW_ONLY
    likelihood: str | None = None
    labels: list[str] | None = None
    recipe: dict[str, float] | None = None
    sides: Tensor | None = None

    # A mapping would compare its tensors, and have no hash.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        require_space_form(self.space)
        self.space._validate(self.points)
        points = self.points.detach().as_subclass(Tensor)
        vars(self).update(names=list(self.names), points=points, directed=bool(self.directed))
        if self.points.shape[:-1] != (len(self._rows),) or len(self._rows) < len(self.names):
            raise ValueError(
                f"expected one distinct name for each row of points, got {len(self.names)} names, "
                f"{len(self._rows)} of them distinct, and the shape {tuple(self.points.shape)}"
            )
        if self.labels is not None:
            vars(self)["labels"] = _checked_labels(map(str, self.labels), len(self))
        vars(self)["sides"] = checked_sides(self.sides, len(self))
        # A likelihood that does not suit the space is refused now, and not at its first use.
        self._scorer_on(self.directed)

    def __repr__(self) -> str:
        return f"<Embedding of {len(self):,} nodes in {self.space}>"

    def __getitem__(self, name: Any) -> Tensor:
        return self.points[self._row(name, by_label=False)]

    def __contains__(self, name: Any) -> bool:
        return name in self._rows

    def __iter__(self) -> Iterator[Any]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def get(self, name: Any, default: Any = None) -> Any:
        """The point of `name`, or `default` if no node has that name."""
        return self.points[self._rows[name]] if name in self._rows else default

    def nearest(self, name: Any, k: int = 10, exclude: Any = None) -> list[tuple[Any, float]]:
        """The `k` other nodes that `name` ranks first, best first, each with its score.

        Args:
            name: A node's name or label.
            k: With fewer nodes, all are listed.
            exclude: A graph, whose edges from this node are left out.

        Raises:
            KeyError: If no node has this name.
        """
        row, k, scorer, barred = self._row(name), _arguments.integer("k", k), self._scorer, set()
        if exclude is not None:
            self._require_a_node_of(graph := self._as_graph(exclude))
            if self.names[row] in graph.names:
                is_own = graph.edges == graph.names.index(self.names[row])
                ends = graph.edges[is_own[:, 0] if graph.directed else is_own.any(1)]
                barred = {graph.names[end] for end in ends.flatten().tolist()}
        scores, rows = top.best(scorer, self._table, np.array([row]), k + len(barred))
        found = zip(rows[0].tolist(), (scores[0] * scorer.shown_sign).tolist(), strict=True)
        return [(self.names[i], score) for i, score in found if self.names[i] not in barred][:k]

    def top(self, k: int = 10) -> tuple[Tensor, Tensor]:
        """`nearest` for every node: `(scores, rows)`, each n × k, with rows of `names`.

        It is exact. Time grows as n², and memory as n × k, which may be at most 250 million.
        """
        scorer, k = self._scorer, min(_arguments.integer("k", k), len(self) - 1)
        if k * len(self) > _MOST_LISTED:
            raise ValueError(
                f"{k:,} neighbours for each of {len(self):,} nodes would fill the memory: ask for "
                f"at most {_MOST_LISTED // len(self):,}, or call nearest for one node at a time"
            )
        scores, rows = top.best(scorer, self._table, np.arange(len(self)), k)
        return scores * scorer.shown_sign, rows

    def vectors(self) -> tuple[Tensor, Tensor]:
        """`(queries, keys)` for a vector index: u ranks nodes as `queries[u] @ keys.T` does.

        Raises:
            ValueError: If the likelihood is not nearness, or the space has no `inner_product_form`.
        """
        queries, keys = self._scorer.vectors(self._table)
        return queries.to(self.points), keys.to(self.points)

    def place(self, edges: Any, *, seed: int = 0, progress: bool = False) -> Self:
        """A new embedding, with the nodes that `edges` adds. The old points do not change.

        Args:
            edges: Anything that `as_graph` takes. New nodes may be joined to each other too.
            seed: The same seed gives the same points.
            progress: Report on standard error.

        Raises:
            ValueError: If a new node has no path to an old one.

        Example:
            >>> points = torch.tensor([[0.0], [1.0], [2.0], [9.0]])
            >>> more = sr.graph.Embedding("abcd", points, sr.Minkowski(0, 1)).place([("e", "d")])
            >>> name, score = more.nearest("e", 1)[0]
            >>> len(more), name
            (5, 'd')
        """
        graph, seed = self._as_graph(edges), _arguments.integer("seed", seed)
        new = [name for name in graph.names if name not in self]
        joined = self._renumbered(graph, new)
        anchors = placing.anchors(joined, len(self))
        if lost := [name for name, anchor in zip(new, anchors, strict=True) if anchor < 0]:
            some = ", ".join(map(repr, lost[:5])) + ", ..." * (len(lost) > 5)
            raise ValueError(
                f"no path leads from {some} to an old node. Join each to one, such as "
                f"{self.names[0]!r}, or leave it out, or embed the whole graph"
                + f". {TEXT_AND_NUMBERS}"
                * (type(lost[0]) is not type(self.names[0]))
            )
        self._require_sound()
        points, labels = self.points, None
        if new:
            found = placing.new_points(
                self._scorer, points, joined, anchors, self.recipe or {}, seed, progress
            )
            points = torch.cat([points, found])
        if self.labels or graph.labels:
            given = dict(zip(graph.names, graph.labels or (), strict=False))
            labels = [
                *(self.labels or map(str, self)),
                *(given.get(name, str(name)) for name in new),
            ]
        sides = None if new else self.sides
        if self.sides is not None and graph.sides is not None:
            sides = torch.cat([self.sides, graph.sides[[name not in self for name in graph.names]]])
        fields: Any = {"names": joined.names, "points": points, "labels": labels, "sides": sides}
        return dataclasses.replace(self, **fields)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file of the kind that its ending names. An earlier one stays until this is whole.

        A `.pt` holds everything. A `.csv` has each name and then its coordinates; a name that a
        spreadsheet would run as a formula gets an apostrophe in front. A `.npz` has the arrays
        `names` and `points`, and the `queries` and `keys` of `vectors` if there are any.
        """
        path = Path(path)
        _arguments.choice(f"the ending of {path}", path.suffix.lower(), SUFFIXES)
        if path.suffix.lower() == ".pt":
            files.write_pt(path, vars(self))
            return
        if len(set(map(str, self.names))) < len(self):
            warnings.warn(
                f"{path} holds names as text, in which some are alike, as 1 and '1' are. So it "
                "will not load again: save a .pt too",
                stacklevel=2,
            )
        if path.suffix.lower() == ".csv":
            files.write_csv(path, self.names, self.points)
        else:
            tensors = {"points": self.points}
            try:
                tensors["queries"], tensors["keys"] = self.vectors()
            except ValueError as error:
                warnings.warn(f"{path} gets no queries and keys: {error}", stacklevel=2)
            files.write_npz(path, self.names, tensors)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        space: SpaceForm | None = None,
        *,
        directed: bool | None = None,
        likelihood: str | None = None,
    ) -> Self:
        """Read a file that `save` wrote. No code in the file is run.

        Args:
            path: The names in a `.csv` come back as text.
            space: Needed for a `.csv` or a `.npz`, which hold only names and points.
            directed: As in the constructor, for those two kinds.
            likelihood: The same.

        Raises:
            ValueError: If it is another kind of file, damaged, or of a newer format.
        """
        path = Path(path)
        read = {".csv": files.read_csv, ".npz": files.read_npz}.get(
            path.suffix.lower(), files.read_pt
        )
        fields = read(path)
        for name, value in {"space": space, "directed": directed, "likelihood": likelihood}.items():
            if value is None:
                continue
            if fields.get(name) is not None and repr(fields[name]) != repr(value):
                raise ValueError(f"{path} has {name}={fields[name]!r}, not {value!r}; leave it out")
            fields[name] = value
        if "space" not in fields:
            raise ValueError(
                f"{path} does not name its space. Give it, as in load(path, space=sr.Minkowski(1, "
                "3), directed=False), with any likelihood that is not the default; or use a .pt"
            )
        if likelihood not in (None, "nearness") and "directed" not in fields:
            raise ValueError(f"{path} does not say whether its graph was directed: pass directed=")
        try:
            embedding = cls(**fields)
            if space is not None:
                embedding._require_sound()
        except (RuntimeError, TypeError, ValueError) as error:
            fault = "is damaged" if space is None else f"is no embedding in {space}"
            raise ValueError(f"{path} {fault}: {error}") from None
        return embedding

    @property
    def _knows_direction(self) -> bool:
        return self.likelihood is not None

    @property
    def _scorer(self) -> PointScorer:
        return self._scorer_on(self.directed)

    def _scorer_on(self, directed: bool) -> PointScorer:
        # Points that do not say how they were trained are read as `embed` would have trained them.
        directed = self.directed or (directed and not self._knows_direction)
        return scorer_for(self.space, directed, self.likelihood)

    @property
    def _table(self) -> Tensor:
        self._require_sound()
        return self.points.cpu().double()

    def _require_sound(self) -> None:
        is_on, why = self.space.check_point_on_manifold(self.points, explain=True, atol=_MEMBERSHIP)
        if not is_on:
            raise ValueError(
                f"the points cannot be ranked in {self.space}: {why}. Name the space that they "
                "were trained in, or put finite points on this one with space.projx"
            )
