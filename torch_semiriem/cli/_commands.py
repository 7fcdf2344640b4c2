"""What each subcommand does. Results go to standard output, and all else to standard error."""

import argparse
import importlib.util
import os
import sys
from pathlib import Path

from torch_semiriem import graph, plot
from torch_semiriem.cli import _parser
from torch_semiriem.graph import _files, _spaces
from torch_semiriem.graph.embedding import SUFFIXES
from torch_semiriem.graph.metrics import quick_sample

_PICTURES = (".png", ".svg", ".pdf", ".jpg")
# Seeds move the MAP by about the first over the root of the number of nodes, and the MRR by the
# second over that of the edges. A smaller lead is no reason for a stranger space.
_MAP_NOISE, _MRR_NOISE = 0.15, 1.0


def embed(options: argparse.Namespace) -> None:
    space = _parser.space_of(options.space, options.dim)
    options.output = options.output or [_beside(options, ".pt")]
    edges = _begin(options)
    names = ("seed", "epochs", "checkpoint", "sharpness", "time_decay")
    embedding = graph.embed(edges, space, progress=True, **{n: getattr(options, n) for n in names})
    if _is_first_process():
        _deliver(options, embedding, edges)
        sample = quick_sample(edges)
        scores = graph.evaluate(embedding, edges, sample=sample, progress=True)
        print(f"{space}: {scores}" + (f" ({sample:,} nodes scored)" if sample else ""))


def compare(options: argparse.Namespace) -> None:
    edges, dim = _begin(options), _parser.DIMENSION if options.dim is None else options.dim
    found = graph.compare(
        edges, dim, task=options.task, seed=options.seed, epochs=options.epochs, progress=True
    )
    if not _is_first_process():
        return
    names = {repr(make(dim)): name for name, make in _spaces.NAMED.items()}
    simplicity = list(names)
    predicts = options.task == "predict"
    spread, count = (_MRR_NOISE, len(edges.edges)) if predicts else (_MAP_NOISE, len(edges.names))
    noise = spread / count**0.5
    good = [one for one in found if one.merit >= found[0].merit - noise]
    choice = min(good, key=lambda one: simplicity.index(repr(one.space)))
    _deliver(options, choice.embedding, edges)

    first = ["validation MRR", "test: MAP"] if predicts else ["MAP"]
    table = [["space", *first, "mean rank", "MRR", "recall at 1", "AUC"]]
    for one in found:
        figures = [*[one.merit] * predicts, *vars(one.scores).values()]
        table.append([names[repr(one.space)], *(f"{figure:.4f}" for figure in figures)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for name, *cells in table:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
    flags = {"space": names[repr(choice.space)], "dim": dim, **choice.options}
    words = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in flags.items())
    why = "is best"
    if len(good) > 1:
        basis = f"{noise:.3f} for {count:,} {'edges' if predicts else 'nodes'}"
        why = f"is the simplest of {len(good)} spaces that tie within noise ({basis})"
    time = "helps" if len(_spaces.axes(choice.space)[0]) else "does not help"
    print(
        f"{flags['space']} {why}, so a time axis {time} here: embed with {words}"
        + " --directed" * options.directed
    )


def nearest(options: argparse.Namespace) -> None:
    embedding = graph.Embedding.load(options.points)
    # A file from Python may have names that are numbers.
    by_text = {str(name): name for name in embedding.names if not isinstance(name, str)}
    name = (
        options.name if options.name in embedding.names else by_text.get(options.name, options.name)
    )
    try:
        found = embedding.nearest(name, options.k)
    except KeyError as error:
        raise ValueError(f"in {options.points}, {error.args[0]}") from None
    for other, score in found:
        print(f"{printable(other)}\t{score:.6g}")


def printable(value: object) -> str:
    """Text on one line, in which nothing can steer a terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in str(value))


def _begin(options: argparse.Namespace) -> graph.Graph:
    """Read the graph, once it is clear that the results can be written."""
    targets: list[tuple[Path, str, tuple[str, ...]]]
    targets = [(path, "--output", SUFFIXES) for path in options.output or ()]
    if options.plot is not None:
        options.plot = Path(options.plot) if options.plot else _beside(options, ".png")
        targets.append((options.plot, "--plot", _PICTURES))
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plot needs matplotlib: pip install matplotlib")
    taken = [path.resolve() for path in (options.edges, vars(options).get("checkpoint")) if path]
    for path, flag, endings in targets:
        if path.suffix.lower() not in endings:
            raise ValueError(f"{flag} must end in {' or '.join(endings)}, got {path}")
        if path.resolve() in taken:
            raise ValueError(f"{flag} {path} would overwrite the edges or the checkpoint")
        _files.require_writable(path)
    edges = graph.read(options.edges, **{n: getattr(options, n) for n in _parser.READING})
    if _is_first_process():
        print(f"{options.edges}: {edges}", file=sys.stderr)
    return edges


def _deliver(options: argparse.Namespace, embedding: graph.Embedding, edges: graph.Graph) -> None:
    for path in options.output or ():
        embedding.save(path)
        print(f"saved {path}", file=sys.stderr)
    if options.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 7), layout="constrained")
        ax = figure.subplots()
        plot.embedding(embedding.points, embedding.space, edges.edges, labels=edges.names, ax=ax)
        ax.set_title(f"{options.edges.name} in {embedding.space}", parse_math=False)
        with _files.replacing(options.plot) as file:
            figure.savefig(file, format=options.plot.suffix[1:].lower(), dpi=120)
        print(f"saved {options.plot}", file=sys.stderr)


def _beside(options: argparse.Namespace, ending: str) -> Path:
    """A file in the working folder, named after the edges."""
    return Path(options.edges.name.partition(".")[0] + "-points" + ending)


def _is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0" or os.environ.get("WORLD_SIZE", "1") == "1"
