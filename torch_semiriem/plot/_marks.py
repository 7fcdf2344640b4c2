"""What the picture of a graph is made of: edges, arrowheads, points, names and light cones."""

import collections
import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.plot import _canvas, _maps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# So many names fit beside their points.
_NAMED_BESIDE = 40
_PROMINENT = 20
_ARROWHEADS = 400
# More colours cannot be told apart. These are matplotlib's, less its greys, the dark ones first.
_GROUP_COLORS = [index + light for light in (0, 1) for index in range(0, 20, 2) if index != 14]
_UNGROUPED = "0.75"
# Up to so many different numbers are classes, and more are a quantity.
_NUMBERED_GROUPS = 10


def draw_edges(ax: "Axes", lines: Tensor, places: Tensor, color: str, directed: bool) -> None:
    if len(lines) == 0:
        return
    # The more often the edges together would cross the picture, the fainter each one is.
    extent = float((places.amax(0) - places.amin(0)).max().clamp_min(1e-300))
    crossings = float(lines.diff(dim=1).norm(dim=-1).sum()) / extent
    alpha = min(0.5, max(0.01, 4 / math.sqrt(1 + crossings) - 0.03))
    # One line with gaps draws far faster than thousands; a few dozen still darken where they meet.
    gapped = torch.nn.functional.pad(lines, (0, 0, 0, 1), value=math.nan)
    layers = min(40, 1 + len(lines) // 200)
    for layer in range(layers):
        x, y = gapped[layer::layers].reshape(-1, 2).T.numpy()
        ax.plot(x, y, color=color, alpha=alpha, linewidth=0.6, zorder=1, rasterized=layers == 40)
    if directed:
        _draw_arrowheads(ax, lines[:: math.ceil(len(lines) / _ARROWHEADS)], color)


def _draw_arrowheads(ax: "Axes", lines: Tensor, color: str) -> None:
    """Past the middle of each line, where no point hides them and no reverse edge's meets them."""
    step, share = divmod(0.6 * (lines.shape[1] - 1), 1)
    start, end = lines[:, int(step)], lines[:, int(step) + 1]
    heading = torch.nn.functional.normalize(end - start, dim=-1)
    size = 0.1 if len(lines) < 100 else 0.06
    head: dict[str, Any] = {"headwidth": 3, "headlength": 5, "headaxislength": 4.5}
    head |= {"units": "inches", "scale_units": "inches", "scale": 1 / size, "angles": "xy"}
    arrows = torch.cat([start.lerp(end, share), heading], -1).T.numpy()
    ax.quiver(*arrows, color=color, alpha=0.6, width=size / 5, pivot="mid", zorder=1, **head)


def group_colors(ax: "Axes", groups: Sequence[object]) -> np.ndarray:
    """A colour for each point, and beside the axes the legend or the bar that explains them."""
    from matplotlib import cm, colormaps, colors, lines

    counts = collections.Counter(group for group in groups if group is not None)
    if len(counts) > _NUMBERED_GROUPS and all(isinstance(one, numbers.Real) for one in counts):
        values = np.ma.masked_invalid(np.array(groups, dtype=float))
        shades = colormaps["viridis"].with_extremes(bad=_UNGROUPED)
        scale = cm.ScalarMappable(colors.Normalize(values.min(), values.max()), shades)
        ax.figure.colorbar(scale, ax=ax, shrink=0.7, fraction=0.05)
        return scale.to_rgba(values)
    shown = [group for group, _ in counts.most_common(len(_GROUP_COLORS))]
    shown.sort(key=lambda group: (0, group) if isinstance(group, numbers.Real) else (1, str(group)))
    palette: dict[object, Any] = dict(zip(shown, colormaps["tab20"](_GROUP_COLORS), strict=False))
    entries = list(palette.items())
    if sum(counts[group] for group in shown) < len(groups):
        entries.append(("(others)", _UNGROUPED))
    keys = [lines.Line2D([], [], color=color, marker="o", linestyle="") for _, color in entries]
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    _canvas.legend(ax, keys, [group for group, _ in entries], **beside)
    return colors.to_rgba_array([palette.get(group, _UNGROUPED) for group in groups])


def draw_points(
    ax: "Axes", places: Tensor, times: Tensor | None, pairs: Tensor, colors: Any, hold_names: bool
) -> None:
    size = 130 if hold_names else min(30, max(0.5, 200 / math.sqrt(len(places))))
    style: dict[str, Any] = {"zorder": 2, "linewidths": 0, "rasterized": len(places) > 10_000}
    x, y = places.T.numpy()
    if times is None:
        ax.scatter(x, y, c=colors, s=size, **style)
        return
    remoteness = (times - times.median(0).values).norm(dim=-1)
    if len(pairs):
        # A hub differs in time from its many neighbours.
        spans = (times[pairs[:, 0]] - times[pairs[:, 1]]).norm(dim=-1)
        remoteness = pairs.flatten().bincount(spans.repeat_interleave(2), len(places)).sqrt()
    share = (remoteness / remoteness.max().clamp_min(1e-300)).numpy()
    # Only a few dozen grow much, however many points there are.
    ranks = (-share).argsort().argsort()
    sizes = size + (200 if hold_names else 3 * size + 40) * share**2 / (1 + ranks / _PROMINENT)
    if colors is not None:
        ax.scatter(x, y, c=colors, s=sizes, **style)
        return

    from matplotlib.colors import LinearSegmentedColormap, Normalize

    is_single = times.shape[1] == 1
    time = (times if is_single else _maps.widest(times))[:, 0].numpy()
    # No end is dark, so that a name on a point stays legible, and the middle is not white.
    shades = LinearSegmentedColormap.from_list("time", ["#3d8bfd", "#8fd0b8", "#f5c542", "#f0523c"])
    style |= {"cmap": shades, "norm": Normalize(*np.quantile(time, [0.01, 0.99]))}
    dots = ax.scatter(x, y, c=time, s=sizes, **style)
    if len(places) > 5 * _PROMINENT:
        # The largest once more, so that the crowd does not bury them.
        top = sizes.argsort()[-_PROMINENT:]
        ax.scatter(x[top], y[top], c=time[top], s=sizes[top], **style).set(ec="0.2", lw=0.4)
    label = "time" if is_single else "time (widest direction)"
    ax.figure.colorbar(dots, ax=ax, label=label, extend="both", shrink=0.7, fraction=0.05)


def draw_names(
    ax: "Axes", places: Tensor, names: list[str], degrees: Tensor, fits_inside: bool
) -> None:
    from matplotlib.patheffects import withStroke

    shown = list(range(len(names)))
    if not fits_inside and len(names) > _NAMED_BESIDE:
        extent, shown = (places.amax(0) - places.amin(0)).max(), []
        most = _NAMED_BESIDE if len(names) <= 5 * _PROMINENT else _PROMINENT
        for row in degrees.argsort(descending=True, stable=True)[: 10 * _PROMINENT].tolist():
            # A letter takes about an eightieth of the picture's width, and twice that in height.
            widths = torch.tensor([len(names[row]) + len(names[other]) + 2 for other in shown]) / 2
            across, up = (80 * (places[shown] - places[row]) / extent).abs().T
            if len(shown) < most and not ((across < widths) & (up < 2)).any():
                shown.append(row)
    style: dict[str, Any] = {"va": "center"}
    if not fits_inside:
        ax.margins(x=0.12)
        halo = withStroke(linewidth=1.5, foreground="white")
        style = {"xytext": (0, 4), "textcoords": "offset points", "path_effects": [halo]}
    for row in shown:
        place = tuple(places[row].tolist())
        text = ax.annotate(names[row], place, ha="center", fontsize=7, **style, **_canvas.AS_TEXT)
        # A long name must not squeeze the picture.
        text.set_in_layout(False)


def draw_light_cones(ax: "Axes", apexes: Tensor) -> None:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for place, time in apexes.tolist():
        for reach in (top - time, bottom - time):
            corners = [place, place - reach, place + reach], [time, time + reach, time + reach]
            ax.fill(*corners, color="gold", alpha=0.25, linewidth=0, zorder=0)
    ax.set(xlim=(left, right), ylim=(bottom, top))
