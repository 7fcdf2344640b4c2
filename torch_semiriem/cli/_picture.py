"""The picture that `--plot` asks for."""

import argparse
import importlib.util
import io
import textwrap
import warnings
from pathlib import Path
from typing import Any

from torch_semiriem import graph, plot
from torch_semiriem.cli._terminal import printable
from torch_semiriem.graph import _files

ENDINGS = (".png", ".svg", ".pdf", ".jpg")
_TITLE_WIDTH = 70


def is_wanted(options: argparse.Namespace) -> bool:
    if all(vars(options).get(name) is None for name in ("plot", "color_by", "view")):
        return False
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install matplotlib")
    return True


def draw(
    options: argparse.Namespace,
    embedding: graph.Embedding,
    edges: graph.Graph,
    groups: list[Any] | None,
    path: Path,
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 7), layout="constrained")
    ax = plot.embedding(
        embedding.points,
        embedding.space,
        edges.edges,
        labels=list(map(printable, edges.labels or edges.names)),
        view=options.view,
        directed=edges.directed,
        groups=groups,
        ax=figure.subplots(),
    )
    title = printable(f"{options.edges.name} in {embedding.space}")
    ax.set_title(textwrap.fill(title, _TITLE_WIDTH), parse_math=False, usetex=False)
    with _files.replacing(path) as file, warnings.catch_warnings(), io.BytesIO() as drawn:
        # A letter that the font lacks shows as a box, which says as much as a warning for each.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(drawn, format=path.suffix[1:].lower(), dpi=120)
        # Given the file itself, Pillow would take a JPEG that a full disk cut short for written.
        file.write(drawn.getvalue())
