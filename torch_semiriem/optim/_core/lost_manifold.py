"""Warnings for the slips after which training goes on in Euclidean space without an error."""

import difflib
import functools
import warnings
import weakref
from collections.abc import Collection
from typing import Any

import geoopt
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem.optim._core import parameters

# Closer than this to an option, a key is a typo. Schedulers' keys, such as max_momentum, are not.
_TYPO_LIKENESS = 0.85
_inspected: weakref.WeakSet[torch.optim.Optimizer] = weakref.WeakSet()


def inspect_group(group: dict[str, Any], options: Collection[str]) -> None:
    """Warn of a misspelt option, and of a `ManifoldParameter` that was given no manifold."""
    for key in group.keys() - {*options, "params", "param_names"}:
        for meant in difflib.get_close_matches(str(key), list(options), 1, _TYPO_LIKENESS):
            warnings.warn(f"the group's {key!r} has no effect: is it {meant!r}?", stacklevel=2)
    for param in group["params"] if group["manifold"] is None else ():
        is_tagged = isinstance(param, geoopt.ManifoldParameter)
        if is_tagged and parameters.is_plain(param.manifold) and param.manifold.ndim == 0:
            warnings.warn(
                f"a ManifoldParameter of shape {tuple(param.shape)} is on Euclidean space, which "
                "is where it goes without manifold=. If that is meant, use torch.nn.Parameter",
                stacklevel=2,
            )


@functools.cache
def watch_torch_optimizers() -> None:
    """From now on, warn once for each of torch's own optimizers that steps a curved parameter."""
    register_optimizer_step_pre_hook(_inspect_optimizer)


def _inspect_optimizer(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    if torch.compiler.is_compiling() or optimizer in _inspected:
        return
    _inspected.add(optimizer)
    if not type(optimizer).__module__.startswith("torch.optim."):
        return
    for param in (param for group in optimizer.param_groups for param in group["params"]):
        manifold = getattr(param, "manifold", None)
        is_curved = isinstance(manifold, SemiRiemannianManifold) and manifold._curved
        if is_curved and param.requires_grad:
            warnings.warn(
                f"torch.optim.{type(optimizer).__name__} will step a parameter off {manifold}: "
                "use SemiRiemAdam or SemiRiemSGD, which take plain parameters too",
                stacklevel=2,
            )
            return
