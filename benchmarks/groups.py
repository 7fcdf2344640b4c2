"""An Adam step on the matrix groups beside geoopt and geotorch, and the drift of a long run."""

import argparse

import geoopt
import geotorch
import torch

import torch_semiriem as sr
from benchmarks.harness import print_table, seconds_per_call

SHAPES = {"1,000 × 8 × 8": (1000, 8, 8), "256 × 256": (256, 256)}
# Our steps are exact to rounding, so longer ones take more terms. The peers' cost is nearly fixed.
RATES = (1e-3, 1e-1, 1.0)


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


def parametrized(constrain, shape, rate):
    module = torch.nn.Module()
    module.weight = torch.nn.Parameter(torch.empty(shape))
    constrain(module, "weight", triv="cayley")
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
        # geotorch's default, the exponential, is several times slower than its Cayley map.
        contenders[f"geotorch {name}, Cayley"] = parametrized(constrain, shape, rate)
    return contenders


def speeds(shape, rate):
    """For each contender its time, and for ours the speed beside the fastest peer of its kind."""
    ours = {
        name: on_manifold(group, sr.SemiRiemAdam, shape, rate)
        for name, group in groups(shape[-1]).items()
    }
    others = peers(shape, rate)
    times = seconds_per_call(ours | others, rounds=9)
    cells = {name: f"{seconds * 1e3:.2f}" for name, seconds in times.items()}
    for name in ours:
        is_linear = name in ("SL(n)", "GL(n)")
        peer = min(times[other] for other in others if ("SL(n)" in other) == is_linear)
        cells[name] += f" ({peer / times[name]:.2f}×)"
    return cells


def speed_rows(shape):
    columns = [speeds(shape, rate) for rate in RATES]
    return [[name, *(column[name] for column in columns)] for name in columns[0]]


def with_form(space, matrix, timelike):
    """`J matrix`, where J has so many timelike axes, or `Ω matrix` on a symplectic space."""
    if isinstance(space, sr.Symplectic | sr.SymplecticStiefel):
        upper, lower = matrix.chunk(2, -2)
        return torch.cat([lower, -upper], -2)
    return torch.where(torch.arange(matrix.shape[-2])[:, None] < timelike, -matrix, matrix)


def constraint_error(space, x):
    """The worst miss of the defining equation over the mean squared column, in float64."""
    x = x.detach().double()
    size = x.square().sum((-2, -1)) / x.shape[-1]
    if isinstance(space, sr.SpecialLinear):
        return float(((x.det() - 1).abs() / size).max())
    p = getattr(space, "p", 0)
    wanted = with_form(space, torch.eye(x.shape[-1]), getattr(space, "a", p))
    return float(((x.mT @ with_form(space, x, p) - wanted).abs().amax((-2, -1)) / size).max())


def long_run(space, anchor, steps):
    """Noisy Adam steps around an anchor, at a rate that falls from 0.1 to 1e-4."""
    x = sr.ManifoldParameter(anchor.clone(), manifold=space)
    optimizer, worst, held = sr.SemiRiemAdam([x]), 0.0, 0
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * 1e-3 ** (step / steps)
        before = x.detach().clone()
        x.grad = before - anchor + torch.randn_like(before) * (8 / x.shape[-2]) ** 0.5
        optimizer.step()
        held += int((x == before).all((-2, -1)).sum())
        if step % 10 == 0:
            worst = max(worst, constraint_error(space, x))
    last = constraint_error(space, x)
    return f"{last:.1e}", f"{max(worst, last):.1e}", held


def drift_rows(steps):
    for name, group in groups(8).items():
        if not isinstance(group, sr.GeneralLinear):
            yield name, *long_run(group, group.random(16, 8, 8).as_subclass(torch.Tensor), steps)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000, help="the steps of the long run")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    for title, shape in SHAPES.items():
        print_table(
            f"Adam on {title}, float32, {torch.get_num_threads()} threads: ms a step, and speed "
            "beside the fastest peer of its kind",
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
