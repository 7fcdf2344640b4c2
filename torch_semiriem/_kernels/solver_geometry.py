"""What a solver asks of a quadric, for one folded row after another."""

from typing import Any

import numpy as np

from torch_semiriem._kernels.quadric_motion import (
    Space,
    add_bending,
    follow,
    largest_entry,
    products,
    project,
    raise_gradient,
    to_chart,
)
from torch_semiriem._kernels.row_across_lanes import LANES, Folding, fold, unfold
from torch_semiriem._kernels.runtime import jit
from torch_semiriem._kernels.simd import first_lane
from torch_semiriem._kernels.simd_memory import block_in

# One kernel for all operations compiles, and loads from the disk, sooner than one for each.
INNER, PROJECT, GRADIENT, HESSIAN, MOVE = range(5)


def scratch_for(columns: int) -> np.ndarray:
    """Four blocks, and room to align them."""
    return np.empty((4 * columns + 1) * LANES)


@jit
def run(
    setting: Any,
    scratch: np.ndarray,
    operation: int,
    x_address: int,
    u_address: int,
    v_address: int,
    w_address: int,
    result_address: int,
) -> float:
    """Apply one operation to contiguous tables, of which those that it does not use are at 0.

        INNER     returns the sum of inner(x, u, v)
        PROJECT   result = proju(x, u)
        GRADIENT  result = proju(x, egrad2rgrad(x, u))
        HESSIAN   result = ehess2rhess(x, w, u, v)
        MOVE      result, w = retr_transp(x, u, v)

    `setting` holds the fields of a `Space` and of a `Folding`, and the number of rows.
    """
    space = Space(*setting[0], True)  # type: ignore[call-arg]
    folding, rows = Folding(*setting[1]), setting[2]
    x, u = block_in(scratch, 0), block_in(scratch, space.width)
    v, w = block_in(scratch, 2 * space.width), block_in(scratch, 3 * space.width)
    total = 0.0
    for row in range(rows):
        offset = row * folding.width * folding.size
        fold(x, x_address + offset, folding)
        fold(u, u_address + offset, folding)
        if v_address:
            fold(v, v_address + offset, folding)
        if operation == INNER:
            total += first_lane(products(space, x, to_chart(space, x), u, v, 1.0, 0)[2])
        elif operation == MOVE:
            # The way through the chart would round a point that is at rest.
            if first_lane(largest_entry(space, u)) != 0:
                follow(space, x, to_chart(space, x), u, v, (0, 0))
            unfold(x, result_address + offset, folding)
            unfold(v, w_address + offset, folding)
        else:
            height = to_chart(space, x)
            if operation != PROJECT:
                raise_gradient(space, x, height, u, 0)
            if operation == HESSIAN:
                fold(w, w_address + offset, folding)
                add_bending(space, x, height, w, v, u)
            else:
                project(space, x, height, u)
            unfold(u, result_address + offset, folding)
    return total
