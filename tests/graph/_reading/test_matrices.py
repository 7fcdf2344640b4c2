"""Matrix Market, and plain tables of numbers."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from tests.graph.files import listed, read_from, table
from torch_semiriem.graph import as_graph

BANNER = "%%MatrixMarket matrix coordinate real general\n% a comment\n"


@pytest.mark.parametrize("convert", [scipy.sparse.coo_array, scipy.sparse.coo_array.toarray])
@pytest.mark.parametrize("lower", [2.5, 7])
def test_matrix_market_names_rows_from_one(convert, lower):
    file = io.BytesIO()
    scipy.io.mmwrite(file, convert(scipy.sparse.coo_array([[0, 2.5, 0], [lower, 0, 0], [0, 0, 0]])))
    graph = read_from(file.getvalue(), directed=True)
    assert graph.names == ["1", "2", "3"]
    assert sorted(listed(graph)) == [("1", "2", 2.5), ("2", "1", lower)]


def test_a_pattern_as_network_repository_writes_it():
    graph = read_from("%MatrixMarket matrix coordinate pattern symmetric \n3 3 2\n2 1\n1 3")
    assert str(graph) == "3 nodes, 2 edges, undirected"


@pytest.mark.parametrize(
    "body",
    ["% 3 3 2\n1 2 1\n2 3 5\n", "%3 3 3\n\n1 1 4\n1 2 1\n2 3 5", "% 9 9 9\n3 3 2\n1 2 1\n2 3 5\n"],
)
def test_a_size_in_a_comment_counts_where_no_line_gives_one(body):
    graph = read_from(BANNER + body)
    assert (len(graph.names), listed(graph)) == (3, [("1", "2", 1), ("2", "3", 5)])


def test_numbers_as_fortran_writes_them():
    graph = read_from(BANNER + "4 4 3\n1 2 +1.5\n2 3 2.5D+01\n3 4 -0.0e+00\n")
    assert listed(graph) == [("1", "2", 1.5), ("2", "3", 25)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 2 1\n2 1 -1\n", "line 5 .* not negative"),
        (BANNER + "2 2 1\n1 2 nan\n", "line 4 "),
        (BANNER + "2 2 1\n1 2 1,5\n", "line 4 "),
        (BANNER + "2 2 1\n1 3 1\n", "Line 4"),
        (BANNER + "2 3 0\n", "square"),
        (BANNER + "3 3 2\n% 1 3 1\n1 2 1\n", "line 4 .* no entry"),
        (BANNER + "2 2\n", "line 3 should give the size"),
        (BANNER + "1000000000 1000000000 1\n1 2 1\n", "line 3 .* limits are"),
        (BANNER + "19999999 19999999 1\n1 2 1\n", "line 3 .* more nodes than the file has bytes"),
        (BANNER + "9 9 1000000000000\n1 2 1\n", "limits are"),
        (BANNER + "9 9 90000000\n1 2 1\n", "too short"),
        (BANNER.replace("real", "complex") + "2 2 1\n1 2 1 1\n", "complex"),
        (BANNER + "2 2 1\n1 2 -0.5e+00\n", "line 4 .* not negative"),
    ],
)
def test_a_broken_or_oversized_matrix_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_from(text)


MATRIX = [[0, 1.5, 0, 0], [2, 0, 0, 1], [0, 0, 0, 3], [0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ("abcd", {}),
        ("abcd", {"index": False}),
        ("abcd", {"header": False}),
        ("abcd", {"index_label": False, "sep": " "}),
        ("abcd", {"sep": ";", "decimal": ","}),
        ("0123", {}),
        ("0123", {"index": False}),
        ("1234", {"index": False, "header": False, "sep": "\t", "float_format": "%.18e"}),
    ],
)
def test_a_dense_matrix_is_read_with_the_format_that_its_refusal_names(labels, options):
    text = pd.DataFrame(MATRIX, list(labels), list(labels), float).to_csv(**options)
    with pytest.raises(ValueError, match=r"--format matrix.* A weight means closeness"):
        read_from(text)
    graph = read_from(text, format="matrix", directed=None)
    expected = [(labels[u], labels[v], MATRIX[u][v]) for u, v in np.argwhere(MATRIX)]
    assert (graph.names, graph.directed, listed(graph)) == (list(labels), True, expected)


@pytest.mark.parametrize(
    ("text", "facts"),
    [
        ("1,1,0,0\n1,1,1,0\n0,1,1,1\n0,0,1,1\n", "4 nodes, 3 edges, undirected;"),
        ("0 1 1\n1 0 0\n1 0 0\n", "3 nodes, 2 edges, undirected;"),
        ("1 .5 .2\n.5 1 .3\n.2 .3 1\n", "3 nodes, 3 edges, undirected, weighted;"),
    ],
)
def test_a_bare_matrix_is_no_edge_list(text, facts):
    with pytest.raises(ValueError, match="adjacency matrix"):
        read_from(text)
    assert str(read_from(text, format="matrix", directed=None)).startswith(facts)


def test_a_delimiter_may_end_each_row():
    assert listed(read_from("0,7,\n0,0,\n", format="matrix")) == [("1", "2", 7)]


def test_rows_are_matched_to_columns_by_name():
    assert listed(read_from(",a,b\nb,7,\na,,\n", format="matrix")) == [("b", "a", 7)]


def test_distances_are_not_passed_off_as_weights():
    distances = abs(np.arange(5)[:, None] - np.arange(5))
    read_from(table(distances), format="matrix", warns="A weight means closeness")
    read_from(table(np.where(distances, 9.0**-distances, 0)), format="matrix")
    for data in (distances, pd.DataFrame(distances)):
        with pytest.raises(ValueError, match="A weight means closeness"):
            as_graph(data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "square"),
        ("0 1 0\n1 0 1\n1 0 1\n0 0 1\n0 1 1\n", "5 rows of 3 fields"),
        ("0 1 0 1\n1 0 1 1\n1 0 1 1\n", "square"),
        (",a,b\nx,0,1\ny,1,0\n", "'x' heads no column"),
        ("0 1 0\n1 0\n0 1 0\n", "line 2 has 2 fields, not 3"),
        ("0 1\n-1 0\n", "line 2 has the weight '-1'"),
    ],
)
def test_what_is_no_dense_matrix_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_from(text, format="matrix")


def test_a_symmetric_square_is_no_edge_list_whatever_its_diagonal():
    with pytest.raises(ValueError, match="--format matrix"):
        read_from("5 4 3 1\n4 4 5 0\n3 5 3 2\n1 0 2 4\n")
