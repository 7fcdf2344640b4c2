"""Link prediction: list the unlinked pairs with the highest probability of a link."""

import argparse
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np

from torch_semiriem import _arguments, graph
from torch_semiriem.cli import _flags, _inputs, _terminal
from torch_semiriem.cli._outputs import Outputs
from torch_semiriem.graph import _csv, _files, links
from torch_semiriem.graph._linking.counts import open_count
from torch_semiriem.graph._scoring.ranker import row_of_label

EXAMPLE = "semiriem predict edges.csv -k 20 -o missing.csv"
NOTES = """\
Each line has two names and the probability that they are joined, if about a tenth of all
edges are missing. A note says how well the model found edges that it hid from itself,
beside a baseline: resource allocation, or with --bipartite the paths of three."""
_COLUMNS = ("source", "target", "chance")


def add_flags(parser: argparse.ArgumentParser) -> None:
    _flags.add_edges(parser)
    parser.add_argument("-k", type=int, default=20, help="how many (default: 20)")
    parser.add_argument("--node", metavar="NAME", help="list only the edges from this node")
    _flags.add_output(parser, "also save the list, as .csv")


def run(options: argparse.Namespace) -> None:
    outputs = Outputs(options, endings=(".csv",), heading=",".join(_COLUMNS))
    k = _arguments.integer("-k", options.k, at_least=1)
    edges = _inputs.read_graph(options, options.edges, options.directed)
    if options.node is None:
        links.listed(k, open_count(len(edges.names), len(edges.edges), edges.directed, edges.sides))
    elif options.node not in edges.names:
        try:
            row_of_label(options.node, edges.names, edges.labels or [])
        except KeyError as error:
            raise ValueError(f"in {options.edges}, {error.args[0]}") from None
    may_have_sides = options.bipartite is None and edges.sides is None
    if may_have_sides and len(np.intersect1d(*edges.edges.numpy().T)) == 0:
        _terminal.note(
            options, "no node is in both columns; if they never can be, pass --bipartite"
        )
    progress = _terminal.progress(options, "fitting the link model")
    model = graph.LinkModel.fit(edges, seed=options.seed, progress=progress)
    _terminal.note(options, str(model.check))
    found = model.top(k, node=options.node, progress=progress)
    if len(found) < k:
        _terminal.note(options, f"there are only {len(found):,} pairs to list")
    outputs.write(functools.partial(_save, found))
    rows = [dict(zip(_COLUMNS, pair, strict=True)) for pair in found]
    if edges.labels:
        labels = dict(zip(edges.names, edges.labels, strict=True))
        for row in rows:
            row |= {f"{end}_label": labels[row[end]] for end in _COLUMNS[:2]}
    record = {"check": dataclasses.asdict(model.check), "missing": rows}
    outputs.report(_inputs.size_of(edges) | record, _terminal.tabbed(rows))


def _save(found: list[tuple[Any, Any, float]], path: Path) -> None:
    with _files.replacing(path, "x", encoding="utf-8", newline="") as file:
        _csv.write(file, [_COLUMNS, *found])
