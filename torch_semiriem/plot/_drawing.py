"""The public drawing functions."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem.plot._charts import Chart, causal_chart, chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTOUR_GRID = 60
_EDGE_SAMPLES = 24


def convergence(
    histories: Mapping[str, Any],
    *,
    ylabel: str = "gradient norm",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each history against the iteration, on a logarithmic scale.

    Args:
        histories: For each label, a result of `minimize`, whose gradient norms are drawn, or one
            positive number an iteration. Zeros are left out.
        ylabel: What the numbers are.
        ax: Where to draw.
    """
    if not isinstance(histories, Mapping):
        kind = type(histories).__name__
        raise TypeError(f"expected a history for each label, as in {{'CG': result}}; got {kind}")
    curves = {label: _curve(history) for label, history in histories.items()}
    ax = _axes(ax)
    for index, (label, values) in enumerate(curves.items()):
        # matplotlib has ten colours.
        ax.plot(values, label=label, linestyle=("-", "--", ":")[index // 10 % 3])
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel=ylabel)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax


def trajectory(
    paths: Mapping[str, Tensor | Sequence[Tensor]],
    manifold: geoopt.Manifold,
    *,
    cost: Callable[[Tensor], Tensor] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the iterates of optimizers.

    A plane is drawn as it is, `Hyperbolic(2)` as the Poincaré disk and `DeSitter(2)` in conformal
    coordinates. Anything else is projected on its two principal components.

    Args:
        paths: For each label, the points in order.
        manifold: Where they lie.
        cost: A function of one point, drawn as level lines in the first three views.
        ax: Where to draw.
    """
    rows = {label: _rows(path, manifold) for label, path in paths.items()}
    view = chart(manifold, torch.cat(list(rows.values())))
    if cost is not None and view.lift is None:
        raise ValueError(
            f"level lines need a plane, Hyperbolic(2) or DeSitter(2), got {manifold}: omit cost"
        )
    ax = _axes(ax)
    for label, points in rows.items():
        line = _unwrapped(view, view.view(points))
        ax.plot(*line.T.numpy(), marker="o", markersize=2.5, linewidth=1, label=label)
        ax.plot(*line[0].tolist(), marker="s", color="black", markersize=5)
    _frame(ax, view)
    if cost is not None and view.lift is not None:
        _level_lines(ax, view.lift, cost, next(iter(paths.values()))[0])
    ax.legend(fontsize="small")
    return ax


def embedding(
    points: Tensor,
    manifold: geoopt.Manifold,
    edges: Iterable[Sequence[int]] | Tensor | None = None,
    *,
    colors: Any = None,
    labels: Sequence[object] | None = None,
    cones: Iterable[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw points and the edges between them.

    Hyperbolic space is drawn as the Poincaré disk, with geodesic edges; `Minkowski(1, q)` and
    `DeSitter(2)` as spacetime diagrams. Higher dimensions and other spaces are projected on their
    principal components, a quadric's after a logarithmic squeeze; both distort distances.

    Args:
        points: One point in each row.
        manifold: Where they lie.
        edges: Pairs of row numbers.
        colors: A colour or a number for each point, as matplotlib's `scatter` takes them.
        labels: A name for each point.
        cones: The rows whose light cones a spacetime diagram shows; by default the most central.
        ax: Where to draw.
    """
    points = _rows(points, manifold)
    pairs = _pairs(() if edges is None else edges, len(points))
    if labels is not None and len(labels) != len(points):
        raise ValueError(f"expected {len(points)} labels, one for each point, got {len(labels)}")
    view = causal_chart(manifold, points)
    places = view.view(points)
    ax = _axes(ax)
    if len(pairs):
        lines = _edge_lines(view, manifold, points[pairs[:, 0]], points[pairs[:, 1]])
        # One line with gaps draws far faster than thousands of lines.
        gapped = torch.nn.functional.pad(lines, (0, 0, 0, 1), value=math.nan).reshape(-1, 2)
        ax.plot(*gapped.T.numpy(), color="0.7", linewidth=0.6, zorder=1)
    size = 130 if labels is not None else min(30, max(2, 4000 / len(points)))
    ax.scatter(places[:, 0], places[:, 1], c=colors, s=size, zorder=2, linewidths=0)
    for label, place in zip(() if labels is None else labels, places.tolist(), strict=False):
        ax.annotate(str(label), place, ha="center", va="center", fontsize=7)
    _frame(ax, view)
    if view.kind in ("spacetime", "conformal"):
        central = int((places - places.mean(0)).norm(dim=-1).argmin())
        _light_cones(ax, places[[central] if cones is None else list(cones)])
    return ax


def _curve(history: Any) -> list[float]:
    values = history.history["grad_norm"] if hasattr(history, "history") else history
    return [float(value) for value in values]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torch_semiriem.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _rows(points: Tensor | Sequence[Tensor], manifold: geoopt.Manifold) -> Tensor:
    if isinstance(points, torch.nn.Module):
        raise TypeError(f"expected points, such as table.weight; got {type(points).__name__}")
    stacked = points if isinstance(points, Tensor) else torch.stack(list(points))
    manifold.assert_check_point(stacked)
    if stacked.dim() != max(manifold.ndim, 1) + 1 or len(stacked) == 0:
        raise ValueError(f"expected a point in each row, got shape {tuple(stacked.shape)}")
    if not stacked.isfinite().all():
        raise ValueError("the points hold NaN or inf")
    return stacked.detach().cpu().double().flatten(1)


def _pairs(edges: Iterable[Sequence[int]] | Tensor, count: int) -> Tensor:
    try:
        pairs = [(int(start), int(end)) for start, end in edges]
    except (TypeError, ValueError) as error:
        raise ValueError(f"edges must be pairs of row numbers: {error}") from error
    for pair in pairs:
        if min(pair) < 0 or max(pair) >= count:
            raise ValueError(f"the edge {pair} is outside the {count} points")
    return torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2)


def _edge_lines(view: Chart, manifold: geoopt.Manifold, start: Tensor, end: Tensor) -> Tensor:
    times = torch.linspace(0, 1, _EDGE_SAMPLES, dtype=start.dtype)[:, None]
    if view.kind == "disk":
        # A geodesic is the cut of the hyperboloid with the plane through its ends.
        length = (manifold.dist(start, end) / manifold.radius).clamp_min(1e-6)[:, None, None]
        back, forth = ((1 - times) * length).sinh(), (times * length).sinh()
        return view.view((back * start[:, None] + forth * end[:, None]) / length.sinh())
    return _unwrapped(view, torch.stack([view.view(start), view.view(end)], 1))


def _unwrapped(view: Chart, line: Tensor) -> Tensor:
    """Let a line on the de Sitter cylinder leave the picture, and not jump across it."""
    if view.kind != "conformal":
        return line
    angle = line[..., 0]
    turns = (angle.diff(prepend=angle[..., :1]) / math.tau).round().cumsum(-1)
    return torch.stack([angle - math.tau * turns, line[..., 1]], -1)


def _frame(ax: "Axes", view: Chart) -> None:
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    if view.kind == "disk":
        angle = torch.linspace(0, math.tau, 200)
        ax.plot(angle.cos().numpy(), angle.sin().numpy(), color="black", linewidth=0.8)
        ax.set_axis_off()
    ax.set_aspect("equal")
    # Padding the short side keeps a flat trajectory from becoming a sliver.
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    spare = 0.6 * (right - left) - (top - bottom)
    if spare > 0:
        ax.set_ylim(bottom - spare / 2, top + spare / 2)


def _level_lines(
    ax: "Axes", lift: Callable[[Tensor], Tensor], cost: Callable[[Tensor], Tensor], like: Tensor
) -> None:
    across, up = (torch.linspace(*ends, _CONTOUR_GRID) for ends in (ax.get_xlim(), ax.get_ylim()))
    points = lift(torch.cartesian_prod(across, up).double()).to(like.device, like.dtype)
    with torch.no_grad():
        values = [float(cost(x)) if x.isfinite().all() else math.nan for x in points]
    grid = torch.tensor(values).reshape(_CONTOUR_GRID, _CONTOUR_GRID).T
    levels = grid[grid.isfinite()].quantile(torch.linspace(0.1, 0.98, 12) ** 2).unique()
    ax.contour(
        across, up, grid, levels.tolist(), colors="0.8", linewidths=0.7, linestyles="-", zorder=0
    )


def _light_cones(ax: "Axes", apexes: Tensor) -> None:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for place, time in apexes.tolist():
        for reach in (top - time, bottom - time):
            corners = [place, place - reach, place + reach], [time, time + reach, time + reach]
            ax.fill(*corners, color="gold", alpha=0.25, linewidth=0, zorder=0)
    ax.set(xlim=(left, right), ylim=(bottom, top))
