"""Lengths between points, against mpmath and their defining formulas."""

import math

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import jacfwd, jacrev
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.oracles import QUADRICS, exact_dist, far_points, level, signs, unit_tangents

F64 = torch.float64
SPACES = [*QUADRICS, sr.Minkowski(2, 2)]
MEASURES = ["interval", "dist", "dist2", "dissimilarity"]


@pytest.fixture(params=["default", "torch"])
def on_path(request):
    """Calls a method as users do, or under vmap, which always takes the torch path."""
    if request.param == "default":
        return lambda method, x, y: method(x, y)
    return lambda method, x, y: torch.func.vmap(method)(x, y)


def exact_dists(space, x, y):
    return torch.tensor([exact_dist(space, *pair) for pair in zip(x, y, strict=True)], dtype=F64)


@pytest.mark.parametrize("space", QUADRICS[1:], ids=repr)
def test_every_branch_has_its_defining_value(space, on_path):
    x, y = (space.random(300, *space.point_shape, dtype=F64) for _ in range(2))
    a, radius = (signs(space) * x * y).sum(-1) / level(space), space.radius
    assert len(torch.bucketize(a, torch.tensor([-1, 0, 1], dtype=F64)).unique()) == 4
    angle = torch.where(a >= 1, a.acosh(), torch.where(a >= -1, a.acos(), math.pi + (-a).acosh()))
    sign = torch.where(a >= 1, -1, 1) * math.copysign(1, level(space))
    plain = radius * torch.where(a < 0, math.pi / 2 - a, angle)
    assert_close(on_path(space.dist, x, y), radius * angle)
    assert_close(on_path(space.dist2, x, y), (radius * angle) ** 2)
    assert_close(on_path(space.interval, x, y), sign * (radius * angle) ** 2)
    assert_close(on_path(space.dissimilarity, x, y), plain)
    smoothed = on_path(lambda x, y: space.dissimilarity(x, y, 0.4), x, y)
    assert_close(smoothed, (plain**4 + 0.4**4) ** 0.25)


def test_minkowski_values():
    space, x, y = sr.Minkowski(1, 2), torch.zeros(3), torch.tensor([[5.0, 3, 0], [0, 3, 4]])
    assert space.interval(x, y).tolist() == [-16, 25]
    assert space.dist(x, y).tolist() == [4, 5]
    assert_close(space.dissimilarity(x, y, 2.0), torch.tensor([256 + 16, 625 + 16]) ** 0.25)


@pytest.mark.parametrize("space", [sr.Hyperbolic(3), sr.PseudoHyperbolic(1, 3, 1e3)], ids=repr)
@pytest.mark.parametrize(("dtype", "distance"), [(torch.float32, 10), (F64, 25)])
@pytest.mark.parametrize("gap", [0.1, 3.0])
def test_distances_far_out_are_as_exact_as_the_points(space, dtype, distance, gap, on_path):
    x = far_points(space, 10, distance, dtype)
    y = space.expmap(x, (gap * space.radius * unit_tangents(space, x)).to(dtype))
    expected = exact_dists(space, x, y)
    resolution = torch.finfo(dtype).eps * math.cosh(distance) * space.radius
    assert (on_path(space.dist, x, y) - expected).abs().max() < resolution
    assert (space.cdist(x, y).diagonal() - expected).abs().max() < 4 * resolution


@pytest.mark.parametrize("space", QUADRICS[1:], ids=repr)
@pytest.mark.parametrize("side", [1, -1])
def test_indefinite_distances_far_out_and_near_the_antipode(space, side, on_path):
    x = far_points(space, 10, 8, torch.float32)
    basis = space.frame(x)[0]
    y = side * space.expmap(x, space.radius * (0.3 * basis[:, 0] + 0.8 * basis[:, -1]))
    assert (on_path(space.dist, x, y) - exact_dists(space, x, y)).abs().max() < 1e-3 * space.radius


@pytest.mark.parametrize("space", QUADRICS, ids=repr)
@pytest.mark.parametrize("distance", [0, 5, 10])
@pytest.mark.parametrize("measure", MEASURES)
def test_a_point_is_at_zero_from_itself_with_finite_derivatives(space, distance, measure):
    x = far_points(space, 20, distance, torch.float32).requires_grad_()
    value = getattr(space, measure)(x, x.detach())
    (grad,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    assert not value.any()
    assert not grad.any()
    assert torch.autograd.grad(grad.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("y", [[1.0, 2, 2], [-1.0, 0, 0], [-1.0, 2, 2], [0.0, 1, 0]])
def test_derivatives_are_finite_on_the_cones_and_at_the_seams(measure, y):
    space, y = sr.AntiDeSitter(2), torch.tensor(y)
    x = space.origin().clone().requires_grad_()
    (grad,) = torch.autograd.grad(getattr(space, measure)(x, y), x, create_graph=True)
    assert grad.isfinite().all()
    assert torch.autograd.grad(grad.sum(), x)[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES[1::2], ids=repr)
@pytest.mark.parametrize("place", ["origin", "anywhere"])
@pytest.mark.parametrize("step", [(0, 0), (0.7, 0.7), (0.9, 0.2), (0.2, 0.9), (2.5, 0), (0, 2.5)])
def test_first_and_second_derivatives(space, place, step):
    x = space.random(*space.point_shape, std=float(place == "anywhere"), dtype=F64).clone()
    basis = space.frame(x)[0] * getattr(space, "radius", 1)
    y = space.expmap(x, step[0] * basis[0] + step[1] * basis[-1])

    def lengths(x, y):
        smooth = [space.interval(x, y), space.dissimilarity(x, y, 0.3)]
        smooth.append(space.cdist(x[None], y[None], "interval")[0, 0])
        return torch.stack(smooth + ([space.dist(x, y)] if step[0] != step[1] else []))

    inputs = (x.requires_grad_(), y.requires_grad_())
    assert gradcheck(lengths, inputs, fast_mode=True)
    assert gradgradcheck(lengths, inputs, fast_mode=True)


@pytest.mark.parametrize(
    "space", [sr.Hyperbolic(2), sr.PseudoSphere(0, 3), sr.Minkowski(2, 0)], ids=repr
)
def test_squared_distance_has_the_metric_as_its_hessian(space):
    x = space.random(*space.point_shape, dtype=F64).clone()
    basis = space.frame(x)[0]
    hessian = torch.func.hessian(lambda c: space.dist2(x, space.expmap(x, c @ basis)))
    assert_close(hessian(torch.zeros(2, dtype=F64)), 2 * torch.eye(2, dtype=F64))


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("measure", MEASURES)
def test_cdist_is_the_measure_of_all_pairs(space, measure):
    x = space.random(2, 4, *space.point_shape, dtype=F64).requires_grad_()
    y = space.random(5, *space.point_shape, dtype=F64).requires_grad_()
    found = space.cdist(x, y, measure)
    expected = getattr(space, measure)(x[:, :, None], y)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value.sin().sum(), (x, y)) for value in (found, expected)))


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("measure", MEASURES)
def test_nan_is_never_hidden(space, measure, on_path):
    width = space.p + space.q
    x = space.random(width, width).fill_diagonal_(math.nan)
    assert on_path(getattr(space, measure), x, space.random(width, width)).isnan().all()


def test_smooth_is_checked():
    space = sr.Hyperbolic(2)
    x = space.random(2, 3)
    with pytest.raises(ValueError, match="smooth must be at least 0"):
        space.dissimilarity(x, x, -1)
    with pytest.raises(ValueError, match="smooth applies"):
        space.cdist(x, x, "dist", 0.1)
    with pytest.raises(ValueError, match="measure must be"):
        space.cdist(x, x, "length")


@pytest.mark.parametrize("space", [QUADRICS[1], sr.Minkowski(1, 2)], ids=repr)
@pytest.mark.parametrize("outer", [jacfwd, jacrev])
@pytest.mark.parametrize("inner", [jacfwd, jacrev])
def test_cdist_has_the_hessian_of_the_paired_form(space, outer, inner):
    def paired(x):
        return space.interval(x[:2].repeat_interleave(2, 0), x[1:].repeat(2, 1)).sum()

    x = space.random(3, *space.point_shape, dtype=F64)
    found = outer(inner(lambda x: space.cdist(x[:2], x[1:], "interval").sum()))(x)
    assert found.abs().max() > 1
    assert_close(found, torch.autograd.functional.hessian(paired, x))


@pytest.mark.parametrize("space", [QUADRICS[1], sr.Minkowski(1, 2)], ids=repr)
def test_autocast_does_not_round_the_gradient_of_cdist(space):
    x, y = space.random(2, 6, *space.point_shape)
    gradient = torch.func.grad(lambda x: space.cdist(x, y, "interval").sin().sum())
    with device.autocast():
        found = gradient(x)
    assert torch.equal(found, gradient(x))


def test_cdist_keeps_its_digits_in_a_cluster_far_from_zero():
    space, x = sr.Minkowski(1, 2), (1e4 + torch.randn(5, 3)).requires_grad_()
    values = space.cdist(x, x, "interval"), space.interval(x[:, None], x)
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value.sum(), x) for value in values))


@pytest.mark.parametrize("family", [sr.PseudoHyperbolic, sr.Minkowski])
def test_what_cdist_keeps_for_each_pair_does_not_grow_with_the_dimension(family):
    def kept(space):
        x, sizes = space.random(200, *space.point_shape).requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            # A tensor for `smooth` keeps the kernel out.
            space.cdist(x, x, "dissimilarity", torch.tensor(0.1))
        return [size for size in sizes if size >= 200 * 200]

    assert kept(family(2, 2)) == kept(family(4, 10))
    assert kept(family(8, 30)) == kept(family(16, 100))
    assert max(kept(family(8, 30))) == 200 * 200
