"""A quadric and a distance on it as plain numbers, which every back end reads."""

from typing import NamedTuple

# The squared ones come first.
MEASURES = ("interval", "dist2", "dist", "dissimilarity")

Columns = tuple[int, int]


class QuadricSpec(NamedTuple):
    """A quadric, and the limits of a dtype on it. Columns are given as start and stop.

    `turns` says that the round block has several axes, and `noise` is the relative error of a short
    sum. A kernel sets `is_folded` itself, as a constant, so that its branches cost nothing.
    """

    round: Columns = (0, 0)
    free: Columns = (0, 0)
    width: int = 0
    turns: bool = False
    radius: float = 1.0
    edge: float = 0.0
    longest_step: float = 0.0
    gradient_limit: float = 0.0
    squarable: float = 0.0
    tiny: float = 0.0
    noise: float = 0.0
    is_folded: bool = False


class Task(NamedTuple):
    """What to measure. Below `cusp` a squared length counts as 0, and its root has no slope."""

    measure: int
    round_width: int
    free_width: int
    sign: int
    radius: float
    smooth: float
    cusp: float
    backward: bool
