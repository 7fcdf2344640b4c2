"""Where fused lengths are offered. No kernel exists yet, so all take the torch path."""

from collections.abc import Callable

from torch import Tensor

from torch_semiriem.manifolds.quadric_chart import Layout
from torch_semiriem.manifolds.space_form import Measure

TorchPath = Callable[[Measure, Tensor, Tensor, float | Tensor], Tensor]


def measure(
    layout: Layout, kind: Measure, x: Tensor, y: Tensor, smooth: float | Tensor, in_torch: TorchPath
) -> Tensor:
    return in_torch(kind, x, y, smooth)


measure_all_pairs = measure
