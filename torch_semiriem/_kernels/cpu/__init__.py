"""The CPU's back end: loops that numba compiles, once for each dtype whatever the space."""

import math
from typing import Any

import numpy as np
import torch

COMPILER, REMEDY = "numba", "Another version of numba and llvmlite may bring them back"
KERNELS = {
    "step": "step",
    "solve": "solver_geometry",
    "measure": "broadcast_pairs",
    "rank": "ranking",
}
WIDEST, COMPILES_EACH_SPACE = math.inf, False


def is_available() -> bool:
    import numba

    # The kernels cannot run as plain Python.
    return not numba.config.DISABLE_JIT


def try_out(kernel: Any, dtype: torch.dtype, _: object) -> None:
    """Compile the kernel, and run it on no data."""
    kernel.try_out(np.dtype(f"f{dtype.itemsize}"))
