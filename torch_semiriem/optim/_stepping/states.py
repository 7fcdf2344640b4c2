"""The state that SGD and Adam keep for one parameter: making it, and checking that it fits."""

from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import has_fast_paths
from torch_semiriem._kernels.step_rule import Moments
from torch_semiriem.optim._core.base import Entry
from torch_semiriem.optim._core.parameters import has_values

_COMPONENTWISE = (geoopt.Euclidean, geoopt.ProductManifold)


class MomentNames(NamedTuple):
    """The keys in the state of the `Moments`; None for one that is not kept."""

    first: str | None
    second: str | None = None
    peak: str | None = None


class Update(NamedTuple):
    """One parameter in one step. Its tensors are this process's part, in real numbers."""

    entry: Entry
    x: Tensor
    grad: Tensor
    # inf unless the host has measured it.
    grad_length: float
    moments: Moments
    step: int | Tensor
    state: dict[str, Any]
    created: list[str]


def missing(state: dict[str, Any], names: MomentNames) -> list[str]:
    return [name for name in ("step", *names) if name and state.get(name) is None]


def counts(counters: list[Tensor]) -> list[int]:
    """The steps taken so far. They usually agree, and then a few operators read any number."""
    if len(counters) > 1 and has_values(counters[0]) and all(c.is_cpu for c in counters):
        least, most = map(int, torch.stack(counters).aminmax())
        if least == most:
            return [least] * len(counters)
    return list(map(int, counters))


# State that is made under inference mode could not be updated outside it.
@torch.inference_mode(False)
def blank(entry: Entry, name: str, names: MomentNames) -> Tensor:
    if name == "step":
        # Unlike torch.zeros, this keeps its value under FakeTensorMode.
        return torch.tensor(0, device="cpu")
    # A view of the parameter keeps its device and its sharding.
    template = entry.param.detach()
    for dim, size in enumerate(_shape(entry, names.index(name))):
        template = template if size == template.shape[dim] else template.narrow(dim, 0, 1)
    return torch.zeros_like(template)


def check_saved(entry: Entry, state: dict[str, Any], names: MomentNames) -> None:
    for index, name in enumerate(names):
        if name is None or state.get(name) is None:
            continue
        if "step" not in state:
            raise ValueError(f"the checkpoint has no step count for {entry.name}")
        if state[name].shape != _shape(entry, index):
            raise ValueError(
                f"the checkpoint's {name} of {entry.name} has shape "
                f"{tuple(state[name].shape)}, expected {tuple(_shape(entry, index))}"
            )


def check_writable(entry: Entry, state: dict[str, Any], names: MomentNames) -> list[str]:
    """Refuse a parameter or a moment that a step could not write to, and name what is missing."""
    param, absent = entry.param, [] if "step" in state else ["step"]
    if param.is_inference() and not torch.is_inference_mode_enabled():
        raise RuntimeError(f"{entry.name} was made under torch.inference_mode: clone it first")
    if not param.is_contiguous():
        _refuse_shared_entries(entry, param)
    for index, name in enumerate(names):
        if name is None:
            continue
        if (moment := state.get(name)) is None:
            absent.append(name)
        elif moment.shape != (_shape(entry, index) if index else param.shape):
            raise ValueError(
                f"{entry.name} has shape {tuple(param.shape)}, but its {name} has "
                f"{tuple(moment.shape)}: after resizing a parameter, make a new optimizer"
            )
        elif not moment.is_contiguous():
            _refuse_shared_entries(entry, moment)
    return absent


def _refuse_shared_entries(entry: Entry, tensor: Tensor) -> None:
    strides = zip(tensor.shape, tensor.stride(), strict=True)
    if any(size > 1 and stride == 0 for size, stride in strides):
        raise RuntimeError(
            f"{entry.name} or its optimizer state is an expanded tensor, whose entries share "
            "memory: clone it first"
        )


def _shape(entry: Entry, index: int) -> tuple[int, ...]:
    """That of the parameter, or of `component_inner`: for most manifolds one value a point."""
    shape, manifold = entry.param.shape, entry.manifold
    if index == 0 or (not has_fast_paths(manifold) and isinstance(manifold, _COMPONENTWISE)):
        return shape
    return (*shape,)[: len(shape) - manifold.ndim] + (1,) * manifold.ndim
