"""Which columns hold the nodes: headings are believed, and a guess is checked by the values."""

import random
import warnings

import networkx as nx
import pandas as pd
import pytest

from tests.graph.files import listed, read_from, table
from torch_semiriem.graph import as_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DRAW = random.Random(0).randrange
TIES = list(nx.gnm_random_graph(60, 400, seed=0, directed=True).edges)
FEW_TIES = TIES[::4]
RATED = sorted({(1 + DRAW(40), 1 + DRAW(8)) for _ in range(150)})


def as_text(rows, ends=(0, 1)):
    return [tuple(str(row[end]) for end in ends) for row in rows]


@pytest.mark.parametrize("delimiter", " \t,")
@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ([(7157, "pp", 4193), (4193, "pp", 1026), (1026, "pp", 7157)], None),
        ([(7157, "pp", 4193), (4193, "pd", 1026), (1026, "pr", 7157)], "were merged"),
        ([(7157.0, "pp", 4193.0), (4193.0, "pp", 1026.0), (1026.0, "pp", "7157.0")], None),
        ([("TP53", "pp", 4193), (4193, "pp", 1026), (1026, "pp", 672), (672, "pp", 4193)], None),
        ([("Ann", "knows", "Bob"), ("Bob", "knows", "Cy")], None),
        ([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], "such as 'knows'"),
        ([("Ann", 1, "Bob"), ("Bob", -1, "Cy")], "if they are weights, pass columns='1,3,2'"),
        ([("Ann", "pp", "Bob", 0.5), ("Bob", "pp", "Cy", 2)], "columns='1,3,4'"),
        ([(1, "pp", 2), (2, "pp", 3), (3, "pp", 1)], "taken for the targets"),
        ([(1, "knows", 2), (2, "part_of", 3), (3, "knows", 1)], "were merged"),
        ([("Ann", "likes", "tea"), ("Bob", "likes", "jam")], None),
        ([(1, "->", 5), (2, "->", 5), (3, "->", 7)], "taken for the targets"),
        ([(11, "pd", 52), (11, "pd", 77), (13, "pd", 90)], "taken for the targets"),
        ([(u, f"r{DRAW(5)}", v) for u, v in FEW_TIES], "were merged"),
    ],
)
def test_triples_join_their_first_and_third_columns(rows, warning, delimiter):
    text = table(rows, delimiter)
    assert listed(read_from(text, directed=True, warns=warning)) == as_text(rows, (0, 2))
    assert listed(read_from(text, directed=True, columns="1,3")) == as_text(rows, (0, 2))


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("S P O\na x b\nc y d\n", "were merged"),
        ("id,S,P,O,\n1,a,x,b,\n2,c,x,d,\n", None),
        ("h,t,r\na,b,0\nc,d,0\n", None),
        ("head\trelation\ttail\na\tx\tb\nc\ty\td\n", None),
    ],
)
def test_the_headings_of_triples_are_believed(text, warning):
    assert listed(read_from(text, warns=warning)) == [("a", "b"), ("c", "d")]


@pytest.mark.parametrize(
    ("rows", "ends"),
    [
        ([(10280, 50, 51), (51, 50, 77), (77, 3, 10280)], (0, 2)),
        ([(u, DRAW(5), v) for u, v in FEW_TIES], (0, 2)),
        ([(u, DRAW(3), v) for u, v in nx.gnm_random_graph(2000, 400, 0, True).edges], (0, 2)),
        ([("Ann", "buys", "tea"), ("Bob", "buys", "jam")], (0, 2)),
        ([(901, 11, 22), (907, 22, 33), (915, 33, 11)], (1, 2)),
        ([(9000 + 3 * row, u, v) for row, (u, v) in enumerate(FEW_TIES)], (1, 2)),
        ([(3600 + 20 * (row // 9), u, v) for row, (u, v) in enumerate(TIES * 2)], (1, 2)),
        ([(10**9 + row // 2, u, v) for row, (u, v) in enumerate(TIES)], (1, 2)),
        ([("e", u, v) for u, v in FEW_TIES], (1, 2)),
        ([("e1", "Ann", "Bob"), ("e2", "Bob", "Cy")], (1, 2)),
    ],
)
def test_where_the_values_contradict_the_guess_the_refusal_shows_the_columns(rows, ends):
    columns = f"{ends[0] + 1},{ends[1] + 1}"
    shown = ", ".join(f"column {at} with '{value}'" for at, value in enumerate(rows[0], 1))
    with pytest.raises(ValueError, match=rf"\(--columns\), among {shown}$"):
        read_from(table(rows))
    graph = read_from(table(rows), columns=columns, directed=True, header=False)
    assert set(listed(graph)) == set(as_text(rows, ends))


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([(100 + node, node, (node + 1) % 6) for node in range(6)], "2,3"),
        ([(100 + node, node % 2, 100 + (node + 1) % 6) for node in range(6)], "1,3"),
    ],
)
def test_a_few_rows_that_may_not_be_weighted_edges_are_read_so_with_a_warning(rows, columns):
    graph = read_from(table(rows), directed=True, warns=f"if so, pass columns='{columns}'")
    assert [edge[:2] for edge in listed(graph)] == as_text(row for row in rows if row[2])


def test_random_ratings_are_never_misread_and_seldom_doubted():
    draw, doubted = random.Random(1), 0
    for _ in range(400):
        size, items = draw.choice((3, 4, 6, 10, 30)), draw.choice(("c{}", "10{}"))
        pairs = [divmod(cell, 6) for cell in draw.sample(range(2 * size), size)]
        rows = [(1 + u, items.format(v), draw.randint(1, 5)) for u, v in pairs]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            graph = as_graph(pd.DataFrame(rows), directed=True)
        assert listed(graph) == rows
        doubted += bool(caught)
    assert doubted <= 2


ORDINARY = {
    "three purchases": [(1, "apple", 3), (2, "banana", 1), (1, "banana", 2)],
    "four marks": [(1, "c0", 4), (1, "c1", 2), (2, "c0", 4), (2, "c1", 5)],
    "round numbers": [(20, 10, 50), (30, 10, 70), (40, 10, 30), (50, 10, 40)],
    "whole weights": [(u, v, 1 + DRAW(60)) for u, v in TIES],
    "users and items": [(user, 100 + item, 1 + DRAW(5)) for user, item in RATED],
    "named users": [(f"u{user}", item, 1 + DRAW(8)) for user, item in RATED],
    "marks in named courses": [(user, f"c{item}", 1 + DRAW(40)) for user, item in RATED],
    "ratings with times": [(u, 100 + v, 1 + DRAW(5), 10**9 + DRAW(999)) for u, v in RATED],
    "prices of items": [(f"u{user}", item, item % 8 + 1) for user, item in RATED],
    "a log": [(user, f"c{item}", 1 + DRAW(12)) for user, item in RATED * 4],
    "a log of marks": [(1 + DRAW(99), 5000 + DRAW(4), 1 + DRAW(99)) for _ in range(120)],
    "weights that span the leaves": [(0, leaf, 1 + (leaf + 3) % 99) for leaf in range(1, 100)],
    "a path": [(node, node + 1, 1 + DRAW(30)) for node in range(30)],
    "a path backwards": [(node, node - 1, 1) for node in range(5, 0, -1)],
    "a tree": [(node, node // 2, 1 + DRAW(9)) for node in range(2, 30)],
    "a star": [(leaf, 0, 1 + DRAW(9)) for leaf in range(1, 10)],
    "a star from its hub": [(0, leaf, 1 + DRAW(30)) for leaf in range(1, 30)],
    "weights that equal a name": [(10 * node, 10 * node + 10, 10 * node) for node in (1, 3, 5, 7)],
    "a square of numbers": [(1, 2, 3), (2, 3, 1), (3, 1, 2)],
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_weights_raise_no_doubt(name):
    rows = [row[:3] for row in ORDINARY[name]]
    expected = [(str(u), str(v), weight) for u, v, weight in listed(as_graph(rows))]
    assert listed(read_from(table(ORDINARY[name]))) == expected


@pytest.mark.parametrize("middle", [50, "pp"])
def test_triples_in_memory_are_doubted_too(middle):
    rows = [(10280, middle, 51), (51, middle, 77), (77, middle, 10280)]
    with pytest.warns(UserWarning, match=r"columns=\(1, 3\)"):
        as_graph(iter(rows))
    assert as_graph(rows, columns=(1, 3)).names == [10280, 51, 77]
    assert as_graph(rows, columns=(1, 2, 3)).weights.tolist() == [51, 77, 10280]


BIOGRID = [
    ("#BioGRID Interaction ID", 901, 907, 915),
    ("Entrez Gene Interactor A", 11, 22, 33),
    ("Entrez Gene Interactor B", 22, 33, 11),
    ("BioGRID ID Interactor A", 111, 122, 133),
    ("BioGRID ID Interactor B", 122, 133, 111),
    ("Official Symbol Interactor A", "K", "L", "M"),
    ("Official Symbol Interactor B", "L", "M", "K"),
    ("Synonyms Interactor A", "k1|k2", "-", "m, 1"),
    ("Pubmed ID", 5, 6, 7),
    ("Organism Interactor A", 9606, 9606, 9606),
    ("Organism Interactor B", 9606, 9606, 9606),
    ("Score", "-", "-", "-"),
]


@pytest.mark.parametrize("width", [3, len(BIOGRID)])
def test_biogrid(width):
    text = table(zip(*BIOGRID[:width], strict=True), "\t")
    assert listed(read_from(text)) == [("11", "22"), ("22", "33"), ("33", "11")]
    columns = "Entrez Gene Interactor B,Entrez Gene Interactor A"
    assert read_from(text, columns=columns).names == ["22", "11", "33"]


def test_a_dash_among_the_nodes_of_a_wide_table_is_doubted():
    text = table(zip(*BIOGRID, strict=True), "\t").replace("907\t22", "907\t-")
    assert "-" in read_from(text, warns="'-' is a node").names


@pytest.mark.parametrize(
    "text",
    [
        "target,weight\n1,2\n2,3\n",
        "weight,to\n0.5,a\n2,b\n",
        "word,count\na,5\nb,7\n",
        "Target,Weight,Date\nAnn,1.5,2024-03-04\nBob,2,2024-03-15\n",
        "Source,Weight,Remark\nAnn,1.5,old\nBob,2,new\n",
        "Target,Type,Id,Weight\nAnn,Directed,0,1\nBob,Directed,1,2\n",
        "from,timestamp\nAnn,1700000000\nBob,1700000009\n",
    ],
)
def test_weights_and_dates_do_not_stand_in_for_a_missing_end(text):
    with pytest.raises(ValueError, match="lacks a source or a target"):
        read_from(text)
    assert len(read_from(text, columns="1,2", header=True).edges) == 2


@pytest.mark.parametrize("header", ["Id,Label", "id,name"])
def test_a_table_of_nodes_is_doubted(header):
    text = f"{header}\n0,Ann\n1,Bob\n2,Cy\n"
    read_from(text, warns="as in a table of nodes")
    assert len(read_from(text, columns="1,2", header=True).edges) == 3
    assert len(read_from(text + "2,Bob\n", header=True).edges) == 4


@pytest.mark.parametrize(
    "text",
    [
        "id,friend,note\nAnn,Bob,ok\nBob,Cy,ok\n",
        "id,caller,callee\ne1,Ann,Bob\ne2,Bob,Cy\n",
        "caller,callee,id\nAnn,Bob,1\nBob,Cy,2\n",
    ],
)
def test_a_column_headed_id_is_passed_over_unless_it_names_nodes(text):
    assert listed(read_from(text, header=True)) == [("Ann", "Bob"), ("Bob", "Cy")]


def test_a_vague_heading_over_nodes_is_no_weight():
    assert listed(read_from("key,value\n1,2\n2,3\n")) == [("1", "2"), ("2", "3")]


def test_scores_with_many_gaps_are_left_out_with_a_warning():
    text = "from,to,score\na,b,-\nb,c,-\nc,d,0.5\n"
    assert read_from(text, warns="under 'score' were left out").weights is None


def test_the_advice_on_a_bad_weight_keeps_the_ends():
    with pytest.raises(ValueError, match="--columns 3,2"):
        read_from("weight,to,from\n-1,a,b\n")


def test_a_target_may_have_a_source_of_any_heading():
    assert listed(read_from("drug,target,score,date\nd1,p53,2,2024\n")) == [("d1", "p53", 2)]


@pytest.mark.parametrize(
    "text",
    [
        "userId,itemId,rating\n1,filmA,2\n1,filmB,3\n2,filmA,1\n",
        "word,count\na,5\nb,7\n",
        "0 1 1\n1 0 0\n1 0 0\n",
        "a b c d\nb c d a\nc d a b\nd a b c\n",
        "a,b,-1\n",
    ],
)
def test_no_refusal_picks_columns(text):
    with pytest.raises(ValueError, match=r"among column 1 .*, column 2 ") as refusal:
        read_from(text)
    assert "columns='" not in str(refusal.value)
