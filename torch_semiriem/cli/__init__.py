"""The `semiriem` command: embed a graph, compare geometries, and look a node up."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torch_semiriem.cli import _commands, _parser


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command. Bad input ends it with one line on standard error and a status of 1 or 2."""
    options = _parser.build().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            getattr(_commands, options.command)(options)
        except KeyboardInterrupt:
            resumes = getattr(options, "checkpoint", None) and options.checkpoint.exists()
            _stop(130, "stopped; the same command resumes" if resumes else "stopped")
        except OSError as error:
            _stop(
                1,
                f"error: {error.filename}: {error.strerror}"
                if error.filename
                else f"error: {error}",
            )
        except (ValueError, FloatingPointError, ImportError, MemoryError) as error:
            _stop(1, f"error: {error}")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"semiriem: warning: {_commands.printable(message)}", file=sys.stderr)


def _stop(status: int, message: str) -> NoReturn:
    print(f"semiriem: {_commands.printable(message)}", file=sys.stderr)
    raise SystemExit(status)
