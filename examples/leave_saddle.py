"""Leave a saddle point by using the cost's own Hessian as the scalar product.

Under that metric -Df is Newton's step, which is drawn to the saddle. The paper's -[Df]⁺ reverses
its timelike part, so a unit step doubles the distance from the saddle, however flat that is. With
conjugate gradients this is the Newton-CG hybrid that Gao, Lim and Ye propose.
"""

import argparse

import torch
from matplotlib import pyplot
from picture_option import add_output

import torch_semiriem as sr

START = (-0.6, 0.002)
NEWTON_STEPS = 8


def cost(x):
    """A bent valley with a saddle at (0, 0) of height 1/4, and minima of 0 at (1/2, ±1)."""
    return 10 * (x[0] - x[1] ** 2 / 2) ** 2 + (x[1] ** 2 - 1) ** 2 / 4


def follow_gradient(space, start):
    """Unit steps along -Df, which need not descend."""
    path = [start]
    for _ in range(NEWTON_STEPS):
        x = path[-1]
        path.append(space.retr(x, -space.semi_grad(x, torch.func.grad(cost)(x))))
    return path


def descend(space, start, method, max_iter):
    """Line searches that start from -[Df]⁺."""
    path = [start]
    sr.minimize(
        cost,
        start,
        space,
        method=method,
        max_iter=max_iter,
        callback=lambda result: path.append(result.x),
    )
    return path


def draw(paths, plane, output):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    sr.plot.trajectory(paths, plane, cost=cost, ax=left)
    left.set_title("The saddle is at (0, 0)")
    costs = {label: [cost(x) for x in path] for label, path in paths.items()}
    sr.plot.convergence(costs, ylabel="cost", ax=right)
    right.set(xlim=(0, 80), ylim=(1e-18, 100), title="The saddle's cost is 1/4")
    figure.savefig(output, dpi=90)
    pyplot.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--max-iter", type=int, default=1000)
    add_output(parser, "leave_saddle.png")
    options = parser.parse_args(argv)
    if options.max_iter < 1:
        parser.error(f"--max-iter must be at least 1, got {options.max_iter}")

    plane, space = sr.Minkowski(0, 2), sr.HessianMetric(2, cost)
    start = torch.tensor(START, dtype=torch.float64)
    paths = {
        "Euclidean steepest descent": descend(plane, start, "sd", options.max_iter),
        "Euclidean CG": descend(plane, start, "cg", options.max_iter),
        "Hessian metric, steepest descent": descend(space, start, "sd", options.max_iter),
        "Hessian metric, CG": descend(space, start, "cg", options.max_iter),
        "Newton's step, -Df": follow_gradient(space, start),
    }
    for label, path in paths.items():
        x = path[-1]
        kind = "saddle" if space.signature(x)[1] else "convex"
        place = f"({x[0]:6.3f}, {x[1]:6.3f})"
        print(f"{label:33} {len(path) - 1:4} steps to {place}, cost {cost(x):.1e}, {kind}")
    draw(paths, plane, options.output)
    print(f"picture saved to {options.output}")
    return paths


if __name__ == "__main__":
    main()
