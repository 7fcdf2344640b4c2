"""Walks over broadcast pairs of points of any strides, and hands them in blocks to `lengths`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._kernels.lengths import Task, solve
from torch_semiriem._kernels.runtime import inline, jit, run_rows
from torch_semiriem._kernels.simd import BYTES
from torch_semiriem._kernels.wide_lanes import (
    LANES,
    TILE,
    gather,
    gather_tile,
    get,
    put,
    read,
    read_lanes,
    scatter,
    scatter_tile,
    spread,
    total,
    write,
)

# The fewest pairs that repay waking a thread.
_GRAIN = 16384
# The columns of a tensor's row in the kernel's table. `_COPY` is the stride between the parts'
# own copies of a gradient that they add to, and 0 for a tensor that is written once.
_ADDRESS, _SINGLE, _COPY, _COORDINATE, _BATCH = range(5)


def values(task: Task, x: Tensor, y: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The measure between `x` and `y`, whose leading dimensions broadcast to `batch`."""
    value = x.new_empty(batch)
    _launch(task, x, y, value, (False, False))
    return value


def gradients(
    task: Task, x: Tensor, y: Tensor, grad: Tensor, wanted: tuple[bool, ...]
) -> list[Tensor | None]:
    """The wanted gradients of `x` and `y`, given that of the measure."""
    grads = _launch(task._replace(backward=True), x, y, grad, wanted)
    for index, points in enumerate((x, y)):
        copies = grads[index]
        if copies is not None and copies.dim() > points.dim():
            summed = copies[0] if len(copies) == 1 else copies.sum(0)
            grads[index] = torch.empty_like(points).copy_(summed)
    return grads


def _launch(
    task: Task, x: Tensor, y: Tensor, value: Tensor, wanted: tuple[bool, ...]
) -> list[Tensor | None]:
    batch, pairs, width = value.shape or (1,), value.numel(), x.shape[-1]
    parts = max(1, min(torch.get_num_threads(), pairs // _GRAIN))
    order = list(range(len(batch)))
    if batch[-1] < LANES:
        order.sort(key=batch.__getitem__)
    grads: list[Tensor | None] = []
    inputs, point_rows, grad_rows = [], [], []
    for points, is_wanted in zip((x, y), wanted, strict=False):
        uses = pairs * width // points.numel()
        # Points that are read many times are laid out by coordinate, to be read as whole lanes.
        by_coordinate = uses >= LANES and _row(points, order)[-1] != 0
        if by_coordinate:
            points = points.movedim(-1, 0).contiguous().movedim(0, -1)
        inputs.append(points)
        point_rows.append(_row(points, order))
        grad, row = None, [0] * len(point_rows[0])
        if is_wanted and uses == 1:
            grad = points.new_empty(points.shape)
            row = _row(grad, order)
        elif is_wanted:
            # Long sums are kept in float64.
            shape = (width, *points.shape[:-1]) if by_coordinate else points.shape
            grad = points.new_zeros((parts, *shape), dtype=torch.float64)
            grad = grad.movedim(1, -1) if by_coordinate else grad
            row = _row(grad[0], order, copy=8 * points.numel())
        grads.append(grad)
        grad_rows.append(row)
    table = np.array([*point_rows, _row(value.unsqueeze(-1), order), *grad_rows], np.int64)
    shape_array = np.array([batch[axis] for axis in order], np.int64)
    # Rows for x, y and the value, and the spare ones; torch aligns them to a cache line.
    scratch = x.new_empty((parts, 3 * width + 3, LANES), dtype=torch.float64)
    run_rows(_walk, parts, parts, task, shape_array, table, scratch.data_ptr(), grain=1)
    return grads


def _row(tensor: Tensor, order: list[int], copy: int = 0) -> list[int]:
    """The table's row for a tensor whose last dimension holds coordinates."""
    size, shape, strides = tensor.element_size(), tensor.shape, tensor.stride()
    missing = len(order) + 1 - len(shape)
    steps = [
        size * strides[axis - missing] if axis >= missing and shape[axis - missing] > 1 else 0
        for axis in order
    ]
    return [tensor.data_ptr(), size == 4, copy, size * strides[-1], *steps]


@jit
def _walk(
    start: int, stop: int, parts: int, task: Task, shape: Any, table: Any, scratch: int
) -> None:
    """Do some of the `parts` into which the pairs are cut. Lanes run along the last axis.

    The rows of `table` are x, y, the value or its gradient, and the gradients of x and y.
    """
    width, length, lines = task.round_width + task.free_width, shape[-1], 1
    for axis in range(len(shape) - 1):
        lines *= shape[axis]
    per_line = (length + LANES - 1) // LANES
    for part in range(start, stop):
        x = scratch + part * (3 * width + 3) * BYTES
        y, value = x + width * BYTES, x + 2 * width * BYTES
        line, index = divmod(lines * per_line * part // parts, per_line)
        remaining = lines * per_line * (part + 1) // parts - line * per_line - index
        while remaining:
            # The five addresses are worked out once a line.
            places = (
                _place(table, 0, shape, line, part),
                _place(table, 1, shape, line, part),
                _place(table, 2, shape, line, part),
                _place(table, 3, shape, line, part),
                _place(table, 4, shape, line, part),
            )
            while remaining and index < per_line:
                first = index * LANES
                count = min(LANES, length - first)
                for which in range(3 if task.backward else 2):
                    rows = x + which * width * BYTES
                    _fetch(places[which], first, count, 1 if which == 2 else width, rows)
                solve(task, x, y, value, value + BYTES)
                for which in range(3 if task.backward else 2, 5 if task.backward else 3):
                    rows = x + which % 3 * width * BYTES
                    _deliver(places[which], first, count, 1 if which == 2 else width, rows)
                index, remaining = index + 1, remaining - 1
            line, index = line + 1, 0


@inline
def _place(table: Any, which: int, shape: Any, line: int, part: int) -> tuple[int, ...]:
    """A tensor's row of the table, moved to the start of a line, with the stride along it."""
    address = table[which, _ADDRESS] + part * table[which, _COPY]
    for axis in range(len(shape) - 2, 0, -1):
        address += line % shape[axis] * table[which, _BATCH + axis]
        line //= shape[axis]
    address += line * table[which, _BATCH]
    coordinate, lane = table[which, _COORDINATE], table[which, -1]
    return address, table[which, _SINGLE], table[which, _COPY], coordinate, lane


@inline
def _fetch(place: tuple[int, ...], first: int, count: int, width: int, rows: int) -> None:
    address, is_single, _, coordinate, step = place
    address, single = address + first * step, is_single != 0
    if step == 0:
        for k in range(width):
            put(rows, k, spread(read(address + k * coordinate, single)))
    elif count == LANES and step == (4 if single else 8):
        for k in range(width):
            put(rows, k, read_lanes(address + k * coordinate, single))
    elif width >= TILE and coordinate == (4 if single else 8):
        for start in range(0, width, TILE):
            # The last tile overlaps its neighbour, so as not to pass the point's end.
            k = min(start, width - TILE)
            gather_tile(address + k * coordinate, single, step, count, rows + k * BYTES)
    else:
        for k in range(width):
            put(rows, k, gather(address + k * coordinate, single, step, count))


@inline
def _deliver(place: tuple[int, ...], first: int, count: int, width: int, rows: int) -> None:
    address, is_single, adds, coordinate, step = place
    if address == 0:
        return
    address, single = address + first * step, is_single != 0
    if not adds and width >= TILE and coordinate == (4 if single else 8):
        for start in range(0, width, TILE):
            k = min(start, width - TILE)
            scatter_tile(address + k * coordinate, single, step, count, rows + k * BYTES)
        return
    whole = count == LANES and step == (4 if single else 8)
    for k in range(width):
        target, lanes = address + k * coordinate, get(rows, k)
        if adds and step == 0:
            write(target, single, read(target, single) + total(lanes, count))
        elif whole:
            write(target, single, lanes + read_lanes(target, single) if adds else lanes)
        else:
            if adds:
                lanes = lanes + gather(target, single, step, count)
            scatter(target, single, step, count, lanes)
