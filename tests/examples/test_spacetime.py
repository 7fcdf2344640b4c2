import pytest

from tests import made_up_wordnet
from tests.scripts import load_example

spacetime = load_example("spacetime")


@pytest.mark.parametrize("space", spacetime.SPACES)
def test_held_out_links_are_predicted(space, tmp_path):
    arguments = ["--events=100", "--steps=150", f"--space={space}"]
    assert spacetime.main([*arguments, f"--output={tmp_path / 'a.png'}"]) > 0.9
    assert (tmp_path / "a.png").exists()


def test_learns_a_part_of_wordnet(tmp_path):
    folder = made_up_wordnet.write(tmp_path, made_up_wordnet.tree(3, 3))
    arguments = ["--subtree=entity.n.01", f"--wordnet={folder}", "--dimension=5", "--steps=200"]
    assert spacetime.main([*arguments, "--seed=1", f"--output={tmp_path / 'a.png'}"]) > 0.3
