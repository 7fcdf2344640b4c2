"""What a solver asks of a quadric, for points that are too few to fill the lanes.

One row after another is folded over all lanes, in float64, and each of its two blocks is padded
with zeros to whole columns.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_semiriem._kernels.cpu.quadric_motion import (
    QuadricSpec,
    add_bending,
    follow,
    largest_entry,
    products,
    project,
    raise_gradient,
    to_chart,
)
from torch_semiriem._kernels.cpu.toolkit.runtime import inline, jit
from torch_semiriem._kernels.cpu.toolkit.simd import BYTES, LANES, first_lane, zeros
from torch_semiriem._kernels.cpu.toolkit.simd_memory import Block, block_in, pointer_at

# One kernel for all operations compiles, and loads from the disk, sooner than one for each.
INNER, PROJECT, GRADIENT, HESSIAN, MOVE = range(5)


def bound(space: QuadricSpec, widths: Any, rows: int, size: int) -> Callable[..., float]:
    """`_run` for so many rows, of two blocks of these widths, whose entries have `size` bytes."""
    # Four blocks, and room to align them. Its dtype stands for the tables'.
    scratch = np.empty((4 * space.width + 1) * BYTES // size, f"f{size}")
    return functools.partial(_run, tuple(space), widths, rows, scratch)


def try_out(dtype: np.dtype) -> None:
    """Take the product of no rows."""
    bound(QuadricSpec(), (0, 0), 0, dtype.itemsize)(INNER, 0, 0, 0, 0, 0)


@jit
def _run(
    spec: Any,
    widths: tuple[int, int],
    rows: int,
    scratch: np.ndarray,
    operation: int,
    x_address: int,
    u_address: int,
    v_address: int,
    w_address: int,
    result_address: int,
) -> float:
    """Apply one operation to contiguous tables, of which those that it does not use are at 0.

    INNER     returns the sum of inner(x, u, v)
    PROJECT   result = proju(x, u)
    GRADIENT  result = proju(x, egrad2rgrad(x, u))
    HESSIAN   result = ehess2rhess(x, w, u, v)
    MOVE      result, w = retr_transp(x, u, v)
    """
    space = QuadricSpec(*spec[:-1], True)  # type: ignore[call-arg]
    x = block_in(scratch, 0, np.float64)
    u, v = block_in(scratch, space.width, x), block_in(scratch, 2 * space.width, x)
    w = block_in(scratch, 3 * space.width, x)
    total = 0.0
    for row in range(rows):
        offset = row * (widths[0] + widths[1]) * scratch.itemsize
        _fold(x, pointer_at(x_address + offset, scratch), widths)
        _fold(u, pointer_at(u_address + offset, scratch), widths)
        if v_address:
            _fold(v, pointer_at(v_address + offset, scratch), widths)
        if operation == INNER:
            total += first_lane(products(space, x, to_chart(space, x), u, v, 1.0, 0)[2])
        elif operation == MOVE:
            # The way through the chart would round a point that is at rest.
            if first_lane(largest_entry(space, u)) != 0:
                follow(space, x, to_chart(space, x), u, v, (0, 0))
            _unfold(x, pointer_at(result_address + offset, scratch), widths)
            _unfold(v, pointer_at(w_address + offset, scratch), widths)
        else:
            height = to_chart(space, x)
            if operation != PROJECT:
                raise_gradient(space, x, height, u, 0)
            if operation == HESSIAN:
                _fold(w, pointer_at(w_address + offset, scratch), widths)
                add_bending(space, x, height, w, v, u)
            else:
                project(space, x, height, u)
            _unfold(u, pointer_at(result_address + offset, scratch), widths)
    return total


@inline(forceinline=False)
def _fold(block: Block, row: Any, widths: tuple[int, int]) -> None:
    second = -(-widths[0] // LANES) * LANES
    for start, place, count in (0, 0, widths[0]), (widths[0], second, widths[1]):
        if count:
            block[(place + count - 1) // LANES] = zeros(block)
        for index in range(count):
            pointer_at(block, block)[place + index] = row[start + index]


@inline(forceinline=False)
def _unfold(block: Block, row: Any, widths: tuple[int, int]) -> None:
    second = -(-widths[0] // LANES) * LANES
    for start, place, count in (0, 0, widths[0]), (widths[0], second, widths[1]):
        for index in range(count):
            row[start + index] = pointer_at(block, block)[place + index]
