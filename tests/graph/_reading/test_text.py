"""Encodings, line ends, archives and the limits on size."""

import bz2
import gzip
import io
import tarfile

import pytest

from tests.graph.files import listed, read_from
from torch_semiriem.graph._reading import text

EDGES = [("Zoë", "José"), ("José", "Müller")]
TEXT = "source,target\nZoë,José\nJosé,Müller\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
def test_unicode_line_ends_and_archives(encoding, mark, end, pack):
    assert listed(read_from(pack((mark + TEXT.replace("\n", end)).encode(encoding)))) == EDGES


def test_utf32():
    assert listed(read_from(TEXT.encode("utf-32"))) == EDGES


def test_western_text_is_read_with_a_warning():
    assert listed(read_from(TEXT.encode("cp1252"), warns="line 2 ('Zoë,José')")) == EDGES


NAMES = {
    "cp1250": "Łukasz Wałęsa Dvořák Żaneta Jiří Małgorzata Świątek",
    "cp1251": "Москва Петербург Новосибирск Екатеринбург Казань Челябинск Самара Ростов Омск",
    "cp1253": "Αθήνα Θεσσαλονίκη Πάτρα Ηράκλειο Λάρισα Βόλος Ιωάννινα Τρίκαλα",
    "cp932": "東京 大阪 さいたま 名古屋 札幌 ひろしま",
    "cp936": "北京 上海 广州 深圳 天津 重庆",
    "mac-roman": "José Müller Zoë",
}


def star(encoding):
    return "".join(f"hub,{name}\n" for name in NAMES[encoding].split()).encode(encoding)


@pytest.mark.parametrize("encoding", ["cp1251", "cp1253", "cp932", "cp936"])
def test_a_code_page_is_guessed_with_a_warning(encoding):
    names = NAMES[encoding].split()
    assert read_from(star(encoding), warns=f"line 1 ('hub,{names[0]}')").names[1:] == names


@pytest.mark.parametrize("encoding", NAMES)
def test_the_option_settles_the_code_page(encoding):
    read_from(star(encoding), warns="(--encoding ")
    assert read_from(star(encoding), encoding=encoding).names[1:] == NAMES[encoding].split()


@pytest.mark.parametrize(("encoding", "warning"), [("utf-8", None), ("cp1252", "line 60001 ")])
def test_the_whole_file_is_examined(encoding, warning):
    graph = read_from(b"a,b\n" * 60_000 + "b,José\n".encode(encoding), warns=warning)
    assert graph.names == ["a", "b", "José"]


@pytest.mark.parametrize("name", ["~{ab~}", "+AGEAYgBj-", "\x1b[2J", "GIF89a"])
def test_ascii_stays_as_typed(name):
    assert read_from(f"{name},b\n").names == [name, "b"]


@pytest.mark.parametrize("mode", ["w", "w:gz", "w:bz2"])
@pytest.mark.parametrize("kind", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_archive_is_to_be_unpacked(mode, kind):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode=mode, format=kind) as archive:
        archive.addfile(tarfile.TarInfo("edges.csv"))
    with pytest.raises(ValueError, match="tar archive; unpack it"):
        read_from(file.getvalue())


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (TEXT.encode("utf-16")[:-1], "line 3 .* is not utf-16"),
        (b"a,b\nc\0,d\n", "line 2 holds a zero byte"),
        (b"PK\x03\x04\0\0", "Excel workbook"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_what_is_not_text_is_refused(contents, message):
    with pytest.raises(ValueError, match=message):
        read_from(contents)


def test_a_gzip_bomb_is_refused_long_before_its_end():
    # 10 GB, and then damage that would give another message.
    bomb = gzip.compress(b"a,b\n" * 2**18) * 10_000 + b"damage"
    with pytest.raises(ValueError, match="limit of 200 times its size"):
        read_from(bomb)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_holds_for_the_unpacked_size(monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    assert len(read_from(pack(b"a,b\n" * 250)).edges) == 1
    with pytest.raises(ValueError, match="limit of 1,000 bytes"):
        read_from(pack(b"a,b\n" * 251))


def test_a_stray_byte_in_utf8_is_never_passed_over():
    mixed = TEXT.encode() + "Zoë,x\n".encode("cp1252")
    read_from(mixed, warns="pass another if the letters are wrong")
    with pytest.raises(ValueError, match=r"line 4 .* is not utf-8"):
        read_from(mixed, encoding="utf-8")
