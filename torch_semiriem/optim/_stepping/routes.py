"""The ways through a step, and the sorting of updates into batches that take one together."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_semiriem._kernels.step_rule import StepRule
from torch_semiriem.optim._core import parameters
from torch_semiriem.optim._stepping.states import Update
from torch_semiriem.optim._stepping.torch_step import Write


class Route(abc.ABC):
    """One way to step. An update goes by the first of its optimizer's routes that takes it.

    A route is made anew for each step, and may remember what it has found out.
    """

    # Whether it may read a parameter before an earlier one is written.
    defers_writes = False

    @abc.abstractmethod
    def takes(self, update: Update) -> bool:
        """Whether this route can make the update, with every one of its options."""

    @abc.abstractmethod
    def step(self, rule: StepRule, updates: list[Update]) -> list[Write]:
        """Step a batch, and return what is still to be written: all, if it `may_raise`."""

    def batches(self, updates: list[Update]) -> list[list[Update]]:
        """Split updates of one group, step count, dtype and device into what `step` takes."""
        return [updates]

    def may_raise(self, updates: list[Update]) -> bool:
        """Whether the step of this batch can fail with an error."""
        return False


class Batch(NamedTuple):
    """Updates that are made together. One that `is_alias` shares memory with another batch."""

    route: Route
    updates: list[Update]
    is_alias: bool = False


def gather(updates: list[Update], routes: Sequence[Route]) -> list[Batch]:
    """Sort updates into batches, to be stepped in their order. Nothing is written."""
    if len(updates) == 1:
        return [Batch(_route(updates[0], routes), updates)]
    chosen = [_route(update, routes) for update in updates]
    # On a GPU, torch's routines step all their tensors at the same time.
    is_in_order = all(u.x.is_cpu for u in updates) and not any(r.defers_writes for r in set(chosen))
    aliases = set() if is_in_order else _overlapping([update.x for update in updates])
    alike: dict[tuple[Any, ...], list[Update]] = {}
    for place, (update, route) in enumerate(zip(updates, chosen, strict=True)):
        if place not in aliases:
            x, index = update.x, update.entry.group_index
            key = route, index, update.step, x.dtype, x.device, *update.created
            alike.setdefault(key, []).append(update)
    work = [Batch(key[0], part) for key, same in alike.items() for part in key[0].batches(same)]
    # As in torch, each of these sees the steps of those before it.
    return work + [Batch(chosen[place], [updates[place]], True) for place in sorted(aliases)]


def _route(update: Update, routes: Sequence[Route]) -> Route:
    for route in routes:
        if route.takes(update):
            break
    return route


def _overlapping(tensors: list[Tensor]) -> set[int]:
    """The places of the tensors whose span of memory meets another's."""
    spans = sorted((*_span(tensor), place) for place, tensor in enumerate(tensors))
    found, furthest, owner = set(), 0, 0
    for start, stop, place in spans:
        if start < furthest:
            found |= {owner, place}
        if stop > furthest:
            furthest, owner = stop, place
    return found


def _span(x: Tensor) -> tuple[int, int]:
    if not (parameters.is_ordinary(x) and x.numel()):
        return 0, 0
    start = x.data_ptr()
    if x.is_contiguous():
        return start, start + x.nbytes
    last = sum((size - 1) * stride for size, stride in zip(x.shape, x.stride(), strict=True))
    return start, start + (last + 1) * x.itemsize
