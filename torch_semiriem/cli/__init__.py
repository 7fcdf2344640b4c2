"""The `semiriem` command. Each subcommand is a file with its help, `add_flags` and `run`."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from torch_semiriem.cli import _flags, compare, embed, nearest, place, predict
from torch_semiriem.cli._terminal import complain

_COMMANDS = {
    "predict": predict,
    "embed": embed,
    "compare": compare,
    "nearest": nearest,
    "place": place,
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command. Bad input ends it with one line on standard error and a status of 1 or 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows has a code page, which lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
        try:
            _COMMANDS[options.command].run(options)
        except KeyboardInterrupt:
            resumes = getattr(options, "checkpoint", None) and options.checkpoint.exists()
            _stop(130, "stopped; the same command resumes" if resumes else "stopped")
        except BrokenPipeError:
            # A reader such as `head` has had enough.
            raise SystemExit(141) from None
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}" if error.filename else error
            _stop(1, f"error: {cause}")
        except (ValueError, FloatingPointError, ImportError) as error:
            _stop(1, f"error: {error}")
        except (MemoryError, RuntimeError) as error:
            # Torch has no class of error for the CPU's memory.
            if isinstance(error, RuntimeError) and "allocate" not in str(error):
                raise
            _stop(1, "error: out of memory: try a lower --dim, or a part of the graph")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        _stop(2, f"error: {message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    examples = "".join(f"  {command.EXAMPLE}\n" for command in _COMMANDS.values())
    about = "Link prediction and graph embedding in hyperbolic, Lorentzian and Euclidean spaces."
    epilog = f"examples:\n{examples}\n{_flags.DIRECTION}"
    parser = _Parser("semiriem", description=about, epilog=epilog, **style)
    add = parser.add_subparsers(dest="command", required=True).add_parser
    for name, command in _COMMANDS.items():
        about, epilog = str(command.__doc__), f"example:\n  {command.EXAMPLE}\n\n{command.NOTES}"
        own = add(name, help=about, description=about, epilog=epilog, **style)
        command.add_flags(own)
        _flags.add_common(own)
    return parser


def _stop(status: int, message: str) -> NoReturn:
    complain(message)
    raise SystemExit(status)
