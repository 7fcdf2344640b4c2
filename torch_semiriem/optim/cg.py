"""Nonlinear conjugate gradients, with the last direction carried by parallel transport."""

from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch.optim.optimizer import ParamsT

from torch_semiriem import _arguments
from torch_semiriem.optim._core.base import Group, ManifoldOption
from torch_semiriem.optim._solving import directions
from torch_semiriem.optim._solving.line_search import SEARCHES, Line, search
from torch_semiriem.optim._solving.objective import Evaluation, Objective
from torch_semiriem.optim._solving.product_space import ProductSpace, Vector
from torch_semiriem.optim._solving.solver import Memory, Outcome, Solver

_BETA_RULES = ("polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang")
# Conjugacy needs nearly exact searches; Fletcher-Reeves descends only below 1/2.
_FLATNESS = 0.1
# Powell's test: successive gradients that overlap by this share have lost their conjugacy.
_MOST_OVERLAP = 0.2
# Where two steps in a row agree to this share, a third like them mostly passes the search.
_STEADY = 0.05


class SemiRiemCG(Solver):
    """Conjugate gradients: each direction is `-[Df]⁺ + β P η`, with η the one before.

    It restarts along `-[Df]⁺` when β is negative, when the direction does not descend, and when
    a search fails. It keeps two vectors.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        beta: The rule for β.
        line_search: The strong Wolfe search, or Armijo's backtracking as in the paper.
        frame: "random" draws a frame for `[Df]⁺` at each iteration, as the paper does. That costs
            O(n³) for a point of n coordinates, and takes more iterations.
        generator: Seeds the random frames, once.
        seed: In place of a generator, the seed itself, as a group holds it.
        tol: Stop when the Riemannian gradient's norm is at most this: by default 1e-8 in float64
            and 1e-4 in float32.
        manifold: That of every group that names none, or the record in a saved group.

    Examples:
        >>> x = sr.ManifoldParameter(torch.tensor([0.0, 1.0]), manifold=sr.Sphere(1, 1))
        >>> optimizer = sr.SemiRiemCG([x])
        >>> while optimizer.status is sr.Status.RUNNING:
        ...     loss = optimizer.step(lambda: 3 * x[0] - 4 * x[1])
        >>> [round(value, 3) for value in x.tolist()]
        [-0.6, 0.8]
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        beta: Literal[
            "polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang"
        ] = "polak-ribiere",
        line_search: Literal["armijo", "wolfe"] = "wolfe",
        frame: Literal["canonical", "random"] = "canonical",
        generator: torch.Generator | None = None,
        seed: int | None = None,
        tol: float | None = None,
        manifold: ManifoldOption = None,
    ) -> None:
        defaults = {"beta": beta, "line_search": line_search, "tol": tol}
        defaults |= directions.frame_options(frame, generator, seed)
        super().__init__(params, defaults, manifold)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        _arguments.choice("beta", group["beta"], _BETA_RULES)
        _arguments.choice("line_search", group["line_search"], SEARCHES)
        directions.check_frame_options(group)

    def _vector_names(self, group: Group) -> Sequence[str]:
        return "last_direction", "last_gradient"

    def _iterate(
        self, objective: Objective, start: Evaluation, memory: Memory, iteration: int
    ) -> Outcome:
        space, x, gradient = objective.space, start.x, start.gradient
        frame = directions.frame_at(space, x, self._options, iteration)
        ascent = frame(gradient)
        steepest = start.grad_norm**2 if ascent is gradient else space.dot(start.egrad, ascent)
        line = None
        if memory.vectors and memory.descent > 0:
            beta = self._beta(space, start, memory, frame, ascent, steepest)
            if beta > 0:
                line = Line(objective, start, beta * memory.vectors[0] - ascent, [gradient])
        if line is None or not line.slope < 0:
            line = Line(objective, start, -ascent, [gradient])
        t = memory.reach
        if not abs(t - memory.reach_before) < _STEADY * t:
            # Any other guess is seldom close enough to the minimum to be worth a gradient.
            t = line.refined(directions.first_step(space, start, line, memory))
        found = search(line, t, self._options["line_search"], _FLATNESS)
        if found.end is None:
            return None
        return found.end, Memory(
            found.carried, found.t, found.decrease, line.slope, steepest, memory.reach
        )

    def _beta(
        self,
        space: ProductSpace,
        at: Evaluation,
        memory: Memory,
        frame: Callable[[Vector], Vector],
        ascent: Vector,
        descent: float,
    ) -> float:
        """β, where `ascent` is `frame(g)` for the gradient g, and `descent` is `<g, ascent>`."""
        rule, (last_direction, last_gradient) = self._options["beta"], memory.vectors
        change, is_canonical = at.gradient - last_gradient, ascent is at.gradient
        gain = space.dot(at.egrad, change) if is_canonical else space.inner(at.x, change, ascent)
        if rule == "polak-ribiere":
            return gain / memory.descent
        if rule == "fletcher-reeves":
            # The other rules restart by themselves after a short step; this one would jam.
            is_jammed = abs(descent - gain) > _MOST_OVERLAP * descent
            return 0.0 if is_jammed else descent / memory.descent
        slope = space.dot(at.egrad, last_direction)
        rise = slope - memory.slope  # <change, last direction>
        if not rise > 0:
            return 0.0
        if rule == "hestenes-stiefel":
            return gain / rise
        # Hager and Zhang's correction of that rule.
        square = space.inner(at.x, change, frame(change))
        return gain / rise - 2 * (square / rise) * (slope / rise)
