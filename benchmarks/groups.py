"""An Adam step on the matrix groups beside geoopt and geotorch, and the drift of a long run."""

import argparse

import geoopt
import geotorch
import torch

import torch_semiriem as sr
from benchmarks.harness import print_table, seconds_per_call

SHAPES = {"1,000 × 8 × 8": (1000, 8, 8), "256 × 256": (256, 256)}
# Our steps are exact to rounding, so longer ones take more terms. The peers' cost is nearly fixed.
RATES = (1e-3, 1e-2, 1e-1, 1.0)


def groups(n):
    return {
        "O(n)": sr.Orthogonal(n),
        "O(n/4, 3n/4)": sr.IndefiniteOrthogonal(n // 4, n - n // 4),
        "Sp(n)": sr.Symplectic(n // 2),
        "SL(n)": sr.SpecialLinear(n),
        "GL(n)": sr.GeneralLinear(n),
    }


def training_step(matrix, optimizer, shape):
    """A whole step on |A - B|², since geotorch does its work in the forward and backward passes.

    The targets alternate, so that no contender converges and gets shorter steps.
    """
    targets = [torch.randn(shape) / shape[-1] ** 0.5 for _ in range(2)]

    def step():
        targets.reverse()
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(matrix(), targets[0], reduction="sum").backward()
        optimizer.step()

    return step


def on_manifold(manifold, optimizer_class, shape, rate):
    start = sr.Orthogonal(shape[-1]).random(*shape)
    if isinstance(manifold, sr.SemiRiemannianManifold):
        start = manifold.random(*shape, std=0.5)
    x = sr.ManifoldParameter(start.as_subclass(torch.Tensor), manifold=manifold)
    return training_step(lambda: x, optimizer_class([x], lr=rate), shape)


def parametrized(constrain, trivialization, shape, rate):
    module = torch.nn.Module()
    module.weight = torch.nn.Parameter(torch.empty(shape))
    constrain(module, "weight", triv=trivialization)
    optimizer = torch.optim.Adam(module.parameters(), lr=rate, fused=True)
    return training_step(lambda: module.weight, optimizer, shape)


def peers(shape, rate):
    contenders = {
        f"geoopt Stiefel, {name}": on_manifold(
            geoopt.Stiefel(canonical=canonical), geoopt.optim.RiemannianAdam, shape, rate
        )
        for name, canonical in (("canonical", True), ("Euclidean", False))
    }
    for name, constrain in (("SO(n)", geotorch.orthogonal), ("SL(n)", geotorch.sln)):
        for trivialization in ("expm", "cayley"):
            step = parametrized(constrain, trivialization, shape, rate)
            contenders[f"geotorch {name}, {trivialization}"] = step
    return contenders


def speeds(shape, rate):
    """For each contender its time, and for ours the speed beside the fastest of all peers."""
    ours = {
        name: on_manifold(group, sr.SemiRiemAdam, shape, rate)
        for name, group in groups(shape[-1]).items()
    }
    others = peers(shape, rate)
    times = seconds_per_call(ours | others, rounds=21)
    cells = {name: f"{seconds * 1e3:.2f}" for name, seconds in times.items()}
    peer = min(times[name] for name in others)
    for name in ours:
        cells[name] += f" ({peer / times[name]:.2f}×)"
    return cells


def speed_rows(shape):
    columns = [speeds(shape, rate) for rate in RATES]
    return [[name, *(column[name] for column in columns)] for name in columns[0]]


def constraint_error(group, x):
    """The worst miss of the defining equation over the mean squared column, in float64."""
    x = x.detach().double()
    size = x.square().sum((-2, -1)) / x.shape[-1]
    if isinstance(group, sr.SpecialLinear):
        return float(((x.det() - 1).abs() / size).max())
    form = torch.eye(x.shape[-1], dtype=x.dtype)
    if isinstance(group, sr.IndefiniteOrthogonal):
        form[: group.p] *= -1
    if isinstance(group, sr.Symplectic):
        form = torch.cat([form[group.n :], -form[: group.n]])
    return float(((x.mT @ form @ x - form).abs().amax((-2, -1)) / size).max())


def drift_rows(steps):
    """Noisy steps around an anchor, at a rate that falls from 0.1 to 1e-4."""
    for name, group in groups(8).items():
        if isinstance(group, sr.GeneralLinear):
            continue
        anchor = group.random(16, 8, 8).as_subclass(torch.Tensor)
        x = sr.ManifoldParameter(anchor.clone(), manifold=group)
        optimizer, worst, held = sr.SemiRiemAdam([x]), 0.0, 0
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = 0.1 * 1e-3 ** (step / steps)
            before = x.detach().clone()
            x.grad = before - anchor + torch.randn_like(before)
            optimizer.step()
            held += int((x == before).all((-2, -1)).sum())
            if step % 10 == 0:
                worst = max(worst, constraint_error(group, x))
        last = constraint_error(group, x)
        yield name, f"{last:.1e}", f"{max(worst, last):.1e}", held


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="the length of the long run")
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for title, shape in SHAPES.items():
        print_table(
            f"Adam on {title}, float32, one thread: ms a step, and speed beside the fastest peer",
            ["space", *(f"lr {rate:g}" for rate in RATES)],
            speed_rows(shape),
        )
    print_table(
        f"Relative constraint error of 16 matrices of 8 × 8, {options.steps:,} float32 Adam steps",
        ["group", "at the end", "worst of every tenth step", "steps that left a matrix as it was"],
        drift_rows(options.steps),
    )


if __name__ == "__main__":
    main()
