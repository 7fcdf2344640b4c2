"""Whatever the space, the points and the step: finite and on the manifold, or a clean refusal."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_semiriem as sr
from tests.catalogue import MANIFOLDS, points
from tests.oracles import blocks

seeded = settings(derandomize=True, deadline=None, database=None)
powers = lambda low, high: st.floats(low, high).map(lambda exponent: 10.0**exponent)  # noqa: E731
dtypes = st.sampled_from([torch.float32, torch.float64])
batches = st.sampled_from([(), (0,), (1,), (5,), (2, 3), (3, 0)])


@st.composite
def quadrics(draw, widths):
    round_width, free_width = draw(widths)
    if draw(st.booleans()):
        return sr.PseudoHyperbolic(round_width, free_width, draw(powers(-3, 3)))
    return sr.PseudoSphere(free_width, round_width, draw(powers(-3, 3)))


def placed(space, batch, dtype, share_of_range, strided):
    x = torch.randn(*batch, *space.point_shape, dtype=torch.float64)
    reach = share_of_range * math.asinh(1 / (8 * torch.finfo(dtype).eps))
    free = x[..., blocks(space)[1]]
    free.copy_(torch.nn.functional.normalize(free, dim=-1) * space.radius * math.sinh(reach))
    x = space.projx(x).to(dtype)
    return with_gaps(x) if strided else x


def with_gaps(x):
    return torch.stack([x, x], -1)[..., 0]


@st.composite
def optimizers(draw):
    options = {
        "lr": draw(powers(-6, 6)),
        "weight_decay": draw(st.sampled_from([0.0, 0.1])),
        "max_step": draw(st.sampled_from([None, 1.0])),
        "nonfinite": draw(st.sampled_from(["raise", "skip"])),
    }
    if draw(st.booleans()):
        options["momentum"] = draw(st.sampled_from([0.0, 0.9]))
        return lambda params, **more: sr.SemiRiemSGD(params, **options, **more)
    options["eps"] = draw(st.sampled_from([0.0, 1e-8]))
    return lambda params, **more: sr.SemiRiemAdam(params, **options, **more)


def take_hostile_steps(space, x, optimizer, size, poison):
    for step in range(4):
        x.grad = torch.randn_like(x).clamp(-3, 3) * size
        if poison and step == 2 and x.numel():
            x.grad[(0,) * x.dim()] = math.nan
            if optimizer.defaults["nonfinite"] == "raise":
                before = x.detach().clone()
                with pytest.raises(FloatingPointError):
                    optimizer.step()
                assert torch.equal(x, before)
                continue
        optimizer.step()
        space.assert_check_point_on_manifold(x)
        assert all(value.isfinite().all() for value in optimizer.state[x].values())


ANY_WIDTHS = st.tuples(st.integers(1, 4), st.integers(0, 5))
# A kernel may be compiled for each shape of a point, so the fused path sees few.
FEW_WIDTHS = st.sampled_from([(1, 3), (3, 2)])
sizes = st.just(0.0) | powers(-30, 38)


@pytest.mark.parametrize(
    ("fused", "widths"), [(False, ANY_WIDTHS), (True, FEW_WIDTHS)], ids=["torch", "fused"]
)
@settings(seeded, max_examples=250)
@given(
    st.data(), batches, dtypes, st.floats(0, 1), st.booleans(), optimizers(), sizes, st.booleans()
)
def test_quadrics(fused, widths, data, batch, dtype, share_of_range, strided, make, size, poison):
    torch.manual_seed(0)
    space = data.draw(quadrics(widths))
    x = sr.ManifoldParameter(placed(space, batch, dtype, share_of_range, strided), space)
    take_hostile_steps(space, x, make([x], fused=fused), size, poison)


@settings(seeded, max_examples=200)
@given(
    st.sampled_from([space for space in MANIFOLDS if not hasattr(space, "radius")]),
    *(batches, dtypes, st.booleans(), optimizers(), sizes, st.booleans()),
)
def test_every_other_space(space, batch, dtype, strided, make, size, poison):
    torch.manual_seed(0)
    x = points(space, *batch, dtype=dtype)
    x = sr.ManifoldParameter(with_gaps(x) if strided else x, space)
    take_hostile_steps(space, x, make([x]), size, poison)


@settings(seeded, max_examples=150)
@given(
    quadrics(ANY_WIDTHS) | st.sampled_from(MANIFOLDS),
    st.sampled_from(["sd", "cg", "lbfgs", "newton", "trust-region"]),
    *(batches, dtypes, st.floats(0, 1), st.booleans(), powers(-12, 12)),
)
def test_solvers_on_a_linear_cost(space, method, batch, dtype, share_of_range, strided, size):
    torch.manual_seed(0)
    if hasattr(space, "radius"):
        start = placed(space, batch, dtype, share_of_range, strided)
    else:
        start = points(space, *batch, dtype=dtype)
    slope = size * torch.randn_like(start)
    result = sr.minimize(lambda x: (slope * x).sum(), start, space, method=method, max_iter=4)
    space.assert_check_point_on_manifold(result.x)
    rounding = 1e3 * torch.finfo(dtype).eps * max(1.0, (slope * start).abs().sum().item())
    assert result.fun <= result.history["fun"][0] + rounding


@settings(seeded, max_examples=100)
@given(quadrics(FEW_WIDTHS), batches, dtypes, st.floats(0, 1), st.floats(0, 1), st.booleans())
def test_lengths_and_their_gradients_are_finite_over_the_whole_range(
    space, batch, dtype, first_share, second_share, strided
):
    torch.manual_seed(0)
    x = placed(space, batch, dtype, first_share, strided).requires_grad_()
    y = placed(space, batch, dtype, second_share, strided)
    for length in (space.interval, space.dist, space.dissimilarity):
        for run in (length, lambda x, y, length=length: torch.func.vmap(length)(x[None], y[None])):
            value = run(x, y)
            assert value.isfinite().all()
            assert torch.autograd.grad(value.sum(), x)[0].isfinite().all()
