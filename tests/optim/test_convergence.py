"""Every solver meets problems of known minimum, at the rate that its theory gives."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.optim.problems import (
    PLANE,
    PSEUDO_SPHERE,
    SOLVERS,
    assert_quadratic,
    both_closures,
    every_solver,
    nearest_point,
    parameter,
    planted,
    rosenbrock,
    second_order,
    solve,
    vector,
)

MOST_ITERATIONS = {"sd": 400, "cg": 120, "lbfgs": 80, "newton": 30, "trust-region": 30}
BETA_RULES = ["polak-ribiere", "fletcher-reeves", "hestenes-stiefel", "hager-zhang"]


@every_solver
@pytest.mark.parametrize("seed", range(3))
def test_the_nearest_point_is_found_within_the_promised_iterations(method, seed):
    cost, start, solution = nearest_point(seed)
    result = sr.minimize(cost, start, PSEUDO_SPHERE, method=method, tol=1e-8)
    assert result.success
    assert result.nit <= MOST_ITERATIONS[method]
    assert_close(result.x, solution, atol=1e-7, rtol=0)
    assert all(b <= a + 1e-11 for a, b in itertools.pairwise(result.history["fun"]))


@second_order
@both_closures
@pytest.mark.parametrize("seed", range(3))
def test_second_order_methods_converge_quadratically(method, backward, seed):
    cost, start, _ = nearest_point(seed)
    x = parameter(start, PSEUDO_SPHERE)
    assert_quadratic(solve(SOLVERS[method]([x], tol=1e-12), lambda: cost(x), backward))


@every_solver
@both_closures
def test_float32_reaches_its_default_tolerance(method, backward):
    cost, start, solution = nearest_point(1, torch.float32)
    x = parameter(start, PSEUDO_SPHERE)
    optimizer = SOLVERS[method]([x])
    assert solve(optimizer, lambda: cost(x), backward)[-1] <= 1e-4
    assert_close(x.detach(), solution, atol=5e-4, rtol=0)


@pytest.mark.parametrize("method", ["cg", "lbfgs", "newton", "trust-region"])
@pytest.mark.parametrize("start", [(-1.2, 1.0), (0.0, 1.0)], ids=["classic", "indefinite"])
def test_rosenbrock(method, start):
    result = sr.minimize(rosenbrock, vector(*start), PLANE, method=method, max_iter=60)
    assert result.success
    assert_close(result.x, vector(1, 1), atol=1e-7, rtol=0)


def test_the_indefinite_start_is_indefinite():
    low, high = torch.linalg.eigvalsh(torch.autograd.functional.hessian(rosenbrock, vector(0, 1)))
    assert low < 0 < high


@pytest.mark.parametrize(
    ("method", "options"),
    [("cg", {"beta": beta}) for beta in BETA_RULES[1:]]
    + [("sd", {"line_search": "wolfe"})]
    + [(method, {"line_search": "armijo"}) for method in ("cg", "lbfgs", "newton")]
    + [("lbfgs", {"history_size": 1}), ("newton", {"max_inner": 2})]
    + [("trust-region", {"max_inner": 2}), ("trust-region", {"radius": 1e3})],
    ids=str,
)
def test_every_option_converges(method, options):
    cost, start, solution = nearest_point(0)
    limit = 400 if method == "sd" else 120
    result = sr.minimize(cost, start, PSEUDO_SPHERE, method=method, max_iter=limit, **options)
    assert result.success
    assert_close(result.x, solution, atol=1e-7, rtol=0)


@pytest.mark.parametrize("beta", BETA_RULES)
def test_conjugate_gradients_end_a_quadratic_in_as_many_steps_as_it_has_axes(beta):
    cost = planted(torch.zeros(5, dtype=torch.float64), vector(1, 2, 3, 5, 8))
    start = torch.ones(5, dtype=torch.float64)
    result = sr.minimize(cost, start, sr.Minkowski(2, 3), method="cg", beta=beta)
    assert result.success
    assert result.nit == 5


@pytest.mark.parametrize("beta", BETA_RULES)
def test_the_second_direction_follows_the_textbook_rule(beta):
    def cost(x):
        return (vector(1, 2, 4) * x.cosh()).sum()

    path = [vector(0.7, 0.5, -0.3)]
    options = {"method": "cg", "beta": beta, "line_search": "armijo", "max_iter": 2}
    sr.minimize(cost, path[0], None, callback=lambda result: path.append(result.x), **options)
    g0, g1 = map(torch.func.grad(cost), path[:2])
    y, d = g1 - g0, -g0
    expected = {
        "polak-ribiere": g1 @ y / (g0 @ g0),
        "fletcher-reeves": g1 @ g1 / (g0 @ g0),
        "hestenes-stiefel": g1 @ y / (d @ y),
        "hager-zhang": (y - 2 * d * (y @ y) / (d @ y)) @ g1 / (d @ y),
    }[beta]
    assert expected > 0
    unit = torch.nn.functional.normalize
    assert_close(unit(path[2] - path[1], dim=0), unit(expected * d - g1, dim=0))


def test_lbfgs_follows_the_dense_bfgs_update():
    path = [vector(-1.2, 1, 0.5)]
    sr.minimize(
        rosenbrock, path[0], None, method="lbfgs", max_iter=4, callback=lambda r: path.append(r.x)
    )
    points = torch.stack(path)
    gradients = torch.func.vmap(torch.func.grad(rosenbrock))(points)
    steps, changes = points.diff(dim=0), gradients.diff(dim=0)
    identity = torch.eye(3, dtype=torch.float64)
    inverse = identity * (steps[2] @ changes[2]) / (changes[2] @ changes[2])
    for s, y in zip(steps[:3], changes[:3], strict=True):
        shear = identity - s.outer(y) / (s @ y)
        inverse = shear @ inverse @ shear.T + s.outer(s) / (s @ y)
    unit = torch.nn.functional.normalize
    assert_close(unit(steps[3], dim=0), unit(-inverse @ gradients[3], dim=0))


@every_solver
def test_canonical_iterates_on_minkowski_space_do_not_depend_on_the_signature(method):
    start = vector(-1.2, 1, 0.5)
    results = [
        sr.minimize(rosenbrock, start, sr.Minkowski(p, 3 - p), method=method, max_iter=8)
        for p in range(4)
    ]
    for result in results[1:]:
        assert result.history == results[0].history
        assert torch.equal(result.x, results[0].x)
    assert results[0].nit == 8


@pytest.mark.parametrize(
    "options", [{"method": "sd"}, *({"method": "cg", "beta": beta} for beta in BETA_RULES)], ids=str
)
def test_random_frames_converge_along_another_path(options):
    space = sr.PseudoSphere(1, 3)
    start, solution = space.random(2, 4, std=0.5, dtype=torch.float64)
    cost = planted(solution)
    result = sr.minimize(cost, start, space, frame="random", tol=1e-6, **options)
    assert result.success
    assert_close(result.x, solution, atol=1e-5, rtol=0)
    canonical = sr.minimize(cost, start, space, max_iter=1, **options)
    assert abs(canonical.history["fun"][1] - result.history["fun"][1]) > 1e-6


@pytest.mark.parametrize("sparse", [False, True])
def test_random_frames_converge_at_a_fixed_rate_too(sparse):
    table = sr.nn.ManifoldEmbedding(3, PLANE, std=1.0, sparse=sparse)
    optimizer = sr.SemiRiemSGD(table.parameters(), lr=0.1, frame="random")
    start, rows = table.weight.detach().clone(), torch.tensor([0, 2])
    for count in range(120):
        optimizer.step(lambda: table(rows).square().sum() / 2)
        assert count or not torch.allclose(table.weight[rows], 0.9 * start[rows])
    assert table.weight[rows].abs().max() < 1e-3
    assert torch.equal(table.weight[1], start[1])


@every_solver
def test_a_null_gradient_descends(method):
    result = sr.minimize(lambda x: (x[0] - x[1]) ** 2 / 2, vector(3, 1), PLANE, method=method)
    assert result.success
    assert_close(result.x, vector(2, 2), atol=1e-7, rtol=0)


@every_solver
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_cost_does_no_harm(method, scale):
    cost, start, solution = nearest_point(1)
    options = {"method": method, "tol": 1e-8 * scale, "max_iter": MOST_ITERATIONS[method]}
    result = sr.minimize(lambda x: scale * cost(x), start, PSEUDO_SPHERE, **options)
    assert result.success
    assert_close(result.x, solution, atol=1e-7, rtol=0)


@every_solver
@pytest.mark.parametrize("radius", [1e-3, 1e3])
def test_the_radius_does_no_harm(method, radius):
    space = sr.PseudoHyperbolic(2, 2, radius=radius)
    start, solution = space.random(2, 4, std=0.5, dtype=torch.float64)
    cost = planted(solution)
    result = sr.minimize(cost, start, space, method=method, tol=1e-9 * radius, max_iter=100)
    assert result.success
    assert_close(result.x, solution, atol=1e-8 * radius, rtol=0)


@every_solver
def test_a_start_far_out_is_brought_home(method):
    space = sr.Hyperbolic(3)
    start = space.projx(vector(0, 1e6, -2e6, 3e5))
    target = space.projx(vector(0, 1, 2, 3))
    result = sr.minimize(lambda x: space.dist2(x, target), start, space, method=method, max_iter=60)
    assert result.success
    assert_close(result.x, target, atol=1e-7, rtol=0)


def test_two_hundred_thousand_unknowns_need_no_matrix():
    space = sr.PseudoSphere(50_000, 150_000)
    start, solution = space.random(2, 200_000, std=1e-3, dtype=torch.float64)
    result = sr.minimize(planted(solution, 1.0), start, space, tol=1e-6)
    assert result.success
    assert (result.x - solution).norm() < 1e-6
