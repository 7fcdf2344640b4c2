"""Walks over broadcast pairs of points of any strides, and hands them in blocks to `lengths`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._kernels.cpu.lengths import solve
from torch_semiriem._kernels.cpu.toolkit import threads
from torch_semiriem._kernels.cpu.toolkit.runtime import inline, jit
from torch_semiriem._kernels.cpu.toolkit.simd import BYTES, LANES, first_lane, sum_of_lanes
from torch_semiriem._kernels.cpu.toolkit.simd_memory import (
    Block,
    Matrix,
    Rows,
    block_in,
    lane_count,
    load,
    pointer_at,
    read_lanes,
    store,
    write_lanes,
)
from torch_semiriem._kernels.specs import Task

# A part has so many pairs or more, and keeps so much of the axis that is cut: of the lanes' axis,
# to fill its blocks, and of another, to repay its own copy of a gradient.
_LEAST_PAIRS, _LEAST_LENGTH, _LEAST_LINES = 4096, 256, 64
_MOST_PARTS = 32
# The columns of a tensor's row in the plan. From `_PART` on they hold strides in bytes.
_ADDRESS, _IS_SUM, _WIDTH, _PART, _COORDINATE, _BATCH = range(6)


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
            # torch would add them in an order that depends on its threads.
            summed = sum(copies[1:], copies[0]) if len(copies) > 1 else copies[0]
            grads[index] = torch.empty_like(points).copy_(summed)
    return grads


def try_out(dtype: np.dtype) -> None:
    """Measure no pairs."""
    task, nothing = Task(0, 1, 0, 1, 1.0, 0.0, 0.0, False), np.empty((0, 0), np.int64)
    _walk(0, 0, tuple(task), nothing, nothing, np.empty(0, dtype))


def _launch(
    task: Task, x: Tensor, y: Tensor, value: Tensor, wanted: tuple[bool, ...]
) -> list[Tensor | None]:
    batch, pairs, width = value.shape or (1,), value.numel(), x.shape[-1]
    order = list(range(len(batch)))
    if batch[-1] < LANES:
        order.sort(key=batch.__getitem__)
    shape = [batch[axis] for axis in order]
    # The parts depend on the shape alone, so that no sum depends on the number of threads.
    room = [size // (_LEAST_LINES if task.backward else 1) for size in shape[:-1]]
    room.append(shape[-1] // _LEAST_LENGTH)
    cut = room.index(max(room))
    share = -(-shape[cut] // max(1, min(room[cut], pairs // _LEAST_PAIRS, _MOST_PARTS)))
    sizes = [min(share, shape[cut] - start) for start in range(0, shape[cut], share)]
    shapes = [[*shape[:cut], size, *shape[cut + 1 :]] for size in sizes]

    def row(tensor: Tensor, is_sum: bool = False) -> list[int]:
        size, steps = tensor.itemsize, _steps(tensor, order)
        part = share * steps[cut] or is_sum * size * tensor.numel()
        return [tensor.data_ptr(), is_sum, tensor.shape[-1], part, size * tensor.stride(-1), *steps]

    grads: list[Tensor | None] = []
    inputs, grad_rows = [], []
    for points, is_wanted in zip((x, y), wanted, strict=False):
        uses, steps = pairs * width // points.numel(), _steps(points, order)
        # Points that are read many times are laid out by coordinate, to be read as whole lanes.
        if uses >= LANES and steps[-1]:
            points = points.movedim(-1, 0).contiguous().movedim(0, -1)
        inputs.append(points)
        grad, grad_row = None, [0] * (_BATCH + len(order))
        if is_wanted and uses == 1:
            grad = points.new_empty(points.shape)
            grad_row = row(grad)
        elif is_wanted:
            # Long sums are kept in float64, and parts that share a point have a copy each.
            copies, place = 1 if steps[cut] else len(sizes), 1 if steps[-1] else points.dim()
            layout = [copies, *points.shape[:-1]]
            layout.insert(place, width)
            grad = points.new_zeros(layout, dtype=torch.float64).movedim(place, -1)
            grad_row = row(grad[0], is_sum=True)
        grads.append(grad)
        grad_rows.append(grad_row)
    plan = np.array([*map(row, inputs), row(value.unsqueeze(-1)), *grad_rows], np.int64)
    parts = np.array([[math.prod(shape[:-1]), *shape] for shape in shapes], np.int64)
    scratch = (8 * width + 11) * BYTES // x.itemsize, f"f{x.itemsize}"
    threads.in_spans(
        lambda *span: _walk(*span, tuple(task), parts, plan, np.zeros(*scratch)), len(parts)
    )
    return grads


def _steps(tensor: Tensor, order: list[int]) -> list[int]:
    """The strides in bytes along the batch's axes, for a tensor that ends in coordinates."""
    size, shape, strides = tensor.itemsize, tensor.shape, tensor.stride()
    missing = len(order) + 1 - len(shape)
    return [
        size * strides[axis - missing] if axis >= missing and shape[axis - missing] > 1 else 0
        for axis in order
    ]


@jit
def _walk(start: int, stop: int, fields: Any, parts: Any, plan: Any, scratch: np.ndarray) -> None:
    """Do some parts, each given as its number of lines and its shape. Lanes run along a line.

    The rows of `plan` are x, y, the value or its gradient, and the gradients of x and y.
    """
    task = Task(*fields)
    width = task.round_width + task.free_width
    # Blocks for the five tables, and then the same in float64 unless they are so already.
    starts, columns = (0, width, 2 * width, 2 * width + 1, 3 * width + 1), 4 * width + 1
    entries = pointer_at(block_in(scratch, 0, scratch), scratch)
    count = lane_count(block_in(scratch, 0, scratch))
    offset = columns if count > LANES else 0
    x, y = block_in(scratch, offset, np.float64), block_in(scratch, offset + width, np.float64)
    value, spare = block_in(scratch, offset + starts[2], x), block_in(scratch, 2 * columns, x)
    dx, dy = block_in(scratch, offset + starts[3], x), block_in(scratch, offset + starts[4], x)
    numbers = pointer_at(block_in(scratch, 2 * columns + 2, x), np.int64)
    inputs, outputs = (3, 5) if task.backward else (2, 3)
    for part in range(start, stop):
        length = parts[part, -1]
        for line in range(parts[part, 0]):
            tables = (
                _line(plan, 0, parts, part, line),
                _line(plan, 1, parts, part, line),
                _line(plan, 2, parts, part, line),
                _line(plan, 3, parts, part, line),
                _line(plan, 4, parts, part, line),
            )
            for first in range(0, length, count):
                for lane in range(2 * count):
                    numbers[lane] = first + lane if first + lane < length else length - 1
                rows = Rows(numbers, first + count <= length)
                for lane in range(0, count if rows.adjacent else length - first, LANES):
                    for which in range(inputs):
                        table, origin = tables[which], starts[which]
                        if table.row_stride or first + lane == 0:
                            if lane == 0:
                                load(block_in(scratch, origin, scratch), table, rows)
                            for column in range(origin, origin + table.width if offset else 0):
                                x[column] = read_lanes(entries, column * count + lane, x)
                    # Spare lanes add nothing to a sum.
                    for idle in range(length - first - lane, LANES):
                        pointer_at(value, x)[idle] = 0.0
                    solve(task, x, y, value, dx, dy, spare)
                    for which in range(inputs, outputs):
                        table, origin = tables[which], starts[which]
                        if plan[which, _IS_SUM]:
                            result = block_in(scratch, offset + origin, x)
                            _add(result, table, first + lane, length - first - lane)
                            continue
                        for column in range(origin, origin + table.width if offset else 0):
                            write_lanes(entries, column * count + lane, x[column])
                        if lane + LANES == count or first + lane + LANES >= length:
                            store(block_in(scratch, origin, scratch), table, rows, (1 << count) - 1)


@inline
def _line(plan: Any, which: int, parts: Any, part: int, line: int) -> Matrix:
    """One tensor's points along a line. One that is not wanted has no columns."""
    address = plan[which, _ADDRESS] + part * plan[which, _PART]
    for axis in range(parts.shape[1] - 3, 0, -1):
        address += line % parts[part, 1 + axis] * plan[which, _BATCH + axis]
        line //= parts[part, 1 + axis]
    address += line * plan[which, _BATCH]
    return Matrix(address, plan[which, -1], plan[which, _COORDINATE], plan[which, _WIDTH])


@inline
def _add(block: Block, sums: Matrix, first: int, left: int) -> None:
    """Add a block to the rows of `sums` from `first` on, of which `left` remain."""
    for column in range(sums.width):
        start = sums.address + first * sums.row_stride + column * sums.column_stride
        target = pointer_at(start, block)
        if sums.row_stride == 0:
            target[0] += first_lane(sum_of_lanes(block[column]))
        elif left >= LANES and sums.row_stride * LANES == BYTES:
            write_lanes(target, 0, read_lanes(target, 0, block) + block[column])
        else:
            for lane in range(left if left < LANES else LANES):
                entry = pointer_at(block, block)[column * LANES + lane]
                pointer_at(start + lane * sums.row_stride, block)[0] += entry
