"""SciPy's constrained solvers on a pseudo-sphere, with exact derivatives of a torch cost."""

import warnings

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator


class Derivatives:
    """A cost as SciPy wants it. With `keep_graph`, products reuse the gradient's graph, as ours."""

    def __init__(self, cost, keep_graph):
        self.cost, self.keep_graph = cost, keep_graph
        self.point = self.gradient = None

    def value_and_gradient(self, x):
        self.point = torch.from_numpy(x.copy()).requires_grad_()
        value = self.cost(self.point)
        (self.gradient,) = torch.autograd.grad(value, self.point, create_graph=self.keep_graph)
        return value.item(), self.gradient.detach().numpy()

    def matrix(self, x):
        return torch.func.hessian(self.cost)(torch.from_numpy(x)).numpy()

    def product(self, x, u):
        u = torch.from_numpy(np.asarray(u, dtype=float))
        return torch.autograd.functional.vhp(self.cost, torch.from_numpy(x), u)[1].numpy()

    def operator(self, x):
        if not np.array_equal(x, self.point.detach().numpy()):
            self.value_and_gradient(x)
        gradient, point = self.gradient, self.point

        def apply(u):
            (product,) = torch.autograd.grad(
                gradient, point, torch.from_numpy(u), retain_graph=True
            )
            return product.numpy()

        return _operator(len(x), apply)


def _operator(size, apply):
    # Without a dtype, SciPy spends a product on finding it.
    return LinearOperator((size, size), apply, dtype=float)


def solve(cost, start, signs, tol, hessian=None, factorization=None):
    """The minimum by trust-constr, with the `hessian` of `Derivatives` by name; or by SLSQP."""
    derivatives = Derivatives(cost, keep_graph=hessian == "operator")
    as_diagonal = {
        "matrix": np.diag,
        "operator": lambda diagonal: _operator(len(diagonal), diagonal.__mul__),
    }.get(hessian, scipy.sparse.diags_array)
    as_jacobian = scipy.sparse.csr_array if factorization == "AugmentedSystem" else np.asarray
    constraint = scipy.optimize.NonlinearConstraint(
        lambda x: signs @ x**2,
        1,
        1,
        jac=lambda x: as_jacobian(2 * (signs * x)[None]),
        hess=lambda _, weights: as_diagonal(2 * weights[0] * signs),
    )
    settings = {"method": "SLSQP"}
    if hessian is not None:
        settings = {
            "method": "trust-constr",
            "hessp" if hessian == "product" else "hess": getattr(derivatives, hessian),
            "options": {"factorization_method": factorization},
        }
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            derivatives.value_and_gradient,
            start.numpy(),
            jac=True,
            constraints=constraint,
            tol=tol,
            **settings,
        )
    return torch.from_numpy(result.x)
