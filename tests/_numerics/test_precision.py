"""The geometry does not depend on TF32. Off a GPU, a dispatch mode rounds as tensor cores do."""

import contextlib

import geoopt
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_semiriem as sr
from tests import device
from tests.catalogue import every_manifold, points, tangents
from tests.oracles import far_points

F32 = torch.float32
FACTORS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2)}


def ten_bits(x):
    bits = x.resolve_conj().flatten().contiguous().view(torch.int32)
    return ((bits + (1 << 12)) >> 13 << 13).view(x.dtype).view(x.shape)


class TensorCores(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        rounded = FACTORS.get(function.overloadpacket.__name__, ())
        is_single = rounded and args[0].dtype in (F32, torch.complex64)
        if is_single and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [ten_bits(arg) if place in rounded else arg for place, arg in enumerate(args)]
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32(is_emulated=True):
    settings = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    before = [setting.fp32_precision for setting in settings]
    torch.set_float32_matmul_precision("high")
    is_emulated = is_emulated and torch.get_default_device().type != "cuda"
    try:
        with TensorCores() if is_emulated else contextlib.nullcontext():
            yield
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
        for setting, precision in zip(settings, before, strict=True):
            setting.fp32_precision = precision


def assert_independent(compute, tolerance=2e-5):
    torch.manual_seed(1)
    expected = compute()
    torch.manual_seed(1)
    with tf32():
        found = compute()
    for ours, reference in zip(found, expected, strict=True):
        assert_close(ours, reference, rtol=0, atol=tolerance * reference.abs().max().item())


def test_the_users_own_products_keep_the_setting():
    a, space = torch.randn(256, 256), sr.Orthogonal(3)
    exact = a.double() @ a.double()
    with tf32():
        space.projx(torch.randn(3, 3))
        assert (a @ a - exact).abs().max() > 1e-3
    assert (a @ a - exact).abs().max() < 1e-3


@pytest.mark.slow
@every_manifold
def test_the_methods_and_their_gradients(manifold):
    x = points(manifold, 3, dtype=F32)
    u, v = tangents(manifold, x), tangents(manifold, x)

    def compute():
        own = u.clone().requires_grad_()
        y, carried = manifold.retr_transp(x, own, v)
        results = [y, carried, manifold.egrad2rgrad(x, own), manifold.inner(x, own)]
        (grad,) = torch.autograd.grad(y.sin().sum(), own)
        return *results, grad, points(manifold, 3, dtype=F32), manifold.projx(x + u)

    assert_independent(compute)
    with tf32():
        basis = manifold.frame(x[0], random=True)[0]
        assert manifold.check_point_on_manifold(x)
    assert manifold.check_vector_on_tangent(x[0], basis)


@pytest.mark.slow
@pytest.mark.parametrize("make", [sr.SemiRiemAdam, sr.SemiRiemCG])
@pytest.mark.parametrize(
    "space",
    [
        sr.IndefiniteOrthogonal(8, 24),
        sr.Orthogonal(32),
        sr.Symplectic(16),
        sr.IndefiniteStiefel(16, 48, 8, 8),
        sr.SymplecticStiefel(32, 8),
        sr.SymmetricPositiveDefinite(32),
    ],
    ids=repr,
)
def test_training_goes_on(space, make):
    start, target = points(space, 2, 4, dtype=F32)

    def compute():
        x = sr.ManifoldParameter(start.clone(), space)
        optimizer = make([x], **{"lr": 0.05} if make is sr.SemiRiemAdam else {})
        for _ in range(3):
            optimizer.zero_grad()
            optimizer.step(lambda x=x: (x - target).square().sum())
        assert (x - start).abs().amax((1, 2)).min() > 1e-3
        return [x.detach()]

    assert_independent(compute)


def test_a_users_constraint_is_geometry_too():
    form = torch.eye(32) + torch.rand(32, 32) / 100
    space, x = sr.Hypersurface(0, 32, lambda x: x @ form @ x - 1), torch.randn(64, 32) / 6
    assert_independent(lambda: [space.projx(x), space.proju(space.projx(x), x.flip(0))])


def test_a_step_on_geoopts_stiefel_manifold():
    start, grad = geoopt.Stiefel().random(64, 16).data, torch.randn(64, 16)

    def compute():
        x = sr.ManifoldParameter(start.clone(), geoopt.Stiefel())
        x.grad = grad
        sr.SemiRiemSGD([x], lr=0.01).step()
        return [x.detach()]

    assert_independent(compute)


@pytest.mark.parametrize("count", [2, 300])
def test_identity_isometries_leave_a_far_point_where_it_is(count):
    space = sr.Hyperbolic(31)
    x = far_points(space, count, 7, F32)
    with tf32():
        assert torch.equal(sr.nn.Isometries(2, space)(x, torch.arange(count) % 2), x)


def test_all_pairs_centroids_and_the_layers_own_geometry():
    space = sr.Hyperbolic(31)
    x, weights = far_points(space, 300, 4, F32), torch.rand(32, 300)
    classifier = sr.nn.HyperplaneClassifier(space, 32)

    def compute():
        own = x.clone().requires_grad_()
        results = [space.cdist(own, x), space.centroid(own[None], weights)]
        results += [sr.nn.Entailment(space).all_pairs(own, x.flip(0) * 1.5)]
        results += [classifier(own)]
        return results + [torch.autograd.grad(result.sin().sum(), own)[0] for result in results]

    assert_independent(compute)


def test_gram_schmidt():
    vectors, metric = torch.randn(16, 32), torch.tensor([-1.0] + [1.0] * 31)
    with tf32():
        basis, signs = sr.linalg.gram_schmidt(vectors, metric)
    assert_close(basis * metric @ basis.T, signs.diag(), rtol=0, atol=1e-5)


@pytest.mark.slow
def test_compiled_code_follows_the_setting():
    space, dtypes = sr.SpecialLinear(3), []

    def backend(graph, inputs):
        products = [node for node in graph.graph.nodes if "matmul" in str(node.target)]
        dtypes.append({node.meta["example_value"].dtype for node in products})
        return graph

    x = points(space, dtype=F32)
    compiled = torch.compile(space.proju, backend=backend, fullgraph=True)
    with device.no_default():
        expected = compiled(x, x.sin())
    with tf32(is_emulated=False), device.no_default():
        assert_close(compiled(x, x.sin()), expected)
    assert dtypes == [{F32}, {torch.float64}]
