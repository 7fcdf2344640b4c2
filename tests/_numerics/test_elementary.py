"""The functions behind every geodesic of a quadric, on each side of their series' radius."""

import mpmath
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from torch_semiriem._numerics.elementary import cosh_and_sinhc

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
@pytest.mark.parametrize("trace", [torch.jit.trace, lambda f, z: make_fx(f)(z)], ids=["jit", "fx"])
def test_a_trace_on_short_steps_serves_long_ones(trace):
    traced, z = trace(cosh_and_sinhc, torch.tensor(SHORT)), torch.tensor(LONG)
    torch.testing.assert_close(tuple(traced(z)), cosh_and_sinhc(z))
