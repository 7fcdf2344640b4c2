"""Both paths of the elimination, against NumPy in float64."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.catalogue import both_dtypes
from torch_semiriem.manifolds import elimination
from torch_semiriem.manifolds.elimination import eliminate


@pytest.fixture(params=[True, False], ids=["fused", "torch"])
def fused(request, monkeypatch):
    monkeypatch.setattr(elimination, "_FEWEST_FUSED", 1)
    return request.param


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


def assert_right(matrices, fused):
    (inverse, *facts), n = eliminate(matrices, fused=fused), matrices.shape[-1]
    (scaled_inverse, rows, true_facts), eps = expected(matrices), torch.finfo(matrices.dtype).eps
    assert_close(inverse * rows.mT, scaled_inverse, rtol=0, atol=50 * eps)
    facts = [fact.double() for fact in facts]
    assert_close(facts, true_facts, rtol=20 * eps, atol=20 * n * eps, equal_nan=True)


# Within a panel, one whole panel, a part of the last, and rows that fill one to three lanes.
@pytest.mark.parametrize("n", [1, 2, 7, 8, 9, 16, 32, 33, 70])
@both_dtypes
def test_inverse_condition_and_determinant(n, dtype, fused):
    assert_right(well_conditioned(2, 3, n, dtype=dtype), fused)


@both_dtypes
def test_one_matrix_of_any_strides(dtype, fused):
    assert_right(well_conditioned(12, dtype=dtype).repeat(1, 2)[:, :12].mT, fused)


@both_dtypes
def test_badly_scaled_rows_lose_no_digits(dtype, fused):
    scales = torch.logspace(-8, 8, 10, dtype=dtype)[torch.randperm(10), None]
    assert_right(scales * well_conditioned(4, 10, dtype=dtype) * 100, fused)


def test_zeros_on_the_diagonal_are_pivoted_away(fused):
    assert_right(torch.stack([torch.eye(11)[torch.randperm(11)] for _ in range(8)]), fused)


@pytest.mark.parametrize("entry", [0, torch.nan, torch.inf])
@pytest.mark.parametrize("line", [np.s_[4, :], np.s_[:, 4]], ids=["row", "column"])
def test_a_matrix_without_an_inverse_has_no_condition_and_spoils_no_other(entry, line, fused):
    matrices = well_conditioned(3, 10, dtype=torch.float32)
    sound = eliminate(matrices, fused=fused)
    matrices[1][line] = entry
    found = eliminate(matrices, fused=fused)
    assert not found.condition[1].isfinite()
    assert_close([f[::2] for f in found], [s[::2] for s in sound], rtol=0, atol=0, equal_nan=True)


def test_two_threads_give_the_same_result():
    matrices = well_conditioned(40, 40, dtype=torch.float32)
    alone = eliminate(matrices, fused=True)
    torch.set_num_threads(2)
    try:
        shared = eliminate(matrices, fused=True)
    finally:
        torch.set_num_threads(1)
    assert_close(shared, alone, rtol=0, atol=0, equal_nan=True)
