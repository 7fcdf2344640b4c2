"""What the caller of `read` has settled, and how a message names the rest."""

import dataclasses
import re
import shlex
from collections.abc import Sequence
from typing import Any

from torch_semiriem import _arguments

SPACES = " "
WITHOUT_WEIGHTS = "read no weights, with columns='1,2' (--columns 1,2)"
_SPELLED_OUT = {"tab": "\t", "\\t": "\t", "space": SPACES}


@dataclasses.dataclass
class ReadOptions:
    """The checked options of one call, where None asks for detection, and what it has to report."""

    directed: bool | None = None
    header: bool | None = None
    delimiter: str | None = None
    columns: Sequence[str | int] | None = None
    decimal: str | None = None
    encoding: str | None = None
    comments: str | None = None
    skip: int = 0
    bipartite: bool | None = None
    summary: str = ""
    warnings: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("directed", "header", "bipartite"):
            _arguments.choice(name, getattr(self, name), (None, False, True))
        _arguments.choice("decimal", self.decimal, (None, ".", ","))
        self.skip = _arguments.integer("skip", self.skip)
        for name in ("delimiter", "encoding", "comments"):
            if not isinstance(getattr(self, name), str | None):
                raise TypeError(f"{name} must be a string, got {getattr(self, name)!r}")
        if self.delimiter is not None:
            self.delimiter = _SPELLED_OUT.get(self.delimiter, self.delimiter)
            if not re.fullmatch(r'[^"\r\n]+', self.delimiter):
                raise ValueError(
                    "delimiter must be 'tab', 'space' or text without a quote or a line end, got "
                    f"{self.delimiter!r}"
                )
        try:
            "a".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, ValueError):
            raise ValueError(f"encoding must be like 'cp1252', got {self.encoding!r}") from None
        if self.columns is not None:
            self.columns = _checked_columns(self.columns)

    @property
    def comment_marks(self) -> str:
        return "#%" if self.comments is None else self.comments

    @property
    def skips_weights(self) -> bool:
        """Whether the caller wants only the ends, of a format that has no columns to choose."""
        return self.columns == [1, 2]


def option(name: str, value: Any) -> str:
    """Spell an option for both Python and the command line."""
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    return f"{name}={value!r} (--{name} {shlex.quote(str(value))})"


def shown(text: str) -> str:
    """Quote a piece of the file, short and on one line."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _checked_columns(given: Sequence[str | int]) -> list[str | int]:
    columns: list[str | int] = []
    for column in given.split(",") if isinstance(given, str) else given:
        if isinstance(column, str) and not column.strip().isdecimal():
            columns.append(column.strip())
        else:
            number = int(column) if isinstance(column, str) else column
            columns.append(_arguments.integer("a column's number", number, at_least=1))
    if len(columns) not in (2, 3):
        raise ValueError(f"columns must be the source, the target and any weight, got {given!r}")
    return columns
