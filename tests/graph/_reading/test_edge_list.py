"""Edge lists as people and programs write them."""

import io

import networkx as nx
import numpy as np
import pytest

from tests.graph.files import listed, read_from
from torch_semiriem.graph._reading import building

WEIGHTED = [("Ann", "007", 1.5), ("007", "7", 2), ("7", "NA", 1200), ("NA", "Ann", 0.25)]
PAIRS = [edge[:2] for edge in WEIGHTED]


def lines(pattern, decimal="."):
    """Write each edge by `pattern`, where i counts from 0 and n from 1."""
    return "".join(
        pattern.format(u=u, v=v, w=str(w).replace(".", decimal), i=i, n=i + 1) + "\n"
        for i, (u, v, w) in enumerate(WEIGHTED)
    )


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "|", ", ", "   ", "\t\t", " ; "])
@pytest.mark.parametrize("header", ["", "source target weight", "To_ From Weight", "u v w"])
@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("quote", ["", '"'])
def test_delimiters_headers_and_quotes(delimiter, header, width, quote):
    rows = [header.split(), *WEIGHTED] if header else WEIGHTED
    if header.startswith("To"):
        rows = [rows[0], *((v, u, w) for u, v, w in WEIGHTED)]
    text = "\n".join(delimiter.join(f"{quote}{x}{quote}" for x in row[:width]) for row in rows)
    graph = read_from(text)
    assert graph.names == ["Ann", "007", "7", "NA"]
    assert listed(graph) == [edge[:width] for edge in WEIGHTED]


WITH_WEIGHTS = {
    "pandas": ",source,target,weight\n" + lines("{i},{u},{v},{w}"),
    "pandas, no names": ",0,1,2\n" + lines("{i},{u},{v},{w}"),
    "pandas, tabs": "\tleft\tright\tcount\n" + lines("{i}\t{u}\t{v}\t{w}"),
    "R write.csv": '"","from","to","weight"\n' + lines('"{n}","{u}","{v}",{w}'),
    "R write.csv2": '"";"V1";"V2";"V3"\n' + lines('"{n}";"{u}";"{v}";{w}', ","),
    "R write.table": '"from" "to" "weight"\n' + lines('"{n}" "{u}" "{v}" {w}'),
    "R write.table, tabs": "V1\tV2\tV3\n" + lines("{n}\t{u}\t{v}\t{w}"),
    "Gephi": "Source,Target,Type,Id,Label,timeset,Weight\n" + lines("{u},{v},Directed,{i},,,{w}"),
    "Excel": "sep=;\nTies;;\n;;\nQuelle;Ziel;Gewicht\n" + lines("{u};{v};{w}", ",") + ";;\n",
    "Excel, merged cells": "Group A,,Group B\nwer,wen,weight\n" + lines("{u},{v},{w}"),
    "pandas, two rows": "Group A,Group A,Group B\nwer,wen,count\n" + lines("{u},{v},{w}"),
    "Excel, two rows": "Ends,,Values\nsource,target,weight\n" + lines("{u},{v},{w}"),
    "STRING": "#node1\tnode2\tnode1_id\tcombined_score\n" + lines("{u}\t{v}\tx{i}\t{w}"),
    "KONECT": "% sym posweighted\n% 4 4 4\n" + lines("{u} {v} {w} 123456{i}"),
    "any order": "weight,note,target_id,source_type,source_id\n" + lines("{w},x,{v},y,{u}"),
    "unknown words": "Wer,Wen,weight\n" + lines("{u},{v},{w}"),
    "numbered": "gene_b,gene_a,score\n" + lines("{v},{u},{w}"),
    "decimal commas, spaces": lines("{u} {v} {w}", ","),
    "decimal commas, quoted": lines('{u},{v},"{w}"', ","),
    "decimal commas, no header": lines("{u};{v};{w}", ","),
    "thousands": lines('{u},{v},"{w}"').replace("1200", "1,200"),
    "thousands points": lines("{u};{v};{w}", ",").replace("1200", "1.200"),
    "thousands spaces": lines("{u};{v};{w}", ",").replace("1200", "1\xa0200,0"),
    "trailing delimiter": lines("{u},{v},{w},"),
    "remarks": lines("{u} {v} {w} # a remark, with a comma"),
    "joined files": lines("source,target,weight\n{u},{v},{w}"),
}
WITHOUT_WEIGHTS = {
    "SNAP": "# Nodes: 4 Edges: 4\n# FromNodeId\tToNodeId\n" + lines("{u}\t{v}"),
    "SNAP, with times": "# source target time\n" + lines("{u} {v} 123456{i}"),
    "comments": lines("% a, b; c\n\n{u},{v}\n  \n# d e"),
    "title": "Links from Ann to NA\nsource target\n" + lines("{u} {v}"),
    "title with a comma": "Friends, 2020\nsource,target\n" + lines("{u},{v}"),
    "nouns": "user_id,friend_id\n" + lines("{u},{v}"),
    "years": "year,source,target\n" + lines("199{i},{u},{v}"),
    "kinds": lines("{u},{v},knows"),
    "tabs and spaces": lines("{u}\t{v}").replace("\t", " ", 1),
    "empty weights": "source,target,weight\n" + lines("{u},{v},"),
    "short rows": "source,target,note\n" + lines("{u},{v}"),
    "Ctrl-Z": lines("{u},{v}") + "\x1a",
    "lines in a note": "source,target,note\n" + lines('{u},{v},"one\n# two, ""three"""'),
}


@pytest.mark.parametrize("name", WITH_WEIGHTS | WITHOUT_WEIGHTS)
def test_what_programs_write_gives_the_clean_graph(name):
    graph = read_from((WITH_WEIGHTS | WITHOUT_WEIGHTS)[name])
    assert listed(graph) == (WEIGHTED if name in WITH_WEIGHTS else PAIRS)


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("data", [True, False, ["weight"]])
def test_what_networkx_writes(delimiter, data):
    graph, file = nx.DiGraph(), io.BytesIO()
    graph.add_weighted_edges_from([(u, v, np.float64(w)) for u, v, w in WEIGHTED], kind="a, b")
    nx.write_edgelist(graph, file, delimiter=delimiter, data=data)
    assert listed(read_from(file.getvalue())) == (WEIGHTED if data else PAIRS)
    assert listed(read_from("a b {} \nb c {} \n")) == [("a", "b"), ("b", "c")]
    assert listed(read_from("a b {}\nb c {'weight': 3}\n")) == [("a", "b", 1), ("b", "c", 3)]


@pytest.mark.parametrize(
    "edges",
    [
        [("a", "b")],
        [("a", "b"), ("c", "d"), ("d", "e")],
        [("u", "v"), ("w", "x")],
        [("node1", "node2"), ("node3", "node4")],
        [("GeneA", "GeneB"), ("GeneC", "GeneD")],
        [("0", "1"), ("2", "3"), ("3", "4")],
        [("hub", "1"), ("hub", "2"), ("hub", "3")],
        [("alice", "bob"), ("007", "7")],
        [("a", "x"), ("b", "1"), ("c", "2")],
        [("[[a]]", "[[b]]"), ("[[b]]", "<c>")],
        [("root", "0"), ("0", "1"), ("0", "2")],
        [("Ann Lee", "Bob Ray"), ("Bob Ray", "Cy Young")],
        [("Doe, J.", "Roe, R."), ("Roe, R.", 'The "Kid"')],
        [("C#", "=1+1"), ("nan", "C#"), ("null", "nan"), ("O'Neil", "5%")],
        [("https://a.org/?x=1;y", "https://b.org/#top"), ("https://b.org/#top", "c")],
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t ")
def test_names_stay_as_typed_and_the_first_edge_is_no_header(edges, delimiter):
    def field(name):
        return '"' + name.replace('"', '""') + '"' if {delimiter, '"'} & set(name) else name

    assert listed(read_from("\n".join(delimiter.join(map(field, e)) for e in edges))) == edges


def test_a_header_in_any_words_shows_above_numbers():
    assert listed(read_from("foo,bar\n1,2\n2,3\n")) == [("1", "2"), ("2", "3")]
    assert listed(read_from("0,1\nAnn,Bob\nBob,Cy\n")) == [("Ann", "Bob"), ("Bob", "Cy")]
    assert listed(read_from("0,1,2\n0,1,0.5\n")) == [("0", "1", 0.5)]
    assert listed(read_from("source,target\nsource,sink\n")) == [("source", "sink")]


def test_spaces_and_the_form_of_accents_do_not_part_a_name():
    assert read_from("Zoë,a\n Zoe\u0308 ,b\n").names == ["Zoë", "a", "b"]


@pytest.mark.parametrize("delimiter", ", \t")
def test_a_no_break_space_in_a_name_is_a_space(delimiter):
    text = 'New\xa0York,a\n"New York",b\n'.replace(",", delimiter)
    assert listed(read_from(text)) == [("New York", "a"), ("New York", "b")]
    assert listed(read_from("a\xa0b\nb\xa0c\n")) == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize("delimiter", ", \t;")
def test_a_backslash_escapes_a_quote_as_in_r_but_may_end_a_name(delimiter):
    text = r'"a \"x, y\""|"b"' + "\n" + r'"C:\"|"b"' + "\n" + r'"b"|"\"c\""'
    assert read_from(text.replace("|", delimiter)).names == ['a "x, y"', "b", "C:\\", '"c"']


def test_direction_loops_and_repeats_reach_the_graph():
    text = "a,b\nb,a\na,b\nc,c\n"
    graph = read_from(text)
    assert (len(graph.names), graph.self_loops, graph.repeats, graph.both_ways) == (3, 1, 1, 1)
    assert listed(read_from(text, directed=True)) == [("a", "b"), ("b", "a")]


COUNTED = "".join(f"{row},{row % 7},{row % 5 + 7}\n" for row in range(35))
AMBIGUOUS = [
    ('a,b,"1,200"\n', "line 1 .* decimal=','", {"decimal": "."}, ("a", "b", 1200)),
    ("a;b;1.200\nb;c;35\n", "line 1 .*--decimal", {"decimal": ","}, ("a", "b", 1200)),
    ("a,b,x;y\nb,c,x;z\n", "line 1 .*--delimiter", {"delimiter": ","}, ("a", "b")),
    ("a qq b\nc qq d\n", "line 1 .*--columns", {"columns": "1,3"}, ("a", "b")),
    ("p,q,r\n1,2,3\n4,3,5\n", "line 2 .*--columns", {"columns": ["Q", "r"]}, ("2", "3")),
    (COUNTED, "line 1 .*--columns", {"columns": (2, 3)}, ("0", "7")),
    ("wer,wen\nAl,Bo\nBo,Cy\n", "line 1 .*--header", {"header": True}, ("Al", "Bo")),
    ("from,to\n", "line 1.*--no-header", {"header": False}, ("from", "to")),
    ("#ai,b\nb,#ml\n", "line 1 .*--comments", {"comments": ""}, ("#ai", "b")),
    ("#ai,#ml\n", "no edges.*--comments", {"comments": ""}, ("#ai", "#ml")),
    ("a,b # why\n", "line 1 .*--comments", {"comments": "#"}, ("a", "b")),
    ("3 3 2\n1 2\n2 3\n", "line 1 .*--skip", {"skip": 1}, ("1", "2")),
    ("a,b,-1\n", "line 1 .*--columns", {"columns": "1,2"}, ("a", "b")),
    ("a:b\n", "line 1 .*--delimiter", {"delimiter": ":"}, ("a", "b")),
]


@pytest.mark.parametrize(("text", "message", "options", "first"), AMBIGUOUS)
def test_the_option_that_a_refusal_names_settles_it(text, message, options, first):
    with pytest.raises(ValueError, match=message):
        read_from(text)
    assert listed(read_from(text, **options))[0] == first


@pytest.mark.parametrize(
    ("text", "warning", "options"),
    [
        ("My friends\n" + lines("{u},{v}"), "line 1 ('My friends') was skipped", {"skip": 1}),
        ("from,to,km\n" + lines("{u},{v},{w}"), "columns='1,2,3'", {"columns": "from,to"}),
        ("#old,edge\n" + lines("{u},{v}"), "taken as a comment", {"comments": "#"}),
    ],
)
def test_a_likely_guess_warns_until_an_option_confirms_it(text, warning, options):
    assert listed(read_from(text, warns=warning)) == listed(read_from(text, **options)) == PAIRS


def test_suspicious_names_are_kept_with_a_warning():
    assert len(read_from("Al,Bo\nCy,Di\nDi,Ed\n", warns="line 1 is a header or").names) == 5
    assert read_from("1,2.0\n2,3.0\n", warns="'2.0' and '2'").names == ["1", "2.0", "2", "3.0"]


@pytest.mark.parametrize("weight", ["-1", "NaN", "inf", "1e999", "NA", "", "#DIV/0!", "about 2"])
@pytest.mark.parametrize("line", [2, 4])
def test_a_bad_weight_is_refused_with_its_line(weight, line):
    rows = ["# first", "a,b,1", "c,d,2", "d,e,3"]
    rows[line - 1] = rows[line - 1][:4] + weight
    with pytest.raises(ValueError, match=f"line {line} has .*weight"):
        read_from("\n".join(rows))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no edges"),
        ("a,b\nc\nb,d\n", "line 2 .* 1 field"),
        ("a,b\nb,c,d\nb,d\n", "line 2 .* 3 fields"),
        ("a b\nNew York b\nb d\n", "line 2 .* 3 fields"),
        (",b\nb,c\n", "line 1 lacks the name"),
        ("from,to,weight\na,b,1,5\nb,c,2,5\n", "line 2 .* 4 fields"),
        ("from,to,weight\na,b,1\nTotal,,1\n", "line 3 lacks the name"),
        ('a,b\n"c,d\ne,f\n"g,h\n', "line 2 .* opens a quote"),
        ("a;b;1,5\nb;c;2.5\n", "line 2 .* decimal mark is ','"),
        (",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "adjacency matrix"),
        ("0 1 1 0\n1 0 0 0\n1 0 0 1\n0 0 1 0\n", "adjacency matrix"),
        pytest.param("a," * 2000, "limit of 1,000 columns", id="wide"),
        pytest.param("a,b\n" * 5000 + "c, \n", "line 5001 lacks", id="late"),
        pytest.param("a,b\n" + "c" * 2**21, "line 2 is longer", id="long"),
    ],
)
def test_a_broken_table_is_refused_with_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        read_from(text)


def test_rows_beyond_the_sample_are_checked_and_can_settle_the_decimal_mark():
    text = "".join(f"n{row}\tn{row + 1}\t1.200\n" for row in range(1500))
    assert set(read_from(text).weights.tolist()) == {1.2}
    assert set(read_from(text + "a\tb\t0,5\n").weights.tolist()) == {1200, 0.5}
    with pytest.raises(ValueError, match="line 1501 "):
        read_from(text + "a\tb\n")


@pytest.mark.parametrize("limit", ["MAX_EDGES", "MAX_NODES"])
def test_a_table_stops_at_its_limits(monkeypatch, limit):
    monkeypatch.setattr(building, limit, 2)
    with pytest.raises(ValueError, match="passes the limit of 2"):
        read_from(lines("{u},{v}"))


def test_a_delimiter_may_be_several_characters():
    text = '1::1193::5::978300760\n2::a "b: c::3::978302109\n'
    with pytest.raises(ValueError, match="--delimiter"):
        read_from(text.replace('a "b: c', "661"))
    assert listed(read_from(text, delimiter="::")) == [("1", "1193", 5), ("2", 'a "b: c', 3)]


def test_the_lower_row_of_a_header_names_the_columns():
    text = "Group A,,Group B\ncustomer,product,quantity\nC1,tea,2\nC2,tea,3\nC2,milk,1\n"
    graph = read_from(text, warns="under 'quantity' were left out")
    assert listed(graph) == [("C1", "tea"), ("C2", "tea"), ("C2", "milk")]
    with pytest.raises(ValueError, match=r"column 2 has no heading.*--skip"):
        read_from("Group A,,Group B\ncustomer,product,shop\nC1,tea,Ely\nC2,tea,Rye\n")
