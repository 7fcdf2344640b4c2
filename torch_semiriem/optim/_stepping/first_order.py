"""What SGD and Adam share: check everything, then step each parameter on the fastest path."""

import abc
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._kernels.step_rule import Moments, Scalar, StepRule
from torch_semiriem._torch_internals import add_one_to_each
from torch_semiriem.optim._core import (
    checkpoint,
    closures,
    distributed,
    gradients,
    parameters,
)
from torch_semiriem.optim._core.base import Entry, Group, ManifoldOptimizer, group_entries
from torch_semiriem.optim._core.parameters import real_part
from torch_semiriem.optim._stepping import plain, states, takeover, torch_step
from torch_semiriem.optim._stepping.formula import propose
from torch_semiriem.optim._stepping.kernel_route import KERNEL, require_kernel
from torch_semiriem.optim._stepping.options import has_random_frame, is_decoupled, number, scalar
from torch_semiriem.optim._stepping.routes import Batch, Route, gather
from torch_semiriem.optim._stepping.states import MomentNames, Update
from torch_semiriem.optim._stepping.torch_route import TorchRoute
from torch_semiriem.optim._stepping.torch_step import Gradient, Write, commit
from torch_semiriem.optim._stepping.watch import PointWatch


class FirstOrderOptimizer(ManifoldOptimizer):
    """An optimizer that steps each point by a `StepRule`.

    `step` checks everything, and sorts the parameters into batches by their `Route`. The last route
    takes any: `torch_step` applies `_formula` there. A new update rule is a subclass with
    `_moment_names` and `_rule`, and with its own `_formula` if `StepRule`'s cannot express it.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step.

        Args:
            closure: Returns the loss. If it only computes one, the step differentiates it;
                gradients that the caller saw to are used as they are.

        Returns:
            The closure's loss, from before the step.

        Raises:
            FloatingPointError: If a gradient is not finite and `nonfinite="raise"`.
            ValueError: If a parameter is off its manifold at its first step.
        """
        loss, compiling = None, torch.compiler.is_compiling()
        if closure is not None:
            run = torch.compiler.disable(closures.run) if compiling else closures.run
            loss = run(closure, [param for group in self.param_groups for param in group["params"]])
        with torch.set_grad_enabled(False):
            entries = [entry for entry in self._entries() if entry.param.grad is not None]
            if compiling:
                self._step_in_a_graph(entries)
                return loss
            updates = self._prepare(entries)
            try:
                work = gather(updates, self._routes())
                # Steps whose geometry can raise an error are worked out before anything is written.
                early = [self._apply(b) if b.route.may_raise(b.updates) else None for b in work]
            except BaseException:
                self._discard(updates)
                raise
            for batch, writes in zip(work, early, strict=True):
                if writes := self._apply(batch) if writes is None or batch.is_alias else writes:
                    commit(writes)
                self._finish(batch.updates)
        return loss

    def _step_in_a_graph(self, entries: list[Entry]) -> None:
        # Gradients are read before the state: if torch.compile first meets a parameter as a key of
        # the state, it ties the graph to that very gradient and recompiles every step.
        grads = [gradients.by_rows(entry.param, entry.manifold) for entry in entries]
        created = [
            states.missing(self.state.get(e.param, {}), self._moment_names(e.group))
            for e in entries
        ]
        if any(created) or any(group["nonfinite"] == "raise" for group in self.param_groups):
            torch.compiler.disable(self._prepare)(entries)
        route = TorchRoute(self._formula, self._gradient_function)
        for entry, grad, keys in zip(entries, grads, created, strict=True):
            state = self.state[entry.param]
            update = self._update(entry, grad, math.inf, state["step"], state, keys)
            commit(self._apply(Batch(route, [update])))
            self._finish([update])

    @abc.abstractmethod
    def _moment_names(self, group: Group) -> MomentNames:
        """The keys in the state of the `Moments` that these options need."""

    @abc.abstractmethod
    def _rule(self, group: Group, rate: Scalar, count: int | Tensor, is_first: bool) -> StepRule:
        """The rule for step number `count`, which is a tensor under torch.compile.

        `is_first` says that the first moment begins with this step.
        """

    # An optimizer may replace the formula. It then has no use for the kernel's route.
    _formula = staticmethod(propose)

    def _quick_routes(self) -> list[Route]:
        """The routes to try before the torch path, each of which must know every option."""
        return []

    def _can_take_over(self, saved: Group) -> bool:
        """Whether a saved group is that of this optimizer's namesake in `torch.optim`."""
        return False

    def _gradient_function(self, update: Update) -> Gradient:
        """What turns the Euclidean gradient into a tangent one, on the torch path."""
        return parameters.gradient

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        _arguments.number("lr", number(group["lr"]))
        _arguments.number("weight_decay", number(group["weight_decay"]))
        for key in ("decoupled_weight_decay", "foreach"):
            _arguments.choice(key, group.get(key), (None, False, True))
        if group["max_step"] is not None:
            _arguments.number("max_step", group["max_step"], positive=True)
        _arguments.choice("maximize", group["maximize"], (False, True))
        _arguments.choice("fused", group["fused"], (None, False, True))
        _arguments.choice("nonfinite", group["nonfinite"], ("raise", "skip"))

    def _check_group(self, group: Group, index: int) -> None:
        super()._check_group(group, index)
        for entry in group_entries(group, index):
            _check_decay(entry)

    def _check_state(self, entry: Entry, state: dict[str, Any]) -> None:
        states.check_saved(entry, state, self._moment_names(entry.group))

    def _restored(self, saved: dict[str, Any]) -> tuple[list[Group], dict[Any, Any]]:
        groups = checkpoint.groups(saved, len(self.param_groups))
        if all("manifold" not in group and self._can_take_over(group) for group in groups):
            saved = takeover.as_ours(saved, self.param_groups, self._algorithm)
        return super()._restored(saved)

    @functools.cached_property
    def _watch(self) -> PointWatch:
        return PointWatch()

    def _prepare(self, entries: list[Entry]) -> list[Update]:
        """Make every check, then create the missing state."""
        grads, missing, kept = [], [], []
        for entry in entries:
            if "decoupled_weight_decay" in entry.group:
                _check_decay(entry)
            state, names = self.state.get(entry.param, {}), self._moment_names(entry.group)
            if entry.param.is_cuda and (names.second or has_random_frame(entry.group)):
                _refuse_capture(entry)
            missing.append(states.check_writable(entry, state, names))
            grads.append(gradients.fitting(entry))
            kept.append(state)
        if is_new := any(missing):
            self._check_start(list(itertools.compress(entries, missing)))
        lengths = plain.useful_lengths(entries, grads)
        gradients.require_finite(entries, grads, lengths)
        if is_new:
            kept = list(map(self._completed_state, entries, missing))
        counts = states.counts([state["step"] for state in kept])
        updates = list(map(self._update, entries, grads, lengths, counts, kept, missing))
        return self._watch.look(updates)

    def _completed_state(self, entry: Entry, missing: list[str]) -> dict[str, Any]:
        state, names = self.state[entry.param], self._moment_names(entry.group)
        state.update({name: states.blank(entry, name, names) for name in missing})
        return state

    def _check_start(self, entries: list[Entry]) -> None:
        super()._check_start(entries)
        for entry in entries:
            if entry.group["fused"]:
                require_kernel(entry, KERNEL in self._quick_routes())

    def _update(
        self,
        entry: Entry,
        grad: Tensor,
        length: float,
        count: int | Tensor,
        state: dict[Any, Any],
        created: list[str],
    ) -> Update:
        x, tensors = entry.param, list(map(state.get, self._moment_names(entry.group)))
        if x.is_complex() or distributed.is_sharded(x):
            x, grad = real_part(x), real_part(grad)
            tensors = [None if tensor is None else real_part(tensor) for tensor in tensors]
        return Update(entry, x, grad, length, Moments(*tensors), count + 1, state, created)

    def _discard(self, updates: list[Update]) -> None:
        for update in updates:
            for name in update.created:
                del update.state[name]
            if not update.state:
                del self.state[update.entry.param]

    def _routes(self) -> list[Route]:
        return [*self._quick_routes(), TorchRoute(self._formula, self._gradient_function)]

    def _apply(self, batch: Batch) -> list[Write]:
        first = batch.updates[0]
        group = first.entry.group
        is_first = bool(first.created) and self._moment_names(group).first in first.created
        rule = self._rule(group, scalar(group["lr"]), first.step, is_first)
        return batch.route.step(rule, batch.updates)

    def _finish(self, updates: list[Update]) -> None:
        if len(updates) == 1:
            updates[0].state["step"].fill_(updates[0].step)
        else:
            add_one_to_each([update.state["step"] for update in updates])
        for update in updates:
            if distributed.is_sharded(update.entry.param) and not torch.compiler.is_compiling():
                torch.autograd.graph.increment_version(update.entry.param)


def _refuse_capture(entry: Entry) -> None:
    if torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            f"the step of {entry.name} cannot be captured in a CUDA graph: it depends on the step "
            "count, which is on the host and would be frozen. Capture the forward and backward "
            "passes, and call step() outside the graph"
        )


def _check_decay(entry: Entry) -> None:
    if is_decoupled(entry.group) and not torch_step.can_shrink(entry.manifold):
        raise ValueError(
            f"decoupled_weight_decay is defined on flat spaces and the quadrics, but {entry.name} "
            f"is on {entry.manifold}: give it a group with weight_decay=0, or with "
            "decoupled_weight_decay=False"
        )
