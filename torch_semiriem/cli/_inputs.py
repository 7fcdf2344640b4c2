"""The files that a command reads. In all of them, and on the command line, a name is text."""

import argparse
import csv
import dataclasses
import io
import math
import re
import warnings
from pathlib import Path
from typing import Any

from torch_semiriem import graph
from torch_semiriem.cli import _flags, _terminal
from torch_semiriem.graph import readers
from torch_semiriem.graph._reading.options import ReadOptions, shown
from torch_semiriem.graph._reading.text import load

_DELIMITERS = ",\t; "
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def read_graph(
    options: argparse.Namespace, path: Path, directed: bool, named_as: graph.Embedding | None = None
) -> graph.Graph:
    given = {name: getattr(options, name) for name in _flags.READING}
    if options.bipartite is None and named_as is not None and named_as.sides is not None:
        given["bipartite"] = True
    format = given.pop("format")
    edges = readers.read_with(path, format, reading := ReadOptions(directed, **given))
    _terminal.note(options, f"{path}: {edges}")
    if len(edges.edges):
        source, target = (shown(edges.names[end]) for end in edges.edges[0].tolist())
        weight = "" if edges.weights is None else f", with weight {edges.weights[0]:g}"
        first = f"first edge: {source} to {target}{weight}"
        _terminal.note(options, f"{path}: " + "; ".join(filter(None, [reading.summary, first])))
    if named_as is None:
        return edges
    return dataclasses.replace(edges, names=names_in(named_as, edges.names))


def read_points(path: Path) -> graph.Embedding:
    if path.suffix.lower() in (".csv", ".npz"):
        raise ValueError(
            f"{path} is not an embedding saved as .pt, the one kind of file that names its space: "
            "name such a file here. embed writes one to each --output that ends in .pt"
        )
    return graph.Embedding.load(path)


def names_in(embedding: graph.Embedding, texts: list[str]) -> list[Any]:
    """What `embedding` calls these nodes. One from Python may have numbers for names."""
    by_text = {str(name): name for name in embedding.names}
    by_text |= {name: name for name in embedding.names if isinstance(name, str)}
    if all(type(name) is int for name in embedding.names):
        by_text |= {text: int(text) for text in texts if _WHOLE_NUMBER.fullmatch(text)}
    return [by_text.get(text, text) for text in texts]


def size_of(edges: graph.Graph) -> dict[str, Any]:
    return {"nodes": len(edges.names), "edges": len(edges.edges), "directed": edges.directed}


def read_groups(path: Path, encoding: str | None, edges: graph.Graph) -> list[Any]:
    """For each node, what stands beside its name or label: all text or all numbers, or None.

    The delimiter is the one that finds most nodes. Headings name no node, and so drop out.
    """
    reading = ReadOptions(encoding=encoding)
    with readers.reporting(path, reading):
        contents = load(path, reading).decode()
    readings = (_beside_names(contents, delimiter, edges) for delimiter in _DELIMITERS)
    found = max(readings, key=lambda cells: sum(map(bool, cells)))
    if not any(found):
        raise ValueError(
            f"{path} gives no node a colour: each row must hold a name and then its class or "
            f"number, as in '{edges.names[0]},red'"
        )
    for name, cells in zip(edges.names, found, strict=True):
        if len(cells) > 1:
            raise ValueError(f"{path} gives {name!r} each of {sorted(cells)}: keep one such row")
    if missing := [name for name, cells in zip(edges.names, found, strict=True) if not cells]:
        warnings.warn(
            f"{path} has no row for {len(missing):,} of {len(found):,} nodes, such as "
            f"{missing[0]!r}; they are grey",
            stacklevel=2,
        )
    groups = [cells.pop() if cells else None for cells in found]
    try:
        return [None if group is None else _number(group) for group in groups]
    except ValueError:
        return [None if group is None else _terminal.printable(group) for group in groups]


def _beside_names(text: str, delimiter: str, edges: graph.Graph) -> list[set[str]]:
    cells: dict[str, set[str]] = {}
    try:
        for row in csv.reader(io.StringIO(text, None), delimiter=delimiter, skipinitialspace=True):
            if len(row) > 1 and row[1].strip():
                cells.setdefault(row[0].strip(), set()).add(row[1].strip())
    except csv.Error:
        cells = {}
    keys = zip(edges.names, edges.labels or edges.names, strict=True)
    return [set(cells.get(str(name)) or cells.get(label) or ()) for name, label in keys]


def _number(text: str) -> float | None:
    number = float(text)
    if not math.isfinite(number):
        return None
    return int(number) if text.isdecimal() and number < 2**53 else number
