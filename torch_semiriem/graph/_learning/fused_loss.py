"""Hands the interval loss to its kernel, and shows autograd the result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._geometry import known_gradients
from torch_semiriem._geometry.fast_paths import is_eager_and_plain, may_fuse
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.manifolds.minkowski import Minkowski


def knows(space: SpaceForm) -> bool:
    """Whether the space's interval is that of Minkowski space or a quadric, and no other."""
    kind = type(space)
    is_plain = kind.interval is SpaceForm.interval
    return is_plain and kind._measure in (Minkowski._measure, Quadric._measure)


def applies(space: SpaceForm, points: Tensor) -> bool:
    return knows(space) and is_eager_and_plain(points) and may_fuse(space, "rank", points)


def rank(
    space: SpaceForm,
    unit: float,
    points: Tensor,
    task: tuple[Any, ...],
    in_torch: Callable[[Tensor], tuple[Tensor, Any]],
) -> tuple[Tensor, np.ndarray]:
    """The loss, and each row's closest negatives. `task` is what the kernel needs of the graph."""
    from torch_semiriem._kernels.cpu import ranking

    features, groups = _features(space, points, unit)
    table = features.detach().contiguous().numpy()
    losses, grad, closest = ranking.rank(table, groups, *task)
    loss = known_gradients.attach(
        points.new_tensor(losses.sum()),
        lambda features, points, known, upstream, _: (upstream * known, None, None),
        lambda features, points, known: in_torch(points)[0],
        *(features, points, torch.from_numpy(grad)),
    )
    return loss, closest


def _features(space: SpaceForm, points: Tensor, unit: float) -> tuple[Tensor, np.ndarray]:
    """The kernel's features, whose chord is in units, and their groups.

    On a quadric the chord is `(R₁ + r)(R₂ + r) |b₁ - b₂|² - R₁R₂ |t̂₁ - t̂₂|²`, with b in the
    Poincaré ball. Unlike the ambient form it does not cancel far from the origin.
    """
    if not isinstance(space, Quadric):
        groups = [(-1, -1, 0, space.p), (1, -1, space.p, space.p + space.q)]
        # The unit of flat space is 1.
        return points, np.array(groups, np.int64)
    point, free = space._point(points), 1 + space._free_width
    columns = [(point.height + space.radius) / unit, point.in_ball()]
    groups = [(space._sign, 0, 1, free)]
    if not space._one_sheet:
        columns += [point.height / unit, point.axis]
        groups.append((-space._sign, free, free + 1, free + 1 + space._round_width))
    return torch.cat(columns, -1), np.array(groups, np.int64)
