"""One step of SGD or Adam on a quadric, for one block of rows after another."""

from typing import Any

import numpy as np

from torch_semiriem._kernels import simd, threads
from torch_semiriem._kernels.quadric_motion import (
    Space,
    divide,
    follow,
    largest_entry,
    products,
    raise_gradient,
    to_chart,
)
from torch_semiriem._kernels.runtime import inline, jit
from torch_semiriem._kernels.seats import take, take_seat
from torch_semiriem._kernels.simd import Lanes, Mask, bits, everywhere, larger, sqrt, where, zeros
from torch_semiriem._kernels.simd_memory import (
    Block,
    Rows,
    Table,
    block_in,
    following,
    lane_count,
    load,
    pointer_at,
    store,
)
from torch_semiriem._kernels.step_rule import StepRule

# Threads take up to so many entries at a time. Two such pieces repay waking another one.
_PIECE = 1 << 15
_EVERY_ROW = np.empty(0, np.int64)


def step(
    space: tuple[Any, ...],
    rule: tuple[float, ...],
    tables: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    count: int,
    rows: np.ndarray = _EVERY_ROW,
) -> None:
    """Step points in place. Records come as plain tuples, which numba takes in far sooner.

    Args:
        space: A `Space` without `is_folded`.
        rule: A `StepRule` in floats, with 0 for False and None.
        tables: A `Table` each for the points, the gradient and the three moments.
        dtype: That of all tables.
        count: The number of rows of the gradient.
        rows: The distinct rows of the other tables that those belong to, unless they are the same.
    """
    # Three blocks of whole rows, two of one column, two lists of rows, and room to align them.
    width = tables[0][-1]
    size = (3 * width + 11) * simd.BYTES // dtype.itemsize
    # The rows of a piece: a power of two, and so whole blocks.
    share = max(1 << (_PIECE // width).bit_length(), simd.BYTES) // 2
    given = share, count, space, rule, tables, rows
    threads.launch(_step_rows, count * width // _PIECE, [(size, dtype)], *given)


@jit
def _step_rows(
    team: np.ndarray,
    share: int,
    count: int,
    space_fields: Any,
    rule_fields: Any,
    tables: Any,
    touched: np.ndarray,
    scratches: np.ndarray,
) -> None:
    seat = take_seat(team)
    if seat >= len(scratches):
        return
    space = Space(*space_fields, False)  # type: ignore[call-arg]
    rule, scratch = StepRule(*rule_fields), scratches[seat]
    points, gradient, firsts = Table(*tables[0]), Table(*tables[1]), Table(*tables[2])
    seconds, peaks = Table(*tables[3]), Table(*tables[4])
    width, x = space.width, block_in(scratch, 0, scratch)
    g, first = block_in(scratch, width, x), block_in(scratch, 2 * width, x)
    second, peak = block_in(scratch, 3 * width, x), block_in(scratch, 3 * width + 1, x)
    place_numbers = pointer_at(block_in(scratch, 3 * width + 2, x), np.int64)
    row_numbers, zero = pointer_at(block_in(scratch, 3 * width + 6, x), np.int64), zeros(x)
    own_share, moment_share = (1.0, rule.decay) if rule.nesterov else (0.0, 1.0)
    start = take(team) * share
    while start < count:
        for lane in range(2 * lane_count(x)):
            place = start + lane if start + lane < count else count - 1
            place_numbers[lane] = place
            row_numbers[lane] = touched[np.uint64(place)] if len(touched) else place
        places = Rows(place_numbers, start + lane_count(x) <= count)
        rows = Rows(row_numbers, places.adjacent and len(touched) == 0)
        load(x, points, rows)
        load(g, gradient, places)
        usable = _prepare_gradient(space, rule, x, g)
        height = to_chart(space, x)
        square = raise_gradient(space, x, height, g, following(x, points, rows))

        divisor, failure = zero + 1.0, zero
        if seconds.address:
            load(second, seconds, rows)
            mean = second[0] * rule.square_decay + square * (1 - rule.square_decay)
            second[0] = where(square == 0.0, _flushed(space, mean), mean)
            failure = mean * 0.0
            if peaks.address:
                load(peak, peaks, rows)
                peak[0] = mean = larger(peak[0], mean)
            divisor = sqrt(mean) * (1 / rule.root_correction) + rule.eps
        factor = (1.0 if rule.max_step else -rule.rate) / divisor
        # From here on the gradient's block holds the step.
        if firsts.address:
            load(first, firsts, rows)
            for j in range(width):
                moment = first[j] * rule.decay + g[j] * rule.gain
                g[j] = (g[j] * own_share + moment * moment_share) * factor
                first[j] = _flushed(space, moment)
        else:
            for j in range(width):
                g[j], first[j] = g[j] * factor, zero
        if rule.max_step:
            _scale_with_cap(space, rule, x, height, g)
        ahead = following(x, gradient, places), following(x, firsts, rows)
        failure += follow(space, x, height, g, first, ahead)

        accepted = bits(usable) & bits(failure == 0.0)
        store(x, points, rows, accepted)
        if firsts.address:
            if not everywhere(failure == 0.0):
                for j in range(width):
                    first[j] = where(failure == 0.0, first[j], 0.0)
            store(first, firsts, rows, bits(usable))
        if seconds.address:
            store(second, seconds, rows, accepted)
        if peaks.address:
            store(peak, peaks, rows, accepted)
        start += lane_count(x)
        if start & share - 1 == 0:
            start = take(team) * share


@inline
def _prepare_gradient(space: Space, rule: StepRule, x: Block, g: Block) -> Mask:
    """Apply the sign and the weight decay, scale a huge gradient down, and say which are finite."""
    if rule.weight_decay or rule.maximize:
        sign = -1.0 if rule.maximize else 1.0
        for j in range(space.width):
            g[j] = g[j] * sign + x[j] * rule.weight_decay
    largest = largest_entry(space, g)
    if not everywhere(largest <= space.gradient_limit):
        divide(g, larger(largest / space.gradient_limit, 1.0), (0, space.width))
    return largest * 0.0 == 0.0


@inline
def _flushed(space: Space, moment: Lanes) -> Lanes:
    """Zero for a subnormal number, where decay would stall and many processors are slow."""
    return where(larger(moment, 0.0) < space.tiny, 0.0, moment)


@inline
def _scale_with_cap(space: Space, rule: StepRule, x: Block, height: Lanes, u: Block) -> None:
    """Turn a direction into a step no longer than `max_step`."""
    # Measured at unit size, so that the square does not overflow.
    size = larger(largest_entry(space, u), space.tiny)
    divide(u, size, (0, space.width))
    spacelike, timelike, _, _ = products(space, x, height, u, u, -1.0, 0)
    wanted, allowed = size * -rule.rate, rule.max_step / sqrt(spacelike + timelike) * -1.0
    factor = where(wanted < allowed, allowed, wanted)
    for j in range(space.width):
        u[j] *= factor
