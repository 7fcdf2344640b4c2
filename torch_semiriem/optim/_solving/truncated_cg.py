"""An approximate minimum of the cost's quadratic model, from Hessian products alone."""

import math
from typing import NamedTuple

from torch_semiriem import _arguments
from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.product_space import Vector

# The residual must fall to this share of the gradient, or to the step's length in units if that is
# less. The model is no more accurate than that, and the outer iteration converges quadratically.
# A line search makes up for a rougher step.
_FORCING, _FORCING_FOR_SEARCH = 0.1, 0.5
# A residual this far below the solver's tolerance is accurate enough for the last step.
_SHARE_OF_TOL = 0.5
# This share of the gradient's norm over the radius is added to every curvature. Along a symmetry
# of the cost the Hessian vanishes at the minimum, and conjugate gradients would wander there.
_DAMPING = 0.1
# Rounding delays conjugate gradients beyond the dimension, where they would end.
_SWEEPS = 4


class ModelStep(NamedTuple):
    """A step, its companion length, and the decrease that the model promises."""

    vector: Vector
    length: float
    promise: float
    on_boundary: bool


def check_max_inner(max_inner: int | None) -> None:
    if max_inner is not None:
        _arguments.integer("max_inner", max_inner, at_least=1)


def minimize_model(
    objective: Objective,
    at: Evaluation,
    radius: float,
    tol: float,
    max_inner: int | None,
    *,
    for_search: bool = False,
    undamped: bool = False,
) -> ModelStep:
    """Steihaug and Toint's truncated CG in the companion norm. Its step always descends.

    Negative curvature is followed to the boundary. `for_search` follows it only as far as positive
    curvature of that size would be: beside a cusp it does not last, and a line search can go on.
    The damping fades with the gradient, which keeps the rate quadratic. `undamped` is the rule of
    solvers that were pickled before there was any.
    """
    space, x, gradient = objective.space, at.x, at.gradient
    damping = 0.0 if undamped else _DAMPING * at.grad_norm / radius
    forcing = _FORCING_FOR_SEARCH if for_search else _FORCING
    step, residual, direction = 0.0 * gradient, gradient, -gradient
    square = at.grad_norm * at.grad_norm
    # The products of the step and the direction follow from CG's orthogonality.
    step_square, overlap, direction_square, promise = 0.0, 0.0, square, 0.0
    on_boundary = False
    for count in range(max_inner or _SWEEPS * space.size):
        product = objective.hessian(at, direction).plus(damping, direction)
        curvature = space.inner(x, direction, product)
        if not math.isfinite(curvature):
            if count:
                break
            # Without a Hessian the linear model still gives a descent step.
            curvature = 0.0
        limit = _to_boundary(step_square, overlap, direction_square, radius)
        stiffness = abs(curvature) if for_search else curvature
        on_boundary = square >= limit * stiffness
        t = limit if on_boundary else square / stiffness
        longer = step.plus(t, direction)
        longer_square = step_square + t * (2 * overlap + t * direction_square)
        if on_boundary or curvature < 0:
            step, step_square = longer, longer_square
            promise += t * (square - t * curvature / 2)
            break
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
        share = min(forcing, math.sqrt(step_square) / space.unit)
        if undamped:
            share = min(_FORCING, at.grad_norm)
        target = max(share * at.grad_norm, _SHARE_OF_TOL * tol)
        if not square > target * target:
            break
        beta = square / previous
        overlap = beta * (overlap + t * direction_square)
        direction_square = square + beta * beta * direction_square
        direction = beta * direction - residual
    return ModelStep(step, math.sqrt(step_square), promise + damping * step_square / 2, on_boundary)


def _to_boundary(step_square: float, overlap: float, square: float, radius: float) -> float:
    """The t ≥ 0 at which `step + t direction` has the length `radius`."""
    along = overlap / math.sqrt(square)
    room = max(radius * radius - step_square, 0.0)
    return (math.sqrt(along * along + room) - along) / math.sqrt(square)
