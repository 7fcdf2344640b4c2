import csv
import io
import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_semiriem as sr
from tests.integration.two_processes import LOOPBACK, torchrun
from torch_semiriem.graph.links import ResourceAllocation


@pytest.mark.slow
def test_embeds_saves_draws_and_looks_up(run, tmp_path):
    out, err = run("embed edges.csv --dim 3 --epochs 100 -o a.pt --output a.csv --plot")
    assert out.startswith("Minkowski(1, 2): MAP 1.0000")
    assert "5 nodes, 5 edges, undirected; 1 self-loop dropped" in err
    assert (tmp_path / "edges-points.png").read_bytes().startswith(b"\x89PNG")
    rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert [row[0] for row in rows] == ["name", "007", "7", "NA", "'=b$_$", "end"]
    found = [line.split("\t")[0] for line in run("nearest a.pt 7 -k 2").out.splitlines()]
    assert sorted(found) == ["007", "NA"]


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_the_flags_that_compare_prints_give_the_same_points(run, tmp_path):
    rows = (f"{row}\t{u}\t{v}\n" for row, (u, v) in enumerate(nx.karate_club_graph().edges))
    (tmp_path / "club.txt").write_text("A title\n- a remark\nrow\tfrom here\tto\n" + "".join(rows))
    reading = "--skip 1 --comments=- --delimiter '\t' --columns 'to,from here' --header --directed"
    advice = run(f"compare club.txt --dim 2 --epochs 5 --seed 7 -o a.csv {reading}").out
    run("embed club.txt -o b.csv " + advice.partition("embed with")[2])
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_compare_scores_resource_allocation_on_the_same_held_out_edges(run):
    nx.write_edgelist(nx.connected_caveman_graph(5, 6), "graph.txt", data=False)
    record = json.loads(run("compare graph.txt --task predict --epochs 1 --seed 3 --json").out)
    seen, test = sr.graph.split(sr.graph.read("graph.txt"), seed=3)
    index = ResourceAllocation(sr.graph.split(seen, seed=3)[0])
    wanted = sr.graph.evaluate(index, test, known=seen)
    assert sr.graph.Scores(**record["resource_allocation"]["scores"]) == wanted
    assert record["choice"] in record["candidates"]


@pytest.mark.slow
def test_compare_gives_the_order_of_a_path_its_due(run):
    nx.write_edgelist(nx.path_graph(30), "path.txt", data=False)
    record = json.loads(run("compare path.txt --directed --epochs 60 --json").out)
    found = {(one["space"], one["likelihood"]): one for one in record["candidates"]}
    assert (len(found), record["time_helps"]) == (8, True)
    assert record["choice"] == found["minkowski", "order"]
    assert found["minkowski", "order"]["merit"] == found["minkowski", "order"]["scores"]["auc"] == 1
    for space in ("minkowski", "anti-de-sitter"):
        assert (space, "fermi-dirac") in found
    closed = found["cylinder", "fermi-dirac"]
    again = json.loads(run(f"embed path.txt --json {shlex.join(closed['flags'])}").out)
    assert again["scores"] == closed["scores"]


def test_compare_calls_a_lead_on_few_edges_a_tie(run):
    nx.write_edgelist(nx.complete_graph(6), "graph.txt", data=False)
    header, *_, index, last = run("compare graph.txt --task predict --epochs 5").out.splitlines()
    assert "validation MRR  test: MAP" in header
    assert index.startswith("resource allocation")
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
        ("embed edges.csv --dim 100000", "at most 20,000"),
        ("embed edges.csv --space 'Minkowski(1, 100000)'", "at most 20,000"),
        ("embed edges.csv --space euclidean --view spacetime", "one time direction"),
        ("embed edges.csv --color-by missing.csv", "missing.csv: No such file"),
        ("embed edges.csv --format gml", "GML"),
        ("embed edges.csv '\x1b[2J'", "unrecognized arguments: \\x1b[2J"),
        ("embed edges.csv --space cylinder --dim 1", "needs a --dim above 1"),
        ("embed edges.csv --directed --space euclidean --likelihood fermi-dirac", "no single time"),
        ("embed edges.csv --dim four", "invalid int value"),
        ("embed edges.csv --epochs 0", "epochs must be at least 1"),
        ("nearest edges.csv 7", "not an embedding saved as .pt"),
        ("", "required"),
    ],
)
def test_bad_input_ends_in_one_line_and_writes_nothing(fail, line, message, tmp_path):
    status, out, complaint = fail(line)
    assert (status in (1, 2), out) == (True, "")
    assert message in complaint
    assert [path.name for path in tmp_path.iterdir()] == ["edges.csv"]


def test_a_name_cannot_steer_the_terminal_and_may_be_a_number(run):
    sr.graph.Embedding([7, "\x1b[2J\n"], torch.eye(2), sr.Minkowski(0, 2)).save("a.pt")
    assert run("nearest a.pt 7").out == "\\x1b[2J\\n\t2\n"
    rows = [{"name": "\x1b[2J\n", "score": 2.0}]
    out = run("nearest a.pt 7 --json").out
    assert out.strip().isprintable() and json.loads(out) == {"name": "7", "nearest": rows}
    assert json.loads(run("nearest a.pt '\x1b[2J\n' --json").out)["nearest"][0]["name"] == "7"


def test_json_is_all_that_is_printed_and_quiet_spares_the_notes(run):
    out, err = run("embed edges.csv --epochs 5 --json --quiet --col 1,2")
    record, graph = json.loads(out), sr.graph.read("edges.csv")
    scores = sr.graph.evaluate(sr.graph.Embedding.load(*record["saved"]), graph)
    assert (record["nodes"], record["space"], err) == (5, "Minkowski(1, 3)", "")
    assert (record["scores"]["map"], record["scores"]["auc"]) == (scores.map, scores.auc)


@pytest.mark.parametrize(("is_terminal", "flag"), [(False, ""), (True, ""), (True, "--quiet")])
def test_only_a_terminal_gets_a_progress_bar(run, monkeypatch, is_terminal, flag):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    err = run(f"embed edges.csv --epochs 2 {flag}").err
    assert ("\r" in err) == ("compiling" in err) == (is_terminal and not flag)
    assert ("training in Minkowski(1, 3)" in err) == (not flag)


def test_ctrl_c_is_one_line_and_the_same_command_resumes(run, fail):
    line, steps = "embed edges.csv --epochs 5 --checkpoint run.pt", []

    def interrupt(*_):
        steps.append(None)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with register_optimizer_step_post_hook(interrupt):
            assert fail(line) == (130, "", "semiriem: stopped; the same command resumes")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert "resuming from run.pt" in run(line).err
    assert "but a checkpoint" in fail("nearest run.pt 7")[2]


def test_a_reader_that_has_had_enough_is_no_error(run, monkeypatch, capsys):
    sr.graph.Embedding("ab", torch.eye(2), sr.Minkowski(0, 2)).save("a.pt")
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with pytest.raises(SystemExit, match="141"):
            run("nearest a.pt a")
    assert capsys.readouterr().err == ""


def test_a_lack_of_memory_is_one_line(fail, monkeypatch):
    monkeypatch.setattr(sr.graph, "embed", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    assert "out of memory" in fail("embed edges.csv")[2]


@pytest.mark.slow
def test_the_module_runs_and_its_help_has_an_example_and_the_direction():
    words = [sys.executable, "-m", "torch_semiriem", "embed", "--help"]
    text = subprocess.check_output(words, text=True, timeout=120)
    assert "semiriem embed edges.csv" in text
    assert "an edge from u to v" in text


@pytest.mark.slow
def test_under_torchrun_one_process_reports_and_saves(run):
    command = [sys.executable, *torchrun(), "-m", "torch_semiriem", "embed", "edges.csv"]
    done = subprocess.run(
        command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("MAP 1.0000") == done.stderr.count("saved edges-points.pt") == 1
    assert len(sr.graph.Embedding.load("edges-points.pt").names) == 5


def test_nodes_that_are_added_to_numbered_ones_get_numbers(run):
    sr.graph.Embedding(range(3), torch.eye(3), sr.Minkowski(1, 2)).save("old.pt")
    Path("new.csv").write_text("3,0\n04,3\n")
    run("place old.pt new.csv -o more.pt")
    assert sr.graph.Embedding.load("more.pt").names == [0, 1, 2, 3, "04"]
    assert "lacks 2 of the 3 nodes" in run("embed new.csv --init old.pt --epochs 1").err


@pytest.mark.slow
def test_time_does_not_help_to_predict_a_random_directed_graph(run):
    nx.write_edgelist(nx.gnp_random_graph(30, 0.12, 1, True), "random.txt", data=False)
    command = "compare random.txt --directed --dim 2 --epochs 10 --task predict --json"
    assert not json.loads(run(command).out)["time_helps"]


@pytest.mark.parametrize(
    ("text", "flags", "summary"),
    [
        (
            "A title\nweight,to,from\n1.5,Bob,Ann\n2,Cy,Bob\n",
            "",
            "header on line 2; edges from line 3; source: column 3 ('from'); target: column 2 "
            "('to'); weight: column 1 ('weight'); first edge: 'Ann' to 'Bob', with weight 1.5",
        ),
        (
            "# A remark\n1 2\n2 3\n",
            "",
            "no header; edges from line 2; source: column 1; target: column 2; weight: none; "
            "first edge: '1' to '2'",
        ),
        ("# x\n# from to\n\n1 2\n", "", "header on line 2; edges from line 4; source: column 1 ("),
        ("a b {'weight': 2}\n", "", "no header; edges from line 1; source: column 1; target: "),
        (
            ",e1,e2\nann,0,1\n",
            "--format matrix --bipartite",
            "header on line 1; row names in column 1; first edge: 'ann' to 'e2'",
        ),
        ("p sp 3 1\na 2 3 1\n", "", "first edge: '2' to '3'"),
    ],
)
def test_the_command_says_how_it_read_the_file(run, text, flags, summary):
    Path("graph.txt").write_text(text)
    assert f"graph.txt: {summary}" in run(f"embed graph.txt --epochs 1 {flags}").err


def test_a_name_that_the_pipe_cannot_encode_is_escaped(run, monkeypatch):
    sr.graph.Embedding(["é", "Łukasz"], torch.eye(2), sr.Minkowski(0, 2)).save("a.pt")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        run("nearest a.pt é")
    assert pipe.buffer.getvalue() == b"\\u0141ukasz\t2\n"


def test_saved_points_remember_that_their_graph_was_bipartite(run):
    Path("old.csv").write_text("user,item\n1,1\n1,2\n2,1\n2,3\n3,2\n")
    Path("new.csv").write_text("user,item\n4,2\n")
    assert "bipartite (3 + 3)" in run("embed old.csv --bipartite --epochs 5 -o a.pt").err
    assert json.loads(run("place a.pt new.csv -o b.pt --json").out)["placed"] == ["left:4"]
    found = sr.graph.Embedding.load("b.pt")
    assert found.sides.tolist() == [name.startswith("right") for name in found.names]
