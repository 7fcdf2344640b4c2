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
from torch_semiriem._kernels import runtime, threads


@pytest.fixture(params=["torch's team", "pool"])
def two_threads(request, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_torch_team", lambda: None)
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@runtime.jit
def count_visits(counter, visits):
    piece = runtime.take(counter)
    while piece < len(visits):
        visits[piece] += 1
        piece = runtime.take(counter)


def threads_at_work(parties):
    """The threads that `share` uses, when each waits until `parties` of them have come."""
    visits, barrier = {}, threading.Barrier(parties, timeout=30)

    def work(counter):
        own = visits[threading.get_ident()] = np.zeros(1 << 20, np.int8)
        barrier.wait()
        count_visits(counter, own)

    threads.share(work, 1 << 20)
    assert (sum(visits.values()) == 1).all()
    return set(visits)


def test_one_torch_thread_keeps_the_work_in_the_caller():
    assert threads_at_work(1) == {threading.get_ident()}


def test_two_torch_threads_share_the_work(two_threads):
    assert len(threads_at_work(2)) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the pool does the work")
def test_the_helpers_are_the_threads_that_torch_started():
    torch.set_num_threads(4)
    try:
        torch.ones(1 << 20).sum()
        before, seen = set(os.listdir("/proc/self/task")), []
        # Fewer pieces than threads must not cost torch its team.
        threads.share(lambda _: None, 2)
        barrier = threading.Barrier(4, timeout=30)

        def work(counter):
            seen.append(str(threading.get_native_id()))
            barrier.wait()

        threads.share(work, 4)
    finally:
        torch.set_num_threads(1)
    assert len(set(seen) & before) == 4
    assert not {str(thread.native_id) for thread in threading.enumerate()} >= set(seen)


def test_ctrl_c_reaches_the_caller_once_every_call_has_ended(two_threads):
    caller, started, running = threading.get_ident(), threading.Event(), []

    def work(counter):
        if threading.get_ident() == caller:
            started.wait(30)
            signal.raise_signal(signal.SIGINT)
        running.append(1)
        started.set()
        time.sleep(0.01)
        running.pop()

    with pytest.raises(KeyboardInterrupt):
        threads.share(work, 10)
    assert not running
    assert len(threads_at_work(2)) == 2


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
        assert [len(seen) for seen in callers.map(threads_at_work, [2, 2])] == [2, 2]


def test_an_error_in_another_thread_reaches_the_caller(two_threads):
    caller, failed = threading.get_ident(), threading.Event()

    def work(counter):
        if threading.get_ident() != caller:
            failed.set()
            raise MemoryError
        failed.wait(30)

    with pytest.raises(MemoryError):
        threads.share(work, 10)


def stepped(rows):
    space, generator = sr.Hyperbolic(4), torch.Generator().manual_seed(0)
    x = sr.ManifoldParameter(space.random(rows, 5, generator=generator))
    x.grad = torch.randn(rows, 5, generator=generator)
    sr.SemiRiemAdam([x], lr=0.1, fused=True).step()
    return x.detach().as_subclass(torch.Tensor)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
def test_a_forked_worker_steps_and_starts_threads_of_its_own(two_threads):
    def in_worker(_):
        result = stepped(60_000)
        torch.set_num_threads(2)
        return result, len(threads_at_work(2))

    expected = stepped(60_000)
    loader = torch.utils.data.DataLoader(
        [0], num_workers=1, collate_fn=in_worker, multiprocessing_context="fork", timeout=60
    )
    ((result, count),) = loader
    assert torch.equal(result, expected)
    assert count == 2
    assert torch.equal(stepped(60_000), expected)
