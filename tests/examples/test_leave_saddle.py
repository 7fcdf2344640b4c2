import pytest

from tests.scripts import load_example

example = load_example("leave_saddle")


def test_the_flipped_step_leaves_the_saddle_that_newtons_step_finds(tmp_path):
    paths = example.main(["--max-iter", "25", "--output", str(tmp_path / "saddle.png")])
    ends = {label: path[-1].tolist() for label, path in paths.items()}
    assert ends["Newton's step, -Df"] == pytest.approx([0, 0], abs=1e-12)
    assert ends["Hessian metric, steepest descent"] == pytest.approx([0.5, 1], abs=1e-7)
    assert ends["Hessian metric, CG"] == pytest.approx([0.5, 1], abs=1e-7)
    assert ends["Euclidean steepest descent"] == pytest.approx([0, 0], abs=0.1)
    assert (tmp_path / "saddle.png").stat().st_size > 10_000
