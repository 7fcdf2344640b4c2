"""What all matrix groups share: geodesics, transport and Hessians."""

import abc

import torch
from torch import Tensor

from torch_semiriem._geometry.fast_paths import StepFrame
from torch_semiriem._geometry.matrix.base import ConstrainedMatrices
from torch_semiriem._geometry.matrix.edge import SlidingFrame
from torch_semiriem._geometry.matrix.space import MatrixSpace, metric_signature
from torch_semiriem._kernels.step_rule import Scalar
from torch_semiriem._numerics.matrices import exponential, identity_like
from torch_semiriem._numerics.matrix_logarithm import logarithm
from torch_semiriem._numerics.precision import matmul
from torch_semiriem._numerics.torch_modes import visibly_any, without_autocast

Metric = str | tuple[int, int]


class MatrixGroup(MatrixSpace, ConstrainedMatrices):
    """A group of matrices that is closed under transposition.

    Steps, transport and Hessians use the connection of the trace metric under either metric.

    Args:
        size: The number of rows.
        metric: `"trace"` for the bi-invariant `<AX, AY> = tr(XY)`, or `(p, q)` for the paper's
            left-invariant `tr(XᵀJY)`.
    """

    reversible = True

    def __init__(self, size: int, metric: Metric) -> None:
        is_trace = isinstance(metric, str) and metric == "trace"
        super().__init__(size, metric if is_trace else metric_signature(metric, size, "'trace'"))

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        transposed = self._pull_back(x, u)[0].mT
        gradient = self._pull_back_gradient(x, egrad)
        curvature = (matmul(transposed, gradient) + matmul(gradient, transposed)) / 2
        return self._raise_index(x, self._pull_back_gradient(x, ehess_u) + curvature)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """`A exp(X)` for `u = AX`, without drift; NaN where the dtype cannot resolve that."""
        return self._step(x, self._generator(x, u))

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`expmap(x, u)`, and `v = AY` carried there in parallel: `A exp(X/2) Y exp(X/2)`."""
        generator, carried = self._generator(x, u), self._generator(x, v)
        return self._step(x, generator), self._carry(x, generator, carried)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """The same as `expmap_transp`."""
        return self.expmap_transp(x, u, v)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """`A log(A⁻¹B)`, the velocity of a geodesic from `x = A` to `y = B`.

        Raises:
            ValueError: If no geodesic is found, as between different components.
        """
        return matmul(x, self._logarithm(x, y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport along the geodesic that `logmap` finds.

        Raises:
            ValueError: If no geodesic is found.
        """
        return self._carry(x, self._logarithm(x, y), self._generator(x, v))

    def embedded_geodesic(self, x: Tensor, u: Tensor, t: float = 1.0) -> Tensor:
        """The point at time `t` of a curve `A' = AU` for which `U² + U'` is semi-normal.

        That is the paper's embedded geodesic for `metric=(p, q)`. Under the trace metric the
        result is `expmap(x, t * u)`.

        Raises:
            ValueError: If no such curve exists, or it ends before `t`, saying why.
        """
        self._require_finite(x=x, u=u)
        velocity = t * self._generator(x, u)
        end = self._step(x, velocity) if self._axes is None else self._embedded_end(x, velocity)
        if visibly_any(~end.isfinite()):
            raise ValueError(
                f"the embedded geodesic of {self} meets a singularity, or leaves the range of "
                f"{x.dtype}, before t={t}"
            )
        return end

    # What a subclass supplies.

    @abc.abstractmethod
    def _divide(self, x: Tensor, matrix: Tensor) -> Tensor:
        """`x⁻¹ matrix` for a group element `x`."""

    @abc.abstractmethod
    def _embedded_end(self, x: Tensor, velocity: Tensor) -> Tensor:
        """The embedded geodesic with `U(0) = velocity` at time 1; NaN if it ends sooner."""

    # What follows from that.

    def _has_lengths(self) -> bool:
        # `logmap` follows the trace metric.
        return self._axes is None

    def _pull_back(self, x: Tensor, *vectors: Tensor) -> list[Tensor]:
        self._validate(x, *vectors)
        return [self._divide(x, vector) for vector in vectors]

    def _generator(self, x: Tensor, u: Tensor) -> Tensor:
        """`X` in the Lie algebra for `u = AX`."""
        return self._project(*self._pull_back(x, u))

    def _pull_back_gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        self._validate(x, egrad)
        return matmul(x.mT, egrad)

    def _push_forward(self, x: Tensor, model: Tensor) -> Tensor:
        return matmul(x, model)

    def _away_from_origin(self, ambient: Tensor) -> Tensor:
        return self._step(identity_like(ambient), self._project(ambient))

    def _step(self, x: Tensor, generator: Tensor) -> Tensor:
        return self._settle(exponential(generator)(x))

    def _step_frame(self, x: Tensor) -> StepFrame:
        return AlgebraFrame(self, x)

    def _carry(self, x: Tensor, generator: Tensor, carried: Tensor) -> Tensor:
        half_step = exponential(generator / 2)
        return half_step(matmul(half_step(x), carried))

    def _logarithm(self, x: Tensor, y: Tensor) -> Tensor:
        """`X` in the Lie algebra with `x exp(X) = y`."""
        self._require_finite(x=x, y=y)
        (ratio,) = self._pull_back(x, y)
        if ratio.is_meta:
            return ratio
        noise = (self._inspect(x.detach()).condition * self._inspect(y.detach()).condition).sqrt()
        generator, found = logarithm(ratio, self._project, noise)
        if not found.all():
            raise ValueError(
                f"no geodesic of {self} was found that joins x and y ({int((~found).sum())} of "
                f"{found.numel()} pairs): they lie in different components, or x⁻¹y has negative "
                "eigenvalues and is no exponential"
            )
        return generator

    @without_autocast
    def _tangent_error(self, x: Tensor, u: Tensor) -> Tensor:
        (model,) = self._pull_back(x, u)
        size = self._largest_entry(model).clamp_min(torch.finfo(u.dtype).tiny)
        return self._largest_entry(model - self._project(model)) / size / self._inspect(x).condition


class AlgebraFrame(SlidingFrame):
    """A first-order step in the Lie algebra: the coordinates of `AX` at `A` are `X`.

    There the companion needs no matrix product, and a vector is translated once in each direction.
    """

    uses_share = True
    _space: MatrixGroup

    @without_autocast
    def gradient(self, egrad: Tensor) -> Tensor:
        group = self._space
        return group._weigh(group._project(group._pull_back_gradient(self._x, egrad)), -1)

    @without_autocast
    def coordinates(self, u: Tensor) -> Tensor:
        return self._space._generator(self._x, u)

    def square(self, u: Tensor) -> Tensor:
        return (u * self._space._weigh(u, 1)).sum((-2, -1), keepdim=True)

    @without_autocast
    def _move(self, u: Tensor) -> Tensor:
        return self._space._step(self._x, u)

    @without_autocast
    def _move_and_carry(self, u: Tensor, v: Tensor, share: Scalar | None) -> tuple[Tensor, Tensor]:
        y = self._move(u)
        # A step along the vector that it carries leaves that vector's coordinates as they are.
        return y, (self._space._carry(self._x, u, v) if share is None else matmul(y, v))
