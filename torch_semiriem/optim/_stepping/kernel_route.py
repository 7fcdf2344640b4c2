"""The route through a space's fused kernel, which computes `StepRule`'s own formula."""

import functools
import math

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import has_kernel, may_fuse, trial_points
from torch_semiriem._kernels.step_rule import Moments, StepRule
from torch_semiriem._torch_internals import is_fake
from torch_semiriem.optim._core import distributed
from torch_semiriem.optim._core.base import Entry, Group
from torch_semiriem.optim._stepping import torch_step
from torch_semiriem.optim._stepping.options import has_random_frame, is_decoupled
from torch_semiriem.optim._stepping.routes import Route
from torch_semiriem.optim._stepping.states import Update
from torch_semiriem.optim._stepping.torch_step import Write

# Every term of the formula counts in it.
_TRIAL_RULE = StepRule(0.5, 0.1, True, 0.7, 0.8, 0.3, True, 0.6, 0.9, 0.1)


class KernelRoute(Route):
    """For an optimizer that has no option but those of `StepRule` and those refused here."""

    def takes(self, update: Update) -> bool:
        group, manifold, x = update.entry.group, update.entry.manifold, update.x
        is_open = _suits(group) and not is_fake(x)
        return is_open and may_fuse(manifold, "step", x, group["fused"], _trial)

    def step(self, rule: StepRule, updates: list[Update]) -> list[Write]:
        for update in updates:
            update.entry.manifold._fused_step(rule, update.x, update.grad, update.moments)
        return []


KERNEL = KernelRoute()


def require_kernel(entry: Entry, has_route: bool) -> None:
    """Refuse `fused=True` for a parameter that no kernel is made for."""
    x = distributed.local(entry.param)
    if not (has_route and _suits(entry.group) and has_kernel(entry.manifold, "step", x)):
        raise ValueError(
            f"fused=True, but {entry.name} has no fused step of ours: that needs a "
            "pseudo-hyperbolic space or pseudo-sphere with our own methods, the CPU or a CUDA "
            "device, the canonical frame and no decoupled weight decay. fused=None uses it "
            "wherever it applies, and torch's for plain parameters"
        )


def _suits(group: Group) -> bool:
    return not (has_random_frame(group) or is_decoupled(group))


def _trial(manifold: geoopt.Manifold, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """A dense step and a sparse one, by the kernel and by the torch path."""
    space, points, dense = trial_points(manifold, like)
    dense[1, -1] = math.nan
    sparse = torch.cat([torch.zeros_like(dense[:2]), dense[2:]]).to_sparse(1)
    by_torch = functools.partial(torch_step.apply_rule, space, extras=torch_step.Extras())
    results: tuple[list[Tensor], list[Tensor]] = [], []
    for step, result in zip((space._fused_step, by_torch), results, strict=True):
        columns = (torch.zeros_like(points[:, :1]) for _ in Moments._fields[1:])
        result += [points.clone(), torch.zeros_like(points), *columns]
        # On a GPU a sum of sparse tensors repeats their rows.
        for grad in dense, sparse + sparse:
            torch_step.commit(step(_TRIAL_RULE, result[0], grad, Moments(*result[1:])) or [])
    return results
