"""A parameter whose points no longer learn is reported once, with the cure."""

import math
import warnings

import geoopt
import pytest
import torch

import torch_semiriem as sr

PLANE = sr.Hyperbolic(2)
HELD = {
    "quadric": (PLANE, PLANE.origin(2, 3)),
    "product": (sr.Product(sr.Minkowski(0, 1), PLANE), torch.tensor([[0.0, 1, 0, 0]])),
    "scaled": (geoopt.Scaled(PLANE, 2), PLANE.origin(2, 3)),
    "geoopt's product": (
        geoopt.ProductManifold((geoopt.Euclidean(), 1), (PLANE, 3)),
        torch.tensor([[0.0, 1, 0, 0]]),
    ),
    "group": (sr.IndefiniteOrthogonal(1, 1), torch.eye(2)),
    "frame": (sr.IndefiniteStiefel(1, 1, 1, 0), torch.tensor([[1.0], [0.0]])),
}


def warnings_of(optimizer, steps, form=lambda grad: grad, about="edge"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            for param in optimizer.param_groups[0]["params"]:
                param.grad = form(-torch.ones_like(param))
            optimizer.step()
            # On a GPU a look is read once the device has caught up.
            param.sum().item()
    return [str(warning.message) for warning in caught if about in str(warning.message)]


@pytest.mark.parametrize(("space", "start"), HELD.values(), ids=HELD)
def test_every_space_with_an_edge_warns_once(space, start):
    x = sr.ManifoldParameter(start.clone(), space)
    (message,) = warnings_of(sr.SemiRiemAdam([("weight", x)], lr=2.0), 33)
    assert message.startswith("parameter 'weight' has reached the edge")
    assert "Lower lr" in message and "float64" in message


@pytest.mark.cpu_only
def test_a_slow_drift_is_noticed_once_it_arrives_and_one_warning_serves_many():
    params = [sr.ManifoldParameter(PLANE.origin(), PLANE) for _ in range(3)]
    optimizer = sr.SemiRiemSGD(params, lr=1.0, max_step=0.1, nonfinite="skip")
    assert not warnings_of(optimizer, 130)
    (message,) = warnings_of(optimizer, 64)
    assert "parameter 0 of group 0 (and 2 more)" in message


@pytest.mark.parametrize(("row", "count"), [(0, 0), (1, 1)])
@pytest.mark.cpu_only
def test_a_sparse_step_looks_at_its_own_rows_alone(row, count):
    x = sr.ManifoldParameter(PLANE.expmap0(torch.tensor([[0.0, 0, 0], [0, 50, 50]])), PLANE)
    mask = torch.eye(2)[row, :, None]
    found = warnings_of(sr.SemiRiemAdam([x]), 8, lambda grad: (grad * mask).to_sparse(1))
    assert len(found) == count


def test_most_steps_take_no_look():
    class Counting(sr.Hyperbolic):
        looks = 0

        def at_edge(self, x):
            self.looks += 1
            return super().at_edge(x)

    space = Counting(2)
    assert not warnings_of(sr.SemiRiemAdam([sr.ManifoldParameter(space.origin(), space)]), 200)
    assert space.looks == 6


def nan_in_the_first_point(grad):
    grad = grad / 100
    grad[0] = math.nan
    return grad


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    "space", [PLANE, sr.Minkowski(1, 2), sr.Orthogonal(3), geoopt.PoincareBall()], ids=str
)
def test_a_point_whose_gradient_is_never_finite_warns_once(space, is_sparse, fused):
    def form(grad):
        grad = nan_in_the_first_point(grad)
        return grad.to_sparse(1) if is_sparse else grad

    x = sr.ManifoldParameter(space.origin(2, *[3] * space.ndim).clone(), space)
    optimizer = sr.SemiRiemAdam([("weight", x)], nonfinite="skip", fused=fused)
    (message,) = warnings_of(optimizer, 33, form, "dropped")
    assert message.startswith("parameter 'weight' has a point whose steps are dropped again")


def test_a_point_whose_step_always_fails_warns_also_late_in_a_run():
    class Failing(sr.Hyperbolic):
        factor = 1.0

        def retr(self, x, u):
            return super().retr(x, u) * self.factor

    space = Failing(2)
    optimizer = sr.SemiRiemSGD([sr.ManifoldParameter(space.origin(), space)], lr=1e-4)
    assert not warnings_of(optimizer, 70, about="dropped")
    space.factor = math.nan
    assert len(warnings_of(optimizer, 123, about="dropped")) == 1


@pytest.mark.parametrize("fused", [None, False])
def test_steps_that_are_dropped_now_and_then_give_no_warning(fused):
    spoilt = iter([True, True, False] * 100)
    optimizer = sr.SemiRiemAdam(
        [sr.ManifoldParameter(PLANE.origin(2, 3), PLANE)], nonfinite="skip", fused=fused
    )
    assert not warnings_of(
        optimizer, 200, lambda g: nan_in_the_first_point(g) if next(spoilt) else g, "dropped"
    )
