"""The refusal of loops that run until their values say stop, where torch hides those values."""

import torch
from torch import Tensor


def require_values(what: str, *tensors: Tensor) -> None:
    """Raise under vmap, export and a full graph. A plain `compile` falls back to eager mode."""
    if not torch.compiler.is_compiling():
        try:
            for tensor in tensors:
                bool(tensor.is_meta or tensor.any())
            return
        except RuntimeError:  # vmap, or a fake tensor.
            pass
    raise RuntimeError(
        f"{what} iterates until its values converge, and so cannot run under torch.func.vmap, "
        "torch.export or torch.compile(fullgraph=True), which hide them. Call it outside: it takes "
        "whole batches"
    )
