"""How a program holds its rows, and the arithmetic that both kernels share.

A block of columns is a tile of chunks, rows and lanes. Triton gives the lanes and the rows to
different threads, and keeps the chunks in one thread's registers. All threads of a row repeat its
scalar arithmetic and take part in each of its sums, so a row gets as few as the registers allow.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_semiriem._kernels.specs import Columns

_THREADS, _WARP = 128, 64 if torch.version.hip else 32
# After the lanes Triton deals threads out along the first axis, and from 3.7 on along the second.
_ROW_AXIS = tl.constexpr(int(tuple(map(int, triton.__version__.split(".")[:2])) >= (3, 7)))
_CHUNK_AXIS = tl.constexpr(1 - _ROW_AXIS.value)
# A single lane would use too little of each sector of memory.
_FEWEST_LANES = 2


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with the same code for all values of the arguments that are no constants.

    What a trial has compiled and compared is then all that ever runs.
    """
    parameters = inspect.signature(function).parameters.values()
    variables = [each.name for each in parameters if each.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variables)


@functools.cache
def tiling(round_block: Columns, free: Columns, chunks: int) -> dict[str, int]:
    """The constants and the number of warps of a kernel, for rows with these two blocks.

    A thread holds so many `chunks` of the wider block, and a few of the other.
    """
    sizes = [triton.next_power_of_2(max(1, stop - start)) for start, stop in (round_block, free)]
    lanes = max(_FEWEST_LANES, max(sizes) // chunks, min(sizes) // 4)
    return {
        "ROUND_START": round_block[0],
        "ROUND": round_block[1] - round_block[0],
        "FREE_START": free[0],
        "FREE": free[1] - free[0],
        "ROUND_CHUNKS": max(1, sizes[0] // lanes),
        "FREE_CHUNKS": max(1, sizes[1] // lanes),
        "ROWS": max(1, _THREADS // lanes),
        "LANES": lanes,
        "num_warps": max(_THREADS, lanes) // _WARP,
    }


def launch(kernel: Any, rows: int, *arguments: Any, **constants: Any) -> None:
    """Run `kernel` on so many rows, on the device of its first argument."""
    # Triton launches on the current device. In its interpreter the index is -1, which is none.
    with torch.cuda.device(arguments[0].get_device() if arguments[0].is_cuda else -1):
        kernel[(-(-rows // constants["ROWS"]),)](*arguments, **constants)


def by_rows(tensor: Tensor) -> Tensor:
    """The tensor, or a copy in which the entries of a row are adjacent."""
    return tensor if tensor.stride(-1) == 1 or tensor.shape[-1] == 1 else tensor.contiguous()


@triton.jit
def own_rows(ROWS: tl.constexpr) -> tl.tensor:
    return tl.program_id(0).to(tl.int64) * ROWS + tl.expand_dims(
        tl.arange(0, ROWS), (_CHUNK_AXIS, 2)
    )


@triton.jit
def columns(CHUNKS: tl.constexpr, LANES: tl.constexpr) -> tl.tensor:
    return tl.expand_dims(tl.arange(0, CHUNKS), (_ROW_AXIS, 2)) * LANES + tl.arange(0, LANES)


@triton.jit
def constant(value: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """An argument in `dtype`. The interpreter passes a Python float, which would be a float32."""
    return tl.full((1, 1, 1), value, dtype)


@triton.jit
def total(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(tile, _CHUNK_AXIS, keep_dims=True), 2, keep_dims=True)


@triton.jit
def total_of_both(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    own = tl.sum(first, _CHUNK_AXIS, keep_dims=True) + tl.sum(second, _CHUNK_AXIS, keep_dims=True)
    return tl.sum(own, 2, keep_dims=True)


@triton.jit
def largest_of_both(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    """The largest size in a row; inf if it holds a NaN, which `tl.max` would ignore."""
    first = tl.where(first == first, tl.abs(first), float("inf"))
    second = tl.where(second == second, tl.abs(second), float("inf"))
    first = tl.max(first, _CHUNK_AXIS, keep_dims=True)
    second = tl.max(second, _CHUNK_AXIS, keep_dims=True)
    return tl.max(tl.maximum(first, second), 2, keep_dims=True)


@triton.jit
def root(x: tl.tensor) -> tl.tensor:
    """In float32 a GPU's `tl.sqrt` and `/` are approximate, and the exact ones take no float64."""
    return tl.sqrt_rn(x) if x.dtype == tl.float32 else tl.sqrt(x)


@triton.jit
def over(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.div_rn(x, y) if y.dtype == tl.float32 else x / y
