"""Products of space forms, against closed forms and against the flat space that some are."""

import math

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points

MEASURES = ["interval", "dist", "dist2", "dissimilarity"]
STATIC = sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1), sr.PseudoSphere(0, 3, radius=2.0))


def time_and_distance(x, y):
    """In STATIC, from the textbook formulas."""
    hyperbolic = (x[..., 0] * y[..., 0] - (x[..., 1:3] * y[..., 1:3]).sum(-1)).acosh()
    spherical = 2 * ((x[..., 5:] * y[..., 5:]).sum(-1) / 4).acos()
    squares = hyperbolic**2 + (y - x)[..., 4] ** 2 + spherical**2
    return (y - x)[..., 3], squares.sqrt()


def events():
    x = points(STATIC, 2, 40)
    x[..., 3] *= 6
    return x


def test_the_interval_keeps_its_sign_and_gives_the_other_lengths():
    x, y = events()
    time, distance = time_and_distance(x, y)
    interval = distance**2 - time**2
    assert interval.min() < 0 < interval.max()
    expected = interval, interval.abs().sqrt(), interval.abs(), interval.abs().sqrt()
    for measure, value in zip(MEASURES, expected, strict=True):
        assert_close(getattr(STATIC, measure)(x, y), value)
        assert_close(STATIC.cdist(x, y, measure), getattr(STATIC, measure)(x[:, None], y))
    assert_close(STATIC.dissimilarity(x, y, 0.5), (interval**2 + 0.5**4) ** 0.25)
    assert_close(STATIC.scalar_product(x, STATIC.logmap(x, y)), interval)


def test_light_crosses_the_other_factors_at_unit_speed():
    x, y = events()
    time, distance = time_and_distance(x, y)
    assert_close(STATIC.precedence(x, y), time - distance)
    proper = time.sign() * (time**2 - distance**2).clamp_min(0).sqrt()
    assert set(proper.sign().tolist()) == {-1, 0, 1}
    assert_close(STATIC.time_separation(x, y), proper)
    x.requires_grad_()
    for method in (STATIC.precedence, STATIC.time_separation, STATIC.dist):
        assert torch.autograd.grad(method(x[:, None], x).sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    "spaces",
    [
        (sr.Hyperbolic(2), sr.Minkowski(0, 1)),
        (sr.Minkowski(1, 1), sr.Minkowski(1, 0)),
        (sr.Minkowski(1, 1), sr.AntiDeSitter(2)),
        (sr.DeSitter(2), sr.Hyperbolic(2)),
    ],
    ids=repr,
)
def test_any_other_time_gives_no_causal_order(spaces):
    space = sr.Product(*spaces)
    for method in (space.precedence, space.time_separation):
        with pytest.raises(ValueError, match=r"no causal order.* Minkowski\(1, q\) factor"):
            method(*points(space, 2))


def test_flat_factors_train_as_one_minkowski_space():
    start, ends = torch.randn(5000, 4), []
    for space in (sr.Product(sr.Minkowski(1, 1), sr.Minkowski(0, 2)), sr.Minkowski(1, 3)):
        x = sr.ManifoldParameter(start.clone(), manifold=space)
        optimizer = sr.SemiRiemAdam([x], lr=0.01)
        for _ in range(3):
            optimizer.zero_grad()
            (space.interval(x, start.flip(0)) + space.precedence(x, start.flip(0))).sum().backward()
            optimizer.step()
        ends.append(x.detach())
    assert_close(*ends)


def test_a_large_table_steps_as_its_factors_do():
    start = points(STATIC, 3000)
    whole = sr.ManifoldParameter(start.clone(), manifold=STATIC)
    pieces = zip(start.split([3, 2, 3], -1), STATIC.spaces, strict=True)
    parts = [sr.ManifoldParameter(piece.clone(), manifold=space) for piece, space in pieces]
    optimizer = sr.SemiRiemSGD([whole, *parts], lr=0.1, momentum=0.9, fused=False)
    for _ in range(3):
        whole.grad = torch.randn_like(start)
        for part, grad in zip(parts, whole.grad.split([3, 2, 3], -1), strict=True):
            part.grad = grad.clone()
        optimizer.step()
    assert_close(whole.detach(), torch.cat(parts, -1).detach())


def test_the_centroid_of_two_points_is_their_midpoint():
    pairs = points(STATIC, 5, 2)
    x, y = pairs.unbind(1)
    assert_close(STATIC.centroid(pairs), STATIC.expmap(x, STATIC.logmap(x, y) / 2))


def test_nested_products_flatten():
    first, second, third = STATIC.spaces
    nested = sr.Product(sr.Product(first, sr.Product(second)), third)
    assert nested.spaces == (first, second, third) and repr(nested) == repr(STATIC)
    assert (nested.point_shape, nested.dimension) == ((8,), 6)


def test_a_fault_in_one_factor_is_seen():
    x = points(STATIC, 2)
    assert not STATIC.check_vector_on_tangent(x, x * (torch.arange(8) >= 5))
    x[0, :3] = x.new_tensor([math.cosh(40), math.sinh(40), 0])
    assert STATIC.at_edge(x).tolist() == [True, False]
    x[1, 5:] *= 1.01
    assert not STATIC.check_point_on_manifold(x)


@pytest.mark.parametrize("other", [sr.Sphere(0, 3), geoopt.Lorentz(), [sr.Hyperbolic(2)]], ids=repr)
def test_what_is_no_space_form_is_refused(other):
    with pytest.raises(TypeError, match=r"takes Minkowski spaces and quadrics.* PseudoSphere\(0"):
        sr.Product(sr.Hyperbolic(2), other)
    with pytest.raises(ValueError, match="at least one space"):
        sr.Product()


def test_equal_factors_give_what_each_gives_alone():
    factors = [sr.AntiDeSitter(2), sr.AntiDeSitter(2), sr.AntiDeSitter(2), sr.DeSitter(2)]
    factors += [sr.Minkowski(1, 2), sr.Minkowski(1, 2), sr.Minkowski(2, 1)]
    space = sr.Product(*factors)
    factors[2].radius = 2.0
    x, y = space.random(4, 1, 21, std=0.3).data, space.random(5, 21, std=0.3).data
    u, v = space.proju(x, torch.randn(2, 4, 1, 21)) / 4
    calls = {"logmap": (x, y), "transp": (x, y, v), "translate": (x, y), "logmap0": (y,)}
    for name, tensors in (calls | {"retr": (x, u), "egrad2rgrad": (x, y)}).items():
        parts = zip(factors, *(tensor.split(3, -1) for tensor in tensors), strict=True)
        expected = torch.cat([getattr(factor, name)(*own) for factor, *own in parts], -1)
        assert_close(getattr(space, name)(*tensors), expected)
    parts = list(zip(factors, *(tensor.split(3, -1) for tensor in (x, u, v)), strict=True))
    assert_close(space.inner(x, u, v), sum(factor.inner(*own) for factor, *own in parts))
    carried = torch.cat([factor.retr_transp(*own)[1] for factor, *own in parts], -1)
    assert_close(space.retr_transp(x, u, v)[1], carried)
