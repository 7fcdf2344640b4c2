"""Limited-memory BFGS, with its history carried by parallel transport."""

from collections.abc import Sequence
from typing import Literal

from torch.optim.optimizer import ParamsT

from torch_semiriem import _arguments
from torch_semiriem.optim._core.base import Group, ManifoldOption
from torch_semiriem.optim._solving import directions
from torch_semiriem.optim._solving.line_search import SEARCHES, Line, search
from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.product_space import ProductSpace, Vector
from torch_semiriem.optim._solving.solver import Memory, Outcome, Solver

# A loose search accepts the quasi-Newton step itself almost always.
_FLATNESS = 0.9
# Li and Fukushima's cautious update: a pair with less curvature than this share of the gradient
# is skipped, which keeps the method convergent on a cost that is not convex.
_CAUTION = 1e-4


class SemiRiemLBFGS(Solver):
    """L-BFGS in the companion product. It keeps `2 * history_size` vectors.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        history_size: How many steps, each with its change of the gradient, are remembered.
        line_search: The strong Wolfe search, or Armijo's backtracking.
        tol: Stop when the Riemannian gradient's norm is at most this: by default 1e-8 in float64
            and 1e-4 in float32.
        manifold: That of every group that names none, or the record in a saved group.

    Examples:
        >>> x = sr.ManifoldParameter(torch.tensor([0.0, 1.0]), manifold=sr.Sphere(1, 1))
        >>> optimizer = sr.SemiRiemLBFGS([x], history_size=5)
        >>> while optimizer.status is sr.Status.RUNNING:
        ...     loss = optimizer.step(lambda: 3 * x[0] - 4 * x[1])
        >>> [round(value, 3) for value in x.tolist()]
        [-0.6, 0.8]
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        history_size: int = 10,
        line_search: Literal["armijo", "wolfe"] = "wolfe",
        tol: float | None = None,
        manifold: ManifoldOption = None,
    ) -> None:
        defaults = {"history_size": history_size, "line_search": line_search, "tol": tol}
        super().__init__(params, defaults, manifold)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        _arguments.integer("history_size", group["history_size"], at_least=1)
        _arguments.choice("line_search", group["line_search"], SEARCHES)

    def _vector_names(self, group: Group) -> Sequence[str]:
        return [f"{kind}_{i}" for i in range(group["history_size"]) for kind in ("step", "change")]

    def _iterate(
        self, objective: Objective, start: Evaluation, memory: Memory, iteration: int
    ) -> Outcome:
        space, passengers = objective.space, [start.gradient, *memory.vectors]
        direction = _quasi_newton_direction(space, start, memory.vectors)
        if direction is None:
            line = Line(objective, start, -start.gradient, passengers[:1])
            t = directions.first_step(space, start, line, memory)
        else:
            line, t = Line(objective, start, direction, passengers), 1.0
        found = search(line, t, self._options["line_search"], _FLATNESS)
        if found.end is None:
            return None
        end, (velocity, last_gradient, *history) = found.end, found.carried
        step, change = found.t * velocity, end.gradient - last_gradient
        length = space.norm(end.x, step)
        # After a long step the gradient is weighed against the change over all of it.
        if space.inner(end.x, step, change) > _CAUTION * start.grad_norm * length * min(length, 1):
            history = [step, change, *history][: 2 * self._options["history_size"]]
        return end, Memory(history, found.t, found.decrease)


def _quasi_newton_direction(
    space: ProductSpace, at: Evaluation, history: Sequence[Vector]
) -> Vector | None:
    """The two-loop recursion over pairs, newest first. None if no pair has positive curvature."""
    x, direction, used = at.x, -at.gradient, []
    for step, change in zip(history[::2], history[1::2], strict=True):
        # Transport keeps the scalar product, but not the companion: measure the pair again.
        curvature = space.inner(x, step, change)
        if curvature > 0:
            weight = space.inner(x, step, direction) / curvature
            direction = direction.plus(-weight, change)
            used.append((step, change, curvature, weight))
    if not used:
        return None
    _, change, curvature, _ = used[0]
    square = space.inner(x, change, change)
    if not square > 0:
        return None
    direction = (curvature / square) * direction
    for step, change, curvature, weight in reversed(used):
        direction = direction.plus(weight - space.inner(x, change, direction) / curvature, step)
    return space.project(x, direction)
