"""Reading a checkpoint of `torch.optim`'s Adam, AdamW or SGD as one of ours."""

from typing import Any

import torch

from torch_semiriem.optim._core import checkpoint, parameters
from torch_semiriem.optim._core.base import Group, group_entries, with_manifolds

# These say how torch runs a step, and not which step it takes.
_MEANS = ("foreach", "fused", "capturable", "differentiable")
_OURS_ALONE = ("max_step", "fused", "nonfinite", "frame", "seed")


def as_ours(saved: dict[str, Any], groups: list[Group], algorithm: str) -> dict[str, Any]:
    """What an optimizer with these `groups` would have saved after the same steps."""
    converted, state = [], dict(saved["state"])
    for index, (theirs, own) in enumerate(zip(saved["param_groups"], groups, strict=True)):
        converted.append(_group(theirs, own, index, algorithm))
        for key in filter(state.get, theirs["params"]):
            # torch's SGD counts no steps, and its Adam counts in floats.
            step = torch.tensor(int(state[key].get("step", 1)), device="cpu")
            # Under sparse gradients its SGD keeps a sparse momentum.
            moments = {k: _dense(v) for k, v in state[key].items() if v is not None}
            state[key] = moments | {"step": step}
    return {"param_groups": converted, "state": state}


def _dense(value: Any) -> Any:
    return value.to_dense() if isinstance(value, torch.Tensor) else value


def _group(theirs: Group, own: Group, index: int, algorithm: str) -> Group:
    entries = list(group_entries(own, index))
    for entry in entries:
        if not parameters.is_plain(entry.manifold):
            raise ValueError(
                "the checkpoint has no format version, and so is of torch.optim, whose state fits "
                f"only plain parameters; but {entry.name} is on {entry.manifold}. Load it into an "
                "optimizer of the plain parameters, and then add the others by add_param_group"
            )
    checkpoint.check_count(len(theirs["params"]), len(entries), index)
    # An older AdamW saved itself as Adam, so our own setting stands. torch's SGD never decouples.
    unsaid = checkpoint.LATER_OPTIONS if algorithm == "SemiRiemAdam" else ()
    group = {key: own[key] for key in (*_OURS_ALONE, *unsaid) if key in own}
    group |= {key: value for key, value in theirs.items() if key not in _MEANS}
    record = checkpoint.record(algorithm, group, with_manifolds(entries))
    # The record brings back the later options, and only where a group of ours would have them.
    kept = {key: value for key, value in group.items() if key not in checkpoint.LATER_OPTIONS}
    return kept | {"manifold": record}
