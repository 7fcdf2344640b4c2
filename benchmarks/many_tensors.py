"""A step on a model's many tensors: plain ones beside torch.optim, and points beside geoopt.

Times are CPU milliseconds on one thread, taken in turns.
"""

import argparse
import functools
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torch_semiriem as sr
from benchmarks.harness import print_table

Step = Callable[[], object]
# Small enough that thousands of steps along one gradient keep geoopt's points finite.
RATE = 1e-5
RULES = {
    "Adam": (sr.SemiRiemAdam, torch.optim.Adam, {}),
    "SGD, momentum": (sr.SemiRiemSGD, torch.optim.SGD, {"momentum": 0.9}),
    "SGD": (sr.SemiRiemSGD, torch.optim.SGD, {}),
}
POINTS, WIDTH = 64, 17


def stepper(kind: Callable[..., Any], params: list[Tensor], **options: Any) -> Step:
    for param in params:
        param.grad = torch.randn_like(param)
    return kind(params, lr=RATE, **options).step


def checked(params: list[Tensor], step: Step) -> Step:
    """A step of torch's behind the quickest check that we know for NaN and inf."""

    def check_and_step() -> None:
        flat = (param.grad.view(-1) for param in params)
        if math.isfinite(sum(grad.dot(grad).item() for grad in flat)):
            step()

    return check_and_step


def milliseconds(steps: Mapping[str, Step], rounds: int) -> dict[str, float]:
    samples: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds + 1):
        for name, step in steps.items():
            start = time.process_time()
            step()
            samples[name].append(time.process_time() - start)
    return {name: 1e3 * statistics.median(times[1:]) for name, times in samples.items()}


def transformer(width: int, layers: int) -> list[Tensor]:
    layer = functools.partial(torch.nn.TransformerEncoderLayer, width, 8, 4 * width)
    return [param for _ in range(layers) for param in layer().parameters()]


def plain_rows(width: int, layers: int, rounds: int) -> Iterator[list[str]]:
    model = functools.partial(transformer, width, layers)
    for name, (ours, theirs, options) in RULES.items():
        watched = model()
        steps = {
            "torch": stepper(theirs, model(), **options),
            "fused": stepper(theirs, model(), fused=True, **options),
            "checked": checked(watched, stepper(theirs, watched, fused=True, **options)),
            "raise": stepper(ours, model(), **options),
            "skip": stepper(ours, model(), nonfinite="skip", **options),
        }
        times = milliseconds(steps, rounds)
        ratios = [f"{times[mode] / times['torch']:.2f}" for mode in ("raise", "skip")]
        yield [name, *(f"{value:.1f}" for value in times.values()), *ratios]


class OperatorCount(TorchDispatchMode):
    """Counts every operator that is dispatched, views and reads included."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += 1
        return func(*args, **(kwargs or {}))


def operators(step: Step) -> int:
    step()
    with OperatorCount() as counter:
        step()
    return counter.count


def point_rows(counts: list[int], rounds: int) -> Iterator[list[object]]:
    space, lorentz = sr.Hyperbolic(WIDTH - 1), geoopt.Lorentz()

    def tensors(manifold: geoopt.Manifold, count: int) -> list[Tensor]:
        starts = space.random(count, POINTS, WIDTH, std=0.1)
        return [geoopt.ManifoldParameter(start.clone(), manifold) for start in starts]

    for count in counts:
        steps = {
            "ours": stepper(sr.SemiRiemAdam, tensors(space, count), fused=False),
            "geoopt": stepper(geoopt.optim.RiemannianAdam, tensors(lorentz, count)),
        }
        dispatched = [operators(step) for step in steps.values()]
        ours, theirs = milliseconds(steps, rounds).values()
        yield [count, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", *dispatched]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=512, help="of the transformer")
    parser.add_argument("--layers", type=int, default=4)
    parser.add_argument("--tensors", type=int, nargs="+", default=[1, 12, 48, 192])
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    torch.set_num_threads(1)
    params = transformer(options.width, options.layers)
    print_table(
        f"A transformer's {len(params)} tensors, {sum(map(torch.numel, params)):,} entries (ms)",
        [
            *("rule", "torch.optim", "fused", "fused and checked", 'ours, "raise"', 'ours, "skip"'),
            *('"raise" / torch.optim', '"skip" / torch.optim'),
        ],
        plain_rows(options.width, options.layers, options.rounds),
    )
    print_table(
        f"Adam on tensors of {POINTS} points of H^{WIDTH - 1}, on the torch path",
        ["tensors", "ours, ms", "geoopt, ms", "ratio", "our operators", "geoopt's"],
        point_rows(options.tensors, options.rounds),
    )


if __name__ == "__main__":
    main()
