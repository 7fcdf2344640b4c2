"""The cone is never left."""

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.matrix_spaces import point

SPACE = sr.SymmetricPositiveDefinite(4, metric=(1, 3))


def is_definite(x):
    """Judged in float64, at unit diagonal so that the eigenvalues are accurate."""
    x = x.detach().double()
    scale = x.diagonal(dim1=-2, dim2=-1).rsqrt()
    values = torch.linalg.eigvalsh(scale[..., None] * x * scale[..., None, :])
    return torch.equal(x, x.mT) and bool((values > 0).all())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 2e-10)])
@pytest.mark.parametrize("n", [1, 4, 40])
def test_retraction_is_the_nearest_matrix_above_half_the_start(dtype, tolerance, n):
    space = sr.SymmetricPositiveDefinite(n)
    x = point(space, 20, dtype=dtype)
    u = space.proju(x, torch.randn_like(x)) * torch.logspace(-3, 3, 20, dtype=dtype)[:, None, None]
    u[-1] = -x[-1]
    values, vectors = torch.linalg.eigh((x / 2 + u).double())
    expected = x / 2 + vectors * values.clamp_min(0)[:, None] @ vectors.mT
    y = space.retr(x, u)
    assert is_definite(y)
    assert torch.equal(y[0], x[0] + u[0])
    size = (x.norm(dim=(1, 2)) + u.norm(dim=(1, 2)))[:, None, None]
    assert ((y - expected).abs() < tolerance * size).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton", "trust-region"])
@pytest.mark.parametrize("seed", range(3))
def test_solvers_do_not_jam_at_the_edge_on_the_way_to_a_minimum_inside(method, seed):
    torch.manual_seed(seed)
    target, weights = point(SPACE, std=2), torch.randn(4, 5, dtype=torch.float64)
    start = point(SPACE, std=2)
    result = sr.minimize(
        lambda x: ((x - target) @ weights).square().sum(), start, SPACE, method=method
    )
    assert result.success
    assert_close(result.x, target)


def test_sgd_slides_to_a_minimum_on_the_edge():
    target = SPACE.proju(torch.eye(4), torch.randn(10, 4, 4))
    x = sr.ManifoldParameter(SPACE.origin(10, 4, 4), manifold=SPACE)
    optimizer = sr.SemiRiemSGD([x], lr=0.5)
    for _ in range(40):
        x.grad = x.detach() - target
        optimizer.step()
    values, vectors = torch.linalg.eigh(target)
    assert_close(x, vectors * values.clamp_min(0)[:, None] @ vectors.mT, rtol=0, atol=1e-3)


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
    for _ in range(50):
        x.grad = x.detach() - target
        optimizer.step()
        assert is_definite(x)
    assert SPACE.check_point_on_manifold(x)


def test_repeated_halving_stops_before_rounding_reaches_the_edge():
    x = point(SPACE, 50, dtype=torch.float32)
    for _ in range(60):
        column = x[..., :1] / x[..., :1, :1].sqrt()
        x = SPACE.retr(x, -0.49 * column @ column.mT)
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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_member_too_near_the_edge_for_a_step_to_reach_can_stand_still(dtype):
    space, near_one = sr.SymmetricPositiveDefinite(2), 1 - 6 * torch.finfo(dtype).eps
    x = torch.tensor([[1, near_one], [near_one, 1]], dtype=dtype)
    assert space.check_point_on_manifold(x)
    assert torch.equal(space.retr(x, torch.zeros_like(x)), x)
