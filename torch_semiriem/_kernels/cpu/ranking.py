"""The ranking loss of some nodes of a graph and its gradient, in one pass over their candidates.

A point is a row of features, and the chord between two is a sum over groups of features:
`sign a₁ a₂ |v₁ - v₂|²`, with a group's scale a and its vector v. A node's candidates lie in the
lanes of tiles. Few of them weigh anything, so most tiles are measured and then passed over.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from torch_semiriem._kernels.cpu.toolkit import threads
from torch_semiriem._kernels.cpu.toolkit.runtime import inline, jit
from torch_semiriem._kernels.cpu.toolkit.simd import (
    BYTES,
    Lanes,
    bits,
    first_lane,
    sum_of_lanes,
    where,
    zeros,
)
from torch_semiriem._kernels.cpu.toolkit.simd_memory import (
    Block,
    Matrix,
    Rows,
    block_in,
    lane_count,
    load,
    pointer_at,
)

# The chord of a lane that holds no rival. Its square does not overflow float32.
_FAR = 1e18
# An edge's weight is held within this factor of the closest rival's.
_MOST_WEIGHT = 1e100
_EARLIER, _UNIT, _PULL = 1, 2, 3
# Each part sums a gradient of its own, so the result does not depend on who computes which.
_MOST_PARTS = 32
# To repay that gradient a part needs so many rows, and so many draws for each node of the graph.
_ROWS_A_PART, _DRAWS_A_NODE = 128, 2
_NO_NODES = np.empty(0, np.int32)


class _Tiles(NamedTuple):
    """Entry `t * width + k` of `points` and `grads` is feature k of tile t's candidates.

    `chords`, `roots` and `is_live` have an entry for each tile, and `sums` one for each feature.
    """

    points: Block
    grads: Block
    chords: Block
    roots: Block
    sums: Block
    is_live: Any
    width: int


def rank(
    features: np.ndarray,
    groups: np.ndarray,
    graph: Any,
    rows: np.ndarray,
    negatives: np.ndarray | None,
    sharpness: int,
    is_rooted: bool,
    keep: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's loss, the gradient of their sum, and each row's `keep` closest negatives.

    Args:
        features: A contiguous row for each node.
        groups: For each: its sign, its scale's column or -1, and its vector's start and stop.
        graph: The graph's `Neighbours`.
        rows: The nodes that rank.
        negatives: A row of candidates for each, or None for all nodes.
        sharpness: A power of two.
        is_rooted: Whether the root of each chord takes its place.
        keep: Where a node has fewer negatives, it stands in for the rest itself.
    """
    wanted = len(rows) // _ROWS_A_PART
    if negatives is None:
        negatives, order = np.empty((len(rows), 0), np.int32), (graph.order, graph.places)
    else:
        wanted = min(wanted, negatives.size // (len(features) * _DRAWS_A_NODE))
        order = _NO_NODES, _NO_NODES
    (nodes, width), drawn, dtype = features.shape, negatives.shape[1], features.dtype
    parts = 1 << min(max(2, wanted), _MOST_PARTS).bit_length() - 1
    grads = np.empty((parts, nodes, width), dtype)
    losses, closest = np.empty(len(rows)), np.empty((len(rows), keep), np.int32)
    # A rival is passed over if it weighs less than a rounding of the closest one.
    reach = -math.log(np.finfo(dtype).eps) / sharpness
    widest, lanes = int(graph.degrees[rows].max(initial=0)), BYTES // dtype.itemsize
    room = (1 + widest + drawn if drawn else nodes) // lanes + 1
    lists = graph.starts, graph.ends, graph.lighter, *order
    task = groups, lists, rows, negatives, sharpness.bit_length() - 1, is_rooted, reach, room

    def work(start: int, stop: int) -> None:
        scratch = (
            np.zeros((room * (2 * width + 2) + width + 1) * lanes + room, dtype),
            # Loading a tile looks ahead to the next one's members.
            np.zeros((room + 1) * lanes, np.int64),
            np.zeros(nodes if drawn else 0, np.bool_),
            np.zeros(widest, np.int32),
            np.zeros((widest, 4)),
            np.zeros(keep, dtype),
        )
        _rank_parts(start, stop, features, task, grads, losses, closest, scratch)

    threads.in_spans(work, parts)
    for part in grads[1:]:
        grads[0] += part
    return losses, grads[0], closest


def try_out(dtype: np.dtype) -> None:
    """Rank no nodes."""
    rows, groups = np.empty(0, np.int64), np.empty((0, 4), np.int64)
    graph = SimpleNamespace(starts=rows, degrees=rows, ends=_NO_NODES, lighter=_NO_NODES)
    rank(np.empty((1, 1), dtype), groups, graph, rows, np.empty((0, 1), np.int32), 1, False, 0)


@jit(fastmath={"contract"})
def _rank_parts(
    start: int, stop: int, features: Any, task: Any, grads: Any, losses: Any, closest: Any, own: Any
) -> None:
    groups, graph, rows, negatives, squarings, is_rooted, reach, room = task
    starts, ends, lighter, order, place_in_order = graph
    memory, members, seen, places, edges, distances = own
    (count, width), is_drawn = features.shape, negatives.shape[1] > 0
    tiles = _Tiles(
        block_in(memory, 0, memory),
        block_in(memory, room * width, memory),
        block_in(memory, 2 * room * width, memory),
        block_in(memory, room * (2 * width + 1), memory),
        block_in(memory, room * (2 * width + 2), memory),
        _entries(block_in(memory, room * (2 * width + 2) + width, memory)),
        width,
    )
    for place, member in enumerate(order):
        members[place] = member
    if not is_drawn:
        _gather(memory, features, members, count)
    for part in range(start, stop):
        grad = grads[part]
        grad.fill(0)
        for row in range(len(rows) * part // len(grads), len(rows) * (part + 1) // len(grads)):
            node = rows[row]
            first, degree = starts[node], starts[node + 1] - starts[node]
            for edge in range(degree):
                places[edge] = 1 + edge if is_drawn else place_in_order[ends[first + edge]]
            if is_drawn:
                count = _enlist(members, seen, node, ends[first : first + degree], negatives[row])
                _gather(memory, features, members, count)
            _measure(tiles, count, features[node], groups, is_rooted)
            if is_drawn:
                _choose(closest[row], distances, members, _entries(tiles.chords), degree, count)
            _entries(tiles.chords)[0 if is_drawn else place_in_order[node]] = _FAR
            losses[row] = _weigh(
                tiles, count, places[:degree], lighter[first:], edges, squarings, reach
            )
            _pull(tiles, count, features[node], groups, is_rooted, grad[node])
            if is_drawn:
                _scatter(tiles, grad, members, count, is_drawn)
        if not is_drawn:
            _scatter(tiles, grad, members, count, is_drawn)


@inline
def _enlist(members: Any, seen: Any, node: int, neighbours: Any, negatives: Any) -> int:
    """List the node, its neighbours, and each other negative once."""
    members[0], seen[node], count = node, True, 1
    for group in neighbours, negatives:
        for other in group:
            members[count] = other
            count += not seen[np.uint32(other)]
            seen[np.uint32(other)] = True
    for place in range(count):
        seen[np.uint32(members[place])] = False
    return count


@inline
def _choose(kept: Any, distances: Any, members: Any, chords: Any, degree: int, count: int) -> None:
    """Fill `kept` with the closest negatives, closest first."""
    kept.fill(members[0])
    distances[: len(kept)].fill(_FAR)
    for place in range(1 + degree, count if len(kept) else 0):
        slot = len(kept) - 1
        if chords[place] < distances[slot]:
            while slot and chords[place] < distances[slot - 1]:
                kept[slot], distances[slot] = kept[slot - 1], distances[slot - 1]
                slot -= 1
            kept[slot], distances[slot] = members[place], chords[place]


@inline
def _entries(block: Block) -> Any:
    return pointer_at(block, block)


@inline
def _gather(memory: Any, features: Any, members: Any, count: int) -> None:
    """Fill the tiles' points, with which `memory` starts."""
    width, size = features.shape[1], features.itemsize
    address: Any = np.int64(features.ctypes.data)
    table = Matrix(address, width * size, size, width)
    for tile, first in enumerate(range(0, count, BYTES // size)):
        numbers = pointer_at(np.int64(members.ctypes.data) + first * members.itemsize, members)
        load(block_in(memory, tile * width, memory), table, Rows(numbers, False))


@inline(forceinline=False)
def _scatter(tiles: _Tiles, grad: Any, members: Any, count: int, is_one_row: bool) -> None:
    """Move the tiles' gradients to the rows of `grad`. Of one row's, few are not zero."""
    entries, lanes = _entries(tiles.grads), lane_count(tiles.grads)
    for place in range(count):
        if not is_one_row or _entries(tiles.chords)[place] != 0:
            node, lane = np.uint32(members[place]), place & lanes - 1
            for k in range(tiles.width):
                grad[node, k] += entries[((place - lane) * tiles.width + k * lanes) + lane]
    for entry in range(-(-count // lanes) * tiles.width):
        tiles.grads[entry] = zeros(tiles.grads)


@inline
def _squares(points: Block, first: int, own: Any, start: int, stop: int) -> Lanes:
    squares = zeros(points)
    for k in range(start, stop):
        difference = points[first + k] - own[np.uint32(k)]
        squares += difference * difference
    return squares


@inline
def _measure(tiles: _Tiles, count: int, own: Any, groups: Any, is_rooted: bool) -> None:
    points, chords, lanes = tiles.points, tiles.chords, lane_count(tiles.points)
    used = -(-count // lanes)
    for group in range(len(groups)):
        sign, scale, start, stop = groups[group]
        factor = sign * (1.0 if scale < 0 else own[scale])
        for tile in range(used):
            term = _squares(points, tile * tiles.width, own, start, stop) * factor
            if scale >= 0:
                term *= points[tile * tiles.width + scale]
            chords[tile] = chords[tile] + term if group else term
    for tile in range(used * is_rooted):
        chords[tile] = tiles.roots[tile] = math.sqrt(chords[tile])
    for place in range(count, used * lanes):
        _entries(chords)[place] = _FAR


@inline
def _weigh(
    tiles: _Tiles, count: int, places: Any, lighter: Any, edges: Any, squarings: int, reach: float
) -> float:
    """Return a node's loss, and turn each live tile's chords into the loss's derivatives."""
    chords, entries, lanes = tiles.chords, _entries(tiles.chords), lane_count(tiles.chords)
    used, lowest, total = -(-count // lanes), zeros(chords) + _FAR, zeros(chords)
    for edge, place in enumerate(places):
        edges[edge, 0], entries[place] = entries[place], _FAR
    for tile in range(used):
        lowest = where(chords[tile] < lowest, chords[tile], lowest)
    tiles.sums[0], least = lowest, _FAR
    for lane in range(lanes):
        least = min(least, _entries(tiles.sums)[lane])
    # Weights are relative to the closest rival's, so their sum stays within float32's range.
    unit, shrink = 1 / _closeness(least)[0], math.exp(-reach)
    cut = min((unit / shrink - shrink / unit) / 2, _FAR / 2)
    for tile in range(used):
        chord = chords[tile]
        tiles.is_live[tile] = bits(chord < cut) != 0
        chords[tile] = zeros(chords)
        if tiles.is_live[tile]:
            closeness, slope = _closeness(chord)
            weight = _power(where(chord < cut, closeness * unit, 0.0), squarings)
            total += weight
            chords[tile] = weight * slope
    loss, gain = _weigh_edges(
        edges, len(places), lighter, unit, first_lane(sum_of_lanes(total)), squarings
    )
    for tile in range(used):
        if tiles.is_live[tile]:
            chords[tile] *= gain
    for edge, place in enumerate(places):
        entries[place], tiles.is_live[place // lanes] = edges[edge, 0], True
    return loss


@inline
def _weigh_edges(
    edges: Any, degree: int, lighter: Any, unit: float, total: float, squarings: int
) -> tuple[float, float]:
    """The loss, and the factor that turns a rival's weight into the derivative in its asinh.

    The first column of `edges` turns from chords into the loss's derivatives in them. Of all that
    comes before an edge, rivals included, the other columns hold the summed weight, the `unit`
    in which that stays within range, and the pull that heavier edges exert on it.
    """
    sharpness, earlier = float(1 << squarings), np.float64(total)
    for edge in range(lighter[degree - 1] + 1 if degree else 0):
        edges[edge, _EARLIER], edges[edge, _UNIT], edges[edge, _PULL] = earlier, unit, 0
        ratio = _closeness(edges[edge, 0])[0] * unit
        if ratio > 1:
            earlier, unit = earlier * _power(1 / ratio, squarings) + 1, unit / ratio
        else:
            earlier += _power(ratio, squarings)
    loss, chance, pull = 0.0, 1.0, 0.0
    gain, limit = -sharpness / max(degree, 1), _MOST_WEIGHT ** (1 / sharpness)
    for edge in range(degree - 1, -1, -1):
        (closeness, slope), level = _closeness(edges[edge, 0]), np.uint32(lighter[edge])
        ratio, against = closeness * edges[level, _UNIT], edges[level, _EARLIER]
        held = min(max(ratio, 1 / limit), limit)
        if ratio < held and against:
            loss += sharpness * math.log(held / ratio)
        weight = _power(held, squarings)
        inverse = 1 / (against + weight)
        # One logarithm serves many edges.
        chance *= weight * inverse
        if chance < 1 / _MOST_WEIGHT:
            loss, chance = loss - math.log(chance), 1.0
        edges[level, _PULL] += inverse if against else 0
        share = -against * inverse
        if edge <= lighter[degree - 1]:
            if pull:
                share += pull * _power(closeness * unit, squarings)
                pull *= _power(unit / edges[edge, _UNIT], squarings)
            pull, unit = pull + edges[edge, _PULL], edges[edge, _UNIT]
        edges[edge, 0] = gain * share * slope
    return (loss - math.log(chance)) / max(degree, 1), gain * pull


@inline
def _closeness(chord: Any) -> tuple[Any, Any]:
    """`exp(-asinh chord)`, and the slope of asinh there, from one quotient. It takes lanes too."""
    root = math.sqrt(1 + chord * chord)
    large = root + abs(chord)
    inverse = 1 / (root * large)
    return where(chord < 0, large, inverse * root), inverse * large


@inline
def _power(value: Any, squarings: int) -> Any:
    for _ in range(squarings):
        value = value * value
    return value


@inline
def _pull(tiles: _Tiles, count: int, own: Any, groups: Any, is_rooted: bool, own_grad: Any) -> None:
    """Add the gradients in the features, from those in the chords."""
    points, grads, sums = tiles.points, tiles.grads, tiles.sums
    used = -(-count // lane_count(points))
    for k in range(tiles.width):
        sums[k] = zeros(sums)
    for tile in range(used * is_rooted):
        if tiles.is_live[tile]:
            root = tiles.roots[tile]
            tiles.chords[tile] = where(root > 0.0, tiles.chords[tile] / (root + root), 0.0)
    for group in range(len(groups)):
        sign, scale, start, stop = groups[group]
        for tile in range(used):
            if not tiles.is_live[tile]:
                continue
            first, slope = tile * tiles.width, tiles.chords[tile] * sign
            if scale >= 0:
                change = slope * _squares(points, first, own, start, stop)
                grads[first + scale] += change * own[scale]
                sums[scale] += change * points[first + scale]
                slope = slope * own[scale] * points[first + scale]
            for k in range(start, stop):
                change = (slope + slope) * (points[first + k] - own[np.uint32(k)])
                grads[first + k] += change
                sums[k] -= change
    for k in range(tiles.width):
        own_grad[k] += first_lane(sum_of_lanes(sums[k]))
