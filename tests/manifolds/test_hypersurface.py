import functools

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import both_dtypes, points, tangents

F64 = torch.float64


def ball(x, radius=1.0):
    return x @ x - radius**2


def test_a_quadric_given_as_a_constraint_has_its_closed_forms():
    quadric = sr.PseudoHyperbolic(2, 2)
    surface = sr.Hypersurface(2, 2, lambda x: x[2:] @ x[2:] - x[:2] @ x[:2] + 1)
    x = points(quadric)
    u, v = tangents(quadric, x, 2, length=0.2)
    assert_close(surface.expmap_transp(x, u, v), quadric.expmap_transp(x, u, v))
    for name in ("egrad2rgrad", "semi_grad"):
        assert_close(getattr(surface, name)(x, x + 1), getattr(quadric, name)(x, x + 1))
    assert_close(surface.inner(x, u, v), quadric.inner(x, u, v))


@both_dtypes
@pytest.mark.parametrize(
    ("constraint", "start"),
    [
        (lambda x: (x**4).sum() - 1, [1e6, -2e5, 3e5]),
        (ball, [1e-9, 0, 0]),
        (functools.partial(ball, radius=1e-3), [1, 2, 3]),
        (functools.partial(ball, radius=1e3), [1, 2, 3]),
        (lambda x: x.exp().sum() - 3, [80, 0, -1]),
        (lambda x: x.sum().atan(), [30, 20, 10]),
        (lambda x: x.log().sum(), [40, 50, 60]),
        (lambda x: x[:2] @ x[:2] - 1, [30, 40, 1e7]),
    ],
    ids=["quartic", "centre", "tiny", "huge", "steep", "flat", "domain", "cylinder"],
)
def test_projx_arrives_from_afar(constraint, start, dtype):
    surface = sr.Hypersurface(1, 2, constraint)
    x = surface.projx(torch.tensor(start, dtype=dtype))
    exact = x.double()
    gradient = torch.func.grad(constraint)(exact)
    allowed = 16 * torch.finfo(dtype).eps * (gradient.abs() @ (exact.abs() + 0.01))
    assert constraint(exact).abs() <= allowed
    assert surface.projx(x).equal(x)


@pytest.mark.parametrize(
    ("constraint", "start"),
    [(ball, 0.0), (ball, torch.nan), (lambda x: x @ x + 1, 1.0), (lambda x: x.log().sum(), -1.0)],
    ids=["critical", "nan", "empty", "outside"],
)
def test_projx_says_when_it_cannot(constraint, start):
    with pytest.raises(ValueError, match=r"projx could not reach .* 1 of 1 points"):
        sr.Hypersurface(1, 2, constraint).projx(torch.full((3,), start))


def test_a_surface_without_points_has_no_origin():
    with pytest.raises(ValueError, match="no point of"):
        sr.Hypersurface(1, 1, lambda x: x.abs().sum() * 0 + 1).random(2)


def test_random_points_stay_in_the_constraints_domain():
    surface = sr.Hypersurface(1, 2, lambda x: x.log().sum())
    assert_close(points(surface, 20, std=3.0).prod(-1), torch.ones(20, dtype=F64))


def test_a_step_that_fails_leaves_the_point_where_it_was():
    surface = sr.Hypersurface(1, 1, lambda x: x.log().sum())
    x = sr.ManifoldParameter(torch.ones(2, 2), manifold=surface)
    x.grad = torch.tensor([[50.0, -50.0], [0.01, -0.01]])
    sr.SemiRiemSGD([x], lr=0.1).step()
    assert x[0].tolist() == [1, 1] and x[1, 0] < 1
    surface.assert_check_point_on_manifold(x)


def test_the_retraction_is_differentiable():
    surface, (x, u, _) = sr.Hypersurface(1, 2, ball), torch.eye(3, dtype=F64)
    for step in (0 * u, 0.3 * u):
        inputs = (x.clone().requires_grad_(), step.requires_grad_())
        assert torch.autograd.gradcheck(surface.retr, inputs, fast_mode=True)


def test_a_constraint_may_branch_on_values():
    def capsule(x):
        return ball(x if x[0] > 0 else x[1:])

    x = sr.Hypersurface(1, 2, capsule).projx(torch.tensor([[3.0, 4, 0], [-3, 4, 0]]))
    assert_close(x, torch.tensor([[0.6, 0.8, 0], [-3, 1, 0]]))


def test_a_network_as_constraint_stays_the_users():
    network = torch.nn.Linear(3, 1)
    surface = sr.Hypersurface(1, 2, network)
    with torch.inference_mode():
        assert_close(network(surface.projx(torch.randn(4, 3))), torch.zeros(4, 1))
    x = sr.ManifoldParameter(surface.random(3), manifold=surface)
    x.grad = torch.ones(3)
    sr.SemiRiemAdam([x]).step()
    assert not list(surface.parameters()) and network.weight.grad is None
    assert repr(surface) == "Hypersurface(1, 2, constraint=Linear)"


def test_bad_constraints():
    with pytest.raises(TypeError, match="constraint must be a function"):
        sr.Hypersurface(1, 2, 3.0)
    with pytest.raises(ValueError, match=r"to a tensor of shape \(\), got \(3,\)"):
        sr.Hypersurface(1, 2, torch.sin).projx(torch.ones(2, 3))
    with pytest.raises(TypeError, match="must return a real tensor"):
        sr.Hypersurface(1, 2, lambda x: 0.0).projx(torch.ones(3))
