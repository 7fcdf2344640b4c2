"""Writing files whole or not at all, and reading back archives."""

import contextlib
import errno
import os
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch

# The key by which each of our files is known, when it is given in place of the other.
_KINDS = {"optimizer": "a checkpoint of a run", "names": "a finished embedding"}
_DAMAGED = "{} is not {}, or is damaged: restore it, or make it again"


def require_writable(path: Path) -> None:
    """Refuse before the work what would fail after it, by writing a byte beside `path`."""
    with _blaming(path), _partial(_target(path)) as partial:
        partial.write_bytes(b"\0")


@contextlib.contextmanager
def replacing(path: Path, mode: str = "xb", **options: Any) -> Iterator[IO[Any]]:
    """A new file that takes the place and the permissions of `path`, once it is on the disk."""
    with _blaming(path), _partial(target := _target(path)) as partial:
        with partial.open(mode, **options) as file:
            # There may be no earlier file, or no permissions on this kind of disk.
            with contextlib.suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)


def save(contents: dict[str, Any], path: Path) -> None:
    """`torch.save`, whole or not at all."""
    with replacing(path) as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:
            # After a failed write torch fails to close its archive, which hides the first error.
            if isinstance(error.__context__, OSError | KeyboardInterrupt):
                raise error.__context__ from None
            raise


@contextlib.contextmanager
def verified(path: Path, what: str) -> Iterator[IO[bytes]]:
    """The open file, if its checksums hold. Any failure to make sense of it counts as damage."""
    with path.open("rb") as file:
        try:
            _verify_checksums(file)
            yield file
        except MemoryError:
            raise ValueError(
                f"{path} has {path.stat().st_size:,} bytes, and declares arrays that do not fit in "
                "memory. If it is damaged, restore it, or make it again"
            ) from None
        except Exception:
            raise ValueError(_DAMAGED.format(path, what)) from None


def load(path: Path, what: str, keys: set[str], newest: int) -> dict[str, Any]:
    """The dictionary in `path`, which must have `keys` and a format that this release knows."""
    with verified(path, what) as file:
        saved = {**torch.load(file, "cpu", weights_only=True)}
    for key, kind in _KINDS.items():
        if key in saved and key not in keys and not keys <= saved.keys():
            raise ValueError(
                f"{path} is not {what}, but {kind}: embed writes the one to --output (or save), "
                "and the other to --checkpoint"
            )
    version = saved.get("version", 1)
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {newest}: "
            "upgrade torch_semiriem"
        )
    if not isinstance(version, int) or not keys <= saved.keys():
        raise ValueError(_DAMAGED.format(path, what))
    return saved


def _verify_checksums(file: IO[bytes]) -> None:
    """Torch never looks at an archive's checksums, and NumPy only at the end of a part."""
    if file.read(2) == b"PK":
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                # Torch skips a part that is marked as a folder, and leaves its tensor unfilled.
                if entry.external_attr & stat.FILE_ATTRIBUTE_DIRECTORY:
                    raise zipfile.BadZipFile(entry.filename)
                # After `set_crc32_options(False)` torch writes 0 for each.
                with archive.open(entry) as part:
                    while entry.CRC and part.read(1 << 20):
                        pass
    file.seek(0)


def _target(path: Path) -> Path:
    """The file that `path` leads to, which is a plain and writable one, or none yet."""
    target = Path(os.path.realpath(path))
    try:
        is_file = stat.S_ISREG(target.stat().st_mode)
    except (FileNotFoundError, NotADirectoryError):
        is_file = target.parent.is_dir()
    if not is_file:
        link = f", which leads to {target}," if path.is_symlink() else ""
        raise ValueError(f"{path}{link} must name a file in a folder that exists")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "the file is read-only")
    return target


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Let an error of the system name the user's file, and not the partial one or none."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextlib.contextmanager
def _partial(target: Path) -> Iterator[Path]:
    """A free name on the disk of `target`, under which nothing stays."""
    # A temporary file would be private, whereas a new file in a folder follows the umask.
    with tempfile.TemporaryDirectory(".partial", ".", target.parent) as folder:
        yield Path(folder, target.name)
