"""The GPU's distances, against the torch path and against mpmath."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests._geometry.quadric.test_fused_lengths import (
    MEASURES,
    SPACE,
    SPACES,
    fused,
    in_torch,
    points,
    with_gradients,
)
from tests._kernels.gpu.guards import Guards
from tests.oracles import exact_dist, far_points, unit_tangents

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
F32, F64 = torch.float32, torch.float64


@pytest.fixture
def assert_agree(launches, monkeypatch):
    """The kernel must run, agree with the reference in float64, and write only its results."""
    from torch_semiriem._kernels.gpu import lengths

    launch, guards = lengths._launch, Guards()

    def guarded(task, x, y, grad, result, *others):
        inside = guards.around(result.view(-1, 1).fill_(math.nan), columns=0)
        launch(task, x, y, grad, inside, *others)
        result.copy_(inside.view(result.shape))

    monkeypatch.setattr(lengths, "_launch", guarded)

    def assert_agree(function, reference, x, y, tolerance=1e-9):
        expected, before = with_gradients(reference, x.double(), y.double()), len(launches)
        for found, wanted in zip(with_gradients(function, x, y), expected, strict=True):
            assert found.dtype == x.dtype
            assert_close(found.double(), wanted, rtol=0, atol=tolerance * wanted.abs().max().item())
        assert len(launches) > before and guards.are_intact()

    return assert_agree


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "dtype"),
    [(space, F64) for space in SPACES[1:5]] + [(space, F32) for space in (SPACES[0], *SPACES[5:])],
    ids=str,
)
def test_agrees_with_the_torch_path(space, dtype, assert_agree):
    # Points off the manifold, and on both sides of it, reach every branch of the extension.
    x, y = torch.randn(2, 32, space.p + space.q, dtype=dtype) * space.radius
    for measure, smooth in MEASURES:
        given = measure, smooth * space.radius
        assert_agree(
            lambda x, y, given=given: space._measure(given[0], x, y, given[1]),
            lambda x, y, given=given: space._measure_in_torch(given[0], x, y, given[1]),
            *(x, y, 2e-7 if dtype is F32 else 1e-9),
        )


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((), ()),
        ((), (37,)),
        ((3, 1), (3, 5)),
        ((5, 1), (1, 4)),
        ((2, 1, 3), (4, 1)),
        ((2, 1, 2, 1), (3, 1, 2)),
        ((1, 1, 1, 2), (2, 3, 2, 1)),
    ],
)
def test_broadcasts(left, right, assert_agree):
    assert_agree(fused, in_torch, points(SPACE, *left), points(SPACE, *right))


def test_a_points_partners_are_shared_among_parts(assert_agree, monkeypatch):
    monkeypatch.setattr("torch_semiriem._kernels.gpu.lengths._BUSY_THREADS", 13)
    assert_agree(fused, in_torch, points(SPACE, 2, 1), points(SPACE, 11))


@pytest.mark.parametrize(
    "view", [lambda t: t[::2], lambda t: t.T.contiguous().T, lambda t: t[:1].expand(4, 5)]
)
def test_takes_any_strides(view, assert_agree):
    assert_agree(fused, in_torch, view(points(SPACE, 8)), points(SPACE))


@pytest.mark.slow
@pytest.mark.parametrize("space", [sr.Hyperbolic(2047), sr.PseudoSphere(100, 33)], ids=repr)
def test_takes_wide_points(space, assert_agree):
    x, y = space.random(2, 2, space.p + space.q, std=0.05, dtype=F64).data
    assert_agree(space.dist, lambda x, y: space._measure_in_torch("dist", x, y, 0.0), x, y)


@pytest.mark.parametrize(("dtype", "reach"), [(F32, 11), (F64, 20)], ids=str)
@pytest.mark.parametrize("space", [SPACE, SPACES[0]], ids=repr)
def test_is_as_accurate_far_out_as_the_torch_path(space, dtype, reach):
    x = far_points(space, 24, reach, dtype)
    gaps = torch.logspace(-2, 1, 24, dtype=F64)[:, None] * space.radius
    y = space.expmap(x.double(), gaps * unit_tangents(space, x)).to(dtype)
    exact = torch.tensor([exact_dist(space, *pair) for pair in zip(x, y, strict=True)], dtype=F64)
    ours, reference = space.dist(x, y), space._measure_in_torch("dist", x, y, 0.0)
    errors = [((found - exact) / exact).abs().mean() for found in (ours, reference)]
    assert errors[0] <= (torch.finfo(F32).eps if dtype is F32 else 2 * errors[1])


@pytest.mark.parametrize("dtype", [F32, F64], ids=str)
def test_a_point_is_at_distance_zero_from_itself_with_no_gradient(dtype):
    x = points(SPACE, 9, dtype=dtype)
    for method in SPACE.dist, SPACE.interval:
        assert not any(result.any() for result in with_gradients(method, x, x))


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_reaches_its_own_pair_and_no_other(bad):
    x, y = points(SPACE, 2, 6)
    x[1, 0], y[3, 4] = bad, bad
    for result in with_gradients(fused, x, y):
        assert result.isnan().view(6, -1).any(-1).nonzero()[:, 0].tolist() == [1, 3]


def test_higher_derivatives_and_traces_take_the_torch_path(launches):
    x, y = points(SPACE, 2, 3)
    fused(x, y), launches.clear()

    def hessian_product(function):
        own = x.clone().requires_grad_()
        (grad,) = torch.autograd.grad(function(own, y).sum(), own, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), own)

    assert_close(torch.func.vmap(fused)(x, y), in_torch(x, y))
    assert not launches
    assert_close(hessian_product(fused), hessian_product(in_torch))
