"""Summing the entries of a sparse gradient that belong to one row, without a sort."""

from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from torch_semiriem._kernels.cpu.toolkit.runtime import inline, jit
from torch_semiriem._kernels.cpu.toolkit.simd import LanesType
from torch_semiriem._kernels.cpu.toolkit.simd_memory import (
    Matrix,
    pointer_at,
    read_lanes,
    write_lanes,
)

# 2⁶⁴ over the golden ratio: the top bits of its multiples spread regular indices evenly.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)
_WORD = 64
# Adjacent numbers are added this many at a time. LLVM's own vector loop is slow for short rows.
_RUN = 4


def distinct(indices: Tensor, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in a column of indices, and each index's place among them.

    Time and memory are proportional to their count. While one bit for each row of the table is
    within that, the rows come in ascending order, in which memory delivers them fastest.

    Raises:
        IndexError: If an index lies outside a table of `length` rows.
    """
    count, words = indices.shape[0], -(-length // _WORD)
    rows, places = np.empty(count, np.int64), np.empty(count, np.int64)
    by_bits = words <= count
    work = np.zeros(2 * words if by_bits else 1 << (2 * count - 1).bit_length(), np.int64)
    found = _number_rows(Matrix.fields_of(indices), length, by_bits, work, rows, places)
    if found < 0:
        raise IndexError(f"a sparse gradient names row {rows[0]} of a table of {length} rows")
    return rows[:found], places


def summed(values: Tensor, places: np.ndarray, count: int) -> Tensor:
    """Add each row of `values`, in their order, to its place among `count` rows."""
    sums = np.zeros((count, values.shape[1]), f"f{values.itemsize}")
    _add_rows(Matrix.fields_of(values), places, sums)
    return torch.from_numpy(sums)


def try_out(dtype: np.dtype) -> None:
    """Sum no entries."""
    none = np.empty(0, np.int64)
    _number_rows(Matrix.fields_of(None), 0, True, none, none, none)
    _add_rows(Matrix.fields_of(None), none, np.empty((0, 0), dtype))


@jit
def _number_rows(fields: Any, length: int, by_bits: bool, work: Any, rows: Any, places: Any) -> int:
    """Fill `rows` and `places`, and count the rows; -1 for a bad index, which is in `rows[0]`."""
    indices = Matrix(*fields)
    for entry in range(len(places)):
        places[entry] = row = pointer_at(indices.address + entry * indices.row_stride, rows)[0]
        if not 0 <= row < length:
            rows[0] = row
            return -1
    return _number_by_bits(work, rows, places) if by_bits else _number_by_hash(work, rows, places)


@inline
def _number_by_bits(words: np.ndarray, rows: np.ndarray, places: np.ndarray) -> int:
    """`words` holds pairs: a bit for each of 64 rows, and the number of bits set before them."""
    for entry in range(len(places)):
        words[2 * (places[entry] // _WORD)] |= 1 << places[entry] % _WORD
    found = 0
    for pair in range(len(words) // 2):
        word, words[2 * pair + 1] = words[2 * pair], found
        while word:
            rows[found] = pair * _WORD + _bit_count(~word & (word - 1))
            word, found = word & (word - 1), found + 1
    for entry in range(len(places)):
        pair, below = places[entry] // _WORD, ~(-1 << places[entry] % _WORD)
        places[entry] = words[2 * pair + 1] + _bit_count(words[2 * pair] & below)
    return found


@inline
def _number_by_hash(slots: np.ndarray, rows: np.ndarray, places: np.ndarray) -> int:
    """A slot holds a row's place plus 1, or 0 while it is free."""
    found, last = 0, len(slots) - 1
    shift = np.uint64(_WORD - _bit_count(last))
    for entry in range(len(places)):
        row = places[entry]
        slot = np.int64(np.uint64(row) * _SPREAD >> shift)
        while slots[slot] and rows[slots[slot] - 1] != row:
            slot = (slot + 1) & last
        if not slots[slot]:
            rows[found] = row
            slots[slot] = found = found + 1
        places[entry] = slots[slot] - 1
    return found


@jit
def _add_rows(fields: Any, places: np.ndarray, sums: np.ndarray) -> None:
    values = Matrix(*fields)
    width, size, run = values.width, sums.itemsize, _runs_of(sums)
    for entry in range(len(places)):
        start = values.address + entry * values.row_stride
        target = pointer_at(sums.ctypes.data + places[entry] * width * size, sums)
        if values.column_stride == size and width >= _RUN:
            source, end = pointer_at(start, sums), width - _RUN
            # The last run overlaps its neighbour, so it is read before that is written.
            last = read_lanes(target, end, run) + read_lanes(source, end, run)
            for at in range(0, end, _RUN):
                write_lanes(target, at, read_lanes(target, at, run) + read_lanes(source, at, run))
            write_lanes(target, end, last)
        else:
            for column in range(width):
                target[column] += pointer_at(start + column * values.column_stride, sums)[0]


@intrinsic
def _runs_of(typing: Any, array: Any) -> Any:
    """An empty block, which has `read_lanes` take `_RUN` numbers of the array's kind."""
    kind = types.CPointer(LanesType(array.dtype, _RUN))
    return kind(array), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def _bit_count(typing: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctpop(*values)
