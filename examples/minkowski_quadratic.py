"""Gao, Lim and Ye's first experiment: minimise xᵀAx on R^{1,1}, in canonical and random frames.

In the canonical frame the iterates are those of Euclidean space. Each run with random frames
takes another path to the same minimum.
"""

import argparse

import torch
from picture_option import add_output

import torch_semiriem as sr

SPACE = sr.Minkowski(1, 1)
# The instance of the paper's figure.
A = torch.tensor([[0.3649, -0.1065], [-0.1065, 1.7427]], dtype=torch.float64)
START = torch.tensor([-0.7285, 0.0230], dtype=torch.float64)
TITLES = {"sd": "Steepest descent", "cg": "Conjugate gradients"}


def cost(x):
    return x @ A @ x


def iterates(method, **options):
    points = [START]
    result = sr.minimize(
        cost, START, SPACE, method=method, callback=lambda step: points.append(step.x), **options
    )
    if not result.success:
        raise RuntimeError(result.message)
    return torch.stack(points)


def draw(paths, output):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots(1, len(paths), sharex=True, sharey=True)
    for ax, (method, runs) in zip(axes, paths.items(), strict=True):
        ax.set_title(TITLES[method])
        sr.plot.trajectory(runs, SPACE, cost=cost, ax=ax)
    figure.savefig(output, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="runs with random frames")
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser)
    args = parser.parse_args(argv)
    generator = torch.Generator().manual_seed(args.seed)
    paths = {}
    for method, title in TITLES.items():
        runs = paths[method] = {"canonical frame": iterates(method)}
        for run in range(1, args.runs + 1):
            runs[f"random frames {run}"] = iterates(method, frame="random", generator=generator)
        for label, points in runs.items():
            print(f"{title}, {label}: {len(points) - 1} steps to |x| = {points[-1].norm():.0e}")
    if args.output:
        draw(paths, args.output)
    return paths


if __name__ == "__main__":
    main()
