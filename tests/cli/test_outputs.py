"""Nothing is overwritten by accident, and no output costs another."""

import gzip
import json
import shutil
from pathlib import Path

import pytest
import torch

import torch_semiriem as sr

EMBED = "embed edges.csv --epochs 2"


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("net.2023.csv", "net.2023"),
        ("net.2024", "net.2024"),
        ("a.txt.gz", "a"),
        ("b.v2.gz", "b.v2"),
    ],
)
def test_the_default_name_keeps_what_tells_files_apart(run, name, stem):
    Path(name).write_bytes(gzip.compress(b"a b\nb c\n"))
    assert json.loads(run(f"embed {name} --epochs 2 --json").out)["saved"] == [f"{stem}-points.pt"]


def test_a_file_of_the_default_name_is_kept_unless_the_new_one_is_the_same(run):
    run(EMBED)
    first = files()
    run(EMBED)
    assert files() == first
    Path("other").mkdir()
    Path("other/edges.csv").write_text("a,b\nb,c\n")
    assert "as edges-points.1.pt" in run("embed other/edges.csv --epochs 2").err
    assert sr.graph.Embedding.load("edges-points.pt").names == ["a", "b", "c"]
    second = files()["edges-points.pt"]
    run(EMBED)
    assert files() == first | {
        "edges-points.1.pt": first["edges-points.pt"],
        "edges-points.2.pt": second,
    }


def test_a_named_file_is_replaced_but_kept_if_it_held_no_points(run):
    shutil.copy("edges.csv", "b.csv")
    torch.save({"weights": torch.ones(3)}, "b.pt")
    run(f"{EMBED} -o a.pt -o a.csv -o a.pt")
    before = files()
    run(f"{EMBED} --seed 1 -o a.pt -o a.csv -o b.pt -o b.csv")
    after = files()
    assert after.keys() - before.keys() == {"b.1.pt", "b.1.csv"}
    for ending in (".pt", ".csv"):
        assert after["b.1" + ending] == before["b" + ending]
        assert after["b" + ending] == after["a" + ending] != before["a" + ending]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o link.csv", "would overwrite the edges"),
        ("-o colours.csv --color-by ./colours.csv", "would overwrite the file of --color-by"),
        ("--checkpoint edges-points.pt", "would overwrite the checkpoint"),
        ("-o a.pt -o to-a.csv", "would overwrite the output a.pt"),
        ("-o a.pt -o loop.pt", "symbolic links"),
        ("--checkpoint loop.pt", "symbolic links"),
        ("-o a.pt --plot astray.png", "a folder that exists"),
        (f"-o a.pt -o {'x' * 256}.csv", "too long"),
    ],
)
def test_a_bad_output_is_refused_before_training(fail, monkeypatch, flags, message):
    Path("colours.csv").write_text("7,red\n")
    links = {
        "link.csv": "edges.csv",
        "to-a.csv": "a.pt",
        "loop.pt": "loop.pt",
        "astray.png": "no/a",
    }
    for link, target in links.items():
        Path(link).symlink_to(target)
    before = files()
    monkeypatch.setattr(sr.SemiRiemAdam, "step", None)
    assert message in fail(f"{EMBED} {flags}")[2]
    assert files() == before


@pytest.mark.parametrize("flags", ["-o a.pt -o a.csv", "-o a.csv -o a.pt"])
def test_a_full_disk_is_one_line_and_costs_only_what_does_not_fit(run, fail, disk_with, flags):
    run(f"{EMBED} -o a.pt --seed 1")
    before = files()
    with disk_with(1000):
        status, out, complaint = fail(f"{EMBED} {flags}")
    assert (status, complaint) == (1, "semiriem: error: a.pt was not saved: File too large")
    assert "MAP" in out
    after = files()
    assert after.pop("a.csv").count(b"\n") == 6
    assert after == before


@pytest.mark.parametrize("picture", ["a.jpg", "a.pdf"])
def test_a_picture_that_does_not_fit_is_not_left_half_written(run, fail, disk_with, picture):
    pytest.importorskip("matplotlib.figure")
    # Some versions of torch write a file of their own when the first optimizer is made.
    run(f"{EMBED} -o a.csv")
    Path("a.csv").unlink()
    with disk_with(1000):
        complaint = fail(f"{EMBED} -o a.csv --plot {picture}")[2]
    assert complaint == f"semiriem: error: {picture} was not saved: File too large"
    assert files().keys() == {"edges.csv", "a.csv"}


@pytest.mark.parametrize("size", ["", "0", "1", "-1", "auto"])
def test_a_process_that_trains_alone_saves_whatever_its_rank(run, monkeypatch, size):
    monkeypatch.setenv("WORLD_SIZE", size)
    monkeypatch.setenv("RANK", "3")
    assert json.loads(run(f"{EMBED} --json").out)["saved"] == ["edges-points.pt"]
