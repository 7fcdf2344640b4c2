"""The kernels' compilation and disk cache, under the conditions that users' machines bring."""

import gc
import importlib.util
import multiprocessing
import os
import pathlib
import shutil
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from llvmlite import binding
from numba.core import compiler_lock, event

from torch_semiriem._kernels.cpu.toolkit import numba_internals, runtime

SOURCE = "def double(values):\n    return 2 * values[0]\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A folder with a small kernel's source, which numba caches in its `__pycache__`."""
    (tmp_path / "small.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    return tmp_path


def compiles(folder, dtype=np.float64, jit=runtime.jit):
    """Use the kernel as a new process would, and say whether it had to be compiled."""
    spec = importlib.util.spec_from_file_location("small", folder / "small.py")
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch, event.install_recorder("numba:compile") as record:
        patch.setitem(sys.modules, "small", module)
        spec.loader.exec_module(module)
        assert jit(module.double)(np.array([1.5], dtype)) == 3
    return bool(record.buffer)


def test_each_dtype_is_compiled_once(folder):
    assert [compiles(folder, dtype) for dtype in "fdfd"] == [True, True, False, False]
    assert len(list(folder.rglob("*.nbi"))) == 2


@pytest.mark.parametrize("collects", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(folder, collects):
    (gc.enable if collects else gc.disable)()
    try:
        assert compiles(folder)
        assert gc.isenabled() == collects
    finally:
        gc.enable()


def test_kernels_count_no_references():
    def same(values):
        return values[1:][0]

    options = {"counting": {}, "ours": numba_internals.NO_REFERENCE_COUNTS}
    kernels = {name: numba.njit("f8(f8[::1])", **own)(same) for name, own in options.items()}
    counts = {name: "NRT_" in "".join(k.inspect_llvm().values()) for name, k in kernels.items()}
    assert counts == {"counting": True, "ours": False}, "numba's option _nrt has changed"


def test_an_edit_to_any_kernel_file_compiles_again(folder, monkeypatch):
    package = folder / "copied_kernels"
    shutil.copytree(
        pathlib.Path(runtime.__file__).parents[2], package, ignore=lambda *_: ["__pycache__"]
    )
    (package / "nested").mkdir()
    (package / "nested" / "helper.py").touch()
    monkeypatch.syspath_prepend(folder)

    def compiles_in_the_copy():
        copy = importlib.reload(importlib.import_module("copied_kernels.cpu.toolkit.runtime"))
        return compiles(folder, jit=copy.jit)

    assert [compiles_in_the_copy(), compiles_in_the_copy()] == [True, False]
    for file in (
        package / "step_rule.py",
        package / "cpu" / "step.py",
        package / "nested" / "helper.py",
    ):
        file.write_bytes(file.read_bytes() + b"# An edit.\n")
        assert compiles_in_the_copy(), file


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_replaced(folder, ending):
    compiles(folder)
    (file,) = folder.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:40])
    assert [compiles(folder), compiles(folder)] == [True, False]


def test_without_a_writable_folder_every_process_compiles(folder):
    # Files in the folders' places stop root too, whom permissions do not.
    for name in "__pycache__", "user":
        (folder / name).touch()
    assert [compiles(folder), compiles(folder)] == [True, True]


def test_a_full_disk_does_no_harm(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [compiles(folder), compiles(folder)] == [True, True]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_child_forked_while_another_thread_compiles_can_compile(folder):
    started = threading.Event()

    class Slow(event.Listener):
        def on_start(self, _):
            if not started.is_set():
                started.set()
                time.sleep(0.3)

        def on_end(self, _):
            pass

    child = multiprocessing.get_context("fork").Process(target=compiles, args=(folder, "f"))
    with event.install_listener("numba:compile", Slow()), ThreadPoolExecutor(1) as other:
        other.submit(compiles, folder)
        assert started.wait(30)
        child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
@pytest.mark.parametrize("within", ["numba", "LLVM"])
def test_a_child_can_compile_whoever_was_in_the_compiler_at_the_fork(folder, within):
    """Any thread enters LLVM when it collects what a compilation left, and users compile too."""
    entered = threading.Event()

    def linger():
        if not entered.is_set():
            entered.set()
            time.sleep(0.3)

    def stay():
        if within == "numba":
            with compiler_lock.global_compiler_lock:
                linger()
        else:
            binding.ffi.register_lock_callback(linger, linger)
            binding.get_host_cpu_name()
            binding.ffi.unregister_lock_callback(linger, linger)

    child = multiprocessing.get_context("fork").Process(target=compiles, args=(folder,))
    with ThreadPoolExecutor(1) as other:
        staying = other.submit(stay)
        assert entered.wait(30)
        child.start()
        staying.result(30)
    child.join(30)
    child.kill()
    assert child.exitcode == 0, "the locks of numba or llvmlite have changed"
