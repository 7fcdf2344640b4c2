import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

F64 = torch.float64
PLANE = sr.Hyperbolic(2)
FAMILIES = {
    "hyperbolic": lambda radius: sr.Hyperbolic(4, radius),
    "two times": lambda radius: sr.PseudoHyperbolic(2, 3, radius),
    "de Sitter": lambda radius: sr.DeSitter(4, radius),
}


def measures(space, x, y):
    paired = [space.dist(x, y), space.interval(x, y, keepdim=True)]
    pairs = [space.cdist(x, y, measure) for measure in ("dist", "dist2", "interval")]
    return [*paired, *pairs, space.cdist(x, y, "dissimilarity", smooth=0.7)]


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_values_and_slopes_are_those_of_the_space_at_that_radius(family):
    features = torch.randn(2, 5, 4, dtype=F64)

    def expected(curvature):
        space = family(curvature**-0.5)
        return measures(space, *sr.nn.ToManifold(space)(features))

    curved = sr.nn.LearnableCurvature(family(1.0), curvature=0.3, dtype=F64)
    (parameter,) = curved.parameters()
    assert curved.space.check_point_on_manifold(curved(features))
    found = measures(curved, *curved(features))
    assert_close(found, expected(0.3))
    (rate,) = torch.autograd.grad(curved.curvature, parameter)
    for value, above, below in zip(found, expected(0.3 + 1e-6), expected(0.3 - 1e-6), strict=True):
        (slope,) = torch.autograd.grad(value.sum(), parameter, retain_graph=True)
        assert (slope / rate).item() == pytest.approx((above - below).sum().item() / 2e-6, rel=1e-5)


def fit(curved, curvature):
    features, truth = 3 * torch.randn(20, 2), sr.Hyperbolic(2, curvature**-0.5)
    target = truth.cdist(*[sr.nn.ToManifold(truth)(features)] * 2)
    optimizer = torch.optim.Adam(curved.parameters(), 0.2)
    for _ in range(120):
        optimizer.zero_grad()
        x = curved(features)
        (curved.cdist(x, x) - target).square().mean().backward()
        optimizer.step()
    return curved.curvature.item()


def test_the_curvature_stays_within_its_bounds_and_comes_back_from_them():
    curved = sr.nn.LearnableCurvature(PLANE)
    assert 9 < fit(curved, 100.0) <= 10
    assert fit(curved, 0.5) == pytest.approx(0.5, rel=0.03)
    curved.reset_parameters()
    assert curved.curvature.item() == pytest.approx(1)


@pytest.mark.parametrize("start", [0.1, 10.0])
def test_it_can_start_on_a_bound(start):
    curved = sr.nn.LearnableCurvature(PLANE, start)
    assert curved.curvature.item() == pytest.approx(start, rel=0.003)
    assert fit(curved, 2.0) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((sr.Minkowski(1, 2),), TypeError, "pseudo-hyperbolic.*pseudo-sphere, got Minkowski"),
        ((sr.Product(PLANE, PLANE),), TypeError, "each curved factor"),
        ((sr.ProjectiveHyperbolic(2, 2),), TypeError, "pseudo-sphere, got Projective"),
        ((sr.Hyperbolic(2, radius=2.0),), ValueError, "radius 1.*curvature=0.25"),
        ((PLANE, -1.0), ValueError, "curvature must be positive"),
        ((PLANE, 20.0), ValueError, r"curvature 20 between them, got \(0.1, 10.0\)"),
        ((PLANE, 1.0, (1.0, 1.0)), ValueError, "a lower and a higher"),
        ((PLANE, 1.0, (0.0, 2.0)), ValueError, "bounds must be positive"),
        ((PLANE, 1.0, 3.0), TypeError, "a pair"),
    ],
)
def test_bad_arguments_are_named(arguments, error, text):
    with pytest.raises(error, match=text):
        sr.nn.LearnableCurvature(*arguments)


def test_bad_inputs_are_named():
    curved, x = sr.nn.LearnableCurvature(PLANE), PLANE.origin(1, 3)
    with pytest.raises(ValueError, match="2 features"):
        curved(x)
    with pytest.raises(ValueError, match="smooth must be at least 0"):
        curved.cdist(x, x, "dissimilarity", -1.0)
    with pytest.raises(ValueError, match="smooth applies to"):
        curved.cdist(x, x, "dist", 1.0)
