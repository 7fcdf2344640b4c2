"""Distances between broadcast points of a quadric, and their gradients.

The formulas and the names are those of `cpu/lengths.py`, and all arithmetic is in float64. Every
measure is symmetric, so the gradient of y is that of x with the arguments exchanged.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from torch_semiriem._kernels.gpu import tiles
from torch_semiriem._kernels.gpu.tiles import columns, constant, own_rows, total
from torch_semiriem._kernels.specs import MEASURES, Task

_INTERVAL, _DIST2, _DIST, _DISSIMILARITY = map(tl.constexpr, range(len(MEASURES)))
_PI = tl.constexpr(math.pi)
# A point's partners are shared out until the GPU has about so many threads to run.
_BUSY_THREADS = 1 << 18
_AXES = 3
# A pair's scalar arithmetic is long, so few threads should repeat it.
_CHUNKS = 16


def values(task: Task, x: Tensor, y: Tensor, batch: tuple[int, ...]) -> Tensor:
    """The measure between `x` and `y`, whose leading dimensions broadcast to `batch`."""
    value = x.new_empty(batch)
    x, y = _on_three_axes(x, batch), _on_three_axes(y, batch)
    _launch(task, x, y, value, value, _merged(batch), (1,) * _AXES, 1, (0,) * _AXES)
    return value


def gradients(
    task: Task, x: Tensor, y: Tensor, grad: Tensor, wanted: tuple[bool, ...]
) -> list[Tensor | None]:
    """The wanted gradients of `x` and `y`, given that of the measure."""
    task = task._replace(backward=True)
    return [
        _gradient(task, own, other, grad) if is_wanted else None
        for own, other, is_wanted in zip((x, y), (y, x), wanted, strict=True)
    ]


def _gradient(task: Task, points: Tensor, others: Tensor, grad: Tensor) -> Tensor:
    """Each part of a point's partners has a sum of its own, so that no order depends on timing."""
    batch = grad.shape
    x, y = _on_three_axes(points, batch), _on_three_axes(others, batch)
    grad, own = grad.reshape(_merged(batch)), x.shape[:-1]
    partners = tuple(size // count for size, count in zip(grad.shape, own, strict=True))
    threads = math.prod(own) * _tiling(task)["LANES"]
    # The sums hold at most two numbers for each pair.
    parts = max(1, min(2 * math.prod(partners) // x.shape[-1], _BUSY_THREADS // threads))
    sums = x.new_empty(parts, *x.shape)
    _launch(task, x, y, grad, sums, own, partners, parts, grad.stride())
    found = sums[0] if parts == 1 else sums.sum(0)
    if found.numel() == points.numel():
        return found.view(points.shape)
    return found.view(*batch[: 1 - _AXES], *x.shape[1:]).sum_to_size(points.shape)


def _merged(batch: tuple[int, ...]) -> tuple[int, ...]:
    """The batch's shape on three axes."""
    return math.prod(batch[: 1 - _AXES]), *(1, 1, *batch)[1 - _AXES :]


def _on_three_axes(points: Tensor, batch: tuple[int, ...]) -> Tensor:
    """A view, unless the points are broadcast along only some of the axes that are merged."""
    last = (1, 1, *points.shape)[-_AXES:]
    if points.numel() != math.prod(last) and len(batch) > _AXES:
        points = points.expand(*batch[: 1 - _AXES], *last)
    return tiles.by_rows(points.reshape(-1, *last))


def _tiling(task: Task) -> dict[str, int]:
    width = task.round_width + task.free_width
    blocks = (0, task.round_width), (task.round_width, width)
    if task.sign < 0:
        blocks = (task.free_width, width), (0, task.free_width)
    return tiles.tiling(*blocks, _CHUNKS)


def _launch(
    task: Task,
    x: Tensor,
    y: Tensor,
    grad: Tensor,
    result: Tensor,
    own: tuple[int, ...],
    partners: tuple[int, ...],
    parts: int,
    grad_strides: tuple[int, ...],
) -> None:
    strides = [
        stride if size > 1 else 0
        for points in (x, y)
        for size, stride in zip(points.shape[:_AXES], points.stride(), strict=False)
    ]
    tiles.launch(
        _measure_pairs,
        parts * math.prod(own),
        *(x, y, grad, result, *strides, *grad_strides),
        *(math.prod(own), *own[1:], math.prod(partners), *partners[1:], parts),
        *(task.measure, task.sign, float(task.radius), task.smooth / task.radius),
        CUSP=task.cusp,
        BACKWARD=task.backward,
        **_tiling(task),
    )


@tiles.kernel
def _measure_pairs(
    xs: tl.tensor, ys: tl.tensor, grads: tl.tensor, results: tl.tensor,
    x_0: tl.int64, x_1: tl.int64, x_2: tl.int64, y_0: tl.int64, y_1: tl.int64, y_2: tl.int64,
    grad_0: tl.int64, grad_1: tl.int64, grad_2: tl.int64,
    count: tl.int64, own_1: tl.int64, own_2: tl.int64,
    partners: tl.int64, partners_1: tl.int64, partners_2: tl.int64, parts: tl.int64,
    measure: tl.int32, sign: tl.int32, radius: tl.float64, smooth: tl.float64,
    CUSP: tl.constexpr, BACKWARD: tl.constexpr,
    ROUND_START: tl.constexpr, ROUND: tl.constexpr, FREE_START: tl.constexpr, FREE: tl.constexpr,
    ROUND_CHUNKS: tl.constexpr, FREE_CHUNKS: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    """A row is one of `count` points with one part of its partners; going forward, one pair."""
    radius, smooth = constant(radius, tl.float64), constant(smooth, tl.float64)
    squared_radius = radius * radius
    curvature = 1 / squared_radius
    place = own_rows(ROWS)
    is_live, point, part = place < count * parts, place % count, place // count
    at_round, at_free = columns(ROUND_CHUNKS, LANES), columns(FREE_CHUNKS, LANES)
    in_round, in_free = is_live & (at_round < ROUND), is_live & (at_free < FREE)
    at_round, at_free = at_round + ROUND_START, at_free + FREE_START
    xs += _offset(point, own_1, own_2, x_0, x_1, x_2)
    ys += _offset(point, own_1, own_2, y_0, y_1, y_2)
    grads += _offset(point, own_1, own_2, grad_0, grad_1, grad_2)

    t = tl.load(xs + at_round, in_round, 0).to(tl.float64)
    s = tl.load(xs + at_free, in_free, 0).to(tl.float64)
    t, x_norm = _axis(t, ROUND)
    x_height = tl.sqrt(total(s * s) + squared_radius)
    x_inverse = 1 / x_height
    dt, ds = tl.zeros(t.shape, tl.float64), tl.zeros(s.shape, tl.float64)
    done = tl.zeros((), tl.int64)
    while done < partners:
        partner, done = done + part, done + parts
        is_pair = is_live & (partner < partners)
        y = ys + _offset(partner, partners_1, partners_2, y_0, y_1, y_2)
        w = tl.load(y + at_round, in_round & is_pair, 0).to(tl.float64)
        u = tl.load(y + at_free, in_free & is_pair, 0).to(tl.float64)
        # The chord goes to whichever of y and -y is on x's side.
        side = tl.where(total(t * w) < 0, -1, 1).to(tl.float64)
        w, _ = _axis(w, ROUND)
        gap, u = t - side * w, side * u
        turn, y_height = total(gap * gap), tl.sqrt(total(u * u) + squared_radius)
        rise, y_inverse = total((s - u) * (s + u)) / (x_height + y_height), 1 / y_height

        # V, from the lower point and divided by the greater height.
        is_lower = x_height < y_height
        high, low = tl.maximum(x_height, y_height), tl.minimum(x_height, y_height)
        high_inverse = tl.where(is_lower, y_inverse, x_inverse)
        climb = rise * high_inverse
        v = (low * high_inverse) * (s - u) - climb * tl.where(is_lower, s, u)
        disparity = high * tl.where(is_lower, x_inverse, y_inverse)
        free_chord = 0.25 * disparity * (curvature * total(v * v) + climb * climb)
        heights = 0.25 * curvature * x_height * y_height
        chord = free_chord - heights * turn
        value, slope = _of_chord(chord, side, measure, smooth, CUSP, ROUND > 1, BACKWARD)
        # `dist2` is the interval without its sign, and keeps its Hessian at x = y.
        signed = tl.where(measure == _INTERVAL, sign, tl.where((value < 0) | (FREE == 0), -1, 1))
        unit = tl.where(measure <= _DIST2, squared_radius * signed, radius)
        if BACKWARD:
            grad = grads + _offset(partner, partners_1, partners_2, grad_0, grad_1, grad_2)
            slope *= unit * tl.load(grad, is_pair, 0).to(tl.float64)
            # Far out, V's radial part drowns in rounding, and is restored from the chord.
            along = squared_radius * (2 * free_chord * x_height * high_inverse + climb)
            gain = 0.5 * curvature * slope * high * x_inverse
            radial = (gain * (along - total(s * v)) - slope * heights * turn) * x_inverse
            ds += tl.where(is_pair, radial * x_inverse * s + gain * v, 0)
            if ROUND > 1:
                dt += tl.where(is_pair, slope * heights / x_norm * (turn * t - 2 * gap), 0)
        else:
            tl.store(results + place, unit * value, is_live)
    if BACKWARD:
        tl.store(results + place * (ROUND + FREE) + at_round, dt, in_round)
        tl.store(results + place * (ROUND + FREE) + at_free, ds, in_free)


@triton.jit
def _axis(block: tl.tensor, ROUND: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """A round block at length 1, and its length."""
    norm = total(tl.abs(block)) if ROUND == 1 else tl.sqrt(total(block * block))
    return block / norm, norm


@triton.jit
def _offset(
    index: tl.tensor,
    size_1: tl.tensor,
    size_2: tl.tensor,
    step_0: tl.tensor,
    step_1: tl.tensor,
    step_2: tl.tensor,
) -> tl.tensor:
    line = index // size_2
    return line // size_1 * step_0 + line % size_1 * step_1 + index % size_2 * step_2


@triton.jit
def _of_chord(
    chord: tl.tensor,
    side: tl.tensor,
    measure: tl.tensor,
    smooth: tl.tensor,
    CUSP: tl.constexpr,
    TURNS: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The torch path's `unit_measure`, and its derivative in `chord`."""
    # At a quarter turn both chords are -1/2, and the direct one counts.
    swap = tl.where(chord == -0.5, side, tl.where(chord < -0.5, -1, 1).to(tl.float64))
    beyond = swap * side < 0
    chord = tl.where(swap < 0, -1 - chord, chord)
    half, cosh = tl.sqrt(tl.abs(chord)), tl.sqrt(1 + chord)
    causal = tl.where(chord < 0, -1, 1).to(tl.float64)
    # The slope of `dist` needs the angle only at the cusp, where it equals `half`.
    root = 2 * half
    if (measure != _DIST) | (not BACKWARD):
        root = 2 * _angle(chord, half, cosh, TURNS)
    root_slope = swap / (half * cosh)
    square_slope = tl.where(half > 0, 2 * root * root_slope, 4 * swap)
    root_slope = tl.where(root * root < CUSP, 0, causal * root_slope)
    around, around_slope = causal * root + _PI, causal * root_slope
    if measure == _DIST:
        value, slope = tl.where(beyond, around, root), tl.where(beyond, around_slope, root_slope)
    elif measure == _DISSIMILARITY:
        value = tl.where(beyond, 2 * chord + (_PI / 2 + 1), root)
        # (d⁴ + δ⁴)^¼, scaled by the greater of d and δ against overflow.
        scale = tl.maximum(value, smooth)
        share, rest = value / scale, smooth / scale
        share, rest = share * share, rest * rest
        smoothed = scale * tl.sqrt(tl.sqrt(share * share + rest * rest))
        share, is_smoothed = value / smoothed, smooth * smooth >= CUSP
        gentle = tl.where(beyond, 2 * swap * value, 0.5 * causal * square_slope)
        sharp = tl.where(beyond, 2 * swap, root_slope)
        slope = tl.where(is_smoothed, gentle * share * share / smoothed, sharp)
        value = tl.where(is_smoothed, smoothed, value)
    else:
        value = tl.where(beyond, -around * around, causal * root * root)
        slope = tl.where(beyond, -2 * around * around_slope, square_slope)
    return value, slope


@triton.jit
def _angle(chord: tl.tensor, half: tl.tensor, cosh: tl.tensor, TURNS: tl.constexpr) -> tl.tensor:
    """`asinh √h`, or `asin √-h` for h ≥ -1/2. The interpreter has neither, and no `log1p`."""
    excess = half + chord / (1 + cosh)
    # The second term restores what the sum has rounded off.
    grown = 1 + excess
    angle = tl.log(grown) + (excess - (grown - 1)) / grown
    if TURNS:
        # So many terms of the arcsine's series are exact to rounding.
        series = tl.full(chord.shape, 1, tl.float64)
        for k in tl.static_range(44, 0, -1):
            series = 1 - series * (chord * ((2 * k - 1) ** 2 / (2 * k * (2 * k + 1))))
        angle = tl.where(chord < 0, half * series, angle)
    return angle
