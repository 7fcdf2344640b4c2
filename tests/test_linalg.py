import pytest
import torch
from torch.testing import assert_close

from torch_semiriem.linalg import gram_schmidt


def diagonal(p, q, null=0, dtype=torch.float64):
    return torch.tensor([-1] * p + [1] * q + [0] * null, dtype=dtype)


def assert_orthonormal_with_the_same_span(vectors, metric, tolerance=1e-11):
    basis, signs = gram_schmidt(vectors, metric)
    matrix = metric.diag() if metric.dim() == 1 else metric
    assert_close(basis @ matrix @ basis.mT, torch.diag_embed(signs), atol=tolerance, rtol=0)
    projectors = [torch.linalg.pinv(rows) @ rows for rows in (basis, vectors.expand_as(basis))]
    assert_close(*projectors, atol=tolerance, rtol=0)
    return signs


@pytest.mark.parametrize(("p", "q", "count"), [(1, 1, 2), (3, 12, 15), (3, 4, 4), (0, 5, 3)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-3)])
def test_signs_are_those_of_the_gram_matrix(p, q, count, dtype, tolerance):
    vectors, metric = torch.randn(20, count, p + q, dtype=dtype), diagonal(p, q, dtype=dtype)
    signs = assert_orthonormal_with_the_same_span(vectors, metric, tolerance)
    assert_close(signs.sort().values, torch.linalg.eigvalsh(vectors * metric @ vectors.mT).sign())


@pytest.mark.parametrize("miss", [0, 1e-14, 1e-8])
def test_vectors_that_are_all_null_or_nearly_so(miss):
    identity = torch.eye(3, dtype=torch.float64)
    vectors = torch.kron(torch.tensor([[1, 1 + miss], [1, -1]], dtype=torch.float64), identity)
    signs = assert_orthonormal_with_the_same_span(vectors, diagonal(3, 3), 1e-14)
    assert sorted(signs.tolist()) == [-1] * 3 + [1] * 3


def test_degenerate_vectors_come_last_with_sign_zero():
    vectors = torch.randn(10, 5, 5, dtype=torch.float64)
    signs = assert_orthonormal_with_the_same_span(vectors, diagonal(1, 2, null=2))
    assert (signs[:, 3:] == 0).all()
    assert (signs.sum(-1) == 1).all()
    tangent_to_the_cone = torch.tensor([[1, 1, 0], [1, 1, 1]], dtype=torch.float64)
    signs = assert_orthonormal_with_the_same_span(tangent_to_the_cone, diagonal(1, 2))
    assert signs.tolist() == [1, 0]


def test_nearly_dependent_vectors_stay_orthonormal():
    vectors = 1 / (1 + torch.arange(8.0, dtype=torch.float64)[:, None] + torch.arange(8))
    basis, signs = gram_schmidt(vectors, diagonal(3, 5))
    assert_close(basis * diagonal(3, 5) @ basis.T, signs.diag(), atol=1e-12, rtol=0)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_lengths_of_the_vectors_do_not_matter(scale):
    vectors, metric = torch.randn(3, 3), diagonal(1, 2, dtype=torch.float32)
    assert_close(gram_schmidt(scale * vectors, metric), gram_schmidt(vectors, metric))


def test_a_batch_of_full_metrics_broadcasts():
    noise = torch.randn(6, 4, 4, dtype=torch.float64)
    assert_orthonormal_with_the_same_span(torch.randn(3, 4, dtype=torch.float64), noise + noise.mT)
    assert gram_schmidt(torch.ones(0, 3), torch.ones(3))[0].shape == (0, 3)


@pytest.mark.parametrize(
    ("vectors", "metric", "words"),
    [
        (torch.ones(2, 3), torch.ones(3), "independent"),
        (torch.zeros(1, 3), torch.ones(3), "independent"),
        (torch.eye(3), torch.ones(2), r"\(3, 3\) and \(2,\)"),
        (torch.ones(3), torch.ones(3), "shape"),
        (torch.eye(2) / 0, torch.ones(2), "finite"),
        (torch.eye(2).long(), torch.ones(2), "floating-point"),
        (torch.eye(2), torch.ones(2, 2).triu(), "symmetric"),
    ],
)
def test_bad_input_is_refused(vectors, metric, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gram_schmidt(vectors, metric)
