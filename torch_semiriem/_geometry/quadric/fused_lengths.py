"""Hands a quadric's lengths to the fused kernel.

The kernel gives values and first derivatives of ordinary CPU tensors. All else takes torch's path.
"""

import functools
from collections.abc import Callable
from itertools import zip_longest

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry import known_gradients
from torch_semiriem._geometry.fast_paths import is_eager_and_plain, may_fuse
from torch_semiriem._geometry.quadric.chart import Layout
from torch_semiriem._geometry.space_form import Measure
from torch_semiriem._numerics.elementary import cusp_width

TorchPath = Callable[[Measure, Tensor, Tensor, float | Tensor], Tensor]

# A matrix product needs so many rows on either side to repay its passes over the points, and so
# many pairs times coordinates to repay its hundred calls of torch.
_FEWEST_ROWS, _LEAST_WORK = 16, 1 << 20


def applies(space: geoopt.Manifold, x: Tensor, y: Tensor, smooth: float | Tensor) -> bool:
    """Whether the kernel can take this very call."""
    return (
        not isinstance(smooth, Tensor)
        and x.dtype == y.dtype
        and is_eager_and_plain(x, y)
        and x.numel() > 0
        and y.numel() > 0
        and may_fuse(space, "measure", x)
    )


def beats_a_product(space: geoopt.Manifold, x: Tensor, y: Tensor, smooth: float | Tensor) -> bool:
    """Whether the kernel takes all pairs of these rows, and sooner than a matrix product."""
    # The sizes are not looked at under a trace, which would be tied to them.
    if not is_eager_and_plain(x, y):
        return False
    rows = min(x.shape[-2], y.shape[-2])
    is_small = rows < _FEWEST_ROWS or rows * max(x.numel(), y.numel()) < _LEAST_WORK
    return is_small and applies(space, x, y, smooth)


def measure(
    layout: Layout, kind: Measure, x: Tensor, y: Tensor, smooth: float | Tensor, in_torch: TorchPath
) -> Tensor:
    """`kind` between broadcast points."""
    from torch_semiriem._kernels.cpu import broadcast_pairs, lengths

    sizes = list(zip_longest(x.shape[-2::-1], y.shape[-2::-1], fillvalue=1))
    if any(left != right and 1 not in (left, right) for left, right in sizes):
        # Let torch report the mismatch, in the words that users know.
        return in_torch(kind, x, y, smooth)
    batch = tuple(max(pair) for pair in reversed(sizes))
    number, cusp = lengths.MEASURES.index(kind), cusp_width(x.dtype)
    task = lengths.Task(number, *layout, float(smooth), cusp, False)
    with torch.no_grad():
        value = broadcast_pairs.values(task, x, y, batch)
    gradients = functools.partial(broadcast_pairs.gradients, task)
    return known_gradients.attach(value, gradients, lambda x, y: in_torch(kind, x, y, smooth), x, y)
