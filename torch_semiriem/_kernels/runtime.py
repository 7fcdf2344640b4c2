"""How kernels are compiled, kept on disk and spread over threads."""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import types
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from torch_semiriem._kernels import access
from torch_semiriem._kernels.compiler import OPTIONS

# Several pieces a thread let the others take over from one that is kept waiting for a core.
_PIECES_PER_THREAD = 4
# The pool starts a thread only when it has no idle one, so this bound costs nothing.
_MOST_THREADS = 1024
_Task = ctypes.CFUNCTYPE(None)

Work = Callable[[], None]

# Any thread takes LLVM's lock when it collects what a compilation left. It has no public name.
with access.loading():
    access.FORK_LOCKS += [global_compiler_lock, binding.ffi.lib._lock]


def is_enabled() -> bool:
    """False under `NUMBA_DISABLE_JIT`, since the kernels cannot run as plain Python."""
    return not numba.config.DISABLE_JIT


def jit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` for a kernel that only Python calls: cached on disk, and free of the GIL.

    Use it bare or with numba's options. Division by zero gives inf or NaN, as in torch. A kernel
    may be a closure over plain values (numbers, strings, dtypes), and is then cached for each.
    A caller in a hurry keeps `kernel.compiled_for(*arguments)`, for arguments of the same types.
    """
    if function is None:
        return functools.partial(jit, **options)
    options = {"nogil": True, **OPTIONS, **options}
    by_dtypes: dict[tuple[np.dtype, ...], Callable[..., Any]] = {}

    def compiled_for(*arguments: Any) -> Callable[..., Any]:
        dtypes = tuple([value.dtype for value in arguments if type(value) is np.ndarray])
        if dtypes not in by_dtypes:
            with access.loading():
                if dtypes not in by_dtypes:
                    signature = tuple(map(numba.typeof, arguments))
                    by_dtypes[dtypes] = _compiled(function, signature, options)
        return by_dtypes[dtypes]

    @functools.wraps(function)
    def kernel(*arguments: Any) -> Any:
        return compiled_for(*arguments)(*arguments)

    vars(kernel)["compiled_for"] = compiled_for
    return kernel


def inline(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Mark a helper that only kernels call. It is compiled and cached as a part of them."""
    if function is None:
        return functools.partial(inline, **options)
    return register_jitable(**{"forceinline": True, **OPTIONS, **options})(function)


def run_rows(kernel: Callable[..., object], rows: int, *arguments: Any, grain: int) -> None:
    """Cover `range(rows)` with calls of `kernel(start, stop, *arguments)` on torch's thread count.

    numba's own thread pools are slow to compile for, and either unsafe after a fork or unsafe
    when two Python threads use them. No call is still running when this returns or raises, and an
    error or Ctrl-C in any of them is raised here.

    Args:
        kernel: Made by `jit`. Calls on different ranges must not write to the same place.
        rows: The number of rows.
        *arguments: Passed on to each call.
        grain: The fewest rows that repay waking a thread: about 0.1 ms of work.
    """
    threads = torch.get_num_threads()
    if threads == 1 or rows < 2 * max(grain, 1):
        kernel(0, rows, *arguments)
        return
    count = min(rows // max(grain, 1), threads * _PIECES_PER_THREAD)
    count -= count % threads if count > threads else 0
    # The GIL hands each item of a list's iterator to just one thread.
    pieces = iter([(rows * i // count, rows * (i + 1) // count) for i in range(count)])

    errors: list[BaseException] = []

    def work() -> None:
        try:
            for start, stop in pieces:
                kernel(start, stop, *arguments)
        except BaseException as error:
            errors.append(error)

    # A forked child has lost OpenMP's threads, and would wait for them for ever.
    team = _torch_team() if os.getpid() == access.PROCESS else None
    (team or _share_with_pool)(work, min(threads, count) - 1)
    if errors:
        raise errors[0]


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

    def share(work: Work, helpers: int) -> None:
        # A smaller team would end torch's other threads. So all come, and a few find a task.
        task = _Task(work)
        try:
            begin(nothing, None, 0)
            for _ in range(helpers):
                submit(task, None, None, size, alignment, True, 0, None, 0, None)
            work()
        finally:
            end()

    return share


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


def _compiled(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """Load or compile one specialisation. Trouble with the disk only means compiling again."""
    named = _named_after_inputs(function, signature)
    with contextlib.suppress(Exception):
        cached = numba.njit(cache=True, **options)(named)
        try:
            cached.compile(signature)
        except Exception:
            # Either it was compiled and could not be saved, or a file is damaged.
            if not cached.signatures:
                cached.recompile()
                cached.compile(signature)
        return cached
    uncached = numba.njit(**options)(named)
    uncached.compile(signature)
    return uncached


def _named_after_inputs(function: Callable[..., Any], signature: Any) -> Callable[..., Any]:
    """A copy of `function` whose name, and so its cache file, depends on all that its code does.

    numba notices edits to a kernel's own file alone, and processes that add different entries to
    one file at the same time can mix them up.
    """
    closure = function.__closure__
    copy = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, closure
    )
    values = [cell.cell_contents for cell in closure or ()]
    key = _digest([_sources(), str(signature), values, binding.get_host_cpu_name()])
    copy.__qualname__ = f"{function.__qualname__}_{key}"
    return copy


@functools.cache
def _sources() -> str:
    """A digest of every file below this folder: kernels take no code or constant from elsewhere."""
    return _digest([file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py"))])


def _digest(values: list[Any]) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]
