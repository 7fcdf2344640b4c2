"""The functions behind every geodesic of a quadric, on each side of their series' radius."""

import mpmath
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from torch_semiriem._numerics.elementary import asinh_squared, asinhc, cosh_and_sinhc

SHORT, LONG = [-2e-3, -1e-9, 1e-30, 2e-3], [-30.0, -0.08, 0.08, 30.0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cosh_and_sinhc_are_exact_and_ignore_the_other_entries(dtype):
    z = torch.tensor(SHORT + LONG, dtype=dtype)
    found = torch.stack(cosh_and_sinhc(z), 1)
    with mpmath.workdps(40):
        roots = map(mpmath.sqrt, z.tolist())
        exact = [[float(mpmath.cosh(r).real), float((mpmath.sinh(r) / r).real)] for r in roots]
    tolerance = 8 * torch.finfo(dtype).eps
    torch.testing.assert_close(found, z.new_tensor(exact), rtol=tolerance, atol=0)
    assert torch.equal(torch.stack(cosh_and_sinhc(z[: len(SHORT)]), 1), found[: len(SHORT)])


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace.*deprecated")
@pytest.mark.parametrize(
    "trace", [torch.jit.trace, lambda f, z: make_fx(lambda z: f(z))(z)], ids=["jit", "fx"]
)
def test_a_trace_on_short_steps_serves_long_ones(trace):
    traced, z = trace(cosh_and_sinhc, torch.tensor(SHORT)), torch.tensor(LONG)
    torch.testing.assert_close(tuple(traced(z)), cosh_and_sinhc(z))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda z: cosh_and_sinhc(z)[0], lambda root: mpmath.cosh(root)),
        (lambda z: cosh_and_sinhc(z)[1], lambda root: mpmath.sinh(root) / root),
        (asinh_squared, lambda root: mpmath.asinh(root) ** 2),
        (lambda h: asinhc(h, (1 + h).sqrt()), lambda root: mpmath.asinh(root) / root),
    ],
)
def test_two_derivatives_are_right_in_every_mixture_of_cases(function, exact, dtype):
    edges = [2.4e-3, 2.5e-3, 0.07, 0.071, 0.5]
    values = torch.tensor([-z for z in edges[::-1]] + [1e-9, *edges], dtype=dtype)
    with mpmath.workdps(40):
        rows = [mpmath.diffs(lambda z: exact(mpmath.sqrt(z)).real, z, 2) for z in values.tolist()]
        expected = values.new_tensor([list(map(float, row)) for row in rows])
    eps = torch.finfo(dtype).eps
    for part in slice(None), slice(1), slice(6), slice(5, 6), slice(5, None), slice(0, None, 10):
        z = values[part].requires_grad_()
        found = [function(z)]
        for _ in range(2):
            found += torch.autograd.grad(found[-1].sum(), z, create_graph=True)
        for order, derivative in enumerate(found):
            # Next to the series' radius each derivative of a closed form cancels by that radius.
            tolerance = 4 * eps * eps ** (-order / 6)
            torch.testing.assert_close(derivative, expected[part, order], rtol=0, atol=tolerance)
