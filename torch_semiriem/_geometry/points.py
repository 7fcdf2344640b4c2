"""The tensors that `random` and `origin` return, which know their manifold."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem._kernels.access import has_memory
from torch_semiriem._torch_internals import is_recorded_by_make_fx

# What `torch.save` writes, and all that `weights_only=True` reads. `pickle` uses a later one.
WEIGHTS_ONLY_PROTOCOL = 2


class _AnyManifoldTensor(type(Tensor)):  # type: ignore[misc]
    """`torch.testing.assert_close` compares two tensors only if one is of the other's class."""

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, geoopt.ManifoldTensor)


class Points(geoopt.ManifoldTensor, metaclass=_AnyManifoldTensor):
    """A `ManifoldTensor` that `torch.save` writes as a plain tensor, which loads anywhere."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        stand_in = self.detach()
        if protocol > WEIGHTS_ONLY_PROTOCOL:
            stand_in = geoopt.ManifoldTensor(stand_in, manifold=self.manifold)
        return stand_in.requires_grad_(self.requires_grad).__reduce_ex__(protocol)


def with_manifold(points: Tensor, manifold: geoopt.Manifold) -> Tensor:
    """`points` with their `.manifold`, except in a trace or transform, which takes no subclass."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or type(points) is not Tensor:
        return points
    if torch.overrides.has_torch_function((points,)) and is_recorded_by_make_fx():
        return points
    try:
        points.data_ptr()
    except RuntimeError:  # The wrappers of `torch.func` have no storage.
        return points
    return Points(points, manifold=manifold)


def is_same(a: Tensor, b: Tensor) -> bool:
    """Whether two tensors are one, or equal views of one. It reads no values."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        return a is b or (a.data_ptr() == b.data_ptr() and a.stride() == b.stride() and _is_real(a))
    except RuntimeError:  # The wrappers of `torch.func` have no storage.
        return False


def _is_real(tensor: Tensor) -> bool:
    """Empty, fake and meta tensors all share an address."""
    return tensor.numel() > 0 and has_memory(tensor)
