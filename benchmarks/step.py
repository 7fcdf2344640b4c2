"""The optimizer's step alone, beside geoopt's on Lorentz and torch's on plain tensors."""

import argparse
import ctypes
import functools
import json
import multiprocessing
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import geoopt
import numpy as np
import torch

import torch_semiriem as sr
from benchmarks.harness import print_table

SHAPES = [(100_000, 11), (100_000, 13), (50_000, 64)]
SEVERAL = 3
# Small enough that thousands of steps along one gradient keep geoopt's points finite.
RATE = 1e-5
ADAM = (sr.SemiRiemAdam, geoopt.optim.RiemannianAdam, torch.optim.Adam)
SGD = (sr.SemiRiemSGD, geoopt.optim.RiemannianSGD, torch.optim.SGD)
MOMENTUM = tuple(functools.partial(kind, momentum=0.9) for kind in SGD)
# A batch of 1,024 examples with 52 points each.
TOUCHED = 1024 * 52

# torch's default, and one.
THREADS = (torch.get_num_threads(), 1)
ON_BOTH = f"on {THREADS[0]} threads / on one"
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4

# The README's example, and then a sparse step and a solver.
FIRST_USE = """
import json, time, torch, torch_semiriem as sr
space = sr.PseudoHyperbolic(3, 2)
table = sr.nn.ManifoldEmbedding(34, space)
optimizer, times = sr.SemiRiemAdam(table.parameters()), []
def timed(run):
    start = time.perf_counter()
    run()
    times.append(time.perf_counter() - start)
timed(lambda: space.dissimilarity(*table(torch.randint(34, (2, 64))), smooth=0.3).sum().backward())
timed(optimizer.step)
table.weight.grad = table.weight.grad.to_sparse(1)
timed(optimizer.step)
timed(lambda: sr.minimize(torch.sum, space.random(5), space, method="cg", max_iter=1))
print(json.dumps(times))
"""


def keep_freed_memory():
    """Give large temporaries their best case, in which glibc never returns memory to the system.

    By default it does so for some sizes and not for others, by thresholds that move with all that
    the process has freed before. Each page of such a temporary then faults anew at every step.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_MAX, 0)
        mallopt(M_TRIM_THRESHOLD, -1)


def on_both(contenders, rounds, min_time=0.03):
    """Each contender's median time for each of `THREADS`, all taken in turns.

    As in training, a call comes straight after a parallel operation, while torch's threads spin.
    """
    samples = {name: [[] for _ in THREADS] for name in contenders}
    other = torch.zeros(THREADS[0] << 16)
    for run in contenders.values():
        run()
        run()
    for _ in range(rounds):
        for index, threads in enumerate(THREADS):
            torch.set_num_threads(threads)
            for name, run in contenders.items():
                times = []
                while sum(times) < min_time:
                    other.add_(1)
                    start = time.perf_counter()
                    run()
                    times.append(time.perf_counter() - start)
                samples[name][index].append(statistics.median(times))
    torch.set_num_threads(THREADS[0])
    return {name: np.median(times, axis=1) for name, times in samples.items()}


def cell(values, digits=1):
    return " / ".join(f"{value:.{digits}f}" for value in values)


def in_a_new_process(function, *arguments):
    """There no freed memory lies ready, and the allocator has its defaults."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def stepper(kind, x, grad=None, **options):
    x.grad = torch.randn_like(x) if grad is None else grad
    return kind([x], lr=RATE, **options).step


def ours(rows, width, time_axes=1, dtype=torch.float32):
    space = sr.PseudoHyperbolic(time_axes, width - time_axes)
    return sr.ManifoldParameter(space.random(rows, width, std=0.1, dtype=dtype))


def lorentz(rows, width, dtype=torch.float32):
    return geoopt.ManifoldParameter(ours(rows, width, 1, dtype).data, geoopt.Lorentz().to(dtype))


def plain(rows, width, dtype=torch.float32):
    return torch.randn(rows, width, dtype=dtype, requires_grad=True)


def dense_rows(label, kinds, shape, rounds, dtype=torch.float32):
    """One row for one time axis and one for several, against the same run of the peers."""
    contenders = {
        "geoopt": stepper(kinds[1], lorentz(*shape, dtype)),
        "torch": stepper(kinds[2], plain(*shape, dtype), fused=True),
    }
    for axes in 1, SEVERAL:
        contenders[f"fused {axes}"] = stepper(kinds[0], ours(*shape, axes, dtype), fused=True)
        contenders[f"unfused {axes}"] = stepper(kinds[0], ours(*shape, axes, dtype), fused=False)
    times = on_both(contenders, rounds)
    for axes in 1, SEVERAL:
        fused, unfused = times[f"fused {axes}"], times[f"unfused {axes}"]
        yield (
            label,
            f"{shape[0]:,} × {shape[1]}",
            axes,
            cell(1e3 * fused, 2),
            cell(1e3 * unfused),
            cell(1e3 * times["geoopt"]),
            cell(times["geoopt"] / fused),
            cell(times["geoopt"] / unfused, 2),
            cell(fused / times["torch"]),
        )


def dense(shapes, rounds):
    for shape in shapes:
        yield from dense_rows("Adam", ADAM, shape, rounds)
    for shape in shapes[0], shapes[-1]:
        yield from dense_rows("SGD", SGD, shape, rounds)
        yield from dense_rows("SGD, momentum", MOMENTUM, shape, rounds)
        yield from dense_rows("Adam, float64", ADAM, shape, rounds, dtype=torch.float64)


def allocator_rows(label, rounds):
    # Windows has no such module.
    import resource

    if label == "kept":
        keep_freed_memory()
    rows = []
    for shape in SHAPES[0], SHAPES[-1]:
        step = stepper(ADAM[1], lorentz(*shape))
        times = on_both({"geoopt": step}, rounds)["geoopt"]
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(rounds):
            step()
        faults = (resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) // rounds
        rows.append((label, f"{shape[0]:,} × {shape[1]}", cell(1e3 * times), f"{faults:,}"))
    return rows


def allocator(rounds):
    for label in "as glibc decides", "kept":
        yield from in_a_new_process(allocator_rows, label, rounds)


def small(rounds):
    contenders = {
        "SemiRiemAdam": stepper(sr.SemiRiemAdam, ours(34, 5, SEVERAL)),
        "torch.optim.Adam": stepper(torch.optim.Adam, plain(34, 5)),
        "geoopt's RiemannianAdam": stepper(geoopt.optim.RiemannianAdam, lorentz(34, 5)),
    }
    times = on_both(contenders, 5 * rounds, min_time=0.01)
    for name, seconds in times.items():
        yield name, cell(1e6 * seconds, 0), cell(seconds / times["torch.optim.Adam"], 2)


def peak_growth(step):
    """By how many MB the process's peak memory rises during `step`. Only Linux can tell."""

    def peak():
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6

    try:
        # This resets the peak to the present size.
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        step()
        return float("nan")
    before = peak()
    step()
    return peak() - before


def scaling_row(rows, rounds):
    stepper(sr.SemiRiemAdam, ours(34, 11))()
    x = ours(rows, 11)
    step = stepper(sr.SemiRiemAdam, x)
    first, later = peak_growth(step), peak_growth(step)
    whole = on_both({"dense": step}, rounds)["dense"]
    row = [f"{rows:,}", cell(1e9 * whole / rows), f"{x.nbytes * 12 / 11 / 1e6:.1f}"]
    return [*row, f"{first:.1f}", f"{later:.1f}"]


def scaling(lengths, rounds):
    for rows in lengths:
        yield in_a_new_process(scaling_row, rows, rounds)


def sparse_stepper(kind, x, entries):
    """Each call has other rows than the last, as in training, so they are not in the cache."""
    values, step = torch.randn(entries, x.shape[1]), kind([x], lr=RATE).step
    batches = list(torch.randint(len(x), (32, 1, entries)))

    def run():
        batches.append(batches.pop(0))
        x.grad = torch.sparse_coo_tensor(batches[0], values, x.shape, check_invariants=False)
        step()

    return run


def sparse(lengths, rounds):
    for rows in lengths:
        x, flat = ours(rows, 11), plain(rows, 11)
        peer = geoopt.ManifoldParameter(x.detach().clone(), geoopt.Lorentz())
        for entries in 1024, TOUCHED:
            contenders = {
                "ours": sparse_stepper(sr.SemiRiemAdam, x, entries),
                "geoopt": sparse_stepper(geoopt.optim.SparseRiemannianAdam, peer, entries),
                "torch": sparse_stepper(torch.optim.SparseAdam, flat, entries),
            }
            times = on_both(contenders, rounds)
            cells = [cell(1e3 * seconds, 2) for seconds in times.values()]
            yield f"{rows:,}", f"{entries:,}", *cells, cell(times["geoopt"] / times["ours"])


def first_use(rounds):
    def two_processes():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_USE]
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            return [json.loads(subprocess.check_output(command, env=environment)) for _ in range(2)]

    medians = np.median([two_processes() for _ in range(min(rounds, 5))], 0)
    for name, times in zip(["empty cache", "later process"], medians, strict=True):
        yield name, *(f"{seconds:.2f}" for seconds in times)


def main(argv=None):
    names = ["dense", "allocator", "small", "scaling", "sparse", "first-use"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=11, help="timings of each contender")
    parser.add_argument("--largest", type=int, default=10_000_000, help="rows of the longest table")
    options = parser.parse_args(argv)
    rounds, lengths = options.rounds, [options.largest // share for share in (100, 10, 1)]
    torch.manual_seed(0)
    keep_freed_memory()
    tables = {
        "dense": (
            f"A dense step (ms {ON_BOTH}; float32 unless stated)",
            "rule|table|time axes|fused|torch path|geoopt|geoopt ÷ fused|geoopt ÷ torch path"
            "|fused ÷ torch fused",
            dense(SHAPES, rounds),
        ),
        "allocator": (
            f"geoopt's Adam step and the allocator (ms {ON_BOTH}; other tables keep memory)",
            "freed memory|table|geoopt|page faults a step",
            allocator(rounds),
        ),
        "small": (
            f"A step at 34 × 5 ({ON_BOTH})",
            "optimizer|µs|÷ torch.optim.Adam",
            small(rounds),
        ),
        "scaling": (
            f"A dense Adam step as the table grows ({ON_BOTH}; 11 columns)",
            "rows|ns a row|state (MB)|growth at the first step (MB)|at a later step (MB)",
            scaling(lengths, rounds),
        ),
        "sparse": (
            f"A sparse Adam step (ms {ON_BOTH}; 11 columns, random rows with duplicates)",
            "rows|entries|ours|geoopt|torch.optim.SparseAdam|geoopt ÷ ours",
            sparse(lengths, rounds),
        ),
        "first-use": (
            "Each kernel's first use in a process, in this order (s; the first imports numba)",
            "start|lengths|dense step|sparse step|solver",
            first_use(rounds),
        ),
    }
    for name in options.tables:
        title, header, rows = tables[name]
        print_table(title, header.split("|"), rows)


if __name__ == "__main__":
    main()
