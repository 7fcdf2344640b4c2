"""What a manifold accepts: the shapes and dtypes of its tensors, and who is a member."""

import abc
import inspect
from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.fast_paths import is_ours
from torch_semiriem._numerics.elementary import membership_tolerance
from torch_semiriem._numerics.torch_modes import without_autocast

Verdict = tuple[bool, str | None]


class CheckedManifold(geoopt.Manifold):
    """A `geoopt.Manifold` with one shape of point, and tolerances that follow dtype and size."""

    # Curved geometry needs more digits than float16 and bfloat16 have.
    _curved = True
    _hint_for_none = ""

    def __init__(self, *point_shape: int) -> None:
        super().__init__()
        self.point_shape = point_shape
        self.ndim = len(point_shape)
        self.name = type(self).__name__

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Under autocast an encoder gives 16 bits, so every public method of ours takes them.
        for name, method in list(vars(cls).items()):
            if is_ours(cls) and inspect.isfunction(method) and not name.startswith("_"):
                setattr(cls, name, without_autocast(method))

    def __repr__(self) -> str:
        # Optimizer checkpoints identify their manifold by this text: keep it stable.
        return f"{self.name}({self.extra_repr()})"

    # geoopt's checks default to a tolerance of 1e-5 whatever the dtype; 0 selects ours.

    def check_point_on_manifold(
        self, x: Tensor, *, explain: bool = False, atol: float = 0.0, rtol: float = 0.0
    ) -> Any:
        """Whether all points lie on the manifold, relative to their size and dtype.

        `atol` and `rtol` can only widen the tolerance: 1e-4 in float32, 1.5e-10 in float64.
        """
        return super().check_point_on_manifold(x, explain=explain, atol=atol, rtol=rtol)

    def assert_check_point_on_manifold(
        self, x: Tensor, *, atol: float = 0.0, rtol: float = 0.0
    ) -> None:
        """Raise `ValueError` unless `check_point_on_manifold` holds."""
        super().assert_check_point_on_manifold(x, atol=atol, rtol=rtol)

    def check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 0.0, rtol: float = 0.0, **options: bool
    ) -> Any:
        """Whether all vectors are tangent, relative to their size and dtype."""
        return super().check_vector_on_tangent(x, u, atol=atol, rtol=rtol, **options)

    def assert_check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 0.0, rtol: float = 0.0, **options: bool
    ) -> None:
        """Raise `ValueError` unless `check_vector_on_tangent` holds."""
        super().assert_check_vector_on_tangent(x, u, atol=atol, rtol=rtol, **options)

    # What a subclass supplies.

    @abc.abstractmethod
    def _point_error(self, x: Tensor) -> Tensor:
        """How far each point is from the manifold, relative to its size."""

    def _tangent_error(self, x: Tensor, u: Tensor) -> Tensor:
        """How far each vector is from the tangent space, relative to its size."""
        size = self._largest_entry(u).clamp_min(torch.finfo(u.dtype).tiny)
        return self._largest_entry(u - self.proju(x, u)) / size

    # Helpers for subclasses.

    def _validate(self, *tensors: Tensor) -> None:
        """Refuse points or vectors of the wrong type, dtype or shape."""
        for tensor in tensors:
            if not isinstance(tensor, Tensor):
                hint = self._hint_for_none if tensor is None else ""
                raise TypeError(f"{self} expects tensors, got {type(tensor).__name__}{hint}")
            self._validate_dtype(tensor.dtype)
            if tensor.shape[-self.ndim :] != self.point_shape:
                raise ValueError(self._check_shape(tensor.shape, "a tensor")[1])

    def _broadcast(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Validate points and vectors, and expand them to one shape."""
        self._validate(*tensors)
        return torch.broadcast_tensors(*tensors)

    def _validate_dtype(self, dtype: torch.dtype) -> None:
        if dtype in (torch.float32, torch.float64):
            return
        _arguments.floating(str(self), dtype)
        if self._curved:
            raise TypeError(
                f"{dtype} cannot resolve points of {self}: keep these parameters in float32, "
                "and convert other tensors with .float(), as autocast around the call would"
            )

    def _require_one(self, *tensors: Tensor) -> None:
        self._validate(*tensors)
        for tensor in tensors:
            if tensor.dim() != self.ndim:
                raise ValueError(
                    f"expected one point or vector of shape {self.point_shape}, "
                    f"got a batch of shape {tuple(tensor.shape)}"
                )

    def _largest_entry(self, tensor: Tensor) -> Tensor:
        return tensor.abs().flatten(-self.ndim).amax(-1)

    # geoopt's hooks.

    def _check_shape(self, shape: Sequence[int], name: str) -> Verdict:
        if tuple(shape[-self.ndim :]) == self.point_shape:
            return True, None
        ending = ", ".join(map(str, self.point_shape))
        return False, f"{self} expects the shape (..., {ending}), but {name} has {tuple(shape)}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 0.0, rtol: float = 0.0
    ) -> Verdict:
        self._validate(x)
        return _judge(x, self._point_error(x.detach()), max(atol, rtol), "the manifold")

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 0.0, rtol: float = 0.0
    ) -> Verdict:
        self._validate(x, u)
        error = self._tangent_error(x.detach(), u.detach())
        return _judge(u, error, max(atol, rtol), "the tangent space")


def _judge(tensor: Tensor, error: Tensor, tolerance: float, target: str) -> Verdict:
    if not tensor.isfinite().all():
        return False, "it holds NaN or inf"
    tolerance = max(tolerance, membership_tolerance(tensor.dtype))
    if (error <= tolerance).all():
        return True, None
    return False, f"it misses {target} by {error.max():.2g} of its size (allowed: {tolerance:.2g})"
