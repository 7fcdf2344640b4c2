"""R^n with the Hessian of a function as its scalar product."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_semiriem._numerics.point_function import PointFunction, differentiating
from torch_semiriem.manifolds.metric_field import MetricField


class HessianMetric(MetricField):
    """R^n, or the part of it where `potential` is finite, with `<u, v> = uᵀ ∇²potential(x) v`.

    With the cost as the potential, `-[Df]⁺ = -|∇²f|⁻¹ ∇f` is Newton's step with its negative
    curvature reversed, which leaves a saddle, and `SemiRiemCG` is the paper's Newton-CG hybrid.
    With a barrier as the potential, iterates stay inside it.

    Args:
        n: The dimension.
        potential: Maps one point, of shape `(n,)`, to a scalar, in torch operations. It need not
            be convex. Checkpoints know it by its name alone.
        floor: As in `MetricField`.
    """

    def __init__(
        self, n: int, potential: Callable[[Tensor], Tensor], *, floor: float | None = None
    ) -> None:
        source = PointFunction("potential", potential, ())
        super().__init__(n, functools.partial(_hessian, source), floor=floor)
        self._source = source


@differentiating
def _hessian(potential: PointFunction, point: Tensor) -> Tensor:
    def gradient(at: Tensor) -> tuple[Tensor, Tensor]:
        return potential.value_and_gradient(at)[::-1]

    hessian, value = torch.func.jacrev(gradient, has_aux=True)(point)
    # The formula for the Hessian of a logarithm holds beyond its domain too.
    return torch.where(value.isfinite(), hessian, torch.nan)
