"""A column of weights, with a decimal point or a decimal comma and marks between thousands."""

import array
import math
import re

import numpy as np

from torch_semiriem.graph._reading.options import ReadOptions, option, shown

CLOSENESS = "A weight means closeness: turn distances into it first, as with 1 / distance"
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{between}\s'’]\d{{3}})+(?:[{decimal}]\d*)?")
    for decimal, between in (".,", ",.")
}


def number_in(field: str) -> float | None:
    """Return the number that `field` is with a decimal point, or else with a decimal comma."""
    value = _value(field, ".")
    return _value(field, ",") if value is None else value


def is_number(field: str) -> bool:
    """Whether `field` is a number with either decimal mark."""
    return number_in(field) is not None


class Weights:
    """Collects weights. The first that only one decimal mark explains settles the mark for all."""

    def __init__(self, options: ReadOptions, delimiter: str, may_lack: bool, way: str) -> None:
        self._way = way  # What to do about a bad weight, other than to fix it.
        self._decimal, self._delimiter, self._may_lack = options.decimal, delimiter, may_lack
        self._values = array.array("d")
        # The rows of numbers like 1,200 and 1.200, stored as 1.2 until the mark is settled.
        self._open = {".": array.array("q"), ",": array.array("q")}
        self._first_open: dict[str, tuple[int, str]] = {}
        self._first_empty = self._empties = 0

    def add(self, line: int, field: str) -> None:
        field = field.strip()
        if not field:
            self._first_empty, self._empties = self._first_empty or line, self._empties + 1
            self._values.append(1.0)
            return
        if self._decimal is None and ("." in field or "," in field):
            value = self._settle(line, field)
        else:
            value = _value(field, self._decimal or ".")
        if value is None and is_number(field):
            raise ValueError(
                f"line {line} has the weight {shown(field)}, but the decimal mark is "
                f"{self._decimal!r}; write all weights alike, and pass {option('decimal', ',')} "
                "or '.'"
            )
        if value is None or not 0 <= value < math.inf:
            raise self._bad(line, f"the weight {shown(field)}")
        self._values.append(value)

    def finish(self) -> np.ndarray | None:
        """Return the weights, or None if the whole column is empty."""
        if self._empties == len(self._values):
            return None
        if self._empties and not self._may_lack:
            raise self._bad(self._first_empty, "no weight")
        values = np.asarray(self._values)
        for mark, (line, field) in self._first_open.items():
            rows = np.asarray(self._open[mark])
            # Where semicolons part the fields, 1.200 beside 35 may well be a whole number.
            is_doubtful = mark == "," or (self._delimiter == ";" and len(rows) < len(values))
            if self._decimal is None and is_doubtful:
                raise ValueError(
                    f"line {line} has the weight {shown(field)}, whose {mark!r} could mark "
                    f"decimals or thousands; pass {option('decimal', ',')} or "
                    f"{option('decimal', '.')}"
                )
            if self._decimal not in (None, mark):
                values[rows] = np.round(1000 * values[rows])
        return values

    def _settle(self, line: int, field: str) -> float | None:
        with_point, with_comma = _value(field, "."), _value(field, ",")
        if with_point is None or with_comma is None:
            self._decimal = "," if with_point is None else "."
            return with_comma if with_point is None else with_point
        mark = "." if "." in field else ","
        self._open[mark].append(len(self._values))
        self._first_open.setdefault(mark, (line, field))
        return with_point if mark == "." else with_comma

    def _bad(self, line: int, what: str) -> ValueError:
        return ValueError(
            f"line {line} has {what}; a weight must be a finite number that is not negative. Fix "
            f"the line, or {self._way}"
        )


def _value(field: str, decimal: str) -> float | None:
    between = "," if decimal == "." else "."
    if between not in field and "_" not in field:
        try:
            return float(field.replace(",", "."))
        except ValueError:
            pass
    if _GROUPED[decimal].fullmatch(field):
        return float(re.sub(rf"[{between}\s'’]", "", field).replace(",", "."))
    return None
