"""An approximate minimum of the cost's quadratic model, from Hessian products alone."""

import math
from typing import NamedTuple

from torch_semiriem import _arguments
from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.product_space import Vector

# The residual must fall to this share of the gradient, or to the gradient's square if that is
# less: the square makes the outer iteration converge quadratically.
_FORCING = 0.1
# A residual this far below the solver's tolerance is accurate enough for the last step.
_SHARE_OF_TOL = 0.1
# Rounding delays conjugate gradients beyond the dimension, where they would end.
_SWEEPS = 4


class ModelStep(NamedTuple):
    """A step, its companion length, and the decrease that the model promises."""

    vector: Vector
    length: float
    promise: float
    on_boundary: bool = False


def check_max_inner(max_inner: int | None) -> None:
    if max_inner is not None:
        _arguments.integer("max_inner", max_inner, at_least=1)


def minimize_model(
    objective: Objective, at: Evaluation, radius: float, tol: float, max_inner: int | None
) -> ModelStep:
    """Steihaug and Toint's truncated CG in the companion norm. Its step always descends.

    Negative curvature is followed to the boundary. With an infinite `radius` it is followed as far
    as positive curvature of that size would be, but at most as far again as the step so far.
    """
    space, x, gradient = objective.space, at.x, at.gradient
    target = max(at.grad_norm * min(at.grad_norm, _FORCING), _SHARE_OF_TOL * tol)
    step, residual, direction = 0.0 * gradient, gradient, -gradient
    square = at.grad_norm * at.grad_norm
    # The products of the step and the direction follow from CG's orthogonality.
    step_square, overlap, direction_square, promise = 0.0, 0.0, square, 0.0
    for count in range(max_inner or _SWEEPS * space.size):
        product = objective.hessian(at, direction)
        curvature = space.inner(x, direction, product)
        if not math.isfinite(curvature):
            if count:
                break
            # Without a Hessian the linear model still gives a descent step.
            curvature = 0.0
        t = square / abs(curvature) if curvature else math.inf
        limit = _to_boundary(step_square, overlap, direction_square, radius)
        is_last = curvature <= 0 or t >= limit
        if is_last and radius < math.inf:
            t = limit
        elif is_last:
            reach = max(math.sqrt(step_square), space.first_length(x))
            t = min(t, reach / math.sqrt(direction_square))
        longer = step.plus(t, direction)
        longer_square = step_square + t * (2 * overlap + t * direction_square)
        if is_last:
            promise += t * (square - t * curvature / 2)
            return ModelStep(longer, math.sqrt(longer_square), promise, on_boundary=True)
        # Without the projection, rounding leads the residual out of the tangent space.
        residual = space.project(x, residual.plus(t, product))
        next_promise = t * square / 2
        if count:
            # An inexact Hessian can make the model rise; the step before is then the best there is.
            next_promise = -space.inner(x, longer, gradient + residual) / 2
            if not next_promise > promise:
                break
        step, step_square, promise = longer, longer_square, next_promise
        previous, square = square, space.inner(x, residual, residual)
        if not square > target * target:
            break
        beta = square / previous
        overlap = beta * (overlap + t * direction_square)
        direction_square = square + beta * beta * direction_square
        direction = beta * direction - residual
    return ModelStep(step, math.sqrt(step_square), promise)


def _to_boundary(step_square: float, overlap: float, square: float, radius: float) -> float:
    """The t ≥ 0 at which `step + t direction` has the length `radius`."""
    if radius == math.inf:
        return math.inf
    along = overlap / math.sqrt(square)
    room = max(radius * radius - step_square, 0.0)
    return (math.sqrt(along * along + room) - along) / math.sqrt(square)
