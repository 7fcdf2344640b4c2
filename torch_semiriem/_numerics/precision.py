"""Keeping TF32, and torch's other quick matrix products, out of the geometry.

Their ten bits of mantissa leave no matrix on its group. Switching the setting off for a call would
miss the backward pass and compiled code, and would reach the user's other threads. So the setting
stays, and while it is on our products are taken in float64, which it does not touch.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_semiriem._numerics.torch_modes import widest_dtype
from torch_semiriem._torch_internals import constant_when_compiled

# Those that a constraint, a metric or a manifold of geoopt's is likely to hold.
_PRODUCTS = {
    *(torch.einsum, torch.tensordot, torch.nn.functional.linear, Tensor.__matmul__),
    *(
        getattr(owner, name)
        for owner in (torch, Tensor)
        for name in ("matmul", "mm", "bmm", "addmm", "baddbmm")
    ),
}


def matmul(*factors: Tensor) -> Tensor:
    """The geometry's `@`, from left to right."""
    return exactly(_chained, *factors)


def exactly(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """A function that takes matrix products, forward or backward, with all their digits."""
    if not _may_round_products():
        return function(*arguments)
    dtype, *others = [each.dtype for each in arguments if isinstance(each, Tensor)]
    if dtype not in (torch.float32, torch.complex64) or any(each != dtype for each in others):
        return function(*arguments)
    return function(*map(_widened, arguments)).to(dtype)


def call_exactly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call geometry that others wrote, with each of its products taken `exactly`.

    Compiled code is left as it is, since torch.compile does not trace such a mode reliably.
    """
    if torch.compiler.is_compiling() or not _may_round_products():
        return function(*arguments)
    return torch.compiler.disable(_ExactProducts().run)(function, *arguments)


def _widened(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.to(torch.promote_types(value.dtype, widest_dtype(value)))


def _chained(*factors: Tensor) -> Tensor:
    return functools.reduce(torch.matmul, factors)


# torch.compile traces anew when the setting changes.
@constant_when_compiled
def _may_round_products() -> bool:
    backends: Any = torch.backends
    settings = backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision
    return "tf32" in settings or "bf16" in settings


class _ExactProducts(TorchFunctionMode):
    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self:
            return function(*arguments)

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function not in _PRODUCTS or any(isinstance(each, Tensor) for each in kwargs.values()):
            return function(*args, **kwargs)
        return exactly(functools.partial(function, **kwargs), *args)
