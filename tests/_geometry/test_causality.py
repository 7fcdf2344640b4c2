import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.oracles import signs

F64 = torch.float64
spacetimes = pytest.mark.parametrize(
    "space", [sr.Minkowski(1, 2), sr.DeSitter(3), sr.DeSitter(2, radius=3.0)], ids=repr
)


@spacetimes
def test_the_order_is_that_of_the_ambient_light_cones(space):
    x, y = (space.random(2000, *space.point_shape, dtype=F64) for _ in range(2))
    timelike = (signs(space) * (y - x) ** 2).sum(-1) < 0
    order = timelike * (y - x)[:, 0].sign()
    assert set(order.tolist()) == {-1, 0, 1}
    assert torch.equal(space.time_separation(x, y).sign(), order)
    assert torch.equal(space.precedence(x, y) > 0, order > 0)


@spacetimes
@pytest.mark.parametrize("proper_time", [-2.0, 1e-4, 3.0])
def test_time_separation_is_the_proper_time_of_a_geodesic(space, proper_time):
    x = space.random(*space.point_shape, dtype=F64)
    basis = space.frame(x)[0]
    future = 1.25 * basis[0] * basis[0, 0].sign() + 0.75 * basis[-1]
    found = space.time_separation(x, space.expmap(x, proper_time * future))
    assert_close(found.item(), proper_time, rtol=1e-9, atol=0)


@spacetimes
def test_precedence_has_a_gradient_for_every_pair(space):
    x, y = (space.random(6, *space.point_shape, dtype=F64).requires_grad_() for _ in range(2))
    assert torch.autograd.gradcheck(space.precedence, (x, y), fast_mode=True)
    for other in (y, x.detach()):
        (grad,) = torch.autograd.grad(space.precedence(x, other).sum(), x)
        assert grad.isfinite().all()
        assert (grad[:, 0] != 0).all()


@pytest.mark.parametrize(
    "space",
    [
        sr.Minkowski(2, 1),
        sr.Minkowski(0, 3),
        sr.Hyperbolic(2),
        sr.AntiDeSitter(2),
        sr.PseudoSphere(2, 1),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", ["time_separation", "precedence"])
def test_a_space_without_causal_order_says_so(space, method):
    with pytest.raises(ValueError, match="has no causal order"):
        getattr(space, method)(space.origin(), space.origin())
