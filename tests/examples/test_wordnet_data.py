import shutil

import pytest

from tests import made_up_wordnet
from tests.scripts import load_example

reader = load_example("wordnet_data")
ANCESTORS = {
    "animal.n.01": {"entity.n.01"},
    "pet.n.01": {"entity.n.01"},
    "bank.n.02": {"entity.n.01"},
    "dog.n.01": {"animal.n.01", "pet.n.01", "entity.n.01"},
    "sea_lion.n.01": {"animal.n.01", "entity.n.01"},
    "rex.n.01": {"dog.n.01", "animal.n.01", "pet.n.01", "entity.n.01"},
    "bank.n.01": {"pet.n.01", "entity.n.01"},
}


@pytest.fixture
def folder(tmp_path):
    return made_up_wordnet.write(tmp_path / "wordnet")


def by_name(names, links):
    found = {}
    for node, above in links.tolist():
        found.setdefault(names[node], set()).add(names[above])
    return found


def ancestors(folder, subtree="entity.n.01"):
    names, pairs, _ = reader.read_hierarchy(subtree, folder)
    return by_name(names, pairs)


def test_reads_the_closure_and_the_direct_links(folder):
    names, pairs, edges = reader.read_hierarchy(folder=folder)
    assert by_name(names, pairs) == ANCESTORS
    assert pairs.tolist() == sorted(pairs.tolist())
    assert (len(names), len(pairs), len(edges)) == (8, 14, 8)
    assert by_name(names, edges)["dog.n.01"] == {"animal.n.01", "pet.n.01"}


def test_a_subtree_drops_the_ancestors_outside_it(folder):
    assert ancestors(folder, " Pet.n.01") == {
        "dog.n.01": {"pet.n.01"},
        "rex.n.01": {"dog.n.01", "pet.n.01"},
        "bank.n.01": {"pet.n.01"},
    }
    leaf = reader.read_hierarchy("sea lion.n.01", folder)
    assert (leaf.names, leaf.pairs.shape) == (["sea_lion.n.01"], (0, 2))


def test_an_unknown_synset_gets_a_suggestion(folder):
    with pytest.raises(ValueError, match=r"Did you mean animal\.n\.01"):
        ancestors(folder, "animals")


def test_finds_nltk_data_zipped_or_not(tmp_path):
    plain = made_up_wordnet.write(tmp_path / "corpora" / "wordnet")
    assert ancestors(tmp_path) == ANCESTORS
    archive = shutil.make_archive(plain, "zip", plain.parent, "wordnet")
    shutil.rmtree(plain)
    assert ancestors(tmp_path) == ancestors(archive) == ANCESTORS


def test_a_missing_database_says_how_to_get_it(tmp_path, capsys):
    with pytest.raises(SystemExit, match="1"):
        reader.main(["--wordnet", str(tmp_path)])
    assert "apt-get install wordnet-base" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\n\n"])
def test_reads_copies_saved_by_an_editor(folder, encoding, newline):
    for path in folder.iterdir():
        text = path.read_text().replace("a gloss", "a café").replace("\n", newline)
        path.write_bytes(text.encode(encoding))
    assert ancestors(folder) == ANCESTORS


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("data.noun", lambda text: "", "holds no synsets"),
        ("data.noun", lambda text: text[:-60], "line 10, is not in WordNet's format"),
        ("data.noun", lambda text: text[: text.index("00000800 03")], "is incomplete"),
        ("data.noun", lambda text: text.replace(" 03 n ", " 03 v "), "line 3"),
        ("index.noun", lambda text: text.replace("rex", "max"), "lacks synset 00000700 of 'rex'"),
        ("index.noun", lambda text: "<html>", "line 1"),
    ],
)
def test_refuses_damaged_files(folder, name, damage, message):
    (folder / name).write_text(damage((folder / name).read_text()))
    with pytest.raises(ValueError, match=message):
        ancestors(folder)


def test_refuses_a_cycle(tmp_path):
    made_up_wordnet.write(tmp_path, {"entity": [], "egg": ["entity", "hen"], "hen": ["egg"]})
    with pytest.raises(ValueError, match=r"form a cycle: .*hen\.n\.01"):
        ancestors(tmp_path)
