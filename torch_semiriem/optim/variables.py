"""Turning the points that a user passes to a function into parameters."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem.optim.base import Group


def from_points(points: Any, manifold: Any, name: str) -> tuple[list[Tensor], list[Group]]:
    """Trainable copies of one tensor or several, and a named group for each."""
    tensors = [points] if isinstance(points, Tensor) else points
    if not (isinstance(tensors, list | tuple) and tensors) or not all(
        isinstance(tensor, Tensor) for tensor in tensors
    ):
        raise TypeError(f"{name} must be a tensor or a sequence of tensors, got {points!r}")
    is_one = isinstance(manifold, geoopt.Manifold) or not isinstance(manifold, list | tuple)
    manifolds = [manifold] * len(tensors) if is_one else manifold
    if len(manifolds) != len(tensors):
        raise ValueError(f"{name} has {len(tensors)} tensors, but got {len(manifolds)} manifolds")
    params, groups = [], []
    for index, (tensor, given) in enumerate(zip(tensors, manifolds, strict=True)):
        label = name if tensor is points else f"{name}[{index}]"
        if not tensor.is_complex():
            _arguments.floating(label, tensor.dtype)
        param = tensor.detach().as_subclass(Tensor).clone(memory_format=torch.contiguous_format)
        params.append(param.requires_grad_())
        own = getattr(tensor, "manifold", None)
        chosen = own if given is None else given
        groups.append({"params": [param], "param_names": [label], "manifold": chosen})
    return params, groups
