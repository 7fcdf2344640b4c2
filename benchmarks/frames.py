"""Steps and trust regions on Stiefel manifolds beside geoopt and pymanopt; memory and drift."""

import argparse
import functools
import subprocess
import sys

import geoopt
import pymanopt
import torch

import torch_semiriem as sr
from benchmarks.groups import long_run, training_step
from benchmarks.harness import peak_bytes, print_table, seconds_per_call
from benchmarks.solvers import TOL, fastest, ours

SHAPES = [(1000, 16, 4), (100, 4), (1000, 10), (10_000, 10), (100_000, 10), (2000, 100)]
KINDS = ("orthonormal", "indefinite", "symplectic")


def frames(n, k):
    spaces = (
        sr.IndefiniteStiefel(0, n, 0, k),
        sr.IndefiniteStiefel(n // 4, n - n // 4, k // 2, k - k // 2),
        sr.SymplecticStiefel(n // 2, k // 2),
    )
    return dict(zip(KINDS, spaces, strict=True))


def adam_step(manifold, optimizer_class, start):
    x = sr.ManifoldParameter(start.as_subclass(torch.Tensor), manifold=manifold)
    return training_step(lambda: x, optimizer_class([x], lr=0.01), x.shape)


def step_rows():
    for shape in SHAPES:
        spaces = frames(*shape[-2:])
        steps = {
            name: adam_step(s, sr.SemiRiemAdam, s.random(*shape)) for name, s in spaces.items()
        }
        # geoopt's canonical Stiefel solves an n × n system, and is slower at each of these sizes.
        peer = geoopt.Stiefel(canonical=False)
        steps["geoopt"] = adam_step(
            peer, geoopt.optim.RiemannianAdam, spaces[KINDS[0]].random(*shape)
        )
        times = seconds_per_call(steps)
        cells = [
            f"{1e3 * times[name]:.2f} ({times['geoopt'] / times[name]:.2f}×)" for name in KINDS
        ]
        yield " × ".join(f"{size:,}" for size in shape), f"{1e3 * times['geoopt']:.2f}", *cells


def trust_region_row(n, k):
    """The k leading eigenvectors of a random symmetric matrix, in order, by Brockett's cost."""
    noise, weights = torch.randn(n, n, dtype=torch.float64), torch.arange(1.0, k + 1).double()
    matrix, space = (noise + noise.T) / (2 * n) ** 0.5, frames(n, k)[KINDS[0]]
    start, best = torch.linalg.qr(noise[:, :k]).Q, torch.linalg.eigvalsh(matrix)[-k:] @ weights

    def cost(x):
        return -(x * (matrix @ x) * weights).sum()

    def is_accurate(x):
        gradient = space.proju(x, 2 * matrix @ x * weights)
        return gradient.norm() <= 1.001 * TOL and abs(cost(x) + best) < 1e-9

    def with_pymanopt(retraction, kappa):
        stiefel = pymanopt.manifolds.Stiefel(n, k, retraction=retraction)
        problem = pymanopt.Problem(stiefel, pymanopt.function.pytorch(stiefel)(cost))
        solver = pymanopt.optimizers.TrustRegions(kappa=kappa, min_gradient_norm=TOL, verbosity=0)
        return torch.from_numpy(solver.run(problem, initial_point=start.numpy()).point)

    peers = {
        f"{retraction}, kappa={kappa}": functools.partial(with_pymanopt, retraction, kappa)
        for retraction in ("qr", "polar")
        for kappa in (0.1, 0.5)
    }
    setting, own = (
        fastest(peers, is_accurate),
        functools.partial(ours, cost, start, space, "trust-region"),
    )
    if not is_accurate(own()):
        raise RuntimeError("the trust region missed the eigenvectors")
    times = seconds_per_call({"ours": own, "peer": peers[setting]}, rounds=3, min_time=0)
    milliseconds = (f"{1e3 * seconds:.0f}" for seconds in times.values())
    return f"{n:,} × {k}", *milliseconds, setting, f"{times['peer'] / times['ours']:.2f}"


def memory_rows():
    # A process's peak never falls, so each space gets its own, and the sizes ascend.
    for kind in KINDS:
        command = [sys.executable, "-m", "benchmarks.frames", "--measure", kind]
        yield kind, *subprocess.check_output(command, text=True, timeout=600).splitlines()


def measure_memory(kind):
    def train(n):
        space = frames(n, 10)[kind]
        step = adam_step(space, sr.SemiRiemAdam, space.random())
        for _ in range(3):
            step()

    train(1000)
    before = peak_bytes()
    for n in (10_000, 100_000, 1_000_000):
        train(n)
        grown = peak_bytes() - before
        print(f"{grown / 1e6:.0f} ({grown / (4 * n * 10):.0f})")


def drift_rows(rows, steps):
    for name, space in frames(rows, 4).items():
        yield name, *long_run(space, space.random().as_subclass(torch.Tensor), steps)


def main(argv=None):
    parts = ("memory", "step", "trust-region", "drift")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--steps", type=int, default=10_000, help="the length of the long run")
    parser.add_argument("--rows", type=int, default=100, help="the matrices' rows in the long run")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    if options.measure:
        measure_memory(options.measure)
        return
    threads = f"{torch.get_num_threads()} threads"
    # First, because a child process starts with the peak of its parent.
    if "memory" in options.only:
        print_table(
            "Peak memory of Adam on n × 10, float32, the problem included: MB, and matrices",
            ["space", "n = 10,000", "100,000", "1,000,000"],
            memory_rows(),
        )
    if "step" in options.only:
        print_table(
            f"Adam, float32, {threads}: ms a step, and speed beside geoopt",
            ["shape", "geoopt Stiefel", *KINDS],
            step_rows(),
        )
    if "trust-region" in options.only:
        print_table(
            f"Leading eigenvectors by trust regions, {threads}, to a gradient of {TOL:g}",
            ["shape", "ours (ms)", "pymanopt (ms)", "its best setting", "speed-up"],
            (trust_region_row(n, k) for n, k in ((100, 4), (500, 4))),
        )
    if "drift" in options.only:
        print_table(
            f"Relative constraint error of {options.rows:,} × 4, {options.steps:,} float32 steps",
            ["space", "at the end", "worst of every tenth step", "steps that left it as it was"],
            drift_rows(options.rows, options.steps),
        )


if __name__ == "__main__":
    main()
