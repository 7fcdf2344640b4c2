"""Find the geometry that suits a graph."""

import argparse
import dataclasses
import shlex
from typing import Any

from torch_semiriem import graph
from torch_semiriem.cli import _flags, _inputs, _terminal
from torch_semiriem.cli._outputs import Outputs
from torch_semiriem.graph import _spaces, comparison
from torch_semiriem.graph._linking.fitting import index_name

EXAMPLE = "semiriem compare edges.csv --dim 4"
NOTES = _flags.DIRECTION


def add_flags(parser: argparse.ArgumentParser) -> None:
    _flags.add_edges(parser)
    _flags.add_training(parser)
    _flags.add_output(parser, "save the chosen points as .pt, .csv or .npz")
    task = "score the edges that were trained on (the default), or held-out ones"
    parser.add_argument("--task", choices=comparison.TASKS, default="reconstruct", help=task)
    _flags.add_picture(parser)


def run(options: argparse.Namespace) -> None:
    dim, outputs = _flags.dimension(options.dim), Outputs(options)
    edges = _inputs.read_graph(options, options.edges, options.directed)
    # Which space will be drawn is not known yet, and this one has every view.
    outputs.prepare_picture(edges, _spaces.NAMED["minkowski"](dim))
    progress = _terminal.progress(options, f"training in each space of dimension {dim}")
    found = graph.compare(
        edges, dim, task=options.task, seed=options.seed, epochs=options.epochs, progress=progress
    )
    if not _terminal.is_first_process():
        return
    verdict = comparison.verdict(found, edges, options.task)
    outputs.write_points(verdict.choice.embedding, edges)
    candidates = [
        {
            "space": comparison.name_of(one.space),
            "likelihood": one.embedding.likelihood,
            "merit": one.merit,
            "scores": dataclasses.asdict(one.scores),
            "flags": _embed_flags(options, one),
        }
        for one in found
    ]
    record: dict[str, Any] = {
        "task": options.task,
        "candidates": candidates,
        "choice": candidates[found.index(verdict.choice)],
        "ties": verdict.ties,
        "noise": verdict.noise,
        "time_helps": verdict.has_time,
    }
    rows, predicts = (
        [(_title(one), one.merit, one.scores) for one in found],
        options.task == "predict",
    )
    if predicts:
        merit, scores = comparison.baseline(edges, options.seed)
        rows.append((index_name(edges), merit, scores))
        record["resource_allocation"] = {"merit": merit, "scores": dataclasses.asdict(scores)}
    lines = [*_table(rows, predicts), _advice(options, verdict, edges)]
    outputs.report(_inputs.size_of(edges) | record, lines)


def _title(one: graph.Candidate) -> str:
    """The space, and the likelihood if that is not its default."""
    name, likelihood = comparison.name_of(one.space), one.options.get("likelihood")
    return f"{name} ({likelihood})" if likelihood else name


def _table(rows: list[tuple[str, float, graph.Scores]], predicts: bool) -> list[str]:
    first = ["validation MRR", "test: MAP"] if predicts else ["MAP"]
    table = [["space", *first, "mean rank", "MRR", "recall at 1", "AUC", "precision"]]
    for title, merit, scores in rows:
        figures = [*[merit] * predicts, *dataclasses.astuple(scores)]
        table.append([title, *(f"{figure:.4f}" for figure in figures)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in table
    ]


def _advice(options: argparse.Namespace, verdict: comparison.Verdict, edges: graph.Graph) -> str:
    choice, ties, noise, has_time, for_direction = verdict
    why = "is best"
    if ties > 1:
        predicts = options.task == "predict"
        basis = f"{len(edges.edges):,} edges" if predicts else f"{len(edges.names):,} nodes"
        simplest = "simplest that keeps direction," if for_direction else "simplest"
        why = f"is the {simplest} of {ties} spaces that tie within noise ({noise:.3f} for {basis})"
    return _terminal.printable(
        f"{_title(choice)} {why}, so a time axis "
        f"{'helps' if has_time else 'does not help'} here: embed with "
        + shlex.join(_embed_flags(options, choice))
    )


def _embed_flags(options: argparse.Namespace, one: graph.Candidate) -> list[str]:
    """All that `embed` needs to read the same graph and train as this candidate did."""
    space = {"space": comparison.name_of(one.space), "dim": one.space.dimension}
    reading = {name: getattr(options, name) for name in _flags.READING}
    given = {"seed": options.seed, "directed": options.directed or None}
    return _flags.spelled(space | one.options | given | reading | {"skip": options.skip or None})
