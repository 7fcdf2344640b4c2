"""Laying one row across all lanes, for points that are too few to fill them.

Each of the row's two blocks is padded with zeros to whole columns, and held in float64.
"""

from typing import Any, NamedTuple

import numpy as np

from torch_semiriem._kernels.runtime import inline
from torch_semiriem._kernels.simd import BYTES, zeros
from torch_semiriem._kernels.simd_memory import Block, entries_of, pointer_at

_SINGLE, _DOUBLE = np.empty(0, np.float32), np.empty(0, np.float64)
LANES = BYTES // _DOUBLE.itemsize


class Folding(NamedTuple):
    """Contiguous rows of `width` entries of `size` bytes, whose second block starts at `split`."""

    split: int
    width: int
    size: int


@inline
def columns_for(count: int) -> int:
    return (count + LANES - 1) // LANES


@inline(forceinline=False)
def fold(block: Block, address: int, folding: Folding) -> None:
    """Fill a block with the row at `address`."""
    split, width, size = folding
    for start, stop, place in (0, split, 0), (split, width, columns_for(split)):
        if stop > start:
            block[place + columns_for(stop - start) - 1] = zeros(block)
        first, source = place * LANES, address + start * size
        if size == _DOUBLE.itemsize:
            _copy(entries_of(block), first, pointer_at(source, _DOUBLE), 0, stop - start)
        else:
            _copy(entries_of(block), first, pointer_at(source, _SINGLE), 0, stop - start)


@inline(forceinline=False)
def unfold(block: Block, address: int, folding: Folding) -> None:
    """Write a block to the row at `address`."""
    split, width, size = folding
    for start, stop, place in (0, split, 0), (split, width, columns_for(split)):
        first, target = place * LANES, address + start * size
        if size == _DOUBLE.itemsize:
            _copy(pointer_at(target, _DOUBLE), 0, entries_of(block), first, stop - start)
        else:
            _copy(pointer_at(target, _SINGLE), 0, entries_of(block), first, stop - start)


@inline
def _copy(target: Any, target_start: int, source: Any, source_start: int, count: int) -> None:
    for index in range(count):
        target[target_start + index] = source[source_start + index]
