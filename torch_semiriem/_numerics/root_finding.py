"""Damped Newton iteration, for projecting on a surface and for aiming a geodesic."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_semiriem._numerics.iteration import require_values
from torch_semiriem._numerics.torch_modes import surely_none


class Probe(NamedTuple):
    """At each guess: the size of the residual, the step to subtract, and whether it is the last."""

    miss: Tensor
    step: Tensor
    arrived: Tensor


def find_root(
    probe: Callable[[Tensor], Probe],
    start: Tensor,
    most_trials: int,
    *,
    may_wait: bool = True,
    most_lost: float = math.inf,
) -> Tensor:
    """Iterate on each row of `start`; a row that does not arrive is NaN.

    A trial that does not lower the residual, or is not finite, is tried again at a quarter of
    the length; a row gives up after `most_lost` that are not finite. Knowing when to stop
    synchronises with the host; with `may_wait=False` all trials are made wherever the host cannot
    see values for free.
    """
    if may_wait:
        require_values("Newton's method in projx or logmap", start)
    guess, best = start, probe(start)
    damping, lost = torch.ones_like(best.miss), torch.zeros_like(best.miss)
    for _ in range(1 if start.is_meta else most_trials):
        trial = guess - damping * best.step
        hopeful = trial.isfinite().all(-1, keepdim=True) & (trial != guess).any(-1, keepdim=True)
        hopeful = hopeful & ~best.arrived & (lost < most_lost)
        if surely_none(hopeful) or (may_wait and not start.is_meta and not hopeful.any()):
            break
        trial = torch.where(hopeful, trial, guess)
        found = probe(trial)
        lost = lost + ~found.miss.isfinite()
        better = hopeful & (found.miss < best.miss) & found.step.isfinite().all(-1, keepdim=True)
        guess = torch.where(better, trial, guess)
        # After a success the next trial may be four times as long.
        allowed = 4 * damping * _length(best.step) / _length(found.step)
        damping = torch.where(better, allowed.nan_to_num(1).clamp_max(1), damping / 4)
        best = Probe(*(torch.where(better, new, old) for new, old in zip(found, best, strict=True)))
    return torch.where(best.arrived, guess - best.step, torch.nan)


def _length(step: Tensor) -> Tensor:
    return step.detach().abs().amax(-1, keepdim=True)
