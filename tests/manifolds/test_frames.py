"""Indefinite and symplectic frames, against dense matrices, an ODE solver and their relatives."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.catalogue import both_dtypes, points, tangents
from tests.matrix_spaces import each, signs, solve

UNBOUNDED = [
    sr.IndefiniteStiefel(3, 4, 1, 2),
    sr.IndefiniteStiefel(2, 3, 0, 2),
    sr.SymplecticStiefel(3, 2),
]
FRAMES = [*UNBOUNDED, sr.IndefiniteStiefel(0, 6, 0, 3), sr.IndefiniteStiefel(4, 0, 2, 0)]


def forms(space):
    """J and K as dense matrices."""
    if isinstance(space, sr.IndefiniteStiefel):
        return signs(space.p, space.q), signs(space.a, space.b)
    return [torch.tensor(np.kron([[0, 1], [-1, 0]], np.eye(m))) for m in (space.n, space.k)]


def constraint_error(space, x):
    (j, k), x = forms(space), x.detach().double()
    return float(((x.mT @ j @ x - k).abs().amax((-2, -1)) / x.square().sum(-2).amax(-1)).max())


@each([*FRAMES[3:], sr.IndefiniteStiefel(1, 2, 1, 2), sr.SymplecticStiefel(1, 1)])
def test_the_laws_hold_at_the_extreme_sizes(space):
    sr.check_manifold(space)


@each(FRAMES)
def test_geodesics_and_transport_solve_the_levi_civita_equations(space):
    x, (j, k) = points(space, std=0.7), (form.numpy() for form in forms(space))
    u, v = tangents(space, x, 2, length=0.4)

    def turning(x, u, v):
        # Normal, and such that v stays tangent.
        return -x @ k.T @ (u.T @ j @ v + v.T @ j @ u) / 2

    end, velocity, carried = solve(lambda x, u, v: (u, turning(x, u, u), turning(x, u, v)), x, u, v)
    assert_close(space.expmap(x, u), end, rtol=0, atol=1e-9)
    assert_close(space.expmap_transp(x, u, v), (end, carried), rtol=0, atol=1e-9)
    assert space.scalar_product(x, u, v).item() == pytest.approx(
        np.trace(k.T @ u.numpy().T @ j @ v.numpy())
    )
    if space in UNBOUNDED:
        assert_close(space.retr_transp(x, u, u), (end, velocity), rtol=0, atol=1e-9)
        assert_close(space.scalar_product(*space.retr_transp(x, u, v)), space.scalar_product(x, v))


@each(FRAMES)
@pytest.mark.parametrize("std", [0, 2.0])
def test_the_companion_is_the_absolute_value_of_the_form_across_the_frame(space, std):
    x, (j, k) = points(space, std=std), forms(space)
    u = tangents(space, x, length=1)
    within = k.T @ x.T @ j @ u
    basis = torch.tensor(scipy.linalg.null_space((x.T @ j).numpy()))
    _, sizes, axes = torch.linalg.svd(basis.T @ j @ basis)
    across = (sizes.sqrt()[:, None] * axes) @ basis.T @ (u - x @ within)
    assert_close(space.inner(x, u), within.square().sum() + across.square().sum())
    assert_close(space.flip(x, space.flip(x, u)), u)


def test_one_column_is_a_pseudo_sphere_and_all_columns_are_the_group():
    quadric, column = sr.PseudoSphere(2, 3), sr.IndefiniteStiefel(2, 3, 0, 1)
    x = points(quadric, 4, std=1)
    g, u = torch.randn_like(x), tangents(quadric, x, length=0.5)
    assert_close(column.egrad2rgrad(x[..., None], g[..., None])[..., 0], quadric.egrad2rgrad(x, g))
    assert_close(column.expmap(x[..., None], u[..., None])[..., 0], quadric.expmap(x, u))
    group, square = sr.Symplectic(2), sr.SymplecticStiefel(2, 2)
    x = points(group, 4, std=1)
    g, (u, v) = torch.randn_like(x), tangents(group, x, 2, 4, length=0.2)
    assert_close(square.egrad2rgrad(x, g), group.egrad2rgrad(x, g))
    assert_close(square.expmap_transp(x, u, v), group.expmap_transp(x, u, v))


# One narrow frame takes another decomposition than a wide one or a batch.
ORTHONORMAL_SHAPES = [(40, 3), (40, 20), (5, 40, 3)]


@pytest.mark.parametrize("length", [0.01, 30])
@pytest.mark.parametrize("shape", ORTHONORMAL_SHAPES)
def test_orthonormal_frames_retract_by_gram_schmidt(shape, length):
    space = sr.IndefiniteStiefel(0, shape[-2], 0, shape[-1])
    x = space.random(*shape, dtype=torch.float64)
    u = length * space.proju(x, torch.randn_like(x))
    columns = []
    for column in (x + u).unbind(-1):
        for earlier in columns:
            column = column - earlier * (earlier * column).sum(-1, keepdim=True)
        columns.append(column / column.norm(dim=-1, keepdim=True))
    assert_close(space.retr(x, u), torch.stack(columns, -1), rtol=0, atol=1e-12)


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("shape", ORTHONORMAL_SHAPES)
@pytest.mark.parametrize("optimizer_class", [sr.SemiRiemSGD, sr.SemiRiemAdam])
def test_orthonormal_frames_step_as_their_public_methods_say(optimizer_class, shape, autocast):
    class ThroughPublicMethods(sr.IndefiniteStiefel):
        def retr(self, x, u):
            return super().retr(x, u)

    spaces = [k(0, shape[-2], 0, shape[-1]) for k in (sr.IndefiniteStiefel, ThroughPublicMethods)]
    start = spaces[0].random(*shape).as_subclass(torch.Tensor)
    ours, public = (sr.ManifoldParameter(start.clone(), manifold=space) for space in spaces)
    optimizers = [optimizer_class([x], lr=0.1, max_step=0.2) for x in (ours, public)]
    for ours.grad in torch.randn(4, *shape):
        public.grad = ours.grad.clone()
        with device.autocast(autocast):
            optimizers[0].step()
        optimizers[1].step()
    assert (ours - start).abs().max() > 0.01
    assert_close(ours.detach(), public.detach(), rtol=0, atol=1e-6)


def test_without_timelike_axes_sgd_is_that_of_geoopts_stiefel():
    ours = sr.IndefiniteStiefel(0, 6, 0, 3)
    start, gradients, ends = points(ours, 2), torch.randn(5, 2, 6, 3).double(), []
    for space in (ours, geoopt.Stiefel(canonical=False)):
        x = sr.ManifoldParameter(start.clone(), manifold=space)
        optimizer = sr.SemiRiemSGD([x], lr=0.1, momentum=0.9)
        for x.grad in gradients:
            optimizer.step()
        ends.append(x.detach())
    assert_close(*ends)


@each(FRAMES)
@both_dtypes
def test_projx_keeps_members_mends_drift_nearby_and_works_from_afar(space, dtype):
    x, eps = points(space, 50, std=1.2, dtype=dtype), torch.finfo(dtype).eps
    assert space.projx(x).equal(x)
    mended = space.projx(x * (1 + 1e-4 * torch.randn_like(x)))
    assert constraint_error(space, mended) < 20 * eps
    assert ((mended - x).norm(dim=(1, 2)) < 2e-3 * x.norm(dim=(1, 2))).all()
    starts = torch.logspace(-6, 1, 50, dtype=dtype)[:, None, None] * torch.randn_like(x)
    starts[0] = 0
    assert constraint_error(space, space.projx(starts)) < 20 * eps


def test_what_the_dtype_cannot_resolve_is_refused_unless_the_columns_are_orthonormal():
    huge = 1e30 * torch.randn(7, 3)
    with pytest.raises(ValueError, match=r"cannot reach .* too large"):
        FRAMES[0].projx(huge)
    with pytest.raises(ValueError, match=r"cannot reach .* singular"):
        FRAMES[2].projx(torch.ones(6, 4))
    left, _, right = torch.linalg.svd(huge[:6].double(), full_matrices=False)
    assert_close(FRAMES[3].projx(huge[:6]), (left @ right).float())


@pytest.mark.slow
@each(FRAMES[::2])
def test_float32_adam_does_not_drift(space):
    anchor = points(space, 8, dtype=torch.float32)
    x = sr.ManifoldParameter(anchor.clone(), manifold=space)
    optimizer = sr.SemiRiemAdam([x])
    for rate in torch.logspace(-0.5, -3, 300).tolist():
        optimizer.param_groups[0]["lr"] = rate
        x.grad = x.detach() - anchor + torch.randn_like(anchor)
        optimizer.step()
    assert (x - anchor).abs().amax((1, 2)).min() > 1e-3
    assert constraint_error(space, x) < 1e-5
    assert space.check_vector_on_tangent(x, optimizer.state[x]["exp_avg"])


@pytest.mark.slow
@each(UNBOUNDED)
def test_an_unbounded_cost_holds_points_at_the_edge_with_a_positive_companion(space):
    x = sr.ManifoldParameter(points(space, 30, dtype=torch.float32), manifold=space)
    optimizer = sr.SemiRiemAdam([x], lr=0.5)
    for _ in range(60):
        x.grad = -x.detach()
        optimizer.step()
    x, egrad = x.detach(), torch.randn_like(x)
    assert space.check_point_on_manifold(x) and x.square().sum(-2).amax(-1).min() > 100
    gradient = space.egrad2rgrad(x, egrad)
    assert (space.inner(x, gradient) > 0).all() and ((gradient * egrad).sum((1, 2)) > 0).all()


@each([sr.IndefiniteStiefel(100_000, 200_000, 1, 1), sr.SymplecticStiefel(150_000, 1)])
def test_a_long_frame_needs_no_square_matrix(space):
    # One of 300,000² entries would take 360 GB.
    x = space.projx(1.01 * points(space, dtype=torch.float32))
    u = space.ehess2rhess(x, x, x.flip(0), space.egrad2rgrad(x, x.flip(0)))
    end, carried = space.expmap_transp(x, u / space.norm(x, u), u)
    assert space.check_vector_on_tangent(end, carried)
    assert_close(space.projx(end.double()), end.double(), rtol=0, atol=1e-5)
    assert space.dimension == sum(space.signature(x)) > 599_990
    for method in (space.frame, space.semi_normal_space, space.degenerate_subspace):
        with pytest.raises(ValueError, match=r"600,000 entries.* at most 4,096"):
            method(x)


@each(FRAMES[::2])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_table_of_frames_trains_the_rows_that_it_looks_up(space, sparse):
    table = sr.nn.ManifoldEmbedding(5, space, sparse=sparse)
    before, target = table.weight.detach().clone(), points(space, dtype=torch.float32)
    optimizer = sr.SemiRiemSGD(table.parameters(), lr=0.1, momentum=0.3)
    for _ in range(30):
        optimizer.zero_grad()
        (table(torch.tensor([1, 3, 1])) - target).square().sum().backward()
        optimizer.step()
    assert_close(table.weight[1::2], target.expand(2, -1, -1), rtol=0, atol=1e-3)
    assert_close(table.weight[::2], before[::2])


@pytest.mark.parametrize(
    ("make", "sizes", "message"),
    [
        (sr.IndefiniteStiefel, (1, 3, 2, 1), "a must be at most p.* a=2, p=1"),
        (sr.IndefiniteStiefel, (1, 3, 0, 4), "b must be at most q.* b=4, q=3"),
        (sr.IndefiniteStiefel, (1, 3, 0, 0), r"a \+ b must be at least 1"),
        (sr.IndefiniteStiefel, (1, 3, -1, 2), "a must be at least 0"),
        (sr.SymplecticStiefel, (2, 3), "k must be at most n.* k=3, n=2"),
        (sr.SymplecticStiefel, (2, 0), "k must be at least 1"),
    ],
)
def test_impossible_sizes_are_refused_by_name(make, sizes, message):
    with pytest.raises(ValueError, match=message):
        make(*sizes)


def test_what_has_no_closed_form_says_so():
    space = FRAMES[0]
    x = points(space)
    for method, count in ((space.logmap, 2), (space.transp, 3), (space.dist, 2)):
        with pytest.raises(NotImplementedError, match="no closed form"):
            method(*[x] * count)
