"""The maps at a minibatch's size beside geoopt's Lorentz, and `centroid` beside a matrix product.

Times are CPU time on one thread, taken in turns.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import torch_semiriem as sr
from benchmarks.harness import print_table
from benchmarks.many_tensors import Step, milliseconds
from benchmarks.step import keep_freed_memory

ROWS, WIDTH = 512, 33
# The arguments of each map: points x and y, a vector u at the origin, and a vector v at x.
MAPS = {"logmap": "xy", "logmap0": "x", "expmap0": "u", "expmap": "xv", "transp": "xyv"}
MAPS |= {"transp0": "xu"}


def arguments(space: Any, shortest: float, longest: float, rows: int) -> dict[str, Tensor]:
    origin = space.origin().data

    def vectors() -> Tensor:
        noise = space.proju(origin, torch.randn(rows, WIDTH))
        lengths = torch.empty(rows, 1).uniform_(shortest, longest)
        return lengths * noise / space.norm(origin, noise, keepdim=True)

    x, y = space.expmap0(vectors()), space.expmap0(vectors())
    y = torch.where(space.has_geodesic(x, y)[:, None], y, x)
    return {"x": x, "y": y, "u": vectors(), "v": space.transp0(x, vectors())}


def both_passes(function: Callable[..., Tensor], inputs: list[Tensor]) -> Step:
    inputs, upstream = [t.clone().requires_grad_() for t in inputs], torch.randn_like(inputs[0])
    return lambda: torch.autograd.grad(function(*inputs), inputs, upstream)


def map_rows(rounds: int, rows: int) -> Iterator[list[str]]:
    plain, timed = sr.Hyperbolic(WIDTH - 1), sr.PseudoHyperbolic(2, WIDTH - 2)
    cases = [(plain, 1, 3), (plain, 0, 3), (plain, 0, 0.1), (timed, 0, 3)]
    given = [arguments(*case, rows) for case in cases]
    for name, letters in MAPS.items():
        steps = {
            "geoopt": both_passes(getattr(plain.lorentz(), name), [given[0][k] for k in letters])
        }
        for case, own in zip(cases, given, strict=True):
            steps[str(case)] = both_passes(getattr(case[0], name), [own[k] for k in letters])
        peer, *ours = milliseconds(steps, rounds).values()
        yield [f"`{name}`", f"{peer:.2f}", *(f"{time / peer:.2f}" for time in ours)]


def centroid_rows(rounds: int) -> Iterator[list[str]]:
    members = (torch.randint(100, (5000,)) == torch.arange(100)[:, None]).double()
    hyperbolic, timed = sr.Hyperbolic(64), sr.PseudoHyperbolic(2, 63)
    cases = [(space, torch.float32, 1) for space in (hyperbolic, timed, sr.Minkowski(1, 64))]
    cases += [(hyperbolic, torch.float32, 10), (hyperbolic, torch.float64, 1)]
    for space, dtype, reach in [*cases, (hyperbolic, torch.float64, 10)]:
        near = space.random(5000, 65, std=1 / 8, dtype=torch.float64).data
        x = space.translate(near, space.expmap0(reach * torch.eye(65, dtype=torch.float64)[-1]))
        steps = {
            "ours": functools.partial(space.centroid, x.to(dtype), members.to(dtype)),
            "product": functools.partial(torch.matmul, members, x),
        }
        ours, product = milliseconds(steps, rounds).values()
        case = [f"`{space.name}`", str(dtype).removeprefix("torch."), str(reach)]
        yield [*case, f"{ours:.1f}", f"{product:.1f}", f"{ours / product:.1f}"]


def main() -> None:
    names = ["maps", "centroid"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=200, help="timings of each contender")
    parser.add_argument("--rows", type=int, default=ROWS, help="points in a batch of the maps")
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    keep_freed_memory()
    tables = {
        "maps": (
            f"Forward and backward on {options.rows} × {WIDTH}: our time ÷ geoopt's, by length",
            ["map", "geoopt, ms", "1 to 3", "0 to 3", "0 to 0.1", "0 to 3, two time axes"],
            map_rows(options.rounds, options.rows),
        ),
        "centroid": (
            "The centroids of 100 clusters of 5,000 × 65 points (ms)",
            ["space", "dtype", "from the origin", "ours", "float64 product", "ratio"],
            centroid_rows(max(1, options.rounds // 10)),
        ),
    }
    for name in options.tables:
        print_table(*tables[name])


if __name__ == "__main__":
    main()
