"""Find a matrix's leading eigenvector on the unit sphere, under every signature of R^{p,q}.

This is the experiment of Gao, Lim and Ye with p + q = 10. The set and the cost are the same in
every run; only the scalar product differs, and with it the path and the speed.
"""

import argparse

import torch
from matplotlib import pyplot
from picture_option import add_output

import torch_semiriem as sr

METHODS = {"sd": "Steepest descent", "cg": "Conjugate gradients"}


def squared_errors(matrix, start, sphere, method, **options):
    """Maximise xᵀAx, and return each iterate's squared distance from the leading eigenvector."""
    path = [start]
    sr.minimize(
        lambda x: -x @ matrix @ x,
        start,
        sphere,
        method=method,
        callback=lambda result: path.append(result.x),
        **options,
    )
    path = torch.stack(path)
    leading = torch.linalg.eigh(matrix).eigenvectors[:, -1]
    leading = leading if leading @ path[-1] > 0 else -leading
    return (path - leading).square().sum(-1).tolist()


def draw(errors, path):
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
    for ax, (method, title) in zip(axes, METHODS.items(), strict=True):
        curves = {f"(p, q) = {signature}": row[method] for signature, row in errors.items()}
        sr.plot.convergence(curves, ylabel="squared distance from the eigenvector", ax=ax)
        ax.set_title(title)
        ax.label_outer()
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10, help="p + q")
    parser.add_argument("--frame", choices=["canonical", "random"], default="canonical")
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser, "sphere_eigenvector.png")
    options = parser.parse_args(argv)
    if options.size < 2:
        parser.error(f"--size must be at least 2, got {options.size}")

    torch.manual_seed(options.seed)
    noise = torch.randn(options.size, options.size, dtype=torch.float64)
    matrix = (noise + noise.T) / 2
    start = torch.randn(options.size, dtype=torch.float64)
    start = start / start.norm()

    errors = {}
    print("iterations, and the squared distance that is left")
    print(f"{'(p, q)':>8}", *(f"{title:>21}" for title in METHODS.values()))
    for p in range(options.size + 1):
        signature = (p, options.size - p)
        sphere = sr.Sphere(*signature)
        errors[signature] = row = {
            method: squared_errors(matrix, start, sphere, method, frame=options.frame)
            for method in METHODS
        }
        print(f"{signature!s:>8}", *(f"{len(run) - 1:12} {run[-1]:8.0e}" for run in row.values()))
    draw(errors, options.output)
    print(f"picture saved to {options.output}")
    return errors


if __name__ == "__main__":
    main()
