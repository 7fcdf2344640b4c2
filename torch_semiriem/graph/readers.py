"""Read a graph from a file."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Sequence

from torch_semiriem import _arguments
from torch_semiriem.graph._reading import formats, text
from torch_semiriem.graph._reading.options import ReadOptions
from torch_semiriem.graph.data import Graph

FORMATS = tuple(formats.READERS)


def read(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    directed: bool | None = False,
    header: bool | None = None,
    delimiter: str | None = None,
    columns: str | Sequence[str | int] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comments: str | None = None,
    skip: int = 0,
    bipartite: bool | None = None,
) -> Graph:
    """Read an edge list, triples, a matrix or a graph format, plain or compressed.

    The contents decide the format, whatever the file is called. Names are strings, as typed, in
    order of first appearance. An option left at None is detected.

    Args:
        path: The file.
        format: "adjlist", "metis" or "matrix", which are never detected; or "edgelist", "sif",
            "ntriples", "mtx", "dimacs", "pajek", "graphml", "gexf" or "gml".
        directed: Whether an edge points from its source to its target. None takes the file's
            word for it, and a file that does not say is then undirected.
        header: Whether a row of headings stands above the edges.
        delimiter: Such as ";" or "::"; "tab"; or "space" for any run of white space.
        columns: The source, the target and optionally the weight, each by its heading or its
            number from 1: `("from", "to")`, `(2, 3, 1)` or `"2,3,1"`. In other formats than
            an edge list, `(1, 2)` leaves out the weights.
        decimal: The decimal mark of the weights, "." or ",".
        encoding: Such as "cp1250".
        comments: The characters that begin a comment; "#%" unless given, and "" for none.
        skip: How many lines to skip at the top.
        bipartite: Whether sources and targets are different kinds of node, such as users and items.

    Raises:
        ValueError: If the file is malformed, ambiguous or too large. The message gives the line,
            the cause and the option that settles it. A guess that is likely but not certain
            comes as a warning instead.
        OSError: If the file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "ties.csv")
        ...     _ = path.write_text("to,from,weight\\nBob,Ann,2\\nCy,Bob,0.5")
        ...     graph = sr.graph.read(path)
        >>> graph.names, graph.weights.tolist()
        (['Ann', 'Bob', 'Cy'], [2.0, 0.5])
    """
    layout = header, delimiter, columns, decimal, encoding, comments, skip
    return read_with(path, format, ReadOptions(directed, *layout, bipartite))


def read_with(path: str | os.PathLike[str], format: str | None, options: ReadOptions) -> Graph:
    _arguments.choice("format", format, (None, *FORMATS))
    with reporting(path, options):
        contents = text.load(path, options)
        reader = formats.READERS[format] if format else formats.reader_for(contents, options)
        return reader(contents, options)


@contextlib.contextmanager
def reporting(path: str | os.PathLike[str], options: ReadOptions) -> Iterator[None]:
    """Put the file's name before a refusal, and before the warnings that `options` collects."""
    name = os.fsdecode(path)
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error.__cause__
    for warning in options.warnings:
        warnings.warn(f"{name}: {warning}", stacklevel=5)
