"""Keeping `DistributedDataParallel` from broadcasting or averaging a sharded table.

It asks only the outermost module what to leave alone, which a table cannot know, and trainers wrap
a model out of the user's sight. So the wrapper is told at the moment when it takes the model.
"""

import functools
import warnings
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel


@functools.cache
def keep_out(kind: type) -> None:
    """From now on, every new wrapper leaves alone the `weight` of each module of this class."""

    def notice(parent: torch.nn.Module, name: str, child: torch.nn.Module | None) -> None:
        if isinstance(parent, DistributedDataParallel) and name == "module" and child is not None:
            weights = {
                part.get_parameter("weight") for part in child.modules() if isinstance(part, kind)
            }
            if weights:
                _hide(parent, child, weights)

    torch.nn.modules.module.register_module_module_registration_hook(notice)


def _hide(wrapper: DistributedDataParallel, model: torch.nn.Module, weights: set[Any]) -> None:
    groups = {weight.device_mesh.get_group() for weight in weights}
    replicas = dist.get_process_group_ranks(wrapper.process_group)
    for owners in map(dist.get_process_group_ranks, groups):
        if not set(replicas) <= set(owners):
            raise ValueError(
                f"DistributedDataParallel spans the ranks {replicas}, but an embedding table is "
                f"sharded over {owners}, so its copies would drift apart: give both the same "
                "process group"
            )
    if not any(param.requires_grad for param in set(model.parameters()) - weights):
        raise ValueError(
            "DistributedDataParallel has nothing to average: this model trains only sharded "
            "embedding tables, which exchange their own gradients. Use it without the wrapper"
        )
    named = model.named_parameters(remove_duplicate=False)
    wrapper.parameters_to_ignore.update(name for name, param in named if param in weights)
    if wrapper.process_group in groups:
        # The wrapper has not stored its other options yet.
        wrapper.register_forward_pre_hook(_warn_of_order)


def _warn_of_order(wrapper: Any, _: Any) -> None:
    if wrapper.find_unused_parameters and not torch.compiler.is_compiling():
        warnings.warn(
            "with find_unused_parameters=True, processes may send DistributedDataParallel's "
            "gradients and a sharded table's in different orders, and hang. Make the table with "
            "group=torch.distributed.new_group()",
            stacklevel=2,
        )
