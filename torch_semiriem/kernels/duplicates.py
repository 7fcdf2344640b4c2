"""Summing the entries of a sparse gradient that belong to one row, without a sort."""

import numpy as np

from torch_semiriem.kernels.blocks import Table, pointer_at
from torch_semiriem.kernels.runtime import jit

# 2⁶⁴ over the golden ratio: the top bits of its multiples spread regular indices evenly.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


def distinct(indices: Table, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows among `count` indices, as they first appear, and each index's place there.

    Raises:
        IndexError: If an index lies outside a table of `length` rows.
    """
    bits = (2 * count).bit_length()
    narrow = np.int32 if count < 2**31 else np.int64
    rows, places = np.empty(count, np.int64), np.empty(count, narrow)
    found = _number_rows(indices, length, np.full(1 << bits, -1, narrow), 64 - bits, rows, places)
    if found < 0:
        raise IndexError(f"a sparse gradient names row {rows[0]} of a table of {length} rows")
    return rows[:found], places


def summed(values: Table, places: np.ndarray, count: int, dtype: np.dtype) -> np.ndarray:
    """Add each row of `values`, in their order, to its place among `count` rows."""
    sums = np.zeros((count, values.width), dtype)
    _add_rows(values, places, sums)
    return sums


@jit
def _number_rows(
    indices: Table, length: int, slots: np.ndarray, shift: int, rows: np.ndarray, places: np.ndarray
) -> int:
    found = 0
    for entry in range(len(places)):
        row = pointer_at(indices.address + entry * indices.row_stride, rows)[0]
        if not 0 <= row < length:
            rows[0] = row
            return -1
        slot = np.int64(np.uint64(row) * _SPREAD >> np.uint64(shift))
        while slots[slot] >= 0 and rows[slots[slot]] != row:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], rows[found] = found, row
            found += 1
        places[entry] = slots[slot]
    return found


@jit
def _add_rows(values: Table, places: np.ndarray, sums: np.ndarray) -> None:
    for entry in range(len(places)):
        start, place = values.address + entry * values.row_stride, places[entry]
        for column in range(values.width):
            sums[place, column] += pointer_at(start + column * values.column_stride, sums)[0]
