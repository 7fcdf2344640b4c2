"""Groups and frames at the edge of the range that float32 resolves."""

import math

import pytest
import torch

import torch_semiriem as sr
from tests.matrix_spaces import each, form, signs

pytestmark = pytest.mark.filterwarnings("ignore:.*edge of")

UNBOUNDED = [
    sr.IndefiniteOrthogonal(4, 28),
    sr.Symplectic(4),
    sr.SpecialLinear(5),
    sr.GeneralLinear(4),
    sr.IndefiniteStiefel(4, 28, 2, 5),
    sr.SymplecticStiefel(8, 2),
]
LIMIT = 2**15


def boost(rapidity):
    return (rapidity * (1 - torch.eye(2, dtype=torch.float64))).matrix_exp()


def pushed_outward(space, steps=90):
    """Each point of a run on a linear cost, which has no minimum."""
    x, pull = sr.ManifoldParameter(space.origin(), manifold=space), torch.randn(space.point_shape)
    optimizer, path = sr.SemiRiemAdam([x], lr=0.3), []
    for _ in range(steps):
        x.grad = pull.clone()
        optimizer.step()
        path.append(x.detach().clone())
    return torch.stack(path)


@pytest.mark.slow
@each(UNBOUNDED)
@pytest.mark.cpu_only
def test_a_matrix_at_the_edge_says_so_and_goes_on_moving(space):
    path = pushed_outward(space)
    assert not space.at_edge(path[:10]).any() and space.at_edge(path[-20:]).all()
    assert not space.at_edge(path.double()).any()
    assert space.check_point_on_manifold(path)
    assert (path[1:] != path[:-1]).any((1, 2)).float().mean() > 0.95


@pytest.mark.parametrize(
    ("space", "factor"),
    [
        (sr.IndefiniteOrthogonal(4, 28), 8),
        (sr.IndefiniteOrthogonal(1, 3), 2),
        (sr.Symplectic(4), 8),
    ],
    ids=repr,
)
def test_the_miss_and_the_condition_number_keep_to_the_manuals_limits(space, factor):
    path = pushed_outward(space, 150).double()
    assert (path.mT @ form(space) @ path - form(space)).abs().max() < 0.016
    # The least singular value is only as exact as the equation holds.
    assert LIMIT / 2 < torch.linalg.cond(path).max() < 1.016 * factor * LIMIT


@pytest.mark.cpu_only
def test_a_matrix_that_is_pressed_against_the_edge_still_learns_to_turn():
    space = sr.IndefiniteOrthogonal(1, 3)
    start = torch.block_diag(boost(5.5), torch.eye(2)).float()
    x = sr.ManifoldParameter(start, manifold=space)
    optimizer = sr.SemiRiemAdam([x], lr=0.3)
    for _ in range(60):
        optimizer.zero_grad()
        (-x[0, 0].log() - x[2, 3]).backward()
        optimizer.step()
    assert space.at_edge(x) and x[2, 3] > 0.9


def test_sliding_leaves_the_other_matrices_of_a_table_alone():
    space = sr.IndefiniteOrthogonal(1, 1)
    tables = [torch.stack([boost(first), boost(1.0)]).float() for first in (5.5, 0.0)]
    tables = [sr.ManifoldParameter(table, manifold=space) for table in tables]
    optimizer = sr.SemiRiemAdam(tables, lr=0.3)
    for _ in range(3):
        for table in tables:
            table.grad = -torch.ones(2, 2, 2)
        optimizer.step()
    assert space.at_edge(tables[0]).tolist() == [True, False]
    torch.testing.assert_close(tables[0][1], tables[1][1])


@each([sr.Orthogonal(3), sr.IndefiniteStiefel(0, 5, 0, 2)])
def test_orthonormal_columns_have_no_edge(space):
    assert not space.at_edge(pushed_outward(space, 30)).any()


@each([sr.IndefiniteOrthogonal(1, 1), sr.IndefiniteStiefel(1, 1, 1, 0), sr.SpecialLinear(2)])
@pytest.mark.parametrize("rapidity", [4.0, 4.8])
def test_size_excuses_no_large_miss(space, rapidity):
    exact = boost(rapidity)[:, : space.point_shape[1]]
    x = (exact * math.sqrt(1.058)).float()
    assert space.check_point_on_manifold(exact.float())
    fits, reason = space.check_point_on_manifold(x, explain=True)
    assert not fits and "misses the manifold by 0.05" in reason

    # A checkpoint may hold such a matrix: it is taken, and the first step mends it.
    stepped = sr.ManifoldParameter(x.clone(), manifold=space)
    stepped.grad = torch.zeros_like(x)
    sr.SemiRiemSGD([stepped], lr=0.1).step()
    for mended in (space.projx(x), stepped.detach()):
        time = mended[:, 0].double()
        assert space.check_point_on_manifold(mended)
        assert abs(time @ signs(1, 1) @ time + 1) < 0.016
