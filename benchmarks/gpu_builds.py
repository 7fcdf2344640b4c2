"""Compile the Triton kernels for several GPUs, and show what they use. It needs no GPU."""

import pathlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import torch_semiriem as sr
from benchmarks.harness import print_table
from torch_semiriem._kernels import gpu, loading
from torch_semiriem._kernels.gpu import tiles

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
# The tensors of a row's width, and those of one number, that a kernel reads and writes. A backward
# pass runs once for each argument.
TRAFFIC = {"Adam's step": (5, 2), "distance": (2, 1), "its gradient": (3, 1)}
CASES = [
    (torch.float32, 1, 10),
    (torch.float32, 1, 63),
    (torch.float32, 1024, 1024),
    (torch.float64, 3, 61),
]


def compiled(dtype: torch.dtype, p: int, q: int, target: str) -> dict[str, Any]:
    """Every kernel that some training on `PseudoHyperbolic(p, q)` would launch, by its job."""
    driver = mock.Mock(
        get_current_device=lambda: target, get_current_target=lambda: TARGETS[target]
    )
    triton.runtime.driver.set_active(driver)
    builds = {}

    def build(kernel: Any, rows: int, *arguments: Any, **constants: Any) -> None:
        constants["num_warps"] = constants["ROWS"] * constants["LANES"] // TARGETS[target].warp_size
        found = kernel.warmup(*arguments, grid=(1,), **constants)
        builds[found.hash] = found

    space = sr.PseudoHyperbolic(p, q)
    with (
        mock.patch.object(tiles, "launch", build),
        mock.patch.object(gpu, "try_out"),
        mock.patch.dict(loading.BACK_ENDS, cpu=gpu),
    ):
        for rows, make in (1, sr.SemiRiemAdam), (16, sr.SemiRiemSGD):
            x = sr.ManifoldParameter(space.origin(rows + 1, p + q, dtype=dtype)[1:], space)
            x.grad = torch.ones_like(x) if rows == 1 else torch.ones_like(x).to_sparse(1)
            make([x]).step()
            torch.autograd.grad(space.dissimilarity(x[:, None], x, rows - 1).sum(), x)
    # No size, alignment or option may ask for other code than a first use compiles and compares.
    return dict(zip(TRAFFIC, builds.values(), strict=True))


def resources(build: Any) -> tuple[int, int]:
    """The registers of a thread, and the bytes that it spills."""
    if "amdgcn" in build.asm:
        names, text = (r"\.vgpr_count: *", r"\.private_segment_fixed_size: *"), build.asm["amdgcn"]
    else:
        with tempfile.TemporaryDirectory() as folder:
            (path := pathlib.Path(folder, "kernel.cubin")).write_bytes(build.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", path]
            names, text = ("REG:", "STACK:"), subprocess.check_output(command, text=True)
    registers, spilled = (int(re.findall(rf"{name}(\d+)", text)[0]) for name in names)
    return registers, spilled


def rows() -> Iterator[list[object]]:
    for dtype, p, q in CASES:
        builds = [compiled(dtype, p, q, target) for target in TARGETS]
        for job, (wide, narrow) in TRAFFIC.items():
            used = ["{} / {}".format(*resources(own[job])) for own in builds]
            traffic = (wide * (p + q) + narrow) * dtype.itemsize
            yield [job, str(dtype).removeprefix("torch."), f"{p} + {q}", *used, f"{traffic:,}"]


if __name__ == "__main__":
    title = f"Registers / spilled bytes of a thread, with Triton {triton.__version__}"
    print_table(title, ["kernel", "dtype", "p + q", *TARGETS, "bytes a row"], rows())
