"""One step of SGD or Adam on a quadric, for one block of rows after another."""

from math import sqrt
from typing import Any

import numpy as np

from torch_semiriem._kernels.cpu import sparse_sums
from torch_semiriem._kernels.cpu.quadric_motion import (
    divide,
    follow,
    largest_entry,
    products,
    raise_gradient,
    to_chart,
)
from torch_semiriem._kernels.cpu.toolkit import simd, threads
from torch_semiriem._kernels.cpu.toolkit.runtime import inline, jit
from torch_semiriem._kernels.cpu.toolkit.simd import Lanes, bits, everywhere, larger, where, zeros
from torch_semiriem._kernels.cpu.toolkit.simd_memory import (
    Block,
    Matrix,
    Rows,
    block_in,
    following,
    lane_count,
    load,
    pointer_at,
    store,
)
from torch_semiriem._kernels.specs import QuadricSpec
from torch_semiriem._kernels.step_rule import Operands, StepRule

# So many entries repay waking a thread.
_ENTRIES_A_THREAD = 1 << 15
_EVERY_ROW = np.empty(0, np.int64)
_FLOATS: dict[int, np.dtype] = {4: np.dtype(np.float32), 8: np.dtype(np.float64)}
distinct, summed = sparse_sums.distinct, sparse_sums.summed


def step(space: QuadricSpec, rule: StepRule, matrices: Operands, rows: Any = _EVERY_ROW) -> None:
    """Step points in place. If the gradient has only some distinct rows, `rows` names them."""
    (count, width), size = matrices.gradient.shape, matrices.gradient.itemsize
    tables = tuple(map(Matrix.fields_of, matrices))
    given = tuple(space), tuple([float(number or 0) for number in rule]), tables, rows

    def work(start: int, stop: int) -> None:
        # Three blocks of whole rows, two of one column, two lists of rows, and room to align them.
        scratch = np.zeros((3 * width + 11) * simd.BYTES // size, _FLOATS[size])
        _step_rows(start, stop, *given, scratch)

    threads.in_spans(work, count, -(-_ENTRIES_A_THREAD // width))


def try_out(dtype: np.dtype) -> None:
    """Step no rows, and sum no sparse entries."""
    rule, tables = (0.0,) * len(StepRule._fields), (Matrix.fields_of(None),) * len(Operands._fields)
    _step_rows(0, 0, tuple(QuadricSpec()), rule, tables, _EVERY_ROW, np.empty(0, dtype))
    sparse_sums.try_out(dtype)


@jit
def _step_rows(
    start: int, stop: int, spec: Any, numbers: Any, tables: Any, touched: Any, scratch: Any
) -> None:
    space, rule = QuadricSpec(*spec[:-1], False), StepRule(*numbers)  # type: ignore[call-arg]
    points, gradient, firsts = Matrix(*tables[0]), Matrix(*tables[1]), Matrix(*tables[2])
    seconds, peaks, drops = Matrix(*tables[3]), Matrix(*tables[4]), Matrix(*tables[5])
    width, x = space.width, block_in(scratch, 0, scratch)
    g, first = block_in(scratch, width, x), block_in(scratch, 2 * width, x)
    second, peak = block_in(scratch, 3 * width, x), block_in(scratch, 3 * width + 1, x)
    place_numbers = pointer_at(block_in(scratch, 3 * width + 2, x), np.int64)
    row_numbers, zero = pointer_at(block_in(scratch, 3 * width + 6, x), np.int64), zeros(x)
    own_share, moment_share = (1.0, rule.decay) if rule.nesterov else (0.0, 1.0)
    while start < stop:
        for lane in range(2 * lane_count(x)):
            place = start + lane if start + lane < stop else stop - 1
            place_numbers[lane] = place
            row_numbers[lane] = touched[np.uint64(place)] if len(touched) else place
        places = Rows(place_numbers, start + lane_count(x) <= stop)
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
        if drops.address:
            # The second moment's block is free by now.
            load(second, drops, rows)
            second[0] = where(usable, where(failure == 0.0, zero, second[0] + 1.0), second[0] + 1.0)
            store(second, drops, rows, bits(zero == 0.0))
        start += lane_count(x)


@inline
def _prepare_gradient(space: QuadricSpec, rule: StepRule, x: Block, g: Block) -> simd.Mask:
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
def _flushed(space: QuadricSpec, moment: Lanes) -> Lanes:
    """Zero for a subnormal number, where decay would stall and many processors are slow."""
    return where(abs(moment) < space.tiny, 0.0, moment)


@inline
def _scale_with_cap(space: QuadricSpec, rule: StepRule, x: Block, height: Lanes, u: Block) -> None:
    """Turn a direction into a step no longer than `max_step`."""
    # Measured at unit size, so that the square does not overflow.
    size = larger(largest_entry(space, u), space.tiny)
    divide(u, size, (0, space.width))
    spacelike, timelike, _, _ = products(space, x, height, u, u, -1.0, 0)
    length: Lanes = sqrt(spacelike + timelike)
    wanted, allowed = size * -rule.rate, rule.max_step / length * -1.0
    factor = where(wanted < allowed, allowed, wanted)
    for j in range(space.width):
        u[j] *= factor
