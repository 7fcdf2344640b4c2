import pytest
import torch

from torch_semiriem._numerics.ode import integrate


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
def test_oscillators_of_very_different_speeds(dtype, tolerance):
    speed = torch.tensor([[0.0], [1e-3], [1.0], [30.0]], dtype=dtype)
    one = torch.ones(1, dtype=dtype)
    x, _ = integrate(lambda x, u: (u, -(speed**2) * x), (one, 0 * speed))
    torch.testing.assert_close(x, speed.cos(), atol=tolerance, rtol=0)


def test_matrices_and_their_gradient():
    generator = torch.randn(2, 3, 3, dtype=torch.float64, requires_grad=True)
    start = torch.eye(3, dtype=torch.float64)
    end, _ = integrate(lambda a, u: (a @ u, 0 * u), (start, generator), ndim=2)
    exact = torch.matrix_exp(generator)
    torch.testing.assert_close(end, exact, atol=1e-11, rtol=1e-11)
    torch.testing.assert_close(*(torch.autograd.grad(y.sum(), generator) for y in (end, exact)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singularity_spoils_only_its_own_point(dtype):
    start = torch.tensor([[0.5], [2.0], [torch.nan], [-1e3]], dtype=dtype)
    (end,) = integrate(lambda x: (x * x,), (start,))
    assert end[1:3].isnan().all()
    torch.testing.assert_close(end[::3], (start / (1 - start))[::3], atol=0, rtol=1e-4)


def test_a_trial_that_overflows_leaves_the_gradient_finite():
    start = torch.tensor([30.0], dtype=torch.float64, requires_grad=True)
    (end,) = integrate(lambda x: (-(x**3),), (start,))
    exact = start / (1 + 2 * start**2).sqrt()
    torch.testing.assert_close(*(torch.autograd.grad(y, start) for y in (end, exact)))
