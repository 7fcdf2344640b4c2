"""Getting a job's kernel ready. Whatever goes wrong with a back end does so here, before any work.

A kernel is a module. Those of one job have the same functions in every back end.
"""

import functools
import importlib
import os
import warnings
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, Literal

import torch
from torch import Tensor

from torch_semiriem._kernels import access, cpu, gpu

Job = Literal["step", "solve", "measure", "rank"]

# By the type of a device. torch calls AMD's GPUs "cuda" too.
BACK_ENDS: dict[str, ModuleType] = {"cpu": cpu, "cuda": gpu}
SWITCH = "TORCH_SEMIRIEM_KERNELS"

_HOST = torch.device("cpu")
_READY: dict[Hashable, bool] = {}
_FAILED: set[ModuleType] = set()


def is_offered(job: Job, x: Tensor) -> bool:
    """Whether some back end has a kernel for `job` that can read `x`. It imports nothing."""
    back_end = _back_end(x)
    is_known = back_end is not None and job in back_end.KERNELS and x.shape[-1] <= back_end.WIDEST
    return is_known and access.is_floats(x)


def is_ready(
    job: Job,
    dtype: torch.dtype,
    device: torch.device = _HOST,
    space: Hashable = None,
    trial: Callable[[], Any] | None = None,
) -> bool:
    """Load an offered kernel. A back end's first failure is a warning, and it loads no more.

    Args:
        job: What the kernel does.
        dtype: That of its points.
        device: Where they are.
        space: Tells apart the spaces, for a back end that compiles for each.
        trial: Gives the results of the kernel and of the torch path on a small problem.
    """
    key = job, dtype, device, space
    if (found := _READY.get(key)) is None:
        back_end = BACK_ENDS[device.type]
        code = key if back_end.COMPILES_EACH_SPACE else (job, dtype, device, None)
        with access.loading():
            if code not in _READY:
                _READY[code] = _load(back_end, job, dtype, trial)
            found = _READY[key] = _READY[code]
    return found


def kernel_for(job: Job, x: Tensor) -> Any:
    """The kernel that `is_ready` has loaded, or is trying out."""
    return _imported(_back_end(x), job)


def _back_end(x: Tensor) -> Any:
    # A small step would feel the time that a device takes to name its type.
    return BACK_ENDS["cpu"] if x.is_cpu else BACK_ENDS["cuda"] if x.is_cuda else None


@functools.cache
def _imported(back_end: ModuleType, job: Job) -> ModuleType:
    return importlib.import_module(f"{back_end.__name__}.{back_end.KERNELS[job]}")


def _load(back_end: ModuleType, job: Job, dtype: torch.dtype, trial: object) -> bool:
    if back_end in _FAILED or os.environ.get(SWITCH) == "0":
        return False
    try:
        if not back_end.is_available():
            return False
        back_end.try_out(_imported(back_end, job), dtype, trial)
    except Exception as error:
        _FAILED.add(back_end)
        warnings.warn(
            f"{back_end.COMPILER}'s kernels are off, so torch does their work more slowly: "
            f"{error!r:.300}. {back_end.REMEDY}, and {SWITCH}=0 silences this",
            stacklevel=1,
        )
        return False
    return True
