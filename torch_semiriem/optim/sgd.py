"""Gradient descent, with its momentum carried by parallel transport."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import geoopt
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from torch_semiriem import _arguments
from torch_semiriem._kernels.step_rule import Scalar, StepRule
from torch_semiriem.optim._core import parameters
from torch_semiriem.optim._core.base import Entry, Group, ManifoldOption
from torch_semiriem.optim._solving import directions
from torch_semiriem.optim._solving.adapters import adapter_for
from torch_semiriem.optim._solving.line_search import SEARCHES, Line, search
from torch_semiriem.optim._solving.objective import Closure, Evaluation, Objective
from torch_semiriem.optim._solving.solver import Memory, Outcome, Solver
from torch_semiriem.optim._stepping import plain
from torch_semiriem.optim._stepping.first_order import FirstOrderOptimizer
from torch_semiriem.optim._stepping.kernel_route import KERNEL
from torch_semiriem.optim._stepping.options import coupled_decay, has_random_frame, is_decoupled
from torch_semiriem.optim._stepping.routes import Route
from torch_semiriem.optim._stepping.states import MomentNames, Update
from torch_semiriem.optim._stepping.torch_step import Gradient

# Steepest descent gains nothing from exact searches, which make it zigzag.
_FLATNESS = 0.9
# The options that a line search has no use for, at the values that leave them out.
_WITHOUT_SEARCH = {"momentum": 0, "weight_decay": 0, "max_step": None, "nonfinite": "raise"}
_MOMENTUM, _NO_MOMENTS = MomentNames("momentum_buffer"), MomentNames(None)


class SemiRiemSGD(Solver, FirstOrderOptimizer):
    """Riemannian gradient descent, for indefinite metrics too: it steps along `-[Df]⁺`.

    On plain parameters it is `torch.optim.SGD`. With a sparse gradient only the touched rows and
    their momentum change.

    With a `line_search` it is the paper's steepest descent: a full-batch solver like `SemiRiemCG`,
    which needs a closure and has a `status`. The search then chooses the step in place of `lr`.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        lr: The learning rate.
        momentum: The decay rate of the momentum.
        dampening: The share of each later gradient that the momentum leaves out.
        weight_decay: Adds `weight_decay * x` to the Euclidean gradient.
        decoupled_weight_decay: Instead, as AdamW does, take the share `lr * weight_decay` off each
            point's distance from the origin. For flat spaces and the quadrics; it is not fused.
        nesterov: Look ahead along the momentum.
        maximize: Ascend.
        max_step: A cap on each point's step, in the companion norm.
        fused: Step by our CPU or GPU kernel: None wherever it applies, True always, False never.
            False also turns off the step's other kernels, and torch's fused one.
        nonfinite: For NaN or inf in a gradient, "raise" an error before anything changes, or
            "skip" those points, without synchronising with the host.
        foreach: Has no effect; it is here for code written for `torch.optim`.
        capturable: Must be False.
        differentiable: Must be False.
        line_search: Armijo's backtracking or the strong Wolfe search. It excludes `momentum`,
            `weight_decay`, `max_step`, `fused=True` and `nonfinite="skip"`.
        frame: "random" draws a frame for `[Df]⁺` at each step, as the paper does. That costs O(n³)
            for a point of n coordinates, and takes more steps.
        generator: Seeds the random frames, once.
        seed: In place of a generator, the seed itself, as a group holds it.
        tol: With a line search, stop when the gradient's companion norm is at most this: by
            default 1e-8 in float64 and 1e-4 in float32.
        manifold: That of every group that names none, or the record in a saved group.

    Examples:
        >>> x = sr.ManifoldParameter(torch.tensor([1.0, -1.0]), manifold=sr.Minkowski(1, 1))
        >>> optimizer = sr.SemiRiemSGD([x], lr=0.25)
        >>> x.square().sum().backward()
        >>> optimizer.step()
        >>> x.tolist()
        [0.5, -0.5]
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float | Tensor = 0.0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        max_step: float | None = None,
        fused: bool | None = None,
        nonfinite: Literal["raise", "skip"] = "raise",
        decoupled_weight_decay: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        line_search: Literal["armijo", "wolfe"] | None = None,
        frame: Literal["canonical", "random"] = "canonical",
        generator: torch.Generator | None = None,
        seed: int | None = None,
        tol: float | None = None,
        manifold: ManifoldOption = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "max_step": max_step,
            "fused": fused,
            "nonfinite": nonfinite,
            "decoupled_weight_decay": decoupled_weight_decay,
            "foreach": foreach,
            "capturable": capturable,
            "differentiable": differentiable,
            "line_search": line_search,
            "tol": tol,
        }
        defaults |= directions.frame_options(frame, generator, seed)
        super().__init__(params, defaults, manifold)

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step.

        Args:
            closure: Returns the loss, with or without calling `backward` on it. A line search
                needs one, and runs it several times.

        Returns:
            The closure's loss, from before the step.

        Raises:
            FloatingPointError: If a gradient is not finite and `nonfinite="raise"`.
            ValueError: If a parameter is off its manifold at its first step.
        """
        if self.param_groups[0]["line_search"] is None:
            return FirstOrderOptimizer.step(self, closure)
        return self._solver_step(closure)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        momentum = _arguments.number("momentum", group["momentum"])
        dampening = _arguments.number("dampening", group["dampening"])
        _arguments.choice("nesterov", group["nesterov"], (False, True))
        if group["nesterov"] and (momentum == 0 or dampening != 0):
            raise ValueError(
                "nesterov needs a positive momentum and no dampening, "
                f"got momentum={momentum}, dampening={dampening}"
            )
        directions.check_frame_options(group)
        _arguments.choice("line_search", group["line_search"], (None, *SEARCHES))
        if group["line_search"] is None:
            if group["tol"] is not None:
                raise ValueError(f"tol needs a line_search, got tol={group['tol']!r} without one")
            return
        clashes = [key for key, unset in _WITHOUT_SEARCH.items() if group[key] != unset]
        if clashes or group["fused"]:
            key = clashes[0] if clashes else "fused"
            raise ValueError(f"a line_search cannot be combined with {key}={group[key]!r}")

    def _shared_options(self) -> Sequence[str]:
        if self._options["line_search"] is None:
            return ["line_search"]
        return ["line_search", "frame", "maximize", "tol"]

    def _check_state(self, entry: Entry, state: dict[str, Any]) -> None:
        if entry.group["line_search"] is None:
            FirstOrderOptimizer._check_state(self, entry, state)
        else:
            super()._check_state(entry, state)

    def _iterate(
        self, objective: Objective, start: Evaluation, memory: Memory, iteration: int
    ) -> Outcome:
        frame = directions.frame_at(objective.space, start.x, self._options, iteration)
        line = Line(objective, start, -frame(start.gradient))
        t = directions.first_step(objective.space, start, line, memory)
        found = search(line, t, self._options["line_search"], _FLATNESS)
        if found.end is None:
            return None
        return found.end, Memory(reach=found.t, decrease=found.decrease)

    def _gradient_function(self, update: Update) -> Gradient:
        if not has_random_frame(update.entry.group):
            return parameters.gradient
        return functools.partial(self._random_frame_gradient, update.entry)

    def _random_frame_gradient(
        self, entry: Entry, manifold: geoopt.Manifold, x: Tensor, egrad: Tensor
    ) -> Tensor:
        count = int(self.state[entry.param]["step"]) + 1
        generator = directions.frame_generator(
            entry.group, entry.group_index, entry.position, count
        )
        frame = adapter_for(manifold, x, fused=False).random_frame(x, generator)
        return frame(parameters.gradient(manifold, x, egrad))

    def _finish(self, updates: list[Update]) -> None:
        super()._finish(updates)
        for update in () if updates[0].entry.group["momentum"] else updates:
            # Momentum that is switched off is not transported, and would come back not tangent.
            stale = update.state.get("momentum_buffer")
            if stale is not None and not parameters.is_flat(update.entry.manifold):
                stale.zero_()

    def _moment_names(self, group: Group) -> MomentNames:
        return _MOMENTUM if group["momentum"] else _NO_MOMENTS

    def _rule(self, group: Group, rate: Scalar, count: int | Tensor, is_first: bool) -> StepRule:
        return StepRule(
            rate,
            coupled_decay(group),
            group["maximize"],
            group["max_step"],
            decay=group["momentum"],
            # As in torch, the first gradient enters the momentum whole.
            gain=1.0 if is_first else 1 - group["dampening"],
            nesterov=group["nesterov"],
        )

    def _can_take_over(self, saved: Group) -> bool:
        return "nesterov" in saved and "dampening" in saved and not self._options["line_search"]

    def _quick_routes(self) -> list[Route]:
        return [plain.PlainRoute(_suits_torch_optim, _call_torch_optim), KERNEL]


def _suits_torch_optim(group: Group) -> bool:
    is_tame = plain.is_tame(group, group["momentum"], group["dampening"])
    return is_tame and not is_decoupled(group)


def _call_torch_optim(rule: StepRule, updates: list[Update], fused: bool) -> None:
    sgd(
        [update.x for update in updates],
        [update.grad for update in updates],
        [update.moments.first for update in updates],
        # With Nesterov's momentum, torch's foreach routine would overwrite the gradients.
        foreach=False if rule.nesterov else None,
        fused=fused or None,
        weight_decay=rule.weight_decay,
        momentum=float(rule.decay),
        lr=float(rule.rate),
        dampening=1 - float(rule.gain),
        nesterov=rule.nesterov,
        maximize=rule.maximize,
    )
