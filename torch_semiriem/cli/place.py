"""Add new nodes to an embedding, without moving the old ones."""

import argparse
from pathlib import Path

from torch_semiriem.cli import _flags, _inputs, _terminal
from torch_semiriem.cli._outputs import Outputs

EXAMPLE = "semiriem place points.pt new-edges.csv -o more.pt"
NOTES = """\
EDGES joins the new nodes to old ones, and may join them to each other. Its edges are
directed if those of POINTS were."""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("points", type=Path, metavar="POINTS", help="a .pt file from embed")
    _flags.add_edges(parser)
    _flags.add_output(parser, "save all points as .pt, .csv or .npz (default: EDGES-points.pt)")


def run(options: argparse.Namespace) -> None:
    outputs, old = Outputs(options, by_default=True), _inputs.read_points(options.points)
    if options.directed and not old.directed:
        raise ValueError(f"{options.points} is of an undirected graph: drop --directed")
    edges = _inputs.read_graph(options, options.edges, old.directed, named_as=old)
    embedding = old.place(edges, seed=options.seed, progress=_terminal.progress(options))
    outputs.write(embedding.save)
    placed = list(map(str, embedding.names[len(old) :]))
    record = {"space": repr(old.space), "nodes": len(embedding), "placed": placed}
    outputs.report(record, [f"{old.space}: {len(placed):,} placed beside {len(old):,} old nodes"])
