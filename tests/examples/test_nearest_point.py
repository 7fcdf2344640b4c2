from tests.scripts import load_example


def test_every_solver_reaches_the_root_of_the_secular_equation(tmp_path):
    picture = tmp_path / "convergence.png"
    errors = load_example("nearest_point").main(["--output", str(picture)])
    assert len(errors) == 5
    assert all(error[0] > 1 and error[-1] < 1e-7 for error in errors.values())
    assert picture.read_bytes().startswith(b"\x89PNG")
