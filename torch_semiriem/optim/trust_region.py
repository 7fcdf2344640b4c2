"""The trust-region method, in the companion norm."""

from torch.optim.optimizer import ParamsT

from torch_semiriem import _arguments
from torch_semiriem.optim._core.base import Group, ManifoldOption
from torch_semiriem.optim._solving.line_search import MOST_TRIALS, Line
from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.solver import Memory, Outcome, Solver
from torch_semiriem.optim._solving.truncated_cg import check_max_inner, minimize_model

# Shares of the promised decrease: a step is taken above the first, the region shrinks below the
# second, and it grows above the third if the step reached its boundary.
_ACCEPTABLE, _POOR, _GOOD = 0.1, 0.25, 0.75
_SHRINKAGE, _GROWTH = 0.25, 2.0


class SemiRiemTrustRegion(Solver):
    """Trust regions: truncated CG minimises the quadratic model within a ball of the companion.

    The Hessian includes the manifold's curvature term, and is never formed. One iteration shrinks
    the ball until a step is accepted.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        radius: The ball's first radius: by default 1, or the manifold's own radius.
        max_inner: A cap on the Hessian products for one trial step.
        tol: Stop when the Riemannian gradient's norm is at most this: by default 1e-8 in float64
            and 1e-4 in float32.
        manifold: That of every group that names none, or the record in a saved group.

    Examples:
        >>> x = sr.ManifoldParameter(torch.tensor([0.0, 1.0]), manifold=sr.Sphere(1, 1))
        >>> optimizer = sr.SemiRiemTrustRegion([x], radius=0.5)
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
        radius: float | None = None,
        max_inner: int | None = None,
        tol: float | None = None,
        manifold: ManifoldOption = None,
    ) -> None:
        defaults = {"radius": radius, "max_inner": max_inner, "tol": tol}
        super().__init__(params, defaults, manifold)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        if group["radius"] is not None:
            _arguments.number("radius", group["radius"], positive=True)
        check_max_inner(group["max_inner"])

    def _iterate(
        self, objective: Objective, start: Evaluation, memory: Memory, iteration: int
    ) -> Outcome:
        space, options = objective.space, self._options
        radius = memory.reach or options["radius"] or space.first_length(start.x)
        tol = self._tolerance(space)
        for _ in range(MOST_TRIALS):
            step = minimize_model(
                objective, start, radius, tol, options["max_inner"], undamped=self._is_undamped
            )
            if not step.promise > 0:
                break
            # Where the cost is flat to rounding, a trial measures its decrease by the slopes.
            trial = Line(objective, start, step.vector).at(1.0)
            share = trial.decrease / step.promise
            if not share >= _POOR:
                radius = _SHRINKAGE * step.length
            elif share > _GOOD and step.on_boundary:
                radius *= _GROWTH
            if share > _ACCEPTABLE and trial.end is not None:
                return trial.end, Memory(reach=radius)
        return None
