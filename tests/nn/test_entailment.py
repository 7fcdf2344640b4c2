"""Entailment cones against the papers' formula in 80 digits, and light cones against precedence."""

import math

import mpmath
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_semiriem as sr
from tests.oracles import exact_cosine, exact_point, far_points, unit_tangents

F32, F64 = torch.float32, torch.float64
SPACETIMES = [
    sr.Minkowski(1, 4),
    sr.DeSitter(4, 2.0),
    sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1), sr.PseudoSphere(0, 3)),
]
WIDE_SPACETIMES = [
    sr.Minkowski(1, 40),
    sr.DeSitter(40),
    sr.Product(sr.Minkowski(1, 20), sr.Hyperbolic(20)),
]
SPACES = [sr.Hyperbolic(4, 2.0), *SPACETIMES]
every_space = pytest.mark.parametrize("space", SPACES, ids=repr)
both_methods = pytest.mark.parametrize("method", ["forward", "all_pairs"])


def table_by(method, cone):
    """A function of rows of points, that gives the margins of all pairs by that method."""
    return cone.all_pairs if method == "all_pairs" else lambda x, y: cone(x[:, None], y)


def rows(space, *shape, dtype=F32):
    return space.random(*shape, *space.point_shape, std=1.0, dtype=dtype).as_subclass(torch.Tensor)


def published_margin(space, aperture, x, y):
    """The half aperture and the exterior angle as Desai et al. (MERU) write them."""
    cosh = exact_cosine(space, x, y)
    x, y = ([value / space.radius for value in exact_point(space, point)] for point in (x, y))
    reach = mpmath.norm(x[1:])
    cosine = (y[0] - x[0] * cosh) / (reach * mpmath.sqrt(cosh**2 - 1))
    return float(mpmath.asin(min(1, 2 * aperture / reach)) - mpmath.acos(cosine).real)


@both_methods
@pytest.mark.parametrize(("radius", "aperture"), [(1.0, 0.1), (3.0, 0.6), (0.2, 0.3)])
def test_it_is_the_half_aperture_less_the_exterior_angle(method, radius, aperture):
    space = sr.Hyperbolic(3, radius)
    x, y = rows(space, 9, dtype=F64), rows(space, 5, dtype=F64)
    expected = [[published_margin(space, aperture, a, b) for b in y] for a in x]
    found = table_by(method, sr.nn.Entailment(space, aperture))(x, y)
    assert_close(found, torch.tensor(expected, dtype=F64), rtol=0, atol=1e-11)


@pytest.mark.parametrize(("width", "radius"), [(2, 1.0), (16, 0.5), (128, 1.0)])
@pytest.mark.parametrize("gap", [0.01, 1.0, 4.0])
def test_float32_is_within_two_milliradians_seven_radii_out(width, radius, gap):
    space = sr.Hyperbolic(width, radius)
    x = far_points(space, 9, 7.0, F32)
    start = space.projx(x.double())
    outward = -space.logmap(start, space.origin(dtype=F64)) / (7 * radius)
    # On the axis both ways, at the cone's boundary, and in any direction.
    tilts = torch.tensor([0, 0, 0, 4e-4, 4e-4, 1e-2, 1, 1, 1e3], dtype=F64)[:, None]
    ways = torch.tensor([1, 1, -1, 1, -1, 1, 1, -1, 1])[:, None]
    heading = ways * outward + tilts * unit_tangents(space, x)
    step = gap * radius * heading / space.norm(start, heading, keepdim=True)
    y = space.expmap(start, step).float()
    expected = torch.tensor([published_margin(space, 0.1, a, b) for a, b in zip(x, y, strict=True)])
    cone = sr.nn.Entailment(space)
    assert_close(cone(x, y), expected, rtol=0, atol=2e-3)
    assert_close(cone.all_pairs(x, y).diagonal(), expected, rtol=0, atol=2e-3)


def test_the_cones_are_transitive():
    space = sr.Hyperbolic(2)
    features = torch.randn(300, 2, dtype=F64) * torch.tensor([3, 0.3]) + torch.tensor([3, 0])
    x = sr.nn.ToManifold(space)(features[features.norm(dim=-1) > 0.6])
    entails = (sr.nn.Entailment(space, 0.3).all_pairs(x, x) > 0).double()
    assert 3 * len(x) < entails.sum() < len(x) ** 2 / 2
    assert torch.equal(entails @ entails > 0, entails > 0)


@both_methods
@pytest.mark.parametrize("space", [*SPACETIMES, *WIDE_SPACETIMES, sr.Minkowski(1, 0)], ids=repr)
def test_on_a_spacetime_it_is_precedence_with_its_gradient(method, space):
    x, y = (rows(space, count, dtype=F64).requires_grad_() for count in (6, 5))
    found, expected = (
        table_by(method, sr.nn.Entailment(space))(x, y),
        space.precedence(x[:, None], y),
    )
    assert_close(found, expected)
    weights = torch.randn_like(expected)
    assert_close(*(torch.autograd.grad(each, (x, y), weights) for each in (found, expected)))


@both_methods
def test_gradients_are_those_of_finite_differences(method):
    space = sr.Hyperbolic(3, 2.0)
    table, enter = table_by(method, sr.nn.Entailment(space)), sr.nn.ToManifold(space)
    features = [torch.randn(3, 3, dtype=F64, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(lambda a, b: table(enter(a), enter(b)), features)


@every_space
def test_batches_broadcast_and_may_be_empty(space):
    cone, x, y = sr.nn.Entailment(space), rows(space, 2, 1, 4), rows(space, 3, 5)
    assert_close(cone.all_pairs(x, y), cone(x.unsqueeze(-2), y.unsqueeze(-3)))
    assert cone.all_pairs(x[0, 0, :0], y[0]).shape == (0, 5)
    assert cone(x[0, 0, 0], y[0, 0]).shape == ()


@both_methods
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("width", [1, 3, 200])
def test_a_point_entails_itself_and_the_origin_entails_all(method, dtype, width):
    space = sr.Hyperbolic(width)
    distances = [1e-3, 0.1, 1.0, 4.0, 7.0, 12.0]
    x = torch.cat(
        [space.origin(dtype=dtype)[None], *(far_points(space, 3, d, dtype) for d in distances)]
    )
    margins = table_by(method, sr.nn.Entailment(space))(x, x)
    assert_close(margins.diagonal(), (0.2 / x[:, 1:].norm(dim=-1)).clamp_max(1).asin())
    assert_close(margins[0], torch.full_like(margins[0], math.pi / 2))


@both_methods
@pytest.mark.parametrize("space", [sr.Hyperbolic(2), sr.Minkowski(1, 1), sr.DeSitter(2)], ids=repr)
@pytest.mark.parametrize("dtype", [F32, F64])
def test_values_and_gradients_are_finite_at_every_special_place(method, space, dtype):
    # Each against each: the origin, itself, both ways along an axis, a right angle of aperture,
    # opposite directions of time and of place, and the ends of the dtype's range.
    sizes = torch.tensor([0, 1e-30, 1e-19, 1e-9, 0.2, 1, 3, 1e3, 1e6, 1e30], dtype=dtype)
    ways = torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1], [0.6, 0.8], [-0.6, -0.8]], dtype=dtype)
    x = sr.nn.ToManifold(space)((sizes[:, None, None] * ways).flatten(0, 1))
    if isinstance(space, sr.Minkowski):
        x = x.clamp(-1e18, 1e18)
    x, y = (x.clone().requires_grad_() for _ in range(2))
    margins = table_by(method, sr.nn.Entailment(space))(x, y)
    assert margins.isfinite().all()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(margins.sum(), (x, y)))


@every_space
@both_methods
def test_autocast_changes_nothing(space, method):
    table, x = table_by(method, sr.nn.Entailment(space)), rows(space, 6).requires_grad_()
    y = rows(space, 5)
    with torch.autocast(x.device.type, torch.bfloat16):
        found = table(x, y)
        grad = torch.autograd.grad(found.sum(), x)
        assert table(x.bfloat16(), y.bfloat16()).dtype == F32
    expected = table(x, y)
    assert_close((found, grad), (expected, torch.autograd.grad(expected.sum(), x)))


@every_space
@both_methods
def test_vmap_gives_each_sample_its_value_and_gradient(space, method):
    table, x, y = table_by(method, sr.nn.Entailment(space)), rows(space, 3, 4), rows(space, 3, 5)
    both = torch.func.grad_and_value(lambda x, y: table(x, y).sum())
    expected = tuple(map(torch.stack, zip(*map(both, x, y), strict=True)))
    assert_close(torch.vmap(both)(x, y), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("space", [SPACES[0], WIDE_SPACETIMES[1]], ids=repr)
def test_it_compiles_into_one_graph(space):
    def margins(x, y):
        return torch.cat([cone(x, y)[None], cone.all_pairs(x, y)])

    torch.compiler.reset()
    cone, x, y = sr.nn.Entailment(space), rows(space, 4).requires_grad_(), rows(space, 4)
    found = torch.compile(margins, fullgraph=True, backend="aot_eager")(x, y)
    expected = margins(x, y)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.sum(), x) for each in (found, expected)))


@both_methods
@pytest.mark.parametrize("space", SPACES + WIDE_SPACETIMES, ids=repr)
def test_it_never_reads_a_value_off_the_cpu(space, method):
    # The meta device has no values, so whatever would wait for a GPU raises there.
    x = rows(space, 4).to("meta").requires_grad_()
    table_by(method, sr.nn.Entailment(space))(x, x).sum().backward()
    assert x.grad.shape == x.shape


class Operators(TorchDispatchMode):
    """Notes the largest result, and rounds float32 matrix products as TF32 does."""

    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in ("mm", "bmm") and args[0].dtype == F32:
            args = [(factor.view(torch.int32) & ~0x1FFF).view(F32) for factor in args]
        result = func(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        self.largest = max(self.largest, 0, *(t.untyped_storage().nbytes() for t in tensors))
        return result


@pytest.mark.parametrize("space", [sr.Hyperbolic(40), *WIDE_SPACETIMES], ids=repr)
def test_all_pairs_takes_no_memory_for_each_coordinate_and_ignores_tf32(space):
    cone, x, y = sr.nn.Entailment(space), rows(space, 200).requires_grad_(), rows(space, 200)
    with Operators() as operators:
        found = cone.all_pairs(x, y)
        grad = torch.autograd.grad(found.sum(), x)
    assert operators.largest <= 2 * F64.itemsize * found.numel()
    expected = cone.all_pairs(x, y)
    assert_close((found, grad), (expected, torch.autograd.grad(expected.sum(), x)))


def test_a_model_with_it_saves_and_loads():
    def model():
        return torch.nn.ModuleList(
            [sr.nn.ManifoldEmbedding(4, space, std=1.0), sr.nn.Entailment(space)]
        )

    space = sr.Hyperbolic(3)
    saved, loaded = model(), model()
    loaded.load_state_dict(saved.state_dict())
    assert_close(*(cone.all_pairs(table.weight, table.weight) for table, cone in (saved, loaded)))


@pytest.mark.parametrize(
    "space",
    [
        sr.Minkowski(0, 3),
        sr.Minkowski(2, 3),
        sr.PseudoHyperbolic(1, 3),
        sr.AntiDeSitter(3),
        sr.PseudoSphere(0, 3),
        sr.Product(sr.Hyperbolic(2), sr.Hyperbolic(2)),
        sr.Orthogonal(3),
        "hyperbolic",
    ],
    ids=repr,
)
def test_a_space_without_cones_is_refused_with_those_that_have_them(space):
    with pytest.raises((TypeError, ValueError), match=r"Hyperbolic\(n\).*Minkowski.*DeSitter"):
        sr.nn.Entailment(space)


@every_space
def test_bad_arguments_are_named(space):
    cone, x = sr.nn.Entailment(space), rows(space, 3)
    for aperture in 0, -1.0, math.nan, math.inf:
        with pytest.raises(ValueError, match="aperture must be"):
            sr.nn.Entailment(space, aperture)
    for method in cone, cone.all_pairs:
        for pair in (x, x[:, 1:]), (x[:, 1:], x):
            with pytest.raises(ValueError, match=rf"\(\.\.\., {x.shape[1]}\)"):
                method(*pair)
        with pytest.raises(TypeError, match="expects tensors"):
            method(x, x.tolist())
    with pytest.raises(ValueError, match="rows of points"):
        cone.all_pairs(x[0], x)
