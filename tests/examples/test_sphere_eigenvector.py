import pytest

from tests.scripts import load_example

example = load_example("sphere_eigenvector")


@pytest.mark.parametrize(("size", "frame"), [(10, "canonical"), (3, "random")])
def test_every_signature_finds_the_eigenvector(tmp_path, size, frame):
    picture = tmp_path / "sphere.png"
    errors = example.main(["--size", str(size), "--frame", frame, "--output", str(picture)])
    assert list(errors) == [(p, size - p) for p in range(size + 1)]
    for runs in errors.values():
        assert all(run[0] > 0.01 and run[-1] < 1e-14 for run in runs.values())
    assert picture.stat().st_size > 10_000
