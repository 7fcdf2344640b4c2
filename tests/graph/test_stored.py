"""What each release saved of graphs loads whole, and its seeded runs end where they did."""

import shutil

import pytest
import scipy.sparse
import torch

import torch_semiriem as sr
from tests import graph_cases as cases
from torch_semiriem.graph._learning import checkpoint

# The runs were recorded with a SciPy that sorts each row. 1.13 does not, and draws others.
SORTS = scipy.sparse.csr_array(([1, 1], ([0, 0], [1, 0]))).indices.tolist() == [0, 1]
RUNS = [name for name in cases.RUNS if SORTS or name != "drawn"]


def stored(name):
    return sr.graph.Embedding.load(cases.folder_of(name) / f"{name}.pt")


def assert_same(found, expected):
    assert (found.names, found.directed) == (expected.names, expected.directed)
    assert repr(found.space) == repr(expected.space)
    # Another processor rounds the sums of the kernels in another order.
    torch.testing.assert_close(found.points, expected.points, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", RUNS)
def test_a_seed_gives_the_points_that_it_gave(name):
    assert_same(cases.run(name), stored(name))


@pytest.mark.parametrize("name", RUNS)
def test_a_half_finished_run_is_finished(name, tmp_path, capsys):
    path = shutil.copy(cases.folder_of(name) / f"{name}-interrupted.pt", tmp_path)
    assert_same(cases.run(name, checkpoint=path, progress=True), stored(name))
    assert f"after epoch 1 of {cases.EPOCHS}" in capsys.readouterr().err


def test_a_checkpoint_of_the_present_format_is_stored():
    paths = cases.FIXTURES.glob("graph-*/*-interrupted.pt")
    assert checkpoint.VERSION in {torch.load(path)["version"] for path in paths}


def test_the_csv_is_written_as_it_was(tmp_path):
    stored("order").save(tmp_path / "order.csv")
    expected = (cases.STORED / "order.csv").read_text()
    assert (tmp_path / "order.csv").read_text() == expected


def test_pickled_graphs_embeddings_and_comparisons_still_work(tmp_path):
    case = torch.load(cases.STORED / "objects.pickle", weights_only=False)
    names, scores = zip(*case["embedding"].nearest("n3", 4), strict=True)
    assert list(names) == [name for name, _ in case["nearest"]]
    assert list(scores) == pytest.approx([score for _, score in case["nearest"]])
    case["embedding"].save(tmp_path / "again.pt")
    assert_same(sr.graph.Embedding.load(tmp_path / "again.pt"), stored("order"))

    (candidate,) = case["candidates"]
    again = sr.graph.evaluate(candidate.embedding, case["graph"])
    assert again.map == pytest.approx(candidate.scores.map)
    assert f"MAP {again.map:.4f}" in str(candidate.scores)
