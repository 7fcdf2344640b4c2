"""Compile the Triton kernels for several GPUs, and show what they use. It needs no GPU."""

import pathlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

import torch
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from benchmarks.harness import print_table
from torch_semiriem._geometry.quadric.chart import Layout
from torch_semiriem._geometry.quadric.fused_step import spec_of
from torch_semiriem._kernels.gpu import lengths, step, tiles
from torch_semiriem._numerics.elementary import cusp_width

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


def compiled(job: str, dtype: torch.dtype, p: int, q: int, target: str) -> Any:
    """The kernel of a job on `PseudoHyperbolic(p, q)`."""
    spec = spec_of(Layout(p, q, 1, 1.0), dtype, p, q)
    given: dict[str, Any] = {"CUSP": cusp_width(dtype), "BACKWARD": job == "its gradient"}
    given |= {name.upper(): value for name, value in spec._asdict().items()}
    given |= tiles.tiling(spec.round, spec.free)
    kernel = step._step_rows if job == "Adam's step" else lengths._measure_pairs
    pointer = f"*fp{8 * dtype.itemsize}"
    signature, constants = {}, {}
    for name, kind in kernel.fn.__annotations__.items():
        if name.isupper():
            signature[name], constants[name] = "constexpr", given[name]
        elif name != "return":
            scalar = str(kind).replace("int", "i")
            signature[name] = (
                "*i64" if name == "touched" else pointer if kind is tl.tensor else scalar
            )
    source = ASTSource(kernel, signature, constants)
    warps = given["ROWS"] * given["LANES"] // TARGETS[target].warp_size
    return triton.compile(source, target=TARGETS[target], options={"num_warps": warps})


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
    for job, (wide, narrow) in TRAFFIC.items():
        for dtype, p, q in CASES:
            used = ["{} / {}".format(*resources(compiled(job, dtype, p, q, t))) for t in TARGETS]
            traffic = (wide * (p + q) + narrow) * dtype.itemsize
            yield [job, str(dtype).removeprefix("torch."), f"{p} + {q}", *used, f"{traffic:,}"]


if __name__ == "__main__":
    title = f"Registers / spilled bytes of a thread, with Triton {triton.__version__}"
    print_table(title, ["kernel", "dtype", "p + q", *TARGETS, "bytes a row"], rows())
