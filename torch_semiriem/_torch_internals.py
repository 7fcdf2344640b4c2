"""What we need of torch's private or experimental API. Each has a test that names its change."""

from torch import Tensor


def sparse_values(grad: Tensor) -> Tensor:
    """The stored entries of a sparse tensor. `values()` demands a sort by `coalesce()` first."""
    return grad._values()


def sparse_indices(grad: Tensor) -> Tensor:
    """The indices of `sparse_values`, duplicates included; `indices()` too demands the sort."""
    return grad._indices()


def is_recorded_by_make_fx() -> bool:
    """Whether `make_fx` is tracing. On real tensors, no public test tells it from an eager call."""
    from torch.fx.experimental.proxy_tensor import get_proxy_mode

    return get_proxy_mode() is not None
