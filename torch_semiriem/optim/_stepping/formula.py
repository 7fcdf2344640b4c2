"""`StepRule`'s formula in torch: the step of SGD and of Adam, on any manifold."""

import functools
import operator
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import StepFrame, Vector, by_parts, joined
from torch_semiriem._kernels.step_rule import Moments, Scalar, StepRule
from torch_semiriem.optim._core import parameters

Formula = Callable[
    [geoopt.Manifold, StepRule, StepFrame, Vector, Moments], tuple[Vector, Scalar | None, Moments]
]


def propose(
    manifold: geoopt.Manifold, rule: StepRule, frame: StepFrame, tangent: Vector, old: Moments
) -> tuple[Vector, Scalar | None, Moments]:
    """The step and the moments before transport, as `StepRule` defines them.

    Between them comes the step's ratio to the first moment, for a frame that can use it.
    """
    first, second, peak = old[:3]
    direction, rate, divisors = tangent, rule.rate, []
    if first is not None:
        blend = functools.partial(_blend, rule.decay, rule.gain)
        direction = first = by_parts(blend, frame.coordinates(first), tangent)
        if rule.nesterov:
            direction = by_parts(lambda own, mean: own + rule.decay * mean, tangent, first)
    if second is not None:
        # A geoopt manifold's square can round below zero.
        square = frame.component_square(tangent).clamp_min(0)
        second = _blend(rule.square_decay, 1 - rule.square_decay, second, square)
        peak = None if peak is None else torch.maximum(peak, second)
        root = (second if peak is None else peak).sqrt()
        divisors.append(root / rule.root_correction + rule.eps)
        direction = by_parts(lambda part: part / divisors[-1], direction)
    if rule.max_step is not None:
        # Measured at unit size, so that the square does not overflow.
        whole = joined(direction)
        size = parameters.largest_entry(manifold, whole).clamp_min(torch.finfo(whole.dtype).tiny)
        divisors.append(size)
        direction = by_parts(lambda part: part / size, direction)
        length = frame.square(direction).clamp_min(0).sqrt()
        rate = torch.minimum(rate * size, rule.max_step / length)
    is_along = frame.uses_share and first is not None and not rule.nesterov
    share = functools.reduce(operator.truediv, divisors, -rate) if is_along else None
    return by_parts(lambda part: -rate * part, direction), share, Moments(first, second, peak)


def _blend(decay: Scalar, gain: Scalar, old: Tensor, new: Tensor) -> Tensor:
    if isinstance(gain, Tensor):
        return decay * old + gain * new
    if gain == 1 - decay and old.dtype is new.dtype:
        return old.lerp(new, gain)
    return torch.add(decay * old, new, alpha=gain)
