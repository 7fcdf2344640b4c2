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
from torch_semiriem.plot import _canvas, _maps, _marks
from torch_semiriem.plot._charts import Chart, causal_chart, one_sign

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE_SAMPLES = 24
_MAX_EDGES = 100_000
# So many short names fit inside their points.
_NAMED_INSIDE = 100
# A map on which edges are this long, against all pairs, shows little of the graph.
_POOR_STRETCH = 0.5
# Edges that follow the causal order this often were trained to.
_CAUSAL_SHARE = 0.8
_FORWARD, _BACKWARD = "0.4", "#d62728"
# The charts that show time as a direction on the page.
_TIMED = ("spacetime", "conformal", "timeline", "clock")
VIEWS = ("map", "spacetime", "chains", "disc")


def embedding(
    points: Tensor,
    manifold: geoopt.Manifold,
    edges: Iterable[Sequence[int]] | Tensor | None = None,
    *,
    colors: Any = None,
    labels: Sequence[object] | None = None,
    cones: Iterable[int] | None = None,
    view: Literal["map", "spacetime", "chains", "disc"] | None = None,
    directed: bool = False,
    groups: Sequence[object] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw points and the edges between them.

    Hyperbolic space is drawn as the Poincaré disk, with geodesic edges, and a space without time
    by its principal components. A space form has four views:

    - "spacetime": a single time runs upward, or clockwise round a ring where it closes. It is the
      default for directed edges. `Minkowski(1, q)` and `DeSitter(2)` get light cones, and have it
      by default for any edges, unless q > 1 and they do not follow the causal order.
    - "map": place from the spacelike axes, and time as colour. A point grows with the time that its
      edges span, or without edges with its time from the median. It is the default elsewhere.
    - "chains": distances on the page follow the shortest chains of `dissimilarity`. It suits up to
      1,000 points trained on that measure, and replaces a default map that leaves the edges long.
    - "disc": the Poincaré disk, or in other spaces the map with far points drawn in to a rim.

    No view takes its places from the edges, and any view of more than two dimensions distorts.

    Args:
        points: One point in each row.
        manifold: Where they lie.
        edges: Pairs of row numbers. Of more than 100,000, a sample is drawn.
        colors: A colour or a number for each point, as matplotlib's `scatter` takes them.
        labels: A name for each point. Where not all fit, those with the most edges are shown.
        cones: The rows whose light cones a spacetime diagram shows; by default the most central.
        view: One of the four above.
        directed: Give the edges arrowheads. Where time shows, those that run against it are red.
        groups: In place of `colors`, a class for each point, or None for none. The 18 largest get
            a colour and a line in a legend. More than ten different numbers get a colour bar.
        ax: Where to draw.

    Example:
        >>> events = torch.tensor([[0.0, 0.0], [2.0, 1.0], [4.0, 0.0]])
        >>> sr.plot.embedding(events, sr.Minkowski(1, 1), [(0, 1)], directed=True).get_ylabel()
        'time'
    """
    points = one_sign(manifold, _canvas.rows(points, manifold))
    require_view(manifold, view, len(points))
    pairs = _pairs(() if edges is None else edges, len(points))
    _require_one_each(len(points), labels=labels, groups=groups)
    if colors is not None and groups is not None:
        raise ValueError("both colors and groups would colour the points: pass one of them")
    degrees = pairs.flatten().bincount(minlength=len(points))
    count = len(pairs)
    if count > _MAX_EDGES:
        pairs = pairs[np.random.default_rng(0).choice(count, _MAX_EDGES, replace=False)]
    if view is None and directed and _has_one_time(manifold):
        view = "spacetime"
    chart, places, times = _arranged(manifold, points, pairs, view, has_cones=cones is not None)

    ax = _canvas.axes(ax)
    chart = _draw_edges(ax, chart, manifold, points, places, pairs, directed)
    names = None if labels is None else [str(label) for label in labels]
    fits_inside = names is not None and len(names) <= _NAMED_INSIDE and max(map(len, names)) <= 3
    if groups is not None:
        colors = _marks.group_colors(ax, groups.tolist() if hasattr(groups, "tolist") else groups)
    _marks.draw_points(ax, places, times, pairs, colors, fits_inside)
    if names is not None:
        _marks.draw_names(ax, places, names, degrees, fits_inside)
    if count > len(pairs):
        note = f"{len(pairs):,} of {count:,} edges"
        ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", va="bottom", fontsize=7)
    _canvas.frame(ax, chart)
    if chart.kind in ("spacetime", "conformal"):
        central = int((places - places.mean(0)).norm(dim=-1).argmin())
        _marks.draw_light_cones(ax, places[[central] if cones is None else list(cones)])
    return ax


def require_view(manifold: geoopt.Manifold, view: str | None, count: int = 0) -> None:
    """Refuse a view that cannot show `count` points of this space."""
    _arguments.choice("view", view, (None, *VIEWS))
    if view is not None and not isinstance(manifold, SpaceForm):
        raise ValueError(f"view={view!r} needs Minkowski space or a quadric, got {manifold}")
    if view == "spacetime" and not _has_one_time(manifold):
        raise ValueError(
            "the view 'spacetime' needs Minkowski(1, q), de Sitter or anti-de Sitter space, or a "
            f"product with one time direction, got {manifold}; use 'map'"
        )
    if view == "chains" and count > _maps.MAX_CHAINED:
        raise ValueError(
            f"the view 'chains' takes at most {_maps.MAX_CHAINED:,} points, got {count:,}; draw a "
            "part of them, or use 'map'"
        )


def _has_one_time(manifold: geoopt.Manifold) -> bool:
    return isinstance(manifold, SpaceForm) and manifold.signature(manifold.origin())[1] == 1


def _require_one_each(count: int, **lists: Sequence[object] | None) -> None:
    for name, values in lists.items():
        if values is not None and len(values) != count:
            raise ValueError(f"expected {count} {name}, one for each point, got {len(values)}")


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
        if manifold._time_period() == math.inf:
            chart = chart._replace(kind="timeline", labels=("space (widest direction)", "time"))
        else:
            chart = chart._replace(kind="clock", labels=("space runs outward", ""))
        return chart, _maps.by_time(manifold, points), None
    is_as_asked = view == "spacetime" or (view, chart.kind) == ("disc", "disk")
    if is_as_asked or not isinstance(manifold, SpaceForm):
        return chart, chart.view(points), None

    place, time = _maps.space_and_time(manifold, points)
    if view is None:
        is_mixed = min(place.shape[1], time.shape[1]) > 0 or isinstance(manifold, Product)
        if not is_mixed or (is_diagram and (has_cones or _suits_diagram(manifold, points, pairs))):
            return chart, chart.view(points), None

    places = _maps.widest(place)
    if view == "chains" or (view is None and _is_poor(places, pairs)):
        chained = _maps.chained(manifold, points)
        if view == "chains" or _maps.stretch(chained, pairs) < _maps.stretch(places, pairs):
            caption = "distances follow the shortest chains of dissimilarity"
            return chart._replace(kind="chains", labels=(caption, "")), chained, None
    chart = chart._replace(kind="plane", labels=("space (widest direction)", "space (next widest)"))
    if place.shape[1] < 2 and time.shape[1]:
        places[:, 1] = _maps.widest(time)[:, 0]
        chart = chart._replace(labels=("space", "time (widest direction)"))
    if view == "disc":
        chart, places = chart._replace(kind="round map"), _maps.in_disc(places)
    return chart, places, time if time.shape[1] else None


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
    if chart.kind == "clock":
        return _maps.round_the_ring(places[pairs], _EDGE_SAMPLES)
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


def _draw_edges(
    ax: "Axes",
    chart: Chart,
    manifold: geoopt.Manifold,
    points: Tensor,
    places: Tensor,
    pairs: Tensor,
    directed: bool,
) -> Chart:
    """Returns the chart, with a caption that counts the edges which follow time."""
    lines = _edge_lines(chart, manifold, points, places, pairs)
    if not (directed and len(pairs) and chart.kind in _TIMED):
        _marks.draw_edges(ax, lines, places, _FORWARD, directed)
        return chart
    is_forward = manifold.time_difference(*points[pairs].unbind(1)) > 0
    _marks.draw_edges(ax, lines[is_forward], places, _FORWARD, directed)
    _marks.draw_edges(ax, lines[~is_forward], places, _BACKWARD, directed)
    tally = f"{int(is_forward.sum()):,} of {len(pairs):,} edges run forward in time"
    others = "" if is_forward.all() else "; the others are red"
    return chart._replace(labels=(f"{chart.labels[0]}\n{tally}{others}", chart.labels[1]))
