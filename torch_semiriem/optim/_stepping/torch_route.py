"""The route that takes every update: `torch_step`, on stacks of tensors."""

import functools
from collections.abc import Callable

from torch import Tensor

from torch_semiriem._geometry.fast_paths import is_ours
from torch_semiriem._kernels.step_rule import StepRule
from torch_semiriem._numerics.precision import call_exactly
from torch_semiriem.optim._core import complex_points, parameters
from torch_semiriem.optim._stepping import stacks, torch_step
from torch_semiriem.optim._stepping.formula import Formula
from torch_semiriem.optim._stepping.options import is_decoupled, scalar
from torch_semiriem.optim._stepping.routes import Route
from torch_semiriem.optim._stepping.states import Update
from torch_semiriem.optim._stepping.torch_step import Gradient, Write

# Rounding takes a point of geoopt's off its manifold by about eps a step, and a projection can
# cost more than the step.
_STEPS_BETWEEN_PROJECTIONS = 10


class TorchRoute(Route):
    """Steps by an optimizer's `formula`, along the gradient that `gradient_of` gives an update."""

    defers_writes = True

    def __init__(self, formula: Formula, gradient_of: Callable[[Update], Gradient]) -> None:
        self._formula, self._gradient_of = formula, gradient_of

    def takes(self, update: Update) -> bool:
        return True

    def batches(self, updates: list[Update]) -> list[list[Update]]:
        return stacks.sorted_into_stacks(updates)

    def may_raise(self, updates: list[Update]) -> bool:
        return torch_step.may_raise(updates[0].entry.manifold)

    def step(self, rule: StepRule, updates: list[Update]) -> list[Write]:
        update = updates[0]
        group, manifold, count = update.entry.group, update.entry.manifold, update.step
        compiling = isinstance(count, Tensor)
        # A graph has no branches, and a sparse step may never reach a row at the right count.
        is_due = compiling or update.grad.is_sparse or count % _STEPS_BETWEEN_PROJECTIONS == 0
        is_in_view = not compiling and update.x.is_cpu and parameters.has_values(update.x)
        rate, decay = scalar(group["lr"]), scalar(group["weight_decay"])
        extras = torch_step.Extras(
            formula=self._formula,
            gradient=self._gradient_of(update),
            checked=group["nonfinite"] == "raise" and is_in_view,
            shrink=rate * decay if is_decoupled(group) else None,
            project=bool(is_due) and torch_step.drifts(manifold),
        )
        is_foreign = self.may_raise(updates) and not is_ours(type(manifold))
        if complex_points.are_complex(manifold):
            manifold = complex_points.RealView(manifold)
        step = functools.partial(torch_step.apply_rule, manifold, rule, extras=extras)
        if is_foreign:
            return call_exactly(stacks.step_as_one, updates, step)
        return stacks.step_as_one(updates, step)
