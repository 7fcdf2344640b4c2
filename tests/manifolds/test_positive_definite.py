"""The cone is never left."""

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.matrix_spaces import point, tangent

SPACE = sr.SymmetricPositiveDefinite(4, metric=(1, 3))


def is_definite(x):
    """Judged in float64, at unit diagonal so that the eigenvalues are accurate."""
    x = x.detach().double()
    scale = x.diagonal(dim1=-2, dim2=-1).rsqrt()
    values = torch.linalg.eigvalsh(scale[..., None] * x * scale[..., None, :])
    return torch.equal(x, x.mT) and bool((values > 0).all())


def test_retraction_has_its_formula_and_survives_a_step_through_the_edge():
    x = point(SPACE, 5)
    u = tangent(SPACE, x, 3)
    assert_close(SPACE.retr(x, u), x + u + u @ x.inverse() @ u / 2)
    assert_close(SPACE.retr(x, -x), x / 2)


def test_geodesics_are_lines_that_end_at_the_edge():
    x, y = point(SPACE, 2)
    assert_close(SPACE.expmap(x, SPACE.logmap(x, y)), y)
    assert_close(SPACE.embedded_geodesic(x, y - x, 0.5), (x + y) / 2)
    assert SPACE.expmap(x, -2 * x).isnan().all()
    with pytest.raises(ValueError, match="leaves"):
        SPACE.embedded_geodesic(x, -x, 2)


@pytest.mark.parametrize("lr", [1e-2, 1.0, 1e6])
@pytest.mark.parametrize("optimizer_class", [sr.SemiRiemSGD, sr.SemiRiemAdam])
def test_float32_stays_inside_when_the_minimum_is_outside(optimizer_class, lr):
    x = sr.ManifoldParameter(point(SPACE, 20, dtype=torch.float32), manifold=SPACE)
    target = torch.randn(20, 4, 4)
    optimizer = optimizer_class([x], lr=lr)
    for _ in range(100):
        x.grad = x.detach() - target
        optimizer.step()
        assert is_definite(x)
    assert SPACE.check_point_on_manifold(x)


def test_repeated_halving_stops_before_rounding_reaches_the_edge():
    x = point(SPACE, 50, dtype=torch.float32)
    for _ in range(200):
        column = x[..., :1] / x[..., :1, :1].sqrt()
        y = SPACE.retr(x, -column @ column.mT)
        x = torch.where(y.isnan(), x, y)
    assert y.isnan().any()
    assert is_definite(x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_projx_keeps_members_and_brings_anything_inside(dtype):
    members = point(SPACE, 3, dtype=dtype)
    members[0] = torch.diag(torch.tensor([1e-9, 1, 1, 1e9]))
    assert torch.equal(SPACE.projx(members), members)
    starts = torch.logspace(-35, 30, 40, dtype=dtype)[:, None, None] * torch.randn(40, 4, 4)
    starts[0], starts[1] = 0, 1
    assert is_definite(SPACE.projx(starts))
    assert SPACE.check_point_on_manifold(SPACE.projx(starts))


def test_membership_names_what_is_wrong():
    assert "not positive definite" in SPACE.check_point_on_manifold(-torch.eye(4), explain=True)[1]
    assert not SPACE.check_point_on_manifold(torch.ones(4, 4))
    assert not SPACE.check_point_on_manifold(torch.eye(4) + 0.1 * torch.ones(4, 4).triu(1))
