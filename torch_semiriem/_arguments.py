"""Checks of plain arguments, with messages that name the value and what is expected."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import torch


def integer(name: str, value: Any, *, at_least: int = 0) -> int:
    """Return `value` as an int of at least `at_least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}")
    return int(value)


def number(name: str, value: Any, *, positive: bool = False, below: float = math.inf) -> float:
    """Return `value` as a float in [0, below), or in (0, below) if `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a plain number, got {value!r}")
    if not 0 <= float(value) < below or (positive and value == 0):
        expected = "positive" if positive else "at least 0"
        expected += " and finite" if below == math.inf else f" and below {below:g}"
        raise ValueError(f"{name} must be {expected}, got {value!r}")
    return float(value)


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a `value` that is not among `options`."""
    if value not in tuple(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")


def signature(p: Any, q: Any) -> tuple[int, int]:
    """Return the numbers of timelike and spacelike axes of an ambient space."""
    p, q = integer("p", p), integer("q", q)
    if p + q == 0:
        raise ValueError("p + q must be at least 1, got p=0, q=0")
    return p, q


def floating(name: str, dtype: torch.dtype) -> None:
    """Refuse a dtype that does not hold real floating-point numbers."""
    if not dtype.is_floating_point:
        raise TypeError(f"{name} needs a floating-point dtype such as torch.float32, got {dtype}")
