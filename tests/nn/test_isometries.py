import copy
import io

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_semiriem as sr
from tests import device

F64 = torch.float64
FLAT, HYPERBOLIC = sr.Minkowski(1, 3), sr.Hyperbolic(3, radius=2.0)
SPACES = [
    FLAT,
    sr.Minkowski(0, 4),
    HYPERBOLIC,
    sr.PseudoHyperbolic(2, 2),
    sr.ProjectiveHyperbolic(2, 2),
    sr.DeSitter(3),
    sr.PseudoSphere(0, 4),
]
every_space = pytest.mark.parametrize("space", SPACES, ids=repr)
both_kinds = pytest.mark.parametrize("space", [FLAT, HYPERBOLIC], ids=repr)
both_ways = pytest.mark.parametrize("inverse", [False, True])


def scattered(space, count=5, dtype=F64, **options):
    """Maps far from where they start."""
    maps = sr.nn.Isometries(count, space, reflect=True, dtype=dtype, **options)
    with torch.no_grad():
        for table in maps.parameters():
            noise = table.manifold.random(*table.shape, std=0.7, dtype=dtype)
            table.copy_(table @ noise if table.dim() == 3 else noise)
    return maps


def points(space, *batch, dtype=F64):
    return space.random(*batch, 4, dtype=dtype).as_subclass(torch.Tensor)


def by_solving(maps, x, index, inverse):
    """The oracle, with a matrix for each point."""
    matrices = maps.matrices.weight[index]
    shift = 0 if maps.translations is None else maps.translations.weight[index]
    if inverse:
        return (torch.linalg.inv(matrices) @ (x - shift)[..., None])[..., 0]
    return (matrices @ x[..., None])[..., 0] + shift


@every_space
def test_it_starts_at_the_identity(space):
    x = points(space, 20, dtype=torch.float32)
    assert torch.equal(sr.nn.Isometries(3, space)(x, torch.arange(20) % 3), x)


@pytest.mark.parametrize("space", [*SPACES, sr.PseudoSphere(3, 1)], ids=repr)
def test_reflections_fix_time_and_the_origin_and_mirror_every_other_axis(space):
    maps, every = sr.nn.Isometries(200, space, reflect=True), torch.arange(200)
    images = maps(torch.eye(4), every[:, None])
    signs = images.diagonal(dim1=1, dim2=2)
    assert torch.equal(images.abs(), torch.eye(4).expand(200, 4, 4))
    is_fixed = (torch.arange(4) < space.p) | (space.origin() != 0)
    assert (signs[:, is_fixed] == 1).all()
    assert (signs[:, ~is_fixed].mean(0).abs() < 0.25).all()


@every_space
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-4), (F64, 1e-12)])
def test_trained_maps_keep_every_interval(space, dtype, error):
    maps, index = scattered(space, dtype=dtype), torch.arange(60) % 5
    x, y = points(space, 2, 60, dtype=dtype)
    optimizer, before = sr.SemiRiemAdam(maps.parameters(), lr=0.1), maps(x, index).detach()
    for _ in range(10):
        optimizer.zero_grad()
        (maps(x, index) - y).square().sum().backward()
        optimizer.step()
    moved = maps(torch.stack([x, y]), index)
    assert (moved[0] - before).abs().max() > 0.1
    assert space.check_point_on_manifold(moved)
    assert_close(space.interval(*moved), space.interval(x, y), atol=error, rtol=error)
    assert_close(maps(moved[0], index, inverse=True), x, atol=error, rtol=error)


@both_kinds
def test_a_planted_map_is_found(space):
    planted, maps = scattered(space, 1), sr.nn.Isometries(1, space, dtype=F64)
    with torch.no_grad():
        planted.matrices.weight[..., 1] *= planted.matrices.weight.det().sign()
    x = points(space, 30)
    y = planted(x, 0).detach()
    optimizer = sr.SemiRiemLBFGS(maps.parameters())

    def closure():
        optimizer.zero_grad()
        loss = (maps(x, 0) - y).square().mean()
        loss.backward()
        return loss

    for _ in range(60):
        optimizer.step(closure)
    assert_close(maps(x, 0), y, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:.*edge of")
@pytest.mark.parametrize("lr", [0.5, 1e3])
def test_no_step_swaps_the_sheets(lr):
    maps, x = sr.nn.Isometries(8, HYPERBOLIC, reflect=True), points(HYPERBOLIC, 8).float()
    optimizer = sr.SemiRiemAdam(maps.parameters(), lr=lr)
    for _ in range(20):
        optimizer.zero_grad()
        maps(x, torch.arange(8))[:, 0].sum().backward()
        optimizer.step()
        for inverse in (False, True):
            assert (maps(x[:, None], torch.arange(8), inverse)[..., 0] > 0).all()


@both_kinds
@both_ways
@pytest.mark.parametrize(
    ("batch", "shape"),
    [
        *[((), ()), ((7,), ()), ((), (30,)), ((3,), (3,)), ((61,), (61,)), ((30, 2), (30, 1))],
        *[((1, 6), (25, 1)), ((6, 30), (30,)), ((0,), (0,)), ((0, 1), (30,))],
    ],
)
def test_values_and_gradients_match_a_matrix_for_each_point(space, inverse, batch, shape):
    maps, x = scattered(space), points(space, *batch).requires_grad_()
    index = torch.randint(5, shape) * torch.randint(2, shape)
    found, expected = maps(x, index, inverse), by_solving(maps, x, index, inverse)
    assert_close(found, expected)
    assert_close(maps(x, index.int(), inverse), expected)
    leaves, pull = [x, *maps.parameters()], torch.randn_like(found)
    ours, theirs = (list(torch.autograd.grad(y, leaves, pull)) for y in (found, expected))
    # Off the group the two inverses differ, so only the tangent part of that gradient counts.
    for grads in (ours, theirs):
        grads[1] = maps.matrices.manifold.egrad2rgrad(leaves[1], grads[1])
    assert_close(ours, theirs)


class Recorder(TorchDispatchMode):
    """The operators that run, and the most numbers that one of their results holds."""

    def __init__(self):
        super().__init__()
        self.names, self.largest = set(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(str(function))
        if isinstance(result, torch.Tensor) and not result.is_sparse:
            size = result.untyped_storage().nbytes() // result.element_size()
            self.largest = max(self.largest, size)
        return result


@pytest.mark.parametrize(
    ("count", "shape"), [(4, (2000,)), (100, (2000,)), (4, (500, 1)), (4, (2, 1)), (4, ())]
)
@pytest.mark.cpu_only
def test_few_maps_cost_no_matrix_for_each_point_and_no_solve(count, shape):
    maps = sr.nn.Isometries(count, sr.Hyperbolic(31))
    x = torch.randn(2000, 32).reshape(*shape[:-1], -1, 32).requires_grad_()
    with Recorder() as recorder:
        maps(x, torch.randint(4, shape), inverse=True).sum().backward()
    assert x.numel() <= recorder.largest <= 2 * x.numel()
    assert not [name for name in recorder.names if "linalg" in name]


@both_kinds
@pytest.mark.parametrize("size", [3, 41])
def test_sparse_gradients_equal_dense_ones_and_move_only_the_maps_in_use(space, size):
    sparse, dense = scattered(space, sparse=True), scattered(space)
    dense.load_state_dict(sparse.state_dict())
    x, index = points(space, size), 1 + 2 * (torch.arange(size) % 2)
    for maps in (sparse, dense):
        maps(x, index).square().sum().backward()
    sr.SemiRiemAdam(sparse.parameters(), lr=0.1, weight_decay=0.1).step()
    for ours, theirs in zip(sparse.parameters(), dense.parameters(), strict=True):
        assert ours.grad.is_sparse
        assert_close(ours.grad.to_dense(), theirs.grad)
        assert (ours != theirs).flatten(1).any(1).nonzero().flatten().tolist() == [1, 3]


@both_kinds
def test_a_saved_copied_or_cast_layer_still_trains_on_its_group(space):
    maps, file = scattered(space, dtype=torch.float32), io.BytesIO()
    torch.save(maps.state_dict(), file)
    file.seek(0)
    loaded = sr.nn.Isometries(5, space, device="meta")
    loaded.load_state_dict(torch.load(file, weights_only=True), assign=True)
    x, index = points(space, 5), torch.arange(5)
    for other in (loaded, copy.deepcopy(maps), copy.deepcopy(maps).double()):
        own = x.to(other.matrices.weight.dtype)
        assert_close(other(own, index).float(), maps(x.float(), index), atol=1e-4, rtol=1e-4)
        other(own, index).sum().backward()
        sr.SemiRiemAdam(other.parameters(), lr=0.1).step()
        assert sr.IndefiniteOrthogonal(1, 3).check_point_on_manifold(other.matrices.weight)


@both_kinds
def test_modules_can_be_reset_in_any_order(space):
    maps = sr.nn.Isometries(50, space, reflect=True, device="meta").to_empty(
        device=torch.get_default_device()
    )
    for modules in ([maps], [maps, maps.matrices, maps.translations or maps]):
        with torch.no_grad():
            for table in maps.parameters():
                table.fill_(7)
        for module in modules:
            module.reset_parameters()
        moved = maps(torch.ones(4), torch.arange(50))
        assert (moved.abs() == 1).all() and (moved < 0).any()


@both_kinds
@both_ways
@pytest.mark.parametrize("size", [3, 30])
def test_vmap_over_points_indices_and_maps(space, inverse, size):
    maps, x, index = scattered(space), points(space, 2, size), torch.randint(5, (2, size))
    for dims, given in [
        ((0, 0), (x, index)),
        ((0, None), (x, index[0])),
        ((None, 0), (x[0], index)),
    ]:
        found = torch.vmap(maps, dims)(*given, inverse=inverse)
        assert_close(found, by_solving(maps, *given, inverse))

    ensemble = [maps, scattered(space)]
    stacked, _ = torch.func.stack_module_state(ensemble)
    call = torch.vmap(lambda own: torch.func.functional_call(maps, own, (x, index, inverse)))
    assert_close(call(stacked), torch.stack([each(x, index, inverse) for each in ensemble]))


@both_kinds
@pytest.mark.parametrize("size", [3, 30])
def test_autocast_costs_no_precision(space, size):
    maps, index = scattered(space, dtype=torch.float32), torch.randint(5, (size,))
    x = points(space, size).bfloat16()
    with device.autocast():
        found = maps(x, index)
    assert_close(found, maps(x.float(), index), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("space", "size", "inverse"), [(FLAT, 30, True), (HYPERBOLIC, 3, False)])
def test_it_compiles_to_one_graph(space, size, inverse):
    torch.compiler.reset()
    maps, x = scattered(space), points(space, size)
    compiled = torch.compile(maps, fullgraph=True, backend="aot_eager")
    for index in (torch.arange(size) % 5, torch.full((size,), 2)):
        with device.no_default():
            found, expected = (f(x, index, inverse).square().sum() for f in (compiled, maps))
        assert_close(found, expected)
        assert_close(*(torch.autograd.grad(y, list(maps.parameters())) for y in (found, expected)))


def test_it_reads_no_value_off_the_cpu():
    maps, index = sr.nn.Isometries(5, FLAT, device="meta"), torch.zeros(30, dtype=torch.int64)
    assert maps(torch.empty(30, 4, device="meta"), index.to("meta")).shape == (30, 4)


@pytest.mark.parametrize(
    ("x", "index", "error", "message"),
    [
        (torch.ones(4), 5, IndexError, "holds 5, but the maps have the numbers 0 to 4"),
        (torch.ones(4), torch.tensor([0, -1]), IndexError, "holds -1"),
        (torch.ones(4), -1, IndexError, "holds -1"),
        (torch.ones(4), torch.tensor(1.0), TypeError, "int64 or int32"),
        (torch.ones(4), torch.tensor([True]), TypeError, "torch.bool"),
        (torch.ones(4), "parent", TypeError, "index must be .* got 'parent'"),
        (torch.ones(3), 0, ValueError, r"shape \(\.\.\., 4\)"),
        (torch.ones(2, 3, 4), torch.tensor([0, 1]), ValueError, r"\(2,\).*\(2, 3\)"),
        (torch.ones(4, dtype=F64), 0, TypeError, "x is torch.float64, but the maps are"),
        ([1.0, 0, 0, 0], 0, TypeError, "expects tensors"),
    ],
)
@pytest.mark.cpu_only
def test_bad_input_is_named(x, index, error, message):
    with pytest.raises(error, match=message):
        sr.nn.Isometries(5, HYPERBOLIC)(x, index)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0, FLAT), ValueError, "count must be at least 1"),
        ((FLAT, 3), TypeError, "space must be"),
        ((3, sr.Product(FLAT, HYPERBOLIC)), TypeError, "give each factor its own"),
        ((3, FLAT, "yes"), ValueError, "sparse must be"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sr.nn.Isometries(*arguments)
