"""Results go to standard output, and all else to standard error."""

import argparse
import json
import math
import os
import sys
from collections.abc import Iterable
from typing import Any

from torch_semiriem.graph._learning import processes


def report(options: argparse.Namespace, record: dict[str, Any], lines: Iterable[str]) -> None:
    """Print the result: `lines`, or under `--json` the `record`."""
    try:
        for line in [json.dumps(_finite(record))] if options.json else lines:
            print(line)
        print(end="", flush=True)
    except OSError as error:
        # Python would try what is left once more as it ends, and complain of that too.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None


def tabbed(rows: Iterable[dict[str, Any]]) -> list[str]:
    """A line for each row of texts and numbers, with tabs between them."""
    return [
        "\t".join(printable(one) if isinstance(one, str) else f"{one:.6g}" for one in row.values())
        for row in rows
    ]


def note(options: argparse.Namespace, message: str) -> None:
    if is_first_process() and not options.quiet:
        print(printable(message), file=sys.stderr)


def complain(message: str) -> None:
    print(f"semiriem: {printable(message)}", file=sys.stderr)


def progress(options: argparse.Namespace, message: str | None = None) -> bool:
    """Whether to show progress bars. In a log, `message` stands in for them."""
    if message and not sys.stderr.isatty():
        note(options, message)
    return sys.stderr.isatty() and not options.quiet


def printable(value: object) -> str:
    """Text on one line, in which nothing can steer a terminal."""
    return "".join(sign if sign.isprintable() else repr(sign)[1:-1] for sign in str(value))


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0" or processes.announced() < 2


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
