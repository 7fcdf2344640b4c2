"""Pictures of an optimizer's progress."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem.plot import _canvas
from torch_semiriem.plot._charts import chart, one_sign

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTOUR_GRID = 60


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
    ax = _canvas.axes(ax)
    lines = []
    for index, (label, values) in enumerate(curves.items()):
        # matplotlib has ten colours.
        lines += ax.plot(values, label=label, linestyle=("-", "--", ":")[index // 10 % 3])
    ax.set_yscale("log", nonpositive="mask")
    ax.set_xlabel("iteration")
    ax.set_ylabel(ylabel, **_canvas.AS_TEXT)
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.3)
    _canvas.legend(ax, lines, list(curves))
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
    rows = [_canvas.rows(path, manifold) for path in paths.values()]
    together = one_sign(manifold, torch.cat(rows))
    view = chart(manifold, together)
    if cost is not None and view.lift is None:
        raise ValueError(
            f"level lines need a plane, Hyperbolic(2) or DeSitter(2), got {manifold}: omit cost"
        )
    ax = _canvas.axes(ax)
    lines = []
    for label, points in zip(paths, together.split(list(map(len, rows))), strict=True):
        line = _canvas.unwrapped(view, view.view(points))
        lines += ax.plot(*line.T.numpy(), marker="o", markersize=2.5, linewidth=1, label=label)
        ax.plot(*line[0].tolist(), marker="s", color="black", markersize=5)
    _canvas.frame(ax, view)
    if cost is not None and view.lift is not None:
        _level_lines(ax, view.lift, cost, next(iter(paths.values()))[0])
    _canvas.legend(ax, lines, list(paths))
    return ax


def _curve(history: Any) -> list[float]:
    values = history.history["grad_norm"] if hasattr(history, "history") else history
    return [float(value) for value in values]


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
