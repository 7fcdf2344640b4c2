"""The kernels' compilation and disk cache, under the conditions that users' machines bring."""

import gc
import importlib.util
import multiprocessing
import operator
import os
import pathlib
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from llvmlite import binding
from numba.core import compiler_lock, event, target_extension, utils
from numba.core.registry import cpu_target

import torch_semiriem as sr
from torch_semiriem._kernels import access, runtime, simd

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


def test_numba_still_asks_the_lanes_first_what_an_operator_means():
    context, lanes = cpu_target.typing_context, simd.LanesType(numba.float32)
    context.refresh()
    add = context.resolve_value_type(operator.add)
    asked = utils.order_by_target_specificity(target_extension.CPU, add.templates)
    origins = [base.__module__ for base in asked[0].__mro__]
    assert simd.__name__ in origins, "numba's typing templates have changed"
    assert add.get_call_type(context, (lanes, numba.float64), {}).return_type == lanes
    assert add.get_call_type(context, (numba.int64, numba.int64), {}).return_type == numba.int64


def test_an_edit_to_any_kernel_file_compiles_again(folder, monkeypatch):
    package = folder / "copied_kernels"
    shutil.copytree(
        pathlib.Path(runtime.__file__).parent, package, ignore=lambda *_: ["__pycache__"]
    )
    (package / "nested").mkdir()
    (package / "nested" / "helper.py").touch()
    monkeypatch.syspath_prepend(folder)

    def compiles_in_the_copy():
        copy = importlib.reload(importlib.import_module("copied_kernels.runtime"))
        return compiles(folder, jit=copy.jit)

    assert [compiles_in_the_copy(), compiles_in_the_copy()] == [True, False]
    for file in package / "simd.py", package / "nested" / "helper.py":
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


def test_a_numba_that_cannot_be_imported_leaves_the_torch_path(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(access, "is_enabled", access.is_enabled.__wrapped__)
    x = sr.ManifoldParameter(sr.Hyperbolic(2).origin())
    x.grad = torch.tensor([0.0, -1.0, 0.0])
    with pytest.warns(UserWarning, match="fused step is off.*numba"):
        sr.SemiRiemSGD([x], lr=0.5).step()
    assert x[1].item() == pytest.approx(np.sinh(0.5))


def test_a_kernel_that_cannot_be_imported_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, runtime.__name__, None)
    monkeypatch.setattr(access, "kernels", access.kernels.__wrapped__)
    with pytest.raises(ImportError):
        access.is_enabled.__wrapped__()


def test_numba_is_imported_on_first_use_and_may_be_switched_off():
    script = """
import sys, torch, torch_semiriem as sr
x = sr.ManifoldParameter(sr.Hyperbolic(2).origin())
optimizer, x.grad = sr.SemiRiemSGD([x], lr=0.5), torch.tensor([0.0, -1.0, 0.0])
table = sr.ManifoldParameter(sr.Hyperbolic(2).random(10_000, 3))
table.grad = torch.ones(10_000, 3)
sr.SemiRiemAdam([table], fused=False).step()
sr.SemiRiemSGD([table], fused=False, line_search="armijo").step(lambda: table.square().sum())
assert "numba" not in sys.modules
optimizer.step()
print(x[1].item())
"""
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=120)
    assert float(output) == pytest.approx(np.sinh(0.5))
