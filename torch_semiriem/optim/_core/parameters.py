"""One view of a parameter's points, on our manifolds, geoopt's or none, for every optimizer."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._kernels.access import has_memory
from torch_semiriem._torch_internals import is_fake
from torch_semiriem.optim._core import complex_points, distributed

EUCLIDEAN = geoopt.Euclidean()
# A point is clearly off when this share of its size is wrong; float32's rounding is far less.
_CLEARLY_OFF = 1e-3
# Working on about this many entries at a time keeps a large table's temporaries small.
CHUNK = 1 << 19


def is_plain(manifold: geoopt.Manifold) -> bool:
    return isinstance(manifold, geoopt.Euclidean)


def is_flat(manifold: geoopt.Manifold) -> bool:
    is_ours = isinstance(manifold, SemiRiemannianManifold)
    return not manifold._curved if is_ours else is_plain(manifold)


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or is_fake(tensor))


def takes_over_dispatch(tensor: Tensor) -> bool:
    """Whether it is of a subclass that may keep its numbers anywhere, or have none."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def is_ordinary(tensor: Tensor) -> bool:
    """Whether it is a dense array with numbers at its address."""
    is_dense = not (tensor.is_sparse or takes_over_dispatch(tensor))
    return is_dense and has_values(tensor) and has_memory(tensor)


def real_part(tensor: Tensor) -> Tensor:
    """A view of this process's part, in which a complex number is two real ones."""
    tensor = distributed.local(tensor)
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def gradient(manifold: geoopt.Manifold, x: Tensor, egrad: Tensor) -> Tensor:
    """The companion's gradient. `egrad` is left alone, though geoopt's Lorentz writes to it."""
    is_safe = is_plain(manifold) or isinstance(manifold, SemiRiemannianManifold)
    return manifold.egrad2rgrad(x, egrad if is_safe else egrad.clone())


def largest_entry(manifold: geoopt.Manifold, tensor: Tensor) -> Tensor:
    """Each point's largest absolute entry, NaN if it has one, shaped to broadcast against it."""
    size = tensor.abs()
    return size.amax(tuple(range(-manifold.ndim, 0)), keepdim=True) if manifold.ndim else size


def check_layout(manifold: geoopt.Manifold, param: Tensor, name: str) -> None:
    """Refuse a parameter whose dtype or shape does not fit its manifold."""
    if is_plain(manifold) and (param.is_floating_point() or param.is_complex()):
        return
    if complex_points.are_complex(manifold):
        if param.dtype not in (torch.complex64, torch.complex128):
            raise TypeError(f"{name} is {param.dtype}, but {manifold} needs a complex dtype")
    elif not param.is_floating_point():
        raise TypeError(f"{name} needs a floating-point dtype, got {param.dtype}")
    if param.dtype.to_real() not in (torch.float32, torch.float64) and not is_flat(manifold):
        raise TypeError(
            f"{name} is {param.dtype}, which cannot resolve points of {manifold}: keep these "
            "parameters in float32 (autocast around the model works)"
        )
    fits, reason = manifold.check_point(param, explain=True)
    if not fits:
        raise ValueError(f"{name} has the wrong shape: {reason}")


def chunks(manifold: geoopt.Manifold, x: Tensor) -> Sequence[Tensor]:
    """Views of whole points that together make up `x`."""
    if x.dim() <= manifold.ndim or x.numel() == 0:
        return [x]
    return x.split(rows_per_chunk(x))


def rows_per_chunk(x: Tensor, threads: int = 1) -> int:
    return -(-len(x) // max(1, round(x.numel() / (CHUNK * threads))))


def require_on_manifold(manifold: geoopt.Manifold, x: Tensor, name: str) -> None:
    """Raise `ValueError` if some point of `x` is clearly off its manifold."""
    if is_plain(manifold) or not has_values(x) or x.numel() == 0:
        return
    for chunk in chunks(manifold, x):
        try:
            fits, reason = manifold.check_point_on_manifold(
                chunk, explain=True, atol=_CLEARLY_OFF, rtol=_CLEARLY_OFF
            )
        except RuntimeError:
            if isinstance(manifold, SemiRiemannianManifold):
                raise
            # geoopt's Lorentz raises unless its curvature has the dtype of the points.
            fits, reason = False, "projx would move it"
        if not fits and not _survives_projection(manifold, chunk):
            raise ValueError(
                f"{name} is not on {manifold}: {reason}. Start it from manifold.projx(...). "
                "If it was trained on another manifold or curvature, use that one instead"
            )


def _survives_projection(manifold: geoopt.Manifold, x: Tensor) -> bool:
    """A second opinion for geoopt's checks, which ignore a point's size and so fail far out."""
    if isinstance(manifold, SemiRiemannianManifold) or not x.isfinite().all():
        return False
    moved = largest_entry(manifold, manifold.projx(x) - x)
    return bool((moved <= _CLEARLY_OFF * largest_entry(manifold, x)).all())


def from_points(points: Any, manifold: Any, name: str) -> tuple[list[Tensor], list[dict[str, Any]]]:
    """Trainable copies of one tensor or several, and a named group for each."""
    tensors = [points] if isinstance(points, Tensor) else points
    if not (isinstance(tensors, list | tuple) and tensors) or not all(
        isinstance(tensor, Tensor) for tensor in tensors
    ):
        raise TypeError(f"{name} must be a tensor or a sequence of tensors, got {points!r}")
    is_one = isinstance(manifold, geoopt.Manifold) or not isinstance(manifold, list | tuple)
    manifolds = [manifold] * len(tensors) if is_one else manifold
    if len(manifolds) != len(tensors):
        raise ValueError(f"{name} has {len(tensors)} tensors, but got {len(manifolds)} manifolds")
    params, groups = [], []
    for index, (tensor, given) in enumerate(zip(tensors, manifolds, strict=True)):
        label = name if tensor is points else f"{name}[{index}]"
        if not tensor.is_complex():
            _arguments.floating(label, tensor.dtype)
        param = tensor.detach().as_subclass(Tensor).clone(memory_format=torch.contiguous_format)
        params.append(param.requires_grad_())
        own = getattr(tensor, "manifold", None)
        chosen = own if given is None else given
        groups.append({"params": [param], "param_names": [label], "manifold": chosen})
    return params, groups


@torch.no_grad()
def project(manifold: geoopt.Manifold, param: Tensor) -> None:
    """Put this process's part of `param` back on its manifold, in place."""
    for chunk in chunks(manifold, distributed.local(param)):
        chunk.copy_(manifold.projx(chunk))
