"""The kernels compile for real GPUs, in a process that is not under the interpreter."""

import os
import subprocess
import sys

import pytest

from tests.manual import ROOT

SCRIPT = r"""
import re, sys, torch
from benchmarks import gpu_builds

for dtype, p, q in (torch.float32, 1, 63), (torch.float64, 1024, 1024):
    for job, build in gpu_builds.compiled(dtype, p, q, sys.argv[1]).items():
        registers, spilled = gpu_builds.resources(build)
        assert registers > 0 and spilled == 0, (job, dtype, registers, spilled)
        # The interpreter is exact where these are not.
        ptx = build.asm.get("ptx", "")
        rough = re.findall(r"(?:div\.full|div\.approx|sqrt\.approx)\S*f32", ptx)
        assert not rough, (job, dtype, rough)
"""


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_each_kernel_compiles_with_exact_arithmetic_and_no_spill(target, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT, target]
    result = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
