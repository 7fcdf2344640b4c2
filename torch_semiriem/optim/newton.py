"""Newton's method with a line search."""

from typing import Literal

from torch.optim.optimizer import ParamsT

from torch_semiriem import _arguments
from torch_semiriem.optim._core.base import Group, ManifoldOption
from torch_semiriem.optim._solving.line_search import SEARCHES, Line, search
from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.solver import Memory, Outcome, Solver
from torch_semiriem.optim._solving.truncated_cg import check_max_inner, minimize_model

# Near a minimum this accepts the Newton step itself, which keeps the rate quadratic.
_FLATNESS = 0.9
# After a full step, the next may be this many times as long.
_GROWTH = 2.0


class SemiRiemNewton(Solver):
    """Inexact Newton: conjugate gradients solve `D²f η = -Df`, and a search follows η.

    The Hessian includes the manifold's curvature term, and is never formed. The solve stays within
    a radius that follows the last step's success, so its direction descends even where the Hessian
    is indefinite or singular.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        line_search: The strong Wolfe search, or Armijo's backtracking as in the paper.
        max_inner: A cap on the Hessian products of one iteration.
        tol: Stop when the Riemannian gradient's norm is at most this: by default 1e-8 in float64
            and 1e-4 in float32.
        manifold: That of every group that names none, or the record in a saved group.

    Examples:
        >>> x = sr.ManifoldParameter(torch.tensor([0.0, 1.0]), manifold=sr.Sphere(1, 1))
        >>> optimizer = sr.SemiRiemNewton([x])
        >>> while optimizer.status is sr.Status.RUNNING:
        ...     loss = optimizer.step(lambda: 3 * x[0] - 4 * x[1])
        >>> [round(value, 3) for value in x.tolist()]
        [-0.6, 0.8]
    """

    _second_order = True

    def __init__(
        self,
        params: ParamsT,
        *,
        line_search: Literal["armijo", "wolfe"] = "wolfe",
        max_inner: int | None = None,
        tol: float | None = None,
        manifold: ManifoldOption = None,
    ) -> None:
        defaults = {"line_search": line_search, "max_inner": max_inner, "tol": tol}
        super().__init__(params, defaults, manifold)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        _arguments.choice("line_search", group["line_search"], SEARCHES)
        check_max_inner(group["max_inner"])

    def _iterate(
        self, objective: Objective, start: Evaluation, memory: Memory, iteration: int
    ) -> Outcome:
        space, options = objective.space, self._options
        tol, kind = self._tolerance(space), options["line_search"]
        # The search can shorten a step, so there is a floor. Cusps would shrink the radius to 0.
        radius = max(memory.reach, space.first_length(start.x))
        rule = {"for_search": True, "undamped": self._is_undamped}
        step = minimize_model(objective, start, radius, tol, options["max_inner"], **rule)
        found = search(Line(objective, start, step.vector), 1.0, kind, _FLATNESS)
        if found.end is None:
            # A wrong Hessian may give a useless direction.
            t = space.first_length(start.x) / start.grad_norm
            found = search(Line(objective, start, -start.gradient), t, kind, _FLATNESS)
            return None if found.end is None else (found.end, Memory())
        length = found.t * step.length
        reach = length if found.t < 1 else max(radius, _GROWTH * length)
        return found.end, Memory(reach=reach)
