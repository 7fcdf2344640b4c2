"""Trials along a retraction, and the Armijo and strong Wolfe searches among them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.product_space import Vector

SEARCHES = ("armijo", "wolfe")
# Enough to shorten a step by all of float64's digits, or to lengthen it by more.
MOST_TRIALS = 40
# A cheap retraction's slopes are inexact, so the curvature condition may be out of reach.
_MOST_REFINEMENTS = 8
# Armijo's constant: the share of the first-order decrease that a step must achieve.
_SUFFICIENT = 1e-4
# The least and the greatest share of a bracket at which the next trial is placed.
_NEAREST, _FURTHEST = 0.01, 0.9
# The share that is tried after a failure, which says nothing about where the minimum is.
_RETREAT = 0.25
# The least and the greatest factor by which a step that is too short grows.
_LEAST_GROWTH, MOST_GROWTH = 1.1, 10.0


class Trial(NamedTuple):
    """The step `t` along a line. A trial that failed has no `end`.

    `carried` holds the line's direction and then its passengers, transported to the end.
    """

    t: float
    decrease: float = -math.inf
    slope: float = math.nan
    end: Evaluation | None = None
    carried: Sequence[Vector] = ()


class Line:
    """The curve `t ↦ retr(x, t direction)`, along which `passengers` are carried too."""

    def __init__(
        self,
        objective: Objective,
        start: Evaluation,
        direction: Vector,
        passengers: Sequence[Vector] = (),
    ) -> None:
        self._objective, self._start = objective, start
        self._vectors = [direction, *passengers]
        self.slope = objective.space.dot(start.egrad, direction)

    def at(self, t: float) -> Trial:
        space, start = self._objective.space, self._start
        y, carried = space.move(start.x, t * self._vectors[0], self._vectors)
        end = self._objective.at(y)
        # NaN or inf anywhere in the gradient shows in the slope.
        if end is None or not math.isfinite(slope := space.dot(end.egrad, carried[0])):
            return Trial(t)
        decrease, from_slopes = start.loss - end.loss, -t * (self.slope + slope) / 2
        # Near a minimum the cost is flat to rounding while its slopes are still accurate. Judging
        # by them there is Hager and Zhang's approximate Wolfe test.
        if max(abs(decrease), abs(from_slopes)) <= start.noise:
            decrease = from_slopes
        return Trial(t, decrease, slope, end, carried)

    def refined(self, t: float) -> float:
        """The minimum of the parabola through the cost at `t`, which needs no gradient there."""
        start, fall = self._start, -t * self.slope
        if not fall > start.noise:
            return t
        y = self._objective.space.retract(start.x, t * self._vectors[0])
        excess = (self._objective.value(y) - start.loss) / fall + 1
        if not math.isfinite(excess):
            return _RETREAT * t
        return t * (min(max(0.5 / excess, 1 / MOST_GROWTH), MOST_GROWTH) if excess > 0 else 1.0)


def search(line: Line, t: float, kind: str, flatness: float) -> Trial:
    """Find a step that lowers the cost enough, starting from `t`; else a trial with no `end`.

    Args:
        line: Where to search.
        t: The first step to try.
        kind: "armijo" takes the first step with a sufficient decrease. "wolfe" goes on until the
            slope has shrunk too, and failing that takes the best sufficient step that it met.
        flatness: The share of the first slope that "wolfe" may leave, in either direction.
    """
    if not -math.inf < line.slope < 0:
        return Trial(0.0)
    # The best sufficient step so far, and the other end of an interval that holds a minimum.
    best, bound = Trial(0.0, 0.0, line.slope), None
    refinements = 0
    for _ in range(MOST_TRIALS):
        trial, previous = line.at(t), best
        if trial.decrease < -_SUFFICIENT * t * line.slope or trial.decrease <= best.decrease:
            bound = trial
        elif kind == "armijo" or abs(trial.slope) <= -flatness * line.slope:
            return trial
        else:
            if trial.slope * (1 if bound is None else bound.t - best.t) >= 0:
                bound = best
            best = trial
        t = _beyond(previous, best) if bound is None else _between(best, bound)
        refinements += bound is not None and best.t > 0
        if refinements > _MOST_REFINEMENTS or t == best.t:
            break
    return best if best.t > 0 else Trial(0.0)


def _beyond(previous: Trial, last: Trial) -> float:
    """Where the secant of the slopes reaches zero, within the limits of growth."""
    t, rise = math.inf, last.slope - previous.slope
    if rise > 0:
        t = last.t - last.slope * (last.t - previous.t) / rise
    return min(max(t, _LEAST_GROWTH * last.t), MOST_GROWTH * last.t)


def _between(best: Trial, bound: Trial) -> float:
    """The minimum of the cubic through two trials, kept away from both."""
    width, share = bound.t - best.t, _RETREAT
    fall = -best.slope * width
    if bound.end is not None or bound.t == 0:
        # Over the bracket's share s, the cost changes by fall × (-s + b s² + c s³).
        excess = (best.decrease - bound.decrease) / fall + 1 if fall > 0 else math.nan
        c = -bound.slope / best.slope + 1 - 2 * excess
        b = excess - c
        divisor = b + math.sqrt(max(b * b + 3 * c, 0.0))
        if 0 < divisor < math.inf:
            share = 1 / divisor
        # A cost that explodes bends the cubic late; the parabola then holds the step back.
        if excess > 1:
            share = min(share, (share + 1 / (2 * excess)) / 2)
    return best.t + width * min(max(share, _NEAREST), _FURTHEST)
