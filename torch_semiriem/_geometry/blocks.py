"""All pairs of points a block at a time, so that temporaries stay small beside the result."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_semiriem._geometry import known_gradients
from torch_semiriem._geometry.fast_paths import is_eager

# A block takes up to some thirty times the memory of its values, and so this share of the pairs.
_SHARE = 1 / 64
# So many pairs are worked at once, and no block is larger. A GPU needs more to repay its launches.
_MOST_ON_A_CPU, _MOST_ELSEWHERE = 1 << 20, 1 << 24
# A block of less than this share of that would spend its time on calls.
_LEAST_SHARE = 1 / 16

# A range along each dimension of the result.
Block = tuple[slice, ...]


class Work(NamedTuple):
    """What is done for each block: the arguments of `known_gradients.attach`, as functions.

    It keeps nothing of a block. However small, that would stop the heap from reusing its memory.
    """

    values: Callable[..., Tensor]
    gradients: Callable[..., Sequence[Tensor | None]]
    in_full: Callable[..., Tensor]


def shape_of(x: Tensor, y: Tensor) -> torch.Size:
    """That of all pairs of these rows."""
    return torch.broadcast_tensors(x[..., :1], y[..., :1].mT)[0].shape


def are_many(x: Tensor, y: Tensor) -> bool:
    """Whether all pairs of these rows take several blocks."""
    return shape_of(x, y).numel() > _most(x.is_cpu)


def by_blocks(work: Work, kinds: str, *inputs: Tensor) -> Tensor:
    """The values of all pairs of rows of the first two inputs, from `work` on each block.

    `kinds` has a letter for each input: "x" for the shape `(..., N, a)`, "y" for `(..., M, b)`, and
    "p" for one that broadcasts to the result's.
    """
    if are_many(*inputs[:2]):
        grid = _Grid(_ranges(shape_of(*inputs[:2]), inputs[0].is_cpu), kinds, work)
        work = Work(grid.values, grid.gradients, grid.in_full)
    with torch.no_grad():
        values = work.values(*inputs)
    return known_gradients.attach(values, work.gradients, work.in_full, *inputs)


def recomputed(function: Callable[..., Tensor], x: Tensor, y: Tensor, *others: Tensor) -> Tensor:
    """`function` of all pairs. If they are many, the backward pass computes each block again."""
    if not is_eager(x, y, *others) or not are_many(x, y):
        return function(x, y, *others)
    work = Work(function, functools.partial(pulled_back, function), function)
    return by_blocks(work, "xy" + "p" * len(others), x, y, *others)


def pulled_back(function: Callable[..., Tensor], *arguments: Any) -> list[Tensor | None]:
    """The backward pass of `function`, from the arguments `*inputs, grad, wanted`."""
    *inputs, grad, wanted = arguments
    leaves = list(map(leaf, inputs, wanted))
    with torch.enable_grad():
        value = function(*leaves)
    asked = list(itertools.compress(leaves, wanted))
    found = iter(torch.autograd.grad(value, asked, grad, allow_unused=True))
    return [next(found) if is_wanted else None for is_wanted in wanted]


def leaf(tensor: Tensor, requires_grad: bool) -> Tensor:
    """The start of a new graph. Inside vmap, `requires_grad_` refuses even an unbatched tensor."""
    return torch.nn.Parameter(tensor.detach(), requires_grad)


class _Grid(NamedTuple):
    """The work on all blocks, as one."""

    ranges: list[list[slice]]
    kinds: str
    work: Work

    def values(self, *inputs: Tensor) -> Tensor:
        x, y = inputs[:2]
        values = x.new_empty(shape_of(x, y), dtype=torch.promote_types(x.dtype, y.dtype))
        for block in itertools.product(*self.ranges):
            values[block] = self.work.values(*_parts(block, self.kinds, inputs))
        return values

    def gradients(self, *arguments: Any) -> list[Tensor | None]:
        *inputs, grad, wanted = arguments
        totals = [
            torch.zeros_like(t) if own else None for t, own in zip(inputs, wanted, strict=True)
        ]
        for block in itertools.product(*self.ranges):
            found = self.work.gradients(*_parts(block, self.kinds, inputs), grad[block], wanted)
            for kind, total, part in zip(self.kinds, totals, found, strict=True):
                if total is not None and part is not None:
                    _part(block, kind, total).add_(part)
        return totals

    def in_full(self, *inputs: Tensor) -> Tensor:
        blocks = itertools.product(*self.ranges)
        values = [self.work.in_full(*_parts(block, self.kinds, inputs)) for block in blocks]
        for dim, own in reversed(list(enumerate(self.ranges))):
            starts = range(0, len(values), len(own))
            values = [torch.cat(values[start : start + len(own)], dim) for start in starts]
        return values[0]


def _most(is_cpu: bool) -> int:
    return _MOST_ON_A_CPU if is_cpu else _MOST_ELSEWHERE


def _ranges(shape: torch.Size, is_cpu: bool) -> list[list[slice]]:
    """For each dimension, the ranges that it is cut into."""
    count, most, steps = shape.numel(), _most(is_cpu), list(shape)
    while math.prod(steps) > min(max(count * _SHARE, most * _LEAST_SHARE), most):
        # Blocks of a batch have no points in common, and square blocks the fewest.
        dim = max(range(-len(shape), 0), key=lambda dim: (dim < -2 and steps[dim] > 1, steps[dim]))
        steps[dim] = -(-steps[dim] // 2)
    return [
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(shape, steps, strict=True)
    ]


def _parts(block: Block, kinds: str, tensors: Sequence[Tensor]) -> list[Tensor]:
    return [_part(block, kind, tensor) for kind, tensor in zip(kinds, tensors, strict=True)]


def _part(block: Block, kind: str, tensor: Tensor) -> Tensor:
    *batch, rows, columns = block
    last = {"x": (rows, slice(None)), "y": (columns, slice(None)), "p": (rows, columns)}[kind]
    ranges = zip((*batch, *last)[len(block) - tensor.dim() :], tensor.shape, strict=True)
    return tensor[tuple(own if size > 1 else slice(None) for own, size in ranges)]
