import csv
import functools
import itertools
import json
from pathlib import Path

import pytest

import torch_semiriem as sr

NAMES = ["=1+1", "\x1b[2J", *(f"{number:03}" for number in range(22))]
FIT = sr.graph.LinkModel.fit


@pytest.fixture
def teams(run):
    """Four teams of six, in which all know each other but the first two."""
    pairs = [(u, v) for u, v in itertools.combinations(range(24), 2) if u // 6 == v // 6]
    Path("teams.csv").write_text("".join(f"{NAMES[u]},{NAMES[v]}\n" for u, v in pairs[1:]))


@pytest.mark.slow
def test_lists_the_missing_edge_first_with_its_names_as_text(run, teams):
    out, err = run("predict teams.csv -k 3 -o a.csv")
    lines, rows = out.splitlines(), list(csv.reader(Path("a.csv").read_text().splitlines()))
    assert (len(lines), len(rows), rows[0]) == (3, 4, ["source", "target", "chance"])
    assert lines[0].split("\t") == ["=1+1", "\\x1b[2J", f"{float(rows[1][2]):.6g}"]
    assert rows[1][:2] == ["'=1+1", "\x1b[2J"]
    assert "hidden edges: MRR" in err and "resource allocation: MRR" in err


@pytest.mark.slow
def test_the_flags_reach_the_model_and_a_large_k_lists_all(run, teams, monkeypatch):
    monkeypatch.setattr(sr.graph.LinkModel, "fit", functools.partial(FIT, geometry=False))
    out, err = run("predict teams.csv --directed --node 003 --seed 4 -k 999 --json")
    record, model = (
        json.loads(out),
        FIT(sr.graph.read("teams.csv", directed=True), seed=4, geometry=False),
    )
    assert [tuple(row.values()) for row in record["missing"]] == model.top(99, node="003")
    assert record["check"]["resource_allocation"]["mrr"] == model.check.resource_allocation.mrr
    assert "only 23 pairs" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("teams.csv --node 0003", "no node is named '0003'; is it '003'"),
        ("teams.csv -k 0", "-k must be at least 1"),
        ("teams.csv -o teams.csv", "would overwrite the edges"),
        ("teams.csv -o a.pt", "must end in .csv"),
        ("edges.csv", "too small"),
    ],
)
def test_bad_input_is_refused_before_any_training(fail, teams, monkeypatch, flags, message):
    monkeypatch.setattr(sr.SemiRiemAdam, "step", None)
    assert message in fail(f"predict {flags}")[2]


def test_too_long_a_list_is_refused_before_the_fit(fail, monkeypatch):
    monkeypatch.setattr(sr.graph.LinkModel, "fit", None)
    Path("path.csv").write_text("".join(f"{node},{node + 1}\n" for node in range(4000)))
    assert "ask for at most 5,000,000" in fail("predict path.csv -k 6000000")[2]


@pytest.mark.slow
def test_a_bipartite_graph_gets_pairs_in_the_order_of_its_columns(run, monkeypatch):
    monkeypatch.setattr(sr.graph.LinkModel, "fit", functools.partial(FIT, geometry=False))
    pairs = [
        (u, v) for u, v in itertools.product(range(12), repeat=2) if u // 4 == v // 4 and u != v
    ]
    Path("likes.csv").write_text("user,item\n" + "".join(f"u{u},i{v}\n" for u, v in pairs))
    assert "pass --bipartite" in run("predict likes.csv").err
    out, err = run("predict likes.csv --bipartite -k 999")
    assert [(line[0], line.split()[1][0]) for line in out.splitlines()] == [("u", "i")] * 108
    assert "paths of three: MRR" in err and "resource allocation" not in err
