import errno
import io
import os
import stat

import pytest
import torch

from torch_semiriem.graph import _files

CONTENTS = {"version": 1, "names": ["a", "b"], "points": torch.arange(1.0, 301)}


def load(path):
    return _files.load(path, "an embedding", set(CONTENTS), 1)


@pytest.fixture
def path(tmp_path):
    _files.save(CONTENTS, tmp_path / "a[1].pt")
    return tmp_path / "a[1].pt"


@pytest.mark.parametrize(("width", "stride"), [(256, 64), (1, 13)])
def test_damage_anywhere_is_refused_or_harmless(path, width, stride):
    whole, refused = path.read_bytes(), 0
    for start in range(0, len(whole) - width, stride):
        patch = bytes(width) if width > 1 else bytes([whole[start] ^ 16])
        path.write_bytes(whole[:start] + patch + whole[start + width :])
        try:
            found = load(path)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert found["names"] == CONTENTS["names"]
            assert torch.equal(found["points"], CONTENTS["points"])
    assert refused > 1200 // stride


def test_a_part_marked_as_a_folder_is_damage(path):
    damaged = bytearray(path.read_bytes())
    damaged[damaged.rindex(b"archive/data/0") - 8] |= 16
    path.write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


@pytest.mark.skipif(not hasattr(torch.serialization, "set_crc32_options"), reason="an older torch")
def test_a_file_without_checksums_loads(path):
    torch.serialization.set_crc32_options(False)
    try:
        _files.save(CONTENTS, path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert torch.equal(load(path)["points"], CONTENTS["points"])


def test_a_checkpoint_and_an_embedding_are_told_apart(path):
    with pytest.raises(ValueError, match="not a checkpoint, but a finished embedding"):
        _files.load(path, "a checkpoint", {"optimizer"}, 2)
    _files.save({"version": 2, "optimizer": {}}, path)
    with pytest.raises(ValueError, match="not an embedding, but a checkpoint"):
        load(path)


@pytest.mark.parametrize("room", [0, 100, 50_000])
def test_a_full_disk_names_the_file_and_keeps_the_earlier_one(path, disk_with, room):
    before = path.read_bytes()
    with disk_with(room), pytest.raises(OSError, match="too large") as failure:
        _files.save({"points": torch.zeros(100_000)}, path)
    assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, str(path))
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def test_ctrl_c_inside_a_save_stays_ctrl_c(path, monkeypatch):
    class Interrupted(io.FileIO):
        def write(self, data):
            if len(data) == CONTENTS["points"].nbytes:
                raise KeyboardInterrupt
            return super().write(data)

    with monkeypatch.context() as patch:
        patch.setattr(type(path), "open", lambda self, mode: Interrupted(self, mode))
        with pytest.raises(KeyboardInterrupt):
            _files.save(CONTENTS, path)
    assert list(path.parent.iterdir()) == [path]


def test_a_private_file_is_private_throughout_and_a_link_stays_a_link(path):
    link = path.with_name("link.pt")
    link.symlink_to(path)
    path.chmod(0o600)
    with _files.replacing(link) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"new")
    assert link.is_symlink()
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", 0o600)


def test_two_saves_of_one_file_do_not_disturb_each_other(path):
    with _files.replacing(path) as file:
        _files.save(CONTENTS, path)
        file.write(b"last")
    assert set(path.parent.iterdir()) == {path}
    assert path.read_bytes() == b"last"


def test_a_new_file_has_the_usual_permissions(path):
    (usual := path.with_name("usual")).touch()
    assert path.stat().st_mode == usual.stat().st_mode


def test_the_longest_name_is_written(tmp_path):
    _files.save(CONTENTS, tmp_path / ("é" * 126 + ".pt"))
    assert load(*tmp_path.iterdir())["names"] == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("loop.pt", "symbolic links"),
        ("astray.pt", "leads to .*missing"),
        ("pipe.pt", "must name a file"),
        ("pipe.pt/a.pt", "must name a file"),
        ("x" * 256, "too long"),
    ],
)
def test_what_cannot_be_written_is_refused_beforehand(tmp_path, name, message):
    (tmp_path / "loop.pt").symlink_to("loop.pt")
    (tmp_path / "astray.pt").symlink_to("missing/a.pt")
    os.mkfifo(tmp_path / "pipe.pt")
    with pytest.raises((OSError, ValueError), match=message):
        _files.require_writable(tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 3
