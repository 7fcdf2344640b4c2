"""Warning of points that no longer learn: held at the limit of their range, or never stepped."""

import warnings

import geoopt
import torch
from torch import Tensor

from torch_semiriem._torch_internals import sparse_indices
from torch_semiriem.optim._core import parameters
from torch_semiriem.optim._core.base import Entry
from torch_semiriem.optim._stepping.states import Update

# A look can cost as much as a fused step. The early ones catch a rate that is far too high.
_EARLY_LOOKS, _STEPS_BETWEEN_LOOKS = (8, 16, 32), 64
# Drops are counted in the first steps, and then at a period that no usual schedule shares.
_STEPS_BETWEEN_COUNTS = 17
# Chance alone seldom drops so many of one point's steps in a row.
_MOST_DROPS = 6


class PointWatch:
    """Warns once of each trouble of each parameter, and never waits for a GPU.

    There the answer to one look is copied in the background, and read at the next.
    """

    def __init__(self) -> None:
        self._drops: dict[Tensor, Tensor] = {}
        self._answers: dict[Tensor, Tensor] = {}
        self._told: tuple[set[Tensor], set[Tensor]] = set(), set()

    def look(self, updates: list[Update]) -> list[Update]:
        """Warn if it is time to. Those updates whose drops are to be counted come back changed."""
        watched, troubled = [], []
        for update in updates:
            step = update.step
            if step % _STEPS_BETWEEN_COUNTS == 0 or step < _EARLY_LOOKS[0]:
                update = self._counting(update)
            if step % _STEPS_BETWEEN_LOOKS == 0 or step in _EARLY_LOOKS:
                troubled.append((update.entry, self._troubles(update)))
            watched.append(update)
        for kind, advice in enumerate((_held_advice, _dropped_advice)) if troubled else ():
            told = self._told[kind]
            if new := [e for e, troubles in troubled if troubles[kind] and e.param not in told]:
                told.update(entry.param for entry in new)
                others = f" (and {len(new) - 1} more)" if len(new) > 1 else ""
                warnings.warn(f"{new[0].name}{others} {advice(new[0])}", stacklevel=5)
        return watched

    def _counting(self, update: Update) -> Update:
        x, param, ndim = update.x, update.entry.param, update.entry.manifold.ndim
        if not _is_watched(update):
            return update
        shape, drops = x.shape[: x.dim() - ndim] + (1,) * ndim, self._drops.get(param)
        if drops is None or (drops.shape, drops.dtype, drops.device) != (shape, x.dtype, x.device):
            with torch.inference_mode(False):
                drops = self._drops[param] = x.new_zeros(shape)
        return update._replace(moments=update.moments._replace(drops=drops))

    def _troubles(self, update: Update) -> list[bool]:
        """Whether a point is held, and whether one's steps are all dropped."""
        x, param, drops = update.x, update.entry.param, self._counting(update).moments.drops
        if drops is None:
            return [False, False]
        # The cost of a sparse step must follow the batch, and not the table.
        if update.grad.is_sparse:
            rows = sparse_indices(update.grad)[0]
            x, drops = x[rows], drops[rows]
        is_dropped = (drops >= _MOST_DROPS).any()
        held = [] if param in self._told[0] else _at_edge(update.entry.manifold, x)
        flags = torch.stack([sum(held, torch.zeros_like(is_dropped)), is_dropped])
        if param not in self._answers:
            with torch.inference_mode(False):
                blank = torch.zeros(2, dtype=torch.bool, device="cpu", pin_memory=x.is_cuda)
            self._answers[param] = blank
        return self._answers[param].copy_(flags, non_blocking=x.is_cuda).tolist()


def _is_watched(update: Update) -> bool:
    """A plain parameter has no points, and a count for each entry would double its size."""
    entry, x = update.entry, update.x
    has_points = not (parameters.is_plain(entry.manifold) or entry.param.is_complex())
    is_replayed = x.is_cuda and torch.cuda.is_current_stream_capturing()
    return has_points and parameters.has_values(x) and not is_replayed


def _at_edge(manifold: geoopt.Manifold, x: Tensor) -> list[Tensor]:
    """Whether any point is there, for each factor that has an edge."""
    if isinstance(manifold, geoopt.Scaled):
        return _at_edge(manifold.base, x)
    if isinstance(manifold, geoopt.ProductManifold):
        parts = enumerate(manifold.manifolds)
        return [f for i, m in parts for f in _at_edge(m, manifold.take_submanifold_value(x, i))]
    return [manifold.at_edge(x).any()] if hasattr(manifold, "at_edge") else []


def _held_advice(entry: Entry) -> str:
    return (
        f"has reached the edge of the numerical range of {entry.param.dtype} on {entry.manifold}, "
        "where steps outwards are held back; at_edge shows which points. Lower lr, or keep them "
        f"nearer the origin by weight_decay or a penalty{_wider(entry)}"
    )


def _dropped_advice(entry: Entry) -> str:
    return (
        "has a point whose steps are dropped again and again, so that it does not learn. Either "
        f"its gradient holds NaN or inf, or its step fails on {entry.manifold}. Set "
        f'nonfinite="raise" to find such a gradient, lower lr or set max_step{_wider(entry)}'
    )


def _wider(entry: Entry) -> str:
    return "" if entry.param.dtype is torch.float64 else ", or use float64"
