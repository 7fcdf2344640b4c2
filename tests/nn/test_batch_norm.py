import copy

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points
from tests.oracles import far_points

F64 = torch.float64
ULTRA = sr.PseudoHyperbolic(2, 3)
SPACES = [
    sr.Hyperbolic(3, 2.0),
    ULTRA,
    sr.PseudoSphere(0, 4),
    sr.Product(ULTRA, sr.Minkowski(0, 2)),
]
spaces = pytest.mark.parametrize("space", SPACES, ids=repr)


@pytest.mark.parametrize(
    "options",
    [{}, {"momentum": None}, {"affine": False, "eps": 0.1}, {"track_running_stats": False}],
    ids=str,
)
def test_in_flat_space_it_is_its_namesake(options):
    plain = torch.nn.BatchNorm1d(3, **options)
    ours = sr.nn.ManifoldBatchNorm(sr.Minkowski(1, 2), **options)
    assert_close(ours.state_dict(), plain.state_dict())
    for parameter in plain.parameters():
        torch.nn.init.normal_(parameter)
    ours.load_state_dict(plain.state_dict())
    for is_training in (True, True, True, False):
        x = (3 * torch.randn(4, 5, 3) + 2).requires_grad_()
        found = ours.train(is_training)(x), plain.train(is_training)(x.flatten(0, 1)).view(x.shape)
        assert_close(*found)
        assert_close(*(torch.autograd.grad(y[0].sum(), x) for y in found))
        assert_close(ours.state_dict(), plain.state_dict())


def test_in_hyperbolic_space_the_centroid_and_the_spread_become_the_learnt_ones():
    space = SPACES[0]
    norm = sr.nn.ManifoldBatchNorm(space, eps=1e-12, dtype=F64)
    torch.nn.init.normal_(norm.bias)
    torch.nn.init.uniform_(norm.weight, 0.5, 2)
    y = norm(space.translate(points(space, 50), points(space, std=30.0)))
    centre = sr.nn.ToManifold(space)(norm.bias)
    assert_close(space.centroid(y), centre)
    features = space.translate(y, centre, inverse=True)[:, 1:]
    assert_close(features.std(0, correction=0), norm.weight)


@spaces
def test_a_tight_batch_is_centred_and_evaluation_learns_to_do_the_same(space):
    norm = sr.nn.ManifoldBatchNorm(space, momentum=0.5, dtype=F64)
    torch.nn.init.constant_(norm.weight, 0.1)
    x = space.translate(points(space, 500, std=0.03), points(space, std=3.0))
    for _ in range(40):
        y = norm(x)
    features = sr.nn.FromManifold(space)(y)
    assert_close(features.std(0), norm.weight, rtol=0.02, atol=0)
    assert features.mean(0).abs().max() < 0.03
    assert space.check_point_on_manifold(y) and space.check_point_on_manifold(norm.running_mean)
    state = copy.deepcopy(norm.state_dict())
    assert_close(norm.eval()(x[7]), y[7], rtol=0, atol=2e-3)
    assert_close(norm.state_dict(), state)


def test_float32_is_accurate_nine_radii_out():
    space = sr.Hyperbolic(4)
    x = space.translate(points(space, 64), far_points(space, 1, 9, F64)).float()
    wide = sr.nn.ManifoldBatchNorm(space, dtype=F64)(x.double())
    assert space.dist(sr.nn.ManifoldBatchNorm(space)(x).double(), wide).max() < 0.02


def test_one_point_at_the_opposite_time_does_not_drown_the_others():
    x = points(ULTRA, 100, dtype=torch.float32)
    x = torch.cat([x, x * torch.tensor([1, -1, -1, -1, -1]), -ULTRA.origin(1, 5)])
    norm = sr.nn.ManifoldBatchNorm(ULTRA)
    assert sr.nn.FromManifold(ULTRA)(norm(x))[:-1, 0].std() > 0.8
    assert norm.running_var.max() < 1


@spaces
def test_degenerate_batches_have_finite_values_and_gradients(space):
    origin, x = space.origin(), points(space, dtype=torch.float32, std=5.0)
    norm = sr.nn.ManifoldBatchNorm(space)
    for batch in ([origin, origin], [x, x], [origin, space.projx(-origin)], [x, space.projx(-x)]):
        batch = torch.stack(batch).requires_grad_()
        y = norm(batch)
        grads = torch.autograd.grad(y.sum(), [batch, *norm.parameters()])
        assert all(value.isfinite().all() for value in (y, *grads, *norm.buffers()))


def test_a_refused_batch_leaves_the_statistics_alone():
    norm = sr.nn.ManifoldBatchNorm(ULTRA)
    state = copy.deepcopy(norm.state_dict())
    for x, text in [(ULTRA.origin(1, 5), "at least 2 points.*eval"), (torch.ones(3, 4), r", 5\)")]:
        with pytest.raises(ValueError, match=text):
            norm(x)
    assert_close(norm.state_dict(), state)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((5,), TypeError, "pseudo-hyperbolic.*got 5"),
        ((ULTRA, 0.0), ValueError, "eps must be positive"),
        ((ULTRA, 1e-5, 1.5), ValueError, "momentum must be from 0 to 1"),
    ],
)
def test_bad_arguments_are_named(arguments, error, text):
    with pytest.raises(error, match=text):
        sr.nn.ManifoldBatchNorm(*arguments)
