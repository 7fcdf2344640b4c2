"""Timing and tables for all benchmarks. Peers are timed in turns, in the same process."""

import importlib
import pathlib
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType

EXAMPLES = pathlib.Path(__file__).parent.parent / "examples"


def seconds_per_call(
    contenders: Mapping[str, Callable[[], object]],
    *,
    rounds: int = 9,
    min_time: float = 0.05,
    wait: Callable[[], object] = lambda: None,
) -> dict[str, float]:
    """The median time of a call to each contender, after a warm-up. `wait` awaits a device."""
    calls = {}
    for name, run in contenders.items():
        run()
        calls[name] = max(1, round(min_time / _time(run, 1, wait)))
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            samples[name].append(_time(run, calls[name], wait))
    return {name: statistics.median(times) for name, times in samples.items()}


def _time(run: Callable[[], object], calls: int, wait: Callable[[], object]) -> float:
    wait()
    start = time.perf_counter()
    for _ in range(calls):
        run()
    wait()
    return (time.perf_counter() - start) / calls


def peak_bytes() -> int:
    """The most memory that this process has held."""
    # Windows has no such module, and the tests import this one.
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def load_example(name: str) -> ModuleType:
    """Import examples/<name>.py, which sees its neighbours as it does when run as a script."""
    if str(EXAMPLES) not in sys.path:
        sys.path.append(str(EXAMPLES))
    return importlib.import_module(name)
