"""PyTorch optimizers for parameters on semi-Riemannian manifolds."""

import warnings as _warnings

# geoopt scripts functions as it loads, which torch deprecates; a user can do nothing about that.
with _warnings.catch_warnings():
    _warnings.filterwarnings("ignore", message=r".*torch\.jit\.script")
    from geoopt import ManifoldParameter

from torch_semiriem import linalg, nn, plot
from torch_semiriem.manifolds.base import SemiRiemannianManifold
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.manifolds.pseudo_hyperbolic import AntiDeSitter, Hyperbolic, PseudoHyperbolic
from torch_semiriem.manifolds.pseudo_sphere import DeSitter, PseudoSphere
from torch_semiriem.optim.adam import SemiRiemAdam
from torch_semiriem.optim.sgd import SemiRiemSGD

__all__ = [
    "AntiDeSitter",
    "DeSitter",
    "Hyperbolic",
    "ManifoldParameter",
    "Minkowski",
    "PseudoHyperbolic",
    "PseudoSphere",
    "SemiRiemAdam",
    "SemiRiemSGD",
    "SemiRiemannianManifold",
    "linalg",
    "nn",
    "plot",
]

# Names whose modules are being written; each becomes a plain import once it exists.
_PENDING = {
    "SemiRiemCG": "optim.cg",
    "SemiRiemLBFGS": "optim.lbfgs",
    "SemiRiemNewton": "optim.newton",
    "SemiRiemTrustRegion": "optim.trust_region",
    "Status": "optim.status",
    "minimize": "minimize",
    "MinimizeResult": "minimize",
    "check_gradient": "checks.derivatives",
    "check_hessian": "checks.derivatives",
    "check_manifold": "checks.manifold",
    "Sphere": "manifolds.sphere",
    "Hyperplane": "manifolds.hyperplane",
    "Hypersurface": "manifolds.hypersurface",
    "MetricField": "manifolds.metric_field",
    "HessianMetric": "manifolds.hessian_metric",
    "GeneralLinear": "manifolds.linear_groups",
    "SpecialLinear": "manifolds.linear_groups",
    "Orthogonal": "manifolds.form_groups",
    "IndefiniteOrthogonal": "manifolds.form_groups",
    "Symplectic": "manifolds.form_groups",
    "SymmetricPositiveDefinite": "manifolds.positive_definite",
}
for _name, _module in _PENDING.items():
    import importlib as _importlib
    import pathlib as _pathlib

    if (_pathlib.Path(__file__).parent / f"{_module.replace('.', '/')}.py").exists():
        _found = _importlib.import_module(f"{__name__}.{_module}")
        globals()[_name] = getattr(_found, _name, None)
