"""Gauss-Jordan elimination with partial pivoting, for matrices that fit the processor's cache.

At these sizes LAPACK spends its time on calls and on triangular solves. Here a panel of columns
is eliminated alone, and then changes all the others by one matrix product.
"""

import math
from typing import NamedTuple

import numpy as np

from torch_semiriem.kernels import lanes, runtime
from torch_semiriem.kernels.blocks import Block, block_in, entries_of, lane_count
from torch_semiriem.kernels.lanes import Lanes, first_lane, sum_of_lanes, zeros
from torch_semiriem.kernels.runtime import inline, jit

# So many pivot rows' lanes stay in registers; `_update_table` is written out for this number.
_PANEL = 8
# This many multiplications repay waking another thread.
_GRAIN = 1 << 18


class _Work(NamedTuple):
    """Blocks of lines of `n` numbers, each padded with zeros to `used` lanes.

    A line starts `stride` lanes, or `pitch` numbers, after the one before. The lines of `table`
    and `pivot_rows` are rows of the matrix, and those of `panel` are columns.
    """

    table: Block
    panel: Block
    pivot_rows: Block
    n: int
    used: int
    stride: int
    pitch: int


def invert(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert a contiguous stack. A singular matrix gets an inverse that is not finite.

    Returns:
        The inverses, and three rows with a number for each: the `condition`, `log_determinant`
        and `log_scale` of an `Elimination`.
    """
    count, n, _ = matrices.shape
    inverses, facts = np.empty_like(matrices), np.empty((3, count), matrices.dtype)
    per_lanes = lanes.BYTES // matrices.itemsize
    # An odd stride keeps a column's entries from competing for one line of the cache.
    stride = -(-n // per_lanes) | 1

    def invert_range(start: int, stop: int) -> None:
        scratch = np.empty(((n + 2 * _PANEL) * stride + 1) * per_lanes, matrices.dtype)
        order, scales = np.empty(n, np.uint64), np.empty(n, matrices.dtype)
        _invert(start, stop, matrices, inverses, facts, scratch, stride, order, scales)

    runtime.run_rows(invert_range, count, grain=_GRAIN // n**3)
    return inverses, facts


# Fused multiply-adds make a large matrix a fifth quicker.
@jit(fastmath={"contract"})
def _invert(
    start: int,
    stop: int,
    matrices: np.ndarray,
    inverses: np.ndarray,
    facts: np.ndarray,
    scratch: np.ndarray,
    stride: int,
    order: np.ndarray,
    scales: np.ndarray,
) -> None:
    n, table = matrices.shape[1], block_in(scratch, 0)
    panel, pivot_rows = block_in(scratch, n * stride), block_in(scratch, (n + _PANEL) * stride)
    entries, columns, count = entries_of(table), entries_of(panel), lane_count(table)
    work = _Work(table, panel, pivot_rows, n, -(-n // count), stride, stride * count)
    for index in range(start, stop):
        for i in range(n):
            table[i * stride + work.used - 1] = zeros(table)
            for j in range(n):
                entries[i * work.pitch + j] = matrices[index, i, j]
        largest = 0.0
        for i in range(n):
            length = math.sqrt(_total(_squares(work, i)))
            order[i], scales[i], largest = i, 1 / length, max(largest, length, 1 / length)
            for j in _line(work, i):
                table[j] *= scales[i]

        log_determinant, sign = 0.0, 1.0
        for first in range(0, n, _PANEL):
            width = min(_PANEL, n - first)
            for j in range(_PANEL * stride):
                panel[j] = zeros(table)
            for i in range(n):
                for c in range(width):
                    columns[c * work.pitch + i] = entries[i * work.pitch + first + c]
            # In float64, so few factors overflow only for a matrix that is out of range anyway.
            product = 1.0
            for c in range(width):
                k = first + c
                best = _bring_up_pivot(work, c, k)
                order[k], order[best] = order[best], order[k]
                product *= np.float64(_eliminate(work, c, k, width)) * (1 if best == k else -1)
            log_determinant += math.log(abs(product))
            sign *= math.copysign(1.0, product)
            if n > _PANEL:
                _update_table(work, first, width)
            for i in range(n):
                for c in range(width):
                    entries[i * work.pitch + first + c] = columns[c * work.pitch + i]

        squares = zeros(table)
        for i in range(n):
            squares += _squares(work, i)
            log_determinant -= math.log(scales[i])
            for j in range(n):
                inverses[index, i, order[j]] = entries[i * work.pitch + j] * scales[order[j]]
        facts[0, index] = math.sqrt(_total(squares) / n)
        facts[1, index] = log_determinant if sign > 0 else math.nan
        facts[2, index] = math.log(largest)


@inline
def _line(work: _Work, number: int) -> range:
    return range(number * work.stride, number * work.stride + work.used)


@inline
def _squares(work: _Work, row: int) -> Lanes:
    squares = zeros(work.table)
    for j in _line(work, row):
        squares += work.table[j] * work.table[j]
    return squares


@inline
def _total(numbers: Lanes) -> float:
    return first_lane(sum_of_lanes(numbers))


@inline
def _bring_up_pivot(work: _Work, c: int, k: int) -> int:
    """Exchange row `k` for the later one with the largest entry in column `c` of the panel."""
    table, columns = work.table, entries_of(work.panel)
    best, largest = k, abs(columns[c * work.pitch + k])
    for i in range(k + 1, work.n):
        size = abs(columns[c * work.pitch + i])
        best, largest = (i if size > largest else best), max(largest, size)
    for j in _line(work, k):
        other = j + (best - k) * work.stride
        table[j], table[other] = table[other], table[j]
    for d in range(_PANEL):
        one, other = d * work.pitch + k, d * work.pitch + best
        columns[one], columns[other] = columns[other], columns[one]
    return best


@inline
def _eliminate(work: _Work, c: int, k: int, width: int) -> float:
    """Clear column `c` of the panel by row `k`, and keep the multipliers there. Gives the pivot."""
    panel, columns = work.panel, entries_of(work.panel)
    pivot = columns[c * work.pitch + k]
    reciprocal = 1 / pivot
    for j in _line(work, c):
        panel[j] *= -reciprocal
    for d in range(width):
        if d != c:
            share = columns[d * work.pitch + k]
            for j in _line(work, d):
                panel[j] += panel[j + (c - d) * work.stride] * share
            columns[d * work.pitch + k] = share * reciprocal
    columns[c * work.pitch + k] = reciprocal
    return pivot


@inline
def _update_table(work: _Work, first: int, width: int) -> None:
    """Do to all columns what was done to the panel, which starts at column `first`."""
    table, rows, stride, pitch = work.table, work.pivot_rows, work.stride, work.pitch
    for c in range(_PANEL):
        for j in _line(work, c):
            rows[j] = zeros(table)
            if c < width:
                rows[j], table[j + first * stride] = table[j + first * stride], rows[j]
    f = entries_of(work.panel)
    for j in range(work.used):
        r0, r1, r2, r3 = rows[j], rows[j + stride], rows[j + 2 * stride], rows[j + 3 * stride]
        k = j + 4 * stride
        r4, r5, r6, r7 = rows[k], rows[k + stride], rows[k + 2 * stride], rows[k + 3 * stride]
        for i in range(work.n):
            low = r0 * f[i] + r1 * f[i + pitch] + r2 * f[i + 2 * pitch] + r3 * f[i + 3 * pitch]
            k = i + 4 * pitch
            high = r4 * f[k] + r5 * f[k + pitch] + r6 * f[k + 2 * pitch] + r7 * f[k + 3 * pitch]
            table[i * stride + j] += low + high
