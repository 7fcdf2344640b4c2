import math
from unittest import mock

import mpmath
import pytest
import torch
import torch.utils.checkpoint
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

import torch_semiriem as sr
from torch_semiriem._kernels import loading
from torch_semiriem._kernels.cpu import broadcast_pairs

pytestmark = pytest.mark.cpu_only

SPACES = [
    sr.Hyperbolic(4, radius=2.0),
    sr.PseudoHyperbolic(1, 3),
    sr.PseudoHyperbolic(3, 2, radius=0.5),
    sr.PseudoHyperbolic(3, 0),
    sr.PseudoSphere(2, 3),
    sr.PseudoSphere(3, 1, radius=1e3),
    sr.DeSitter(2, radius=1e-3),
]
MEASURES = [
    ("interval", 0),
    ("dist", 0),
    ("dist2", 0),
    ("dissimilarity", 0),
    ("dissimilarity", 0.4),
]
SPACE = sr.PseudoHyperbolic(2, 3)


@pytest.fixture
def launches(monkeypatch):
    """For each run of the kernel, whether it went backward."""
    seen, launch = [], broadcast_pairs._launch

    def spy(task, *arguments):
        seen.append(task.backward)
        return launch(task, *arguments)

    monkeypatch.setattr(broadcast_pairs, "_launch", spy)
    return seen


def points(space, *batch, dtype=torch.float64):
    return space.random(*batch, space.p + space.q, std=1.0, dtype=dtype).as_subclass(torch.Tensor)


def fused(x, y):
    return SPACE.dissimilarity(x, y, 0.3)


def in_torch(x, y):
    return SPACE._measure_in_torch("dissimilarity", x, y, 0.3)


def with_gradients(function, x, y):
    x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
    value = function(x, y)
    weights = torch.arange(value.numel()).reshape(value.shape).remainder(7).sub(2.5).to(value)
    return value, *torch.autograd.grad(value, (x, y), weights)


def assert_agree(function, reference, x, y, tolerance=1e-9, runs=2):
    """The kernel must run forward and backward for `function`, and not for `reference`."""
    assert loading.is_ready("measure", x.dtype)
    with mock.patch.object(broadcast_pairs, "_walk", wraps=broadcast_pairs._walk) as spy:
        expected = with_gradients(reference, x.double(), y.double())
        assert not spy.called
        results = with_gradients(function, x, y)
    assert spy.call_count == runs
    for found, wanted in zip(results, expected, strict=True):
        assert found.dtype == x.dtype
        atol = tolerance * wanted.abs().max().item()
        torch.testing.assert_close(found.double(), wanted, rtol=0, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize(("measure", "smooth"), MEASURES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-7), (torch.float64, 1e-9)])
def test_agrees_with_the_torch_path(space, measure, smooth, dtype, tolerance, launches):
    # Points off the manifold, and on both sides of it, reach every branch of the extension.
    x, y = (torch.randn(n, space.p + space.q, dtype=dtype) * space.radius for n in (9, 70))
    smooth *= space.radius
    assert_agree(
        lambda x, y: space._measure(measure, x[:, None], y, smooth),
        lambda x, y: space._measure_in_torch(measure, x[:, None], y, smooth),
        *(x, y, tolerance),
    )
    assert_agree(
        lambda x, y: space.cdist(x, y, measure, smooth),
        lambda x, y: space._measure_in_torch(measure, x[:, None], y[None], smooth),
        *(x, y, tolerance),
    )
    assert launches == [False, True] * 2


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((), ()),
        ((), (70,)),
        ((1, 1), (1,)),
        ((64,), (64,)),
        ((7, 1), (7, 51)),
        ((40, 3), (40, 1)),
        ((70, 1), (1, 40)),
        ((2, 1, 3, 1), (4, 1, 33)),
        ((3, 40, 2), (3, 1, 2)),
    ],
)
def test_broadcasts(left, right):
    x, y = points(SPACE, *left), points(SPACE, *right)
    assert_agree(fused, in_torch, x, y)
    assert_agree(fused, in_torch, y.float(), x.float(), 2e-7)


@pytest.mark.parametrize(
    "view",
    [
        lambda t: t[:, 1:],
        lambda t: t[:, ::2],
        lambda t: t.transpose(0, 1).contiguous().transpose(0, 1),
        lambda t: t.movedim(-1, 0).contiguous().movedim(0, -1),
        lambda t: t.repeat_interleave(2, -1)[..., ::2],
        lambda t: t[:1, 1:].expand(6, -1, -1),
        lambda t: t[:, 1:2].expand(-1, 40, -1),
    ],
)
def test_takes_any_strides(view):
    table = points(SPACE, 6, 52)
    assert_agree(fused, in_torch, table[:, :1].flip(0), view(table))


def test_a_lazily_negated_view_takes_the_torch_path():
    x, y = points(SPACE, 2, 3)
    assert_agree(fused, in_torch, x, torch.complex(y, -y).conj().imag, runs=0)


@pytest.mark.parametrize("width", [3, 4, 8, 11])
@pytest.mark.parametrize("count", [1, 16, 19])
def test_takes_any_width(width, count):
    space = sr.PseudoHyperbolic(2, width - 2)
    x, y = points(space, 2, count, dtype=torch.float32)
    assert_agree(space.dist, lambda x, y: space._measure_in_torch("dist", x, y, 0.0), x, y, 2e-7)


def test_all_pairs_broadcast_their_batches():
    def reference(x, y):
        return SPACE._measure_in_torch("dist", x.unsqueeze(-2), y.unsqueeze(-3), 0.0)

    assert_agree(SPACE.cdist, reference, points(SPACE, 2, 1, 40), points(SPACE, 3, 5))


@pytest.mark.parametrize(
    ("left", "right"),
    [((300, 1), (70,)), ((), (9001,)), ((9, 1), (1001,)), ((200, 1), (200, 51)), ((9001,),) * 2],
)
def test_parts_add_up_shared_gradients_alike_on_any_number_of_threads(left, right, monkeypatch):
    x, y = points(SPACE, *left), points(SPACE, *right)
    assert_agree(fused, in_torch, x, y)
    expected = with_gradients(fused, x, y)
    walk, spans = broadcast_pairs._walk, []

    def recorded(start, *others):
        spans.append(start)
        walk(start, *others)

    monkeypatch.setattr(broadcast_pairs, "_walk", recorded)
    try:
        for threads in 2, 3:
            torch.set_num_threads(threads)
            torch.testing.assert_close(with_gradients(fused, x, y), expected, rtol=0, atol=0)
    finally:
        torch.set_num_threads(1)
    assert spans.count(0) == 4
    assert len(spans) >= 8, "some pass was not shared"


def test_one_sided_gradients_and_an_expanded_upstream(launches):
    x, y = points(SPACE, 5, 1), points(SPACE, 5, 40).requires_grad_()
    expected = torch.autograd.grad(in_torch(x, y).sum(), y)
    torch.testing.assert_close(torch.autograd.grad(fused(x, y).sum(), y), expected)
    torch.testing.assert_close(torch.autograd.grad(fused(y, x).sum(), y), expected)
    assert launches == [False, True] * 2


def test_an_upstream_of_zeros_that_has_no_memory():
    x, y = points(SPACE, 3).requires_grad_(), points(SPACE, 3)
    # The second part's gradient is a view at an offset from the null address.
    both = torch.cat([fused(x, y), fused(y, x)])
    assert (torch.autograd.grad(both.sgn().sum(), x)[0] == 0).all()


def test_empty_and_mismatched_batches():
    assert fused(points(SPACE, 0), points(SPACE, 3, 1)).shape == (3, 0)
    with pytest.raises(RuntimeError, match="must match the size"):
        fused(points(SPACE, 3), points(SPACE, 4))


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_point_is_at_distance_zero_from_itself(space, dtype):
    x = space.projx(points(space, 40, dtype=dtype) * torch.logspace(-3, 5, 40)[:, None].to(dtype))
    for function in (space.dist, space.interval, space.dissimilarity):
        assert all((part == 0).all() for part in with_gradients(function, x, x))
    assert (space.cdist(x, x).diagonal() == 0).all()


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize(("measure", "smooth"), MEASURES)
def test_nan_reaches_its_own_pair_and_no_other(space, bad, measure, smooth):
    width = space.p + space.q
    x, y = points(space, width + 3), points(space, width + 3)
    x.diagonal().fill_(bad)
    value, x_grad, y_grad = with_gradients(lambda *xy: space._measure(measure, *xy, smooth), x, y)
    spoiled = torch.arange(width + 3) < width
    for found in (value.isnan(), x_grad.isnan().any(-1), y_grad.isnan().any(-1)):
        assert torch.equal(found, spoiled)


def exact_distance(x, y):
    """The distance in H^n, and its gradient in x's free block, from the stored free blocks."""
    s, u = (mpmath.matrix(point[1:].tolist()) for point in (x, y))
    x_height, y_height = (mpmath.sqrt(1 + mpmath.fdot(v, v)) for v in (s, u))
    cosh = x_height * y_height - mpmath.fdot(s, u)
    return mpmath.acosh(cosh), (s * y_height / x_height - u) / mpmath.sqrt(cosh**2 - 1)


@pytest.mark.parametrize(
    ("dtype", "reach"),
    [(torch.float32, 1), (torch.float32, 12), (torch.float64, 1), (torch.float64, 25)],
)
@pytest.mark.parametrize("gap", [1e-2, 1.0, 9.0])
@pytest.mark.parametrize("sideways", [0.0, 1.0])
def test_is_accurate_far_from_the_origin(dtype, reach, gap, sideways, launches):
    space = sr.Hyperbolic(5)
    direction = torch.nn.functional.normalize(torch.randn(8, 6, dtype=torch.float64), dim=-1)
    x = space.projx(direction * math.sinh(reach))
    y = space.projx(x * math.exp(-gap) + sideways * gap * torch.randn_like(x)).to(dtype)
    x = x.to(dtype).requires_grad_()
    value = space.dist(x, y)
    grads = [torch.autograd.grad(d.sum(), x)[0] for d in (value, space.dist(y, x))]
    assert launches == [False, False, True, True]
    # How far one rounding moves a stored point.
    resolution = torch.finfo(dtype).eps * math.cosh(reach)
    with mpmath.workdps(80):
        for row in range(len(x)):
            distance, gradient = exact_distance(x[row], y[row])
            assert abs(value[row].item() - distance) < 4 * resolution * distance
            for grad in grads:
                miss = mpmath.matrix(grad[row, 1:].tolist()) - gradient
                outward = mpmath.fdot(miss, x[row, 1:].tolist())
                assert mpmath.sqrt(mpmath.fdot(miss, miss) + outward**2) < 8 * resolution


def test_tiny_and_huge_distances_keep_their_digits(launches):
    space, lengths = sr.Hyperbolic(1), torch.logspace(-60, 2.4, 200, dtype=torch.float64)
    x = torch.stack([lengths.cosh(), lengths.sinh()], -1)
    torch.testing.assert_close(space.dist(x, x.new_tensor([1, 0])), lengths, rtol=2e-15, atol=0)
    assert launches


def test_second_derivatives(launches):
    x, y = points(SPACE, 2, 1).requires_grad_(), points(SPACE, 3).requires_grad_()
    checks = {"check_forward_ad": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(fused, (x, y), **checks)
    assert any(launches)
    assert torch.autograd.gradgradcheck(fused, (x, y), check_fwd_over_rev=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(SPACE.cdist, (x[:, 0], y), fast_mode=True)


@pytest.mark.parametrize("other", [lambda x: x, lambda x: 2 * x.flip(0)])
def test_double_backward_when_one_argument_comes_from_the_other(other):
    x = points(SPACE, 2)
    found = torch.autograd.functional.hessian(lambda x: fused(x, other(x)).sum(), x)
    expected = torch.autograd.functional.hessian(lambda x: in_torch(x, other(x)).sum(), x)
    torch.testing.assert_close(found, expected)


def dual_derivative(function, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, x.flip(-1)))).tangent


def vmapped_backward(function, x):
    value = function(x.requires_grad_())
    return torch.vmap(lambda row: torch.autograd.grad(value, x, row))(torch.eye(3).double())


@pytest.mark.slow
@pytest.mark.parametrize(
    "transform",
    [
        lambda f, x: torch.func.grad(lambda x: f(x).sum())(x),
        lambda f, x: torch.func.vmap(f)(x),
        lambda f, x: torch.func.hessian(f)(x),
        lambda f, x: torch.func.jacrev(f)(x),
        lambda f, x: torch.func.functionalize(f)(x),
        lambda f, x: torch.func.grad(lambda scale: (scale * f(x)).sum())(x[0, 0]),
        lambda f, x: torch.func.vmap(lambda scale: scale * f(x))(x[0]),
        lambda f, x: torch.autograd.functional.jacobian(f, x, vectorize=True),
        lambda f, x: make_fx(f)(x.flip(0))(x),
        lambda f, x: torch.compile(f, fullgraph=True, backend="eager")(x),
        lambda f, x: torch.utils.checkpoint.checkpoint(f, x, use_reentrant=False),
        dual_derivative,
        vmapped_backward,
    ],
)
@pytest.mark.parametrize("trained", [False, True])
def test_transforms_see_the_same_function(transform, trained):
    x, y = points(SPACE, 3), points(SPACE).requires_grad_(trained)
    torch.testing.assert_close(
        transform(lambda x: fused(x, y), x), transform(lambda x: in_torch(x, y), x)
    )


def test_stays_fused_in_harmless_modes(launches):
    x, y = points(SPACE, 2, 3, dtype=torch.float32)
    expected = fused(sr.ManifoldParameter(x, manifold=SPACE), y)
    for mode in (torch.autocast("cpu"), torch.inference_mode(), torch.device("cpu")):
        with mode:
            assert torch.equal(fused(x, y), expected)
    assert len(launches) == 4


def test_stays_fused_on_a_tables_own_weight(launches):
    weight = sr.nn.ManifoldEmbedding(3, SPACE).weight
    SPACE.cdist(weight, weight)
    assert len(launches) == 1


def test_the_rest_takes_the_torch_path(launches, monkeypatch):
    class Tagged(torch.Tensor):
        pass

    x, y = points(SPACE, 2, 3)
    assert fused(x.to("meta"), y.to("meta")).is_meta
    assert isinstance(fused(x.as_subclass(Tagged), y), Tagged)
    assert fused(x.float(), y).dtype == torch.float64
    smooth = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(SPACE.dissimilarity(x, y, smooth).sum(), smooth)[0] > 0
    monkeypatch.setattr(loading, "is_ready", lambda *_: False)
    assert torch.equal(fused(x, y), in_torch(x, y))
    assert not launches


def test_changing_a_point_before_backward_is_an_error():
    x, y = points(SPACE, 3).requires_grad_(), points(SPACE, 3)
    value = fused(x, y)
    y.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.sum().backward()
