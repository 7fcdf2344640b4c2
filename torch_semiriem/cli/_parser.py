"""The command's arguments and its help."""

import argparse
import ast
from pathlib import Path
from typing import Any, NoReturn

from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph import _spaces
from torch_semiriem.graph.loss import SHARPNESSES

DIMENSION = 4
# The options of `read` that have a flag of the same name.
READING = ("directed", "header", "delimiter", "columns", "decimal", "encoding", "comments", "skip")
_EXAMPLES = {
    "embed": "semiriem embed edges.csv --dim 4 --output points.pt --plot points.png",
    "compare": "semiriem compare edges.csv --dim 4",
    "nearest": "semiriem nearest points.pt TP53",
}
_DIRECTION = """\
With --directed, the row "u,v" is an edge from u to v. In minkowski and de-sitter space u then
comes before v: v lies in the future light cone of u. In the other spaces v is one of u's
neighbours, but not the reverse."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"semiriem: error: {message} (see {self.prog} --help)\n")


def build() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser(
        "semiriem",
        description="Embed a graph in a space with a time axis, or in one without.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()) + f"\n\n{_DIRECTION}",
        **style,
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, notes: str) -> argparse.ArgumentParser:
        epilog = f"example:\n  {_EXAMPLES[name]}\n\n{notes}"
        return commands.add_parser(name, help=purpose, description=purpose, epilog=epilog, **style)

    embed = command("embed", "Give each node a point, and score the result.", _DIRECTION)
    _add_training(embed, "where to save the points, as .pt or .csv (default: EDGES-points.pt)")
    add = embed.add_argument
    names = ", ".join(_spaces.NAMED)
    add(
        "--space",
        default="minkowski",
        help=f"{names}, or such as 'Minkowski(2, 6)' (default: minkowski)",
    )
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    add("--sharpness", type=int, choices=SHARPNESSES, help="high reconstructs, and low predicts")
    add("--time-decay", type=float, default=0.0, metavar="X", help="weight decay on time alone")

    compare = command("compare", "Find the geometry that suits a graph.", _DIRECTION)
    _add_training(compare, "where to save the best points, as .pt or .csv")
    compare.add_argument(
        "--task",
        choices=("reconstruct", "predict"),
        default="reconstruct",
        help="score the edges that were trained on (the default), or held-out ones",
    )

    nearest = command(
        "nearest",
        "List the nodes that one node ranks first.",
        "The score is the interval: lower is nearer, and a timelike pair's is negative. Under\n"
        "--directed in a spacetime it is the precedence: positive if NAME comes before the other.",
    )
    nearest.add_argument("points", type=Path, metavar="POINTS", help="a .pt file from embed")
    nearest.add_argument("name", metavar="NAME", help="the node")
    nearest.add_argument("-k", type=int, default=10, help="how many (default: 10)")
    return parser


def _add_training(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add(
        "edges",
        type=Path,
        metavar="EDGES",
        help="an edge list, Matrix Market, GraphML, GEXF or GML",
    )
    add("--dim", type=int, help=f"the dimension, time included (default: {DIMENSION})")
    add("--directed", action="store_true", help="an edge points from its first node to its second")
    add("--seed", type=int, default=0, help="the same seed gives the same points (default: 0)")
    add("--epochs", type=int, help="how often each node is trained (default: to suit the graph)")
    add(
        "--output",
        "-o",
        type=Path,
        action="append",
        metavar="FILE",
        help=f"{output}; may be repeated",
    )
    add("--plot", nargs="?", const="", metavar="FILE", help="draw them (default: EDGES-points.png)")

    add = parser.add_argument_group("reading an edge list, where detection fails").add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds headings")
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--columns", help="source, target and weight, by heading or number: 'from,to' or '2,3,1'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="of the weights: '.' or ','")
    add("--encoding", help="such as cp1250")
    add("--comments", help="the characters that begin a comment (default: #%%)")
    add("--skip", type=int, default=0, metavar="N", help="pass over N lines at the top")


def space_of(text: str, dim: int | None) -> SpaceForm:
    """The space that `--space` and `--dim` ask for: by name, or written as its `repr`."""
    if dim is not None and dim < 1:
        raise ValueError(f"--dim must be at least 1, got {dim}")
    by_letters = {name.replace("-", ""): make for name, make in _spaces.NAMED.items()}
    if make := by_letters.get(text.lower().replace("-", "").replace("_", "")):
        return make(dim or DIMENSION)
    try:
        space = _built(ast.parse(text.strip(), mode="eval").body)
        _spaces.require_space_form(space)
    except (SyntaxError, KeyError, TypeError, ValueError) as error:
        why = f" ({error})" if isinstance(error, ValueError) and "node" not in str(error) else ""
        raise ValueError(
            f"--space {text!r} is no space{why}: give one of {', '.join(_spaces.NAMED)}, or one "
            "such as 'PseudoHyperbolic(2, 3)'"
        ) from None
    if dim not in (None, space.dimension):
        raise ValueError(f"{space} has dimension {space.dimension}, but --dim is {dim}; drop --dim")
    return space


def _built(node: ast.expr) -> Any:
    """The value of a literal, or of a call of one of our spaces. Nothing else is evaluated."""
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    kind = {kind.__name__: kind for kind in _spaces.KINDS}[ast.unparse(node.func)]
    return kind(*map(_built, node.args), **{str(k.arg): _built(k.value) for k in node.keywords})
