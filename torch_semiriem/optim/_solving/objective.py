"""A closure as a function on the product manifold, with its gradient and Hessian."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_semiriem._geometry.adapter import prepare_for_solver
from torch_semiriem.optim._core import closures, distributed, gradients
from torch_semiriem.optim._core.parameters import real_part
from torch_semiriem.optim._solving.product_space import ProductSpace, Vector

Closure = Callable[[], Any]

# A cost is taken to be off by up to this many roundings of its size, or of 1 if that is larger.
_COST_ROUNDINGS = 1e3


class Evaluation:
    """The cost and its Euclidean gradient at a point.

    Attributes:
        loss: The cost to minimise, averaged over the processes.
    """

    def __init__(self, space: ProductSpace, x: Vector, loss: float, egrad: Vector) -> None:
        self._space, self.x, self.loss, self.egrad = space, x, loss, egrad

    @functools.cached_property
    def gradient(self) -> Vector:
        """`[Df]⁺` in the canonical frame."""
        return self._space.gradient(self.x, self.egrad)

    @functools.cached_property
    def grad_norm(self) -> float:
        norm = self._space.norm(self.x, self.gradient)
        # At the edge of its range a geoopt manifold's product can cancel to 0; the slope does not.
        return norm or math.sqrt(abs(self._space.dot(self.egrad, self.gradient)))

    @functools.cached_property
    def to_hessian(self) -> Callable[[Vector, Vector], Vector]:
        return self._space.hessian(self.x, self.egrad)

    @property
    def noise(self) -> float:
        """A change of the cost that may be only rounding."""
        return _COST_ROUNDINGS * self._space.eps * max(1.0, abs(self.loss))


class Objective:
    """Evaluates a closure by writing points into the parameters. Use it under `torch.no_grad`.

    Args:
        space: The parameters.
        closure: Returns the loss, with or without calling `backward` on it.
        second_order: Keep the last gradient's graph, for exact Hessian products.
        maximize: Negate the loss.
        quick: Let our distances give their share of those products cheaply, to half the digits.

    Attributes:
        calls: How often the closure has run.
        sign: The cost is this times the closure's loss.
        first_returned: What the closure returned at the start.
    """

    def __init__(
        self,
        space: ProductSpace,
        closure: Closure,
        *,
        second_order: bool,
        maximize: bool = False,
        quick: bool = False,
    ) -> None:
        self.space, self.calls, self.sign = space, 0, -1.0 if maximize else 1.0
        self._closure, self._exact, self._quick = closure, second_order, quick
        self.first_returned: Any = None
        self._placed: Vector | None = None
        self._graph: Sequence[Tensor] | None = None

    def signed(self, derivative: Vector) -> Vector:
        """A derivative of the closure's loss as one of the cost, or the other way round."""
        return derivative if self.sign > 0 else -derivative

    def place(self, x: Vector) -> None:
        """Write `x` into the parameters."""
        if x is not self._placed:
            self._placed = self._graph = None
            self.space.write(x, self.space.params)
            self._placed = x

    def start(self) -> Evaluation:
        """Evaluate where the parameters are.

        Raises:
            FloatingPointError: If the loss or its gradient is not finite.
        """
        space = self.space
        self._placed = space.read(space.params)
        with space.collective.replicas.watching(space.params):
            start, returned = self._evaluate(self._placed)
        # The loss may be a view of a parameter, which the next trial overwrites.
        self.first_returned = (
            returned.detach().clone() if isinstance(returned, Tensor) else returned
        )
        if not math.isfinite(start.loss):
            raise FloatingPointError(f"the loss is {start.loss} at the start. Nothing was changed")
        if not space.is_finite(start.egrad):
            reports = map(gradients.complaint, space.entries, start.egrad)
            report = distributed.first_report(next(filter(None, reports), None), space.params)
            raise FloatingPointError(f"{report or 'a gradient is not finite'}. Nothing was changed")
        return start

    def at(self, x: Vector) -> Evaluation | None:
        """Evaluate a trial point. None if it or its cost is not finite."""
        if not self.space.is_finite(x):
            return None
        self.place(x)
        trial, _ = self._evaluate(x)
        return trial if math.isfinite(trial.loss) else None

    def value(self, x: Vector) -> float:
        """The cost at a trial point, without the work of a gradient where that can be saved."""
        if self.space.collective.groups:
            trial = self.at(x)
            return math.nan if trial is None else trial.loss
        if not self.space.is_finite(x):
            return math.nan
        self.place(x)
        with torch.enable_grad():
            return self.sign * _as_number(self._call())

    def hessian(self, at: Evaluation, u: Vector) -> Vector:
        """The Hessian applied to the tangent vector `u`; NaN where it cannot be found."""
        product = self._differentiated(at, u) if self._exact else None
        if product is None:
            product = self._differenced(at, u)
        return at.to_hessian(product, u)

    def _call(self) -> Any:
        self._graph = None
        self.calls += 1
        for param in self.space.params:
            param.grad = None
        return self._closure()

    def _evaluate(self, x: Vector) -> tuple[Evaluation, Any]:
        """The cost where the parameters are, which is `x`, and what the closure returned."""
        began = closures.next_node_number()
        with torch.enable_grad():
            returned = self._call()
            loss = _as_number(returned)
            if self.calls == 1:
                self._require_fresh(returned, began)
            grads = self._gradients(returned, loss)
        if grads is None:
            return self._evaluate(x)
        egrad = self.space.read(map(_dense, grads, self.space.params))
        loss = self.sign * self.space.collective.mean(loss)
        return Evaluation(self.space, x, loss, self.signed(egrad)), returned

    def _require_fresh(self, returned: Any, began: int) -> None:
        params = self.space.params
        if getattr(returned, "grad_fn", None) is None or closures.uses(returned, params, began):
            return
        if closures.uses(returned, params, 0):
            raise ValueError(
                "the closure returned a loss that was computed before the step, but a solver "
                "needs it at other points too: compute the loss inside the closure"
            )

    def _gradients(self, returned: Any, loss: float) -> Sequence[Tensor | None] | None:
        """Each parameter's gradient; None if the closure has to run again."""
        params, is_shared = self.space.params, bool(self.space.collective.groups)
        is_owed = all(param.grad is None for param in params)
        can_derive = is_owed and isinstance(returned, Tensor) and returned.requires_grad
        grads: Sequence[Tensor | None]
        if can_derive and not is_shared and math.isfinite(loss):
            if self._exact and self._quick:
                prepare_for_solver(returned, self.space.unit)
            try:
                grads = torch.autograd.grad(
                    returned, params, create_graph=self._exact, allow_unused=True
                )
            except RuntimeError:
                # A compiled cost refuses to keep a graph. Any other error comes again.
                if not self._exact:
                    raise
                self._exact = False
                return None
            if self._exact:
                self._graph = list(map(real_part, map(_dense, grads, params)))
        else:
            if can_derive and is_shared:
                # DDP and FSDP2 exchange gradients in `backward` alone, so no process may skip it.
                returned.backward()
            grads = [param.grad for param in params]
            self._exact = self._exact and not math.isfinite(loss)
        if math.isfinite(loss) and all(grad is None for grad in grads):
            raise ValueError(
                "the loss does not depend on the parameters through autograd: compute it from "
                "them with torch operations, without detach(), item() or no_grad()"
            )
        return grads

    def _differentiated(self, at: Evaluation, u: Vector) -> Vector | None:
        """`∇²f u` by autograd; None if the cost has no second derivative there."""
        if self._placed is not at.x or self._graph is None:
            self.at(at.x)
        if self._graph is None:
            return None
        params = self.space.params
        live = [pair for pair in zip(self._graph, u, strict=True) if pair[0].requires_grad]
        if not live:
            # Either the cost is linear, or its backward pass is hidden from autograd.
            return None
        outputs, weights = zip(*live, strict=True)
        try:
            products = torch.autograd.grad(
                outputs, params, weights, retain_graph=True, allow_unused=True
            )
        except RuntimeError:
            self._exact = False
            return None
        if all(product is None for product in products):
            return None
        product = Vector(map(real_part, map(_dense, products, params)))
        return self.signed(product)

    def _differenced(self, at: Evaluation, u: Vector) -> Vector:
        """`∇²f u` from the gradient at a nearby point of the manifold, ahead or else behind."""
        size = self.space.relative_size(at.x, u)
        if 0 < size < math.inf:
            # This balances truncation and rounding in a forward difference.
            spacing = math.sqrt(self.space.eps) / size
            for step in (spacing, -spacing):
                near = self.at(self.space.retract(at.x, step * u))
                if near is not None:
                    return (1 / step) * (near.egrad - at.egrad)
        return (math.nan if size else 0.0) * u


def _as_number(loss: Any) -> float:
    if isinstance(loss, Tensor) and loss.numel() == 1 and not loss.is_complex():
        part: Any = loss
        return float((part.detach().full_tensor() if distributed.is_sharded(part) else part).item())
    if isinstance(loss, numbers.Real):
        return float(loss)
    found = f"{loss.dtype} of shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
    raise TypeError(f"the loss must be one real number, got {found}")


def _dense(grad: Any, param: Any) -> Tensor:
    if grad is None:
        return torch.zeros_like(param)
    if grad.dtype is not param.dtype:
        grad = grad.to(param.dtype)
    grad = distributed.local_gradient(param, grad)
    return grad.to_dense() if grad.is_sparse else grad
