"""`translate`, against the matrices of a boost and a rotation in 80 digits."""

import math

import geoopt
import mpmath
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import both_dtypes, points
from tests.oracles import QUADRICS, blocks, exact_point, far_points

F64 = torch.float64
ONE_SIGN = [sr.PseudoHyperbolic(3, 0), sr.PseudoSphere(0, 2, radius=3.0), sr.PseudoHyperbolic(1, 0)]
TWO_SHEETS = [sr.PseudoHyperbolic(1, 2, radius=2.0), sr.PseudoSphere(2, 1)]
OTHERS = [
    sr.Minkowski(1, 2),
    sr.ProjectiveHyperbolic(3, 2),
    sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1), sr.DeSitter(2)),
]
both_ways = pytest.mark.parametrize("inverse", [False, True])


def exact_translate(space, x, to, inverse):
    round_block, free = (list(range(space.p + space.q))[block] for block in blocks(space))
    to, first = mpmath.matrix(exact_point(space, to)) / space.radius, round_block[0]
    height = mpmath.norm([to[i] for i in round_block])
    boost, rotation = mpmath.eye(len(to)), mpmath.eye(len(to))
    boost[first, first] = height
    for i in free:
        boost[i, first] = boost[first, i] = to[i]
        for j in free:
            boost[i, j] += to[i] * to[j] / (1 + height)
    mirror = {i: to[i] / height + (i == first) for i in round_block}
    for i in round_block:
        rotation[i, first] += 2 * to[i] / height
        for j in round_block:
            rotation[i, j] -= mirror[i] * mirror[j] / mirror[first]
    moved = (rotation * boost) ** (-1 if inverse else 1) * mpmath.matrix(exact_point(space, x))
    return torch.tensor([float(value) for value in moved], dtype=F64)


def anywhere(space, count):
    """Points in every time direction, and on both sheets."""
    x = points(space, count, std=1.0)
    if isinstance(space, sr.Hyperbolic | sr.Product):
        return x
    return x * (torch.randint(2, (count, 1)) * 2 - 1)


@both_ways
@pytest.mark.parametrize("space", [*QUADRICS, *ONE_SIGN[:2]], ids=repr)
def test_it_is_a_boost_and_then_a_rotation(space, inverse):
    x, to = anywhere(space, 8), anywhere(space, 8)
    exact = [exact_translate(space, *pair, inverse) for pair in zip(x, to, strict=True)]
    assert_close(space.translate(x, to, inverse), torch.stack(exact), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("space", [*QUADRICS, *ONE_SIGN, *TWO_SHEETS, *OTHERS], ids=repr)
def test_it_is_an_isometry_that_takes_the_origin_to_the_point(space):
    x, to, origin = anywhere(space, 6), anywhere(space, 5)[:, None], space.origin(dtype=F64)
    moved = space.translate(x, to)
    assert space.check_point_on_manifold(moved)
    assert_close(
        space.cdist(moved, moved, "interval"), space.cdist(x, x, "interval").expand(5, 6, 6)
    )
    assert_close(space.translate(origin, to), to)
    assert_close(space.translate(x, origin), x)
    assert_close(space.translate(moved, to, inverse=True), x.expand_as(moved))
    assert_close(geoopt.Scaled(space, 2.0).translate(x, to), moved)


def test_in_hyperbolic_space_it_is_mobius_addition():
    space = sr.Hyperbolic(3, radius=2.0)
    x, to = points(space, 2, 9, std=1.0)
    expected = space.poincare_ball(F64).mobius_add(space.to_poincare(to), space.to_poincare(x))
    assert_close(space.to_poincare(space.translate(x, to)), expected)


@both_ways
def test_the_quotient_ignores_the_stored_signs(inverse):
    space = sr.ProjectiveHyperbolic(2, 2)
    x, to = anywhere(space, 9), anywhere(space, 9)
    to[0] = space.projx(torch.tensor([0.0, 1, 2, 3], dtype=F64))
    assert_close(space.translate(x, 0 - to, inverse), -space.translate(x, to, inverse))


@pytest.mark.parametrize("space", QUADRICS, ids=repr)
def test_float32_is_as_accurate_far_out_as_the_stored_points(space):
    to, near = far_points(space, 6, 9.0, torch.float32), points(space, 6, dtype=torch.float32)
    resolution = torch.finfo(torch.float32).eps * math.cosh(9) * space.radius
    far = space.translate(near, to)
    # The point that `to` takes back to the origin cancels in the forward direction.
    behind = space.translate(near, to, inverse=True)
    cases = [(far, True), (behind, False)]
    if not isinstance(space, sr.Hyperbolic):
        cases += [(-far, True), (-behind, False)]
    for x, inverse in cases:
        exact = [exact_translate(space, *pair, inverse) for pair in zip(x, to, strict=True)]
        found = space.translate(x, to, inverse).double()
        assert_close(found, torch.stack(exact), rtol=0, atol=4 * resolution)
    assert torch.equal(space.translate(to, to, inverse=True), space.origin(*to.shape))


@both_ways
@pytest.mark.parametrize("space", [sr.Hyperbolic(2), sr.AntiDeSitter(2), QUADRICS[1]], ids=repr)
def test_gradients_are_right_at_the_special_pairs(space, inverse):
    origin, other = space.origin(dtype=F64).clone(), points(space)
    pairs = [(origin, origin), (other, other), (other, origin), (origin, other)]
    if space.p > 1:
        quarter = origin.roll(1)
        pairs += [(-other, other), (other, quarter), (quarter, origin), (-origin, origin)]
    if space.p == 2:
        pairs += [(other, -origin)]
    x, to = (torch.stack(side).requires_grad_() for side in zip(*pairs, strict=True))
    for check in torch.autograd.gradcheck, torch.autograd.gradgradcheck:
        assert check(lambda x, to: space.translate(x, to, inverse), (x, to), fast_mode=True)


@both_dtypes
@pytest.mark.parametrize("p", [2, 3, 4])
def test_at_and_near_the_opposite_time_direction(p, dtype):
    space = sr.PseudoHyperbolic(p, 2)
    to = torch.randn(8, p + 2, dtype=dtype)
    to[:, 1:p] *= torch.tensor([0, 1e-30, 1e-19, 1e-9, 1e-7, 1e-5, 1e-3, 0.1])[:, None]
    to[:, 0] = -1
    to, x = space.projx(to).requires_grad_(), points(space, 8, dtype=dtype).requires_grad_()
    moved = space.translate(x, to)
    back = space.translate(moved, to, inverse=True)
    assert_close(back, x, rtol=1e-4, atol=1e-5)
    assert_close(space.interval(to, moved), space.interval(space.origin(), x), rtol=1e-4, atol=1e-5)
    assert all(g.isfinite().all() for g in torch.autograd.grad((moved + back).sum(), (x, to)))
    weights = torch.randn_like(to)
    ends = space.translate(space.origin(dtype=dtype), to), space.projx(to)
    assert_close(*(torch.autograd.grad(end, to, weights) for end in ends))
