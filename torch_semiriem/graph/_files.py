"""Writing files whole or not at all, and reading back those of torch."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import torch


def require_writable(path: Path) -> None:
    """Refuse before the work what would fail after it."""
    if path.is_dir() or not path.parent.is_dir():
        raise ValueError(f"{path} must name a file in a folder that exists")
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")


@contextlib.contextmanager
def replacing(path: Path, mode: str = "xb", **options: Any) -> Iterator[IO[Any]]:
    """A new file that takes the place of `path` once it is whole and on the disk."""
    require_writable(path)
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open(mode, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: Path, what: str, keys: set[str], newest: int) -> dict[str, Any]:
    """The dictionary in `path`, which must have `keys` and a format that this release knows."""
    with path.open("rb") as file:
        try:
            saved = torch.load(file, "cpu", weights_only=True)
        except Exception:
            saved = None
    version = saved.get("version", 1) if isinstance(saved, dict) else None
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {newest}: "
            "upgrade torch_semiriem"
        )
    if version is None or not keys <= saved.keys():
        raise ValueError(f"{path} is not {what}, or is damaged")
    return saved
