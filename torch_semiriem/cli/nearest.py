"""List a node's nearest neighbours in an embedding."""

import argparse
from pathlib import Path

from torch_semiriem.cli import _inputs, _terminal

EXAMPLE = "semiriem nearest points.pt TP53"
NOTES = """\
The score is the interval: lower is nearer, and a timelike pair's is negative. Under
--directed in a spacetime it is the precedence: positive if NAME comes before the other.
Under fermi-dirac it is the log-probability of an edge from NAME to the other."""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("points", type=Path, metavar="POINTS", help="a .pt file from embed")
    parser.add_argument("name", metavar="NAME", help="the node")
    parser.add_argument("-k", type=int, default=10, help="how many (default: 10)")
    known = "leave out the node's neighbours in this graph"
    parser.add_argument("--exclude", type=Path, metavar="EDGES", help=known)


def run(options: argparse.Namespace) -> None:
    embedding, known = _inputs.read_points(options.points), None
    if options.exclude:
        known = _inputs.read_graph(options, options.exclude, embedding.directed, named_as=embedding)
    (name,) = _inputs.names_in(embedding, [options.name])
    try:
        found = embedding.nearest(name, options.k, exclude=known)
    except KeyError as error:
        raise ValueError(f"in {options.points}, {error.args[0]}") from None
    rows = [{"name": str(other), "score": score} for other, score in found]
    if embedding.labels:
        for row, (other, _) in zip(rows, found, strict=True):
            row["label"] = embedding.labels[embedding._row(other)]
    _terminal.report(options, {"name": options.name, "nearest": rows}, _terminal.tabbed(rows))
