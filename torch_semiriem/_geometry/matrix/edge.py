"""A first-order step that slides along the edge of a dtype's range, where `retr` gives NaN."""

import math

import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import StepFrame
from torch_semiriem._geometry.matrix.base import ConstrainedMatrices, condition_limit
from torch_semiriem._kernels.step_rule import Scalar
from torch_semiriem._numerics.torch_modes import known_maximum, without_autocast

# A matrix with less room than this, which is half the limit, is pulled in to make room.
_MARGIN = math.log(2) / 2


class SlidingFrame(StepFrame):
    """Takes a step that fails again, cut to the room that is left. The matrix loses its momentum.

    Where the host cannot see a failure for free, every step would have to be taken twice. There
    the NaN stands, and the optimizer rejects the step.
    """

    def __init__(self, space: ConstrainedMatrices, x: Tensor) -> None:
        self._space, self._x = space, x

    def gradient(self, egrad: Tensor) -> Tensor:
        return self._space.egrad2rgrad(self._x, egrad)

    def square(self, u: Tensor) -> Tensor:
        return self._space.inner(self._x, u, keepdim=True)

    def retr(self, u: Tensor) -> Tensor:
        y = self._move(u)
        failed = _failures(y)
        return y if failed is None else torch.where(failed, self._slide(u), y)

    def retr_transp(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        y, carried = self._move_and_carry(u, v, share)
        failed = _failures(y)
        if failed is None:
            return y, carried
        return torch.where(failed, self._slide(u), y), torch.where(failed, 0, carried)

    def _move(self, u: Tensor) -> Tensor:
        return self._space.retr(self._x, u)

    def _move_and_carry(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        return self._space.retr_transp(self._x, u, v)

    @without_autocast
    def _slide(self, u: Tensor) -> Tensor:
        # A step of length s multiplies a condition number by at most exp(2s).
        condition = self._space._inspect(self._x).condition[..., None, None]
        room = (condition_limit(u.dtype) / condition).log().clamp_min(0) / 2
        pull = (_MARGIN - room).clamp_min(0)
        return self._move(self._cut(u, room) - self._cut(self.gradient(self._x), pull))

    def _cut(self, u: Tensor, length: Tensor) -> Tensor:
        # Measured at unit size, so that the square does not overflow.
        size = u.abs().amax((-2, -1), keepdim=True).clamp_min(1)
        unit = u / size
        norm = self.square(unit).clamp_min(torch.finfo(u.dtype).tiny).sqrt()
        return unit * size.minimum(length / norm)


def _failures(y: Tensor) -> Tensor | None:
    """Which steps have failed; None if none has, or the host cannot see it for free."""
    largest = known_maximum(y)
    if largest is None or not math.isnan(largest):
        return None
    return y.isnan().any((-2, -1), keepdim=True)
