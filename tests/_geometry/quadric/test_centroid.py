"""Centroids, against their formula in mpmath and against midpoints."""

import math

import mpmath
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points
from tests.oracles import QUADRICS, far_points, signs, unit_tangents

F64 = torch.float64


def exact_centroid(space, x, weights):
    """From the stored free blocks and the directions of the round ones."""
    order = 1 if isinstance(space, sr.PseudoHyperbolic) else -1
    blocks = (x[:, : space.p], x[:, space.p :])[::order]
    with mpmath.workdps(60):
        turns, frees = ([mpmath.matrix(row) for row in block.tolist()] for block in blocks)
        heights = [mpmath.hypot(space.radius, mpmath.norm(s)) for s in frees]
        turns = [t * height / mpmath.norm(t) for t, height in zip(turns, heights, strict=True)]
        t, s, height = (
            sum(w * value for w, value in zip(weights.tolist(), values, strict=True))
            for values in (turns, frees, heights)
        )
        scale = space.radius / mpmath.sqrt(height**2 - mpmath.norm(s) ** 2)
        parts = [t * height / mpmath.norm(t), s][::order]
        return torch.tensor([float(scale * entry) for part in parts for entry in part], dtype=F64)


@pytest.mark.parametrize("space", QUADRICS, ids=repr)
def test_a_cluster_far_out_has_the_centroid_of_the_formula(space):
    centre = far_points(space, 1, 20, F64).expand(6, -1)
    x = space.projx(centre + space.radius * torch.randn_like(centre))
    weights = torch.rand(6, dtype=F64)
    assert_close(space.centroid(x, weights), exact_centroid(space, x, weights), rtol=1e-6, atol=0)


@pytest.mark.parametrize("space", QUADRICS, ids=repr)
def test_batches_broadcast_and_only_ratios_count(space):
    x, weights = points(space, 2, 1, 5, std=2), torch.rand(3, 5, dtype=F64)
    found = space.centroid(x, weights)
    assert found.shape[:-1] == (2, 3)
    assert_close(found[1, 2], exact_centroid(space, x[1, 0], weights[2]))
    assert_close(space.centroid(x, 1e308 * weights), found)
    assert_close(space.centroid(x, torch.arange(5) == 3), x[:, :, 3])
    assert_close(space.centroid(x), space.centroid(x, torch.full((5,), 7)))


@pytest.mark.parametrize(("dtype", "distance"), [(F64, 1), (torch.float32, 10), (F64, 25)])
@pytest.mark.parametrize("gap", [0.0, 0.1, 3.0])
def test_that_of_two_hyperbolic_points_is_their_midpoint(dtype, distance, gap):
    space = sr.Hyperbolic(3, radius=2.0)
    middle = far_points(space, 20, distance, F64)
    u = gap * unit_tangents(space, middle)
    ends = torch.stack([space.expmap(middle, u), space.expmap(middle, -u)], -2).to(dtype)
    resolution = torch.finfo(dtype).eps * math.cosh(distance + gap / 2) * space.radius
    assert space.dist(space.centroid(ends).double(), middle).max() < 4 * resolution


@pytest.mark.parametrize("space", [*QUADRICS, sr.Minkowski(2, 2)], ids=repr)
def test_it_commutes_with_rotations_and_on_one_round_axis_with_boosts(space):
    x, weights = points(space, 7, std=1), torch.rand(7, dtype=F64)
    blocks = (torch.linalg.qr(torch.randn(n, n, dtype=F64)).Q for n in (space.p, space.q))
    motion = torch.block_diag(*blocks)
    if isinstance(space, sr.Hyperbolic | sr.Minkowski):
        noise = torch.randn_like(motion) / 2
        motion = torch.linalg.matrix_exp(signs(space)[:, None] * (noise - noise.T))
    assert_close(space.centroid(x @ motion.T, weights), motion @ space.centroid(x, weights))


@pytest.mark.parametrize("space", [sr.AntiDeSitter(2), sr.PseudoSphere(0, 3)], ids=repr)
def test_opposite_points_have_a_finite_centroid_and_gradient(space):
    x = space.random(3)
    both = torch.stack([x, -x]).requires_grad_()
    found = space.centroid(both)
    assert space.check_point_on_manifold(found)
    assert torch.autograd.grad(found.sum(), both)[0].isfinite().all()


@pytest.mark.parametrize("space", [sr.Hyperbolic(2), sr.Minkowski(1, 2)], ids=repr)
@pytest.mark.parametrize(
    ("weights", "text"),
    [
        ([1.0, -0.5], "not negative, got -0.5"),
        ([1.0, math.inf], "finite"),
        ([math.nan, 1.0], "finite"),
        ([0.0, 0.0], "all weights of a centroid are 0"),
    ],
)
@pytest.mark.cpu_only
def test_bad_weights_are_refused_or_give_nan_under_vmap(space, weights, text):
    x, weights = points(space, 2), torch.tensor([[1.0, 0.0], weights])
    with pytest.raises(ValueError, match=text):
        space.centroid(x, weights)
    found = torch.vmap(space.centroid, (None, 0))(x, weights)
    assert_close(found[0], x[0])
    assert found[1].isnan().all()


def test_wrong_shapes_are_refused():
    space = sr.Hyperbolic(2)
    for x in (space.origin(), space.origin(0, 3)):
        with pytest.raises(ValueError, match="rows of points"):
            space.centroid(x)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\), got \(4, 1\)"):
        space.centroid(space.random(4, 3), torch.ones(4, 1))
    with pytest.raises(TypeError, match="tensor of real numbers"):
        space.centroid(space.random(2, 3), [1, 2])


@pytest.mark.cpu_only
def test_the_error_for_an_empty_cluster_shows_the_way_out():
    space = sr.Hyperbolic(2)
    x, weights = points(space, 4), torch.tensor([0, 2, 2, 0]) == torch.arange(3)[:, None]
    with pytest.raises(ValueError, match=r"in 1 of 3 rows. An empty cluster.*weights\[filled\]"):
        space.centroid(x, weights)
    assert_close(space.centroid(x, weights[weights.any(-1)])[1], space.centroid(x[1:3]))


@pytest.mark.parametrize("space", QUADRICS[:2], ids=repr)
@pytest.mark.parametrize(
    ("dtype", "distance"), [(torch.float32, 3), (torch.float32, 12), (F64, 3), (F64, 25), (F64, 33)]
)
def test_many_clusters_at_once_are_as_accurate_as_the_points(space, dtype, distance):
    centres = far_points(space, 6, distance, F64)
    x = space.translate(points(space, 3, 6), centres).flatten(0, 1).to(dtype)
    weights = torch.rand(6, 18, dtype=dtype) * (torch.arange(18) % 6 == torch.arange(6)[:, None])
    exact = torch.stack([exact_centroid(space, x, row) for row in weights])
    resolution = torch.finfo(dtype).eps * math.cosh(distance)
    # Near the origin, float64 gives up four bits to the matrix product.
    roundings = 32 if (dtype, distance) == (F64, 3) else 8
    assert space.dist(space.centroid(x, weights).double(), exact).max() < roundings * resolution


@pytest.mark.parametrize("distance", [1, 6])
def test_the_gradients_of_points_and_weights_are_right(distance):
    space = sr.AntiDeSitter(2)
    x = space.translate(points(space, 4), far_points(space, 1, distance, F64)).requires_grad_()
    weights = (torch.rand(3, 4, dtype=F64) + 0.1).requires_grad_()
    assert torch.autograd.gradcheck(space.centroid, (x, weights), atol=1e-4)
