"""A kernel loads once in a process, and the other tests have it do so on one thread."""

import subprocess
import sys

import pytest

# Enough to compile every kernel on a busy machine.
SECONDS = 240
SCRIPT = f"""
import faulthandler
import networkx as nx
import torch
import torch_semiriem as sr
from torch_semiriem._kernels import loading

# A deadlock ends with the stack of each thread.
faulthandler.dump_traceback_later({SECONDS}, exit=True)
torch.set_num_threads(2)
space = sr.PseudoHyperbolic(2, 3)


def step(x, sparse=False):
    x = sr.ManifoldParameter(x, space)
    x.grad = x.detach().sin().to_sparse(1) if sparse else x.detach().sin()
    sr.SemiRiemAdam([x], fused=True).step()


def sparse_sums(x):
    step(x, sparse=True)


def lengths(x):
    space.interval(x.requires_grad_(), x.flip(0)).sum().backward()


def ranking(x):
    sr.graph.ranking_loss(space, x[:500], nx.cycle_graph(500))


def solver_geometry(x):
    sr.minimize(lambda x: x.square().sum(), x[:10], space, method="cg", max_iter=1)


# The step and the sparse sums load together, so each takes a dtype of its own.
jobs = dict.fromkeys([step, lengths, ranking, solver_geometry], torch.float32)
for job, dtype in (jobs | {{sparse_sums: torch.float64}}).items():
    before = len(loading._READY)
    # So many points are shared among the threads.
    job(space.random(20_000, 5, dtype=dtype).data)
    assert len(loading._READY) > before, f"{{job.__name__}} loaded no kernel"
"""


@pytest.mark.slow
def test_each_kernel_is_first_used_on_two_threads():
    command = [sys.executable, "-W", "error:numba's kernels are off", "-c", SCRIPT]
    result = subprocess.run(command, capture_output=True, text=True, timeout=SECONDS + 60)
    assert result.returncode == 0, result.stderr
