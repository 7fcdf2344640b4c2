"""The closed forms of the paper's appendix, each against the paper's own definitions.

An embedded geodesic is a curve with A' = AU whose U² + U' is orthogonal to the Lie algebra.
"""

import pytest
import torch
from torch.linalg import matrix_exp
from torch.testing import assert_close

import torch_semiriem as sr
from tests.matrix_spaces import algebra_basis, each, gram_matrix, point, signs, solve, tangent

STEP = 1e-4


def identity(space):
    return torch.eye(space.point_shape[0], dtype=torch.float64)


def derivative(curve, t):
    return (curve(t + STEP) - curve(t - STEP)) / (2 * STEP)


def tangential_part(space, acceleration):
    return gram_matrix(space, acceleration[None], algebra_basis(space))[0]


def least_violation(space, velocity):
    """How far U² + U' stays from semi-normal under the best U' in the Lie algebra."""
    basis, wanted = algebra_basis(space), -tangential_part(space, velocity @ velocity)
    gram = gram_matrix(space, basis, basis)
    return (gram @ torch.linalg.pinv(gram, atol=1e-9) @ wanted - wanted).norm()


def blocks(*rows):
    return torch.cat([torch.cat(row, 1) for row in rows])


def skew_blocks(mixing_sign=None):
    """Δ₁, Δ₂ and Δ₃ for (2, 3); with a sign, such that Δ₃Δ₂ = sign Δ₂Δ₁."""
    first, second, third = (torch.randn(*s, dtype=torch.float64) for s in [(2, 2), (3, 2), (3, 3)])
    first, third = first - first.T, third - third.T
    if mixing_sign is not None:
        frame = torch.linalg.qr(second).Q
        second, third = 0.7 * frame, mixing_sign * frame @ first @ frame.T
    return first, second, third


def test_the_exponential_of_the_integral_misses_the_geodesic_of_sl():
    space, j = sr.SpecialLinear(3, metric=(1, 2)), signs(1, 2).numpy()
    start = identity(space)
    velocity = tangent(space, start)

    def rates(a, u, _):
        return a @ u, j * (u @ u).trace() - u @ u, u

    end, _, integral = solve(rates, start, velocity, 0 * velocity)
    assert_close(space.embedded_geodesic(start, velocity), end)
    assert (matrix_exp(integral) - end).abs().max() > 1e-3


def test_the_printed_velocity_on_the_indefinite_orthogonal_group_fails_its_own_condition():
    space = sr.IndefiniteOrthogonal(2, 3, metric=(2, 3))
    first, second, third = skew_blocks()

    def printed(t):
        mixed = matrix_exp(-t * third) @ second @ matrix_exp(t * first)
        return blocks([-first, mixed.T], [mixed, third])

    velocity = printed(0)
    assert tangential_part(space, velocity @ velocity + derivative(printed, 0)).norm() > 0.1
    assert least_violation(space, velocity) > 0.1
    with pytest.raises(ValueError, match="no embedded geodesic"):
        space.embedded_geodesic(identity(space), velocity)


@pytest.mark.parametrize("mixing_sign", [1, -1])
@each([sr.IndefiniteOrthogonal(2, 3, metric=(2, 3)), sr.Orthogonal(5, metric=(2, 3))])
def test_orthogonal_groups_have_a_geodesic_just_where_the_blocks_intertwine(space, mixing_sign):
    first, second, third = skew_blocks(mixing_sign)
    velocity, indefinite = blocks([first, -second.T], [second, third]), hasattr(space, "p")
    velocity = signs(2, 3) @ velocity if indefinite else velocity
    if mixing_sign == (1 if indefinite else -1):
        assert tangential_part(space, velocity @ velocity).norm() < 1e-12
        assert_close(space.embedded_geodesic(identity(space), velocity), matrix_exp(velocity))
        # The printed squared speed, which is right.
        speed = (third @ third).trace() - (first @ first).trace()
        assert_close(space.scalar_product(identity(space), velocity), -speed)
    else:
        assert least_violation(space, velocity) > 0.1
        with pytest.raises(ValueError, match="no embedded geodesic"):
            space.embedded_geodesic(identity(space), velocity)


def test_a_geodesic_of_the_indefinite_orthogonal_group_is_not_unique():
    space = sr.IndefiniteOrthogonal(1, 2, metric=(1, 2))
    boost = identity(space).new_tensor([[0, 1, 0], [1, 0, 0], [0, 0, 0]])

    def curve(t):
        return matrix_exp((t + t**2) * boost)

    acceleration = derivative(lambda t: derivative(curve, t), 0.5)
    assert tangential_part(space, torch.linalg.solve(curve(0.5), acceleration)).norm() < 1e-6
    assert_close(derivative(curve, 0), boost)
    assert (space.embedded_geodesic(identity(space), boost, 0.5) - curve(0.5)).norm() > 0.1


def test_sl2_has_the_printed_geodesic_but_another_speed():
    space, (a, b, c) = sr.SpecialLinear(2, metric=(1, 1)), (2.0, 1.0, -4.0)
    x = point(space)
    velocity = x.new_tensor([[a, b], [c, -a]])
    assert_close(space.embedded_geodesic(x, x @ velocity), x @ matrix_exp(velocity))
    assert_close(float(space.scalar_product(x, x @ velocity)), c**2 - b**2)
    # The printed value is the square in the Riemannian metric.
    assert velocity.square().sum() == 2 * a**2 + b**2 + c**2 != c**2 - b**2


@each([sr.Orthogonal(5, metric=(2, 3)), sr.Symplectic(2, metric=(1, 3))])
def test_the_semi_normal_space_is_not_j_times_the_normal_space_away_from_the_identity(space):
    x, j, basis = point(space), signs(*space.metric), algebra_basis(space)
    noise = torch.randn_like(x)
    normal = noise - torch.einsum("aij,ij,akl->kl", basis, noise, basis)
    assert space.scalar_product(x, x @ j @ normal, x @ basis).abs().max() < 1e-12
    assert space.scalar_product(x, j @ x @ normal, x @ basis).abs().max() > 0.1


def test_the_printed_degenerate_subspace_of_the_symplectic_group_needs_two_signs():
    space = sr.Symplectic(3, metric=(2, 4))
    start = identity(space)
    x, y, z = (torch.randn(*shape, dtype=start.dtype) for shape in [(2, 2), (2, 1), (1, 2)])

    def vector(sign):
        result = torch.zeros_like(start)
        result[:2, :2], result[:2, 2:3], result[2:3, 3:5], result[:2, 5:] = x, y, z, z.T
        result[3:5, 3:5], result[5:, 3:5] = sign * x.T, sign * y.T
        return result

    assert not space.check_vector_on_tangent(start, vector(1))
    assert space.check_vector_on_tangent(start, vector(-1))
    assert space.causal_type(start, vector(-1)) == "degenerate"
    assert len(space.degenerate_subspace(start)) == x.numel() + y.numel() + z.numel()


def test_the_symplectic_group_needs_a_third_constraint_where_a_derivative_is_printed():
    space = sr.Symplectic(2, metric=(1, 3))
    start, velocity = identity(space), torch.zeros(4, 4, dtype=torch.float64)
    # P₁₂ = Q₂₂ = 1 meets the two printed constraints, and the third equation only sets Q₁₂'.
    velocity[0, 1], velocity[3, 2], velocity[1, 3] = 1, -1, 1
    assert space.check_vector_on_tangent(start, velocity)
    assert least_violation(space, velocity) > 0.1
    with pytest.raises(ValueError, match="no embedded geodesic"):
        space.embedded_geodesic(start, velocity)


def test_every_symmetric_velocity_starts_a_geodesic_of_the_cone():
    space = sr.SymmetricPositiveDefinite(5, metric=(2, 3))
    x, j = point(space), signs(2, 3)
    velocity = tangent(space, x, 0.05)
    # The paper's degenerate subspace is right, but it takes only those vectors for velocities.
    off_diagonal = (velocity - j @ velocity @ j) / 2
    assert space.causal_type(x, off_diagonal) == "degenerate"
    assert space.causal_type(x, velocity) != "degenerate"
    assert_close(space.embedded_geodesic(x, velocity, 2), x + 2 * velocity)


def test_embedded_geodesics_of_sl_are_not_those_of_the_levi_civita_connection():
    # The appendix takes A'' for the covariant acceleration, which only a flat metric allows.
    # A Levi-Civita geodesic keeps its speed; these curves do not.
    space = sr.SpecialLinear(3, metric=(1, 2))
    start = identity(space)
    velocity = tangent(space, start)

    def curve(t):
        return space.embedded_geodesic(start, velocity, t)

    speed = space.scalar_product(curve(1), derivative(curve, 1))
    assert abs(speed - space.scalar_product(start, velocity)) > 0.01
