"""Align two clouds of points in hyperbolic space by a Lorentz transformation.

Two embeddings of the same data differ by an isometry. To bring embeddings of your own together,
pass their matching rows to `align`.
"""

import argparse

import torch
from matplotlib import pyplot
from picture_option import add_output

import torch_semiriem as sr


def align(space, source, target, method="trust-region"):
    """Minimise the mean squared distance from `source @ A.T` to `target` over the isometries A.

    A solver stays in the component where it starts, and two of the group's four components keep
    the hyperboloid's sheet. So this returns two results, the better first: one from the identity
    and one from a reflection.
    """
    if source.dim() != 2 or source.shape != target.shape or len(source) == 0:
        raise ValueError(
            "expected two clouds with matching rows, got the shapes "
            f"{tuple(source.shape)} and {tuple(target.shape)}"
        )
    space.assert_check_point_on_manifold(torch.cat([source, target]))
    group = sr.IndefiniteOrthogonal(1, source.shape[1] - 1)

    def cost(transformation):
        return space.interval(source @ transformation.T, target).mean()

    identity = torch.eye(source.shape[1], dtype=source.dtype, device=source.device)
    reflection = torch.cat([identity[:-1], -identity[-1:]])
    results = [sr.minimize(cost, start, group, method=method) for start in (identity, reflection)]
    return sorted(results, key=lambda result: result.fun)


def planted_clouds(space, count, noise):
    """A spiral, its mirror image moved and shaken, and the transformation between them."""
    turn = torch.linspace(0.1, 1, count, dtype=torch.float64)
    spiral = 1.6 * turn * torch.stack([0 * turn, (9 * turn).cos(), (9 * turn).sin()])
    source = space.expmap(space.origin(3, dtype=turn.dtype), spiral.T).as_subclass(torch.Tensor)
    # The first row and column hold a boost, and the rest a rotation.
    generator = turn.new_tensor([[0, 1.2, 0.6], [1.2, 0, -1], [0.6, 1, 0]])
    planted = torch.linalg.matrix_exp(generator) * turn.new_tensor([1, 1, -1])
    shake = (noise * torch.randn(count, 2, 1, dtype=turn.dtype) * space.frame(source)[0]).sum(1)
    return source, space.expmap(source, shake) @ planted.T, planted


def draw(space, source, target, results, path):
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    colors = ["#ffb703"] * len(target) + ["#1d6fa5"] * len(source)
    partners = [(row, row + len(source)) for row in range(len(source))]
    for ax, moved, title in (
        (axes[0], source, "Before: source (blue) and target (yellow)"),
        (axes[1], source @ results[0].x.T, "After"),
    ):
        sr.plot.embedding(torch.cat([target, moved]), space, partners, colors=colors, ax=ax)
        ax.set_title(title)
    costs = {f"from {start_of(result)}": result.history["fun"] for result in results}
    sr.plot.convergence(costs, ylabel="mean squared distance", ax=axes[2])
    axes[2].set_title("Only one component holds the answer")
    figure.savefig(path, dpi=80)
    pyplot.close(figure)


def start_of(result):
    return "the identity" if result.x.det() > 0 else "a reflection"


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=60)
    parser.add_argument("--noise", type=float, default=0.03, help="in hyperbolic distance")
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser, "lorentz_alignment.png")
    options = parser.parse_args(argv)
    if options.points < 3:
        parser.error(f"--points must be at least 3 to fix an isometry, got {options.points}")
    if not 0 <= options.noise <= 1:
        parser.error(f"--noise must lie between 0 and 1, got {options.noise}")

    torch.manual_seed(options.seed)
    space = sr.Hyperbolic(2)
    source, target, planted = planted_clouds(space, options.points, options.noise)
    results = align(space, source, target)
    for result in results:
        print(
            f"from {start_of(result)}: root mean squared distance {result.fun**0.5:.3g} after "
            f"{result.nit} iterations. {result.message}"
        )
    error = float((results[0].x - planted).norm() / planted.norm())
    print(f"the better one differs from the planted transformation by {error:.1e} of its size")
    draw(space, source, target, results, options.output)
    print(f"picture saved to {options.output}")
    return error


if __name__ == "__main__":
    main()
