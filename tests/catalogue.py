"""Every manifold of the package. One line here enters it in all the shared suites."""

import pytest
import torch

import torch_semiriem as sr


def ripple(x):
    return x[0].sinh() / 3 + x[3] - x[1:3].cos().sum() / 2


def warped_spacetime(x):
    squares = torch.stack([-1 - x[1] ** 2 / 2, (x[0] / 2).exp(), 2 + x[0].sin()])
    return torch.diag(squares) + torch.outer(x.tanh(), x.tanh()) / 4


def indefinite_potential(x):
    return (x[0] ** 2 - 2 * x[1] ** 2 + x[2] ** 2) / 2 + x.sum().sin() / 6


MANIFOLDS = [
    sr.Minkowski(2, 3),
    sr.Minkowski(0, 2),
    sr.Minkowski(1, 0),
    sr.PseudoSphere(2, 3),
    sr.PseudoSphere(0, 3),
    sr.PseudoSphere(3, 1),
    sr.PseudoSphere(1, 2, radius=1e-3),
    sr.PseudoHyperbolic(3, 2),
    sr.PseudoHyperbolic(1, 1),
    sr.PseudoHyperbolic(3, 0),
    sr.PseudoHyperbolic(2, 2, radius=1e3),
    sr.Hyperbolic(3),
    sr.DeSitter(3),
    sr.AntiDeSitter(3, radius=2.0),
    sr.ProjectiveHyperbolic(2, 2),
    sr.Product(sr.Minkowski(1, 1), sr.AntiDeSitter(2)),
    sr.Sphere(2, 3),
    sr.Sphere(1, 1),
    sr.Sphere(0, 3),
    sr.Sphere(3, 0),
    sr.Hyperplane(2, 2, [1, 2, -1, 3], offset=-2),
    sr.Hyperplane(1, 2, [5, 3, 4], offset=1),
    sr.Hyperplane(1, 2, [1, 0, 0]),
    sr.Hypersurface(2, 2, ripple),
    sr.MetricField(3, warped_spacetime),
    sr.HessianMetric(3, indefinite_potential),
    sr.GeneralLinear(2),
    sr.GeneralLinear(2, metric=(1, 1)),
    sr.SpecialLinear(3),
    sr.SpecialLinear(3, metric=(1, 2)),
    sr.SpecialLinear(2, metric=(1, 1)),
    sr.Orthogonal(3),
    sr.Orthogonal(4, metric=(1, 3)),
    sr.IndefiniteOrthogonal(1, 2),
    sr.IndefiniteOrthogonal(2, 2, metric=(2, 2)),
    sr.Symplectic(2),
    sr.Symplectic(2, metric=(1, 3)),
    sr.IndefiniteStiefel(2, 3, 1, 2),
    sr.SymplecticStiefel(2, 1),
    sr.SymmetricPositiveDefinite(2),
    sr.SymmetricPositiveDefinite(3, metric=(1, 2)),
]

every_manifold = pytest.mark.parametrize("manifold", MANIFOLDS, ids=repr)
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])


def points(manifold, *batch, dtype=torch.float64, std=0.3):
    """Random points, as a plain tensor."""
    x = manifold.random(*batch, *manifold.point_shape, std=std, dtype=dtype)
    return x.as_subclass(torch.Tensor)


def tangents(manifold, x, *batch, length=0.02):
    """Random vectors tangent at `x`, short beside the space's radius, broadcast against `batch`."""
    noise = torch.randn(*batch, *manifold.point_shape) if batch else torch.randn(x.shape)
    return manifold.proju(x, noise.to(x) * length * getattr(manifold, "radius", 1.0))
