"""Gao, Lim and Ye's last experiment: the point of a pseudo-sphere nearest to a given one.

Every solver is measured against the root of the secular equation.
"""

import argparse

import torch
from picture_option import add_output

import torch_semiriem as sr

METHODS = {
    "sd": "steepest descent",
    "cg": "conjugate gradients",
    "lbfgs": "L-BFGS",
    "newton": "Newton",
    "trust-region": "trust region",
}


def exact_solution(space, target):
    """`target / (1 + m J)` for the one m in (-1, 1) that puts it on the space, by bisection."""
    signs = torch.tensor([-1] * space.p + [1] * space.q, dtype=target.dtype)
    low, high = -1.0, 1.0
    while low < (middle := (low + high) / 2) < high:
        x = target / (1 + middle * signs)
        low, high = (middle, high) if signs @ x**2 > 1 else (low, middle)
    return x


def iterates(space, target, start, method):
    points = [start]
    result = sr.minimize(
        lambda x: (x - target).square().sum(),
        start,
        space,
        method=method,
        callback=lambda step: points.append(step.x),
    )
    print(f"{METHODS[method]:20} {result.nit:4} steps {result.nfev:4} calls  {result.message}")
    return torch.stack(points)


def draw(errors, space, output):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = sr.plot.convergence(errors, ylabel="distance from the solution", ax=figure.subplots())
    ax.set_title(f"Nearest point on the pseudo-sphere in $R^{{{space.p},{space.q}}}$")
    figure.savefig(output, dpi=100)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signature", type=int, nargs=2, default=[3, 12], metavar=("P", "Q"))
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser)
    args = parser.parse_args(argv)
    if min(args.signature) < 1:
        parser.error("--signature needs at least one timelike and one spacelike axis")
    space = sr.PseudoSphere(*args.signature)
    draws = {"dtype": torch.float64, "generator": torch.Generator().manual_seed(args.seed)}
    target = torch.randn(space.point_shape, **draws)
    start, solution = space.random(**draws), exact_solution(space, target)
    errors = {
        label: (iterates(space, target, start, method) - solution).norm(dim=-1)
        for method, label in METHODS.items()
    }
    if args.output:
        draw(errors, space, args.output)
    return errors


if __name__ == "__main__":
    main()
