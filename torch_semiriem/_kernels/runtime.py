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
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from torch_semiriem._kernels import access
from torch_semiriem._kernels.compiler import OPTIONS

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
