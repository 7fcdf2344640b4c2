"""The iteration that all full-batch solvers share: evaluate, step, judge, and keep the state."""

import abc
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem.optim._core import closures, distributed
from torch_semiriem.optim._core.base import Entry, Group, ManifoldOptimizer
from torch_semiriem.optim._core.distributed import Replicas
from torch_semiriem.optim._solving.objective import Closure, Evaluation, Objective
from torch_semiriem.optim._solving.product_space import ProductSpace, Vector
from torch_semiriem.optim._solving.stopping import Progress
from torch_semiriem.optim.status import Status

# The default `tol`, by rounding unit: about its square root, where the cost turns flat.
_DEFAULT_TOL = {torch.finfo(torch.float32).eps: 1e-4, torch.finfo(torch.float64).eps: 1e-8}


class Memory(NamedTuple):
    """What one iteration hands to the next. The default is a fresh start.

    Attributes:
        vectors: Tangent at the current point.
        reach: The last step along the direction, or the trust radius.
        decrease: By how much the last step lowered the cost.
        slope: The cost's slope along the last direction, where that began.
        descent: The same slope along the last steepest direction, negated.
        reach_before: The step before the last.
    """

    vectors: Sequence[Vector] = ()
    reach: float = 0.0
    decrease: float = 0.0
    slope: float = 0.0
    descent: float = 0.0
    reach_before: float = 0.0


Outcome = tuple[Evaluation, Memory] | None
_NUMBERS = (*Progress._fields, *Memory._fields[1:], "vectors_held")


class Solver(ManifoldOptimizer):
    """An optimizer that treats all its parameters as one problem and solves it to a tolerance.

    Its numbers lie in the state of the first trainable parameter. The state has the same keys and
    shapes at every iteration, which torch.distributed.checkpoint relies on.
    """

    _second_order = False
    # A solver that was pickled before the inner solve was damped goes on without that.
    _is_undamped = False

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_is_undamped": self._is_undamped}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # `load_state_dict` comes here too, without the defaults.
        super().__setstate__({"_is_undamped": True, **state} if "defaults" in state else state)

    def step(self, closure: Closure | None = None) -> Any:
        """Make one iteration, unless the solver has stopped at this very cost and gradient.

        Afterwards each parameter's `grad` is that of the new point. If the closure raises or is
        interrupted, parameters and state are as before the call.

        Args:
            closure: Returns the loss, with or without calling `backward` on it. It runs several
                times, and must give the same loss for the same parameters.

        Returns:
            The closure's loss, from before the step.

        Raises:
            FloatingPointError: If the loss or its gradient is not finite before the step.
            ValueError: If a parameter is off its manifold at the first step.
        """
        return self._solver_step(closure)

    @property
    def status(self) -> Status:
        """Why the solver has stopped, or `Status.RUNNING`."""
        return Status(self._progress().status)

    @property
    def grad_norm(self) -> float:
        """The Riemannian gradient's norm after the last step; infinite before the first."""
        return self._progress().grad_norm

    @abc.abstractmethod
    def _iterate(
        self, objective: Objective, start: Evaluation, memory: Memory, iteration: int
    ) -> Outcome:
        """A better point and what to remember there, or None if none is found."""

    def _vector_names(self, group: Group) -> Sequence[str]:
        """The keys in the state of as many `Memory.vectors` as there can be."""
        return ()

    @property
    def _options(self) -> Group:
        return self.param_groups[0]

    def _tolerance(self, space: ProductSpace) -> float:
        return _DEFAULT_TOL[space.eps] if self._options["tol"] is None else self._options["tol"]

    @functools.cached_property
    def _replicas(self) -> Replicas:
        return Replicas()

    def _solver_step(self, closure: Closure | None) -> Any:
        if torch.compiler.is_compiling():
            # Every decision of a solver depends on values, so there is no graph to capture.
            return torch.compiler.disable(self._solver_step)(closure)
        if closure is None and self._is_asked_for_layout():
            with torch.no_grad():
                self._store(self._space(), Progress(), Memory())
            return None
        if not callable(closure):
            raise TypeError(f"step needs a closure that returns the loss, got {closure!r}")
        objective = self._objective(closure)
        space = objective.space
        with torch.no_grad():
            x, state = space.read(space.params), dict(self.state)
            grads = [param.grad for param in space.params]
            try:
                start = self._start(objective)
                end, progress, memory = self._advance(objective, start, *self._recall(space))
                self._store(space, progress, memory)
                closures.set_grads(space.params, space.laid_out(objective.signed(end.egrad)))
            except BaseException:
                objective.place(x)
                closures.set_grads(space.params, grads)
                self.state.clear()
                self.state.update(state)
                raise
        return objective.first_returned

    def _run(self, closure: Closure) -> Iterator[tuple[float, Progress, int]]:
        """The loss, the progress and the closure's calls, at the start and after each iteration.

        These are the iterates of `step`. Nothing can change between them, so each begins from the
        last one's evaluation, and the state is not kept.
        """
        objective, memory = self._objective(closure), Memory()
        space = objective.space
        with torch.no_grad():
            at = self._start(objective)
            progress = Progress(first_loss=at.loss).judged(space, at, self._tolerance(space))
        while True:
            yield objective.sign * at.loss, progress, objective.calls
            with torch.no_grad():
                at, progress, memory = self._advance(objective, at, progress, memory)

    def _is_asked_for_layout(self) -> bool:
        """torch.distributed.checkpoint learns the state's layout by a step with zero gradients."""
        grads = [entry.param.grad for entry in self._entries() if entry.param.requires_grad]
        return not self._own_states() and all(
            g is not None and not distributed.local(g).any() for g in grads
        )

    def _space(self) -> ProductSpace:
        self._check_agreement()
        entries = [entry for entry in self._entries() if entry.param.requires_grad]
        if not entries:
            raise ValueError("no parameter requires a gradient, so there is nothing to solve for")
        for entry in entries:
            if torch.finfo(entry.param.dtype).eps not in _DEFAULT_TOL:
                raise TypeError(
                    f"{entry.name} is {entry.param.dtype}, in which a solver cannot compare "
                    "costs: keep these parameters in float32"
                )
        return ProductSpace(entries, self._replicas, fused=True)

    def _objective(self, closure: Closure) -> Objective:
        maximize = self._options.get("maximize", False)
        return Objective(
            self._space(), closure, second_order=self._second_order, maximize=maximize, quick=True
        )

    def _start(self, objective: Objective) -> Evaluation:
        space = objective.space
        if not self._fits_state(space) or self._progress().iteration == 0:
            self._check_start(list(space.entries))
        return objective.start()

    def _advance(
        self, objective: Objective, start: Evaluation, progress: Progress, memory: Memory
    ) -> tuple[Evaluation, Progress, Memory]:
        """One iteration, which leaves the parameters at its end and the state alone."""
        space, tol = objective.space, self._tolerance(objective.space)
        if (start.loss, start.grad_norm) != (progress.loss, progress.grad_norm):
            # The closure or the parameters have changed, so the records no longer apply.
            memory = memory if progress.status == Status.RUNNING else Memory()
            progress = Progress(progress.iteration, first_loss=start.loss)
        elif progress.status == Status.CONVERGED:
            # The tolerance may have been lowered since.
            progress = progress._replace(status=int(Status.RUNNING))
        if progress.status == Status.RUNNING:
            progress = progress.judged(space, start, tol)
        if progress.status != Status.RUNNING:
            return start, progress, memory
        outcome = self._iterate(objective, start, memory, progress.iteration)
        if outcome is None and memory.reach:
            outcome = self._iterate(objective, start, Memory(), progress.iteration)
        if outcome is None:
            objective.place(start.x)
            return start, progress.after_failure(space, start, tol), Memory()
        end, memory = outcome
        objective.place(end.x)
        return end, progress.after_step(space, start, end, tol), memory

    def _own_states(self) -> dict[Tensor, dict[str, Any]]:
        """The state of parameters. Wrappers and hooks keep theirs under other keys."""
        return {key: state for key, state in self.state.items() if isinstance(key, Tensor)}

    def _progress(self) -> Progress:
        state = next((state for state in self._own_states().values() if "status" in state), None)
        return Progress() if state is None else Progress(*(state[key] for key in Progress._fields))

    def _fits_state(self, space: ProductSpace) -> bool:
        """Whether the state is that of these parameters and options; if not, a solve restarts."""
        keys = {"size", *self._vector_names(self._options)}
        states = [self.state.get(param, {}) for param in space.params]
        return states[0].keys() >= set(_NUMBERS) and all(
            state.keys() >= keys and state["size"] == space.size for state in states
        )

    def _recall(self, space: ProductSpace) -> tuple[Progress, Memory]:
        if not self._fits_state(space):
            return Progress(), Memory()
        states = [self.state[param] for param in space.params]
        names = self._vector_names(self._options)[: states[0]["vectors_held"]]
        vectors = [space.read(state[name] for state in states) for name in names]
        return self._progress(), Memory(vectors, *(states[0][key] for key in Memory._fields[1:]))

    def _store(self, space: ProductSpace, progress: Progress, memory: Memory) -> None:
        kept = self.state if self._fits_state(space) else {}
        states = [{**kept.get(param, {}), "size": space.size} for param in space.params]
        states[0].update(zip(_NUMBERS, (*progress, *memory[1:], len(memory.vectors)), strict=True))
        vectors = iter(memory.vectors)
        for name in self._vector_names(self._options):
            for state, tensor in zip(states, space.laid_out(next(vectors, None)), strict=True):
                state[name] = tensor
        for param in self._own_states():
            del self.state[param]
        self.state.update(zip(space.params, states, strict=True))

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        if group["tol"] is not None:
            _arguments.number("tol", group["tol"])

    def _check_group(self, group: Group, index: int) -> None:
        super()._check_group(group, index)
        self._check_agreement()

    def _check_agreement(self) -> None:
        for index, group in enumerate(self.param_groups[1:], 1):
            for key in self._shared_options():
                if group[key] != self._options[key]:
                    raise ValueError(
                        f"all parameters form one problem, so {key} must be the same in all "
                        f"groups; got {self._options[key]!r} and, in group {index}, {group[key]!r}"
                    )

    def _shared_options(self) -> Sequence[str]:
        return [key for key in self.defaults if key not in ("manifold", "seed")]

    def _check_state(self, entry: Entry, state: dict[str, Any]) -> None:
        names = self._vector_names(entry.group)
        numbers = _NUMBERS if any(key in state for key in _NUMBERS) else ()
        for key in ("size", *names, *numbers):
            if key not in state:
                raise ValueError(f"the checkpoint has no {key} for {entry.name}")
            if key in names and state[key].shape != entry.param.shape:
                raise ValueError(
                    f"the checkpoint's {key} of {entry.name} has shape "
                    f"{tuple(state[key].shape)}, expected {tuple(entry.param.shape)}"
                )
