import csv
import io
import zipfile

import numpy as np
import pytest
import torch

import torch_semiriem as sr
from tests.catalogue import MANIFOLDS, points
from tests.checkpoint_cases import FIXTURES
from torch_semiriem.graph import Embedding, _csv

LINE = torch.tensor([[0.0, 0], [2, 1], [0, 0.5], [-3, 0.5]])
AWKWARD = ["=1+1", "'s", 'a,"b"\nc', "007", "a;=1+1;", 'b;"=1', "c\t@x", "d\n-1", " é ", "", "#"]


@pytest.mark.parametrize("space", [s for s in MANIFOLDS if hasattr(s, "interval")], ids=repr)
def test_a_file_gives_back_names_points_and_space(space, tmp_path):
    before = Embedding(["007", np.int64(7), (1, "a")], points(space, 3), space, True)
    before.save(tmp_path / "points.pt")
    assert torch.load(tmp_path / "points.pt", weights_only=True)["version"] == 2
    after = Embedding.load(tmp_path / "points.pt")
    assert (after.names, repr(after.space), after.directed) == (before.names, repr(space), True)
    assert torch.equal(after.points, before.points)


def test_the_stored_file_of_format_1_loads_whole():
    found = Embedding.load(FIXTURES / "embeddings" / "version-1.pt")
    assert found.names == ["007", "é", 7, (1, "a")]
    assert repr(found.space) == "Product(Minkowski(1, 1), Hyperbolic(1, radius=2.0))"
    assert found.directed
    assert torch.equal(found.points, torch.cat([LINE, torch.tensor([[2.0, 0]] * 4)], 1))


def test_the_stored_file_of_format_2_loads_whole_and_ranks_as_it_did():
    found = Embedding.load(FIXTURES / "embeddings" / "version-2.pt")
    assert (found.names, found.labels) == (["007", b"", 1 << 70, (1, "a")], list("abcd"))
    assert (found.likelihood, found.recipe) == ("fermi-dirac", {"sharpness": 2, "time_decay": 1.5})
    assert torch.equal(found.points, LINE)
    assert found.nearest("a", 1) == [(b"", pytest.approx(-0.58323673))]


def test_a_csv_keeps_every_digit_and_holds_no_formula(tmp_path):
    names = ["=1+1", "+1", "-2+3", "@x", " =y", "\t1", "'s", 'a,"b"\nc', "007"]
    x = torch.randn(len(names), 2)
    Embedding(names, x, sr.Minkowski(1, 1)).save(tmp_path / "points.csv")
    with (tmp_path / "points.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "x0", "x1"]
    assert [row[0] for row in rows] == [f"'{name}" for name in names[:7]] + names[7:]
    assert torch.equal(torch.tensor([list(map(float, row[1:])) for row in rows]), x)


def test_a_failed_save_leaves_the_earlier_file_and_nothing_else(tmp_path, monkeypatch):
    def half(_, file):
        file.write(b"half")
        raise KeyboardInterrupt

    path, embedding = tmp_path / "points.pt", Embedding("abcd", LINE, sr.Minkowski(1, 1))
    path.write_bytes(b"earlier")
    with pytest.raises(TypeError, match="text, numbers or tuples"):
        Embedding([*"abc", frozenset()], LINE, sr.Minkowski(1, 1)).save(path)
    with pytest.raises(ValueError, match=r"'\.pt', '\.csv'"):
        embedding.save(tmp_path / "points.txt")
    monkeypatch.setattr(torch, "save", half)
    with pytest.raises(KeyboardInterrupt):
        embedding.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"earlier"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade torch_semiriem"),
        ({"space": ["Torus", 2]}, "damaged: there is no space 'Torus'"),
        ({"points": torch.zeros(4, 3)}, "damaged"),
        ({"names": print}, "not an embedding"),
    ],
)
def test_another_file_is_refused(change, message, tmp_path):
    path = tmp_path / "points.pt"
    Embedding("abcd", LINE, sr.Minkowski(1, 1)).save(path)
    torch.save(torch.load(path) | change, path)
    with pytest.raises(ValueError, match=message):
        Embedding.load(path)


def test_any_name_that_is_saved_is_loaded(tmp_path):
    names = [b"", b"\xff", -(1 << 2100), (b"", (1 << 64, "a")), (), True, 0.5, "\ud800"]
    Embedding(names, torch.randn(8, 2), sr.Minkowski(1, 1)).save(tmp_path / "points.pt")
    found = Embedding.load(tmp_path / "points.pt").names
    assert found == names
    assert list(map(type, found)) == list(map(type, names))


def test_a_pt_keeps_the_likelihood_the_labels_and_the_recipe(tmp_path):
    graph = sr.graph.Graph([4, 5, 6], [[0, 1], [1, 2]], None, True, labels=list("abc"))
    options = {"likelihood": "nearness", "sharpness": 2, "time_decay": 1.5, "epochs": 1}
    sr.graph.embed(graph, sr.Minkowski(1, 1), **options).save(tmp_path / "points.pt")
    found = Embedding.load(tmp_path / "points.pt")
    assert (found.likelihood, found.labels) == ("nearness", list("abc"))
    assert found.recipe == {"sharpness": 2, "time_decay": 1.5}
    with pytest.raises(ValueError, match="has likelihood='nearness', not 'order'"):
        Embedding.load(tmp_path / "points.pt", likelihood="order")


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(delimiter):
    file = io.StringIO(newline="")
    _csv.write(file, [[name, other, 0.5] for name in AWKWARD for other in AWKWARD])
    _csv.write(file, [[name, 0.5] for name in AWKWARD])
    file.seek(0)
    cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert len(cells) >= len(AWKWARD) ** 2
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("file", ["points.csv", "points.npz"])
def test_names_and_points_come_back_bit_for_bit_given_the_space(file, dtype, tmp_path):
    space, path = sr.Hyperbolic(3), tmp_path / file
    before = Embedding(AWKWARD, points(space, len(AWKWARD), dtype=dtype), space)
    before.save(path)
    after = Embedding.load(path, space=space)
    assert after.names == AWKWARD
    torch.testing.assert_close(after.points, before.points, rtol=0, atol=0)
    assert Embedding.load(path, sr.Minkowski(1, 3), directed=True).directed
    with pytest.raises(ValueError, match="does not name its space"):
        Embedding.load(path)
    with pytest.raises(ValueError, match="pass directed="):
        Embedding.load(path, space, likelihood="fermi-dirac")
    for other in sr.DeSitter(3), sr.Hyperbolic(2):
        with pytest.raises(ValueError, match=f"is no embedding in {other.name}"):
            Embedding.load(path, space=other)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("a.csv", b"source,target\na,b\n", "should have the header name,x0"),
        ("a.csv", b"name,x0,x1\na,1,2\nb,1", "row of 'b' does not have 3 cells"),
        ("a.csv", b"name,x0,x1\na,1,two\n", "'two'"),
        ("a.csv", b"name,x0,x1\na,1,nan\n", "NaN"),
        ("a.csv", b"name,x0,x1\n\xff,1,2\n", "is damaged"),
        ("a.csv", b"", "should have the header"),
        ("a.csv", b"name,x0,x1", "a row a node"),
        ("a.npz", b"PK", "is damaged"),
    ],
)
def test_a_damaged_table_is_refused(file, content, message, tmp_path):
    (tmp_path / file).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        Embedding.load(tmp_path / file, space=sr.Minkowski(1, 1))


def test_a_csv_that_stops_inside_its_last_number_gets_a_warning(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"name,x0,x1\r\na,1,2.5\r\nb,1,2.")
    with pytest.warns(UserWarning, match="may have been cut short"):
        Embedding.load(tmp_path / "a.csv", space=sr.Minkowski(1, 1))


# The "v" before an array's header is its length, and so says where the numbers start.
@pytest.mark.parametrize(("old", "new"), [(b"2), }", b"2(, }"), (b"v\0{", b"r\0{")])
def test_damage_to_the_header_of_a_long_array_is_refused(old, new, tmp_path):
    path, space = tmp_path / "a.npz", sr.Minkowski(1, 1)
    Embedding(range(3000), torch.randn(3000, 2), space).save(path)
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match="or is damaged"):
        Embedding.load(path, space=space)


def test_fields_from_numpy_are_saved_so_that_they_load(tmp_path):
    fields = {"labels": np.array(list("wxyz")), "recipe": {"sharpness": np.int64(4)}}
    before = Embedding("abcd", LINE, sr.Minkowski(1, 1), likelihood=np.str_("nearness"), **fields)
    before.save(tmp_path / "a.pt")
    found = Embedding.load(tmp_path / "a.pt")
    assert (found.labels, found.likelihood) == (list("wxyz"), "nearness")
    assert found.recipe == {"sharpness": 4}
    assert before.nearest("w") == found.nearest("a")


def test_a_file_whose_labels_are_numbers_loads_them_as_text(tmp_path):
    path = tmp_path / "a.pt"
    Embedding("abcd", LINE, sr.Minkowski(1, 1)).save(path)
    torch.save(torch.load(path) | {"labels": [1, 2, 3, 4]}, path)
    assert Embedding.load(path).labels == list("1234")


def test_a_npz_has_the_vectors_if_there_are_any(tmp_path):
    path, embedding = tmp_path / "points.npz", Embedding(range(4), LINE, sr.Minkowski(1, 1))
    embedding.save(path)
    with np.load(path, allow_pickle=False) as saved:
        assert saved["names"].tolist() == [0, 1, 2, 3]
        torch.testing.assert_close(
            [saved[name] for name in ("queries", "keys")], [v.numpy() for v in embedding.vectors()]
        )
    with pytest.warns(UserWarning, match="gets no queries and keys"):
        Embedding(range(4), LINE, sr.Minkowski(1, 1), directed=True).save(path)
    with np.load(path) as saved:
        assert set(saved) == {"names", "points"}


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_names_that_are_alike_as_text_are_saved_with_a_warning(tmp_path, suffix):
    space = sr.Hyperbolic(2)
    embedding = Embedding([1, "1"], space.random(2, 3).data, space)
    with pytest.warns(UserWarning, match="will not load again"):
        embedding.save(tmp_path / f"points{suffix}")
    assert (tmp_path / f"points{suffix}").exists()


@pytest.mark.parametrize(("rows", "kind"), [(10**11, "<i8"), (10**8, "<i8"), (10**9, "<U0")])
def test_an_npz_that_declares_more_rows_than_it_holds_is_refused(tmp_path, rows, kind):
    with zipfile.ZipFile(path := tmp_path / "a.npz", "w") as archive:
        for name, dtype, shape in ("names", kind, (rows,)), ("points", "<f4", (rows, 0)):
            with archive.open(f"{name}.npy", "w") as part:
                header = {"descr": dtype, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(part, header)
    with pytest.raises(ValueError, match=r"a\.npz .*damaged"):
        sr.graph.Embedding.load(path, sr.Minkowski(0, 2))
