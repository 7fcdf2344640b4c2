import numpy as np
import pytest

from tests.scripts import load_example

example = load_example("extreme_eigenvalues")


def test_both_kinds_of_eigenvalue_match_a_dense_solver():
    found, matrix = example.main([]), example.lattice(500, 2).toarray()
    upper, lower = matrix[:250], matrix[250:]
    pencil = np.sort(np.linalg.eigvals(np.vstack([-upper, lower])).real)
    symplectic = np.sort(np.linalg.eigvals(np.vstack([lower, -upper])).imag)
    assert np.abs(found["pencil"] - pencil[248:252]).max() < 1e-8
    assert np.abs(found["symplectic"] - symplectic[250:252]).max() < 1e-8


@pytest.mark.parametrize("flags", [["--size=7"], ["--count=0"], ["--size=4", "--count=3"]])
def test_impossible_sizes_are_refused(flags, capsys):
    with pytest.raises(SystemExit):
        example.main(flags)
    assert "--size must be even" in capsys.readouterr().err
