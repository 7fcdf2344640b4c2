"""Getting a job's kernels ready. Whatever goes wrong with numba does so here, before any work."""

import functools
import threading
import warnings
from typing import Literal

import numpy as np
import torch

from torch_semiriem._kernels import access

Job = Literal["step", "solve", "measure", "rank"]

_FAILED = threading.Event()


@functools.cache
def is_ready(job: Job, dtype: torch.dtype) -> bool:
    """Load or compile the kernels. The first failure is a warning, and nothing loads after it."""
    with access.loading():
        try:
            return not _FAILED.is_set() and _load(job, np.dtype(f"f{dtype.itemsize}"))
        except Exception as error:
            _FAILED.set()
            warnings.warn(
                f"numba's kernels are off, so torch does their work more slowly: {error!r:.300}. "
                "Another version of numba and llvmlite may bring them back",
                stacklevel=1,
            )
            return False


def _load(job: Job, dtype: np.dtype) -> bool:
    import numba

    # The kernels cannot run as plain Python.
    if numba.config.DISABLE_JIT:
        return False
    from torch_semiriem._kernels.cpu import broadcast_pairs, ranking, solver_geometry, step

    kernels = {"step": step, "solve": solver_geometry, "measure": broadcast_pairs, "rank": ranking}
    kernels[job].try_out(dtype)
    return True
