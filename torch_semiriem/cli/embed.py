"""Embed a graph, and score the reconstruction."""

import argparse
import ast
import dataclasses
import warnings
from pathlib import Path
from typing import Any

from torch_semiriem import graph
from torch_semiriem._geometry.space_form import SpaceForm, require_space_form
from torch_semiriem.cli import _flags, _inputs, _terminal
from torch_semiriem.cli._outputs import Outputs
from torch_semiriem.graph import _spaces
from torch_semiriem.graph._scoring import LIKELIHOODS
from torch_semiriem.graph.loss import SHARPNESSES
from torch_semiriem.graph.metrics import quick_sample

EXAMPLE = "semiriem embed edges.csv --dim 4 --output points.pt --plot points.png"
NOTES = _flags.DIRECTION
# The options of `embed` that have a flag of the same name.
_RECIPE = ("seed", "epochs", "checkpoint", "sharpness", "time_decay", "likelihood")


def add_flags(parser: argparse.ArgumentParser) -> None:
    _flags.add_edges(parser)
    _flags.add_training(parser)
    _flags.add_output(parser, "save the points as .pt, .csv or .npz (default: EDGES-points.pt)")
    add = parser.add_argument
    spaces = f"{', '.join(_spaces.NAMED)}, or such as 'Minkowski(2, 6)' (default: minkowski)"
    add("--space", help=spaces)
    add("--likelihood", choices=LIKELIHOODS, help="how a node ranks the others (see below)")
    add("--init", type=Path, metavar="POINTS", help="continue from this .pt file, in its space")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    add("--sharpness", type=int, choices=SHARPNESSES, help="high to reconstruct, low to predict")
    add("--time-decay", type=float, default=0.0, metavar="X", help="weight decay on time alone")
    _flags.add_picture(parser)


def run(options: argparse.Namespace) -> None:
    outputs = Outputs(options, by_default=True)
    init = _inputs.read_points(options.init) if options.init else None
    space = _space_of(
        options.space or ("minkowski" if init is None else repr(init.space)), options.dim
    )
    if init is not None:
        options.directed |= init.directed
    edges = _inputs.read_graph(options, options.edges, options.directed, named_as=init)
    if init is not None and (lost := len(set(init).difference(edges.names))):
        warnings.warn(
            f"{options.edges} lacks {lost:,} of the {len(init):,} nodes of {options.init}, which "
            "are left out. To add nodes to all of them, use place",
            stacklevel=2,
        )
    outputs.prepare_picture(edges, space)
    resumes = options.checkpoint and options.checkpoint.exists()
    doing = f"resuming from {options.checkpoint}" if resumes else f"training in {space}"
    progress = _terminal.progress(options, doing)
    recipe = {name: getattr(options, name) for name in _RECIPE}
    embedding = graph.embed(edges, space, init=init, progress=progress, **recipe)
    if not _terminal.is_first_process():
        return
    outputs.write_points(embedding, edges)
    sample = quick_sample(edges)
    scores = graph.evaluate(embedding, edges, sample=sample, progress=progress)
    record = {"space": repr(space), "scores": dataclasses.asdict(scores), "sample": sample}
    line = f"{space}: {scores}" + (f" ({sample:,} nodes scored)" if sample else "")
    outputs.report(_inputs.size_of(edges) | record, [line])


def _space_of(text: str, dim: int | None) -> SpaceForm:
    """The space that `--space` and `--dim` ask for: by name, or written as its `repr`."""
    by_letters = {name.replace("-", ""): make for name, make in _spaces.NAMED.items()}
    if make := by_letters.get(text.lower().replace("-", "").replace("_", "")):
        dim = _flags.dimension(dim)
        try:
            return make(dim)
        except ValueError:
            raise ValueError(f"--space {text} needs a --dim above {dim}") from None
    try:
        space = _built(ast.parse(text.strip(), mode="eval").body)
        require_space_form(space)
    except (SyntaxError, KeyError, TypeError, ValueError) as error:
        why = f" ({error})" if isinstance(error, ValueError) and "node" not in str(error) else ""
        raise ValueError(
            f"--space {text!r} is no space{why}: give one of {', '.join(_spaces.NAMED)}, or one "
            "such as 'PseudoHyperbolic(2, 3)'"
        ) from None
    if dim not in (None, space.dimension):
        raise ValueError(f"{space} has dimension {space.dimension}, but --dim is {dim}; drop --dim")
    _flags.dimension(space.dimension)
    return space


def _built(node: ast.expr) -> Any:
    """The value of a literal, or of a call of one of our spaces. Nothing else is evaluated."""
    if not isinstance(node, ast.Call):
        return ast.literal_eval(node)
    kind = {kind.__name__: kind for kind in _spaces.KINDS}[ast.unparse(node.func)]
    return kind(*map(_built, node.args), **{str(k.arg): _built(k.value) for k in node.keywords})
