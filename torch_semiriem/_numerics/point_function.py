"""A user's function of one point, made to take batches and to give derivatives."""

import functools
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from torch_semiriem._numerics.precision import call_exactly
from torch_semiriem._numerics.torch_modes import Method, without_autocast


def differentiating(method: Method) -> Method:
    """Run a method that uses `torch.func` outside autocast, and outside inference mode.

    In that mode torch 2.9 gives zeros for every derivative.
    """

    @functools.wraps(method)
    def wrapped(self: Any, *tensors: Tensor) -> Any:
        if torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling():
            raise RuntimeError(
                "this method differentiates the space's function with torch.func, which "
                "torch.export cannot trace. Call it outside the exported module, or compile that"
            )
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return method(self, *tensors)
        with torch.inference_mode(False), torch.no_grad():
            return method(self, *(tensor.clone() for tensor in tensors))

    return without_autocast(cast(Method, wrapped))


class PointFunction:
    """Holds a callable outside the module tree, so that a network's weights stay the user's.

    Derivatives come from `torch.func`, which works under `torch.no_grad` and under autograd alike.

    Args:
        role: The name of the argument that gave `function`, for messages.
        function: Maps one point to a tensor.
        shape: The shape of that tensor.
    """

    def __init__(
        self, role: str, function: Callable[[Tensor], Tensor], shape: tuple[int, ...]
    ) -> None:
        if not callable(function):
            raise TypeError(f"{role} must be a function of one point, got {function!r}")
        self.role, self.function, self.shape = role, function, shape

    def __repr__(self) -> str:
        function = self.function
        while isinstance(function, functools.partial):
            function = function.func
        return f"{self.role}={getattr(function, '__qualname__', type(function).__qualname__)}"

    @without_autocast
    def __call__(self, x: Tensor) -> Tensor:
        if x.numel() == 0:
            return x.new_zeros(*x.shape[:-1], *self.shape)
        if x.dim() == 1:
            return self._at(x)
        rows = x.flatten(0, -2)
        try:
            values = torch.func.vmap(self._at)(rows)
        except RuntimeError:
            # vmap refuses `if` on values and writes into a fresh tensor. A true fault in the
            # function is raised again here.
            values = torch.stack([self._at(row) for row in rows])
        return values.reshape(*x.shape[:-1], *self.shape)

    @differentiating
    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For a scalar function, its value and gradient at each point."""
        value, pull, *_ = torch.func.vjp(self, x)
        return value, pull(torch.ones_like(value))[0]

    def _at(self, point: Tensor) -> Tensor:
        value = call_exactly(self.function, point)
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(f"{self.role} must return a real tensor, got {value!r}")
        if value.shape != self.shape and (self.shape or value.numel() != 1):
            raise ValueError(
                f"{self.role} must map a point of shape {tuple(point.shape)} to a tensor of shape "
                f"{self.shape}, got {tuple(value.shape)}"
            )
        # No iteration reaches the point's precision on values that have less.
        if value.is_floating_point() and value.itemsize < point.itemsize:
            raise TypeError(
                f"{self.role} returned {value.dtype} for a {point.dtype} point, which loses "
                "digits: create its constants with dtype=x.dtype"
            )
        return value.to(point.dtype).reshape(self.shape)
