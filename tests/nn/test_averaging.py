"""Averages of points on one geodesic are the points at the averages of their times."""

import geoopt
import pytest
import torch
from torch.optim import swa_utils
from torch.testing import assert_close

import torch_semiriem as sr

F64 = torch.float64
TIMES = [0.1, 0.9, 0.3, -0.2]
RULES = {
    "mean": {},
    "ema": {"avg_fn": swa_utils.get_ema_avg_fn(0.7)},
    "ema of lists": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.7), "use_buffers": True},
    "by the count": {"avg_fn": lambda old, new, count: old + (new - old) * 2 / (count + 2)},
}


def averaged(manifold, snapshots, times=None, **rule):
    """The average of the snapshots, and that of a plain parameter that took those values."""
    model = torch.nn.ParameterList(
        [geoopt.ManifoldParameter(snapshots[0].clone(), manifold), torch.zeros((), dtype=F64)]
    ).requires_grad_(False)
    average = sr.nn.AveragedModel(model, **rule)
    for index, points in enumerate(snapshots):
        model[0].copy_(points)
        model[1].fill_(times[index] if times else 0)
        average.update_parameters(model)
        assert torch.equal(model[0], points)
    return [parameter.as_subclass(torch.Tensor) for parameter in average.module]


@pytest.mark.parametrize(("distances", "mean"), [((2, 4), 3), ((2, 4, 9), 5), ((11, 13), 12)])
def test_on_a_ray_the_average_lies_at_the_mean_distance(distances, mean):
    space = sr.Hyperbolic(2)
    found, _ = averaged(space, [space.expmap0(torch.tensor([[0.0, d, 0.0]])) for d in distances])
    assert space.dist0(found).item() == pytest.approx(mean, abs=1e-4)


# On a GPU, torch rounds the share of its default rule to float32, in the reference too.
@pytest.mark.parametrize(
    "rule", [pytest.param(rule, marks=[pytest.mark.cpu_only] * (rule == "mean")) for rule in RULES]
)
@pytest.mark.parametrize(
    "space",
    [
        sr.Minkowski(1, 2),
        sr.PseudoHyperbolic(2, 3, 2.0),
        sr.DeSitter(3),
        sr.ProjectiveHyperbolic(2, 2),
        sr.Product(sr.Hyperbolic(2), sr.PseudoSphere(0, 3)),
        sr.SymmetricPositiveDefinite(2),
        sr.IndefiniteOrthogonal(1, 2),
    ],
    ids=repr,
)
def test_every_rule_averages_along_the_geodesic(space, rule):
    x = space.random(3, *space.point_shape, std=0.3, dtype=F64)
    u = space.proju(x, 0.3 * torch.randn_like(x))
    found, time = averaged(space, [space.expmap(x, t * u) for t in TIMES], TIMES, **RULES[rule])
    assert min(TIMES) < time < max(TIMES)
    assert_close(found, space.expmap(x, time * u), rtol=0, atol=1e-10)


def test_so_it_does_on_the_poincare_ball():
    ends = torch.tensor([[[1.0, 0]], [[2.0, 0]]], dtype=F64).tanh()
    found, _ = averaged(geoopt.PoincareBall(torch.tensor(1, dtype=F64)), ends)
    assert_close(found, torch.tensor([[1.5, 0]], dtype=F64).tanh())


@pytest.mark.parametrize("distances", [(2.0, 4.0), (6.999, 7.001)])
def test_on_the_hyperboloid_of_geoopt_it_is_accurate_in_float32(distances):
    space, way = sr.Hyperbolic(2), torch.tensor([[0, 0.6, 0.8]])
    found, _ = averaged(geoopt.Lorentz(), [space.expmap0(d * way) for d in distances])
    assert space.dist(found, space.expmap0(sum(distances) / 2 * way)) < 2e-4


def test_a_pair_without_a_geodesic_is_projected_and_leaves_the_other_rows_exact():
    space = sr.AntiDeSitter(2)
    x = space.expmap0(torch.tensor([[0.0, 0.0, 2.0], [0.0, 0.0, 0.0]]))
    y = torch.stack([space.expmap0(torch.tensor([0.0, 0.0, 4.0])), -x[0]])
    found, _ = averaged(space, [x, y])
    assert_close(found[0], space.expmap0(torch.tensor([0.0, 0.0, 3.0])))
    assert_close(found[1], space.projx((x[1] + y[1]) / 2))


def test_without_a_logarithmic_map_the_mean_is_projected():
    space = sr.IndefiniteStiefel(1, 3, 1, 1)
    x, y = space.random(2, 3, *space.point_shape, std=0.2, dtype=F64)
    assert_close(averaged(space, [x, y])[0], space.projx((x + y) / 2))


def test_a_long_average_of_a_point_that_stays_does_not_drift():
    space = sr.Hyperbolic(3)
    x = space.expmap0(4 * torch.randn(20, 4).clamp(-1.5, 1.5))
    found, _ = averaged(space, [x] * 100, **RULES["ema"])
    assert_close(found, x.as_subclass(torch.Tensor))
