"""Minimising a function on a manifold in one call."""

import dataclasses
import functools
import inspect
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, Literal

import geoopt
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem.optim._core import parameters
from torch_semiriem.optim._solving.solver import Solver
from torch_semiriem.optim.cg import SemiRiemCG
from torch_semiriem.optim.lbfgs import SemiRiemLBFGS
from torch_semiriem.optim.newton import SemiRiemNewton
from torch_semiriem.optim.sgd import SemiRiemSGD
from torch_semiriem.optim.status import Status
from torch_semiriem.optim.trust_region import SemiRiemTrustRegion

_SOLVERS: dict[str, Callable[..., Solver]] = {
    "sd": functools.partial(SemiRiemSGD, line_search="armijo"),
    "cg": SemiRiemCG,
    "lbfgs": SemiRiemLBFGS,
    "newton": SemiRiemNewton,
    "trust-region": SemiRiemTrustRegion,
}
_SECONDS_BETWEEN_REPORTS = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class MinimizeResult:
    """Where `minimize` stands, and why.

    Attributes:
        x: The last accepted point: a tensor, or a tuple of them if `x0` was several.
        fun: The cost there.
        grad_norm: The Riemannian gradient's norm there.
        nit: The number of accepted steps.
        nfev: The number of calls of the cost.
        status: Why the solver stopped.
        history: The lists `"fun"` and `"grad_norm"`, from `x0` on, each `nit + 1` long.
    """

    x: Any
    fun: float
    grad_norm: float
    nit: int
    nfev: int
    status: Status
    history: dict[str, list[float]] = dataclasses.field(repr=False)

    @property
    def success(self) -> bool:
        """Whether `grad_norm` is at most `tol`."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """The status in words, with advice."""
        return self.status.message


def minimize(
    fn: Callable[..., Tensor],
    x0: Tensor | Sequence[Tensor],
    manifold: geoopt.Manifold | Sequence[geoopt.Manifold | None] | None,
    *,
    method: Literal["sd", "cg", "lbfgs", "newton", "trust-region"] = "trust-region",
    tol: float | None = None,
    max_iter: int = 1000,
    callback: Callable[[MinimizeResult], object] | None = None,
    progress: bool = False,
    **options: Any,
) -> MinimizeResult:
    """Find a local minimum of `fn` on a manifold.

    Args:
        fn: Maps a point to a scalar, in torch operations. With several tensors in `x0` it takes
            one argument for each.
        x0: The start, which is left alone: one tensor or several.
        manifold: Ours or geoopt's; for several tensors, one for all or one for each. None stands
            for the tensor's own `.manifold`, or else Euclidean space.
        method: Steepest descent (`SemiRiemSGD` with a line search), `SemiRiemCG`, `SemiRiemLBFGS`,
            `SemiRiemNewton` or `SemiRiemTrustRegion`.
        tol: Stop when the Riemannian gradient's norm is at most this: by default 1e-8 in float64
            and 1e-4 in float32.
        max_iter: Stop after this many steps.
        callback: Gets the result so far after each step, and may raise `StopIteration`.
        progress: Report the cost and the gradient's norm on standard error.
        **options: Passed to the method's optimizer.

    Raises:
        FloatingPointError: If the cost or its gradient is not finite at `x0`.
        ValueError: If `x0` is off the manifold.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> result = sr.minimize(lambda x: 5 * x[0] - 3 * x[1], space.origin().double(), space)
        >>> result.success, round(result.fun, 6)
        (True, 4.0)
    """
    _arguments.choice("method", method, _SOLVERS)
    _arguments.integer("max_iter", max_iter)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
    if method == "sd" and options.get("line_search", "armijo") is None:
        raise ValueError("method='sd' needs a line_search of 'armijo' or 'wolfe', got None")
    if unknown := options.keys() - _options_of(method):
        known = ", ".join(sorted({*_options_of(method), "callback", "max_iter", "progress"}))
        raise TypeError(f"method={method!r} has no option {min(unknown)!r}; it has {known}")
    params, groups = parameters.from_points(x0, manifold, "x0")
    solver = _SOLVERS[method](groups, tol=tol, **options)
    history: dict[str, list[float]] = {"fun": [], "grad_norm": []}
    reported = -_SECONDS_BETWEEN_REPORTS
    for fun, state, calls in solver._run(lambda: fn(*params)):
        # An iteration that finds no step ends the run where it was.
        is_new = state.iteration == len(history["fun"])
        if is_new:
            history["fun"].append(fun)
            history["grad_norm"].append(state.grad_norm)
        status = Status(state.status)
        if status is Status.RUNNING and state.iteration >= max_iter:
            status = Status.MAX_ITER
        if status is Status.RUNNING and callback is None and not progress:
            continue
        points = tuple(param.detach().clone() for param in params)
        x = points[0] if isinstance(x0, Tensor) else points
        result = MinimizeResult(x, fun, state.grad_norm, state.iteration, calls, status, history)
        if is_new and state.iteration and callback is not None:
            result = _after_callback(callback, result)
        has_ended = result.status is not Status.RUNNING
        if progress and (has_ended or time.monotonic() - reported >= _SECONDS_BETWEEN_REPORTS):
            reported = time.monotonic()
            _report(method, result)
        if has_ended:
            break
    return result


@functools.cache
def _options_of(method: str) -> set[str]:
    return inspect.signature(_SOLVERS[method]).parameters.keys() - {"params", "manifold"}


def _after_callback(
    callback: Callable[[MinimizeResult], object], result: MinimizeResult
) -> MinimizeResult:
    history = {name: list(values) for name, values in result.history.items()}
    try:
        callback(dataclasses.replace(result, history=history))
    except StopIteration:
        if result.status is Status.RUNNING:
            return dataclasses.replace(result, status=Status.STOPPED)
    return result


def _report(method: str, result: MinimizeResult) -> None:
    line = f"{method} {result.nit:5d}  cost {result.fun: .10e}  gradient {result.grad_norm:.2e}"
    ending = "" if result.status is Status.RUNNING else f"  {result.message}"
    print(line + ending, file=sys.stderr, flush=True)
