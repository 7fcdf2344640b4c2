"""The arguments that several commands share."""

import argparse
from pathlib import Path
from typing import Any

from torch_semiriem.graph.readers import FORMATS
from torch_semiriem.plot._embedding import VIEWS

DIMENSION = 4
# Training takes the frame of the origin, whose dim² numbers fill 3 GB here.
_MAX_DIMENSION = 20_000
# The options of `read` that have a flag of the same name.
READING = (
    "format",
    "header",
    "delimiter",
    "columns",
    "decimal",
    "encoding",
    "comments",
    "skip",
    "bipartite",
)
DIRECTION = """\
With --directed, the row "u,v" is an edge from u to v, and --likelihood says what that means:
  order        v lies in the future light cone of u; the default in minkowski and de-sitter
  fermi-dirac  v is likely to lie a little later than u; for graphs with cycles, in those two
               spaces, anti-de-sitter or cylinder
  nearness     v is one of u's neighbours, but not the reverse; the default elsewhere"""


def add_edges(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("edges", type=Path, metavar="EDGES", help="an edge list, or another graph file")
    add("--directed", action="store_true", help="an edge points from its first node to its second")
    add("--seed", type=int, default=0, help="the same seed gives the same result (default: 0)")


def add_training(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dim", type=int, help=f"the dimension, time included (default: {DIMENSION})")
    add("--epochs", type=int, help="passes over the nodes (default: to suit the graph)")


def add_output(parser: argparse.ArgumentParser, purpose: str) -> None:
    style: dict[str, Any] = {"type": Path, "action": "append", "metavar": "FILE"}
    parser.add_argument("--output", "-o", help=f"{purpose}; may be repeated", **style)


def add_picture(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a picture of the points").add_argument
    add("--plot", nargs="?", const="", metavar="FILE", help="draw it (default: EDGES-points.png)")
    add("--color-by", type=Path, metavar="FILE", help="rows of a name and its class or number")
    add("--view", choices=VIEWS, help="(default: to suit the space and the edges)")


def add_common(parser: argparse.ArgumentParser) -> None:
    """What every command has: how to print, and how to read a graph."""
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--quiet", "-q", action="store_true", help="no progress and no notes")
    add = parser.add_argument_group("reading a graph, where detection fails").add_argument
    add("--format", choices=FORMATS, metavar="NAME", help=", ".join(FORMATS))
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds headings")
    add("--delimiter", help="such as ';' or '::'; or 'tab' or 'space'")
    add("--columns", help="source, target and weight, by heading or number: 'from,to' or '2,3,1'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="of the weights: '.' or ','")
    add("--encoding", help="such as cp1250")
    add("--comments", help="the characters that begin a comment (default: #%%)")
    add("--skip", type=int, default=0, metavar="N", help="skip N lines at the top")
    sides = "the two columns name different kinds of node, so user 1 is not item 1"
    add("--bipartite", action=argparse.BooleanOptionalAction, help=sides)
    # Without this, --color-by would make a released abbreviation ambiguous.
    add("--col", dest="columns", help=argparse.SUPPRESS)


def dimension(dim: int | None) -> int:
    if dim is not None and not 1 <= dim <= _MAX_DIMENSION:
        raise ValueError(f"--dim must be at least 1 and at most {_MAX_DIMENSION:,}, got {dim}")
    return dim or DIMENSION


def spelled(values: dict[str, Any]) -> list[str]:
    """The words of a command line that gives these options their values."""
    words = []
    for name, value in values.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif str(value).startswith("-"):
            words.append(f"--{flag}={value}")
        elif value is not None:
            words += [f"--{flag}", "tab" if (name, value) == ("delimiter", "\t") else str(value)]
    return words
