"""An adaptive ODE solver for batches of geodesics: Gragg's midpoint rule, extrapolated."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_semiriem._numerics.iteration import require_values

Rates = Callable[..., Sequence[Tensor]]

# Each level adds two orders. Further ones would amplify rounding past the tolerance.
_LEVELS = {torch.float32: 4, torch.float64: 6}
# Bounds the work on a curve that winds too often; an orbit takes about ten steps a turn.
MOST_STEPS = 2000
# A step under this share of the time gone by means a singularity: steps would shrink for ever.
_LEAST_SHARE = 1e-6


def step_tolerance(dtype: torch.dtype) -> float:
    """The relative error allowed in one step: some way above the rounding of its substeps."""
    return torch.finfo(dtype).eps ** 0.75


def integrate(
    rates: Rates, state: Sequence[Tensor], ndim: int = 1, most_steps: int = MOST_STEPS
) -> tuple[Tensor, ...]:
    """Follow `state' = rates(*state)` from time 0 to 1, differentiably.

    Each point of the batch has its own step size. Choosing it synchronises with the host.

    Args:
        rates: Gives the derivative of each part of the state. It may return NaN, and may be
            handed NaN; it must not raise on either.
        state: Tensors that broadcast to one shape, such as a position and a velocity.
        ndim: How many trailing dimensions belong to one point.
        most_steps: The steps to try, rejected ones included.

    Returns:
        The parts at time 1. A point that meets a singularity or runs out of steps is NaN in all.
    """
    now = torch.stack(torch.broadcast_tensors(*state))
    require_values("Integrating along a geodesic", now)
    if now.is_meta or now.numel() == 0:
        return now.unbind()
    own = tuple(range(-ndim, 0))
    left = torch.ones_like(now[0].detach().sum(own, keepdim=True))
    step, last_fit = left, torch.zeros_like(left)

    def slope(stacked: Tensor) -> Tensor:
        return torch.stack(tuple(rates(*stacked.unbind())))

    for _ in range(most_steps):
        start = slope(now)
        shortest = (_LEAST_SHARE * (1 - left)).clamp_min(step_tolerance(now.dtype))
        moving = (left > 0) & (step >= shortest) & start.abs().amax((0, *own), True)[0].isfinite()
        if not moving.any():
            break
        taken = torch.where(moving, step.minimum(left), 0)
        after, error, order = _extrapolate(slope, now, start, taken, own)
        accepted = moving & (error <= 1)
        if after.requires_grad and not after.isfinite().all():
            # A rejected trial that overflowed would put NaN into the gradient.
            after = _extrapolate(slope, now, start, taken * accepted, own)[0]
        now = torch.where(accepted, after, now)
        left = left - taken * accepted
        fit = taken * (0.8 * error ** (-1 / order)).nan_to_num(0).clamp(0.2, 4)
        # While steps shrink, expect them to go on shrinking, or every other one is rejected.
        trend = torch.where(accepted, fit / last_fit, 1).clamp(0.2, 1)
        step, last_fit = torch.where(moving, fit * trend, step), fit.where(accepted, last_fit)
        if not left.any():
            break
    return torch.where(left > 0, torch.nan, now).unbind()


def _extrapolate(
    slope: Callable[[Tensor], Tensor],
    now: Tensor,
    start: Tensor,
    step: Tensor,
    own: tuple[int, ...],
) -> tuple[Tensor, Tensor, int]:
    """The state after one step, each point's error over the tolerance, and that error's order."""
    row = [_midpoint_change(slope, now, start, step, 2)]
    for level in range(2, _LEVELS[now.dtype] + 1):
        coarser, row = row, [_midpoint_change(slope, now, start, step, 2 * level)]
        for back, coarse in enumerate(coarser, 1):
            row.append(row[-1] + (row[-1] - coarse) / ((level / (level - back)) ** 2 - 1))
        after = now + row[-1]
        size = now.abs().maximum(after.abs()).amax(own, True).clamp_min(torch.finfo(now.dtype).tiny)
        miss = (row[-1] - row[-2]).abs().amax(own, True) / size
        error = torch.where(step > 0, miss.detach().amax(0) / step_tolerance(now.dtype), 0)
        # Stop early only when the next step can be longer, or it would stay at this low order.
        if not (error > 0.01).any():
            break
    return after, error, 2 * level - 1


def _midpoint_change(
    slope: Callable[[Tensor], Tensor], now: Tensor, start: Tensor, step: Tensor, substeps: int
) -> Tensor:
    """The change of state by the midpoint rule, whose error has only even powers of the step."""
    substep = step / substeps
    behind, ahead = torch.zeros_like(now), substep * start
    for _ in range(substeps - 1):
        behind, ahead = ahead, behind + 2 * substep * slope(now + ahead)
    return ahead
