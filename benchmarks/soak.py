"""100,000 float32 Adam steps: the worst constraint residual, and whether memory stays flat."""

import argparse
import functools

import geoopt
import torch

import torch_semiriem as sr
from benchmarks.harness import peak_bytes, print_table

POINTS, DIMENSION, CHECKS = 64, 10, 1000


def peak_megabytes():
    return peak_bytes() / 2**20


def soak(name, space, manifold, make, steps):
    """Noise drives the points outward, and a weak pull toward the origin holds them in range."""
    torch.manual_seed(0)
    x = sr.ManifoldParameter(space.random(POINTS, DIMENSION + 1, std=0.1).clone(), manifold)
    optimizer = make([x], lr=0.05)
    signs = torch.tensor([-1.0] * space.p + [1.0] * space.q, dtype=torch.float64)
    worst = furthest = 0.0
    warm, failure = None, "never"
    for step in range(1, steps + 1):
        size = x.detach().norm(dim=-1, keepdim=True)
        noise = torch.randn_like(x)
        outward = x.detach() / size
        # In these units the noise is about as strong along every direction of the manifold.
        along = (noise * outward).sum(-1, keepdim=True)
        x.grad = noise - along * outward + (along + 0.04 * size.log()) * outward / size
        optimizer.step()
        if step % max(1, steps // CHECKS) == 0:
            squares = x.detach().double().square()
            if not squares.isfinite().all():
                failure = f"by step {step:,}"
                break
            worst = max(worst, float(((squares @ signs + 1).abs() / squares.sum(-1)).max()))
            furthest = max(furthest, float(squares[:, space.p :].sum(-1).sqrt().asinh().max()))
            warm = warm or (peak_megabytes() if step >= steps // 10 else None)
    growth = "" if warm is None else f"{peak_megabytes() - warm:.1f}"
    return name, failure, f"{worst:.1e}", f"{furthest:.1f}", growth


def rows(steps):
    hyperbolic, indefinite = sr.Hyperbolic(DIMENSION), sr.PseudoHyperbolic(3, DIMENSION - 2)
    in_torch = functools.partial(sr.SemiRiemAdam, fused=False)
    theirs = functools.partial(geoopt.optim.RiemannianAdam, stabilize=10)
    yield soak("ours, fused, H^10", hyperbolic, hyperbolic, sr.SemiRiemAdam, steps)
    yield soak("ours, fused, H^{3,8}", indefinite, indefinite, sr.SemiRiemAdam, steps)
    yield soak("ours, torch path, H^10", hyperbolic, hyperbolic, in_torch, steps)
    yield soak("geoopt, Lorentz, stabilize=10", hyperbolic, geoopt.Lorentz(), theirs, steps)


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    steps = parser.parse_args(argv).steps
    torch.set_num_threads(1)
    header = ["optimizer", "NaN", "worst relative residual", "furthest point", "memory growth, MB"]
    print_table(f"Soak: {steps:,} float32 steps", header, rows(steps))


if __name__ == "__main__":
    main(None)
