"""The short compiler leans on numba's internals. These tests say when those have moved."""

import sys

import numba
import numpy as np
from numba.core import event

from torch_semiriem._kernels import compiler, runtime


def compiled():
    """A kernel, and all that was compiled for it, by name."""

    @runtime.inline(forceinline=False)
    def last_of(values):
        return values[-1]

    def last_but_one(values):
        return last_of(values[:-1])

    with event.install_recorder("numba:compile") as record:
        kernel = numba.njit("f8(f8[::1])", **compiler.OPTIONS)(last_but_one)
    dispatchers = (entry.data["dispatcher"] for _, entry in record.buffer)
    return kernel, {each.__name__: next(iter(each.overloads.values())) for each in dispatchers}


def test_machine_code_is_generated_for_the_kernel_alone():
    kernel, results = compiled()
    assert kernel(np.arange(5.0)) == 3
    has_code = {
        name: f"{result.fndesc.mangled_name}:" in result.library.get_asm_str()
        for name, result in results.items()
    }
    assert has_code == {"last_of": False, "last_but_one": True}


def test_each_idle_pass_is_one_of_numbas_and_does_not_run():
    def passes(result):
        timings = result.metadata["pipeline_times"]["nopython"]
        return {name.split("_", 1)[1] for name in timings}

    usual = numba.njit("f8(f8)")(lambda x: x)
    (result,) = usual.overloads.values()
    assert passes(result) - passes(compiled()[1]["last_but_one"]) == compiler._IDLE_PASSES


def test_a_kernel_keeps_no_reference_to_its_arguments():
    values = np.arange(5.0)
    before = sys.getrefcount(values)
    compiled()[0](values)
    assert sys.getrefcount(values) == before
