"""The ambient product of two points, and which pairs it lets a geodesic join."""

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points
from tests.oracles import QUADRICS, exact_cosine, far_points, level, signs

MIXED = sr.Product(sr.Minkowski(1, 1), sr.DeSitter(2))


@pytest.mark.parametrize(
    "space", [*QUADRICS, sr.Minkowski(2, 1), sr.ProjectiveHyperbolic(2, 2), MIXED], ids=repr
)
def test_the_ambient_product_is_the_bilinear_form_for_points_and_other_vectors(space):
    metric = torch.cat([signs(factor) for factor in getattr(space, "spaces", [space])])
    x = points(space, 4, 1, std=1.0).requires_grad_()
    y = torch.cat([points(space, 3, std=1.0), torch.randn(2, len(metric)), 0 * metric[None]])
    product = space.ambient_product(x, y)
    assert_close(product, (x * metric * y).sum(-1))
    assert_close(torch.autograd.grad(product.sum(), x)[0], (metric * y.sum(0)).expand_as(x))


@pytest.mark.parametrize("space", QUADRICS, ids=repr)
def test_the_ambient_product_of_neighbours_does_not_cancel_far_out(space):
    x = far_points(space, 6, 9.0, torch.float32)
    y = space.translate(points(space, 6, dtype=torch.float32), x)
    exact = [float(exact_cosine(space, *pair)) for pair in zip(x, y, strict=True)]
    assert (space.ambient_product(x, y) / level(space)).tolist() == pytest.approx(exact, abs=2e-3)


@pytest.mark.parametrize("space", [*QUADRICS[1:], sr.PseudoHyperbolic(1, 2)], ids=repr)
def test_a_geodesic_joins_the_pairs_whose_cosine_is_above_minus_one(space):
    x, y = points(space, 2, 20, std=1.0)
    y[:5], y[5] = -y[:5], -x[5]
    expected = [exact_cosine(space, *pair) + 1 > 1e-30 for pair in zip(x, y, strict=True)]
    assert space.has_geodesic(x, y).tolist() == expected


@pytest.mark.parametrize("space", [sr.PseudoHyperbolic(2, 3), MIXED], ids=repr)
def test_the_error_shows_how_to_mask_a_batch(space):
    x, y = points(space, 2, 40, std=2.0).requires_grad_()
    for call in space.logmap, lambda x, y: space.transp(x, y, space.proju(x, y)):
        with pytest.raises(ValueError, match=r"where\(space.has_geodesic\(x, y\)\[\.\.\., None\]"):
            call(x, y)
        found = call(x, torch.where(space.has_geodesic(x, y)[..., None], y, x))
        assert all(grad.isfinite().all() for grad in torch.autograd.grad(found.sum(), (x, y)))


@pytest.mark.parametrize(
    "space", [sr.Minkowski(1, 2), sr.Hyperbolic(2), sr.ProjectiveHyperbolic(2, 2)], ids=repr
)
def test_some_spaces_join_every_pair(space):
    x = points(space, 20, std=3.0)
    assert torch.equal(space.has_geodesic(x[:, None], x), torch.ones(20, 20, dtype=torch.bool))


@pytest.mark.parametrize(
    "space", [sr.Hyperbolic(2), MIXED, sr.Product(sr.DeSitter(2), sr.DeSitter(2))], ids=repr
)
def test_a_point_given_as_its_own_tangent_vector_is_warned_of(space):
    x, y = points(space, 2, 3)
    for call in space.inner, space.scalar_product:
        for arguments in (x, x, y), (x, y, x), (x, x), (x[:, None], x[:, None], y):
            with pytest.warns(UserWarning, match=r"ambient_product\(x, y\)"):
                call(*arguments)
        with pytest.raises(TypeError, match=r"ambient_product\(x, y\)"):
            call(None, x, y)


@pytest.mark.filterwarnings("error")
def test_tangent_vectors_are_not_warned_of():
    flat, curved = sr.Minkowski(1, 2), sr.Hyperbolic(2)
    x = points(curved, 3)
    assert_close(flat.inner(x, x), x.square().sum(-1))
    for base in x, x[:0], x.to("meta"):
        assert curved.inner(base, torch.zeros_like(base)).shape == base.shape[:1]
