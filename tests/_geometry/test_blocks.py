"""`cdist` of many points, which works in blocks, against the paired measures."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_semiriem as sr
from tests.catalogue import points
from torch_semiriem._geometry import blocks
from torch_semiriem._geometry.quadric import fused_lengths

SPACES = [
    sr.PseudoHyperbolic(2, 15),
    sr.Minkowski(2, 15),
    sr.Minkowski(1, 2),
    sr.ProjectiveHyperbolic(2, 2),
    sr.Product(sr.Hyperbolic(16), sr.Minkowski(1, 1)),
]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_most", lambda _: 100)
    monkeypatch.setattr(blocks, "_SHARE", 1)
    monkeypatch.setattr(fused_lengths, "beats_a_product", lambda *_: False)


def derivatives(value, inputs):
    weights = torch.arange(value.numel()).reshape(value.shape).remainder(7).sub(2.5).to(value)
    first = torch.autograd.grad(value, inputs, weights, retain_graph=True)
    again = torch.autograd.grad(value, inputs, weights, create_graph=True)
    return value, first, torch.autograd.grad(sum(part.sin().sum() for part in again), inputs)


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("batches", [((17,), (13,)), ((2, 1, 9), (2, 7)), ((1,), (130,))], ids=str)
def test_values_and_two_derivatives_with_padding(space, batches, small_blocks):
    x, y = (points(space, *batch) for batch in batches)
    x[..., :7, :] = y[..., :6, :] = space.origin(dtype=x.dtype)
    y[..., -1, :] = x.flatten(0, -2)[-1]
    inputs = x.requires_grad_(), y.requires_grad_()
    expected = space.interval(x.unsqueeze(-2), y.unsqueeze(-3))
    found = space.cdist(x, y, "interval")
    assert_close(derivatives(found, inputs), derivatives(expected, inputs))
    with torch.inference_mode():
        assert torch.equal(space.cdist(x, y, "interval"), found)


@pytest.mark.parametrize("space", [SPACES[0], SPACES[-1]], ids=repr)
@pytest.mark.parametrize("shape", [(), (15, 1)], ids=str)
def test_a_learnt_smooth_against_fixed_keys(space, shape, small_blocks):
    x, y = points(space, 2, 15)
    inputs = x.requires_grad_(), torch.rand(shape, dtype=x.dtype).add(0.1).requires_grad_()
    expected = space.dissimilarity(x[:, None], y, inputs[1])
    found = space.cdist(x, y, "dissimilarity", inputs[1])
    assert_close(derivatives(found, inputs), derivatives(expected, inputs))


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("count", [5, 15])
def test_under_a_checkpoint_and_the_anomaly_check(space, count, small_blocks):
    x = points(space, count).requires_grad_()
    expected = torch.autograd.grad(space.dist(x[:, None], x).sin().sum(), x)
    with torch.autograd.set_detect_anomaly(True):
        loss = checkpoint(lambda x: space.cdist(x, x).sin().sum(), x, use_reentrant=False)
        assert_close(torch.autograd.grad(loss, x), expected)
