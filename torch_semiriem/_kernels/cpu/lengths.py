"""Lengths between points of a quadric, and their gradients, for one block of pairs.

All arithmetic is in float64. With free blocks s and u, heights R₁ and R₂ and axes t̂₁ and t̂₂,
the squared half chord over r², and its gradients in s and u when the axes agree, are

    h = (|V|²/r² + (R₁ - R₂)²) / (4 R₁R₂) - R₁R₂ |t̂₁ - t̂₂|² / (4 r²)
    V / (2 r² R₁)  and  -V / (2 r² R₂),  where V = R₂ s - R₁ u.
"""

import math
from math import sqrt

from torch_semiriem._kernels.cpu.toolkit.runtime import inline
from torch_semiriem._kernels.cpu.toolkit.simd import (
    LANES,
    Lanes,
    binary_exponent,
    bits,
    polynomial,
    where,
    zeros,
)
from torch_semiriem._kernels.cpu.toolkit.simd_memory import Block, pointer_at
from torch_semiriem._kernels.specs import MEASURES, Task

_INTERVAL, _DIST2, _DIST, _DISSIMILARITY = range(len(MEASURES))

# The series of atanh(f)/f in f², highest power first; exact to rounding for |f| < 0.172.
_ATANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))


@inline
def solve(task: Task, x: Block, y: Block, value: Block, dx: Block, dy: Block, spare: Block) -> None:
    """Write `value`; or going backward, read its gradient there and write those of x and y.

    `dx` and `dy` hold the axes and V meanwhile. `spare` has two columns.
    """
    round_start, free_start = (0, task.round_width) if task.sign > 0 else (task.free_width, 0)
    round_stop, free_stop = round_start + task.round_width, free_start + task.free_width
    squared_radius, curvature = task.radius * task.radius, 1 / (task.radius * task.radius)
    zero = zeros(x)

    # As on the torch path, the chord goes to whichever of y and -y is on x's side.
    x_norm = y_norm = alignment = turn = zero
    for k in range(round_start, round_stop):
        t, w = x[k], y[k]
        x_norm, y_norm, alignment = x_norm + t * t, y_norm + w * w, alignment + t * w
    side = where(alignment < 0.0, zero - 1.0, 1.0)
    if task.round_width == 1:
        # 0, unless an axis is undefined.
        turn = 0.0 * (alignment / alignment)
    else:
        x_norm, y_norm = sqrt(x_norm), sqrt(y_norm)
        for k in range(round_start, round_stop):
            t, w = x[k] / x_norm, side * y[k] / y_norm
            dx[k], dy[k] = t, w
            turn = turn + (t - w) * (t - w)

    x_height = y_height = zero + squared_radius
    rise = zero
    for k in range(free_start, free_stop):
        s, u = x[k], side * y[k]
        x_height, y_height, rise = x_height + s * s, y_height + u * u, rise + (s - u) * (s + u)
    x_height, y_height = sqrt(x_height), sqrt(y_height)
    rise = rise / (x_height + y_height)
    x_inverse, y_inverse = 1.0 / x_height, 1.0 / y_height

    # V = R (s - u) - (R₁ - R₂) p for either point p of height R, and the lower cancels less.
    # It is kept divided by the greater height, so that its square cannot overflow.
    x_is_lower = x_height < y_height
    high = where(x_is_lower, y_height, x_height)
    high_inverse = where(x_is_lower, y_inverse, x_inverse)
    ratio, climb = where(x_is_lower, x_height, y_height) * high_inverse, rise * high_inverse
    size = x_along = y_along = zero
    for k in range(free_start, free_stop):
        s, u = x[k], side * y[k]
        v = ratio * (s - u) - climb * where(x_is_lower, s, u)
        dx[k] = v
        size, x_along, y_along = size + v * v, x_along + s * v, y_along + u * v
    disparity = high * where(x_is_lower, x_inverse, y_inverse)
    free_chord = 0.25 * disparity * (curvature * size + climb * climb)
    heights = 0.25 * curvature * x_height * y_height
    result, slope = _measure(task, free_chord - heights * turn, side, spare)
    if not task.backward:
        value[0] = result
        return

    slope = slope * value[0]
    # Far out, V's small radial part drowns in rounding. It is restored from the identities
    # s·V = r² (2 h R₁ + R₁ - R₂) and -u·V = r² (2 h R₂ - R₁ + R₂), with h at equal axes.
    x_miss = squared_radius * (2.0 * free_chord * x_height * high_inverse + climb) - x_along
    y_miss = squared_radius * (2.0 * free_chord * y_height * high_inverse - climb) + y_along
    x_miss, y_miss = x_miss * x_inverse * x_inverse, y_miss * y_inverse * y_inverse
    x_gain = 0.5 * curvature * slope * high * x_inverse
    y_gain = 0.5 * curvature * slope * high * y_inverse
    turning = slope * heights * turn
    x_radial = x_gain * x_miss - turning * x_inverse * x_inverse
    y_radial = y_gain * y_miss - turning * y_inverse * y_inverse
    for k in range(free_start, free_stop):
        v = dx[k]
        dx[k] = x_radial * x[k] + x_gain * v
        dy[k] = y_radial * y[k] - side * y_gain * v
    if task.round_width == 1:
        dx[round_start] = dy[round_start] = zero
        return
    x_gain, y_gain = slope * heights / x_norm, side * slope * heights / y_norm
    for k in range(round_start, round_stop):
        t, w = dx[k], dy[k]
        dx[k] = x_gain * (turn * t - 2.0 * (t - w))
        dy[k] = y_gain * (turn * w + 2.0 * (t - w))


@inline
def _measure(task: Task, chord: Lanes, side: Lanes, spare: Block) -> tuple[Lanes, Lanes]:
    """The torch path's `unit_measure` at the task's radius, and its derivative in `chord`."""
    zero = zeros(spare)
    minus_one = zero - 1.0
    swap = where(chord < -0.5, minus_one, 1.0)
    # At a quarter turn both chords are -1/2, and the direct one counts.
    swap = where(chord == -0.5, side, swap)
    beyond = swap * side < 0.0
    chord = where(swap < 0.0, -1.0 - chord, chord)
    half, cosh = sqrt(abs(chord)), sqrt(1.0 + chord)
    smooth, timelike = task.smooth / task.radius, chord < 0.0
    is_smoothed = smooth * smooth >= task.cusp
    # The slope of a plain length needs the angle only at the cusp, where it equals `half`.
    needs_angle = not task.backward or is_smoothed or task.measure <= _DIST2
    angle = _log1p(half + chord / (1.0 + cosh)) if needs_angle else half
    if needs_angle and bits(timelike):
        spare[0], spare[1] = where(timelike, half, angle), chord
        entries = pointer_at(spare, spare)
        for lane in range(LANES):
            if entries[LANES + lane] < 0:
                entries[lane] = math.asin(entries[lane])
        angle = spare[0]
    causal = where(timelike, minus_one, 1.0)
    root = 2.0 * angle
    square = causal * root * root
    root_slope = square_slope = swap
    if task.backward:
        root_slope = swap / (half * cosh)
        square_slope = where(half > 0.0, 2.0 * root * root_slope, 4.0 * swap)
        root_slope = where(root * root < task.cusp, 0.0, causal * root_slope)

    if task.measure == _DISSIMILARITY:
        linear = math.pi / 2 + 1 + 2.0 * chord
        value, slope = where(beyond, linear, root), where(beyond, 2.0 * swap, root_slope)
        if is_smoothed:
            # (d⁴ + δ⁴)^¼, scaled by the greater of d and δ against overflow.
            scale = where(value < smooth, smooth, value)
            share, rest = value / scale, smooth / scale
            share, rest = share * share, rest * rest
            smoothed = scale * sqrt(sqrt(share * share + rest * rest))
            share = value / smoothed
            slope = where(beyond, 2.0 * swap * value, 0.5 * causal * square_slope)
            value, slope = smoothed, slope * share * share / smoothed
        return task.radius * value, task.radius * slope

    around, around_slope = math.pi + causal * root, causal * root_slope
    if task.measure == _DIST:
        value, slope = where(beyond, around, root), where(beyond, around_slope, root_slope)
        return task.radius * value, task.radius * slope
    value = where(beyond, -1.0 * around * around, square)
    slope = where(beyond, -2.0 * around * around_slope, square_slope)
    sign = zero + task.sign
    if task.measure == _DIST2:
        sign = where(value < 0.0, minus_one, 1.0) if task.free_width else minus_one
    factor = task.radius * task.radius * sign
    return factor * value, factor * slope


@inline
def _log1p(z: Lanes) -> Lanes:
    """log(1 + z) for z ≥ 0, as e log 2 + 2 atanh f. The C library's takes one number at a time."""
    exponent, scale = binary_exponent(sqrt(2.0) * (1.0 + z))
    f = (z * scale + (scale - 1.0)) / (z * scale + (scale + 1.0))
    return exponent * math.log(2.0) + 2.0 * f * polynomial(_ATANH, f * f)
