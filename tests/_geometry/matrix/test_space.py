"""The two metrics, on every matrix manifold, against dense linear algebra."""

import copy
import pickle

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.matrix_spaces import (
    CONES,
    GROUPS,
    TRACE_GROUPS,
    algebra_basis,
    constraint_error,
    each,
    gram_matrix,
    point,
    signs,
    tangent,
    translate,
)

SPACES = GROUPS + CONES
FAMILIES = TRACE_GROUPS + CONES[:1]


def dense_signature(space):
    basis = algebra_basis(space)
    values = torch.linalg.eigvalsh(gram_matrix(space, basis, basis))
    masks = (values.abs() < 1e-9, values < -1e-9, values > 1e-9)
    return tuple(int(mask.sum()) for mask in masks)


@pytest.mark.parametrize(
    ("space", "expected"),
    [
        (sr.IndefiniteOrthogonal(2, 3, metric=(2, 3)), (6, 1, 3)),
        (sr.Orthogonal(5, metric=(2, 3)), (6, 1, 3)),
        (sr.SpecialLinear(5, metric=(2, 3)), (0, 10, 14)),
        (sr.SpecialLinear(4, metric=(2, 2)), (1, 7, 7)),
        (sr.Symplectic(3, metric=(2, 4)), (8, 3, 10)),
        (sr.SymmetricPositiveDefinite(5, metric=(2, 3)), (6, 3, 6)),
    ],
    ids=repr,
)
def test_known_signatures(space, expected):
    assert space.signature(point(space)) == dense_signature(space) == expected


@pytest.mark.parametrize("metric", ["trace", (0, 4), (1, 3), (2, 2), (3, 1), (4, 0)])
def test_every_signature_matches_the_gram_matrix(metric):
    for space in [
        sr.GeneralLinear(4, metric),
        sr.SpecialLinear(4, metric),
        sr.Orthogonal(4, metric),
        sr.IndefiniteOrthogonal(1, 3, metric),
        sr.Symplectic(2, metric),
        sr.SymmetricPositiveDefinite(4, None if metric == "trace" else metric),
    ]:
        assert space.signature(point(space)) == dense_signature(space)


@each([*SPACES, sr.SpecialLinear(5, metric=(4, 1)), sr.SpecialLinear(3, metric=(0, 3))])
def test_direction_and_flip_match_a_dense_eigendecomposition(space):
    x, basis = point(space), algebra_basis(space)
    egrad = torch.randn_like(x)
    values, vectors = torch.linalg.eigh(gram_matrix(space, basis, basis))
    null = values.abs() < 1e-9
    frame = translate(space, x, torch.einsum("ka,kij->aij", vectors, basis))
    components = (frame * egrad).sum((-2, -1)) / torch.where(null, 1, values.abs())
    direction = space.egrad2rgrad(x, egrad)
    assert_close(direction, torch.einsum("a,aij->ij", components, frame))
    flipped = torch.einsum("a,aij->ij", components * values.sign() * ~null, frame)
    assert_close(space.flip(x, direction), flipped)
    assert_close(space.scalar_product(x, frame[:, None], frame), torch.diag(values))
    assert_close(space.inner(x, direction, frame), (frame * egrad).sum((-2, -1)))
    if null.any():
        with pytest.raises(ValueError, match="Df does not exist"):
            space.semi_grad(x, egrad)
    else:
        assert_close(space.semi_grad(x, egrad), flipped)


@each(SPACES)
def test_frames_are_orthonormal(space):
    x = point(space, 2)
    for random in (True, False):
        basis, frame_signs = space.frame(x, random=random)
        at, rows, columns = x[:, None, None], basis[:, :, None], basis[:, None]
        assert_close(space.scalar_product(at, rows, columns), torch.diag_embed(frame_signs))
        assert space.check_vector_on_tangent(x[:, None], basis)
    identity = torch.diag_embed(torch.ones_like(frame_signs))
    assert_close(space.inner(at, rows, columns), identity)


@each(SPACES)
def test_semi_normal_space_meets_the_tangent_space_in_the_degenerate_one(space):
    x, basis = point(space), algebra_basis(space)
    shift = translate(space, x, torch.eye(len(x), dtype=x.dtype))
    normals = torch.linalg.solve(shift, space.semi_normal_space(x))
    assert len(normals) == x.numel() - len(basis)
    assert torch.allclose(gram_matrix(space, normals, basis), x.new_zeros(()), atol=1e-12)
    degenerate = space.degenerate_subspace(x)
    span = torch.linalg.matrix_rank(torch.cat([normals, basis]).flatten(1), atol=1e-9)
    assert len(degenerate) == x.numel() - span == dense_signature(space)[0]
    assert all(space.causal_type(x, vector) == "degenerate" for vector in degenerate)


def test_rotations_are_timelike_boosts_spacelike_and_shears_null():
    space = sr.SpecialLinear(2)
    x = point(space)
    generators = {
        "timelike": [[0, -1], [1, 0]],
        "spacelike": [[0, 1], [1, 0]],
        "null": [[0, 1], [0, 0]],
    }
    for kind, generator in generators.items():
        assert space.causal_type(x, x @ x.new_tensor(generator)) == kind


def test_the_matrix_minkowski_space_is_a_flattened_minkowski_space():
    a, b = torch.randn(2, 5, 3, dtype=torch.float64)
    product = sr.Minkowski(2 * 3, 3 * 3).scalar_product(a.flatten(), a.flatten(), b.flatten())
    assert_close(product, torch.trace(a.T @ signs(2, 3) @ b))


@each(SPACES)
def test_hessian_is_the_second_derivative_along_geodesics(space):
    x = point(space)
    weights, u, v = torch.randn_like(x), tangent(space, x, 0.1), tangent(space, x, 0.1)

    def cost(y):
        return (weights * y).sin().sum() + (y @ y).trace()

    def second_derivative(w):
        def along(t):
            if space in CONES:
                return cost(x + t * w)
            return cost(x @ torch.linalg.matrix_exp(t * torch.linalg.solve(x, w)))

        return torch.autograd.functional.hessian(along, x.new_zeros(()))

    egrad, ehess_u = torch.func.grad(cost)(x), torch.autograd.functional.hvp(cost, x, u)[1]
    hessian_u = space.ehess2rhess(x, egrad, ehess_u, u)
    expected = (second_derivative(u + v) - second_derivative(u - v)) / 4
    assert_close(space.inner(x, hessian_u, v), expected)
    assert space.check_vector_on_tangent(x, hessian_u)


@pytest.mark.slow
@each(SPACES)
@pytest.mark.parametrize(
    ("optimizer_class", "options"),
    [
        (geoopt.optim.RiemannianSGD, {"lr": 0.05, "momentum": 0.7, "stabilize": 20}),
        (geoopt.optim.RiemannianAdam, {"lr": 0.05, "betas": (0.7, 0.99)}),
        (sr.SemiRiemSGD, {"lr": 0.05, "momentum": 0.7, "nesterov": True}),
        (sr.SemiRiemAdam, {"lr": 0.05, "betas": (0.7, 0.99)}),
    ],
    ids=["geoopt-sgd", "geoopt-adam", "sgd", "adam"],
)
def test_first_order_optimizers_recover_a_planted_matrix(space, optimizer_class, options):
    target = point(space, 2, std=0.25, dtype=torch.float32)
    x = sr.ManifoldParameter(space.origin(*target.shape), manifold=space)
    optimizer = optimizer_class([x], **options)
    for _ in range(80):
        x.grad = 2 * (x.detach() - target)
        optimizer.step()
    assert (x - target).abs().max() < 2e-3
    assert constraint_error(space, x) < 1e-5


@each(FAMILIES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_step_gives_a_member_or_nan_point_by_point(space, dtype):
    lengths = torch.cat([torch.zeros(1), torch.logspace(-3, 7, 150), torch.tensor([1e20, 1e37])])
    x = point(space, len(lengths), dtype=dtype)
    u = tangent(space, x) * lengths[:, None, None]
    for v in (u, tangent(space, x)):
        y = space.retr_transp(x, u, v)[0]
        lost = y.isnan().all((-2, -1))
        assert not lost[lengths < 2].any()
        assert space.check_point_on_manifold(y[~lost])
        assert constraint_error(space, y[~lost]) < 1e-3
        assert (y[~lost].double().slogdet().sign > 0).all()
        assert torch.equal(y[0], x[0])
    assert space.retr(x, u * torch.nan).isnan().all()


@each(FAMILIES)
def test_a_step_runs_without_reading_values(space):
    x = torch.empty(3, *space.point_shape, device="meta")
    u = space.egrad2rgrad(x, x)
    assert space.component_inner(x, u).shape == (3, 1, 1)
    assert all(result.shape == x.shape for result in space.retr_transp(x, u, u))
    assert space.random(3, *space.point_shape, device="meta").is_meta
    # vmap hides values as a GPU does, but gives numbers to compare.
    x = point(space, 3)
    u = tangent(space, x) * x.new_tensor([0.01, 1, 5])[:, None, None]
    assert_close(torch.func.vmap(space.retr_transp)(x, u, u), space.retr_transp(x, u, u))


@each(FAMILIES)
def test_autocast_costs_no_precision(space):
    x, y = point(space, 2, std=0.3, dtype=torch.float32)
    u, v = tangent(space, x, 0.05), tangent(space, x)

    def results():
        return [
            *space.retr_transp(x, u, v),
            *space.frame(x, random=True, generator=device.seeded(0)),
            space.egrad2rgrad(x, y),
            space.ehess2rhess(x, y, v, u),
            space.inner(x, u, v),
            space.transp(x, y, v),
            space.projx(x + u),
            space.check_vector_on_tangent(x, u),
        ]

    with device.autocast():
        inside = results()
    assert_close(inside, results(), rtol=0, atol=0)


@each(FAMILIES)
def test_steps_are_differentiable_twice(space):
    x = point(space)
    direction = tangent(space, x)

    def step(t):
        return space.retr_transp(x + t[0] * direction.mT, t[1] * direction, t[2] * x @ direction)

    for at in ([0.0, 0.0, 1.0], [0.0, 4.0, 1.0]):
        t = x.new_tensor(at).requires_grad_()
        assert torch.autograd.gradcheck(step, t, fast_mode=True)
        assert torch.autograd.gradgradcheck(step, t, fast_mode=True)


@each(FAMILIES)
def test_torch_func_differentiates_a_step_in_either_mode(space):
    x = point(space)
    first, second, weights = tangent(space, x), tangent(space, x), torch.randn_like(x)

    def cost(t):
        y, carried = space.retr_transp(x + t[0] * first.mT, t[1] * first + t[2] * second, first)
        return (weights * y).sum() + space.inner(y, carried, second)

    # The step starts at zero, and then along the vector that it carries: shortcuts apply to both.
    for at in (x.new_zeros(3), x.new_tensor([0, 1e-3, 0])):
        assert_close(torch.func.jacfwd(cost)(at), torch.autograd.functional.jacobian(cost, at))
    assert_close(torch.func.hessian(cost)(at), torch.autograd.functional.hessian(cost, at))


@each(FAMILIES)
def test_batches_broadcast_and_may_be_empty(space):
    x = point(space)
    u, v = tangent(space, x), tangent(space, x.expand(2, -1, -1))
    assert_close(space.retr_transp(x, u, v)[1][1], space.retr_transp(x, u, v[1])[1])
    assert space.inner(x.expand(2, -1, -1), u).shape == (2,)
    none = v[:0]
    for result in (*space.retr_transp(none, none, none), space.projx(none), space.logmap(x, none)):
        assert result.shape == none.shape


def test_spaces_have_distinct_names_that_survive_copying():
    assert len({repr(space) for space in SPACES}) == len(SPACES)
    for space in SPACES:
        assert repr(pickle.loads(pickle.dumps(copy.deepcopy(space)))) == repr(space)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: sr.GeneralLinear(0), ValueError, "n must be at least 1"),
        (lambda: sr.Orthogonal(2.0), TypeError, "n must be an integer"),
        (lambda: sr.IndefiniteOrthogonal(-1, 3), ValueError, "p must be"),
        (lambda: sr.Symplectic(2, metric=(1, 1)), ValueError, r"p \+ q = 4"),
        (lambda: sr.SpecialLinear(2, metric="killing"), ValueError, "'trace' or a pair"),
        (lambda: sr.SpecialLinear(2, metric=None), TypeError, "'trace' or a pair"),
        (lambda: sr.SymmetricPositiveDefinite(2, "trace"), ValueError, "None or a pair"),
        (lambda: sr.Orthogonal(2).projx(torch.eye(3)), ValueError, r"\(..., 2, 2\)"),
        (lambda: sr.Orthogonal(2).projx(torch.eye(2).half()), TypeError, "float32"),
        (lambda: sr.Orthogonal(2).projx(torch.eye(2) / 0), ValueError, "NaN or inf"),
        (lambda: sr.Symplectic(2).random(std=1e3), ValueError, "std is too large"),
    ],
)
def test_bad_input_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("space", [sr.Orthogonal(65), sr.SymmetricPositiveDefinite(1000)], ids=repr)
def test_a_basis_for_a_large_matrix_is_refused(space):
    for method in (space.frame, space.degenerate_subspace, space.semi_normal_space):
        with pytest.raises(ValueError, match="a basis is built for at most 4,096"):
            method(space.origin())
