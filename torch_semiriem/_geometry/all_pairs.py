"""All pairs of wide points by one matrix product, which is taken in float64.

`<x-y,x-y> = <x,x> + <y,y> - 2<x,y>` is off by a few roundings of its largest term. That bound names
the few pairs that have lost digits, and those are measured again from their exact differences.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from torch_semiriem._geometry import blocks, known_gradients
from torch_semiriem._geometry.fast_paths import is_eager
from torch_semiriem._numerics.elementary import ROUNDINGS, cusp_width, keeping_derivative
from torch_semiriem._numerics.torch_modes import is_differentiated, widest_dtype

# With fewer coordinates, exact differences are as quick.
LEAST_WIDTH = 16
# Points that have no wider dtype give up nine bits at most. Asking for more would doubt many of the
# pairs near the light cone, whose exact differences cancel just as much.
_MOST_CANCELLATION = 2**9
# The rows of the doubted pairs may hold so many numbers for each entry of the result.
_NUMBERS_A_PAIR = 8
# And they may be this share of all pairs.
_MOST_DOUBTED = 1 / 2
# BLAS works on so many columns at a time, and a remainder costs it another pass over all pairs.
_TILE = 12

# The indices of some entries of the result.
Pairs = tuple[Tensor, ...]


class Terms(NamedTuple):
    """The points `(time, space) / unit`, each with its `square` <x,x> and its Euclidean `norm`.

    `square_size` bounds the terms that `square` was summed from.
    """

    time: Tensor
    space: Tensor
    unit: float
    square: Tensor
    square_size: Tensor
    norm: Tensor


def by_product(
    x: Tensor,
    y: Tensor,
    terms_of: Callable[[Tensor], Terms],
    of_chords: Callable[[Tensor, torch.dtype], Tensor],
    exactly: Callable[[Tensor, Tensor], Tensor],
    cusps: tuple[float, ...] = (),
) -> Tensor:
    """A measure between each row of `x` and each row of `y`.

    Args:
        x: Points of shape `(..., N, d)`.
        y: Points of shape `(..., M, d)`.
        terms_of: Describes points, which it gets in the widest dtype.
        of_chords: Turns the flat intervals of those terms into the measure, in the given dtype.
        exactly: The measure between broadcast points.
        cusps: The chords, other than 0, near which the measure depends on their last digits.
    """
    dtype, wide = torch.promote_types(x.dtype, y.dtype), widest_dtype(x)
    can_select = is_eager(x, y)
    if not can_select and dtype == wide:
        return exactly(x.unsqueeze(-2), y.unsqueeze(-3))
    eps = torch.finfo(wide).eps
    if can_select:
        share = min(ROUNDINGS * eps / torch.finfo(dtype).eps, 1 / _MOST_CANCELLATION)
    else:
        # What is lost here is about the square of the points' own rounding.
        share = eps * (ROUNDINGS + x.shape[-1] / 8)
    bound_dtype, is_large = dtype if can_select else wide, can_select and blocks.are_many(x, y)

    def as_rows(x: Tensor) -> tuple[Tensor, Tensor]:
        return _as_rows(terms_of(x.to(wide)), share, bound_dtype)

    def as_columns(y: Tensor) -> tuple[Tensor, Tensor]:
        return _as_columns(terms_of(y.to(wide)), bound_dtype)

    rows, row_bounds = _factors(as_rows, x, is_large)
    columns, column_bounds = _factors(as_columns, y, is_large)
    if can_select:
        is_wanted = is_differentiated(x, y)
        slopes = row_bounds.new_empty(blocks.shape_of(x, y) if is_wanted else ())
        block = _Block(lambda chords: of_chords(chords, dtype), exactly, cusps, is_wanted)
        inputs = x, y, rows, columns, row_bounds, column_bounds, slopes
        work = blocks.Work(block.values, block.gradients, block.in_full)
        return blocks.by_blocks(work, "xyxyxyp", *inputs)
    chords, noise = _chords(rows, columns), row_bounds @ column_bounds.mT
    for cusp in 0.0, *cusps:
        chords = keeping_derivative(chords.masked_fill((chords - cusp).abs() < noise, cusp), chords)
    return of_chords(chords, dtype)


def _factors(
    make: Callable[[Tensor], tuple[Tensor, Tensor]], points: Tensor, is_large: bool
) -> tuple[Tensor, Tensor]:
    """`make(points)`. Beside many pairs it is made again, so that autograd keeps no wide copies."""
    if not is_large:
        return make(points)
    factor, bounds = make(points.detach())

    def in_full(points: Tensor) -> Tensor:
        return make(points)[0]

    gradients = functools.partial(blocks.pulled_back, in_full)
    return known_gradients.attach(factor, gradients, in_full, points), bounds


def _as_rows(terms: Terms, share: float, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The left factors of two products: the chords, and a bound on each chord's rounding.

    The bound is that share of the sum of the terms' sizes, and no less than a cusp's width.
    """
    factor, ones = 2 / terms.unit**2, torch.ones_like(terms.square)
    own = share * terms.square_size + cusp_width(dtype)
    bounds = torch.cat([own, share * ones, 2 * share * _norm(terms, dtype)], -1)
    return _tiled(factor * terms.time, -factor * terms.space, terms.square, ones), bounds.to(dtype)


def _as_columns(terms: Terms, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The right factors of the same two products."""
    ones = torch.ones_like(terms.square)
    bounds = torch.cat([ones, terms.square_size, _norm(terms, dtype)], -1)
    return _tiled(terms.time, terms.space, ones, terms.square), bounds.to(dtype)


def _norm(terms: Terms, dtype: torch.dtype) -> Tensor:
    """The norm; infinite where the square of a chord may overflow, so that it is not trusted."""
    return terms.norm.where(terms.norm < torch.finfo(dtype).max ** 0.25 / 4, torch.inf)


def _tiled(*parts: Tensor) -> Tensor:
    spare = -sum(part.shape[-1] for part in parts) % _TILE
    return torch.cat([*parts, parts[0].new_zeros(*parts[0].shape[:-1], spare)], -1)


def _chords(rows: Tensor, columns: Tensor) -> Tensor:
    return rows @ columns.mT


@dataclasses.dataclass
class _Block:
    """The work on a block of x, y, their two pairs of factors, and the slopes of their values.

    The backward pass needs the slopes alone, among which NaN marks a pair that was measured again.
    """

    of_chords: Callable[[Tensor], Tensor]
    exactly: Callable[[Tensor, Tensor], Tensor]
    cusps: tuple[float, ...]
    keeps_slopes: bool
    # Until some pair is doubted, the backward pass need not wait for the device to look for one.
    has_doubts: bool = False

    def values(self, *inputs: Tensor) -> Tensor:
        x, y, rows, columns, row_bounds, column_bounds, slopes = inputs
        chords = _chords(rows, columns)
        doubted = self._doubted(chords.to(slopes.dtype), row_bounds @ column_bounds.mT)
        self.has_doubts |= len(doubted[0]) > 0
        if _are_too_many(doubted, chords.shape, x.shape[-1]):
            del chords, doubted
            slopes.fill_(torch.nan)
            return self._again(None, x, y)
        # A harmless chord, since the gradient of 0 that it gets must not meet an infinite slope.
        chords[doubted] = 1.0
        chords = blocks.leaf(chords, self.keeps_slopes)
        # This graph ends here, so the caller's hooks, as of a checkpoint, must not see it.
        with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, Tensor.detach):
            value = self.of_chords(chords)
        if self.keeps_slopes:
            slopes.copy_(torch.autograd.grad(value, chords, value.new_ones(()).expand_as(value))[0])
            slopes[doubted] = torch.nan
        value = value.detach()
        del chords
        if len(doubted[0]):
            value[doubted] = self._again(doubted, x, y)
        return value

    def gradients(self, *arguments: Any) -> list[Tensor | None]:
        x, y, rows, columns, _, _, slopes, grad, wanted = arguments
        found: list[Tensor | None] = [None] * len(wanted)
        pull = grad * slopes
        if self.has_doubts and len((doubted := slopes.isnan().nonzero(as_tuple=True))[0]):
            pairs = None if _are_too_many(doubted, slopes.shape, x.shape[-1]) else doubted
            again, own = functools.partial(self._again, pairs), grad[pairs] if pairs else grad
            found[:2] = blocks.pulled_back(again, x, y, own, wanted[:2])
            if pairs is None:
                return found
            pull[pairs] = 0.0
        pull = pull.to(rows.dtype)
        if wanted[2]:
            found[2] = (pull @ columns).sum_to_size(rows.shape)
        if wanted[3]:
            found[3] = (pull.mT @ rows).sum_to_size(columns.shape)
        return found

    def in_full(self, *inputs: Tensor) -> Tensor:
        x, y, rows, columns, _, _, slopes = inputs
        doubted = slopes.isnan().nonzero(as_tuple=True)
        if _are_too_many(doubted, slopes.shape, x.shape[-1]):
            return self._again(None, x, y)
        chords = _chords(rows, columns)
        chords[doubted] = 1.0
        return self.of_chords(chords).index_put(doubted, self._again(doubted, x, y))

    def _doubted(self, chords: Tensor, bounds: Tensor) -> Pairs:
        """The chords that are too near a cusp for their terms, too large, or NaN."""
        gaps = chords.abs()
        for cusp in self.cusps:
            gaps.clamp_max_((chords - cusp).abs_())
        return (gaps > bounds).logical_not_().nonzero(as_tuple=True)

    def _again(self, pairs: Pairs | None, x: Tensor, y: Tensor) -> Tensor:
        """Those pairs from their exact differences; for None, all."""
        if pairs is None:
            return self.exactly(x.unsqueeze(-2), y.unsqueeze(-3))
        batch = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
        x, y = x.expand(*batch, -1, -1), y.expand(*batch, -1, -1)
        # So many at a time that the copies of their rows are no larger than the values and points.
        size = batch.numel() * (
            x.shape[-2] * y.shape[-2] // x.shape[-1] + x.shape[-2] + y.shape[-2]
        )
        parts = zip(*(index.split(max(1, size)) for index in pairs), strict=True)
        return torch.cat([self.exactly(x[*at, row], y[*at, column]) for *at, row, column in parts])


def _are_too_many(doubted: Pairs, shape: torch.Size, width: int) -> bool:
    """Whether copies of these pairs' rows would be much larger than the values and the points."""
    share = _NUMBERS_A_PAIR / width + 1 / max(1, min(shape[-2:]))
    return len(doubted[0]) > shape.numel() * min(share, _MOST_DOUBTED)
