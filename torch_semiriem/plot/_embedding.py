"""The picture of an embedded graph."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import geoopt
import numpy as np
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.product import Product
from torch_semiriem.plot import _canvas, _maps
from torch_semiriem.plot._charts import Chart, causal_chart, one_sign

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE_SAMPLES = 24
_MAX_EDGES = 100_000
# So many names fit inside their points, or beside them.
_NAMED_INSIDE, _NAMED_BESIDE = 100, 40
_PROMINENT = 20
# A map on which edges are this long, against all pairs, shows little of the graph.
_POOR_STRETCH = 0.5
# Edges that follow the causal order this often were trained to.
_CAUSAL_SHARE = 0.8


def embedding(
    points: Tensor,
    manifold: geoopt.Manifold,
    edges: Iterable[Sequence[int]] | Tensor | None = None,
    *,
    colors: Any = None,
    labels: Sequence[object] | None = None,
    cones: Iterable[int] | None = None,
    view: Literal["map", "spacetime", "chains"] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw points and the edges between them.

    Hyperbolic space is drawn as the Poincaré disk, with geodesic edges, and a space without time
    by its principal components. A space form with time has three views:

    - "spacetime": time upward, with light cones, for `Minkowski(1, q)` and `DeSitter(2)`. It is
      their default, unless q > 1 and the edges do not follow the causal order.
    - "map": place from the spacelike axes, and time as colour. A point grows with the time that its
      edges span, or without edges with its time from the median. It is the default elsewhere.
    - "chains": distances on the page follow the shortest chains of `dissimilarity`. It suits up to
      1,000 points trained on that measure, and replaces a default map that leaves the edges long.

    No view takes its places from the edges, and any view of more than two dimensions distorts.

    Args:
        points: One point in each row.
        manifold: Where they lie.
        edges: Pairs of row numbers. Of more than 100,000, a sample is drawn.
        colors: A colour or a number for each point, as matplotlib's `scatter` takes them.
        labels: A name for each point. Where not all fit, those with the most edges are shown.
        cones: The rows whose light cones a spacetime diagram shows; by default the most central.
        view: One of the three above.
        ax: Where to draw.
    """
    _arguments.choice("view", view, (None, "map", "spacetime", "chains"))
    points = one_sign(manifold, _canvas.rows(points, manifold))
    pairs = _pairs(() if edges is None else edges, len(points))
    if labels is not None and len(labels) != len(points):
        raise ValueError(f"expected {len(points)} labels, one for each point, got {len(labels)}")
    degrees = pairs.flatten().bincount(minlength=len(points))
    count = len(pairs)
    if count > _MAX_EDGES:
        pairs = pairs[np.random.default_rng(0).choice(count, _MAX_EDGES, replace=False)]
    chart, places, times = _arranged(manifold, points, pairs, view, has_cones=cones is not None)

    ax = _canvas.axes(ax)
    _draw_edges(ax, _edge_lines(chart, manifold, points, places, pairs), places)
    names = None if labels is None else [str(label) for label in labels]
    fits_inside = names is not None and len(names) <= _NAMED_INSIDE and max(map(len, names)) <= 3
    _draw_points(ax, places, times, pairs, colors, fits_inside)
    if names is not None:
        _draw_names(ax, places, names, degrees, fits_inside)
    if count > len(pairs):
        note = f"{len(pairs):,} of {count:,} edges"
        ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", va="bottom", fontsize=7)
    _canvas.frame(ax, chart)
    if chart.kind in ("spacetime", "conformal"):
        central = int((places - places.mean(0)).norm(dim=-1).argmin())
        _light_cones(ax, places[[central] if cones is None else list(cones)])
    return ax


def _pairs(edges: Iterable[Sequence[int]] | Tensor, count: int) -> Tensor:
    edges = edges.numpy(force=True) if isinstance(edges, Tensor) else edges
    try:
        if not (isinstance(edges, np.ndarray) and edges.shape[1:] == (2,)):
            edges = [(int(start), int(end)) for start, end in edges]
        pairs = torch.from_numpy(np.array(edges, dtype=np.int64)).reshape(-1, 2)
    except (TypeError, ValueError) as error:
        raise ValueError(f"edges must be pairs of row numbers: {error}") from error
    outside = pairs[((pairs < 0) | (pairs >= count)).any(-1)]
    if len(outside):
        raise ValueError(f"the edge {tuple(outside[0].tolist())} is outside the {count} points")
    return pairs


def _arranged(
    manifold: geoopt.Manifold, points: Tensor, pairs: Tensor, view: str | None, has_cones: bool
) -> tuple[Chart, Tensor, Tensor | None]:
    """Choose the view. Return its chart, the places, and the times if the places omit them."""
    chart = causal_chart(manifold, points)
    is_diagram = chart.kind in ("spacetime", "conformal")
    if view == "spacetime" and not is_diagram:
        raise ValueError(f"view='spacetime' needs Minkowski(1, q) or DeSitter(2), got {manifold}")
    if not isinstance(manifold, SpaceForm):
        if view is not None:
            raise ValueError(f"view={view!r} needs Minkowski space or a quadric, got {manifold}")
        return chart, chart.view(points), None

    place, time = _maps.space_and_time(manifold, points)
    if view is None:
        is_mixed = min(place.shape[1], time.shape[1]) > 0 or isinstance(manifold, Product)
        if not is_mixed or (is_diagram and (has_cones or _suits_diagram(manifold, points, pairs))):
            return chart, chart.view(points), None
    elif view == "spacetime":
        return chart, chart.view(points), None

    places = _maps.widest(place)
    if view == "chains" or (view is None and _is_poor(places, pairs)):
        chained = _maps.chained(manifold, points)
        if view == "chains" or _maps.stretch(chained, pairs) < _maps.stretch(places, pairs):
            caption = "distances follow the shortest chains of dissimilarity"
            return chart._replace(kind="chains", labels=(caption, "")), chained, None
    chart = chart._replace(kind="plane", labels=("space (widest direction)", "space (next widest)"))
    if time.shape[1] == 0:
        return chart, places, None
    if place.shape[1] < 2:
        places[:, 1] = _maps.widest(time)[:, 0]
        chart = chart._replace(labels=("space", "time (widest direction)"))
    return chart, places, time


def _suits_diagram(manifold: SpaceForm, points: Tensor, pairs: Tensor) -> bool:
    if not isinstance(manifold, Minkowski) or manifold.q == 1 or len(pairs) == 0:
        return True
    start, end = points[pairs].unbind(1)
    orders = manifold.precedence(start, end), manifold.precedence(end, start)
    return any((order > 0).double().mean() >= _CAUSAL_SHARE for order in orders)


def _is_poor(places: Tensor, pairs: Tensor) -> bool:
    is_small = len(pairs) > 0 and 2 < len(places) <= _maps.MAX_CHAINED
    return is_small and _maps.stretch(places, pairs) > _POOR_STRETCH


def _edge_lines(
    chart: Chart, manifold: geoopt.Manifold, points: Tensor, places: Tensor, pairs: Tensor
) -> Tensor:
    if chart.kind != "disk" or len(pairs) == 0:
        return _canvas.unwrapped(chart, places[pairs])
    # A geodesic is the cut of the hyperboloid with the plane through its ends.
    start, end = points[pairs].unbind(1)
    length = (manifold.dist(start, end) / manifold.radius).clamp_min(1e-6)[:, None]
    steps = (
        (((1 - share) * length).sinh() * start + (share * length).sinh() * end) / length.sinh()
        for share in np.linspace(0, 1, _EDGE_SAMPLES).tolist()
    )
    return torch.stack([chart.view(step) for step in steps], 1)


def _draw_edges(ax: "Axes", lines: Tensor, places: Tensor) -> None:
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
        ax.plot(x, y, color="0.4", alpha=alpha, linewidth=0.6, zorder=1, rasterized=layers == 40)


def _draw_points(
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


def _draw_names(
    ax: "Axes", places: Tensor, names: list[str], degrees: Tensor, fits_inside: bool
) -> None:
    from matplotlib.patheffects import withStroke

    shown = list(range(len(names)))
    if not fits_inside and len(names) > _NAMED_BESIDE:
        extent, shown = (places.amax(0) - places.amin(0)).max(), []
        for row in degrees.argsort(descending=True, stable=True)[: 10 * _PROMINENT].tolist():
            # A letter takes about a sixtieth of the picture's width, and twice that in height.
            widths = torch.tensor([len(names[row]) + len(names[other]) + 2 for other in shown]) / 2
            across, up = (60 * (places[shown] - places[row]) / extent).abs().T
            if len(shown) < _PROMINENT and not ((across < widths) & (up < 2)).any():
                shown.append(row)
    style: dict[str, Any] = {"va": "center"}
    if not fits_inside:
        halo = withStroke(linewidth=1.5, foreground="white")
        style = {"xytext": (0, 4), "textcoords": "offset points", "path_effects": [halo]}
    for row in shown:
        place = tuple(places[row].tolist())
        text = ax.annotate(names[row], place, ha="center", fontsize=7, **style, **_canvas.AS_TEXT)
        # A long name must not squeeze the picture.
        text.set_in_layout(False)


def _light_cones(ax: "Axes", apexes: Tensor) -> None:
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    for place, time in apexes.tolist():
        for reach in (top - time, bottom - time):
            corners = [place, place - reach, place + reach], [time, time + reach, time + reach]
            ax.fill(*corners, color="gold", alpha=0.25, linewidth=0, zorder=0)
    ax.set(xlim=(left, right), ylim=(bottom, top))
