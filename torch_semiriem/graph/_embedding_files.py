"""An embedding's fields in each kind of file. Only a `.pt` holds them all."""

import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_semiriem.graph import _csv, _files, _spaces

# Version 1 has only `_FIRST_FIELDS`.
VERSION = 2
_FIRST_FIELDS = ("names", "points", "space", "directed")
_FIELDS = (*_FIRST_FIELDS, "likelihood", "labels", "recipe", "sides")


def write_pt(path: Path, fields: dict[str, Any]) -> None:
    saved = {name: fields.get(name) for name in _FIELDS}
    saved |= {
        "version": VERSION,
        "names": list(map(_packed, fields["names"])),
        "likelihood": saved["likelihood"] and str(saved["likelihood"]),
        "recipe": saved["recipe"] and {k: _packed(v) for k, v in saved["recipe"].items()},
        # A view would take along all of its storage.
        "points": fields["points"].cpu().clone(memory_format=torch.contiguous_format),
        "space": _spaces.describe(fields["space"]),
    }
    _files.save(saved, path)


def read_pt(path: Path) -> dict[str, Any]:
    saved = _files.load(path, "an embedding saved as .pt", {"version", *_FIRST_FIELDS}, VERSION)
    try:
        names, space = list(map(_unpacked, saved["names"])), _spaces.rebuild(saved["space"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return {name: saved.get(name) for name in _FIELDS} | {"names": names, "space": space}


def write_csv(path: Path, names: list[Any], points: Tensor) -> None:
    with _files.replacing(path, "x", encoding="utf-8", newline="") as file:
        _csv.write(file, [_header(points.shape[1])])
        rows = zip(names, _as_array(points), strict=True)
        _csv.write(file, ([str(name), *point] for name, point in rows))


def read_csv(path: Path) -> dict[str, Any]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = list(file)
        header, *rows = [row for row in csv.reader(lines, strict=True) if row] or [[]]
        if header != _header(len(header) - 1) or not rows:
            raise ValueError("it should have the header name,x0,x1,... and then a row a node")
        if short := [row[0] for row in rows if len(row) != len(header)]:
            raise ValueError(f"the row of {short[0]!r} does not have {len(header)} cells")
        wide = np.array([row[1:] for row in rows], np.float64).reshape(len(rows), len(header) - 1)
    except (csv.Error, ValueError) as error:
        raise ValueError(f"{path} is not an embedding's CSV, or is damaged: {error}") from None
    if not lines[-1].endswith(("\r", "\n")):
        warnings.warn(f"{path} may have been cut short: its last row has no line end", stacklevel=3)
    # Each number was written in the fewest digits that its dtype needs.
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
    points = narrow if np.array_equal(narrow.astype(str).astype(np.float64), wide) else wide
    return {"names": [_csv.name_in(row[0]) for row in rows], "points": torch.from_numpy(points)}


def write_npz(path: Path, names: list[Any], tensors: dict[str, Tensor]) -> None:
    are_numbers = all(
        isinstance(name, int | np.integer) and abs(int(name)) < 1 << 63 for name in names
    )
    arrays: dict[str, Any] = {name: _as_array(tensor) for name, tensor in tensors.items()}
    arrays["names"] = np.array(names, np.int64) if are_numbers else np.array(list(map(str, names)))
    with _files.replacing(path) as file:
        np.savez(file, **arrays)


def read_npz(path: Path) -> dict[str, Any]:
    with _files.verified(path, "an embedding's .npz") as file:
        saved = np.lib.npyio.NpzFile(file)
        names, points = saved["names"], saved["points"]
        # An array of empty items takes no bytes, however many it declares.
        if names.nbytes < max(names.size, len(names)):
            raise ValueError(names.shape)
        return {"names": names.tolist(), "points": torch.from_numpy(points)}


def _header(width: int) -> list[str]:
    return ["name", *(f"x{axis}" for axis in range(width))]


def _as_array(tensor: Tensor) -> np.ndarray:
    # NumPy has no bfloat16.
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _packed(name: Any) -> Any:
    """`name` in the types that always load without running code. No name is itself a dict."""
    if isinstance(name, tuple):
        return tuple(map(_packed, name))
    plain = name.item() if isinstance(name, np.generic) else name
    if type(plain) is bytes:
        return {"bytes": plain.hex()}
    if type(plain) is int and abs(plain) >= 1 << 63:
        return {"int": hex(plain)}
    if type(plain) not in (str, int, float, bool):
        raise TypeError(
            f"a .pt file holds names that are text, numbers or tuples of them, not {name!r}: "
            "save Embedding(list(map(str, names)), points, space), or write a .csv"
        )
    return plain


def _unpacked(name: Any) -> Any:
    if isinstance(name, dict):
        return bytes.fromhex(name["bytes"]) if "bytes" in name else int(name["int"], 16)
    return tuple(map(_unpacked, name)) if isinstance(name, tuple) else name
