"""From a file to UTF-8 with plain line ends: unpacking, limits on size, and encodings."""

import bz2
import codecs
import gzip
import io
import os
import re
import zlib

from torch_semiriem.graph._reading.options import ReadOptions, option, shown

MAX_BYTES = 2**31
# Edge lists and GraphML pack 3 to 50 times. A file made to exhaust memory packs 1,000 times.
MAX_PACKING = 200
_ANY_PACKING_UP_TO = 2**25
_CHUNK = 2**20

_OTHER_FILES = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"(?s).{257}ustar(\0|  \0)": "a tar archive",
    b"\xfd7zXZ": "an xz archive",
    b"[(]\xb5\x2f\xfd": "a Zstandard archive",
    b"PAR1\x15": "a Parquet file",
}


def load(path: str | os.PathLike[str], options: ReadOptions) -> bytes:
    """Return the text of a file as UTF-8, without a byte-order mark and with \\n for line ends."""
    with open(path, "rb") as file:
        check_size(os.fstat(file.fileno()).st_size, MAX_BYTES)
        data = _unpacked(_contents(file))
    for start, kind in _OTHER_FILES.items():
        if re.match(start, data):
            raise ValueError(f"this is {kind}; unpack it, or save the edges as CSV")
    text = _recoded(data, options.encoding) if options.encoding else _detected(data, options)
    if b"\0" in text:
        line = line_at(text, text.index(b"\0"))
        raise ValueError(
            f"line {line} holds a zero byte, so this is not plain text; save the edges as CSV, or "
            f"name the encoding, as in {option('encoding', 'utf-16-le')}"
        )
    # Some Windows programs end a file with Ctrl-Z.
    return text.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def line_at(text: bytes, offset: int) -> int:
    """Return the number of the line that holds the byte at `offset`."""
    return text.count(b"\n", 0, offset) + 1


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"the file holds more than the limit of {limit:,} bytes for its format; load it with "
            "another tool, and pass its edge_index to as_graph"
        )


def _contents(file: io.BufferedIOBase, packed: io.BytesIO | None = None) -> bytes:
    contents = io.BytesIO()
    while contents.write(file.read(_CHUNK)):
        check_size(contents.tell(), MAX_BYTES)
        if packed and contents.tell() > max(_ANY_PACKING_UP_TO, MAX_PACKING * packed.tell()):
            raise ValueError(
                f"the file unpacks to more than the limit of {MAX_PACKING} times its size; if you "
                "trust it, unpack it first"
            )
    return contents.getvalue()


def _unpacked(data: bytes) -> bytes:
    is_gzip = data.startswith(b"\x1f\x8b")
    if not is_gzip and not re.match(rb"BZh\d1AY&SY", data):
        return data
    packed = io.BytesIO(data)
    try:
        with gzip.open(packed) if is_gzip else bz2.open(packed) as file:
            return _contents(file, packed)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"the archive is damaged or cut short ({error}); fetch it again") from None


def _recoded(data: bytes, encoding: str) -> bytes:
    # In chunks, since one emoji would make a single string four bytes a character.
    stream, recoded = io.TextIOWrapper(io.BytesIO(data), encoding), io.BytesIO()
    try:
        while recoded.write(stream.read(_CHUNK).encode()):
            pass
    except UnicodeError:
        lines = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
        line, row = next((row for row in enumerate(lines, 1) if "\ufffd" in row[1]), (1, ""))
        raise ValueError(
            f"line {line} ({shown(row.strip())}) is not {encoding}; fix that line, or name the "
            f"file's encoding, as in {option('encoding', 'cp1252')}"
        ) from None
    return recoded.getvalue()


def _detected(data: bytes, options: ReadOptions) -> bytes:
    """Recode the text from the encoding that chardet finds, and warn where that is a guess."""
    import chardet

    # No graph is saved in UTF-7 or HZ, but plain ASCII such as "~{ab~}" can pass for them.
    most, lookalikes = len(data) + 1, ("utf-7", "hz")
    found = chardet.detect(data, max_bytes=most, exclude_encodings=lookalikes, compat_names=False)
    encoding = found["encoding"] or "utf-8"
    text = _recoded(data, encoding)
    # XML declares its encoding, which is then no guess.
    if not (encoding.startswith("utf") or found["mime_type"] == "text/xml" or text.isascii()):
        line, row = next(row for row in enumerate(io.BytesIO(text), 1) if not row[1].isascii())
        options.warnings.append(
            f"line {line} ({shown(row.decode().strip())}) is not UTF-8, so the file was read with "
            f"{option('encoding', encoding)}; pass another if the letters are wrong"
        )
    return text
