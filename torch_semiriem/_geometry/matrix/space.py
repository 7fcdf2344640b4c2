"""The scalar product on manifolds of square matrices whose tangent spaces copy one model."""

import abc

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.matrix.base import MatrixManifold
from torch_semiriem._geometry.measures import ClosedFormLengths
from torch_semiriem._numerics.elementary import axis_signs
from torch_semiriem._numerics.torch_modes import without_autocast

# The Gram operator's eigenvalues lie in [-1, 1], so this one can mark the model's complement.
_OUTSIDE = 3


def metric_signature(metric: object, size: int, default: str) -> tuple[int, int]:
    """Check a `metric=(p, q)` for matrices of the given size. `default` names the alternative."""
    expected = f"metric must be {default} or a pair (p, q) with p + q = {size}, got {metric!r}"
    if not isinstance(metric, tuple | list):
        raise (ValueError if isinstance(metric, str) else TypeError)(expected)
    if len(metric) != 2 or sum(_arguments.signature(*metric)) != size:
        raise ValueError(expected)
    return int(metric[0]), int(metric[1])


class MatrixSpace(MatrixManifold, ClosedFormLengths):
    """Square matrices whose tangent spaces are all copies of one subspace, the model.

    On a group the model is the Lie algebra, and `X` in it stands for `AX` at `A`. There the scalar
    product is `X·GY`, with the Frobenius product and a constant Gram operator G, and the companion
    is `X·|G|Y`, with weight 1 where G vanishes.

    Args:
        size: The number of rows.
        metric: `"trace"` for `tr(XY)`, or `(p, q)` for `tr(XᵀJY)`.
    """

    def __init__(self, size: int, metric: str | tuple[int, int]) -> None:
        super().__init__(size, size)
        self.metric = metric
        self._size = size
        self._axes = None if isinstance(metric, str) else metric

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        models = self._pull_back(x, u) if v is None else self._pull_back(x, u, v)
        return (models[0] * self._ambient_gram(models[-1])).sum((-2, -1), keepdim=keepdim)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        models = self._pull_back(x, u) if v is None else self._pull_back(x, u, v)
        return (models[0] * self._weigh(models[-1], 1)).sum((-2, -1), keepdim=keepdim)

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        return self._raise_index(x, self._ambient_gram(*self._pull_back(x, u)))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._raise_index(x, self._pull_back_gradient(x, u))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._push_forward(x, self._project(*self._pull_back(x, u)))

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        self._validate(x)
        return self._signature()

    # What a subclass supplies.

    @abc.abstractmethod
    def _project(self, matrix: Tensor) -> Tensor:
        """The Frobenius projection on the model."""

    @abc.abstractmethod
    def _pull_back(self, x: Tensor, *vectors: Tensor) -> list[Tensor]:
        """Validate ambient vectors at `x` and translate them to the model's place."""

    @abc.abstractmethod
    def _pull_back_gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        """Validate `egrad` and apply the transpose of `_push_forward`."""

    @abc.abstractmethod
    def _push_forward(self, x: Tensor, model: Tensor) -> Tensor:
        """The inverse of `_pull_back`."""

    @abc.abstractmethod
    def _axes_signature(self, p: int, q: int) -> tuple[int, int, int]:
        """The signature of `tr(XᵀJY)` on the model."""

    def _trace_signature(self) -> tuple[int, int, int]:
        """The signature of `tr(XY)`: skew matrices are timelike and symmetric ones spacelike."""
        return self._axes_signature(0, self._size)

    def _weigh(self, model: Tensor, power: int) -> Tensor:
        """`|G|` to the given power. On most spaces G has no eigenvalues but 0 and ±1."""
        return model

    # What follows from that.

    def _signature(self) -> tuple[int, int, int]:
        return self._trace_signature() if self._axes is None else self._axes_signature(*self._axes)

    def _has_space(self) -> bool:
        return self._signature()[2] > 0

    def _ambient_gram(self, matrix: Tensor) -> Tensor:
        """G before its projection on the model. It is its own inverse."""
        if self._axes is None:
            return matrix.mT
        return axis_signs(*self._axes, matrix)[:, None] * matrix

    def _raise_index(self, x: Tensor, covector: Tensor) -> Tensor:
        """The tangent vector whose companion product with any `Y` of the model is `covector·Y`."""
        return self._push_forward(x, self._weigh(self._project(covector), -1))

    def _spectrum(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """G's eigenvalues in rising order, then `_OUTSIDE` for the complement; and the vectors."""
        count, shape = self._size**2, self.point_shape
        units = self._units(like)
        inside = self._project(units)
        operator = self._project(self._ambient_gram(inside)) + _OUTSIDE * (units - inside)
        values, vectors = torch.linalg.eigh(operator.reshape(count, count))
        return values, vectors.mT.reshape(count, *shape)

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        null, negative, positive = self.signature(x)
        values, vectors = (part[: null + negative + positive] for part in self._spectrum(x))
        signs = x.new_tensor([-1] * negative + [0] * null + [1] * positive)
        models = vectors * torch.where(signs == 0, 1, values.abs()).rsqrt()[:, None, None]
        basis = self._push_forward(x.unsqueeze(-3), models)
        return basis, signs.expand(basis.shape[:-2]).contiguous()

    @without_autocast
    def _semi_normal_space(self, x: Tensor) -> Tensor:
        normals = self._spectrum(x)[1][sum(self.signature(x)) :]
        return self._push_forward(x, self._ambient_gram(normals))

    def _origin(self, like: Tensor) -> Tensor:
        return torch.eye(self._size, dtype=like.dtype, device=like.device)
