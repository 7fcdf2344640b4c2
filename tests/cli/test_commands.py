import csv
import os
import shlex
import subprocess
import sys

import networkx as nx
import pytest
import torch

import torch_semiriem as sr
from tests.integration.two_processes import LOOPBACK, torchrun
from torch_semiriem import cli


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = ["source,target", "007,7", "7,NA", "NA,=b$_$", "=b$_$,007", "NA,NA", "007,end"]
    (tmp_path / "edges.csv").write_text("\n".join(rows))

    def run(line):
        cli.main(shlex.split(line))
        return capsys.readouterr()

    return run


def test_embeds_saves_draws_and_looks_up(run, tmp_path):
    out, err = run("embed edges.csv --dim 3 --epochs 100 -o a.pt --output a.csv --plot")
    assert out.startswith("Minkowski(1, 2): MAP 1.0000")
    assert "5 nodes, 5 edges, undirected; 1 self-loop dropped" in err
    assert "compiling" in err
    assert (tmp_path / "edges-points.png").read_bytes().startswith(b"\x89PNG")
    rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert [row[0] for row in rows] == ["name", "007", "7", "NA", "'=b$_$", "end"]
    found = [line.split("\t")[0] for line in run("nearest a.pt 7 -k 2").out.splitlines()]
    assert sorted(found) == ["007", "NA"]


@pytest.mark.parametrize(
    "space", [sr.DeSitter(3), sr.Product(sr.Minkowski(1, 0), sr.Hyperbolic(2))]
)
def test_a_directed_edge_leads_to_the_future_of_a_space_given_by_its_repr(run, space, tmp_path):
    (tmp_path / "order.txt").write_text("a b\nb c\na c\nd c\n")
    run(f"embed order.txt --directed --space '{space}' --epochs 100 --seed 3")
    found = sr.graph.Embedding.load("order-points.pt")
    graph = sr.graph.read("order.txt", directed=True)
    assert torch.equal(found.points, sr.graph.embed(graph, space, epochs=100, seed=3).points)
    assert space.precedence(found.points[0], found.points[2]) > 0


@pytest.mark.parametrize(
    ("graph", "verdict"),
    [
        (nx.cycle_graph(12), "does not help"),
        (nx.transitive_closure_dag(nx.balanced_tree(4, 3, nx.DiGraph)).to_undirected(), "helps"),
    ],
)
def test_compare_says_whether_time_helps_and_its_advice_runs(run, graph, verdict):
    nx.write_edgelist(graph, "graph.txt", data=False)
    *table, last = run("compare graph.txt --dim 3 --epochs 60").out.splitlines()
    assert len(table) == 6
    assert f"a time axis {verdict} here" in last
    assert last.startswith("euclidean") == (verdict == "does not help")
    assert "MAP" in run("embed graph.txt " + last.partition("embed with")[2]).out


def test_compare_calls_a_lead_on_few_edges_a_tie(run):
    nx.write_edgelist(nx.complete_graph(6), "graph.txt", data=False)
    header, *_, last = run("compare graph.txt --task predict --epochs 5").out.splitlines()
    assert "validation MRR  test: MAP" in header
    assert last.startswith("euclidean is the simplest of 5 spaces that tie within noise (0.258")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("embed missing.csv", "missing.csv: No such file"),
        ("embed edges.csv --output edges.csv", "would overwrite"),
        ("embed edges.csv --output points.txt", "must end in .pt or .csv"),
        ("embed edges.csv --output nowhere/points.pt", "a folder that exists"),
        ("embed edges.csv --space torus", "is no space"),
        ("embed edges.csv --space 'exit(0)'", "is no space"),
        ("embed edges.csv --space 'Hyperbolic(3)' --dim 4", "drop --dim"),
        ("embed edges.csv --dim 0", "--dim must be at least 1"),
        ("embed edges.csv --dim four", "invalid int value"),
        ("embed edges.csv --epochs 0", "epochs must be at least 1"),
        ("nearest edges.csv 7", "not an embedding saved as .pt"),
        ("", "required"),
    ],
)
def test_bad_input_ends_in_one_line_and_writes_nothing(run, line, message, capsys, tmp_path):
    with pytest.raises(SystemExit) as stop:
        run(line)
    out, err = capsys.readouterr()
    assert stop.value.code in (1, 2)
    assert (out, err.count("semiriem: error:")) == ("", 1)
    assert message in err.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["edges.csv"]


def test_a_name_cannot_steer_the_terminal_and_may_be_a_number(run):
    sr.graph.Embedding([7, "\x1b[2J\n"], torch.eye(2), sr.Minkowski(0, 2)).save("a.pt")
    assert run("nearest a.pt 7").out == "\\x1b[2J\\n\t2\n"


def test_the_module_runs_and_its_help_has_an_example_and_the_direction():
    words = [sys.executable, "-m", "torch_semiriem", "embed", "--help"]
    text = subprocess.check_output(words, text=True, timeout=120)
    assert "semiriem embed edges.csv" in text
    assert "an edge from u to v" in text


def test_under_torchrun_one_process_reports_and_saves(run):
    command = [sys.executable, *torchrun(), "-m", "torch_semiriem", "embed", "edges.csv"]
    done = subprocess.run(
        command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("MAP 1.0000") == done.stderr.count("saved edges-points.pt") == 1
    assert len(sr.graph.Embedding.load("edges-points.pt").names) == 5
