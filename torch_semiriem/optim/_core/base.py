"""What all optimizers share: finding each parameter's manifold, checking it, and checkpoints."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import geoopt
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_semiriem._geometry.fast_paths import is_ours
from torch_semiriem._numerics.precision import call_exactly
from torch_semiriem.optim._core import checkpoint, distributed, lost_manifold, parameters

Group = dict[str, Any]
# Frameworks rebuild an optimizer from a saved group, which has a record in place of its manifold.
ManifoldOption: TypeAlias = geoopt.Manifold | checkpoint.Record | None

# Options of torch's optimizers that ours cannot honour, each with the reason and the way out.
_REFUSED = {
    "capturable": "the step count stays on the host. torch.compile(optimizer.step) fuses a step",
    "differentiable": "a step works in place. Unroll one with egrad2rgrad and retr, which have "
    "derivatives",
}


class Entry(NamedTuple):
    """A parameter with its group, its manifold and its place."""

    param: Tensor
    group: Group
    manifold: geoopt.Manifold
    group_index: int
    position: int

    @property
    def name(self) -> str:
        if "param_names" in self.group:
            return f"parameter {self.group['param_names'][self.position]!r}"
        return f"parameter {self.position} of group {self.group_index}"


class ManifoldOptimizer(torch.optim.Optimizer):
    """An optimizer whose parameters each lie on a manifold.

    A parameter's manifold is its group's `manifold`, else its `.manifold`, else Euclidean space.
    """

    def __init__(self, params: ParamsT, defaults: Group, manifold: ManifoldOption = None) -> None:
        self._check_options(defaults)
        # torch's options that change nothing here would only add keys that older saves lack.
        idle = {"foreach", *_REFUSED, *(k for k in checkpoint.LATER_OPTIONS if not defaults.get(k))}
        kept = {key: value for key, value in defaults.items() if key not in idle}
        is_record = checkpoint.is_record(manifold)
        super().__init__(params, {**kept, "manifold": None if is_record else manifold})
        if is_record:
            checkpoint.check_rebuilt(manifold, with_manifolds(self._entries()))

    def __getstate__(self) -> dict[str, Any]:
        # `torch.save` writes a table's weight without its manifold, and the table may be elsewhere.
        own = {e.param: e.param.manifold for e in self._entries() if hasattr(e.param, "manifold")}
        return {**super().__getstate__(), "own_manifolds": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for param, manifold in state.pop("own_manifolds", {}).items():
            param.manifold = manifold
        super().__setstate__(state)
        # torch adds this at every load, and the next save would then have other keys than the last.
        for options in (self.defaults, *self.param_groups):
            options.pop("differentiable", None)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__} ("]
        for index, group in enumerate(self.param_groups):
            lines.append(f"Parameter Group {index}")
            options = sorted(set(group) - {"params", "param_names", "manifold"})
            lines += [f"    {key}: {group[key]}" for key in options]
            lines += [
                f"    {entry.name}: {tuple(entry.param.shape)} on {entry.manifold}"
                for entry in group_entries(group, index)
            ]
        return "\n".join([*lines, ")"])

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters, with their own options and, if given, their `manifold`."""
        super().add_param_group(param_group)
        group, index = self.param_groups[-1], len(self.param_groups) - 1
        try:
            if checkpoint.is_record(record := group["manifold"]):
                group["manifold"] = self.defaults["manifold"]
                checkpoint.check_rebuilt(record, with_manifolds(group_entries(group, index)))
            self._check_group(group, index)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        group.pop("differentiable", None)
        lost_manifold.inspect_group(group, [*self.defaults, *checkpoint.LATER_OPTIONS])

    def state_dict(self) -> dict[str, Any]:
        """The whole state, which loads with `weights_only=True`.

        Each group's `manifold` is replaced by a record of the format version, the algorithm, and
        each parameter's shape and manifold.
        """

        def describe(_: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
            for index, group in enumerate(saved["param_groups"]):
                group["manifold"] = self._record(index)

        with self.register_state_dict_post_hook(describe, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from `state_dict()`. SGD and Adam also take their namesakes' of `torch.optim`.

        Raises:
            ValueError: If the state has a newer format, or belongs to another algorithm, shape or
                manifold. Nothing changes then.
        """
        # As hooks, the check sees what the user's own hooks made of the state, and theirs see ours.
        pending: dict[Any, Any] = {}

        def prepare(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            groups, state = self._restored(saved)
            pending.update(state)
            return {"param_groups": groups, "state": {}}

        def install(_: torch.optim.Optimizer) -> None:
            for group, manifold in zip(self.param_groups, manifolds, strict=True):
                group["manifold"] = manifold
            self.state.update(pending)

        manifolds = [group["manifold"] for group in self.param_groups]
        with (
            # State that is made under inference mode could not be updated outside it.
            torch.inference_mode(False),
            self.register_load_state_dict_pre_hook(prepare),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _check_options(self, group: Group) -> None:
        """Raise if an option of `group` is impossible."""
        for key, reason in _REFUSED.items():
            if group.get(key):
                raise ValueError(f"{key}={group[key]!r} is not supported: {reason}")

    def _check_state(self, entry: Entry, state: dict[str, Any]) -> None:
        """Raise `ValueError` if a checkpoint's `state` cannot be that of `entry`."""

    def _entries(self) -> Iterator[Entry]:
        for index, group in enumerate(self.param_groups):
            yield from group_entries(group, index)

    def _check_start(self, entries: list[Entry]) -> None:
        """Refuse parameters that cannot take their first step. Call it under `torch.no_grad`."""
        report = None
        for entry in entries:
            check_entry(entry)
            points = distributed.local(entry.param).detach()
            try:
                call_exactly(parameters.require_on_manifold, entry.manifold, points, entry.name)
            except ValueError as error:
                report = report or str(error)
        report = distributed.first_report(report, (entry.param for entry in entries))
        if report is not None:
            raise ValueError(report)

    def _check_group(self, group: Group, index: int) -> None:
        self._check_options(group)
        for entry in group_entries(group, index):
            check_entry(entry)

    def _record(self, index: int) -> checkpoint.Record:
        group = self.param_groups[index]
        return checkpoint.record(
            self._algorithm, group, with_manifolds(group_entries(group, index))
        )

    @property
    def _algorithm(self) -> str:
        """The name of our class, which a user's subclass shares its checkpoints with."""
        return next(filter(is_ours, type(self).__mro__)).__name__

    def _restored(self, saved: dict[str, Any]) -> tuple[list[Group], dict[Any, Any]]:
        """Check a checkpoint, and return its groups and a copy of its state by parameter."""
        saved_groups = checkpoint.groups(saved, len(self.param_groups))
        groups, state = [], {}
        for index, saved_group in enumerate(saved_groups):
            checkpoint.check_record(saved_group.get("manifold"), self._record(index), index)
            present = self.defaults | self.param_groups[index]
            later = checkpoint.later_options(saved_group["manifold"], present)
            group = {**self.defaults, **later, **copy.deepcopy(saved_group), "manifold": None}
            self._check_options(group)
            groups.append(group)
            entries = group_entries(self.param_groups[index], index)
            for entry, key in zip(entries, group["params"], strict=True):
                if saved["state"].get(key):
                    for name, value in saved["state"][key].items():
                        distributed.require_own_block(value, f"the {name} of {entry.name}")
                    state[entry.param] = checkpoint.copy_for(entry.param, saved["state"][key])
                    self._check_state(entry._replace(group=group), state[entry.param])
        taken = {key for group in groups for key in group["params"]}
        others = {key: value for key, value in saved["state"].items() if key not in taken}
        return groups, state | copy.deepcopy(others)


def group_entries(group: Group, index: int) -> Iterator[Entry]:
    for position, param in enumerate(group["params"]):
        manifold = group["manifold"]
        if manifold is None:
            # Not isinstance: torch.compile and FSDP2 do not keep the parameter's class.
            manifold = getattr(param, "manifold", parameters.EUCLIDEAN)
        yield Entry(param, group, manifold, index, position)


def with_manifolds(entries: Iterable[Entry]) -> list[tuple[Tensor, geoopt.Manifold]]:
    return [(entry.param, entry.manifold) for entry in entries]


def check_entry(entry: Entry) -> None:
    """Refuse a parameter whose dtype, shape or sharding does not fit its manifold."""
    if not isinstance(entry.manifold, geoopt.Manifold):
        raise TypeError(
            f"the manifold of {entry.name} must be a geoopt.Manifold, such as "
            f"Hyperbolic(2); got {entry.manifold!r}"
        )
    parameters.check_layout(entry.manifold, entry.param, entry.name)
    distributed.check_whole_points(entry.manifold, entry.param, entry.name)
