"""What every manifold gets from the base class."""

import copy
import io
import pickle

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.catalogue import every_manifold, points, tangents


@every_manifold
def test_dimension_is_the_rank_of_the_projection_on_a_tangent_space(manifold):
    x = points(manifold)
    axes = torch.eye(x.numel(), dtype=x.dtype).reshape(-1, *x.shape)
    rank = torch.linalg.matrix_rank(manifold.proju(x, axes).flatten(1), atol=1e-8)
    with torch.device("meta"):
        assert manifold.dimension == rank
    assert type(manifold.dimension) is int


def test_dimension_needs_no_origin_and_no_frame():
    assert sr.Hypersurface(1, 2, lambda x: x.square().sum() + 1).dimension == 2
    assert sr.MetricField(2, lambda x: torch.diag((x - 5).sqrt())).dimension == 2
    assert sr.Orthogonal(1000).dimension == 499_500


class Sized(sr.Minkowski):
    def __init__(self):
        super().__init__(1, 2)
        self.dimension = 7


def test_a_subclass_keeps_its_own_attribute_called_dimension():
    assert pickle.loads(pickle.dumps(Sized())).dimension == 7


def test_a_space_without_dist_says_why_and_what_to_use():
    space = sr.Hypersurface(1, 2, lambda x: x[0] - x[1:].square().sum() / 9)
    x = space.origin()
    for method in (space.dist, space.dist2):
        with pytest.raises(NotImplementedError, match=r"Hypersurface.*no closed form.*logmap"):
            method(x, x)


@pytest.mark.parametrize("space", [sr.Hyperbolic(2), sr.Orthogonal(3)], ids=repr)
@pytest.mark.parametrize("name", ["random", "origin"])
def test_saved_points_name_only_torch_and_others_keep_their_manifold(space, name):
    x, file = getattr(space, name)(5, *space.point_shape), io.BytesIO()
    torch.save(x, file)
    assert b"semiriem" not in file.getvalue() and b"geoopt" not in file.getvalue()
    assert torch.equal(torch.load(io.BytesIO(file.getvalue())), x)
    for twin in (pickle.loads(pickle.dumps(x)), copy.deepcopy(x), sr.ManifoldParameter(x)):
        assert isinstance(twin, geoopt.ManifoldTensor)
        assert repr(twin.manifold) == repr(space)
        assert torch.equal(twin, x)


def test_minimize_finds_the_manifold_of_a_random_start():
    space = sr.PseudoSphere(0, 3)
    result = sr.minimize(lambda x: x[0], space.random(3, dtype=torch.float64), None)
    assert result.x[0].item() == pytest.approx(-1)


@pytest.mark.parametrize("space", [sr.DeSitter(2), sr.SpecialLinear(2)], ids=repr)
def test_scaled_rescales_velocities_and_spreads_and_keeps_the_origin(space):
    scaled, x = geoopt.Scaled(space, 4.0, learnable=True), space.origin()
    u = space.proju(x, torch.randn_like(x))
    assert_close(scaled.embedded_geodesic(x, u, 0.5), space.embedded_geodesic(x, u / 4, 0.5))
    assert torch.equal(scaled.origin(*x.shape), x)
    drawn = (
        s.random(*x.shape, std=std, generator=device.seeded(1))
        for s, std in [(scaled, 2.0), (space, 0.5)]
    )
    assert_close(*drawn)


@every_manifold
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_point_that_is_not_finite_is_on_no_manifold(manifold, value):
    x = points(manifold, 2).contiguous()
    x.view(-1)[-1] = value
    fits, reason = manifold.check_point_on_manifold(x, explain=True)
    assert not fits
    assert "NaN or inf" in reason


@every_manifold
def test_the_norm_of_a_zero_vector_has_the_gradient_zero(manifold):
    x = points(manifold, 2).requires_grad_()
    u = tangents(manifold, x.detach())
    u[0] = 0
    norm = manifold.norm(x, u.requires_grad_())
    torch.testing.assert_close(norm.square(), manifold.inner(x, u))
    grads = torch.autograd.grad(norm.sum(), (x, u), materialize_grads=True)
    assert all((grad[0] == 0).all() and grad.isfinite().all() for grad in grads)
    torch.testing.assert_close((grads[1] * u).sum(), norm[1])
