"""Whatever goes wrong with numba costs one warning and speed, never the result."""

import os
import subprocess
import sys
from unittest import mock

import networkx as nx
import numba
import pytest
import torch

import torch_semiriem as sr
from torch_semiriem._kernels import loading
from torch_semiriem._kernels.cpu import broadcast_pairs, ranking, solver_geometry, sparse_sums, step
from torch_semiriem._kernels.cpu.toolkit import runtime

SPACE = sr.PseudoHyperbolic(2, 3)
WARNING = "numba's kernels are off"


def dense_step(x, sparse=False):
    x = sr.ManifoldParameter(x.clone(), SPACE)
    x.grad = x.detach().sin().to_sparse(1) if sparse else x.detach().sin()
    sr.SemiRiemAdam([x], lr=0.1, fused=True).step()
    return x.detach().as_subclass(torch.Tensor)


def sparse_step(x):
    return dense_step(x, sparse=True)


def lengths(x):
    return torch.autograd.grad(SPACE.interval(x.requires_grad_(), x.flip(0)).sum(), x)[0]


def loss(x):
    return sr.graph.ranking_loss(SPACE, x, nx.cycle_graph(len(x)))


def solve(x):
    return sr.minimize(lambda x: x.square().sum(), x, SPACE, method="cg", max_iter=1).x


KERNELS = [
    (dense_step, step, "_step_rows"),
    (sparse_step, sparse_sums, "_number_rows"),
    (sparse_step, sparse_sums, "_add_rows"),
    (lengths, broadcast_pairs, "_walk"),
    (loss, ranking, "_rank_parts"),
    (solve, solver_geometry, "_run"),
]
every_kernel = pytest.mark.parametrize(
    ("job", "module", "name"), KERNELS, ids=[name for *_, name in KERNELS]
)


def points(dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    return SPACE.random(6, 5, generator=generator, dtype=torch.float64).to(dtype).data


@pytest.fixture(autouse=True)
def _nothing_has_loaded(monkeypatch):
    monkeypatch.setattr(loading, "_FAILED", set())
    monkeypatch.setattr(loading, "_READY", {})


def does_not_compile(arguments):
    return object()


@every_kernel
def test_a_kernel_that_does_not_compile_for_a_new_dtype(job, module, name, monkeypatch):
    expected = job(points(torch.float32))
    monkeypatch.setattr(module, name, lambda *given: runtime.jit(does_not_compile)(given))
    with pytest.warns(UserWarning, match=f"{WARNING}.*TypingError") as caught:
        results = job(points()), job(points())
    assert len(caught) == 1
    for result in results:
        torch.testing.assert_close(result.float(), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["numba", step.__name__])
def test_a_failed_import_warns_once_for_all_jobs(lost, monkeypatch):
    expected = [job(points()) for job, *_ in KERNELS]
    loading._READY.clear()
    loading._imported.cache_clear()
    monkeypatch.setitem(sys.modules, lost, None)
    with pytest.warns(UserWarning, match=f"{WARNING}.*{lost}") as caught:
        torch.testing.assert_close([job(points()) for job, *_ in KERNELS], expected)
    assert len(caught) == 1


def test_in_our_own_tests_the_warning_is_an_error(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(UserWarning, match=WARNING):
        lengths(points())


@every_kernel
def test_the_trial_leaves_nothing_to_compile(job, module, name):
    with mock.patch.object(module, name, wraps=getattr(module, name)) as spy:
        job(points())
    assert spy.call_count >= 2
    assert len({numba.typeof(call.args) for call in spy.call_args_list}) == 1


def test_one_switch_turns_all_kernels_off(monkeypatch):
    expected = [job(points()) for job, *_ in KERNELS]
    loading._READY.clear()
    monkeypatch.setenv("TORCH_SEMIRIEM_KERNELS", "0")
    for _, module, name in KERNELS:
        monkeypatch.setattr(module, name, None)
    torch.testing.assert_close([job(points()) for job, *_ in KERNELS], expected)


def test_numba_may_be_switched_off(monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    monkeypatch.setattr(step, "_step_rows", None)
    assert not torch.equal(dense_step(points()), points())


@pytest.mark.slow
def test_numba_is_imported_on_first_use_and_its_library_may_not_load():
    script = """
import ctypes, sys, torch, torch_semiriem as sr
x = sr.ManifoldParameter(sr.Hyperbolic(2).origin())
optimizer, x.grad = sr.SemiRiemSGD([x], lr=0.5), torch.tensor([0.0, -1.0, 0.0])
table = sr.ManifoldParameter(sr.Hyperbolic(2).random(10_000, 3))
table.grad = torch.ones(10_000, 3)
sr.SemiRiemAdam([table], fused=False).step()
sr.SemiRiemSGD([table], fused=False, line_search="armijo").step(lambda: table.square().sum())
assert "numba" not in sys.modules
load = ctypes.CDLL
ctypes.CDLL = lambda name, *rest, **more: load(str(name).replace("llvmlite", "lost"), *rest, **more)
optimizer.step()
print(x.manifold.dist0(x).item())
"""
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "always::UserWarning", "-c", script]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert result.stderr.count(WARNING) == 1, result.stderr
    assert "OSError" in result.stderr
    assert float(result.stdout) == pytest.approx(0.5)
