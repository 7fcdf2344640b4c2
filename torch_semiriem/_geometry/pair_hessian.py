"""A solver's Hessian products of a measure between broadcast points, from its gradients alone.

The double backward pass of plain torch costs five gradients or more, and this about one.
Only the measure's own curvature is a difference, taken in float64. The rest of the loss, with its
kinks and its float32, stays with autograd.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_semiriem._numerics.torch_modes import widest_dtype

Gradients = Callable[..., Sequence[Tensor | None]]

# As a share of the largest coordinate, this balances truncation and rounding in a difference.
_SPACING = math.sqrt(torch.finfo(torch.float64).eps)
# Its error grows with the coordinates: at this many radii, about 10 from the origin, it is 1e-4.
_LARGEST_COORDINATE = 1e4
# Each pair's gradients are kept. Up to this width they take no more room than torch's graph does,
# and up to this many entries the room is of no concern.
_WIDEST, _FEW_ENTRIES = 32, 1 << 24


def applies(inputs: Sequence[Tensor], grad: Tensor, unit: float) -> bool:
    """Whether `inputs` are broadcast points, of a size that suits, and `grad` is of their pairs."""
    if len(inputs) != 2 or max(points.dim() for points in inputs) != grad.dim() + 1:
        return False
    width = inputs[0].shape[-1]
    fits = width <= _WIDEST or width * grad.numel() <= _FEW_ENTRIES
    is_wide = widest_dtype(grad) == torch.float64
    return fits and is_wide and _largest(inputs) <= _LARGEST_COORDINATE * unit


class Expansion:
    """`Σ weights · measure(x, y)` to second order around the given points and weights.

    Args:
        gradients: The measure's backward pass, as `known_gradients.attach` takes it.
        wanted: Which of x and y may move.
        weights: One for each pair.
        points: x and y.
    """

    def __init__(
        self, gradients: Gradients, wanted: Sequence[bool], weights: Tensor, *points: Tensor
    ) -> None:
        self._gradients, self._wanted = gradients, wanted
        self._weights = weights.detach().double()
        self._points = [tensor.detach().double() for tensor in points]
        self._largest, self._dtype = _largest(points), weights.dtype
        self._slopes = gradients(*self._points, self._weights, wanted)

    def slopes(self) -> tuple[Tensor | None, ...]:
        """The gradients of x and y."""
        return tuple(None if g is None else g.to(self._dtype, copy=True) for g in self._slopes)

    def bending(self, directions: Sequence[Tensor | None]) -> list[Tensor | None]:
        """The derivatives of those gradients, as x and y move along `directions`."""
        step = _SPACING * self._largest / (_largest([u for u in directions if u is not None]) or 1)
        moves = zip(self._points, directions, strict=True)
        near = [x if u is None else x.add(u, alpha=step) for x, u in moves]
        ends = zip(self._gradients(*near, self._weights, self._wanted), self._slopes, strict=True)
        return [
            None if g is None or first is None else (g - first).div_(step).to(self._dtype)
            for g, first in ends
        ]

    def rates(self, directions: Sequence[Tensor | None]) -> Tensor:
        """The derivative of each pair's measure along `directions`."""
        terms = [
            (jacobian * self._by_coordinate(u)).sum(0)
            for jacobian, u in zip(self._jacobians, directions, strict=True)
            if jacobian is not None and u is not None
        ]
        return functools.reduce(torch.add, terms)

    def pulled_back(self, weights: Tensor) -> list[Tensor | None]:
        """The gradients of x and y under other weights."""
        return [
            None
            if jacobian is None
            else (jacobian * weights).sum_to_size(self._shape(x)).movedim(0, -1).reshape(x.shape)
            for jacobian, x in zip(self._jacobians, self._points, strict=True)
        ]

    @functools.cached_property
    def _jacobians(self) -> list[Tensor | None]:
        """Each pair's own gradients. With the coordinates first, torch sums them twice as fast."""
        apart = (x.expand(*self._weights.shape, -1) for x in self._points)
        found = self._gradients(*apart, torch.ones_like(self._weights), self._wanted)
        return [None if g is None else self._by_coordinate(g.to(self._dtype)) for g in found]

    def _shape(self, x: Tensor) -> tuple[int, ...]:
        return x.shape[-1], *[1] * (self._weights.dim() + 1 - x.dim()), *x.shape[:-1]

    def _by_coordinate(self, x: Tensor) -> Tensor:
        return x.movedim(-1, 0).reshape(self._shape(x)).contiguous()


class Gradient(torch.autograd.Function):
    """An expansion's gradients, as a function of its weights, x and y."""

    @staticmethod
    def forward(ctx: Any, expansion: Expansion, *_: Tensor) -> tuple[Tensor | None, ...]:
        ctx.set_materialize_grads(False)
        ctx.expansion = expansion
        return expansion.slopes()

    @staticmethod
    def backward(ctx: Any, *directions: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(u is None for u in directions):
            return None, None, None, None
        rates = ctx.expansion.rates(directions) if ctx.needs_input_grad[1] else None
        return None, rates, *ctx.expansion.bending(directions)


def _largest(tensors: Sequence[Tensor]) -> float:
    return max(tensor.abs().max().item() for tensor in tensors)
