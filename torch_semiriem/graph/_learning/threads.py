"""NumPy's and SciPy's share of an epoch, on torch's threads. Both release the GIL."""

from collections.abc import Callable

import numpy as np

from torch_semiriem._kernels import access


def concatenated(piece: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """The rows of `piece(0)` to `piece(count - 1)`, one after the other."""
    found: dict[int, np.ndarray] = {}

    def work(start: int, stop: int) -> None:
        found.update({number: piece(number) for number in range(start, stop)})

    if count > 1 and access.is_enabled():
        access.kernels("runtime").run_rows(work, count, grain=1)
    else:
        work(0, count)
    return np.concatenate([found[number] for number in range(count)])
