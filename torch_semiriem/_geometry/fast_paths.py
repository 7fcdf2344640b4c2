"""Quicker ways to what the public methods give, which a manifold may offer an optimizer."""

import abc
import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_semiriem._kernels import access, loading
from torch_semiriem._kernels.loading import Job
from torch_semiriem._kernels.step_rule import Scalar
from torch_semiriem._torch_internals import is_recorded_by_make_fx

# For a space and points like these, the results of its kernel and of the torch path.
Trial = Callable[[Any, Tensor], tuple[list[Tensor], list[Tensor]]]

_PLAIN_TYPES = (Tensor, torch.nn.Parameter, geoopt.ManifoldTensor, geoopt.ManifoldParameter)


def is_ours(kind: type) -> bool:
    """Whether this package defines the class, and not a user."""
    return kind.__module__.partition(".")[0] == __name__.partition(".")[0]


def has_fast_paths(manifold: Any) -> bool:
    """False for a user's subclass with geometry of its own, which a fast path would pass over."""
    return getattr(manifold, "_has_fast_paths", False)


def has_kernel(manifold: Any, job: Job, x: Tensor) -> bool:
    """Whether a kernel is made for `job` on the points `x`. It imports no compiler."""
    is_offered = has_fast_paths(manifold) and not torch.compiler.is_compiling()
    return is_offered and manifold._has_kernel(job, x) and loading.is_offered(job, x)


def may_fuse(
    manifold: Any, job: Job, x: Tensor, fused: bool | None = None, trial: Trial | None = None
) -> bool:
    """Whether a kernel may do `job`, and has loaded. `fused` is the user's option.

    A job that has a GPU kernel needs a `trial`, by which that is compared with the torch path.
    """
    if fused is False or not has_kernel(manifold, job, x):
        return False
    bound = None if trial is None else partial(trial, manifold, x)
    space: Any = type(manifold), manifold.p, manifold.q
    return loading.is_ready(job, x.dtype, x.device, space, bound)


def trial_points(manifold: Any, like: Tensor) -> tuple[Any, Tensor, Tensor]:
    """The quadric at radius 1, some of its points, and as many vectors. No generator is used."""
    space, width = copy.copy(manifold), like.shape[-1]
    space.radius = 1.0
    counts = torch.arange(1, 1 + 12 * width, dtype=like.dtype, device=like.device)
    points, vectors = counts.square().sin().view(2, 6, width) * (2 / width**0.5)
    return space, space.projx(points), vectors


def is_eager_and_plain(*tensors: Tensor) -> bool:
    """Whether a CPU kernel may read the tensors: they are on the CPU, and `is_eager`."""
    return all(tensor.is_cpu for tensor in tensors) and is_eager(*tensors)


def is_eager(*tensors: Tensor) -> bool:
    """Whether no trace or transform is at work, which would miss what depends on the values."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    if not all(map(_is_plain, tensors)):
        return False
    # Most modes are harmless, such as a default device, but make_fx records.
    if torch.overrides.has_torch_function(tensors) and is_recorded_by_make_fx():
        return False
    # Under torch.func.grad or a fake mode, even plain inputs have results that are not.
    return _is_plain(torch.empty(1, device="cpu"))


def is_transformed(tensor: Tensor) -> bool:
    """Whether it is a wrapper of `torch.func`, as under vmap."""
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(tensor) is not tensor


def _is_plain(tensor: Tensor) -> bool:
    """Whether the tensor is no more than the numbers at its address."""
    is_known = type(tensor) in _PLAIN_TYPES or is_ours(type(tensor))
    if not is_known or tensor.layout != torch.strided:
        return False
    try:
        has_memory = access.has_memory(tensor)
    except RuntimeError:
        # The wrappers of `torch.func`, and batched gradients, have no storage.
        return False
    if not has_memory or tensor.is_neg() or tensor.is_nested:
        return False
    if tensor.is_cuda and torch.cuda.is_current_stream_capturing():
        return False
    return forward_ad.unpack_dual(tensor).tangent is None


# A frame's coordinates: a tensor, or a named tuple of parts that it would take a pass to join.
Vector = Any


def by_parts(function: Callable[..., Tensor], *vectors: Vector) -> Vector:
    """Apply an elementwise function to vectors of one frame."""
    if isinstance(vectors[0], Tensor):
        return function(*vectors)
    return type(vectors[0])(*map(function, *vectors))


def joined(vector: Vector) -> Tensor:
    """The parts side by side, and by columns if the widest one is."""
    if isinstance(vector, Tensor):
        return vector
    widths = [part.shape[-1] for part in vector]
    if vector[widths.index(max(widths))].stride(-1) == 1:
        return torch.cat(vector, -1)
    return torch.cat([part.movedim(-1, 0) for part in vector]).movedim(0, -1)


class StepFrame(abc.ABC):
    """Coordinates of the tangent spaces at some points, in which SGD and Adam take one step.

    `u` and `v` are given in these coordinates, except to `coordinates`.
    """

    # Whether `retr_transp` gains from being told its `share`.
    uses_share = False

    @abc.abstractmethod
    def gradient(self, egrad: Tensor) -> Vector:
        """The coordinates of `egrad2rgrad`."""

    def coordinates(self, u: Tensor) -> Vector:
        """Those of an ambient vector that is tangent."""
        return u

    @abc.abstractmethod
    def square(self, u: Vector) -> Tensor:
        """`inner`, with the dimensions kept."""

    def component_square(self, u: Vector) -> Tensor:
        """`component_inner`."""
        return self.square(u)

    @abc.abstractmethod
    def retr(self, u: Vector) -> Tensor:
        """Where the step ends."""

    @abc.abstractmethod
    def retr_transp(self, u: Vector, v: Vector, share: Scalar | None) -> tuple[Tensor, Tensor]:
        """Where the step ends, and `v` as an ambient vector there. If given, `share v` is `u`."""
