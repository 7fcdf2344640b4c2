"""The maps at the origin, against geoopt's and against those at any point."""

import math

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.oracles import QUADRICS

F64 = torch.float64
SPACES = [*QUADRICS, sr.Minkowski(1, 2), sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1))]


def at_origin(space, *batch, dtype=F64):
    return space.proju(space.origin(dtype=dtype), torch.randn(*batch, *space.point_shape).to(dtype))


@pytest.mark.parametrize("radius", [1.0, 2.5])
def test_hyperbolic_space_agrees_with_geoopt(radius):
    space = sr.Hyperbolic(3, radius)
    theirs, u = space.lorentz(F64), at_origin(space, 2, 5)
    x = space.expmap0(u)
    assert_close(x, theirs.expmap0(u))
    assert_close(space.logmap0(x), theirs.logmap0(x))
    assert_close(space.dist0(x, keepdim=True), theirs.dist0(x, keepdim=True))


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_they_are_the_maps_from_the_origin(space):
    origin, u = space.origin(dtype=F64), at_origin(space, 9) * getattr(space, "radius", 1) / 2
    x = space.expmap0(u)
    assert_close(x, space.expmap(origin, u))
    assert_close(space.expmap0(u + 1e30 * origin), x)
    assert_close(space.logmap0(x), u)
    assert_close(space.dist0(x), space.scalar_product(origin, u).abs().sqrt())
    scaled = geoopt.Scaled(space, 2.0)
    assert_close(scaled.expmap0(2 * u), x)
    assert_close((scaled.logmap0(x), scaled.dist0(x)), (2 * u, 2 * space.dist0(x)))


@pytest.mark.parametrize("u", [[0.0, 100, 0], [0.0, 1e3, 1e3], [0.0, 100, 100.5]])
def test_a_long_vector_that_ends_within_the_range_is_not_cut(u):
    space, u = sr.AntiDeSitter(2), torch.tensor(u)
    assert_close(space.expmap0(u), space.expmap(space.origin(), u))


def test_a_vector_that_is_too_long_ends_at_the_edge_in_its_own_direction():
    space = sr.Hyperbolic(2)
    x = space.expmap0(torch.tensor([0.0, 0.6, 0.8]) * torch.tensor([[46.0], [1e4], [1e38]]))
    assert space.at_edge(x).all()
    assert_close(x[:, 1] / x[:, 2], torch.full((3,), 0.75))
    assert space.dist0(space.expmap0(torch.tensor([0.0, 14, 0]))).item() == pytest.approx(14)


@pytest.mark.parametrize("space", [*QUADRICS, sr.DeSitter(2, radius=1e-3)], ids=repr)
def test_values_and_gradients_are_finite_at_any_length(space):
    lengths = torch.tensor([0, 1e-30, 1e-4, 1, 46, 1e4, 1e20, 1e37])[:, None, None]
    u = (lengths * at_origin(space, 20, dtype=torch.float32)).requires_grad_()
    x = space.expmap0(u)
    assert space.check_point_on_manifold(x)
    assert torch.autograd.grad(x.sum(), u)[0].isfinite().all()
    assert space.dist0(x[0]).tolist() == [0] * 20
    assert math.isfinite(space.dist0(x).sum().item())


@pytest.mark.parametrize("radius", [1.0, 2.5])
def test_transport_and_products_at_the_origin_agree_with_geoopt(radius):
    space = sr.Hyperbolic(3, radius)
    theirs, (u, v) = space.lorentz(F64), at_origin(space, 2, 5)
    x = space.expmap0(u)
    carried = space.transp0(x, v)
    assert_close(carried, theirs.transp0(x, v))
    assert_close(space.transp0back(x, carried), v)
    assert_close(space.inner0(x, keepdim=True), theirs.inner0(x, keepdim=True))
    assert_close(space.inner0(carried), theirs.inner0(carried))
    assert_close(space.ambient_product(x, x[:, None]), theirs.inner(None, x, x[:, None]))


@pytest.mark.parametrize("space", QUADRICS[1:], ids=repr)
@pytest.mark.parametrize("angle", [1e-4, 1.5, 3.0, 3.1415])
def test_the_logarithms_keep_float32_s_digits_up_to_a_half_turn(space, angle):
    origin = space.origin(dtype=F64)
    u = angle * origin.roll(1)
    x = space.expmap(origin, u).float()
    for found in space.logmap0(x), space.logmap(origin.float(), x):
        assert_close(found, u.float(), rtol=1e-6, atol=1e-7 * angle)
    with pytest.raises(ValueError, match="has_geodesic"):
        space.logmap0(-origin)
