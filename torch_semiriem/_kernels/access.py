"""The lock under which kernels load, and which tensors they can read."""

import gc
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

_LOADING, _THREAD = threading.RLock(), threading.local()
# A fork waits for each, outermost first: its child would inherit them held for good.
FORK_LOCKS: list[AbstractContextManager[object]] = [_LOADING]


def _lock_for_fork() -> None:
    for lock in FORK_LOCKS:
        lock.__enter__()


def _unlock_after_fork() -> None:
    for lock in reversed(FORK_LOCKS):
        lock.__exit__(None, None, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock_for_fork, after_in_parent=_unlock_after_fork, after_in_child=_unlock_after_fork
    )


@contextmanager
def loading() -> Iterator[None]:
    """Import or compile a kernel, in one thread at a time and with the garbage collector at rest.

    numba makes so many objects that the collector would search torch's again and again.
    """
    with _LOADING:
        was_enabled, was_loading = gc.isenabled(), is_loading()
        gc.disable()
        _THREAD.is_loading = True
        try:
            yield
        finally:
            _THREAD.is_loading = was_loading
            if was_enabled:
                gc.enable()


def is_loading() -> bool:
    """Whether this thread holds that lock. It must then wait for no other, which may want it."""
    return getattr(_THREAD, "is_loading", False)


def is_in_memory(x: Tensor) -> bool:
    """Whether a CPU kernel can read `x`."""
    return x.is_cpu and is_floats(x)


def is_floats(x: Tensor) -> bool:
    """Whether a kernel on its device can read `x` as floats at its address."""
    # A subclass that takes over dispatch may keep its numbers anywhere, or have none.
    is_plain = type(x).__torch_dispatch__ is Tensor.__torch_dispatch__
    is_strided = is_plain and x.layout is torch.strided
    return is_strided and not x.is_neg() and x.dtype in (torch.float32, torch.float64)


def has_memory(tensor: Tensor) -> bool:
    """Autograd can hand out zeros that have no memory, as it does for `torch.sgn`."""
    return tensor.data_ptr() != tensor.storage_offset() * tensor.itemsize
