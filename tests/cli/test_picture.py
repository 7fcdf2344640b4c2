import warnings
from pathlib import Path
from xml.etree import ElementTree

import pytest

import torch_semiriem as sr

EMBED = "embed edges.csv --epochs 2 --color-by colours.txt"


@pytest.fixture
def drawn(monkeypatch):
    """The keywords of the call of `plot.embedding`, which draws nothing."""
    keywords = {}
    monkeypatch.setattr(
        sr.plot, "embedding", lambda *_, **more: keywords.update(more) or more["ax"]
    )
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    return keywords


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ('\ufeffname,kind\r\n7,"a, b"\r\n007,c d\r\nother,e', ["c d", "a, b", None, None, None]),
        ("007  1\n7 2.5\nNA nan\nend -1\n=b$_$ 0", [1, 2.5, None, 0, -1]),
        ("NA\tx,y\t5\nend\t\nNA\tx,y", [None, None, "x,y", None, None]),
        ("7;1\nend;\x1b", [None, "1", None, None, "\\x1b"]),
    ],
)
def test_colours_go_by_name(run, drawn, text, groups):
    Path("colours.txt").write_text(text, "utf-8")
    warnings.simplefilter("always")
    err = run(f"{EMBED} --view disc --directed --space hyperbolic").err
    assert (drawn["groups"], drawn["view"], drawn["directed"]) == (groups, "disc", True)
    assert ("they are grey" in err) == (groups[0] != 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"a,b", "gives no node a colour"), (b"7,a\n7,b", "'7' each of"), (b"7,a\0", "zero byte")],
)
def test_bad_colours_are_refused_before_training(fail, data, message):
    Path("colours.txt").write_bytes(data)
    assert message in fail(EMBED)[2]
    assert not Path("edges-points.pt").exists()


@pytest.mark.slow
def test_names_and_classes_stay_text_in_a_picture(run):
    Path("$_$.csv").write_text("\x01<b>,$_$\n$_$,漢字\n", "utf-8")
    Path("colours.txt").write_text("\x01<b>,_$\\no$\n$_$,--\x02>\n漢字,\x03\n", "utf-8")
    err = run("embed '$_$.csv' --no-header --epochs 2 --color-by colours.txt --plot a.svg").err
    assert "warning" not in err
    assert ElementTree.parse("a.svg").getroot().tag.endswith("svg")
    assert "_$\\no$" in Path("a.svg").read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_colours_are_decoded_as_edges_are(run, drawn, encoding):
    Path("colours.txt").write_text("7,café\nend,thé\n", encoding)
    warnings.simplefilter("always")
    err = run(EMBED).err
    assert drawn["groups"] == [None, "café", None, None, "thé"]
    assert ("colours.txt: line 1 ('7,café') is not UTF-8" in err) == (encoding == "cp1252")
