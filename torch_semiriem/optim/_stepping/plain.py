"""The route of plain parameters through the routines of `torch.optim`.

Those write in place and look at no result. So they get a step only if it is known beforehand not
to overflow. Any other takes the torch path, which keeps an entry whose step fails.
"""

import math
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor

from torch_semiriem._kernels.step_rule import StepRule, gradient_limit
from torch_semiriem.optim._core import gradients
from torch_semiriem.optim._core.base import Entry, Group
from torch_semiriem.optim._core.parameters import takes_over_dispatch
from torch_semiriem.optim._stepping.options import scalar
from torch_semiriem.optim._stepping.routes import Route
from torch_semiriem.optim._stepping.states import Update
from torch_semiriem.optim._stepping.torch_step import Write

# These have at least the range of float32, in which a product of three such numbers is finite.
_DTYPES = (torch.float32, torch.float64, torch.bfloat16)
_LONGEST_GRADIENT = gradient_limit(torch.float32)


class PlainRoute(Route):
    """For an optimizer with a namesake in `torch.optim`.

    Args:
        suits: Whether the namesake has a group's options, and they are `is_tame`.
        routine: Steps a batch in place by the namesake's routine, fused if so told.
    """

    def __init__(
        self,
        suits: Callable[[Group], bool],
        routine: Callable[[StepRule, list[Update], bool], None],
    ) -> None:
        self._suits, self._routine = suits, routine
        self._verdicts: dict[int, bool] = {}

    def takes(self, update: Update) -> bool:
        entry = update.entry
        if not (_is_candidate(entry) and _fits(update)):
            return False
        if entry.group_index not in self._verdicts:
            self._verdicts[entry.group_index] = self._suits(entry.group)
        return self._verdicts[entry.group_index]

    def batches(self, updates: list[Update]) -> list[list[Update]]:
        parts: dict[bool, list[Update]] = {}
        for update in updates:
            parts.setdefault(_can_fuse(update), []).append(update)
        return list(parts.values())

    def step(self, rule: StepRule, updates: list[Update]) -> list[Write]:
        self._routine(rule, updates, _can_fuse(updates[0]))
        # The fused routines do not tell autograd that they wrote.
        torch.autograd.graph.increment_version([update.x for update in updates])
        return []


def useful_lengths(entries: list[Entry], grads: list[Tensor]) -> list[float]:
    """The gradients' lengths where they save work, and otherwise inf.

    One wait then checks all gradients, and `torch.optim` may be called only within a bound.
    """
    if len(entries) == 1 and not _is_candidate(entries[0]):
        return [math.inf]
    wanted = [
        grad if e.group["nonfinite"] == "raise" or (grad.is_cpu and _is_candidate(e)) else None
        for e, grad in zip(entries, grads, strict=True)
    ]
    return gradients.lengths(wanted)


def _is_candidate(entry: Entry) -> bool:
    """A subclass of `Euclidean` may have a geometry of its own."""
    return type(entry.manifold) is geoopt.Euclidean and entry.group["max_step"] is None


def is_tame(group: Group, *shares: float | Tensor, divisor: float = 1.0) -> bool:
    """Whether the host knows that these options keep the steps of a bounded gradient bounded.

    Args:
        group: Gives the rate and the weight decay.
        *shares: Factors that the moments gather, which must not exceed 1.
        divisor: The least by which a step is divided.
    """
    rate, decay, *factors = map(scalar, (group["lr"], group["weight_decay"], *shares))
    if not all(isinstance(value, float) for value in (rate, decay, *factors)):
        return False
    is_bounded = max(rate, 1) < _LONGEST_GRADIENT**2 * divisor
    return bool(is_bounded and max(rate * decay, *factors) <= 1)


def _fits(update: Update) -> bool:
    """Whether the gradient is known to be bounded, and the state has kept up with the parameter."""
    x = update.x
    if not (update.grad_length <= _LONGEST_GRADIENT and x.dtype in _DTYPES):
        return False
    if takes_over_dispatch(x) or x.is_neg():
        return False
    return all(m is None or (m.dtype is x.dtype and m.device == x.device) for m in update.moments)


def _can_fuse(update: Update) -> bool:
    """torch's fused routines ignore strides, and its fused SGD loses 16-bit steps on the CPU."""
    x = update.x
    if update.entry.group["fused"] is False or x.itemsize < 4 or not (x.is_cpu or x.is_cuda):
        return False
    return all(t is None or t.is_contiguous() for t in (x, update.grad, *update.moments))
