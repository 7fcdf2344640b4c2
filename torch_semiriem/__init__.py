"""PyTorch optimizers for parameters on semi-Riemannian manifolds.

The names in `__all__` are the public API; the modules that define them are not.
"""

import warnings as _warnings

# geoopt scripts functions as it loads, which torch deprecates; a user can do nothing about that.
with _warnings.catch_warnings():
    _warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
    from geoopt import ManifoldParameter

from torch_semiriem import _compat as _compat
from torch_semiriem import distributions, graph, linalg, nn, plot
from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem.checks.derivatives import check_gradient, check_hessian
from torch_semiriem.checks.manifold import check_manifold
from torch_semiriem.manifolds.form_groups import IndefiniteOrthogonal, Orthogonal, Symplectic
from torch_semiriem.manifolds.frames import IndefiniteStiefel, SymplecticStiefel
from torch_semiriem.manifolds.hessian_metric import HessianMetric
from torch_semiriem.manifolds.hyperplane import Hyperplane
from torch_semiriem.manifolds.hypersurface import Hypersurface
from torch_semiriem.manifolds.linear_groups import GeneralLinear, SpecialLinear
from torch_semiriem.manifolds.metric_field import MetricField
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.positive_definite import SymmetricPositiveDefinite
from torch_semiriem.manifolds.product import Product
from torch_semiriem.manifolds.projective_hyperbolic import ProjectiveHyperbolic
from torch_semiriem.manifolds.pseudo_hyperbolic import AntiDeSitter, Hyperbolic, PseudoHyperbolic
from torch_semiriem.manifolds.pseudo_sphere import DeSitter, PseudoSphere
from torch_semiriem.manifolds.sphere import Sphere
from torch_semiriem.minimize import MinimizeResult, minimize
from torch_semiriem.optim.adam import SemiRiemAdam
from torch_semiriem.optim.cg import SemiRiemCG
from torch_semiriem.optim.lbfgs import SemiRiemLBFGS
from torch_semiriem.optim.newton import SemiRiemNewton
from torch_semiriem.optim.sgd import SemiRiemSGD
from torch_semiriem.optim.status import Status
from torch_semiriem.optim.trust_region import SemiRiemTrustRegion

__version__ = "0.3.0"

__all__ = [
    "AntiDeSitter",
    "DeSitter",
    "GeneralLinear",
    "HessianMetric",
    "Hyperbolic",
    "Hyperplane",
    "Hypersurface",
    "IndefiniteOrthogonal",
    "IndefiniteStiefel",
    "ManifoldParameter",
    "MetricField",
    "MinimizeResult",
    "Minkowski",
    "Orthogonal",
    "Product",
    "ProjectiveHyperbolic",
    "PseudoHyperbolic",
    "PseudoSphere",
    "SemiRiemAdam",
    "SemiRiemCG",
    "SemiRiemLBFGS",
    "SemiRiemNewton",
    "SemiRiemSGD",
    "SemiRiemTrustRegion",
    "SemiRiemannianManifold",
    "SpecialLinear",
    "Sphere",
    "Status",
    "SymmetricPositiveDefinite",
    "Symplectic",
    "SymplecticStiefel",
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "distributions",
    "graph",
    "linalg",
    "minimize",
    "nn",
    "plot",
]
