"""The wrapped normal's mathematics, and its contract as a torch distribution."""

import copy
import math
import pickle

import geoopt
import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import (
    Independent,
    Normal,
    TransformedDistribution,
    biject_to,
    transform_to,
)
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import both_dtypes, points
from tests.oracles import blocks, far_points

WrappedNormal = sr.distributions.WrappedNormal
F64 = torch.float64
ULTRA = sr.PseudoHyperbolic(2, 3)
MIXED = sr.Product(sr.Hyperbolic(2, radius=2.0), sr.Minkowski(1, 1), sr.PseudoSphere(1, 3))
SURFACES = [
    sr.Minkowski(1, 1),
    sr.Hyperbolic(2, radius=2.0),
    sr.AntiDeSitter(2),
    sr.DeSitter(2, radius=1.5),
    sr.PseudoSphere(0, 3, radius=0.5),
    sr.PseudoHyperbolic(3, 0),
    sr.PseudoSphere(2, 1),
    sr.Product(sr.PseudoHyperbolic(2, 0), sr.Hyperbolic(1)),
]
SPACES = [sr.Minkowski(1, 3), sr.Hyperbolic(3), ULTRA, sr.PseudoHyperbolic(4, 2, radius=3.0), MIXED]
spaces = pytest.mark.parametrize("space", SPACES, ids=repr)


def somewhere(space, *batch, dtype=F64):
    scale = 0.3 + 0.5 * torch.rand(*batch, space.dimension, dtype=dtype)
    return WrappedNormal(space, points(space, *batch, dtype=dtype, std=0.5), scale)


def volume_element(space, chart, coordinates):
    """√|det g| for the metric that the ambient scalar product induces."""
    factors = getattr(space, "spaces", [space])
    signs = torch.tensor([sign for own in factors for sign in [-1] * own.p + [1] * own.q])
    jacobian = torch.vmap(torch.func.jacfwd(chart))(coordinates)
    return (jacobian.mT @ (signs[:, None] * jacobian)).det().abs().sqrt()


def quadrature(space, count):
    """Points of a surface and the volume about each, on a grid of its features."""
    steps = (torch.arange(count, dtype=F64) + 0.5) / count * 2 - 1
    to_point = sr.nn.ToManifold(space)

    def chart(step):
        return to_point(2 * (math.pi / 2 * step).tan())

    grid = torch.cartesian_prod(steps, steps)
    return chart(grid), volume_element(space, chart, grid) * (2 / count) ** 2


@pytest.mark.parametrize("space", SURFACES, ids=repr)
def test_the_density_integrates_to_one_and_the_samples_fit_it(space):
    distribution, count, cells = somewhere(space), 240, 12
    x, volumes = quadrature(space, count)
    masses = distribution.log_prob(x).exp() * volumes
    assert masses.sum().item() == pytest.approx(1, abs=2e-3)

    features = sr.nn.FromManifold(space)(distribution.sample((40_000,)))
    steps = ((features / 2).atan() * 2 / math.pi).cpu().numpy()
    found = np.histogram2d(*steps.T, bins=cells, range=[(-1, 1)] * 2)[0]
    shares = masses.reshape(cells, count // cells, cells, -1).sum((1, 3)).cpu().numpy()
    full = shares * len(steps) > 20
    expected = shares[full] / shares[full].sum() * found[full].sum()
    assert full.sum() > 8
    assert stats.chisquare(found[full], expected).pvalue > 1e-3


@pytest.mark.parametrize("scale", [0.1, 1.7, 6.0, 1e3])
def test_the_windings_on_a_circle_hold_all_the_mass_at_any_scale(scale):
    circle = sr.PseudoHyperbolic(2, 0, radius=0.5)
    angles = torch.arange(400, dtype=F64) * 2 * math.pi / 400
    x = 0.5 * torch.stack([angles.cos(), angles.sin()], -1)
    density = WrappedNormal(circle, x[0], scale).log_prob(x).exp()
    nome = mpmath.exp(-((scale / 0.5) ** 2) / 2)
    series = [float(mpmath.jtheta(3, angle / 2, nome)) / math.pi for angle in angles[::40].tolist()]
    assert_close(density[::40], torch.tensor(series, dtype=F64), rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("width", [3, 4, 12])
@pytest.mark.parametrize("scale", [0.3, 1.7, 50.0])
def test_the_windings_on_a_sphere_hold_all_the_mass_and_the_samples(width, scale):
    sphere, count = sr.PseudoSphere(0, width), 2000
    angles = (torch.arange(count, dtype=F64) + 0.5) * math.pi / count
    x = torch.nn.functional.pad(torch.stack([angles.cos(), angles.sin()], -1), (0, width - 2))
    distribution = WrappedNormal(sphere, sphere.origin(dtype=F64), scale)
    shell = 2 * math.pi ** ((width - 1) / 2) / math.gamma((width - 1) / 2)
    masses = distribution.log_prob(x).exp() * shell * angles.sin() ** (width - 2) * math.pi / count
    assert masses.sum().item() == pytest.approx(1, abs=1e-5)
    drawn = distribution.sample((3000,))[:, 0].acos().cpu().numpy()
    table = angles.cpu().numpy(), masses.cumsum(0).cpu().numpy()
    assert stats.kstest(drawn, lambda angle: np.interp(angle, *table)).pvalue > 1e-3


@pytest.mark.parametrize("space", [*SPACES, sr.PseudoSphere(2, 4, radius=0.7)], ids=repr)
def test_the_density_is_the_noise_s_over_the_sampler_s_change_of_volume(space, monkeypatch):
    # The scales are small enough for the other windings to vanish.
    distribution = WrappedNormal(space, points(space), 0.05 + 0.1 * torch.rand(space.dimension))
    noises = torch.randn(9, space.dimension, dtype=F64)
    noises[:3] *= torch.tensor([0, 1e-6, 1e-2])[:, None]

    def sample(noise):
        with monkeypatch.context() as patch:
            patch.setattr(torch, "randn", lambda *args, **options: noise)
            return distribution.rsample()

    expected = Normal(0, 1).log_prob(noises).sum(-1) - volume_element(space, sample, noises).log()
    assert_close(distribution.log_prob(torch.vmap(sample)(noises)), expected)


@pytest.mark.parametrize("radius", [1.0, 2.5])
def test_in_hyperbolic_space_it_is_that_of_nagano_et_al(radius):
    space = sr.Hyperbolic(3, radius)
    ours, lorentz = somewhere(space, 5), geoopt.Lorentz(torch.tensor(radius**2, dtype=F64))
    lorentz.to(ours.loc.device)
    torch.manual_seed(1)
    x = ours.sample((7,))
    torch.manual_seed(1)
    v = ours.scale * torch.randn(7, 5, 3, dtype=F64)
    moved = lorentz.transp0(ours.loc, torch.nn.functional.pad(v, (1, 0)))
    assert_close(x, lorentz.expmap(ours.loc, moved), rtol=1e-5, atol=1e-5)
    length = v.norm(dim=-1) / radius
    expected = Normal(0, ours.scale).log_prob(v).sum(-1) - 2 * (length.sinh() / length).log()
    assert_close(ours.log_prob(x), expected)


def test_in_flat_space_it_is_a_normal_and_a_product_s_factors_are_independent():
    flat, x = somewhere(sr.Minkowski(1, 3), 5), torch.randn(7, 1, 4, dtype=F64)
    assert_close(flat.log_prob(x), Normal(flat.loc, flat.scale).log_prob(x).sum(-1))
    whole, x = somewhere(MIXED, 5), points(MIXED, 7, 1)
    locs, scales = whole.loc.split([3, 2, 4], -1), whole.scale.split([2, 2, 3], -1)
    parts = zip(map(WrappedNormal, MIXED.spaces, locs, scales), x.split([3, 2, 4], -1), strict=True)
    assert_close(whole.log_prob(x), sum(part.log_prob(own) for part, own in parts))


@pytest.mark.parametrize("space", [sr.Hyperbolic(8), ULTRA, sr.DeSitter(3)], ids=repr)
def test_float32_is_accurate_nine_radii_out(space):
    loc = far_points(space, 500, 9, torch.float32)
    x = WrappedNormal(space, loc, 0.5).sample()
    wide = WrappedNormal(space, space.projx(loc.double()), 0.5).log_prob(space.projx(x.double()))
    assert_close(WrappedNormal(space, loc, 0.5).log_prob(x).double(), wide, rtol=0, atol=0.03)


@spaces
def test_derivatives_are_right_at_the_mode_and_beside_it(space):
    to_point, scale = sr.nn.ToManifold(space), somewhere(space).scale / 2
    centre = torch.randn(space.dimension, dtype=F64)
    offsets = torch.tensor([0, 1e-4, 0.3])[:, None] * torch.randn(3, space.dimension, dtype=F64)
    inputs = [value.requires_grad_() for value in (centre + offsets, centre, scale.clone())]

    def log_prob(features, centre, scale):
        return WrappedNormal(space, to_point(centre), scale).log_prob(to_point(features))

    def sample(centre, scale):
        torch.manual_seed(1)
        return WrappedNormal(space, to_point(centre), scale).rsample((2,))

    assert torch.autograd.gradcheck(log_prob, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(log_prob, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(sample, inputs[1:], fast_mode=True)


@both_dtypes
@pytest.mark.parametrize("space", [*SPACES, sr.PseudoSphere(0, 40)], ids=repr)
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e4])
def test_values_and_gradients_are_finite_at_the_special_points(space, dtype, size):
    special = torch.stack([space.origin(dtype=dtype), points(space, dtype=dtype, std=2.0)])
    special = torch.cat([special, space.projx(-special)]).requires_grad_()
    scale = torch.full((space.dimension,), size, dtype=dtype, requires_grad=True)
    distribution = WrappedNormal(space, special, scale)
    for value in (distribution.log_prob(special[:, None]), distribution.rsample((20,))):
        grads = torch.autograd.grad(value.sum(), [special, scale])
        assert all(each.isfinite().all() for each in (value, *grads))


@both_dtypes
@pytest.mark.parametrize("space", [sr.Hyperbolic(3), ULTRA], ids=repr)
def test_a_huge_scale_at_the_limit_of_the_numerical_range_does_not_overflow(space, dtype):
    loc = far_points(space, 200, 14.6 if dtype == torch.float32 else 34.7, dtype).requires_grad_()
    distribution = WrappedNormal(space, loc, 1e3)
    x = distribution.rsample()
    density = distribution.log_prob(x)
    grads = torch.autograd.grad(density.sum(), loc)
    assert all(value.isfinite().all() for value in (x, density, *grads))


def test_the_density_is_positive_where_no_geodesic_leads_and_zero_on_another_sheet():
    distribution, x = somewhere(ULTRA), points(ULTRA, 200, std=3.0)
    assert not ULTRA.has_geodesic(distribution.loc, x).all()
    assert distribution.log_prob(x).isfinite().all()
    sheets = sr.PseudoHyperbolic(1, 2)
    upper = somewhere(sheets)
    lower = WrappedNormal(sheets, -upper.loc, upper.scale)
    x = lower.sample((9,))
    assert (x[:, blocks(sheets)[0]] < 0).all()
    assert_close(lower.log_prob(x), upper.log_prob(-x))
    assert (upper.log_prob(x) == -torch.inf).all()


@spaces
def test_shapes_broadcast_and_expand(space):
    loc, (width,) = points(space, 3, 1).requires_grad_(), space.point_shape
    distribution = WrappedNormal(space, loc, 0.1 + torch.rand(2, 1))
    assert (distribution.batch_shape, distribution.event_shape) == ((3, 2), (width,))
    x = distribution.rsample((5,))
    assert x.shape == (5, 3, 2, width) and x.dtype == F64
    assert x.requires_grad and not distribution.sample().requires_grad
    assert distribution.support.check(x).all() and distribution.support.event_dim == 1
    assert distribution.log_prob(distribution.sample((0,))).shape == (0, 3, 2)
    assert_close(distribution.mode, loc.expand(3, 2, -1))
    assert_close(distribution.mean, distribution.mode)
    larger = distribution.expand((5, 3, 2))
    assert larger.batch_shape == larger.sample().shape[:-1] == (5, 3, 2)
    assert_close(larger.log_prob(x), distribution.log_prob(x))
    assert_close(Independent(distribution, 1).log_prob(x), distribution.log_prob(x).sum(-1))


def test_it_can_be_copied_printed_and_mixed():
    parts, x = somewhere(ULTRA, 3), points(ULTRA, 7, 1)
    for twin in (copy.deepcopy(parts), pickle.loads(pickle.dumps(parts))):
        assert_close(twin.log_prob(x), parts.log_prob(x))
    assert repr(parts) == "WrappedNormal(loc: torch.Size([3, 5]), scale: torch.Size([3, 4]))"
    choice = torch.distributions.Categorical(torch.ones(3, dtype=F64))
    mixture = torch.distributions.MixtureSameFamily(choice, parts)
    assert_close(mixture.log_prob(x[:, 0]), parts.log_prob(x).exp().mean(-1).log())
    assert ULTRA.check_point_on_manifold(mixture.sample((4,)))


def test_a_parameter_on_the_manifold_is_fitted_to_samples():
    truth = somewhere(sr.Hyperbolic(2))
    data, loc = truth.sample((2000,)), sr.ManifoldParameter(truth.space.origin(dtype=F64))
    optimizer = sr.SemiRiemAdam([loc], lr=0.1)
    for _ in range(80):
        optimizer.zero_grad()
        (-WrappedNormal(truth.space, loc, truth.scale).log_prob(data).mean()).backward()
        optimizer.step()
    assert truth.space.dist(loc, truth.loc) < 0.06


@spaces
@pytest.mark.parametrize("registry", [biject_to, transform_to], ids=["biject", "transform"])
def test_the_support_is_reached_through_the_features(space, registry):
    chart = registry(somewhere(space).support)
    features = 2 * torch.randn(6, space.dimension, dtype=F64)
    x = chart(features)
    assert_close(x, sr.nn.ToManifold(space)(features))
    assert_close(chart.inv(x), features)
    expected = volume_element(space, chart, features).log()
    assert_close(chart.log_abs_det_jacobian(features, x), expected)
    assert chart.forward_shape(features.shape) == x.shape
    assert chart.inverse_shape(x.shape) == features.shape
    assert chart == pickle.loads(pickle.dumps(chart)) != registry(somewhere(SURFACES[0]).support)
    pushed = TransformedDistribution(Normal(features, 1.0), chart.with_cache())
    assert pushed.log_prob(pushed.sample((2,))).shape == (2, 6)


def test_validation_can_be_turned_off_and_survives_expand():
    stray = torch.ones(5)
    checked, unchecked = (WrappedNormal(ULTRA, ULTRA.origin(), 1.0, on) for on in (True, False))
    assert unchecked.expand((2,)).log_prob(stray).isfinite().all()
    for value in (stray, ULTRA.origin() * torch.nan):
        with pytest.raises(ValueError, match=r"support \(OnManifold\(PseudoHyperbolic\(2, 3"):
            checked.expand((2,)).log_prob(value)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 5\)"):
        unchecked.log_prob(torch.ones(4))


@pytest.mark.parametrize(
    ("space", "loc", "scale", "error", "text"),
    [
        (sr.Sphere(2, 3), ULTRA.origin(), 1.0, TypeError, "pseudo-hyperbolic.*got Sphere"),
        (sr.ProjectiveHyperbolic(2, 3), ULTRA.origin(), 1.0, TypeError, "got Projective"),
        (ULTRA, torch.zeros(4), 1.0, ValueError, r"\(\.\.\., 5\), got \(4,\). ToManifold"),
        (ULTRA, [1.0, 0, 0, 0, 0], 1.0, TypeError, "got list"),
        (ULTRA, ULTRA.origin().half(), 1.0, TypeError, "float32"),
        (ULTRA, torch.ones(5), 1.0, ValueError, "parameter loc.*OnManifold"),
        (ULTRA, ULTRA.origin(), 0, ValueError, "scale must be positive"),
        (ULTRA, ULTRA.origin(), "1", TypeError, "scale must be"),
        (ULTRA, ULTRA.origin(), -torch.ones(4), ValueError, "parameter scale.*GreaterThan"),
        (ULTRA, ULTRA.origin(), torch.ones(5), ValueError, r"broadcast to \(4,\).*got \(5,\)"),
        (ULTRA, ULTRA.origin(3, 5), torch.ones(2, 4), ValueError, r"broadcast to \(3, 4\)"),
        (sr.Hyperbolic(1), torch.eye(2)[0], torch.ones(2), ValueError, r"broadcast to \(1,\)"),
    ],
)
def test_bad_arguments_are_named(space, loc, scale, error, text):
    with pytest.raises(error, match=text):
        WrappedNormal(space, loc, scale, validate_args=True)


def test_a_learnt_radius_gives_the_density_ratios_of_the_space_of_that_radius():
    unit, wide = sr.PseudoHyperbolic(2, 3), sr.PseudoHyperbolic(2, 3, radius=2.0)
    curved = sr.nn.LearnableCurvature(unit, 0.25, dtype=F64)
    features, scale = torch.randn(3, 5, 4, dtype=F64), 0.3 + torch.rand(2, 5, 4, dtype=F64)
    ours, theirs = curved(features), sr.nn.ToManifold(wide)(features)
    found = WrappedNormal(unit, ours[:2], scale / curved.radius).log_prob(ours[2]).diff(dim=0)
    assert_close(found, WrappedNormal(wide, theirs[:2], scale).log_prob(theirs[2]).diff(dim=0))


def test_a_tensor_in_place_of_the_space_is_named_and_not_printed():
    space = sr.Hyperbolic(2)
    with pytest.raises(TypeError, match=r"space must be .* got a tensor\."):
        WrappedNormal(space.origin(), 1.0, space)
