"""The optimizer's step alone, beside geoopt's on Lorentz and torch's on plain tensors."""

import argparse
import functools
import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import geoopt
import torch

import torch_semiriem as sr
from benchmarks.harness import print_table, seconds_per_call

SHAPES = [(100_000, 11), (100_000, 13), (50_000, 64)]
SEVERAL = 3
# Small enough that thousands of steps along one gradient keep geoopt's points finite.
RATE = 1e-5
ADAM = (sr.SemiRiemAdam, geoopt.optim.RiemannianAdam, torch.optim.Adam)
SGD = (sr.SemiRiemSGD, geoopt.optim.RiemannianSGD, torch.optim.SGD)
MOMENTUM = tuple(functools.partial(kind, momentum=0.9) for kind in SGD)
# A batch of 1,024 examples with 52 points each.
TOUCHED = 1024 * 52

FIRST_USE = """
import json, time, torch, torch_semiriem as sr
table = sr.nn.ManifoldEmbedding(34, sr.Hyperbolic(4))
optimizer, times = sr.SemiRiemAdam(table.parameters()), []
for grad in torch.ones(34, 5), torch.ones(34, 5).to_sparse(1):
    table.weight.grad, start = grad, time.perf_counter()
    optimizer.step()
    times.append(time.perf_counter() - start)
print(json.dumps(times))
"""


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


def dense_rows(label, kinds, shape, rounds, dtype=torch.float32, threads=1):
    """One row for one time axis and one for several, against the same run of the peers."""
    torch.set_num_threads(threads)
    contenders = {
        "geoopt": stepper(kinds[1], lorentz(*shape, dtype)),
        "torch": stepper(kinds[2], plain(*shape, dtype), fused=True),
    }
    for axes in 1, SEVERAL:
        contenders[f"fused {axes}"] = stepper(kinds[0], ours(*shape, axes, dtype), fused=True)
        contenders[f"unfused {axes}"] = stepper(kinds[0], ours(*shape, axes, dtype), fused=False)
    times = seconds_per_call(contenders, rounds=rounds)
    torch.set_num_threads(1)
    for axes in 1, SEVERAL:
        fused, unfused = times[f"fused {axes}"], times[f"unfused {axes}"]
        yield (
            label,
            f"{shape[0]:,} × {shape[1]}",
            axes,
            *(f"{1e3 * time:.2f}" for time in (fused, unfused, times["geoopt"], times["torch"])),
            f"{times['geoopt'] / fused:.1f}",
            f"{fused / times['torch']:.1f}",
            f"{times['geoopt'] / unfused:.2f}",
        )


def dense(shapes, rounds):
    for shape in shapes:
        yield from dense_rows("Adam", ADAM, shape, rounds)
    for shape in shapes[0], shapes[-1]:
        yield from dense_rows("SGD", SGD, shape, rounds)
        yield from dense_rows("SGD, momentum", MOMENTUM, shape, rounds)
        yield from dense_rows("Adam, float64", ADAM, shape, rounds, dtype=torch.float64)
        yield from dense_rows("Adam, two threads", ADAM, shape, rounds, threads=2)


def small(rounds):
    contenders = {
        "SemiRiemAdam": stepper(sr.SemiRiemAdam, ours(34, 5, SEVERAL)),
        "torch.optim.Adam": stepper(torch.optim.Adam, plain(34, 5)),
        "geoopt's RiemannianAdam": stepper(geoopt.optim.RiemannianAdam, lorentz(34, 5)),
    }
    times = seconds_per_call(contenders, rounds=5 * rounds, min_time=0.02)
    for name, time in times.items():
        yield name, f"{1e6 * time:.0f}", f"{time / times['torch.optim.Adam']:.2f}"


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
    torch.set_num_threads(1)
    stepper(sr.SemiRiemAdam, ours(34, 11))()
    x = ours(rows, 11)
    step = stepper(sr.SemiRiemAdam, x)
    first, later = peak_growth(step), peak_growth(step)
    whole = seconds_per_call({"dense": step}, rounds=rounds)["dense"]
    row = [f"{rows:,}", f"{1e9 * whole / rows:.1f}", f"{x.nbytes * 12 / 11 / 1e6:.1f}"]
    return [*row, f"{first:.1f}", f"{later:.1f}"]


def scaling(lengths, rounds):
    for rows in lengths:
        # In a new process, where no freed memory lies ready to hide an allocation.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(scaling_row, rows, rounds).result()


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
            times = seconds_per_call(contenders, rounds=rounds)
            cells = [f"{1e3 * time:.2f}" for time in times.values()]
            yield f"{rows:,}", f"{entries:,}", *cells, f"{times['geoopt'] / times['ours']:.1f}"


def first_use():
    with tempfile.TemporaryDirectory() as cache:
        for name in "empty cache", "later process":
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            output = subprocess.check_output([sys.executable, "-c", FIRST_USE], env=environment)
            yield name, *(f"{time:.2f}" for time in json.loads(output))


def main(argv=None):
    names = ["dense", "small", "scaling", "sparse", "first-use"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=5, help="timings of each contender")
    parser.add_argument("--largest", type=int, default=10_000_000, help="rows of the longest table")
    options = parser.parse_args(argv)
    rounds, lengths = options.rounds, [options.largest // share for share in (100, 10, 1)]
    torch.manual_seed(0)
    torch.set_num_threads(1)
    tables = {
        "dense": (
            "A dense step (ms; float32 and one thread unless stated)",
            "rule|table|time axes|fused|torch path|geoopt|torch fused|geoopt ÷ fused"
            "|fused ÷ torch fused|geoopt ÷ torch path",
            dense(SHAPES, rounds),
        ),
        "small": ("A step at 34 × 5", "optimizer|µs|÷ torch.optim.Adam", small(rounds)),
        "scaling": (
            "A dense Adam step as the table grows (11 columns)",
            "rows|ns a row|state (MB)|growth at the first step (MB)|at a later step (MB)",
            scaling(lengths, rounds),
        ),
        "sparse": (
            "A sparse Adam step (ms; 11 columns, random rows with duplicates)",
            "rows|entries|ours|geoopt|torch.optim.SparseAdam|geoopt ÷ ours",
            sparse(lengths, rounds),
        ),
        "first-use": (
            "A process's first steps (s, with numba's import)",
            "start|first dense step|then the first sparse step",
            first_use(),
        ),
    }
    for name in options.tables:
        title, header, rows = tables[name]
        print_table(title, header.split("|"), rows)


if __name__ == "__main__":
    main()
