"""On a GPU: the step, the distances and a whole training step, beside their peers.

It needs only the package's own dependencies: `python -m benchmarks.gpu`.
"""

import argparse
import functools
from collections.abc import Callable, Iterator

import geoopt
import torch
from torch import Tensor

import torch_semiriem as sr
from benchmarks.harness import print_table, seconds_per_call

WIDTH = 64
SPACE = sr.Hyperbolic(WIDTH - 1)
ROWS = [10**3, 10**4, 10**5, 10**6, 10**7]
# Each anchor of a batch has one positive and the other partners as negative samples.
PARTNERS = 51
Work = Callable[[], object]


def points(*batch: int) -> Tensor:
    return SPACE.random(*batch, WIDTH, std=0.1, device="cuda").data


def lorentz() -> geoopt.Lorentz:
    return SPACE.lorentz(torch.float32).cuda()


def steppers(rows: int, compiles: bool) -> dict[str, Work]:
    start, grad = points(rows), torch.randn(rows, WIDTH, device="cuda")

    def stepper(
        make: Callable[..., torch.optim.Optimizer], space: object, **options: object
    ) -> Work:
        x = start.clone()
        x = torch.nn.Parameter(x) if space is None else sr.ManifoldParameter(x, space)
        x.grad = grad.clone()
        # So low a rate keeps the points near the origin for any number of steps.
        return make([x], lr=1e-6, **options).step

    found = {
        "ours": stepper(sr.SemiRiemAdam, SPACE),
        "ours, skip": stepper(sr.SemiRiemAdam, SPACE, nonfinite="skip"),
        "geoopt": stepper(geoopt.optim.RiemannianAdam, lorentz()),
        "torch's fused Adam": stepper(torch.optim.Adam, None, fused=True),
    }
    if compiles:
        step = stepper(sr.SemiRiemAdam, SPACE, nonfinite="skip")
        step()
        found["compiled"] = torch.compile(step)
    return found


def distances(rows: int, compiles: bool) -> dict[str, Work]:
    x, y, weights = points(rows), points(rows), torch.randn(rows, device="cuda")
    x.requires_grad_(), y.requires_grad_()
    functions = {"ours": SPACE.dist, "geoopt": lorentz().dist}
    functions |= {"compiled": compiled_dist()} if compiles else {}
    return {
        name: lambda dist=dist: torch.autograd.grad(dist(x, y), (x, y), weights)
        for name, dist in functions.items()
    }


@functools.cache
def compiled_dist() -> Callable[[Tensor, Tensor], Tensor]:
    return torch.compile(SPACE.dist, dynamic=True)


def trainers(rows: int, batch: int, compiles: bool) -> dict[str, Work]:
    """Look-up, distances, a softmax loss, backward and sparse Adam."""
    start, index = points(rows), torch.randint(rows, (batch, 1 + PARTNERS), device="cuda")
    positives = index.new_zeros(batch)

    def trainer(space: geoopt.Manifold, dist: Callable[..., Tensor], make: Callable) -> Work:
        x = sr.ManifoldParameter(start.clone(), space)
        optimizer = make([x], lr=1e-6)

        def train() -> None:
            optimizer.zero_grad()
            found = torch.nn.functional.embedding(index, x, sparse=True)
            logits = -dist(*found.split([1, PARTNERS], 1))
            torch.nn.functional.cross_entropy(logits, positives).backward()
            optimizer.step()

        return train

    skipping, theirs = functools.partial(sr.SemiRiemAdam, nonfinite="skip"), lorentz()
    found = {
        "ours": trainer(SPACE, SPACE.dist, sr.SemiRiemAdam),
        "ours, skip": trainer(SPACE, SPACE.dist, skipping),
        "geoopt": trainer(theirs, theirs.dist, geoopt.optim.SparseRiemannianAdam),
    }
    return found | ({"compiled": trainer(SPACE, compiled_dist(), skipping)} if compiles else {})


def timed(contenders: dict[str, Work]) -> dict[str, float]:
    return seconds_per_call(contenders, rounds=5, min_time=0.04, wait=torch.cuda.synchronize)


def print_times(title: str, cases: dict[str, Callable[[], dict[str, Work]]]) -> None:
    def rows() -> Iterator[list[str]]:
        for name, make in cases.items():
            try:
                times = timed(make())
            except torch.OutOfMemoryError:
                yield [name, "out of memory"]
                continue
            ratios = [times["geoopt"] / times["ours"]]
            ratios += [times["ours"] / times[key] for key in times if key.startswith("torch")]
            yield [name, *(f"{1e3 * t:.3f}" for t in times.values()), *(f"{r:.1f}" for r in ratios)]

    names = list(next(iter(cases.values()))())
    ratios = ["geoopt ÷ ours", *(f"ours ÷ {name}" for name in names if name.startswith("torch"))]
    print_table(f"{title} (ms)", ["rows", *names, *ratios], rows())


def launches(work: Work) -> int:
    """The kernels and copies that one call puts on the GPU."""
    for _ in range(8):
        work()
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA]) as profile:
        work()
        torch.cuda.synchronize()
    return sum(event.device_type == torch.autograd.DeviceType.CUDA for event in profile.events())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-compile", action="store_true", help="leave out torch.compile")
    compiles = not parser.parse_args().no_compile
    if not torch.cuda.is_available():
        print("\nThe benchmark gpu is left out, since torch finds no GPU.")
        return
    print(f"\n{torch.cuda.get_device_name()}, torch {torch.__version__}, float32, {SPACE}")
    for title, make in ("A dense Adam step", steppers), ("dist, forward and backward", distances):
        print_times(title, {f"{n:,}": functools.partial(make, n, compiles) for n in ROWS})
    for batch in 1024, 16384:
        cases = {f"{n:,}": functools.partial(trainers, n, batch, compiles) for n in ROWS[::2]}
        print_times(f"A sparse training step on {batch:,} × {PARTNERS} pairs", cases)
    jobs = {
        "a dense Adam step": steppers(ROWS[1], False),
        "dist, forward and backward": distances(ROWS[1], False),
        "a sparse training step": trainers(ROWS[1], 1024, False),
    }
    names = ["ours", "ours, skip", "geoopt"]
    counts = ([job, *(launches(w[n]) if n in w else "" for n in names)] for job, w in jobs.items())
    print_table("Launches", ["work", *names], counts)


if __name__ == "__main__":
    main()
