"""What we need of torch's private or experimental API. Each has a test that names its change.

Overrides cannot live here: `ManifoldEmbedding._apply`, and in `distributions` the hooks that torch
gives the subclasses of its distributions and transforms.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

Function = TypeVar("Function", bound=Callable[..., Any])


def sparse_values(grad: Tensor) -> Tensor:
    """The stored entries of a sparse tensor. `values()` demands a sort by `coalesce()` first."""
    return grad._values()


def sparse_indices(grad: Tensor) -> Tensor:
    """The indices of `sparse_values`, duplicates included; `indices()` too demands the sort."""
    return grad._indices()


def count_writes(tensor: Tensor) -> int:
    """How often the tensor was changed in place. No public reader spares a look at the values."""
    return 0 if tensor.is_inference() else tensor._version


def rearm_gradient_hooks(param: Tensor) -> None:
    """`swap_tensors` leaves post-accumulate hooks deaf, later ones too, until they are set anew."""
    if param._post_accumulate_grad_hooks is not None:
        param._post_accumulate_grad_hooks = param._post_accumulate_grad_hooks


def is_recorded_by_make_fx() -> bool:
    """Whether `make_fx` is tracing. On real tensors, no public test tells it from an eager call."""
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    return get_proxy_mode() is not None


def is_fake(tensor: Tensor) -> bool:
    """Whether the tensor has only a shape, or is taken for such by an active `FakeTensorMode`."""
    mode = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE)
    return mode is not None or isinstance(tensor, FakeTensor)


def constant_when_compiled(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without its slow import of the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


# One operator for a list of tensors, as `torch.optim` has. None of these has a public name.


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    torch._foreach_copy_(targets, sources)


def add_one_to_each(counters: list[Tensor]) -> None:
    # On the CPU a plain 1 would be made a tensor anew for each counter.
    torch._foreach_add_(counters, torch.tensor(1, device="cpu"), alpha=1)


def length_of_each(tensors: list[Tensor]) -> list[Tensor]:
    return list(torch._foreach_norm(tensors))
