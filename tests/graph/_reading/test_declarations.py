"""What an edge list declares: KONECT's banner, and counts."""

import pytest

from tests.graph.files import listed, read_from


def test_the_sides_of_a_bipartite_graph_are_numbered_apart():
    graph = read_from("% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 2\n")
    assert graph.names == ["left:1", "right:1", "right:2", "left:2"]
    assert graph.edges.tolist() == [[0, 1], [0, 2], [3, 2]]
    assert read_from("% bip\n1 1\n1 2\n2 2\n").names == graph.names
    assert listed(read_from("% bip posweighted\n1 7 2\n2 7 3\n")) == [("1", "7", 2), ("2", "7", 3)]


@pytest.mark.parametrize(
    ("kind", "directed", "expected"),
    [
        ("asym", None, (True, 1)),
        ("asym", False, (False, 1)),
        ("sym", None, (False, 1)),
        ("sym", True, (True, 2)),
        ("bip", None, (False, 1)),
        ("bip", True, (True, 1)),
    ],
)
def test_the_banner_gives_the_files_word_on_direction(kind, directed, expected):
    graph = read_from(f"% {kind} unweighted\n1 2\n", directed=directed)
    assert (graph.directed, len(graph.edges)) == expected


def test_the_banner_says_that_the_third_column_holds_weights():
    text = "% sym positive\n" + "".join(f"{node} {node // 2} 3\n" for node in range(1, 30))
    assert read_from(text).weights.tolist() == [3] * 29


@pytest.mark.parametrize("head", ["% sym unweighted\n% {} 9 9\n", "# Nodes: 9 Edges: {}\n", "{}\n"])
def test_a_declared_count_is_checked(head):
    edges = "1 2\n2 1\n2 3\n3 2\n"
    for count in (2, 4):
        assert len(read_from(head.format(count) + edges).edges) == 2
    read_from(head.format(5) + edges, warns="declares 5 edges, but 4 are listed")


def test_a_count_above_three_numbers_marks_head_tail_and_relation():
    text = "3\n0 1 0\n1 2 1\n2 3 0\n"
    assert listed(read_from(text, warns="were merged")) == [("0", "1"), ("1", "2"), ("2", "3")]
    assert listed(read_from(text, columns="1,2,3")) == [("1", "2", 1)]
    weighted = read_from("2\n0 1 4\n1 2 5\n", warns="--columns 1,2)")
    assert weighted.weights.tolist() == [4, 5]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("4 3\n1 2\n2 3\n2 4\n", {"skip": 1}),
        ("4 4 3\n1 2 7\n2 3 7\n2 4 7\n", {"skip": 1}),
        ("3 3\n2 3\n1 3\n1 2\n", {"format": "metis"}),
    ],
)
def test_a_first_row_that_could_be_counts_is_doubted(text, options):
    read_from(text, warns="if it counts the nodes and the edges")
    read_from(text, header=False)
    assert len(read_from(text, **options).edges) == 3


def test_a_path_that_counts_down_does_not_begin_with_counts():
    assert len(read_from("4 3\n3 2\n2 1\n1 0\n").edges) == 4
