"""Time to the same accuracy beside pymanopt and SciPy, and memory as the problem grows.

Every contender gets the same torch cost in float64, and its derivatives from autograd. A peer
runs under several settings, and the fastest that reaches the accuracy counts.
"""

import argparse
import functools
import itertools
import statistics
import subprocess
import sys
import time
from unittest import mock

import geoopt
import numpy as np
import pymanopt
import scipy.optimize
import torch
from pymanopt.optimizers import line_search

import torch_semiriem as sr
from benchmarks import scipy_solvers
from benchmarks.harness import peak_bytes, print_table, seconds_per_call

# pymanopt's CG compares costs, which in float64 cannot resolve a much smaller gradient.
TOL = 1e-6
METHODS = ("cg", "lbfgs", "newton", "trust-region")
FACTORIZATIONS = ("QRFactorization", "SVDFactorization", "AugmentedSystem")
TUNED, AUTOGRAD = "trust-constr, tuned", "newton's calls of autograd alone"


def fastest(candidates, is_accurate):
    """The name of the quickest candidate whose result is accurate, or None."""
    times = {}
    for name, run in candidates.items():
        start = time.process_time()
        x = run()
        if is_accurate(x):
            times[name] = time.process_time() - start
    # A single run is noisy, so the close ones are timed again.
    close = {name: candidates[name] for name in times if times[name] < 2 * min(times.values())}
    if len(close) > 1:
        times = seconds_per_call(close, rounds=3, min_time=0)
    return min(times, key=times.get, default=None)


def ours(cost, start, manifold, method):
    result = sr.minimize(cost, start, manifold, method=method, tol=TOL)
    if not result.success:
        raise RuntimeError(f"{method} failed: {result.message}")
    return result.x


def eigenvector_rows(n, seeds):
    """Each method's time, summed over the instances."""
    spheres = {"Sphere(0, n)": sr.Sphere(0, n), "geoopt.Sphere()": geoopt.Sphere()}
    problems = [eigenvector_problem(n, seed) for seed in range(seeds)]

    def is_accurate(points):
        return all(check(x) for x, (_, _, check) in zip(points, problems, strict=True))

    def on_all(solve):
        return lambda: [solve(cost, start) for cost, start, _ in problems]

    for method, settings in pymanopt_settings().items():
        peers = {
            name: on_all(functools.partial(with_pymanopt, make)) for name, make in settings.items()
        }
        best = fastest(peers, is_accurate)
        contenders = {
            name: on_all(functools.partial(ours, manifold=sphere, method=method))
            for name, sphere in spheres.items()
        }
        if not all(is_accurate(run()) for run in contenders.values()):
            raise RuntimeError(f"{method} missed the eigenvector")
        times = seconds_per_call({**contenders, best: peers[best]}, rounds=5, min_time=0)
        for name in spheres:
            milliseconds = [f"{1e3 * times[key] / seeds:.1f}" for key in (name, best)]
            yield method, name, *milliseconds, best, f"{times[best] / times[name]:.2f}"


def eigenvector_problem(n, seed):
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(n + 1, n, dtype=torch.float64, generator=generator)
    matrix = (noise[1:] + noise[1:].T) / (2 * n) ** 0.5
    top = torch.linalg.eigh(matrix).eigenvectors[:, -1]

    def is_accurate(x):
        image = matrix @ x
        return 2 * (image - (x @ image) * x).norm() <= 1.001 * TOL and abs(x @ top) > 0.999

    return lambda x: -x @ (matrix @ x), noise[0] / noise[0].norm(), is_accurate


def pymanopt_settings():
    stop = {"min_gradient_norm": TOL, "min_step_size": 0, "verbosity": 0}
    rules = ("PolakRibiere", "HestenesStiefel", "HagerZhang")
    searches = (line_search.AdaptiveLineSearcher, line_search.BackTrackingLineSearcher)

    def conjugate(rule, search):
        return pymanopt.optimizers.ConjugateGradient(rule, line_searcher=search(), **stop)

    return {
        "cg": {
            f"{rule}, {search.__name__}": functools.partial(conjugate, rule, search)
            for rule, search in itertools.product(rules, searches)
        },
        "trust-region": {
            f"kappa={kappa}": functools.partial(
                pymanopt.optimizers.TrustRegions, kappa=kappa, **stop
            )
            for kappa in (0.1, 0.5)
        },
    }


def with_pymanopt(make, cost, start):
    sphere = pymanopt.manifolds.Sphere(len(start))
    problem = pymanopt.Problem(sphere, pymanopt.function.pytorch(sphere)(cost))
    return torch.from_numpy(make().run(problem, initial_point=start.numpy()).point)


def nearest_point_problem(n, seed=0):
    """The paper's problem with a fifth of the axes timelike, and its exact solution."""
    space = sr.PseudoSphere(n // 5, n - n // 5)
    generator = torch.Generator().manual_seed(seed)
    target = torch.randn(n, dtype=torch.float64, generator=generator) * (15 / n) ** 0.5
    start = space.random(n, std=(15 / n) ** 0.5, dtype=torch.float64, generator=generator)
    signs = torch.ones_like(target)
    signs[: space.p] = -1
    multiplier = scipy.optimize.brentq(
        lambda m: float(signs @ (target / (1 + m * signs)) ** 2) - 1, -0.999, 0.999, xtol=1e-15
    )
    solution = target / (1 + multiplier * signs)
    return space, lambda x: (x - target).square().sum(), start, signs.numpy(), solution


def pseudo_sphere_rows(n, seeds):
    """Each contender's mean time over the instances, and its worst error."""
    instances = [pseudo_sphere_runs(n, seed) for seed in range(seeds)]
    times = [seconds_per_call(runs) for runs, _ in instances]
    means = {name: statistics.mean(each[name] for each in times) for name in times[0]}
    for name, seconds in means.items():
        worst = [(runs[name]() - x).norm() for runs, x in instances if name != AUTOGRAD]
        ratios = [each[TUNED] / each[name] for each in times]
        speed_up = f"{means[TUNED] / seconds:.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        yield name, f"{1e3 * seconds:.1f}", f"{max(worst):.0e}" if worst else "", speed_up


def pseudo_sphere_runs(n, seed):
    """The contenders on one instance, and its solution."""
    space, cost, start, signs, solution = nearest_point_problem(n, seed)

    def is_accurate(x):
        return (x - solution).norm() <= TOL

    def loosest(**settings):
        """The run at the loosest tolerance that reaches the accuracy, which is the quickest."""
        for tol in 10.0 ** -np.arange(5, 16):
            run = functools.partial(scipy_solvers.solve, cost, start, signs, tol, **settings)
            if is_accurate(run()):
                return run
        raise RuntimeError(f"SciPy missed the solution with {settings}")

    tuned = {name: loosest(hessian="operator", factorization=name) for name in FACTORIZATIONS}
    runs = {name: functools.partial(ours, cost, start, space, name) for name in METHODS}
    return runs | {
        TUNED: tuned[fastest(tuned, is_accurate)],
        "trust-constr, products by `vhp`": loosest(hessian="product"),
        "trust-constr, Hessian matrices": loosest(hessian="matrix"),
        "SLSQP": loosest(),
        AUTOGRAD: autograd_alone(cost, start, space),
    }, solution


def autograd_alone(cost, start, space):
    """As many gradients and Hessian products as Newton's method takes, and nothing else."""
    with mock.patch("torch.autograd.grad", wraps=torch.autograd.grad) as counted:
        gradients = sr.minimize(cost, start, space, method="newton", tol=TOL).nfev
    products, x = counted.call_count - gradients, torch.tensor(start.numpy(), requires_grad=True)
    u = torch.ones_like(x)

    def run():
        for _ in range(gradients):
            gradient = torch.autograd.grad(cost(x), x, create_graph=True)
        for _ in range(products):
            torch.autograd.grad(gradient, x, u, retain_graph=True)

    return run


def memory_rows(sizes):
    # A process's peak never falls, so each method gets its own, and the sizes ascend.
    for method in METHODS:
        command = [sys.executable, "-m", "benchmarks.solvers", "--measure", method, "--sizes"]
        printed = subprocess.check_output([*command, *map(str, sizes)], text=True, timeout=900)
        yield from (line.split() for line in printed.splitlines())


def measure_memory(method, sizes):
    def solve(n):
        space, cost, start, _, solution = nearest_point_problem(n)
        began = time.perf_counter()
        x = ours(cost, start, space, method)
        return f"{time.perf_counter() - began:.1f} {(x - solution).norm():.0e}"

    solve(100)
    before = peak_bytes()
    for n in sorted(sizes):
        outcome, grown = solve(n), peak_bytes() - before
        print(f"{method} {n:,} {outcome} {grown / 1e6:.0f} {grown / (8 * n):.0f}")


def main(argv=None):
    parts = ("eigenvector", "pseudo-sphere", "memory")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--seeds", type=int, default=5, help="instances of each problem")
    parser.add_argument("--sizes", type=int, nargs="+", default=[250_000, 1_000_000])
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    if args.measure:
        measure_memory(args.measure, args.sizes)
        return
    # First, because a child process starts with the peak of its parent.
    if "memory" in args.only:
        print_table(
            "Nearest point on a pseudo-sphere as n grows: peak memory, the problem included",
            ["method", "n", "seconds", "error", "MB", "vectors of n"],
            memory_rows(args.sizes),
        )
    if "eigenvector" in args.only:
        print_table(
            f"Leading eigenvector, n = 500, to a gradient of {TOL:g}",
            [
                "method",
                "our manifold",
                "ours (ms)",
                "pymanopt (ms)",
                "its best setting",
                "speed-up",
            ],
            eigenvector_rows(500, args.seeds),
        )
    if "pseudo-sphere" in args.only:
        print_table(
            f"Nearest point on a pseudo-sphere, n = 1,000, to within {TOL:g}",
            ["method", "ms", "worst error", "speed-up over tuned trust-constr (range)"],
            pseudo_sphere_rows(1000, args.seeds),
        )


if __name__ == "__main__":
    main()
