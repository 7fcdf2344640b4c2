"""Sharing work that releases the GIL among torch's threads.

numba's own thread pools are slow to compile for, and either unsafe after a fork or unsafe when two
Python threads use them.
"""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import torch

from torch_semiriem._kernels import access

# The pool starts a thread only when it has no idle one, so this bound costs nothing.
_MOST_THREADS = 1024
_Task = ctypes.CFUNCTYPE(None)

Work = Callable[[], None]


def share(work: Callable[[np.ndarray], object], pieces: int) -> None:
    """Call `work(counter)` once on each of torch's threads, or on one for each piece if fewer.

    A kernel calls `take(counter)` until no piece is left. So it never returns to Python between
    pieces, and takes over from a thread that is kept waiting. No call is still running when this
    returns or raises, and an error or Ctrl-C in any of them is raised here.
    """
    counter, helpers = np.zeros(1, np.int64), min(torch.get_num_threads(), pieces) - 1
    if helpers <= 0:
        work(counter)
        return
    errors: list[BaseException] = []

    def guarded() -> None:
        try:
            work(counter)
        except BaseException as error:
            errors.append(error)

    # A forked child has lost OpenMP's threads, and would wait for them for ever.
    team = _torch_team() if os.getpid() == access.PROCESS else None
    (team or _share_with_pool)(guarded, helpers)
    if errors:
        raise errors[0]


def concatenated(piece: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """The rows of `piece(0)` to `piece(count - 1)`, which NumPy or SciPy computes, in order."""
    # The GIL hands each item of a list's iterator to just one thread.
    numbers, found = iter(list(range(count))), {}
    share(lambda _: found.update({number: piece(number) for number in numbers}), count)
    return np.concatenate([found[number] for number in range(count)])


@functools.cache
def _torch_team() -> Callable[[Work, int], None] | None:
    """A way to share work with torch's OpenMP threads, where their library has GCC's interface.

    After each of torch's operations they spin for a while, and keep any other thread off the cores.
    """
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        # Names are looked up in what torch links to. Calls through `PyDLL` keep the GIL.
        path = str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so")
        keeping, yielding = ctypes.PyDLL(path), ctypes.CDLL(path)
        begin, submit = keeping.GOMP_parallel_start, keeping.GOMP_task
        end, nothing = yielding.GOMP_parallel_end, keeping.omp_get_thread_num
    except (OSError, AttributeError):
        return None
    size, alignment = ctypes.c_long(0), ctypes.c_long(1)

    def share_with_team(work: Work, helpers: int) -> None:
        # A smaller team would end torch's other threads. So all come, and a few find a task.
        task = _Task(work)
        try:
            begin(nothing, None, 0)
            for _ in range(helpers):
                submit(task, None, None, size, alignment, True, 0, None, 0, None)
            work()
        finally:
            end()

    return share_with_team


def _share_with_pool(work: Work, helpers: int) -> None:
    futures = []
    try:
        # While the interpreter shuts down, or if no thread can start, this one does it all.
        with contextlib.suppress(RuntimeError):
            for _ in range(helpers):
                futures.append(_pool(os.getpid()).submit(work))
        work()
    finally:
        wait([future for future in futures if not future.cancel()])


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="torch_semiriem")
