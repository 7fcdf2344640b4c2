"""A weighted mean on a quadric, with the signs of `chart`.

With several time axes the mean m of points need not be timelike, so it cannot just be rescaled.
Its round block is first stretched to T, the mean of the heights, and then T² - |mₛ|² ≥ r²:

    centroid = r (T mₜ/|mₜ|, mₛ) / √(T² - |mₛ|²)
"""

import warnings

import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.chart import Point
from torch_semiriem._geometry.space_form import Mean
from torch_semiriem._numerics.elementary import (
    ROUNDINGS,
    dot,
    keeping_derivative,
    unit_or_first_axis,
)
from torch_semiriem._numerics.torch_modes import is_readable, surely_at_most, visibly_any

# The share of T² - |mₛ|² that may be rounding. In float64 it is passed from |s| = 2·10⁶ r on.
_TOLERATED = 1e-3
# Rounding moves a point by eps T, and a centroid from one mean by this many times as much at most.
_MOST_CANCELLATION = 16


def centroid(rounds: Tensor, frees: Tensor, radius: float, mean: Mean, *, once: bool) -> Point:
    """The centroids under `mean`; their axis is the first one where mₜ = 0.

    Args:
        rounds: The points' round blocks.
        frees: Their free blocks.
        radius: The quadric's.
        mean: A weighted mean of their rows.
        once: Use `mean` once, as a graph or attention must. The root then cancels, to (R/r)²
            roundings of its value, with a warning where that shows.
    """
    heights = (dot(frees, frees) + radius**2).sqrt()
    widths = [rounds.shape[-1], frees.shape[-1], 1]
    rows = torch.cat([rounds, frees, heights], -1)
    round_block, free, height = mean(rows).split(widths, -1)
    reach = dot(free, free)
    square = height.square() - reach
    if once:
        square = square.clamp_min(radius**2)
        _warn_if_cancelled(square, height)
    elif not _is_accurate(square.detach(), height.detach(), radius):
        parts = frees.detach(), heights.detach(), free.detach(), height.detach()
        square = keeping_derivative(radius**2 + _excess(*parts, radius, mean), square)
    shrink = radius**2 / square
    if widths[0] == 1:
        axis = torch.ones_like(round_block).where(round_block >= 0, -1)
    else:
        axis = unit_or_first_axis(round_block)
    return Point(axis, free * shrink.sqrt(), (radius**2 + reach * shrink).sqrt(), radius)


def _is_accurate(square: Tensor, height: Tensor, radius: float) -> bool:
    """Whether the host can see for free that T² - |mₛ|² has kept its digits."""
    noise = ROUNDINGS * torch.finfo(square.dtype).eps * height.square()
    return surely_at_most(height * radius / _MOST_CANCELLATION + noise - square, 0)


def _excess(
    frees: Tensor, heights: Tensor, free: Tensor, height: Tensor, radius: float, mean: Mean
) -> Tensor:
    """T² - |mₛ|² - r². It is a variance of the unit vectors (s, r)/R, which does not cancel."""
    gaps = (radius / heights - radius / height).square()
    # So many axes at a time that no array is much larger than the points or the weights.
    axes = max(1, frees.numel() // max(1, gaps.numel()))
    units, centres = (frees / heights).split(axes, -1), (free / height).split(axes, -1)
    for own, centre in zip(units, centres, strict=True):
        gap = own - centre
        gaps = gaps + dot(gap, gap)
    return height * mean(heights * gaps)


def _warn_if_cancelled(square: Tensor, height: Tensor) -> None:
    eps = torch.finfo(square.dtype).eps
    if is_readable(square) and visibly_any(eps * height.square() > _TOLERATED * square):
        warnings.warn(
            "a mean, as in attention or a graph convolution, got coordinates of over "
            f"{(_TOLERATED / eps) ** 0.5:.0e} times the radius, where rounding spoils a centroid. "
            "Scale them down, as with Pointwise(space, torch.nn.LayerNorm(space.dimension)), or "
            "use a larger radius",
            stacklevel=2,
        )
