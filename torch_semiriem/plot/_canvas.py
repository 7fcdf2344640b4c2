"""What all the pictures share: checked points, the axes, the frame, and text that stays text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem.plot._charts import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# Otherwise matplotlib reads what stands between two dollar signs as a formula.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def legend(ax: "Axes", lines: Sequence["Line2D"], labels: Sequence[object]) -> None:
    """Add `lines` to the legend, with each label as it is, even one that begins with "_"."""
    before = ax.get_legend()
    plain = (
        {text.get_text() for text in before.texts if not text.get_parse_math()} if before else ()
    )
    earlier = zip(*ax.get_legend_handles_labels(), strict=True)
    entries = [(line, label, label in plain) for line, label in earlier if line not in lines]
    entries += [(line, str(label), True) for line, label in zip(lines, labels, strict=True)]
    box = ax.legend([line for line, _, _ in entries], [" "] * len(entries), fontsize="small")
    for text, (_, label, is_plain) in zip(box.texts, entries, strict=True):
        text.set(text=label, **(AS_TEXT if is_plain else {}))


def axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torch_semiriem.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def rows(points: Tensor | Sequence[Tensor], manifold: geoopt.Manifold) -> Tensor:
    if isinstance(points, torch.nn.Module):
        raise TypeError(f"expected points, such as table.weight; got {type(points).__name__}")
    stacked = points if isinstance(points, Tensor) else torch.stack(list(points))
    manifold.assert_check_point(stacked)
    if stacked.dim() != max(manifold.ndim, 1) + 1 or len(stacked) == 0:
        raise ValueError(f"expected a point in each row, got shape {tuple(stacked.shape)}")
    if not stacked.isfinite().all():
        raise ValueError("the points hold NaN or inf")
    return stacked.detach().cpu().double().flatten(1)


def unwrapped(view: Chart, line: Tensor) -> Tensor:
    """Let a line on the de Sitter cylinder leave the picture, and not jump across it."""
    if view.kind != "conformal":
        return line
    angle = line[..., 0]
    turns = (angle.diff(prepend=angle[..., :1]) / math.tau).round().cumsum(-1)
    return torch.stack([angle - math.tau * turns, line[..., 1]], -1)


def frame(ax: "Axes", view: Chart) -> None:
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    if view.kind == "disk":
        angle = torch.linspace(0, math.tau, 200)
        ax.plot(angle.cos().numpy(), angle.sin().numpy(), color="black", linewidth=0.8)
        ax.set_axis_off()
    if view.kind == "chains":
        ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_aspect("equal")
    # Padding the short side keeps a flat trajectory from becoming a sliver.
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    spare = 0.6 * (right - left) - (top - bottom)
    if spare > 0:
        ax.set_ylim(bottom - spare / 2, top + spare / 2)
