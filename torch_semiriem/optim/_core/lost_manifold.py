"""Warnings for the slips after which training goes on in Euclidean space without an error."""

import difflib
import warnings
from collections.abc import Collection
from typing import Any

import geoopt

from torch_semiriem.optim._core import parameters

# Closer than this to an option, a key is a typo. Schedulers' keys, such as max_momentum, are not.
_TYPO_LIKENESS = 0.85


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
