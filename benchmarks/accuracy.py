"""The float32 error against distance from the origin, beside geoopt's Lorentz. It draws it too.

Each case has points that far out in Hyperbolic(16), and a second point one radius from each.
"""

import argparse
import math
import pathlib

import mpmath
import torch
from torch import Tensor
from torch.nn.functional import normalize

import torch_semiriem as sr
from benchmarks.harness import print_table
from benchmarks.large_models import exact_distance

SPACE, COUNT, DISTANCES = sr.Hyperbolic(16), 128, range(1, 15)
PICTURE = pathlib.Path(__file__).parent.parent / "docs" / "images" / "float32-error.png"
PEERS = {
    "logmap(x, expmap(x, u))": "geoopt",
    "dist(x, y)": "geoopt",
    "translate(y, x, inverse=True)": "textbook",
    "logmap0(expmap0(u))": "geoopt",
}
# For each operation, our errors and the peer's, at each distance.
Errors = dict[str, list[tuple[float, float]]]


def textbook_translate(y: Tensor, x: Tensor) -> Tensor:
    """The Lorentz boost that takes `x` to the origin, applied to `y`."""
    along = (x[:, 1:] * y[:, 1:]).sum(1, keepdim=True)
    space = y[:, 1:] - x[:, 1:] * (y[:, :1] - along / (1 + x[:, :1]))
    return torch.cat([x[:, :1] * y[:, :1] - along, space], 1)


def exact_translate(y: Tensor, x: Tensor) -> list[float]:
    """The same in 50 digits, for the points that these spacelike coordinates stand for."""
    with mpmath.workdps(50):
        s, f = y[1:].tolist(), x[1:].tolist()
        time, height = (mpmath.sqrt(1 + mpmath.fdot(v, v)) for v in (s, f))
        along = mpmath.fdot(f, s)
        share = time - along / (1 + height)
        space = [a - b * share for a, b in zip(s, f, strict=True)]
        return [float(value) for value in (height * time - along, *space)]


def worst(errors: Tensor) -> float:
    return errors.abs().max().item()


def errors_at(distance: float) -> list[tuple[float, float]]:
    """In the order of `PEERS`. All errors are lengths in the space's own metric."""
    peer, noise = SPACE.lorentz(torch.float32), torch.randn(2, COUNT, 16, dtype=torch.float64)
    outward, heading = torch.nn.functional.pad(normalize(noise, dim=-1), (1, 0))
    far = (distance * outward).float()
    x = SPACE.expmap0(far.double()).float()
    wide = SPACE.projx(x.double())
    u = SPACE.transp0(wide, heading)
    y, u = SPACE.expmap(wide, u).float(), u.float()
    apart = wide.new_tensor(list(map(exact_distance, x, y)))
    moved = wide.new_tensor(list(map(exact_translate, y, x)))
    misses = [
        [
            SPACE.norm(wide, space.logmap(x, space.expmap(x, u)).double() - u),
            space.dist(x, y) - apart,
            SPACE.dist(SPACE.projx(translated.double()), moved),
            (space.logmap0(space.expmap0(far)) - far).norm(dim=-1),
        ]
        for space, translated in [
            (SPACE, SPACE.translate(y, x, inverse=True)),
            (peer, textbook_translate(y, x)),
        ]
    ]
    return [(worst(ours), worst(theirs)) for ours, theirs in zip(*misses, strict=True)]


def draw(errors: Errors, path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, (name, pairs) in zip(panels, errors.items(), strict=False):
        ours, theirs = zip(*pairs, strict=True)
        label = {"geoopt": "geoopt's Lorentz", "textbook": "the textbook formula"}[PEERS[name]]
        axes.semilogy(DISTANCES, theirs, "s-", color="tab:orange", markersize=4, label=label)
        axes.semilogy(DISTANCES, ours, "o-", color="tab:blue", markersize=4, label="torch_semiriem")
        if lost := [d for d, error in zip(DISTANCES, theirs, strict=True) if not error < math.inf]:
            axes.plot(lost, [300] * len(lost), "x", color="tab:orange", label="NaN or inf")
        axes.set(title=name, xlabel="distance from the origin (radii)", ylim=(3e-8, 1e3))
        axes.set_xticks(DISTANCES[1::2])
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", fontsize="small")
    panels[0].set_ylabel("worst float32 error (radii)")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=pathlib.Path, default=PICTURE, help="the picture's file")
    options = parser.parse_args()
    torch.manual_seed(0)
    found = list(map(errors_at, DISTANCES))
    print_table(
        f"The worst float32 error of {COUNT} cases in Hyperbolic(16), in radii",
        ["from the origin", *(cell for name, peer in PEERS.items() for cell in (name, peer))],
        (
            [distance, *(f"{error:.1g}" for pair in row for error in pair)]
            for distance, row in zip(DISTANCES, found, strict=True)
        ),
    )
    draw(dict(zip(PEERS, map(list, zip(*found, strict=True)), strict=True)), options.output)


if __name__ == "__main__":
    main()
