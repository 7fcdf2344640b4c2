"""The elimination, against NumPy in float64."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.catalogue import both_dtypes
from torch_semiriem._numerics.elimination import eliminate


def well_conditioned(*shape, dtype):
    """Matrices with singular values between 1 and 2, and determinants of either sign."""
    left, _, right = torch.linalg.svd(torch.randn(*shape, shape[-1], dtype=dtype))
    return left * (1 + torch.rand(*shape[:-1], 1, shape[-1], dtype=dtype)) @ right


def expected(matrices):
    matrices = matrices.double().numpy()
    rows = np.linalg.norm(matrices, axis=-1, keepdims=True)
    inverse, (sign, log_size) = np.linalg.inv(matrices / rows), np.linalg.slogdet(matrices)
    condition = np.linalg.norm(inverse, axis=(-2, -1)) / matrices.shape[-1] ** 0.5
    facts = condition, np.where(sign > 0, log_size, np.nan), np.abs(np.log(rows)).max((-2, -1))
    return torch.tensor(inverse), torch.tensor(rows), [torch.tensor(fact) for fact in facts]


def assert_right(matrices):
    (inverse, *facts), n = eliminate(matrices), matrices.shape[-1]
    (scaled_inverse, rows, true_facts), eps = expected(matrices), torch.finfo(matrices.dtype).eps
    assert_close(inverse * rows.mT, scaled_inverse, rtol=0, atol=50 * eps)
    facts = [fact.double() for fact in facts]
    assert_close(facts, true_facts, rtol=20 * eps, atol=20 * n * eps, equal_nan=True)


@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 16, 32, 33, 70])
@both_dtypes
def test_inverse_condition_and_determinant(n, dtype):
    assert_right(well_conditioned(2, 3, n, dtype=dtype))


@both_dtypes
def test_one_matrix_of_any_strides(dtype):
    assert_right(well_conditioned(12, dtype=dtype).repeat(1, 2)[:, :12].mT)


@both_dtypes
def test_badly_scaled_rows_lose_no_digits(dtype):
    scales = torch.logspace(-8, 8, 10, dtype=dtype)[torch.randperm(10), None]
    assert_right(scales * well_conditioned(4, 10, dtype=dtype) * 100)


def test_zeros_on_the_diagonal_are_pivoted_away():
    assert_right(torch.stack([torch.eye(11)[torch.randperm(11)] for _ in range(8)]))


@pytest.mark.parametrize("entry", [0, torch.nan, torch.inf])
@pytest.mark.parametrize("line", [np.s_[4, :], np.s_[:, 4]], ids=["row", "column"])
def test_a_matrix_without_an_inverse_has_no_condition_and_spoils_no_other(entry, line):
    matrices = well_conditioned(3, 10, dtype=torch.float32)
    sound = eliminate(matrices)
    matrices[1][line] = entry
    found = eliminate(matrices)
    assert not found.condition[1].isfinite()
    assert_close([f[::2] for f in found], [s[::2] for s in sound], rtol=0, atol=0, equal_nan=True)
