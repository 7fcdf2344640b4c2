"""The torch path of a first-order step, for any manifold on any device."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._geometry.fast_paths import StepFrame, by_parts, has_fast_paths
from torch_semiriem._kernels.step_rule import Moments, Scalar, StepRule, gradient_limit
from torch_semiriem._numerics.elementary import narrow_by_columns
from torch_semiriem._torch_internals import copy_each, sparse_indices, sparse_values
from torch_semiriem.optim._core import complex_points, parameters
from torch_semiriem.optim._stepping.formula import Formula, propose

Gradient = Callable[[geoopt.Manifold, Tensor, Tensor], Tensor]


class Write(NamedTuple):
    """New values for a tensor, or for some `rows` of it."""

    target: Tensor
    values: Tensor
    rows: Tensor | slice | None = None


class Extras(NamedTuple):
    """What the torch path needs beside a `StepRule`.

    Attributes:
        formula: Makes the step and the new moments of a tangent gradient.
        gradient: Turns a Euclidean gradient into a tangent one.
        checked: The gradient is known to be finite, and the host may look at values to save work.
        shrink: The share of each point's distance from the origin that decays, if any does.
        project: End with `projx`.
    """

    formula: Formula = propose
    gradient: Gradient = parameters.gradient
    checked: bool = False
    shrink: Scalar | None = None
    project: bool = False


def may_raise(manifold: geoopt.Manifold) -> bool:
    """Whether a step runs a user's code or a factorisation, which can fail with an error."""
    if has_fast_paths(manifold):
        return manifold._curved and not manifold._is_rowwise
    return type(manifold) is not geoopt.Euclidean


def drifts(manifold: geoopt.Manifold) -> bool:
    """Whether steps may gather rounding. Ours end on the manifold, and an open set has no off."""
    is_open = isinstance(manifold, geoopt.Euclidean | geoopt.SymmetricPositiveDefinite)
    is_exact = is_open or isinstance(manifold, SemiRiemannianManifold)
    return not (is_exact or complex_points.are_complex(manifold))


def can_shrink(manifold: geoopt.Manifold) -> bool:
    """Whether it is flat, a quadric, or our product of such spaces."""
    if not isinstance(manifold, SemiRiemannianManifold):
        return parameters.is_plain(manifold)
    if hasattr(manifold, "spaces"):
        return all(map(can_shrink, manifold.spaces))
    return hasattr(manifold, "radius") or not manifold._curved


class AmbientFrame(StepFrame):
    """The coordinates that a manifold's public methods work in."""

    def __init__(self, manifold: geoopt.Manifold, x: Tensor, gradient: Gradient) -> None:
        self._manifold, self._x, self._gradient = manifold, x, gradient

    def gradient(self, egrad: Tensor) -> Tensor:
        return self._gradient(self._manifold, self._x, egrad)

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


def apply_rule(
    manifold: geoopt.Manifold,
    rule: StepRule,
    x: Tensor,
    grad: Tensor,
    moments: Moments,
    extras: Extras,
) -> list[Write]:
    """Step `x` and its moments, once the result is passed to `commit`.

    A point with a non-finite gradient stays, and so does its state. A point whose step overflows
    or fails stays too, but loses its momentum, which would otherwise fail again for ever. Of a
    sparse gradient only the rows move. A large table that cannot raise is written at once.
    """
    if grad.is_sparse:
        (rows, values, leaders), tables = _summed_by_row(grad, extras.checked), (x, *moments)
        points, touched = x[rows], Moments(*(None if m is None else m[rows] for m in moments))
        commit(apply_rule(manifold, rule, points, values, touched, extras))
        return _writes(
            tables, [None if t is None else t[leaders] for t in (points, *touched)], rows
        )
    if x.numel() == 0:
        return []
    if not (extras.gradient is parameters.gradient and _gains_from_chunks(manifold, x)):
        return _writes((x, *moments), _stepped(manifold, rule, x, grad, moments, extras))
    size = parameters.rows_per_chunk(x, torch.get_num_threads())
    for part in (slice(start, start + size) for start in range(0, len(x), size)):
        old = Moments(*(None if m is None else narrow_by_columns(m[part]) for m in moments))
        points, pull = narrow_by_columns(x[part]), narrow_by_columns(grad[part])
        results = _stepped(manifold, rule, points, pull, old, extras)
        commit(_writes((x, *moments), results, part))
    return []


def commit(writes: list[Write]) -> None:
    if whole := [write for write in writes if write.rows is None]:
        copy_each([write.target for write in whole], [write.values for write in whole])
    for target, values, rows in writes:
        if rows is not None:
            target[rows] = values


def _writes(targets: Sequence[Any], results: Sequence[Any], rows: Any = None) -> list[Write]:
    pairs = zip(targets, results, strict=True)
    return [Write(target, result, rows) for target, result in pairs if target is not None]


def _summed_by_row(grad: Tensor, checked: bool) -> tuple[Tensor, Tensor, Tensor | slice]:
    """Row numbers, their gradients, and for each the place that holds its row's whole sum."""
    if checked:
        grad = grad.coalesce()
        return grad.indices()[0], grad.values(), slice(None)
    # Counting the distinct rows would wait for the device, so duplicates follow their first.
    rows, order = sparse_indices(grad)[0].sort(stable=True)
    leaders, values = torch.searchsorted(rows, rows), sparse_values(grad)[order]
    return rows, torch.zeros_like(values).index_add_(0, leaders, values), leaders


def _gains_from_chunks(manifold: geoopt.Manifold, x: Tensor) -> bool:
    """On the CPU, temporaries that fit the cache make a table's step faster as well as smaller."""
    is_table = x.dim() > 1 and not torch.compiler.is_compiling() and x.numel() >= _LARGE
    return is_table and x.is_cpu and has_fast_paths(manifold) and manifold._is_rowwise


def _stepped(
    manifold: geoopt.Manifold,
    rule: StepRule,
    x: Tensor,
    grad: Tensor,
    old: Moments,
    extras: Extras,
) -> tuple[Tensor | None, ...]:
    is_offered = has_fast_paths(manifold) and extras.gradient is parameters.gradient
    frame = (is_offered and manifold._step_frame(x)) or AmbientFrame(manifold, x, extras.gradient)
    grad = -grad if rule.maximize else grad
    if rule.weight_decay:
        grad = grad.add(x, alpha=rule.weight_decay)
    usable = None
    is_curved = isinstance(manifold, SemiRiemannianManifold) and manifold._curved
    limit = gradient_limit(x.dtype) if is_curved else torch.finfo(x.dtype).max
    if not (extras.checked and (parameters.is_flat(manifold) or _is_within(grad, limit))):
        largest = parameters.largest_entry(manifold, grad)
        usable = largest.isfinite()
        grad = torch.where(usable, grad / (largest / limit).clamp_min(1), 0)

    step, share, new = extras.formula(manifold, rule, frame, frame.gradient(grad), old)
    if extras.shrink is not None:
        outward, share = frame.coordinates(_from_origin(manifold, x)), None
        step = by_parts(lambda own, back: own - extras.shrink * back, step, outward)
    if new.first is None:
        y = frame.retr(step)
    else:
        y, carried = frame.retr_transp(step, new.first, share)
        new = new._replace(first=carried)
    if extras.project:
        # A projection may raise on NaN.
        is_finite = parameters.largest_entry(manifold, y).isfinite()
        y = torch.where(is_finite, manifold.projx(torch.where(is_finite, y, x)), y)

    if old.drops is not None:
        new = new._replace(drops=torch.zeros_like(old.drops))
        old = old._replace(drops=old.drops + 1)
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


def _from_origin(manifold: geoopt.Manifold, x: Tensor) -> Tensor:
    """The tangent vector that points away from the origin, and is as long as the way back.

    It lies along the gradient of |x|²/2, whose length on a quadric is r sinh(2d/r) at distance d.
    """
    if hasattr(manifold, "spaces"):
        parts = x.split([space.point_shape[0] for space in manifold.spaces], -1)
        return torch.cat(list(map(_from_origin, manifold.spaces, parts)), -1)
    outward = manifold.egrad2rgrad(x, x)
    if parameters.is_flat(manifold):
        return outward
    stretch = manifold.inner(x, outward, keepdim=True).sqrt() / manifold.radius
    stretch = stretch.clamp_min(torch.finfo(x.dtype).eps)
    return outward * (stretch.asinh() / (2 * stretch))


def _is_within(tensor: Tensor, limit: float) -> bool:
    """Whether the whole tensor is no longer than `limit`, which a product tells in one pass."""
    flat = (tensor if tensor.is_contiguous() else tensor.movedim(-1, 0)).reshape(-1)
    return math.sqrt(flat.dot(flat).item()) <= limit
