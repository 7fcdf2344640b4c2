"""How kernels are compiled and kept on disk."""

import contextlib
import functools
import hashlib
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.extending import register_jitable

from torch_semiriem._kernels import access
from torch_semiriem._kernels.cpu.toolkit.numba_internals import COMPILER_LOCKS, NO_REFERENCE_COUNTS

# Division by zero gives inf or NaN, as in torch.
_OPTIONS = {"error_model": "numpy", **NO_REFERENCE_COUNTS}

with access.loading():
    access.FORK_LOCKS += COMPILER_LOCKS


def jit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` for a kernel that only Python calls: cached on disk, and free of the GIL.

    Use it bare or with numba's options. It is compiled once for each dtype of its arrays. Hand it
    a record as `tuple(record)`: numba needs microseconds to tell the type of a named one.
    """
    if function is None:
        return functools.partial(jit, **options)
    by_dtypes: dict[tuple[np.dtype, ...], Callable[..., Any]] = {}

    @functools.wraps(function)
    def kernel(*arguments: Any) -> Any:
        dtypes = tuple([value.dtype for value in arguments if type(value) is np.ndarray])
        if (found := by_dtypes.get(dtypes)) is None:
            with access.loading():
                signature = tuple(map(numba.typeof, arguments))
                found = by_dtypes[dtypes] = _compiled(function, signature, {**_OPTIONS, **options})
        return found(*arguments)

    return kernel


def inline(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Mark a helper that only kernels call. It is compiled and cached as a part of them."""
    if function is None:
        return functools.partial(inline, **options)
    return register_jitable(**{"forceinline": True, **_OPTIONS, **options})(function)


def _compiled(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """Load or compile one specialisation. Trouble with the disk only means compiling again."""
    named = _named_after_inputs(function, signature)
    with contextlib.suppress(Exception):
        cached = numba.njit(cache=True, nogil=True, **options)(named)
        try:
            cached.compile(signature)
        except Exception:
            # Either it was compiled and could not be saved, or a file is damaged.
            if not cached.signatures:
                cached.recompile()
                cached.compile(signature)
        return cached
    uncached = numba.njit(nogil=True, **options)(named)
    uncached.compile(signature)
    return uncached


def _named_after_inputs(function: Callable[..., Any], signature: Any) -> Callable[..., Any]:
    """A copy of `function` whose name, and so its cache file, depends on all that its code does.

    numba notices edits to a kernel's own file alone, and processes that add different entries to
    one file at the same time can mix them up.
    """
    copy = types.FunctionType(function.__code__, function.__globals__)
    key = _digest([_sources(), str(signature), binding.get_host_cpu_name()])
    copy.__qualname__ = f"{function.__qualname__}_{key}"
    return copy


@functools.cache
def _sources() -> str:
    """A digest of every file of `_kernels`, which takes no code or constant from elsewhere."""
    return _digest([file.read_bytes() for file in sorted(Path(__file__).parents[2].rglob("*.py"))])


def _digest(values: list[Any]) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:16]
