"""Gradients, lengths and geodesics of a quadric, for a block of rows.

The formulas and the names are those of the torch path. A block of points holds `axis` in place of
the round block, between `to_chart` and the end of `follow`. An argument `ahead` is for `fetch`.

The same code serves one row that is folded over all lanes; a sum then ends by adding the lanes.
"""

from math import factorial, sqrt
from typing import Any

from torch_semiriem._kernels.cpu.toolkit.runtime import inline
from torch_semiriem._kernels.cpu.toolkit.simd import (
    Lanes,
    bits,
    everywhere,
    larger,
    largest_of_lanes,
    polynomial,
    sum_of_lanes,
    where,
    zeros,
)
from torch_semiriem._kernels.cpu.toolkit.simd_memory import Block, fetch
from torch_semiriem._kernels.specs import Columns, QuadricSpec

# With these terms the series are exact to float64's rounding for |z| <= 1.
_TERMS = 10
_COSH = tuple(1 / factorial(2 * k) for k in reversed(range(_TERMS)))
_SINHC = tuple(1 / factorial(2 * k + 1) for k in reversed(range(_TERMS)))
# Enough to bring the longest step within the series' range.
_MOST_HALVINGS = 6


@inline
def whole(space: QuadricSpec, total: Lanes) -> Lanes:
    """A sum over a row, from the sum over its block's columns."""
    return sum_of_lanes(total) if space.is_folded else total


@inline
def dot(space: QuadricSpec, u: Block, v: Block, columns: Columns) -> Lanes:
    total = zeros(u)
    for j in range(columns[0], columns[1]):
        total += u[j] * v[j]
    return whole(space, total)


@inline
def largest_entry(space: QuadricSpec, u: Block) -> Lanes:
    largest = zeros(u)
    for j in range(space.width):
        largest = larger(largest, u[j])
    return largest_of_lanes(largest) if space.is_folded else largest


@inline
def divide(u: Block, divisor: Lanes, columns: Columns) -> None:
    for j in range(columns[0], columns[1]):
        u[j] /= divisor


@inline
def to_chart(space: QuadricSpec, x: Block) -> Lanes:
    """Turn the round block into the axis, and return the height."""
    divide(x, sqrt(dot(space, x, x, space.round)), space.round)
    return sqrt(dot(space, x, x, space.free) + space.radius * space.radius)


@inline
def raise_gradient(space: QuadricSpec, x: Block, height: Lanes, g: Block, ahead: int) -> Lanes:
    """Turn a Euclidean gradient into the companion's, and return its squared length."""
    along_axis = dot(space, x, g, space.round)
    slope = along_axis / height
    square, outward = zeros(x), zeros(x)
    for j in range(*space.free):
        chained = g[j] + x[j] * slope
        square += chained * chained
        outward += x[j] * chained
        g[j] = chained
        fetch(ahead, j)
    outward = whole(space, outward) * (1 / space.radius)
    stretch = outward * (1 / space.radius)
    for j in range(*space.free):
        g[j] += x[j] * stretch
    climb = stretch * height
    for j in range(*space.round):
        turn = g[j] - x[j] * along_axis
        square += turn * turn
        g[j] = turn + x[j] * climb
        fetch(ahead, j)
    return whole(space, square) + outward * outward


@inline
def project(space: QuadricSpec, x: Block, height: Lanes, u: Block) -> None:
    """`proju` in place."""
    terms = zeros(x)
    for j in range(*space.round):
        terms += abs(x[j] * u[j])
    terms *= height
    for j in range(*space.free):
        terms += abs(x[j] * u[j])
    along_axis = dot(space, x, u, space.round)
    normal = dot(space, x, u, space.free) - along_axis * height
    is_noise = abs(normal) <= whole(space, terms) * space.noise
    share = where(is_noise, 0.0, normal) * (1 / (space.radius * space.radius))
    for j in range(*space.free):
        u[j] += x[j] * share
    climb = dot(space, x, u, space.free) / height
    for j in range(*space.round):
        u[j] = (u[j] - x[j] * along_axis) + x[j] * climb


@inline
def add_bending(space: QuadricSpec, x: Block, height: Lanes, g: Block, u: Block, h: Block) -> None:
    """Add to `h` the curvature term of `ehess2rhess`, for the Euclidean gradient `g`."""
    along_x = dot(space, x, g, space.round) * height + dot(space, x, g, space.free)
    bending = along_x * (1 / (space.radius * space.radius))
    along_axis, climb = dot(space, x, u, space.round), dot(space, x, u, space.free) / height
    for j in range(*space.free):
        h[j] += u[j] * bending
    for j in range(*space.round):
        h[j] += (x[j] * climb - (u[j] - x[j] * along_axis)) * bending


@inline
def products(
    space: QuadricSpec, x: Block, height: Lanes, u: Block, v: Block, time_sign: float, ahead: int
) -> Any:
    """The spacelike and the timelike part of <u,u>; then <u,v>, and the rate at which u climbs.

    A `time_sign` of 1 in place of -1 turns <u,v> into the companion's product.
    """
    u_axis, v_axis = dot(space, x, u, space.round), dot(space, x, v, space.round)
    climb = dot(space, x, u, space.free) / height
    u_out, v_out = climb / height, dot(space, x, v, space.free) / height / height
    spacelike, timelike, product = zeros(x), zeros(x), zeros(x)
    for j in range(*space.free):
        across = u[j] - x[j] * u_out
        spacelike += across * across
        product += across * (v[j] - x[j] * v_out)
        fetch(ahead, j)
    for j in range(*space.round):
        turn = u[j] - x[j] * u_axis
        timelike += turn * turn
        product += turn * (v[j] - x[j] * v_axis) * time_sign
        fetch(ahead, j)
    outward = u_out * space.radius
    spacelike = whole(space, spacelike) + outward * outward
    product = whole(space, product) + outward * (v_out * space.radius)
    return spacelike, whole(space, timelike), product, climb - u_axis


@inline
def _cosh_and_sinhc(z: Lanes, zero: Lanes) -> tuple[Lanes, Lanes]:
    """`cosh √z` and `sinh √z / √z`: a series for a fraction of the angle, which is then doubled."""
    halvings, most = zero, 0
    while most < _MOST_HALVINGS and bits(z * z > 1.0):
        halvings += where(z * z > 1.0, 1.0, zero)
        z = where(z * z > 1.0, z * 0.25, z)
        most += 1
    cosh, sinhc = polynomial(_COSH, z), polynomial(_SINHC, z)
    for done in range(most):
        due = halvings > done
        doubled = cosh * cosh + z * sinhc * sinhc
        cosh, sinhc, z = where(due, doubled, cosh), where(due, sinhc * cosh, sinhc), z * 4.0
    return cosh, sinhc


@inline
def follow(
    space: QuadricSpec, x: Block, height: Lanes, u: Block, v: Block, ahead: tuple[int, int]
) -> Lanes:
    """`retr_transp` in place, from the chart to ambient coordinates.

    Returns:
        0 for each row whose point and vector are finite, and NaN for the others.
    """
    radius, zero = space.radius, zeros(x)
    largest = largest_entry(space, u)
    if not everywhere(largest <= space.squarable):
        divide(u, larger(largest / space.squarable, 1.0), (0, space.width))
    spacelike, timelike, product, surplus = products(space, x, height, u, v, -1.0, ahead[0])
    share, longest, curvature = zero + 1.0, space.longest_step * radius, 1 / (radius * radius)
    if not everywhere(spacelike + timelike <= longest * longest):
        cut = longest / sqrt(spacelike + timelike)
        share = where(spacelike + timelike <= longest * longest, 1.0, cut)
    z = (spacelike - timelike) * share * share * curvature
    half_cosh, half_sinhc = _cosh_and_sinhc(z * 0.25, zero)
    versine = half_sinhc * half_sinhc * 0.5
    sinhc, growth = half_cosh * half_sinhc * share, z * versine
    product *= curvature
    along_x, along_u = product * sinhc, product * versine * share * share

    reach, outward = zero, zero
    for j in range(*space.free):
        free = (sinhc * u[j] + growth * x[j]) + x[j]
        carried = v[j] + along_x * x[j] + along_u * u[j]
        reach += free * free
        outward += free * carried
        x[j], v[j] = free, carried
        fetch(ahead[1], j)
    reach, outward = whole(space, reach), whole(space, outward)
    kept = (1.0 + growth) * height + sinhc * surplus
    for j in range(*space.round):
        v[j] += along_x * height * x[j] + along_u * u[j]
        if space.turns:
            x[j] = kept * x[j] + sinhc * u[j]
        fetch(ahead[1], j)
    if space.turns:
        divide(x, sqrt(dot(space, x, x, space.round)), space.round)

    failure, edge = reach * 0.0, space.edge * radius
    held = reach > edge * edge
    if bits(held):
        # A little inside, so that rounding does not have the point held again when it rests.
        divide(x, where(held, sqrt(reach) / (edge * (1 - space.noise)), 1.0), space.free)
        for j in range(space.width):
            v[j] = where(held, 0.0, v[j])
        reach, outward = dot(space, x, x, space.free), where(held, 0.0, outward)
    height = sqrt(reach + radius * radius)
    climb, along_axis = outward / height, dot(space, x, v, space.round)
    for j in range(*space.round):
        # An entry that is not finite anywhere in the row has spread to here.
        v[j] = (v[j] - x[j] * along_axis) + x[j] * climb
        x[j] *= height
        failure += v[j] * 0.0
    return failure
