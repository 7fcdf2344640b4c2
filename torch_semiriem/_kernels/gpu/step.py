"""One step of SGD or Adam on a quadric, which reads and writes each entry once.

The formulas and the names are those of the torch path: a vector is its `turn`, `across` and
`outward` parts.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_semiriem._kernels.gpu import tiles
from torch_semiriem._kernels.gpu.tiles import (
    columns,
    constant,
    largest_of_both,
    over,
    own_rows,
    root,
    total,
    total_of_both,
)
from torch_semiriem._kernels.specs import QuadricSpec
from torch_semiriem._kernels.step_rule import Operands, StepRule

# The step waits for memory, and so gains more from many threads than it loses by their repeats.
_CHUNKS = 8


def distinct(indices: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """The rows of a sparse gradient, and each entry's place among them.

    Counting them would wait for the device. So they are sorted, and the kernel skips repeats.
    """
    indices = indices[:, 0].contiguous()
    rows = indices.sort().values
    return rows, torch.searchsorted(rows, indices)


def summed(values: Tensor, places: Tensor, count: int) -> Tensor:
    return values.new_zeros(count, values.shape[1]).index_add_(0, places, values)


def step(space: QuadricSpec, rule: StepRule, matrices: Operands, rows: Any = None) -> None:
    """Step points in place. If the gradient has only some rows, `rows` is from `distinct`."""
    tables = matrices.map(tiles.by_rows)
    x, count = tables.points, len(tables.gradient)
    decay, gain = (0.0, 1.0) if tables.first is None else (rule.decay, rule.gain)
    # The shares of the second moment are taken here, since 1 - 0.999 has few digits in float32.
    numbers = rule.rate, decay, gain, rule.square_decay, 1 - rule.square_decay, rule.root_correction
    stored = x
    if is_on_device := any(isinstance(number, Tensor) for number in numbers):
        stored = torch.stack([x.new_zeros(()) + number for number in numbers]).to(x.dtype)
    # What is absent has a stride of -1, and an address that is never read.
    tiles.launch(
        _step_rows,
        count,
        *(x if table is None else table for table in tables),
        x.new_empty(1, dtype=torch.int64) if rows is None else rows,
        stored,
        *(-1 if table is None else table.stride(0) for table in tables),
        *(count, len(x), int(rows is not None), int(is_on_device), int(rule.nesterov)),
        *(0.0 if is_on_device else float(number) for number in numbers),
        *(float(rule.eps), float(rule.weight_decay), -1.0 if rule.maximize else 1.0),
        float(min(rule.max_step or torch.inf, space.longest_step * space.radius)),
        space.radius,
        EDGE=space.edge,
        NOISE=space.noise,
        TINY=space.tiny,
        GRADIENT_LIMIT=space.gradient_limit,
        **tiles.tiling(space.round, space.free, _CHUNKS),
    )
    for given, table in (matrices.points, x), (matrices.first, tables.first):
        if given is not None and table is not None and table is not given:
            given.copy_(table)


@tiles.kernel
def _step_rows(
    points: tl.tensor, gradient: tl.tensor, firsts: tl.tensor, seconds: tl.tensor,
    peaks: tl.tensor, drops: tl.tensor, touched: tl.tensor, stored: tl.tensor,
    point_stride: tl.int64, gradient_stride: tl.int64, first_stride: tl.int64,
    second_stride: tl.int64, peak_stride: tl.int64, drop_stride: tl.int64,
    count: tl.int64, length: tl.int64,
    is_sparse: tl.int32, is_stored: tl.int32, nesterov: tl.int32,
    rate: tl.float64, decay: tl.float64, gain: tl.float64,
    square_decay: tl.float64, square_gain: tl.float64, root_correction: tl.float64,
    eps: tl.float64, weight_decay: tl.float64, sign: tl.float64,
    longest: tl.float64, radius: tl.float64,
    EDGE: tl.constexpr, NOISE: tl.constexpr, TINY: tl.constexpr, GRADIENT_LIMIT: tl.constexpr,
    ROUND_START: tl.constexpr, ROUND: tl.constexpr, FREE_START: tl.constexpr, FREE: tl.constexpr,
    ROUND_CHUNKS: tl.constexpr, FREE_CHUNKS: tl.constexpr, ROWS: tl.constexpr, LANES: tl.constexpr,
) -> None:  # fmt: skip
    dtype: tl.constexpr = points.dtype.element_ty
    rate = _number(rate, stored, 0, is_stored)
    decay, gain = _number(decay, stored, 1, is_stored), _number(gain, stored, 2, is_stored)
    square_decay = _number(square_decay, stored, 3, is_stored)
    square_gain = _number(square_gain, stored, 4, is_stored)
    root_correction = _number(root_correction, stored, 5, is_stored)
    weight_decay, sign = constant(weight_decay, dtype), constant(sign, dtype)
    radius, one = constant(radius, dtype), constant(1.0, dtype)
    per_radius = over(one, radius)

    place = own_rows(ROWS)
    is_listed = (place < count) & (is_sparse != 0)
    row = tl.where(is_listed, tl.load(touched + place, is_listed, 0), place)
    previous = tl.load(touched + place - 1, is_listed & (place > 0), -1)
    is_live = (place < count) & (row != previous) & (row >= 0) & (row < length)
    at_round, at_free = columns(ROUND_CHUNKS, LANES), columns(FREE_CHUNKS, LANES)
    in_round, in_free = is_live & (at_round < ROUND), is_live & (at_free < FREE)
    at_round, at_free = at_round + ROUND_START, at_free + FREE_START
    points, gradient = points + row * point_stride, gradient + place * gradient_stride
    firsts, seconds = firsts + row * first_stride, seconds + row * second_stride
    peaks, drops = peaks + row * peak_stride, drops + row * drop_stride
    has_first, has_second, has_peak = first_stride >= 0, second_stride >= 0, peak_stride >= 0

    x_round, free = tl.load(points + at_round, in_round, 0), tl.load(points + at_free, in_free, 0)
    g_round = sign * tl.load(gradient + at_round, in_round, 0) + weight_decay * x_round
    g_free = sign * tl.load(gradient + at_free, in_free, 0) + weight_decay * free
    v_round = tl.load(firsts + at_round, in_round & has_first, 0)
    v_free = tl.load(firsts + at_free, in_free & has_first, 0)
    second = tl.load(seconds, is_live & has_second, 0)
    peak = tl.load(peaks, is_live & has_peak, 0)
    dropped = tl.load(drops, is_live & (drop_stride >= 0), 0)

    # The companion's gradient.
    largest = largest_of_both(g_round, g_free)
    is_usable = largest < float("inf")
    shrink = tl.minimum(over(one * GRADIENT_LIMIT, largest), 1.0)
    g_round, g_free = g_round * shrink, g_free * shrink
    axis = over(x_round, root(total(x_round * x_round)))
    height = root(total(free * free) + radius * radius)
    per_height = over(one, height)
    along_axis = total(axis * g_round)
    turn, across = g_round - axis * along_axis, g_free + free * (along_axis * per_height)
    outward = total(free * across) * per_radius

    # The moments, and the direction of the step.
    square = total_of_both(turn * turn, across * across) + outward * outward
    second = square_decay * second + square_gain * square
    peak = tl.maximum(peak, second)
    divisor = tl.where(has_second, over(root(peak), root_correction) + constant(eps, dtype), 1.0)
    lean = total(free * v_free) * per_height * per_height
    v_turn = decay * (v_round - axis * total(axis * v_round)) + gain * turn
    v_across = decay * (v_free - free * lean) + gain * across
    v_outward = decay * (radius * lean) + gain * outward
    own, kept = tl.where(nesterov != 0, one, 0.0), tl.where(nesterov != 0, decay, 1.0)
    turn, across = own * turn + kept * v_turn, own * across + kept * v_across
    outward = own * outward + kept * v_outward

    # It is measured at unit size, so that no square overflows, and `share` of it is taken.
    size = tl.maximum(tl.maximum(largest_of_both(turn, across), tl.abs(outward)), TINY)
    per_size = over(one, size)
    turn, across, outward = turn * per_size, across * per_size, outward * per_size
    spacelike, timelike = total(across * across) + outward * outward, total(turn * turn)
    wanted = rate * over(size, divisor)
    allowed = over(constant(longest, dtype), root(spacelike + timelike))
    share = -tl.where(wanted > allowed, allowed, wanted) * per_radius

    # The geodesic, and the first moment carried along it.
    z = (spacelike - timelike) * share * share
    half_cosh, half_sinhc = _cosh_and_sinhc(z * 0.25)
    sinhc, versine = half_cosh * half_sinhc * share, half_sinhc * half_sinhc * 0.5
    product = total_of_both(across * v_across, -turn * v_turn) + outward * v_outward
    along_u = product * versine * share * share
    growth = (product * sinhc + v_outward + along_u * outward) * per_radius
    v_free = v_across + along_u * across + growth * free
    v_round = v_turn + along_u * turn + (growth * height) * axis
    growth = z * versine + sinhc * outward
    free = ((sinhc * radius) * across + growth * free) + free
    if ROUND > 1:
        axis = (sinhc * radius) * turn + ((1 + growth) * height) * axis
        axis = over(axis, root(total(axis * axis)))

    # A point is held a little inside the limit, so that rounding does not hold it again at rest.
    reach, edge = total(free * free), radius * EDGE
    is_held = reach > edge * edge
    hold = tl.where(is_held, over(edge * (1 - NOISE), root(reach)), 1.0)
    free, is_free = free * hold, tl.where(is_held, 0.0, one)
    height = root(reach * hold * hold + radius * radius)
    climb = over(total(free * v_free), height)
    v_round = ((v_round - axis * total(axis * v_round)) + axis * climb) * is_free
    # An entry that is not finite anywhere in the row has spread to the round block.
    is_accepted = is_usable & (total(v_round * 0) + tl.where(has_second, second, 0.0) * 0 == 0)

    tl.store(points + at_round, axis * height, in_round & is_accepted)
    tl.store(points + at_free, free, in_free & is_accepted)
    v_round, v_free = tl.where(is_accepted, v_round, 0), tl.where(is_accepted, v_free * is_free, 0)
    tl.store(firsts + at_round, v_round, in_round & is_usable & has_first)
    tl.store(firsts + at_free, v_free, in_free & is_usable & has_first)
    tl.store(seconds, second, is_live & is_accepted & has_second)
    tl.store(peaks, peak, is_live & is_accepted & has_peak)
    tl.store(drops, tl.where(is_accepted, 0, dropped + 1), is_live & (drop_stride >= 0))


@triton.jit
def _number(
    value: tl.tensor, stored: tl.tensor, place: tl.constexpr, is_stored: tl.tensor
) -> tl.tensor:
    """A number of the rule, which is 0 among the arguments if it is in `stored`."""
    return constant(value, stored.dtype.element_ty) + tl.load(stored + place, is_stored != 0, 0)


@triton.jit
def _cosh_and_sinhc(z: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """`cosh √z` and `sinh √z / √z`: a series for a fraction of the angle, which is then doubled."""
    # So many halvings bring half the longest step within 1, where so many terms are exact.
    HALVINGS: tl.constexpr = 3 if z.dtype == tl.float32 else 5
    TERMS: tl.constexpr = 6 if z.dtype == tl.float32 else 9
    size = tl.abs(z)
    for done in tl.static_range(HALVINGS):
        z = tl.where(size > 4**done, z * 0.25, z)
    cosh, sinhc = tl.full(z.shape, 1, z.dtype), tl.full(z.shape, 1, z.dtype)
    for k in tl.static_range(TERMS, 0, -1):
        cosh = 1 + cosh * (z * (1 / (2 * k * (2 * k - 1))))
        sinhc = 1 + sinhc * (z * (1 / (2 * k * (2 * k + 1))))
    for done in tl.static_range(HALVINGS):
        is_due, doubled = size > 4**done, cosh * cosh + z * sinhc * sinhc
        cosh, sinhc = tl.where(is_due, doubled, cosh), tl.where(is_due, sinhc * cosh, sinhc)
        z = z * 4
    return cosh, sinhc
