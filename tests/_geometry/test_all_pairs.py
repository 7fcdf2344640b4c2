"""`cdist` of wide points, against mpmath and against the paired measures in float64."""

import math
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.oracles import exact_dist, far_points, unit_tangents
from torch_semiriem._geometry import all_pairs
from torch_semiriem._geometry.quadric import fused_lengths

F32, F64 = torch.float32, torch.float64
WIDTH = 24
QUADRICS = [
    sr.Hyperbolic(23, radius=2.0),
    sr.PseudoHyperbolic(1, 23),
    sr.PseudoHyperbolic(10, 14, radius=0.5),
    sr.PseudoHyperbolic(24, 0),
    sr.PseudoSphere(23, 1, radius=1e3),
    sr.DeSitter(23, radius=1e-3),
    sr.ProjectiveHyperbolic(3, 21),
]
FLAT = sr.Minkowski(2, 22)
SPACES = [*QUADRICS, FLAT]
MEASURES = [(name, 0) for name in ("interval", "dist", "dist2", "dissimilarity")]
MEASURES.append(("dissimilarity", 0.4))
every_space = pytest.mark.parametrize("space", SPACES, ids=repr)
both_kinds = pytest.mark.parametrize("space", [QUADRICS[2], FLAT], ids=repr)


@pytest.fixture(autouse=True)
def products(monkeypatch):
    """Even few rows go by a product. This lists the dtype of each that is taken."""
    taken, chords = [], all_pairs._chords

    def recorded(rows, columns):
        taken.append(rows.dtype)
        return chords(rows, columns)

    monkeypatch.setattr(fused_lengths, "beats_a_product", lambda *_: False)
    monkeypatch.setattr(all_pairs, "_chords", recorded)
    return taken


def points(space, *batch, dtype=F32):
    """On both sheets, and so with every kind of pair."""
    x = torch.randn(*batch, *space.point_shape, dtype=F64) * getattr(space, "radius", 1.0) / 3
    return space.projx(x).to(dtype)


def paired(space, measure="dist", smooth=0):
    options = {"smooth": smooth} if smooth else {}
    return lambda x, y: getattr(space, measure)(x.unsqueeze(-2), y.unsqueeze(-3), **options)


def hidden(function):
    """As a trace or a transform calls it, which cannot pick pairs by their values."""
    return lambda x, y: torch.func.vmap(function)(x[None], y[None])[0]


def with_gradients(function, x, y):
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    value = function(x, y)
    weights = torch.arange(value.numel()).reshape(value.shape).remainder(7).sub(2.5).to(value)
    return value, *torch.autograd.grad(value, (x, y), weights)


def assert_agree(function, reference, x, y, roundings=16):
    """Each value by its own size, and each gradient by its largest entry."""
    found = with_gradients(function, x, y)
    value, *grads = with_gradients(reference, x.double(), y.double())
    tolerance = roundings * torch.finfo(x.dtype).eps
    assert found[0].dtype == x.dtype
    assert_close(found[0].double(), value, rtol=tolerance, atol=0)
    for ours, grad in zip(found[1:], grads, strict=True):
        assert_close(ours.double(), grad, rtol=0, atol=tolerance * grad.abs().max().item())


@every_space
@pytest.mark.parametrize(("measure", "smooth"), MEASURES)
@pytest.mark.parametrize(("dtype", "roundings"), [(F32, 16), (F64, 4096)])
def test_agrees_with_the_paired_measure(space, measure, smooth, dtype, roundings, products):
    smooth *= getattr(space, "radius", 1.0)
    x, y = points(space, 2, 1, 9, dtype=dtype), points(space, 3, 12, dtype=dtype)
    # One pair at each cusp, which is measured again.
    y[1, 4], y[2, 5] = x[0, 0, 3], -x[1, 0, 2]
    reference = paired(space, measure, smooth)
    assert_agree(lambda x, y: space.cdist(x, y, measure, smooth), reference, x, y, roundings)
    assert products == [F64]


@every_space
@pytest.mark.parametrize(("measure", "smooth"), MEASURES)
def test_agrees_where_values_are_hidden(space, measure, smooth, products):
    smooth *= getattr(space, "radius", 1.0)
    function = hidden(lambda x, y: space.cdist(x, y, measure, smooth))
    assert_agree(function, paired(space, measure, smooth), points(space, 9), points(space, 12))
    assert products == [F64]


@pytest.mark.parametrize("space", [QUADRICS[0], QUADRICS[2], QUADRICS[5]], ids=repr)
@pytest.mark.parametrize(("dtype", "reach"), [(F32, 0), (F32, 5), (F32, 12), (F64, 5), (F64, 25)])
@pytest.mark.parametrize("gap", [1e-3, 1.0])
def test_close_pairs_far_out_are_as_exact_as_the_points(space, dtype, reach, gap):
    x = far_points(space, 6, reach, dtype)
    y = space.retr(x, (gap * space.radius * unit_tangents(space, x)).to(dtype))
    expected = torch.tensor(
        [exact_dist(space, *pair) for pair in zip(x, y, strict=True)], dtype=F64
    )
    resolution = torch.finfo(dtype).eps * math.cosh(reach) * space.radius
    for function in space.cdist, hidden(space.cdist):
        assert (function(x, y).diagonal() - expected).abs().max() < 8 * resolution
    if dtype == F32:
        assert_agree(space.cdist, paired(space), x, y)


@every_space
@pytest.mark.parametrize(("dtype", "roundings"), [(F32, 16), (F64, 4096)])
def test_the_product_keeps_the_digits_of_points_near_the_origin(space, dtype, roundings):
    x, y = space.random(2, 12, WIDTH, std=1e-7, dtype=dtype).data
    with mock.patch.object(space, "_measure", wraps=space._measure) as exactly:
        found = space.cdist(x, y, "interval")
    assert all(len(call.args[1]) < len(x) for call in exactly.mock_calls)
    expected = paired(space, "interval")(x.double(), y.double())
    assert_close(found.double(), expected, rtol=roundings * torch.finfo(dtype).eps, atol=0)


@every_space
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("wrapped", [lambda function: function, hidden], ids=["eager", "hidden"])
def test_a_point_is_at_distance_zero_from_itself(space, dtype, wrapped):
    x = space.projx(points(space, 20, dtype=dtype) * torch.logspace(-3, 5, 20)[:, None].to(dtype))
    x[0] = space.origin()
    value, *grads = with_gradients(wrapped(space.cdist), x, x)
    assert (value.diagonal() == 0).all()
    assert all(grad.isfinite().all() for grad in grads)


@pytest.mark.parametrize("space", [sr.Hyperbolic(2047), sr.Minkowski(0, 2048)], ids=repr)
def test_equal_coordinates_whose_roundings_add_up_are_still_at_distance_zero(space):
    x = space.projx(torch.rand(40, 1).expand(-1, 2048) * 10)
    assert (hidden(space.cdist)(x, x).diagonal() == 0).all()


@both_kinds
def test_a_tight_cluster_or_a_huge_point_takes_exact_differences(space):
    cluster = space.projx(points(space, 1) * 1e4 + points(space, 30) / 100)
    assert_agree(space.cdist, paired(space), cluster[:15], cluster[15:], 64)
    x, y = points(space, 2, 12)
    x[3] = space.projx(x[3].double() * 1e15)
    assert_agree(space.cdist, paired(space), x, y, 64)


@both_kinds
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_point_spoils_its_own_row_alone(space, bad):
    x, y = points(space, 2, 12)
    x[3, -1] = bad
    found, is_good = space.cdist(x, y), torch.arange(12) != 3
    assert not found[3].isfinite().any()
    assert_close(found[is_good], paired(space)(x[is_good], y))


@both_kinds
def test_a_device_without_float64(space, monkeypatch, products):
    monkeypatch.setattr(all_pairs, "widest_dtype", lambda _: F32)
    x = space.projx(points(space, 12) * 100)
    y = space.projx(x + points(space, 12) / 10)
    assert_agree(space.cdist, paired(space), x, y, 2048)
    assert products == [F32]
    assert (space.cdist(x, x).diagonal() == 0).all()


@both_kinds
def test_autocast_and_rounded_float32_products_change_nothing(space):
    x, y = points(space, 2, 12)
    expected = with_gradients(space.cdist, x, y)
    torch.set_float32_matmul_precision("medium")
    try:
        with device.autocast():
            assert_close(with_gradients(space.cdist, x, y), expected, rtol=0, atol=0)
            assert space.cdist(x.bfloat16(), y.bfloat16()).dtype == F32
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize(
    "transform",
    [
        lambda f, x: torch.autograd.functional.hvp(lambda x: f(x).sin().sum(), x, x.flip(1))[1],
        lambda f, x: torch.func.jvp(torch.func.grad(lambda x: f(x).sum()), (x,), (x.flip(1),))[1],
        lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
        lambda f, x: torch.func.vmap(lambda scale: scale * f(x))(x[0]),
        lambda f, x: torch.compile(f, fullgraph=True, backend="eager")(x),
        lambda f, x: f(x).mul_(2),
    ],
)
def test_transforms_see_the_same_function_at_equal_points_too(space, transform):
    x = points(space, 4)
    expected = transform(lambda x: paired(space, "interval")(x, x[1:]), x.double())
    found = transform(lambda x: space.cdist(x, x[1:], "interval"), x.requires_grad_())
    assert_close(found.double(), expected, rtol=0, atol=1e-5 * expected.abs().max().item())


def test_a_tensor_as_smooth_has_a_gradient():
    space, smooth = QUADRICS[0], torch.tensor(3.0, requires_grad=True)
    x = points(space, 9)
    values = space.cdist(x, x, "dissimilarity", smooth), space.dissimilarity(x[:, None], x, smooth)
    assert_close(*(torch.autograd.grad(value.sum(), smooth) for value in values))


@both_kinds
def test_two_dtypes_no_rows_and_no_values(space):
    x, y = points(space, 2, 5)
    assert_close(space.cdist(x, y.double()), paired(space)(x.double(), y.double()))
    assert space.cdist(x[:0], y).shape == (0, 5)
    assert space.cdist(x.to("meta"), y.to("meta")).shape == (5, 5)


def test_a_product_of_spaces_takes_one_for_each_wide_factor(products):
    space = sr.Product(QUADRICS[0], sr.Minkowski(1, 0), sr.Minkowski(0, 30))
    x, y = space.random(2, 9, *space.point_shape).data
    assert_agree(space.cdist, paired(space), x, y)
    assert len(products) == 2


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("width", "rows", "is_product"), [(8, 400, False), (32, 400, True), (32, 8, False)]
)
def test_narrow_or_few_rows_stay_with_the_kernel(width, rows, is_product, monkeypatch):
    monkeypatch.undo()
    space = sr.Hyperbolic(width - 1)
    with mock.patch.object(all_pairs, "by_product") as by_product:
        space.cdist(points(space, rows), points(space, 400))
    assert by_product.called == is_product
