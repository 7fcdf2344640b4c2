import pytest

from tests.scripts import EXAMPLES, load_example

DRAWING = sorted(
    path.stem for path in EXAMPLES.glob("*.py") if "savefig" in path.read_text("utf-8")
)


@pytest.mark.parametrize("name", DRAWING)
@pytest.mark.parametrize("output", ["missing/a.png", "a.txt", "."])
def test_an_impossible_output_is_refused_before_any_work(name, output, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        load_example(name).main(["--output", str(tmp_path / output)])
    assert "argument --output" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
