"""The example with a made-up encoder. tests/frameworks runs it with a real one."""

import sys

import pytest
import torch

from tests import made_up_wordnet
from tests.scripts import load_example

example, data = load_example("taxonomy"), load_example("taxonomy_data")
REAL_ENCODER = data.Encoder
ZOO = "border collie,dog\nbeagle,dog\ndog,animal\ndog,pet\ncat,animal\ncar,vehicle\nvan,vehicle\n"


class BagOfWords:
    """Each word of a name, by its place, has a random vector. `encoded` counts the names."""

    encoded = 0

    def __init__(self, name, device):
        self.name = name

    def fingerprint(self):
        return self.name.encode()

    def __call__(self, texts, progress=False):
        BagOfWords.encoded += len(texts)

        def vector(place, word):
            generator = torch.Generator().manual_seed(1000 * sum(word.encode()) + place)
            return torch.randn(24, generator=generator)

        return torch.stack([sum(map(vector, range(9), text.split())) for text in texts])


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(data, "Encoder", BagOfWords)
    monkeypatch.setattr(BagOfWords, "encoded", 0)
    wordnet = made_up_wordnet.write(tmp_path / "wordnet", made_up_wordnet.tree(5, 3))
    common = ["--wordnet", wordnet, "--cache", tmp_path / "cache", "--steps", 60]
    return lambda *options: example.main(list(map(str, [*common, *options])))


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "own.csv").write_text(text, "utf-8")
        return tmp_path / "own.csv"

    return write


@pytest.mark.parametrize(
    "options", [*(["--space", name] for name in example.SPACES), ["--no-shifts"]]
)
def test_unseen_names_find_their_ancestors(run, options, capsys):
    score = run(*options, "--ask", "entity 3 1 2", "--top", 3)
    assert score > 0.9
    printed = capsys.readouterr().out
    assert f"MAP of 12 unseen leaves, among 31 inner concepts: {score:.3f}" in printed
    answers = printed.partition("entity 3 1 2: ")[2].strip().split(", ")
    assert sorted(answers) == ["entity.n.01", "entity_3.n.01", "entity_3_1.n.01"]


def test_training_never_reads_the_ancestors_of_an_unseen_leaf(tmp_path):
    taxonomy = data.read_wordnet(folder=made_up_wordnet.write(tmp_path, made_up_wordnet.tree(5, 2)))
    encodings, (seen, unseen) = torch.randn(31, 8), example.split(taxonomy)
    moved = taxonomy.pairs.clone()
    moved[torch.isin(moved[:, 0], unseen), 1] = 0
    assert not torch.equal(moved, taxonomy.pairs)
    states = []
    for each in taxonomy, taxonomy._replace(pairs=moved):
        torch.manual_seed(0)
        model = example.Model(each, encodings, example.Cones(example.SPACES["minkowski"](4)), 4)
        example.train(model, seen, steps=5)
        states.append(model.state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_the_score_is_the_average_precision_with_ties_counted_against(file):
    taxonomy = data.read_file(file(ZOO))
    scores = {"dog": 3.0, "vehicle": 2.0, "animal": 2.0, "pet": 1.0}

    def margins(general, specific):
        column = torch.tensor([scores[taxonomy.names[i]] for i in model.inner])
        return column[:, None].expand(-1, len(specific))

    model = example.Model(taxonomy, torch.randn(len(taxonomy.names), 3), margins, 2)
    concepts = torch.tensor([taxonomy.names.index(name) for name in ("beagle", "car")])
    expected = ((1 + 2 / 3 + 3 / 4) / 3 + 1 / 3) / 2
    assert example.mean_average_precision(model, concepts) == pytest.approx(expected)


def test_encodings_are_cached_for_each_model_and_a_damaged_file_is_made_again(run, tmp_path):
    scores = [run("--steps", 2), run("--steps", 2)]
    assert BagOfWords.encoded == 156
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes()[:100])
    assert scores == [run("--steps", 2)] * 2
    run("--steps", 2, "--model", "another")
    assert BagOfWords.encoded == 3 * 156


def swapped(text):
    return "".join(",".join(line.split(",")[::-1]) + "\n" for line in text.splitlines())


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ZOO, []),
        (ZOO.replace(",", "\t"), []),
        ("child,parent\n" + ZOO, []),
        ("Parent,Child\n" + swapped(ZOO), []),
        (swapped(ZOO), ["--columns", "2,1"]),
        ("name;kind of\n" + ZOO.replace(",", ";"), ["--header", "--delimiter", ";"]),
    ],
)
def test_it_learns_a_file_of_children_and_parents(run, file, text, options, capsys):
    assert run(file(text), *options, "--top", 3, "--ask", "border collie") is None
    printed = capsys.readouterr().out
    assert "'border collie' is a kind of 'dog'" in printed
    answers = printed.partition("border collie: ")[2].strip().split(", ")
    assert sorted(answers) == ["animal", "dog", "pet"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (swapped(ZOO), "'dog' is a kind of 'border collie'. Give the columns"),
        (ZOO + "animal,beagle\n", "form a cycle"),
        ("dog,animal\ncat,animal\n", "nothing to rank"),
        ("dog,dog\n", "no child with a parent"),
        ("", "own.csv"),
    ],
)
def test_a_file_that_is_no_taxonomy_gets_a_message(run, file, text, message, capsys):
    with pytest.raises(SystemExit, match="1"):
        run(file(text))
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--steps", 0], "--steps must be positive"),
        (["--lr", "nan"], "--lr must be positive"),
        (["--dimension", 1], "--dimension must be at least 2"),
        (["--device", "abacus"], "--device abacus cannot be used"),
        (["--wordnet", "nowhere"], "wordnet-base"),
        (["nowhere.csv"], "nowhere.csv"),
        (["--cache", __file__], "test_taxonomy.py"),
    ],
)
def test_bad_options_get_a_message(run, options, message, capsys):
    with pytest.raises(SystemExit):
        run(*options)
    assert message in capsys.readouterr().err
    assert BagOfWords.encoded == 0


def test_without_transformers_it_names_the_extra(run, monkeypatch, capsys):
    monkeypatch.setattr(data, "Encoder", REAL_ENCODER)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(SystemExit, match="1"):
        run()
    assert ".[taxonomy]" in capsys.readouterr().err
