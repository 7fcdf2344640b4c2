"""What SGD and Adam share: check everything, then step each parameter on the fastest path."""

import abc
import math
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.fast_paths import may_fuse
from torch_semiriem._kernels.step_rule import Moments, Scalar, StepRule
from torch_semiriem.optim._core import distributed, gradients, parameters
from torch_semiriem.optim._core.base import Entry, Group, ManifoldOptimizer
from torch_semiriem.optim._core.parameters import real_part
from torch_semiriem.optim._stepping import torch_step
from torch_semiriem.optim._stepping.torch_step import Gradient


class FirstOrderOptimizer(ManifoldOptimizer):
    """An optimizer that steps each point by a `StepRule`."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step.

        Args:
            closure: Returns the loss, with or without calling `backward` on it.

        Returns:
            The closure's loss, from before the step.

        Raises:
            FloatingPointError: If a gradient is not finite and `nonfinite="raise"`.
            ValueError: If a parameter is off its manifold at its first step.
        """
        return self._first_order_step(closure)

    def _first_order_step(self, closure: Callable[[], Any] | None) -> Any:
        loss = None
        if closure is not None:
            loss = gradients.from_closure(closure, [entry.param for entry in self._entries()])
        compiling = torch.compiler.is_compiling()
        with torch.set_grad_enabled(False):
            entries = [entry for entry in self._entries() if entry.param.grad is not None]
            self._prepare(entries, compiling)
            # Gradients are read before the state: if torch.compile first meets a parameter as a
            # key of the state, it ties the graph to that very gradient and recompiles every step.
            grads = [gradients.by_rows(entry.param, entry.manifold) for entry in entries]
            for index, entry in enumerate(entries):
                self._step_entry(entry, grads[index], compiling)
        return loss

    @abc.abstractmethod
    def _moment_names(self, group: Group) -> tuple[str | None, str | None, str | None]:
        """The keys in the state of the `Moments` that these options need."""

    @abc.abstractmethod
    def _rule(self, group: Group, rate: Scalar, count: int | Tensor) -> StepRule:
        """The rule for step number `count`, which is a tensor under torch.compile."""

    def _gradient_function(self, entry: Entry) -> Gradient | None:
        """What replaces the canonical gradient, if anything. That rules out the fused path."""
        return None

    def _check_options(self, group: Group) -> None:
        rate = group["lr"]
        _arguments.number("lr", rate.item() if isinstance(rate, Tensor) else rate)
        _arguments.number("weight_decay", group["weight_decay"])
        if group["max_step"] is not None:
            _arguments.number("max_step", group["max_step"], positive=True)
        _arguments.choice("maximize", group["maximize"], (False, True))
        _arguments.choice("fused", group["fused"], (None, False, True))
        _arguments.choice("nonfinite", group["nonfinite"], ("raise", "skip"))

    def _check_state(self, entry: Entry, state: dict[str, Any]) -> None:
        if "step" not in state:
            raise ValueError(f"the checkpoint has no step count for {entry.name}")
        for index, name in enumerate(self._moment_names(entry.group)):
            expected = _moment_template(entry, per_point=index > 0).shape
            if name in state and state[name].shape != expected:
                raise ValueError(
                    f"the checkpoint's {name} of {entry.name} has shape "
                    f"{tuple(state[name].shape)}, expected {tuple(expected)}"
                )

    def _prepare(self, entries: list[Entry], compiling: bool) -> None:
        """Make every check before anything changes, then create the state that is missing."""
        fresh = [entry for entry in entries if self._lacks_state(entry)]
        if not compiling:
            self._check_and_create(entries, fresh)
        elif fresh or any(group["nonfinite"] == "raise" for group in self.param_groups):
            torch.compiler.disable(self._check_and_create)(entries, fresh)

    def _lacks_state(self, entry: Entry) -> bool:
        """Whether some state is still to be made. State of another shape is refused."""
        state = self.state.get(entry.param)
        if state is None or "step" not in state:
            return True
        names = self._moment_names(entry.group)
        first = state.get(names[0])
        if first is not None and first.shape != entry.param.shape:
            raise ValueError(
                f"{entry.name} has shape {tuple(entry.param.shape)}, but its optimizer state has "
                f"{tuple(first.shape)}: after resizing a parameter, make a new optimizer"
            )
        return not all(map(state.__contains__, filter(None, names)))

    def _check_and_create(self, entries: list[Entry], fresh: list[Entry]) -> None:
        if not fresh:
            gradients.require_finite(entries)
            return
        self._check_start(fresh)
        for entry in fresh:
            if entry.group["fused"] and not self._can_fuse(entry, distributed.local(entry.param)):
                raise ValueError(
                    f"fused=True, but {entry.name} has no fused step: that needs a quadric with "
                    "our own methods, the CPU and the canonical frame. fused=None uses it wherever "
                    "it applies"
                )
        gradients.require_finite(entries)
        for entry in fresh:
            state = self.state[entry.param]
            state.setdefault("step", torch.zeros((), dtype=torch.int64, device="cpu"))
            for index, name in enumerate(self._moment_names(entry.group)):
                if name and name not in state:
                    state[name] = torch.zeros_like(_moment_template(entry, per_point=index > 0))

    def _can_fuse(self, entry: Entry, x: Tensor) -> bool:
        is_canonical = self._gradient_function(entry) is None
        return is_canonical and may_fuse(entry.manifold, "step", x, entry.group["fused"])

    def _step_entry(self, entry: Entry, grad: Tensor, compiling: bool) -> None:
        param, group, manifold = entry.param, entry.group, entry.manifold
        x, state = distributed.local(param), self.state[param]
        tensors = [state[name] if name else None for name in self._moment_names(group)]
        if x is not param or x.is_complex():
            x = real_part(x)
            tensors = [None if t is None else real_part(t) for t in tensors]
        moments = Moments(*tensors)
        if self._can_fuse(entry, x):
            count = int(state["step"]) + 1
            manifold._fused_step(self._rule(group, float(group["lr"]), count), x, grad, moments)
            state["step"].fill_(count)
        else:
            count = state["step"].add_(1)
            if compiling:
                rule = self._rule(group, group["lr"], count)
            else:
                rule = self._rule(group, float(group["lr"]), int(count))
            checked = group["nonfinite"] == "raise" and x.is_cpu and not compiling
            gradient = self._gradient_function(entry) or parameters.gradient
            torch_step.apply_rule(
                manifold,
                rule,
                x,
                real_part(grad),
                moments,
                gradient=gradient,
                checked=checked,
            )
        if x is not param and not compiling:
            torch.autograd.graph.increment_version(param)


def decayed(base: float, count: int | Tensor) -> Scalar:
    """`1 - base ** count`, without cancellation when `count` is a float32 tensor."""
    if isinstance(count, int) or base == 0:
        return 1 - base**count
    return -torch.expm1(count * math.log(base))


def _moment_template(entry: Entry, *, per_point: bool) -> Tensor:
    """A view of the parameter with a moment's shape, which keeps its device and its sharding."""
    template, manifold = entry.param.detach(), entry.manifold
    if per_point and not _has_componentwise_squares(manifold):
        for dim in range(-manifold.ndim, 0):
            template = template.narrow(dim, 0, 1)
    return template


def _has_componentwise_squares(manifold: geoopt.Manifold) -> bool:
    """Whether `component_inner` has a point's shape, and not one value a point."""
    return parameters.is_plain(manifold) or isinstance(manifold, geoopt.ProductManifold)
