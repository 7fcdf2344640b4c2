"""What the values of columns say about their roles.

Two columns of nodes share names, are seldom equal in a row, and seldom repeat a pair. Types, row
numbers and weights do each as often as accident has it. Evidence is the logarithm of the odds for
the first against the second, so independent signs add up.
"""

import itertools
import math
import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from torch_semiriem.graph._reading import headings
from torch_semiriem.graph._reading.columns import Column
from torch_semiriem.graph._reading.weights import is_number, number_in

# Odds of about 30 and 400 to one. Most files are ordinary, so less proves nothing.
DOUBT, PROOF = 3.5, 6.0
# The share of edge lists that break a habit, by loops, by repeats or by falling into stars.
_RARE = 0.1
_BROKEN = math.log(_RARE)
# So many row numbers are no accident.
_MANY_ROWS = 20


def for_ends(one: Column, other: Column) -> float:
    """Return the evidence that two columns are the sources and the targets of edges."""
    rows, shared = len(one), one.names & other.names
    counts, other_counts = Counter(one), Counter(other)
    loops = sum(map(operator.eq, one, other))
    if 2 * loops >= rows:  # One is a copy of the other, or there are no rows.
        return 0.0
    chance_loops = sum(counts[name] * other_counts[name] for name in shared) / rows
    repeats = _twins(Counter(zip(one, other, strict=True)))
    chance_repeats = _twins(counts) * _twins(other_counts) / max(1, math.comb(rows, 2))
    fewer, more = sorted((len(counts), len(other_counts)))
    are_stars = not shared and more == rows and fewer > 1
    habits = _avoided(loops, chance_loops) + _avoided(repeats, chance_repeats)
    return _for_sharing(one, other) + max(habits + are_stars * _BROKEN, _BROKEN)


def for_triples(first: Column, middle: Column, last: Column) -> float:
    """Return the evidence for source, type and target against source, target and weight."""
    are_ids = first.holds_numbers and len(last.whole_numbers) >= 0.9 * len(last.names)
    if last.holds_numbers and not are_ids:
        return 0.0
    odds = for_ends(first, last) - for_ends(first, middle)
    if middle.names and all(map(headings.RELATIONS.fullmatch, middle.names)):
        return DOUBT + max(0.0, odds)
    has_many_types = len(middle.names) > len(first.names | last.names)
    if has_many_types or first.names.isdisjoint(last.names):
        return 0.0
    # Types that are numbers are counted from 0 or 1, as a rule.
    return odds + _BROKEN * (middle.holds_numbers and middle.names.isdisjoint("01"))


def for_row_numbers(first: Column, middle: Column, last: Column) -> float:
    """Return the evidence that the first column only marks the edges in the other two."""
    counts = tuple(map(str, range(len(first) + 1)))
    is_count = first in (counts[:-1], counts[1:]) and len(first) >= _MANY_ROWS
    if is_count and last.holds_ids and middle[:-1] != first[1:]:  # Which would be a path.
        return PROOF
    # A row's number is its own. A time, or a tag such as "e", names no node and comes in one run.
    runs = sum(1 for _ in itertools.groupby(first))
    is_in_runs = runs == len(first.names) and (runs > 1 or not first.holds_numbers)
    are_times = is_in_runs and first.names.isdisjoint(middle.names | last.names)
    if not (are_times or len(first.names) == len(first)) or middle.names.isdisjoint(last.names):
        return 0.0
    return for_ends(middle, last) - for_ends(first, middle)


def are_neighbour_lists(columns: Sequence[Column]) -> bool:
    """Whether each row is a node of its own and three or more of the others."""
    first = columns[0]
    if len(columns) < 4 or len(first.names) < max(len(first), len(columns)):
        return False
    are_nodes = all(column.names <= first.names for column in columns)
    return are_nodes and all(len(set(row)) == len(row) for row in zip(*columns, strict=True))


def is_matrix(columns: Sequence[Column], header: list[str] | None) -> bool:
    """Whether a table looks like an adjacency matrix, with or without labels."""
    width, height = len(columns), len(columns[0])
    size = min(width, height)
    # Rows of numbers, with a name in front of each.
    is_named = width > 3 and [x.holds_numbers for x in columns] == [False] + [True] * (width - 1)
    if is_named and ((header and not header[0]) or all(x.names <= {"0", "1"} for x in columns[1:])):
        return True
    if size < 3:
        return False
    if header is not None and width > 3 and tuple(header[1 : height + 1]) == columns[0]:
        return True
    if all(set(map(number_in, column.names)) <= {0, 1} for column in columns):
        return width > 3 or height == 3
    if abs(width - height) > 1 or (size == 3 and width != height):
        return False
    # Any labels are above or to the left of this square.
    square = np.array([list(map(number_in, column[-size:])) for column in columns[-size:]], float)
    if not np.isfinite(square).all():
        return False
    has_fractions = bool((square[0] % 1).any()) and size == width
    diagonal, is_symmetric = set(square.diagonal()), (square == square.T).all()
    signs = size > 3, is_symmetric, len(diagonal) == 1, diagonal == {0}
    return size > 5 or has_fractions or sum(map(bool, signs)) > 1


def _for_sharing(one: Column, other: Column) -> float:
    """No word is shared by accident, but small numbers are everywhere."""
    shared = one.names & other.names
    words = sum(not is_number(name) for name in shared)
    numbers, others = one.whole_numbers, other.whole_numbers
    same = len(numbers & others)
    if words or not same:
        return 2 * PROOF * words
    # By accident, a number is in the other column as often as equally round numbers near it are.
    unit = math.gcd(*numbers, *others, 10**9)
    near = sum(x + step * unit in others for x in numbers for step in (-2, -1, 1, 2)) / 4
    lows, highs = (sorted(map(end, (numbers, others))) for end in (min, max))
    size = 1 + max(-lows[0], highs[1]) // unit
    chance = min(same, max(near, len(numbers) * len(others) / size))
    # That two columns span the same range is a coincidence too, the more so the closer they agree.
    apart = (lows[1] - lows[0] + highs[1] - highs[0]) / max(1, highs[1] - lows[0])
    same_range = -math.log(min(1, apart + 1 / min(len(numbers), len(others))))
    return same * math.log(same / chance) - same + chance + same_range


def _avoided(seen: float, by_chance: float) -> float:
    """Compare Poisson counts. Some lists do not avoid the event at all, which sets the floor."""
    return max((1 - _RARE) * by_chance + seen * _BROKEN, _BROKEN)


def _twins(counts: Counter[Any]) -> int:
    """Return the number of pairs of equal values."""
    return sum(math.comb(count, 2) for count in counts.values())
