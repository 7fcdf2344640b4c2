"""The GPU's back end: Triton kernels, compiled once for each dtype and signature."""

import importlib.util
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

COMPILER, REMEDY = "Triton", "Triton needs a C compiler, and the version that came with torch"
KERNELS = {"step": "step", "measure": "lengths"}
# A row stays in registers.
WIDEST, COMPILES_EACH_SPACE = 2048, True


def is_available() -> bool:
    return importlib.util.find_spec("triton") is not None


def try_out(kernel: Any, dtype: torch.dtype, trial: Callable[[], Any]) -> None:
    """Compile the kernel, and raise unless it agrees with the torch path."""

    def compare() -> None:
        # The caller may be autograd's own thread, which cannot work while it waits.
        with torch.autograd.set_multithreading_enabled(False):
            found, expected = trial()
        # Half the digits: the trial's numbers are of size 1, and a wrong kernel loses them all.
        tolerance = torch.finfo(dtype).eps ** 0.5
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)

    # A new thread has none of the caller's modes, such as autocast or activation checkpointing.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compare).result()
