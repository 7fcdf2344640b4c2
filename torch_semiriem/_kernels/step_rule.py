"""One step of SGD or Adam, as the torch path and the kernel both read it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

# A tensor stands in for a float under torch.compile, or if the option lies on another device.
Scalar = float | Tensor


class StepRule(NamedTuple):
    """One step of SGD or Adam, for each point x with Euclidean gradient g.

        G      = egrad2rgrad(x, ±g + weight_decay x)
        first  = decay first + gain G
        second = square_decay second + (1 - square_decay) |G|²
        peak   = max(peak, second)
        d      = G + decay first if nesterov else first
        step   = -rate d / (√peak / root_correction + eps),  no longer than max_step
        x, first = retr_transp(x, step, first)

    Without a first moment d is G, without a peak the second moment takes its place, and without
    a second moment nothing is divided.
    """

    rate: Scalar
    weight_decay: float
    maximize: bool
    max_step: float | None
    decay: Scalar
    gain: Scalar
    nesterov: bool = False
    square_decay: Scalar = 0.0
    root_correction: Scalar = 1.0
    eps: float = 0.0


class Moments(NamedTuple):
    """The state of one parameter that a step reads and writes in place.

    `drops` counts for each point the steps in a row that were dropped. Only some steps have it.
    """

    first: Tensor | None = None
    second: Tensor | None = None
    peak: Tensor | None = None
    drops: Tensor | None = None


class Operands(NamedTuple):
    """All that the kernel reads: the points, their gradient and their `Moments`."""

    points: Tensor
    gradient: Tensor
    first: Tensor | None
    second: Tensor | None
    peak: Tensor | None
    drops: Tensor | None

    def map(self, function: Callable[..., Tensor], *arguments: Any) -> "Operands":
        results: Any = (None if each is None else function(each, *arguments) for each in self)
        return Operands(*results)


def gradient_limit(dtype: torch.dtype) -> float:
    """The size to which a larger gradient on a curved manifold is scaled down.

    Converting it to a tangent vector and squaring that must not overflow.
    """
    return torch.finfo(dtype).max ** 0.25
