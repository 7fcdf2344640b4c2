"""The format of optimizer checkpoints.

Each parameter group carries a record, since torch.distributed.checkpoint keeps nothing outside
the groups and the state. The record is JSON text, which no loader casts, splits or refuses.
"""

import copy
import json
from typing import Any

import geoopt
from torch import Tensor

from torch_semiriem.optim._core import parameters

FORMAT_VERSION = 1
Record = str


def record(algorithm: str, params: list[tuple[Tensor, geoopt.Manifold]]) -> Record:
    """Describe what the state of one group belongs to."""
    described = [[list(param.shape), _describe(manifold)] for param, manifold in params]
    return json.dumps({"version": FORMAT_VERSION, "algorithm": algorithm, "params": described})


def _describe(manifold: geoopt.Manifold) -> str:
    if parameters.is_plain(manifold):
        return "Euclidean"
    # geoopt's own text for these two leaves out the sizes of the factors, and the base's class.
    if isinstance(manifold, geoopt.ProductManifold):
        factors = zip(manifold.manifolds, manifold.shapes, strict=True)
        return " x ".join(f"{_describe(factor)} {list(shape)}" for factor, shape in factors)
    if isinstance(manifold, geoopt.Scaled):
        return f"Scaled({_describe(manifold.base)})"
    return repr(manifold)


def groups(saved: Any, expected: int) -> list[dict[str, Any]]:
    """The parameter groups of a checkpoint, which must number `expected`."""
    if "state" not in saved or "param_groups" not in saved:
        raise ValueError(
            "this is not an optimizer's state_dict: it needs 'state' and 'param_groups'"
        )
    if len(saved["param_groups"]) != expected:
        raise ValueError(
            f"the checkpoint has {len(saved['param_groups'])} parameter groups, "
            f"but the optimizer has {expected}"
        )
    return saved["param_groups"]


def check_record(saved: Any, own: Record, group_index: int) -> None:
    """Refuse a record of a newer format, or of another algorithm, shape or manifold."""
    try:
        theirs, ours = json.loads(saved), json.loads(own)
        version = theirs["version"]
    except (TypeError, ValueError, KeyError):
        raise ValueError(
            "the checkpoint has no format version: it was not saved by a torch_semiriem optimizer"
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}: upgrade torch_semiriem"
        )
    if theirs["algorithm"] != ours["algorithm"]:
        raise ValueError(f"the checkpoint is of {theirs['algorithm']}, not of {ours['algorithm']}")
    if len(theirs["params"]) != len(ours["params"]):
        raise ValueError(
            f"group {group_index} has {len(theirs['params'])} parameters in the checkpoint, "
            f"but {len(ours['params'])} in the optimizer"
        )
    for position, (was, now) in enumerate(zip(theirs["params"], ours["params"], strict=True)):
        if was != now:
            raise ValueError(
                f"parameter {position} of group {group_index} has shape {tuple(now[0])} on the "
                f"manifold {now[1]}, but the checkpoint is of shape {tuple(was[0])} on {was[1]}"
            )


def copy_for(param: Tensor, value: Any) -> Any:
    """A copy of saved state, with its arrays on the device and in the dtype of `param`.

    Counters, scalars and random states keep their dtype and stay on the CPU; torch would cast them.
    """
    if isinstance(value, dict):
        return {key: copy_for(param, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [copy_for(param, item) for item in value]
    if not isinstance(value, Tensor):
        return copy.deepcopy(value)
    if value.is_floating_point() and (value.dim() > 0 or param.dim() == 0):
        return value.detach().to(param.device, param.dtype.to_real(), copy=True)
    return value.detach().to(param.device if value.is_complex() else "cpu", copy=True)
