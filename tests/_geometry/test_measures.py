"""`dist` outside the space forms, against SciPy's logarithm and textbook formulas."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points, tangents
from tests.matrix_spaces import TRACE_GROUPS, each, signs


@each([*TRACE_GROUPS, sr.Orthogonal(4, metric=(0, 4))])
def test_on_a_group_it_is_the_size_of_the_logarithm(space):
    x, y = points(space, 2, 3, std=0.5)
    logarithms = [scipy.linalg.logm(ratio) for ratio in torch.linalg.solve(x, y).numpy()]
    expected = x.new_tensor([abs(np.trace(log @ log)) for log in logarithms])
    assert_close(space.dist2(x, y), expected)
    assert_close(space.dist(x, y, keepdim=True), expected.sqrt()[:, None, None])


def test_on_flat_spaces_it_is_the_length_of_the_chord():
    cone, plane = sr.SymmetricPositiveDefinite(3, metric=(1, 2)), sr.Hyperplane(1, 2, [1, 2, 3])
    x, y = points(cone, 2, 5)
    interval = torch.einsum("bij,ik,bkj->b", y - x, signs(1, 2), y - x)
    assert_close(cone.dist(x, y), interval.abs().sqrt())
    x, y = points(plane, 2, 5)
    assert_close(plane.dist(x, y), ((y - x).square() @ signs(1, 2).diag()).abs().sqrt())


@each([sr.Sphere(0, 3), sr.Sphere(3, 0)])
@pytest.mark.parametrize("angle", [0, 1e-9, 1, 2, math.pi - 1e-9, math.pi])
def test_on_a_round_sphere_it_is_the_angle(space, angle):
    x = torch.tensor([[1, 0, 0], [math.cos(angle), math.sin(angle), 0]], dtype=torch.float64)
    length = space.dist(*x.requires_grad_())
    assert length.item() == pytest.approx(angle, rel=1e-14)
    assert torch.autograd.grad(length, x)[0].isfinite().all()


@each([sr.Sphere(0, 3), sr.Sphere(3, 0), sr.Orthogonal(3), sr.SymmetricPositiveDefinite(2)])
def test_the_square_has_its_hessian_where_the_points_meet(space):
    x = points(space)
    u, zero = tangents(space, x, length=1), x.new_zeros(())
    slope = torch.func.grad(lambda t: space.dist2(x, space.retr(x, t * u)))
    assert_close(torch.func.grad(slope)(zero), 2 * space.inner(x, u))


@each([sr.Sphere(1, 2), sr.GeneralLinear(2, metric=(0, 2)), sr.Orthogonal(3, metric=(1, 2))])
def test_a_metric_without_a_closed_form_says_what_to_use(space):
    for length in (space.dist, space.dist2):
        with pytest.raises(NotImplementedError, match=r"no closed form.* For a loss"):
            length(*points(space, 2))


def test_a_rotation_has_no_distance_to_a_reflection():
    with pytest.raises(ValueError, match="different components"):
        sr.Orthogonal(3).dist(torch.eye(3), -torch.eye(3))
