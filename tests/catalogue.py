"""Every manifold of the package. One line here enters it in all the shared suites."""

import pytest
import torch

import torch_semiriem as sr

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
