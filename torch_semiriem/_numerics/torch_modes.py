"""Coping with how torch runs a method: autocast, autograd, compile and other devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad

Method = TypeVar("Method", bound=Callable[..., Any])


def without_autocast(method: Method) -> Method:
    """Under autocast, run `method` in float32: raise 16-bit arguments, and round no product."""

    def wrapped(*args: Any, **options: Any) -> Any:
        device = "cpu"
        for value in (*args, *options.values()):
            if isinstance(value, Tensor):
                device = "cpu" if value.is_cpu else value.device.type
                break
        is_available = device in ("cpu", "cuda") or torch.amp.is_autocast_available(device)
        if not (is_available and torch.is_autocast_enabled(device)):
            return method(*args, **options)
        with torch.autocast(device, enabled=False):
            return method(*map(_widened, args), **{k: _widened(v) for k, v in options.items()})

    # torch.compile counts recompilations by code object, which all methods would share.
    wrapped.__code__ = wrapped.__code__.replace(co_name=method.__name__)
    return cast(Method, functools.wraps(method)(wrapped))


def _widened(value: Any) -> Any:
    is_narrow = isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16)
    return value.float() if is_narrow else value


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether derivatives flow through any of them, backward or forward."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def is_readable(values: Tensor) -> bool:
    """Whether the host may look at values without waiting for a device or breaking a graph."""
    return values.is_cpu and not (torch.compiler.is_compiling() or torch.jit.is_tracing())


def known_maximum(values: Tensor) -> float | None:
    """The largest value, to skip needless work; None where the host cannot read it for free."""
    if not is_readable(values):
        return None
    try:
        return float(values.max()) if values.numel() else 0.0
    except RuntimeError:  # torch.func.vmap hides values.
        return None


def surely_at_most(values: Tensor, limit: float) -> bool:
    """Whether the host can see for free that no value is NaN or above `limit`."""
    largest = known_maximum(values)
    return largest is not None and largest <= limit


def surely_none(flags: Tensor) -> bool:
    """Whether the host can see for free that no flag is set."""
    return surely_at_most(flags, 0)


def visibly_any(flags: Tensor) -> bool:
    """Whether a flag is set, for a refusal; False wherever torch hides values.

    It hides them under vmap, export and compile, and on the meta device. This waits for a GPU.
    """
    if flags.is_meta or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        return bool(flags.any())
    except RuntimeError:  # vmap, or a fake tensor.
        return False


def refuse_or_nan(value: Tensor, invalid: Tensor, message: Callable[[], str]) -> Tensor:
    """`value`, unless some of it is `invalid`: that raises, or is NaN where torch hides values."""
    if visibly_any(invalid):
        raise ValueError(message())
    return torch.where(invalid, torch.nan, value)


def widest_dtype(like: Tensor) -> torch.dtype:
    """float64, on every device that has it."""
    return torch.float32 if like.device.type == "mps" else torch.float64
