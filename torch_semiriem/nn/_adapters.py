"""Noticing when PEFT wraps a table in an adapter, whose sum with a row leaves the manifold."""

import functools
import warnings
from typing import Any

import torch


@functools.cache
def warn_of_adapters(kind: Any) -> None:
    """From now on, warn when a module of this class becomes the base layer of an adapter."""

    def notice(parent: torch.nn.Module, name: str, child: Any) -> None:
        if name == "base_layer" and isinstance(child, kind):
            warnings.warn(
                f"an adapter such as LoRA adds to the rows of a {type(child).__name__}, which "
                f"then leave {child.manifold}, so their distances are wrong. Move the table's "
                "name from PEFT's target_modules to modules_to_save",
                stacklevel=2,
            )

    torch.nn.modules.module.register_module_module_registration_hook(notice)
