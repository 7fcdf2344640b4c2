"""Hands a quadric's lengths to the fused kernel.

The kernel gives values and first derivatives of ordinary tensors. All else takes torch's path.
"""

import functools
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, get_args

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry import known_gradients
from torch_semiriem._geometry.blocks import pulled_back
from torch_semiriem._geometry.fast_paths import is_eager, may_fuse, trial_points
from torch_semiriem._geometry.quadric.chart import Layout
from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._kernels import loading
from torch_semiriem._kernels.specs import MEASURES, Task
from torch_semiriem._numerics.elementary import cusp_width

# A matrix product needs so many rows on either side to repay its passes over the points.
_FEWEST_ROWS = 16
# It needs so many pairs times coordinates to repay its hundred calls: off the CPU, and on it.
_LEAST_WORK = 1 << 26, 1 << 20


def applies(space: geoopt.Manifold, x: Tensor, y: Tensor, smooth: float | Tensor) -> bool:
    """Whether the kernel can take this very call."""
    return (
        not isinstance(smooth, Tensor)
        and x.dtype == y.dtype
        and x.device == y.device
        and is_eager(x, y)
        and x.numel() > 0
        and y.numel() > 0
        and may_fuse(space, "measure", x, trial=_trial)
    )


def beats_a_product(space: geoopt.Manifold, x: Tensor, y: Tensor, smooth: float | Tensor) -> bool:
    """Whether the kernel takes all pairs of these rows, and sooner than a matrix product."""
    # The sizes are not looked at under a trace, which would be tied to them.
    if not is_eager(x, y):
        return False
    rows, least_work = min(x.shape[-2], y.shape[-2]), _LEAST_WORK[x.is_cpu]
    is_small = rows < _FEWEST_ROWS or rows * max(x.numel(), y.numel()) < least_work
    return is_small and applies(space, x, y, smooth)


def measure(space: Any, kind: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
    """`kind` between broadcast points of a quadric."""
    in_torch = functools.partial(space._measure_in_torch, kind, smooth=smooth)
    sizes = list(zip_longest(x.shape[-2::-1], y.shape[-2::-1], fillvalue=1))
    if any(left != right and 1 not in (left, right) for left, right in sizes):
        # Let torch report the mismatch, in the words that users know.
        return in_torch(x, y)
    batch, dtype = tuple(max(pair) for pair in reversed(sizes)), x.dtype
    layout: Layout = space._layout
    task = Task(MEASURES.index(kind), *layout, float(smooth), cusp_width(dtype), False)
    kernel = loading.kernel_for("measure", x)

    def gradients(x: Tensor, y: Tensor, *others: Any) -> Sequence[Tensor | None]:
        # A solver asks in float64, for which the kernel may not have loaded.
        if x.dtype is dtype or applies(space, x, y, smooth):
            return kernel.gradients(task, x, y, *others)
        return pulled_back(in_torch, x, y, *others)

    with torch.no_grad():
        value = kernel.values(task, x, y, batch)
    return known_gradients.attach(value, gradients, in_torch, x, y)


def _trial(space: Any, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Each measure between broadcast points and its gradients, by the kernel and by torch."""
    space, points, weights = trial_points(space, like)
    x, y = points[:2, None].requires_grad_(), points[2:].requires_grad_()
    results: tuple[list[Tensor], list[Tensor]] = [], []
    for kind in get_args(Measure):
        smooth = 0.5 if kind == "dissimilarity" else 0.0
        # In float32 the torch path itself would miss, on a pair near the light cone.
        expected = space._measure_in_torch(kind, x.double(), y.double(), smooth).to(x.dtype)
        for value, own in zip((measure(space, kind, x, y, smooth), expected), results, strict=True):
            own += [value, *torch.autograd.grad((value * weights[2:, 0]).sum(), (x, y))]
    return results
