import math

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points

F64 = torch.float64
CURVED = [
    sr.Hyperbolic(3, radius=2.0),
    sr.PseudoHyperbolic(3, 2),
    sr.DeSitter(3, radius=0.5),
    sr.PseudoSphere(2, 3),
    sr.PseudoSphere(0, 4, radius=2.0),
    sr.PseudoHyperbolic(3, 0),
]
PRODUCT = sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1), sr.PseudoSphere(0, 3))


def scattered(space, classes=3, dtype=F64):
    head = sr.nn.HyperplaneClassifier(space, classes, dtype=dtype)
    torch.nn.init.normal_(head.bias)
    return head.requires_grad_(False)


@pytest.mark.parametrize("space", CURVED, ids=repr)
def test_a_logit_is_a_scale_times_the_distance_to_a_totally_geodesic_plane(space):
    head, x = scattered(space, 1), points(space, 30, std=1.0).requires_grad_()
    logits = head(x)
    slope = space.semi_grad(x, torch.autograd.grad(logits.sum(), x)[0]).detach()
    squares = space.scalar_product(x, slope)
    assert_close(squares, squares[:1].expand(30))
    feet = space.expmap(x, -logits * slope / squares[:, None])
    assert_close(head(feet), torch.zeros_like(logits))
    assert_close(space.dist(x, feet) * squares.abs().sqrt(), logits[:, 0].abs())
    # A totally geodesic plane is a quadric's section by a linear subspace.
    assert torch.linalg.matrix_rank(feet, rtol=1e-9) == space.dimension


def test_in_hyperbolic_space_the_distance_is_that_of_ganea_et_al():
    space = sr.Hyperbolic(3, radius=2.0)
    head, x = scattered(space), points(space, 9, std=1.0)
    ball, scale = space.poincare_ball(F64).to(x.device), head.weight.norm(dim=-1)
    through = ball.expmap0(-head.bias[:, None] * head.weight / scale[:, None])
    distance = ball.dist2plane(space.to_poincare(x)[:, None], through, head.weight, signed=True)
    assert_close(head(x), scale * distance, rtol=1e-5, atol=1e-5)


def test_in_flat_space_it_is_linear_and_a_product_adds_its_factors():
    plain, x = torch.nn.Linear(3, 2), torch.randn(4, 5, 3)
    head = sr.nn.HyperplaneClassifier(sr.Minkowski(1, 2), 2)
    head.load_state_dict(plain.state_dict())
    assert_close(head(x), plain(x))

    whole, x, total = scattered(PRODUCT), points(PRODUCT, 4, 5), 0
    columns = whole.weight.split(2, -1), whole.bias.T, x.split([3, 2, 3], -1)
    for space, weight, bias, own in zip(PRODUCT.spaces, *columns, strict=True):
        part = scattered(space)
        part.load_state_dict({"weight": weight, "bias": bias})
        total += part(own)
    assert_close(whole(x), total)


@pytest.mark.parametrize("autocast", [False, True])
def test_a_distant_plane_is_accurate_in_float32_whatever_the_matmul_precision(autocast):
    space, precision = sr.Hyperbolic(8), torch.get_float32_matmul_precision()
    head = scattered(space, 1, torch.float32)
    head.bias.fill_(-9)
    outward = torch.nn.functional.normalize(head.weight[0].double(), dim=0)
    foot = space.expmap0(torch.nn.functional.pad(9 * outward, (1, 0)))
    near = points(space, 200)
    x = space.translate(near, foot).float()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(x.device.type, enabled=autocast):
            logits = head(x)[:, 0]
    finally:
        torch.set_float32_matmul_precision(precision)
    expected = head.weight.norm() * (near[:, 1:] @ outward).asinh()
    assert_close(logits, expected.float(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("space", [*CURVED, PRODUCT], ids=repr)
@pytest.mark.parametrize("fill", [0.0, 1e4])
def test_extreme_parameters_give_finite_values_and_gradients(space, fill):
    head = sr.nn.HyperplaneClassifier(space, 2)
    for parameter in head.parameters():
        torch.nn.init.constant_(parameter, fill)
    sizes = torch.tensor([0, 1, 1e4])[:, None]
    features = (sizes * torch.randn(3, space.dimension)).requires_grad_()
    logits = head(sr.nn.ToManifold(space)(features))
    grads = torch.autograd.grad(logits.sum(), [head.weight, head.bias, features])
    assert all(value.isfinite().all() for value in (logits, *grads))
    assert grads[0].any()


def test_a_great_sphere_s_pole_has_a_finite_gradient():
    head, x = scattered(sr.PseudoSphere(0, 3), 1), torch.eye(3, dtype=F64)[:1].requires_grad_()
    head.load_state_dict({"weight": torch.zeros(1, 2), "bias": torch.ones(1)})
    assert head(x).item() == pytest.approx(math.pi / 2)
    assert torch.autograd.grad(head(x), x)[0].isfinite().all()


@pytest.mark.parametrize("space", CURVED[:2], ids=repr)
def test_derivatives_are_right_for_planes_through_the_origin(space):
    head, x = scattered(space), points(space, 4)
    head.weight[:, : space.p - 1] = 0
    inputs = head.weight.clone().requires_grad_(), torch.zeros(3, dtype=F64, requires_grad=True)

    def logits(weight, bias):
        return torch.func.functional_call(head, {"weight": weight, "bias": bias}, x)

    assert torch.autograd.gradcheck(logits, inputs)
    assert torch.autograd.gradgradcheck(logits, inputs)


@pytest.mark.parametrize("space", [*CURVED[:2], CURVED[4], PRODUCT], ids=repr)
def test_it_learns_the_classes_of_other_planes(space):
    x, head = points(space, 200, std=1.0), sr.nn.HyperplaneClassifier(space, 3, dtype=F64)
    labels = (lambda logits: logits - logits.mean(0))(scattered(space)(x)).argmax(-1)
    optimizer = torch.optim.Adam(head.parameters(), 0.2)
    for _ in range(100):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(head(x), labels).backward()
        optimizer.step()
    assert (head(x).argmax(-1) == labels).float().mean() > 0.9


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"pseudo-hyperbolic.*got Orthogonal.*Product"):
        sr.nn.HyperplaneClassifier(sr.Orthogonal(2), 2)
    with pytest.raises(ValueError, match="num_classes must be at least 1"):
        sr.nn.HyperplaneClassifier(PRODUCT, 0)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 8\)"):
        sr.nn.HyperplaneClassifier(PRODUCT, 2)(torch.ones(6))
