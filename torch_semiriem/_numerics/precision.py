"""Keeping TF32, and torch's other quick matrix products, out of the geometry.

Their ten bits of mantissa leave no matrix on its group. Switching the setting off for a call would
miss the backward pass and compiled code, and would reach the user's other threads. So the setting
stays, and while it is on our products are taken in float64, which it does not touch.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_semiriem._numerics.torch_modes import Method, widest_dtype, without_autocast
from torch_semiriem._torch_internals import constant_when_compiled

# Ours, and those that a user's constraint or metric is likely to hold.
_PRODUCTS = {
    *(torch.einsum, torch.tensordot, torch.nn.functional.linear, Tensor.__matmul__),
    *(
        getattr(owner, name)
        for owner in (torch, Tensor)
        for name in ("matmul", "mm", "bmm", "addmm", "baddbmm")
    ),
}


def in_full_precision(method: Method) -> Method:
    """Run `method` alike under autocast and under any `set_float32_matmul_precision`."""
    return without_autocast(with_exact_products(method))


def with_exact_products(method: Method) -> Method:
    """Give the float32 matrix products of `method` all their digits, backward too."""

    def wrapped(*args: Any, **options: Any) -> Any:
        if not _may_round_products():
            return method(*args, **options)
        with _WideProducts():
            return method(*args, **options)

    # torch.compile counts recompilations by code object, which all methods would share.
    wrapped.__code__ = wrapped.__code__.replace(co_name=method.__name__)
    return cast(Method, functools.wraps(method)(wrapped))


# torch.compile traces anew when the setting changes.
@constant_when_compiled
def _may_round_products() -> bool:
    settings = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return any(setting.fp32_precision not in ("ieee", "none") for setting in settings)


class _WideProducts(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if function not in _PRODUCTS or not _are_single(args, kwargs):
            return function(*args, **kwargs)
        wide = (arg.to(widest_dtype(arg)) if isinstance(arg, Tensor) else arg for arg in args)
        return function(*wide, **kwargs).float()


def _are_single(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether all tensors of a call are float32, and given by position, unlike an `out`."""
    is_single = all(arg.dtype is torch.float32 for arg in args if isinstance(arg, Tensor))
    return is_single and not any(isinstance(value, Tensor) for value in kwargs.values())
