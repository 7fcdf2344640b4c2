"""The Fermi-Dirac likelihoods, against their formulas in mpmath."""

import copy
import math
import pickle

import mpmath
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.catalogue import points

F64 = torch.float64
CYLINDER = sr.Product(sr.PseudoHyperbolic(2, 0), sr.Minkowski(0, 2))
OPEN = [sr.Minkowski(1, 2), sr.DeSitter(3)]
CLOSED = [CYLINDER, sr.AntiDeSitter(3)]
MODULES = [(sr.nn.FermiDirac, sr.Hyperbolic(2))]
MODULES += [(sr.nn.TripleFermiDirac, space) for space in OPEN + CLOSED]
modules = pytest.mark.parametrize(
    ("kind", "space"), MODULES, ids=lambda v: getattr(v, "__name__", repr(v))
)


def triple(s, t, radius=0.0, temperature=0.4, time_temperature=0.15, fade=0.075):
    s, t = mpmath.mpf(s), mpmath.mpf(t)
    logits = (radius - s) / temperature, t / time_temperature, -fade * t / time_temperature
    return mpmath.cbrt(mpmath.fprod(map(mpmath.sigmoid, logits)))


def intervals_and_times(space, x, y):
    return zip(space.interval(x, y).tolist(), space.time_difference(x, y).tolist(), strict=True)


def test_the_logit_falls_with_the_interval():
    x, y = torch.zeros(2, dtype=F64), torch.tensor([[3.0, 1.0], [1.0, 3.0]], dtype=F64)
    assert sr.nn.FermiDirac(sr.Minkowski(1, 1))(x, y).tolist() == [10, -6]
    assert sr.nn.FermiDirac(sr.Minkowski(1, 1), -1, 0.5)(x, y).tolist() == [14, -18]


@pytest.mark.parametrize("learn", [False, True])
@pytest.mark.parametrize("space", OPEN, ids=repr)
def test_open_time_follows_the_formula_even_where_the_chance_underflows(space, learn):
    options = {"radius": -0.3, "temperature": 0.002, "time_temperature": 0.01, "fade": 0.2}
    x, y = points(space, 2, 40, std=1.5)
    expected = [mpmath.log(triple(*pair, **options)) for pair in intervals_and_times(space, x, y)]
    found = sr.nn.TripleFermiDirac(space, **options, learn=learn, dtype=F64)(x, y)
    assert found.tolist() == pytest.approx([float(value) for value in expected], rel=1e-12)
    assert found.exp().min() == 0


@pytest.mark.parametrize(
    ("time_temperature", "fade", "error"), [(0.07, 0.09, 1e-10), (0.15, 0.075, 5e-5), (3, 1, 5e-4)]
)
@pytest.mark.parametrize("space", CLOSED, ids=repr)
def test_closed_time_sums_the_windings(space, time_temperature, fade, error):
    options = {"time_temperature": time_temperature, "fade": fade}
    turns = [2 * math.pi * n for n in range(-40, 41)]
    bound = sum(math.exp(min(t, -fade * t) / (3 * time_temperature)) for t in turns)
    x, y = points(space, 2, 6, std=1.5)
    expected = [
        float(mpmath.log(mpmath.fsum(triple(s, t + turn, **options) for turn in turns) / bound))
        for s, t in intervals_and_times(space, x, y)
    ]
    found = sr.nn.TripleFermiDirac(space, **options)(x, y)
    assert found.tolist() == pytest.approx(expected, abs=error)


@pytest.mark.parametrize("time_temperature", [1e-3, 0.15, 100.0])
@pytest.mark.parametrize("fade", [1e-3, 0.075, 5.0])
def test_the_sum_is_a_chance_all_round_the_circle(time_temperature, fade):
    circle = sr.PseudoHyperbolic(2, 0)
    angles = torch.linspace(-math.pi + 1e-9, math.pi - 1e-9, 2001, dtype=F64)
    chance = sr.nn.TripleFermiDirac(circle, 100.0, 1.0, time_temperature, fade)
    found = chance(circle.origin(dtype=F64), torch.stack([angles.cos(), angles.sin()], -1))
    assert -1 < found.max() < 0
    # Opposite the origin one winding passes into a tail, which errs only if a turn hardly fades.
    fading = 2 * math.pi * min(fade, 1) / (3 * time_temperature)
    assert found[0].item() == pytest.approx(found[-1].item(), abs=2e-5 if fading > 1 else 1e-2)


@modules
def test_it_broadcasts_and_maps_like_dist(kind, space):
    module, x, y = kind(space, learn=True), points(space, 4, 1), points(space, 3)
    table = module(x, y)
    assert table.shape == (4, 3) and table.dtype == F64
    assert_close(table[2, 1], module(x[2, 0], y[1]))
    assert_close(torch.func.vmap(module, (0, None))(x, y), table)
    assert module(x[:0], y).shape == (0, 3)


@modules
def test_derivatives_reach_the_points_and_all_that_is_learnt(kind, space):
    module = kind(space, learn=True, dtype=F64)
    names, values = zip(*module.named_parameters(), strict=True)
    assert len(names) == (2 if kind is sr.nn.FermiDirac else 4)

    def call(ends, *values):
        return torch.func.functional_call(module, dict(zip(names, values, strict=True)), (*ends,))

    inputs = points(space, 2, 5, std=1.0).requires_grad_(), *values
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert all(slope.any() for slope in torch.autograd.grad(call(*inputs).sum(), inputs))


@modules
def test_float32_stays_finite_for_equal_and_for_distant_points(kind, space):
    near = points(space, 8, dtype=torch.float32, std=1.0)
    x = torch.cat([near, space.retr(near, 1e4 * space.proju(near, torch.randn_like(near)))])
    module = kind(space, learn=True)
    table = module(x.requires_grad_()[:, None], x)
    slopes = torch.autograd.grad(table.mean(), [x, *module.parameters()])
    assert all(values.isfinite().all() for values in (table, *slopes))


@modules
def test_autocast_computes_in_float32(kind, space):
    module, (x, y) = kind(space, learn=True), points(space, 2, 9).bfloat16()
    with device.autocast():
        found = module(x, y)
    assert_close(found, module(x.float(), y.float()))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "space"), [MODULES[1], MODULES[3]], ids=repr)
def test_it_compiles_to_one_graph(kind, space):
    x = points(space, 6, std=1.0).requires_grad_()
    module = kind(space, learn=space is CYLINDER)
    tables = [
        f(x[:, None], x)
        for f in (module, torch.compile(module, fullgraph=True, backend="aot_eager"))
    ]
    assert_close(*tables)
    assert_close(*(torch.autograd.grad(table.sum(), [x, *module.parameters()]) for table in tables))


def test_learning_recovers_the_numbers_that_made_the_chances():
    space, wanted = sr.Minkowski(1, 1), (0.5, 0.8, 0.3, 0.2)
    x, y = points(space, 2, 200, std=1.0)
    chances = sr.nn.TripleFermiDirac(space, *wanted)(x, y).exp()
    module = sr.nn.TripleFermiDirac(space, learn=True, dtype=F64)
    solver = torch.optim.LBFGS(module.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        solver.zero_grad()
        loss = torch.nn.functional.binary_cross_entropy(module(x, y).exp(), chances)
        loss.backward()
        return loss

    solver.step(closure)
    fresh = sr.nn.TripleFermiDirac(space, learn=True, dtype=F64)
    fresh.load_state_dict(module.state_dict())
    for twin in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        found = twin.radius, twin.temperature, twin.time_temperature, twin.fade
        assert torch.stack(found).tolist() == pytest.approx(wanted, abs=0.01)
    module.reset_parameters()
    assert_close(module(x, y), sr.nn.TripleFermiDirac(space)(x, y))


def test_nothing_is_learnt_unless_asked():
    module = sr.nn.TripleFermiDirac(CYLINDER, fade=0.5)
    assert not module.state_dict() and module.fade == 0.5


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"space": sr.Hyperbolic(2)}, ValueError, r"Hyperbolic\(2.*no single time.*AntiDeSitter"),
        ({"space": sr.Minkowski(2, 2)}, ValueError, r"Minkowski\(2, 2\) has no single time"),
        ({"space": sr.Orthogonal(2)}, TypeError, "space must have an interval"),
        ({"radius": math.nan}, ValueError, "radius must be finite, got nan"),
        ({"radius": "2"}, TypeError, "radius must be a plain number"),
        ({"temperature": 0}, ValueError, "temperature must be positive"),
        ({"time_temperature": math.inf}, ValueError, "time_temperature must be positive"),
        ({"fade": -1}, ValueError, "fade must be positive"),
    ],
    ids=str,
)
def test_a_bad_argument_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sr.nn.TripleFermiDirac(**{"space": CYLINDER} | arguments)
