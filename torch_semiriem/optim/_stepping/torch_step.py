"""The torch path of a first-order step, for any manifold on any device."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._geometry.fast_paths import StepFrame, has_fast_paths
from torch_semiriem._kernels.step_rule import Moments, Scalar, StepRule, gradient_limit
from torch_semiriem.optim._core import parameters

Gradient = Callable[[geoopt.Manifold, Tensor, Tensor], Tensor]


def _frame_at(manifold: geoopt.Manifold, x: Tensor, gradient: Gradient) -> StepFrame:
    is_offered = has_fast_paths(manifold) and gradient is parameters.gradient
    own = manifold._step_frame(x) if is_offered else None
    return AmbientFrame(manifold, x, gradient) if own is None else own


class AmbientFrame(StepFrame):
    """The coordinates that a manifold's public methods work in."""

    def __init__(self, manifold: geoopt.Manifold, x: Tensor, gradient: Gradient) -> None:
        self._manifold, self._x, self._gradient = manifold, x, gradient

    def gradient(self, egrad: Tensor) -> Tensor:
        return self._gradient(self._manifold, self._x, egrad)

    def coordinates(self, u: Tensor) -> Tensor:
        return u

    def square(self, u: Tensor) -> Tensor:
        return self._manifold.inner(self._x, u, keepdim=True)

    def component_square(self, u: Tensor) -> Tensor:
        return self._manifold.component_inner(self._x, u)

    def retr(self, u: Tensor) -> Tensor:
        return self._manifold.retr(self._x, u)

    def retr_transp(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        return self._manifold.retr_transp(self._x, u, v)


# Below this many entries a step costs what its calls cost, whatever the layout.
_LARGE = 1 << 14
# Rows up to this width are too short for torch's vector loops, which then run along columns.
_NARROW = 24


def apply_rule(
    manifold: geoopt.Manifold,
    rule: StepRule,
    x: Tensor,
    grad: Tensor,
    moments: Moments,
    *,
    gradient: Gradient,
    checked: bool,
) -> None:
    """Step `x` and its moments in place.

    A point with a non-finite gradient stays, and so does its state. A point whose step overflows
    or fails stays too, but loses its momentum, which would otherwise fail again for ever.

    Args:
        manifold: Where the points lie.
        rule: The step.
        x: The points.
        grad: Dense, or sparse in its first dimension; then only its rows move.
        moments: The state.
        gradient: Turns a Euclidean gradient into a tangent one.
        checked: `grad` is known to be finite, and the host may look at values to save work.
    """
    if grad.is_sparse:
        (rows, values, leaders), tables = _summed_by_row(grad, checked), (x, *moments)
        points, touched = x[rows], Moments(*(None if m is None else m[rows] for m in moments))
        apply_rule(manifold, rule, points, values, touched, gradient=gradient, checked=checked)
        for table, result in zip(tables, (points, *touched), strict=True):
            if table is not None and result is not None:
                table[rows] = result[leaders]
        return
    if x.numel() == 0:
        return
    pieces: Iterable[Sequence[Any]] = [(x, grad, *moments)]
    is_cut = gradient is parameters.gradient and _gains_from_chunks(manifold, x)
    if is_cut:
        pieces = _chunks(x, grad, moments)
    by_columns = is_cut and x.shape[-1] <= _NARROW
    if by_columns:
        gradient = _gradient_by_columns
    for piece in pieces:
        points, pull, *old = map(_by_columns, piece) if by_columns else piece
        frame = _frame_at(manifold, points, gradient)
        results = _stepped(manifold, rule, frame, points, pull, Moments(*old), checked)
        for target, result in zip((piece[0], *piece[2:]), results, strict=True):
            if target is not None and result is not None:
                target.copy_(result)


def _summed_by_row(grad: Tensor, checked: bool) -> tuple[Tensor, Tensor, Tensor | slice]:
    """Row numbers, their gradients, and for each the place that holds its row's whole sum."""
    if checked:
        grad = grad.coalesce()
        return grad.indices()[0], grad.values(), slice(None)
    # Counting the distinct rows would wait for the device, so duplicates follow their first.
    rows, order = grad._indices()[0].sort(stable=True)
    leaders, values = torch.searchsorted(rows, rows), grad._values()[order]
    return rows, torch.zeros_like(values).index_add_(0, leaders, values), leaders


def _gains_from_chunks(manifold: geoopt.Manifold, x: Tensor) -> bool:
    """On the CPU, temporaries that fit the cache make a table's step faster as well as smaller."""
    is_table = x.dim() > 1 and not torch.compiler.is_compiling() and x.numel() >= _LARGE
    return is_table and x.is_cpu and has_fast_paths(manifold) and manifold._is_rowwise


def _chunks(x: Tensor, grad: Tensor, moments: Moments) -> Iterable[Sequence[Any]]:
    rows = parameters.rows_per_chunk(x, torch.get_num_threads())
    for start in range(0, len(x), rows):
        yield [None if t is None else t[start : start + rows] for t in (x, grad, *moments)]


def _gradient_by_columns(manifold: geoopt.Manifold, x: Tensor, egrad: Tensor) -> Tensor:
    return _by_columns(parameters.gradient(manifold, x, egrad))


def _by_columns(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.movedim(-1, 0).contiguous().movedim(0, -1)


def _stepped(
    manifold: geoopt.Manifold,
    rule: StepRule,
    frame: StepFrame,
    x: Tensor,
    grad: Tensor,
    old: Moments,
    checked: bool,
) -> tuple[Tensor | None, ...]:
    grad = -grad if rule.maximize else grad
    if rule.weight_decay:
        grad = grad.add(x, alpha=rule.weight_decay)
    usable = None
    is_curved = isinstance(manifold, SemiRiemannianManifold) and manifold._curved
    limit = gradient_limit(x.dtype) if is_curved else torch.finfo(x.dtype).max
    if not (checked and (parameters.is_plain(manifold) or _is_within(grad, limit))):
        largest = parameters.largest_entry(manifold, grad)
        usable = largest.isfinite()
        grad = torch.where(usable, grad / (largest / limit).clamp_min(1), 0)

    step, share, new = _propose(manifold, rule, frame, frame.gradient(grad), old)
    if new.first is None:
        y = frame.retr(step)
    else:
        y, carried = frame.retr_transp(step, new.first, share)
        new = new._replace(first=carried)

    results = [result for result in (y, new.first, new.second) if result is not None]
    if usable is None:
        if all(math.isfinite(result.sum()) for result in results):
            return y, *new
        usable = x.new_ones((), dtype=torch.bool)
    accepted = usable
    for result in results:
        accepted = accepted & parameters.largest_entry(manifold, result).isfinite()
    if old.first is not None:
        old = old._replace(first=torch.where(usable, 0, old.first))
    return tuple(
        None if now is None or before is None else torch.where(accepted, now, before)
        for now, before in zip((y, *new), (x, *old), strict=True)
    )


def _is_within(tensor: Tensor, limit: float) -> bool:
    low, high = torch.aminmax(tensor)
    return -limit <= low.item() and high.item() <= limit


def _propose(
    manifold: geoopt.Manifold, rule: StepRule, frame: StepFrame, tangent: Tensor, old: Moments
) -> tuple[Tensor, Scalar | None, Moments]:
    """The step and the moments before transport, as `StepRule` defines them.

    Between them comes the step's ratio to the first moment, for a frame that can use it.
    """
    first, second, peak = old
    direction, rate, divisors = tangent, rule.rate, []
    if first is not None:
        first = _blend(rule.decay, frame.coordinates(first), rule.gain, tangent)
        direction = tangent + rule.decay * first if rule.nesterov else first
    if second is not None:
        # A geoopt manifold's square can round below zero.
        square = frame.component_square(tangent).clamp_min(0)
        second = _blend(rule.square_decay, second, 1 - rule.square_decay, square)
        peak = None if peak is None else torch.maximum(peak, second)
        root = (second if peak is None else peak).sqrt()
        divisors.append(root / rule.root_correction + rule.eps)
        direction = direction / divisors[-1]
    if rule.max_step is not None:
        # Measured at unit size, so that the square does not overflow.
        size = parameters.largest_entry(manifold, direction).clamp_min(
            torch.finfo(tangent.dtype).tiny
        )
        divisors.append(size)
        direction = direction / size
        length = frame.square(direction).clamp_min(0).sqrt()
        rate = torch.minimum(rate * size, rule.max_step / length)
    is_along = first is not None and not (rule.nesterov or isinstance(frame, AmbientFrame))
    share = functools.reduce(operator.truediv, divisors, -rate) if is_along else None
    return -rate * direction, share, Moments(first, second, peak)


def _blend(decay: float, old: Tensor, gain: Scalar, new: Tensor) -> Tensor:
    if isinstance(gain, Tensor):
        return decay * old + gain * new
    return torch.add(decay * old, new, alpha=gain)
