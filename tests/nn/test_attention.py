"""Attention, against torch's on Euclidean space and against its formula elsewhere."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points
from tests.oracles import signs

F64 = torch.float64
SPACES = [sr.Minkowski(1, 5), sr.Hyperbolic(6), sr.PseudoHyperbolic(4, 3, 2.0), sr.DeSitter(6, 0.5)]
ALLOWED = torch.tensor([[1, 1, 0, 1], [0, 1, 1, 0], [1, 0, 1, 1], [0, 0, 1, 0]]).bool()


@pytest.mark.parametrize("heads", [1, 3])
@pytest.mark.parametrize("mask", [None, ALLOWED, ALLOWED.float().log() + torch.arange(4)])
@pytest.mark.parametrize("is_causal", [False, True])
def test_on_euclidean_space_it_is_multihead_attention(heads, mask, is_causal):
    ours = sr.nn.ManifoldAttention(sr.Minkowski(0, 6), heads)
    theirs = torch.nn.MultiheadAttention(6, heads, batch_first=True)
    theirs.out_proj.load_state_dict(ours.out_proj.state_dict())
    maps = ours.q_proj, ours.k_proj, ours.v_proj
    theirs.in_proj_weight.data = torch.cat([linear.weight for linear in maps])
    theirs.in_proj_bias.data = torch.cat([linear.bias.data.normal_() for linear in maps])
    added = torch.zeros(4, 4) if mask is None else mask.float().log() if mask is ALLOWED else mask
    added = added + torch.ones(4, 4).tril().log() if is_causal else added
    rows = torch.randn(3, 2, 4, 6)
    assert_close(ours(*rows, mask, is_causal), theirs(*rows, attn_mask=added)[0])


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("heads", [1, 2])
def test_each_head_takes_the_centroid_under_the_softmax_of_the_scalar_product(space, heads):
    layer = sr.nn.ManifoldAttention(space, heads, dtype=F64)
    small, query, (key, value) = layer.head_space, points(space, 2, 3), points(space, 2, 5)
    assert small.dimension == 6 // heads
    assert small.signature(small.origin())[1] == -(-space.signature(key)[1] // heads)

    def project(linear, x):
        return map(sr.nn.ToManifold(small), linear(sr.nn.FromManifold(space)(x)).chunk(heads, -1))

    parts = []
    projected = map(project, (layer.q_proj, layer.k_proj, layer.v_proj), (query, key, value))
    for q, k, v in zip(*projected, strict=True):
        weights = (signs(small) * q @ k.T / small.dimension**0.5).softmax(-1)
        parts.append(sr.nn.FromManifold(small)(small.centroid(v, weights)))
    expected = sr.nn.ToManifold(space)(layer.out_proj(torch.cat(parts, -1)))
    assert_close(layer(query, key, value), expected)
    assert_close(layer(query, key.flip(0), value.flip(0)), expected)


@pytest.mark.parametrize(("radius", "size"), [(1e3, 1.0), (1.0, 3.0)])
def test_float32_agrees_with_float64_at_any_radius(radius, size):
    space = sr.PseudoHyperbolic(2, 5, radius)
    layer, x = sr.nn.ManifoldAttention(space), sr.nn.ToManifold(space)(size * torch.randn(9, 6))
    found, x = layer(x, x, x), x.double()
    assert_close(found.double(), layer.double()(x, x, x), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("space", SPACES[1:], ids=repr)
@pytest.mark.parametrize("size", [3, 10, 1e2, 1e3, 1e4])
@pytest.mark.parametrize("is_cluster", [False, True])
def test_float32_agrees_with_float64_far_out(space, size, is_cluster):
    features = size * torch.randn(4, 1 if is_cluster else 9, 6) + torch.randn(4, 9, 6)
    # The CPU takes float64 unasked.
    layer = sr.nn.ManifoldAttention(space, 2, float64=not features.is_cpu)
    x = sr.nn.ToManifold(space)(features)
    found, x = layer(x, x, x), x.double()
    expected = layer.double()(x, x, x)
    assert found.dtype == torch.float32
    assert ((found - expected).norm(dim=-1) / expected.norm(dim=-1)).max() < 1e-3


def test_a_cluster_far_out_has_the_weights_of_its_exact_intervals():
    space = sr.Hyperbolic(2)
    layer = sr.nn.ManifoldAttention(space, bias=False, float64=not space.origin().is_cpu)
    layer.load_state_dict({name: torch.eye(2) for name in layer.state_dict()})
    x = sr.nn.ToManifold(space)(torch.tensor([1e4, 0]) + torch.randn(9, 2))
    exact = space.projx(x.double())
    weights = (-space.cdist(exact, exact).cosh() / 2**0.5).softmax(-1)
    assert_close(layer(x, x, x), space.centroid(exact, weights).float(), rtol=1e-5, atol=1e-5)


@pytest.mark.cpu_only  # Elsewhere the warning would wait for the device.
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_beyond_what_float64_absorbs_it_warns_as_a_convolution_does(dtype):
    space, edges = sr.Hyperbolic(4), torch.tensor([[0], [1]])
    attention, conv = sr.nn.ManifoldAttention(space, dtype=dtype), sr.nn.ManifoldGraphConv(space)
    features = torch.randn(3, 4, dtype=dtype)
    near, far = (sr.nn.ToManifold(space)(size * features) for size in (1e5, 1e7))
    for layer in (lambda x: attention(x, x, x), lambda x: conv(x, edges)):
        with warnings.catch_warnings(action="error"):
            layer(near)
        with pytest.warns(UserWarning, match=r"over 2e\+06 times the radius.*LayerNorm"):
            assert layer(far).isfinite().all()


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_a_query_that_may_see_nothing_gets_the_origin(space):
    layer, x = sr.nn.ManifoldAttention(space, 2), points(space, 1, 4, dtype=torch.float32)
    found = layer(x.requires_grad_(), x, x, ALLOWED & (torch.arange(4) > 0)[:, None])
    assert_close(found[0, 0], space.origin())
    assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()


def test_bad_arguments_are_named():
    space = sr.Hyperbolic(6)
    layer, x = sr.nn.ManifoldAttention(space), space.random(3, 7)
    with pytest.raises(ValueError, match=r"num_heads must divide the 6 dimensions.*got 4"):
        sr.nn.ManifoldAttention(space, 4)
    with pytest.raises(ValueError, match="each key needs a value, got 3 and 2"):
        layer(x, x, x[:2])
    with pytest.raises(ValueError, match="rows of points"):
        layer(x[0], x, x)
    with pytest.raises(ValueError, match=r"\(\.\.\., 7\)"):
        layer(x, x[:, 1:], x)
    for dropout in -0.1, 1.5, float("nan"):
        with pytest.raises(ValueError, match=f"dropout.*{dropout}"):
            sr.nn.ManifoldAttention(space, dropout=dropout)


@pytest.mark.cpu_only  # CUDA's kernels draw by the width of a head, which we pad.
def test_on_euclidean_space_dropout_is_that_of_torch():
    ours = sr.nn.ManifoldAttention(sr.Minkowski(0, 6), 2, bias=False, dropout=0.4)
    theirs = torch.nn.MultiheadAttention(6, 2, 0.4, bias=False, batch_first=True)
    theirs.out_proj.load_state_dict(ours.out_proj.state_dict())
    theirs.in_proj_weight.data = torch.cat(
        [ours.q_proj.weight, ours.k_proj.weight, ours.v_proj.weight]
    )
    rows, results = torch.randn(3, 2, 4, 6), []
    for training in True, False:
        torch.manual_seed(1)
        results.append(ours.train(training)(*rows))
        torch.manual_seed(1)
        assert_close(results[-1], theirs.train(training)(*rows, need_weights=False)[0])
    assert not torch.allclose(*results)


@pytest.mark.parametrize("space", SPACES[1:], ids=repr)
def test_dropout_leaves_the_centroid_of_the_other_values(space):
    layer = sr.nn.ManifoldAttention(space, bias=False, dtype=F64, dropout=0.3)
    layer.load_state_dict({name: torch.eye(6) for name in layer.state_dict()})
    query, key, value = sr.nn.ToManifold(space)(0.3 * torch.randn(6, 6, dtype=F64)).split([2, 2, 2])
    weights = (signs(space) * query[0] @ key.T / 6**0.5).softmax(-1)
    outcomes = torch.stack([space.centroid(value, weights), *value, space.origin(dtype=F64)])
    found = layer(query[0].expand(4000, -1), key, value)
    gaps, chosen = (found[:, None] - outcomes).norm(dim=-1).min(-1)
    assert gaps.max() < 1e-9
    assert_close(
        chosen.bincount() / 4000, torch.tensor([0.49, 0.21, 0.21, 0.09]), rtol=0, atol=0.03
    )
    assert_close(layer.eval()(query[:1], key, value)[0], outcomes[0])


@pytest.mark.parametrize("dropout", [0.5, 1.0])
def test_gradients_are_finite_when_dropout_takes_nearly_all_the_weight(dropout):
    space = sr.Hyperbolic(4)
    x = sr.nn.ToManifold(space)(6 * torch.randn(50, 5, 4)).requires_grad_()
    found = sr.nn.ManifoldAttention(space, dropout=dropout)(x, x, x)
    assert space.check_point_on_manifold(found)
    assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()


def test_a_layer_from_before_dropout_runs_without_it():
    space = sr.Hyperbolic(4)
    layer, x = sr.nn.ManifoldAttention(space), space.random(3, 5)
    expected = layer(x, x, x)
    del layer.dropout, layer.float64
    assert_close(layer(x, x, x), expected)
    assert "dropout" not in repr(layer)


class AttentionArguments(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func is torch.nn.functional.scaled_dot_product_attention:
            self.tensors, self.mask = args[:3], args[3]
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize(("queries", "keys"), [((), ()), ((3,), ()), ((3, 1), (5,))])
@pytest.mark.parametrize("dropout", [0.0, 0.1])
def test_off_the_cpu_it_meets_the_demands_of_the_kernel_of_linear_memory(
    space, queries, keys, dropout
):
    query = torch.empty(*queries, 4, *space.point_shape, device="meta")
    key = torch.empty(*keys, 4, *space.point_shape, device="meta")
    layer = sr.nn.ManifoldAttention(space, 2, device="meta", dropout=dropout)
    with AttentionArguments() as seen:
        found = layer(query, key, key, ALLOWED.to("meta"))
    assert found.shape == torch.broadcast_shapes(query.shape, key.shape)
    (shape,) = {tensor.shape for tensor in seen.tensors}
    assert len(shape) == 4
    assert shape[-1] % 8 == 0
    assert all(tensor.dtype == torch.float32 and tensor.stride(-1) == 1 for tensor in seen.tensors)
    assert seen.mask.shape == (1, 1, 4, 4)


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("mask_shape", [(5,), (4, 5), (2, 4, 5), (3, 1, 1, 1, 5), (6, 2, 4, 5)])
def test_batches_and_masks_broadcast(space, mask_shape):
    layer = sr.nn.ManifoldAttention(space, 2)
    query, key = (points(space, *shape, dtype=torch.float32) for shape in [(3, 1, 4), (6, 5)])
    mask = torch.randn(mask_shape)
    found, whole_mask = layer(query, key, key, mask), mask.expand(3, 6, 2, 4, 5)
    for row, column in (0, 5), (2, 1):
        alone = layer(query[row, 0], key[column], key[column], whole_mask[row, column])
        assert_close(found[row, column], alone, rtol=1e-4, atol=1e-4)


def test_float64_is_given_on_request_off_the_cpu_too():
    x = torch.empty(3, 4, 7, device="meta")
    with AttentionArguments() as seen:
        found = sr.nn.ManifoldAttention(sr.Hyperbolic(6), device="meta", float64=True)(x, x, x)
    assert {tensor.dtype for tensor in seen.tensors} == {F64}
    assert found.dtype == torch.float32
