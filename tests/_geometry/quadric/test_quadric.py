"""The quadrics' tangent geometry against dense and integrated references."""

import math

import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torch_semiriem as sr
from tests.oracles import QUADRICS, far_points, integrated_geodesic, level, signs, unit_tangents

F64 = torch.float64
quadrics = pytest.mark.parametrize("space", QUADRICS, ids=repr)
indefinite = pytest.mark.parametrize("space", QUADRICS[1:], ids=repr)


def point(space):
    return space.random(*space.point_shape, dtype=F64).clone()


def velocity(space, x, kind):
    basis = space.frame(x)[0]
    time, place = {"timelike": (1.5, 0.5), "spacelike": (0.5, 1.5), "null": (1.0, 1.0)}[kind]
    return space.radius * (time * basis[0] + place * basis[-1])


@quadrics
def test_direction_is_that_of_a_dense_eigendecomposition(space):
    x = point(space)
    egrad = torch.randn_like(x)
    tangent = torch.tensor(scipy.linalg.null_space((signs(space) * x)[None].numpy()))
    values, vectors = torch.linalg.eigh(tangent.T @ (signs(space)[:, None] * tangent))
    axes = tangent @ vectors
    assert_close(space.egrad2rgrad(x, egrad), axes @ (axes.T @ egrad / values.abs()))
    assert_close(space.semi_grad(x, egrad), axes @ (axes.T @ egrad / values))
    basis = space.frame(x)[0]
    lengths = (1 / values.abs()).sort().values
    assert_close((basis @ basis.T).diagonal().sort().values, lengths)
    assert_close(basis @ basis.T, torch.diag(basis.square().sum(-1)))


@indefinite
@pytest.mark.parametrize("kind", ["timelike", "spacelike", "null"])
def test_geodesics_and_transport_solve_their_equations(space, kind):
    x = point(space)
    u, v = velocity(space, x, kind), space.proju(x, torch.randn_like(x))
    assert space.causal_type(x, u) == kind
    y, carried = integrated_geodesic(space, x, u, v)
    assert_close(space.expmap_transp(x, u, v), (y, carried), rtol=1e-9, atol=1e-9)
    assert_close(space.transp(x, y, v), carried, rtol=1e-8, atol=1e-8)
    assert_close(space.logmap(x, y), u, rtol=1e-8, atol=1e-8)
    assert_close(space.scalar_product(y, carried), (signs(space) * v) @ v)


def test_transport_follows_a_step_past_the_antipode():
    space = sr.AntiDeSitter(3)
    x = point(space)
    u, v = 3 * velocity(space, x, "timelike"), space.proju(x, torch.randn_like(x))
    assert_close(space.transp_follow_retr(x, u, v), integrated_geodesic(space, x, u, v)[1])


def test_an_exactly_null_vector_is_added():
    space, u = sr.AntiDeSitter(2), torch.tensor([0.0, 3.0, 3.0])
    assert_close(space.expmap(space.origin(), u), space.origin() + u)


@quadrics
def test_the_hessian_is_the_second_derivative_along_geodesics(space):
    x, matrix = point(space), torch.randn(2 * space.point_shape, dtype=F64)
    u = space.proju(x, torch.randn_like(x))

    def cost(x):
        return (matrix @ x).sin().sum()

    egrad, ehess_u = torch.func.jvp(torch.func.grad(cost), (x,), (u,))
    acceleration = -x * (signs(space) * u @ u) / level(space)
    converted = space.ehess2rhess(x, egrad, ehess_u, u)
    assert_close(space.inner(x, converted, u), ehess_u @ u + egrad @ acceleration)


@quadrics
def test_proju_is_the_orthogonal_projection(space):
    x = point(space)
    u = torch.randn_like(x)
    assert_close(space.proju(x, u), u - x * (signs(space) * x @ u) / level(space))


@pytest.mark.slow
@pytest.mark.parametrize("space", [QUADRICS[1], QUADRICS[3]], ids=repr)
@pytest.mark.parametrize("place", ["origin", "anywhere"])
@pytest.mark.parametrize("kind", ["zero", "null", "timelike", "spacelike"])
def test_first_and_second_derivatives_of_the_maps(space, place, kind):
    x = point(space) if place == "anywhere" else space.origin(dtype=F64).clone()
    u = torch.zeros_like(x) if kind == "zero" else velocity(space, x, kind) / 2
    v = torch.randn_like(x)

    def maps(x, u):
        x = space.projx(x)
        u, w = space.proju(x, u), space.proju(x, v)
        y, carried = space.retr_transp(x, u, w)
        return torch.cat([y, carried, space.logmap(x, y), space.transp(x, y, w)])

    inputs = (x.requires_grad_(), u.detach().requires_grad_())
    assert gradcheck(maps, inputs, fast_mode=True)
    assert gradgradcheck(maps, inputs, fast_mode=True)


@quadrics
def test_logmap_recovers_a_tiny_step(space):
    x = point(space)
    u = 1e-6 * unit_tangents(space, x)
    assert space.norm(x, space.logmap(x, space.expmap(x, u)) - u) < 1e-13


@quadrics
@pytest.mark.parametrize("distance", [4, 10, 14])
def test_projected_points_are_members_and_stay_put(space, distance):
    x = far_points(space, 200, distance, torch.float32)
    assert space.check_point_on_manifold(x)
    assert torch.equal(space.projx(x), x)


def test_projx_crosses_the_light_cone_and_picks_the_upper_sheet():
    x = torch.tensor([[0.0, 0.0, 3.0], [1e-30, 1e-30, 3.0], [-1e30, 0.0, 3.0]])
    height = math.sqrt(10)
    expected = torch.tensor([[height, 0, 3], [5**0.5, 5**0.5, 3], [-height, 0, 3]])
    assert_close(sr.AntiDeSitter(2).projx(x), expected)
    lower = -sr.Hyperbolic(2).origin()
    assert not sr.Hyperbolic(2).check_point_on_manifold(lower)
    assert_close(sr.Hyperbolic(2).projx(lower), -lower)


@quadrics
def test_float32_transport_over_a_short_step_far_out(space):
    x = far_points(space, 50, 6, torch.float32)
    exact_x, v = space.projx(x.double()), unit_tangents(space, x)
    u = 1e-3 * unit_tangents(space, x)
    y, expected = space.expmap_transp(exact_x, u, v)
    followed = space.transp_follow_expmap(x, u.float(), v.float())
    for carried in (followed, space.transp(x, y.float(), v.float())):
        assert space.norm(y, carried.double() - expected).max() < 1e-3


def test_float32_transport_from_far_out_to_the_origin():
    space = sr.Hyperbolic(3)
    x = far_points(space, 50, 9, torch.float32)
    carried = space.transp(x, space.origin(), unit_tangents(space, x).float())
    assert_close(carried.norm(dim=-1), torch.ones(50), atol=5e-3, rtol=0)


@quadrics
def test_float32_lengths_of_vectors_far_out(space):
    x = far_points(space, 50, 10, torch.float32)
    u = unit_tangents(space, x).float()
    assert_close(space.norm(x, u), torch.ones(50), atol=5e-3, rtol=0)
    assert_close(space.norm(x, space.proju(x, u)), torch.ones(50), atol=5e-3, rtol=0)


@pytest.mark.parametrize("family", [sr.PseudoHyperbolic, sr.PseudoSphere])
@pytest.mark.parametrize("radius", [1e-3, 1e3])
def test_a_radius_only_scales_the_results(family, radius):
    unit, scaled = family(2, 3), family(2, 3, radius)
    x = unit.random(20, 5)
    u, v = (0.5 * unit_tangents(unit, x).float() for _ in range(2))
    y, carried = unit.retr_transp(x, u, v)
    close = {"rtol": 1e-3, "atol": 1e-4}
    big_y, big_carried = scaled.retr_transp(radius * x, radius * u, v)
    assert_close((big_y / radius, big_carried), (y, carried), **close)
    assert_close(scaled.logmap(radius * x, big_y) / radius, u, **close)
    assert_close(scaled.interval(radius * x, big_y) / radius**2, unit.interval(x, y), **close)
    smoothed = scaled.dissimilarity(radius * x, big_y, 0.3 * radius) / radius
    assert_close(smoothed, unit.dissimilarity(x, y, 0.3), **close)


@pytest.mark.parametrize("space", [sr.AntiDeSitter(2), sr.PseudoHyperbolic(1, 2)], ids=repr)
def test_points_that_no_geodesic_joins_are_refused(space):
    x = space.origin()
    y = -space.projx(torch.tensor([1.0, 0.0, 2.0]))
    with pytest.raises(ValueError, match="no geodesic"):
        space.logmap(x, y)
    with pytest.raises(ValueError, match="no geodesic"):
        space.transp(x, y, torch.tensor([0.0, 0.0, 1.0]))


@pytest.mark.parametrize(("dtype", "reach"), [(torch.float32, 14.6), (F64, 34.7)])
def test_a_long_step_ends_at_the_edge_in_its_own_direction(dtype, reach):
    space = sr.Hyperbolic(2)
    x, u = space.origin(dtype=dtype), torch.tensor([0, 3e30, 4e30], dtype=dtype)
    y = space.retr(x, u)
    assert space.at_edge(y)
    assert not space.at_edge(x)
    assert space.dist(x, y).item() == pytest.approx(reach, abs=0.06)
    assert (y[1] / y[2]).item() == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda: sr.PseudoHyperbolic(0, 3), ValueError, "p of at least 1"),
        (lambda: sr.PseudoSphere(3, 0), ValueError, "q of at least 1"),
        (lambda: sr.Minkowski(0, 0), ValueError, "p=0, q=0"),
        (lambda: sr.Minkowski(-1, 2), ValueError, "-1"),
        (lambda: sr.Minkowski(1.5, 2), TypeError, "1.5"),
        (lambda: sr.Hyperbolic(0), ValueError, "n must be at least 1"),
        (lambda: sr.Hyperbolic(2, radius=0), ValueError, "radius must be positive"),
        (lambda: sr.DeSitter(2, radius=math.nan), ValueError, "nan"),
        (lambda: sr.DeSitter(2, radius=torch.tensor(1.0)), TypeError, "plain number"),
        (lambda: sr.Hyperbolic(2, radius=torch.tensor(1.0)), TypeError, "LearnableCurvature"),
        (lambda: sr.Hyperbolic(2).expmap0(torch.ones(2)), ValueError, "3.*pad.*ToManifold"),
        (lambda: sr.Hyperbolic(2).projx(torch.ones(2)), ValueError, r"\(\.\.\., 3\)"),
        (lambda: sr.Hyperbolic(2).projx(torch.ones(3).long()), TypeError, "int64"),
        (lambda: sr.Hyperbolic(2).projx(torch.ones(3).half()), TypeError, "in float32"),
        (lambda: sr.Hyperbolic(2).random(3, std=-1), ValueError, "std"),
    ],
)
def test_impossible_arguments_are_named(make, error, text):
    with pytest.raises(error, match=text):
        make()
