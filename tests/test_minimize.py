import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.optim.problems import PLANE, PSEUDO_SPHERE, nearest_point, rosenbrock, vector


def test_the_result_describes_the_run_and_the_start_is_left_alone():
    cost, start, solution = nearest_point(0)
    x0, calls = geoopt.ManifoldParameter(start.clone(), manifold=PSEUDO_SPHERE), []
    with torch.no_grad():
        result = sr.minimize(lambda x: calls.append(1) or cost(x), x0, None)
    assert torch.equal(x0, start)
    assert x0.grad is None
    assert_close(result.x, solution)
    assert not result.x.requires_grad
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    assert "at most tol" in result.message
    assert len(result.history["fun"]) == len(result.history["grad_norm"]) == result.nit + 1
    assert result.history["fun"][:: result.nit] == [cost(start), cost(result.x)]
    assert result.fun == cost(result.x)
    gradient = PSEUDO_SPHERE.egrad2rgrad(start, torch.func.grad(cost)(start))
    assert result.history["grad_norm"][0] == pytest.approx(PSEUDO_SPHERE.norm(start, gradient))


@pytest.mark.parametrize("max_iter", [0, 3])
def test_running_out_of_iterations_is_no_success(max_iter):
    result = sr.minimize(rosenbrock, vector(-1.2, 1), PLANE, max_iter=max_iter)
    assert (result.success, result.status, result.nit) == (False, sr.Status.MAX_ITER, max_iter)


def test_a_start_at_the_solution_takes_no_step():
    result = sr.minimize(rosenbrock, vector(1, 1), PLANE)
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)


def test_the_callback_sees_each_step_and_can_stop_the_run():
    seen = []

    def callback(result):
        seen.append(result)
        if result.nit == 3:
            raise StopIteration

    result = sr.minimize(rosenbrock, vector(-1.2, 1), PLANE, callback=callback)
    assert (result.success, result.status) == (False, sr.Status.STOPPED)
    assert [len(step.history["fun"]) for step in seen] == [2, 3, 4]
    assert [rosenbrock(step.x) for step in seen] == result.history["fun"][1:]


def test_several_tensors_each_have_their_manifold():
    space = sr.Hyperbolic(2)
    goal = space.projx(vector(0, 1, 2))
    result = sr.minimize(
        lambda x, y: space.dist2(x, goal) + (y - x).square().sum(),
        [space.origin(dtype=torch.float64), vector(0, 0, 0)],
        [space, None],
    )
    assert_close(result.x, (goal, goal))


def test_progress_goes_to_standard_error(capsys):
    sr.minimize(rosenbrock, vector(-1.2, 1), PLANE)
    assert capsys.readouterr() == ("", "")
    result = sr.minimize(rosenbrock, vector(-1.2, 1), PLANE, progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.rstrip().endswith(result.message)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"method": "bfgs"}, "'trust-region'; got 'bfgs'"),
        ({"max_iter": -1}, "max_iter must be at least 0"),
        ({"callback": 1}, "callback must be a function"),
        ({"history_size": 3}, "history_size"),
        ({"maxiter": 3}, "no option 'maxiter'.*max_iter"),
        ({"method": "sd", "line_search": None}, "needs a line_search"),
        ({"x0": [1.0, 2.0]}, "x0 must be a tensor"),
        ({"x0": torch.tensor([1, 2])}, "x0 needs a floating-point dtype"),
        ({"x0": vector(1, 2, 3)}, "'x0' has the wrong shape"),
        ({"manifold": sr.Hyperbolic(1)}, "'x0' is not on .*projx"),
        ({"manifold": sr.Minkowski}, "must be a geoopt.Manifold"),
        ({"manifold": [PLANE, PLANE]}, "2 manifolds"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        sr.minimize(rosenbrock, **{"x0": vector(1, 2), "manifold": PLANE} | arguments)


def test_ctrl_c_is_not_swallowed():
    def cost(x):
        if x[0] != 3:
            raise KeyboardInterrupt
        return rosenbrock(x)

    with pytest.raises(KeyboardInterrupt):
        sr.minimize(cost, vector(3, 4), None)
