"""What all layers share, and those that act on each point alone."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.catalogue import points
from tests.integration import two_processes
from tests.nn import network
from tests.nn.network import Network

F64 = torch.float64
SPACES = [
    sr.Minkowski(1, 3),
    sr.Hyperbolic(4, radius=2.0),
    sr.PseudoHyperbolic(3, 2, radius=1e-2),
    sr.PseudoHyperbolic(5, 0),
    sr.PseudoSphere(0, 5),
    sr.PseudoSphere(4, 1),
    sr.DeSitter(4, radius=1e3),
]
spaces = pytest.mark.parametrize("space", SPACES, ids=repr)
ULTRA = sr.PseudoHyperbolic(2, 3)


@spaces
def test_features_go_to_a_point_and_back(space):
    sizes = torch.tensor([0, 1e-3, 1, 1e2, 1e4])[:, None, None]
    features = sizes * torch.randn(5, 9, 4)
    x = sr.nn.ToManifold(space)(features)
    assert space.check_point_on_manifold(x)
    assert_close(x[0, 0], space.origin())
    assert_close(sr.nn.FromManifold(space)(x), features, rtol=1e-5, atol=0)


@spaces
def test_the_features_are_an_orthonormal_frame_at_the_origin_with_time_first(space):
    origin = space.origin(dtype=F64)
    axes = torch.func.jacfwd(sr.nn.ToManifold(space))(torch.zeros(4, dtype=F64)).T
    _, times, places = space.signature(origin)
    expected = torch.diag(torch.tensor([-1] * times + [1] * places)).double()
    assert_close(space.scalar_product(origin, axes[:, None], axes), expected)


@pytest.mark.parametrize("space", [ULTRA, sr.PseudoSphere(0, 3), sr.DeSitter(3)], ids=repr)
def test_every_point_has_features_even_the_origin_s_opposite(space):
    x = torch.cat(
        [-space.origin(1, *space.point_shape), space.random(50, *space.point_shape, std=5)]
    )
    features = sr.nn.FromManifold(space)(x.requires_grad_())
    assert_close(sr.nn.ToManifold(space)(features), x)
    assert torch.autograd.grad(features.sum(), x)[0].isfinite().all()


@spaces
@pytest.mark.parametrize("size", [0, 1, 1e4])
@pytest.mark.filterwarnings("ignore:.*rounding spoils a centroid")
def test_all_layers_stay_on_the_manifold_with_finite_gradients(space, size):
    model, features = Network(space), (size * torch.randn(2, 3, 6, 4)).requires_grad_()
    *stages, logits = model.stages(features)
    assert all(space.check_point_on_manifold(x) and x.shape[:-1] == (2, 3, 6) for x in stages)
    grads = torch.autograd.grad(logits.logsumexp(-1).sum(), [features, *model.parameters()])
    assert all(value.isfinite().all() for value in (logits, *grads))


@spaces
def test_the_largest_features_give_a_point(space):
    assert space.check_point_on_manifold(sr.nn.ToManifold(space)(torch.full((4,), 3e38)))


def test_on_euclidean_space_each_is_its_namesake():
    three, two, x = sr.Minkowski(0, 3), sr.Minkowski(0, 2), torch.randn(4, 5, 3)
    plain = torch.nn.Linear(3, 2)
    for layer in (sr.nn.ManifoldLinear(three, two), sr.nn.ManifoldClassifier(three, 2)):
        layer.load_state_dict(plain.state_dict())
        assert_close(layer(x), plain(x))
    norm = torch.nn.LayerNorm(3)
    assert_close(sr.nn.Pointwise(three, norm)(x), norm(x))
    assert torch.equal(sr.nn.FromManifold(three)(sr.nn.ToManifold(three)(x)), x)


def test_a_linear_map_joins_spaces_of_any_two_kinds():
    target, features = sr.DeSitter(2, radius=3), torch.randn(5, 4)
    layer = sr.nn.ManifoldLinear(ULTRA, target, bias=False)
    found = layer(sr.nn.ToManifold(ULTRA)(features))
    assert_close(found, sr.nn.ToManifold(target)(features @ layer.weight.T))


def test_a_product_is_taken_factor_by_factor():
    factors = [sr.DeSitter(2, radius=3), sr.Minkowski(1, 1), ULTRA]
    space, features = sr.Product(*factors), torch.randn(2, 5, 8)
    parts = zip(factors, features.split([2, 2, 4], -1), strict=True)
    to_point = sr.nn.ToManifold(space)
    x = to_point(features)
    assert_close(x, torch.cat([sr.nn.ToManifold(factor)(own) for factor, own in parts], -1))
    assert_close(sr.nn.FromManifold(space)(x), features)
    assert_close(sr.nn.Pointwise(space, torch.nn.ReLU())(x), to_point(features.relu()))
    linear, head = sr.nn.ManifoldLinear(space, space), sr.nn.ManifoldClassifier(space, 3)
    assert_close(linear(x), to_point(features @ linear.weight.T))
    assert_close(head(x), features @ head.weight.T)
    moved = sr.nn.ManifoldGraphConv(space)(x, torch.tensor([[0], [1]]))
    assert_close(moved[:, 1], space.centroid(x[:, :2]))


@pytest.mark.parametrize("space", SPACES[:2], ids=repr)
def test_an_activation_in_place_leaves_its_input_alone(space):
    x = points(space, 9)
    before = x.clone()
    assert (sr.nn.Pointwise(space, torch.nn.ReLU(inplace=True))(x) >= 0).all()
    assert torch.equal(x, before)


@pytest.mark.slow
@pytest.mark.parametrize("space", [sr.Hyperbolic(16), sr.PseudoHyperbolic(4, 13)], ids=repr)
def test_a_stack_of_eight_layers_trains_from_its_defaults(space):
    # The same draws on every device.
    with device.no_default() as place:
        model = torch.nn.Sequential(sr.nn.ToManifold(space))
        for _ in range(8):
            model.append(sr.nn.ManifoldLinear(space, space))
            model.append(sr.nn.Pointwise(space, torch.nn.ReLU()))
        model.append(sr.nn.ManifoldClassifier(space, 4)).to(place)
        features = torch.randn(128, 16).to(place)
    labels = 2 * (features[:, 0] > 0) + (features[:, -1] > 0)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(80):
        optimizer.zero_grad()
        loss = torch.nn.functional.cross_entropy(model(features), labels)
        loss.backward()
        optimizer.step()
    assert loss < 0.1 * math.log(4)


def test_they_are_ordinary_modules():
    model = Network(ULTRA, device="meta", dtype=F64)
    assert {(p.device.type, p.dtype) for p in model.parameters()} == {("meta", F64)}
    assert model(torch.empty(6, 4, device="meta", dtype=F64)).shape == (6, 3)
    for parameter in model.to_empty(device=torch.get_default_device()).parameters():
        parameter.data.fill_(math.nan)
    for layer in (model.linear, model.conv, model.attention, model.head):
        layer.reset_parameters()
    state, twin, features = (
        model.state_dict(),
        Network(ULTRA, dtype=F64),
        torch.randn(6, 4).double(),
    )
    assert all(type(value) is torch.Tensor and value.isfinite().all() for value in state.values())
    assert len(state) == len(list(model.parameters()))
    twin.load_state_dict(state)
    assert torch.equal(copy.deepcopy(twin)(features), model(features))
    for text in ("(in_space): PseudoHyperbolic(2, 3", "num_heads=2", "num_classes=3, bias=True"):
        assert text in repr(model)


@pytest.mark.parametrize("space", [ULTRA, sr.Minkowski(1, 3)], ids=repr)
def test_under_autocast_the_points_stay_in_float32(space):
    model, features = Network(space), torch.randn(2, 6, 4)
    with device.autocast():
        *stages, logits = model.stages(features.bfloat16())
    assert all(x.dtype == torch.float32 and space.check_point_on_manifold(x) for x in stages)
    assert_close(logits.float(), model(features), rtol=0, atol=0.1)
    logits.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize(
    "transform",
    [
        lambda model, x: torch.vmap(model),
        lambda model, x: torch.compile(model, fullgraph=True, backend="eager"),
        lambda model, x: torch.export.export(model, (x,)).module(),
    ],
    ids=["vmap", "compile", "export"],
)
def test_a_transform_keeps_values_and_gradients(transform):
    model, features = Network(ULTRA), torch.randn(2, 6, 4, requires_grad=True)
    with device.no_default():
        values = transform(model, torch.zeros_like(features))(features), model(features)
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value.sum(), features) for value in values))


@pytest.mark.slow
@pytest.mark.cpu_only
def test_two_processes_under_ddp_train_as_one(tmp_path):
    expected = network.trained(lambda model: model, slice(None))
    for recorded in two_processes.launch(network, tmp_path):
        assert_close(recorded["ddp"], expected)


@pytest.mark.parametrize(
    ("make", "error", "text"),
    [
        (lambda: sr.nn.ToManifold(ULTRA)(torch.ones(5)), ValueError, r"4 features.*got \(5,\)"),
        (lambda: sr.nn.ToManifold(ULTRA)(torch.ones(4).long()), TypeError, "int64"),
        (lambda: sr.nn.ToManifold(ULTRA)([0.0] * 4), TypeError, "got list"),
        (lambda: sr.nn.FromManifold(ULTRA)(torch.ones(4)), ValueError, r"\(\.\.\., 5\)"),
        (lambda: sr.nn.ToManifold(sr.Orthogonal(2)), TypeError, "space must be.*Orthogonal"),
        (lambda: sr.nn.ToManifold(sr.ProjectiveHyperbolic(2, 2)), TypeError, "got Projective"),
        (
            lambda: sr.nn.ToManifold(sr.Product(ULTRA, sr.ProjectiveHyperbolic(2, 2))),
            TypeError,
            "pseudo-sphere, got Product.*Projective",
        ),
        (lambda: sr.nn.ManifoldAttention(sr.Product(ULTRA)), TypeError, "a layer to each factor"),
        (lambda: sr.nn.ToManifold(sr.PseudoSphere(0, 1)), ValueError, "dimension of space"),
        (lambda: sr.nn.ManifoldLinear(ULTRA, 8), TypeError, "out_space must be.*got 8"),
        (lambda: sr.nn.ManifoldLinear(ULTRA, ULTRA, dtype=torch.half), TypeError, "in float32"),
        (lambda: sr.nn.ManifoldClassifier(ULTRA, 0), ValueError, "num_classes"),
        (lambda: sr.nn.Pointwise(ULTRA, torch.nn.ReLU), TypeError, r"ReLU\(\)"),
        (
            lambda: sr.nn.Pointwise(ULTRA, torch.nn.Linear(4, 3))(ULTRA.origin()),
            ValueError,
            "4 features",
        ),
    ],
)
def test_bad_arguments_are_named(make, error, text):
    with pytest.raises(error, match=text):
        make()
