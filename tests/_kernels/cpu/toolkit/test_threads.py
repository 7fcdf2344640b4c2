"""Sharing a kernel's work, on torch's own threads and on the pool."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import torch_semiriem as sr
from torch_semiriem._kernels import access
from torch_semiriem._kernels.cpu.toolkit import runtime, threads


@pytest.fixture(params=["torch's team", "pool"])
def two_threads(request, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_find_openmp", lambda: None)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@runtime.jit
def count_visits(start, stop, arrived, visits):
    """Wait for all parties, which come in time only if they run beside this thread."""
    arrived[start * len(arrived) // len(visits)] = 1
    for _ in range(1 << 31):
        # A store that may touch `arrived` has it read anew in each round.
        visits[start] = 0
        if arrived.sum() == len(arrived):
            for place in range(start, stop):
                visits[place] += 1
            return


def threads_in_a_kernel(parties, least=1):
    """How many threads enter a kernel where each waits until `parties` have come."""
    arrived, visits, seen = np.zeros(parties, np.int8), np.zeros(1 << 10, np.int8), set()

    def work(start, stop):
        seen.add(threading.get_native_id())
        count_visits(start, stop, arrived, visits)

    threads.in_spans(work, len(visits), least)
    assert (visits == 1).all()
    return len(seen)


def threads_in_python(parties):
    barrier = threading.Barrier(parties, timeout=30)

    def piece(_):
        barrier.wait()
        return np.array([threading.get_native_id()])

    return set(threads.concatenated(piece, parties).tolist())


def test_one_torch_thread_keeps_the_work_in_the_caller():
    assert threads_in_a_kernel(1) == 1
    assert threads_in_python(1) == {threading.get_native_id()}


def test_two_torch_threads_share_the_work(two_threads):
    assert threads_in_a_kernel(2) == len(threads_in_python(2)) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the pool does the work")
def test_the_helpers_are_the_threads_that_torch_started():
    torch.set_num_threads(4)
    try:
        torch.ones(1 << 20).sum()
        before = set(map(int, os.listdir("/proc/self/task")))
        # Fewer pieces than threads must not cost torch its team.
        assert threads_in_a_kernel(2, least=400) == len(threads_in_python(2)) == 2
        assert threads_in_a_kernel(4) == 4
        seen = threads_in_python(4)
    finally:
        torch.set_num_threads(1)
    assert len(seen & before) == 4
    assert not {thread.native_id for thread in threading.enumerate()} >= seen


@pytest.fixture
def ctrl_c():
    """A shell's background job inherits an ignored SIGINT, and Python then sets no handler."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_reaches_the_caller_once_every_call_has_ended(two_threads, ctrl_c):
    caller, started, running = threading.get_ident(), threading.Event(), []
    barrier = threading.Barrier(2, timeout=30)

    def piece(_):
        barrier.wait()
        if threading.get_ident() == caller:
            started.wait(30)
            signal.raise_signal(signal.SIGINT)
        running.append(1)
        started.set()
        time.sleep(0.01)
        running.pop()

    with pytest.raises(KeyboardInterrupt):
        threads.concatenated(piece, 2)
    assert not running
    assert len(threads_in_python(2)) == 2


def test_pieces_are_joined_in_order_whoever_computed_them(two_threads):
    second_is_done = threading.Event()

    def piece(number):
        if number == 0:
            assert second_is_done.wait(30)
        elif number == 2:
            second_is_done.set()
        return np.full(number + 1, number)

    assert threads.concatenated(piece, 3).tolist() == [0, 1, 1, 2, 2, 2]


def test_two_callers_may_share_out_work_at_once(two_threads):
    with ThreadPoolExecutor(2) as callers:
        assert list(callers.map(threads_in_a_kernel, [2, 2])) == [2, 2]
        assert [len(seen) for seen in callers.map(threads_in_python, [2, 2])] == [2, 2]


def test_an_error_in_another_thread_reaches_the_caller(two_threads):
    caller, failed = threading.get_ident(), threading.Event()

    def piece(_):
        if threading.get_ident() != caller:
            failed.set()
            raise MemoryError
        failed.wait(30)

    with pytest.raises(MemoryError):
        threads.concatenated(piece, 10)


def stepped(rows):
    space, generator = sr.Hyperbolic(4), torch.Generator().manual_seed(0)
    x = sr.ManifoldParameter(space.random(rows, 5, generator=generator))
    x.grad = torch.randn(rows, 5, generator=generator)
    sr.SemiRiemAdam([x], lr=0.1, fused=True).step()
    return x.detach().as_subclass(torch.Tensor)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_forked_worker_steps_and_starts_threads_of_its_own(two_threads):
    def in_worker(_):
        result = stepped(60_000)
        torch.set_num_threads(2)
        return result, (threads_in_a_kernel(2), len(threads_in_python(2)))

    expected = stepped(60_000)
    loader = torch.utils.data.DataLoader(
        [0], num_workers=1, collate_fn=in_worker, multiprocessing_context="fork", timeout=60
    )
    ((result, counts),) = loader
    assert torch.equal(result, expected)
    assert counts == (2, 2)
    assert torch.equal(stepped(60_000), expected)


def test_a_thread_that_loads_a_kernel_waits_for_no_other(two_threads):
    """Another would want the same lock to compile, and both would wait for ever."""
    seen = set()

    def work(start, stop):
        time.sleep(0.05)
        seen.add(threading.get_ident())

    with access.loading():
        threads.in_spans(work, 2)
    assert seen == {threading.get_ident()}
