"""Layers that act on each point alone, through its features."""

from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem.nn._features import SpaceOrProduct, checked_space, to_features, to_point


class ToManifold(torch.nn.Module):
    """Maps `space.dimension` features, the timelike ones first, to a point of the space.

    It takes the place of the exponential map at the origin, behind a Euclidean encoder.

    On Minkowski space the features are the point. On a pseudo-hyperbolic space, with `a` the
    timelike features over 2r and `s` the spacelike ones, the point is

        (√(r² + |s|²) (1 - |a|², 2a) / (1 + |a|²),  s)

    and a pseudo-sphere exchanges the two kinds. No feature is too large for it. A product takes the
    features of each factor in turn.

    Args:
        space: A Minkowski space, a pseudo-hyperbolic space, a pseudo-sphere, or a `Product` of
            those.

    Examples:
        >>> sr.nn.ToManifold(sr.Hyperbolic(2))(torch.tensor([2.0, 2.0]))
        tensor([3., 2., 2.])
    """

    def __init__(self, space: SpaceOrProduct) -> None:
        super().__init__()
        self.space = checked_space("space", space, or_product=True)

    def forward(self, features: Tensor) -> Tensor:
        """From the shape `(..., dimension)` to `(..., p + q)`."""
        return to_point(self.space, features)


class FromManifold(torch.nn.Module):
    """Maps a point to its `space.dimension` features: the inverse of `ToManifold`.

    Args:
        space: As in `ToManifold`.

    Examples:
        >>> sr.nn.FromManifold(sr.Hyperbolic(2))(torch.tensor([3.0, 2.0, 2.0]))
        tensor([2., 2.])
    """

    def __init__(self, space: SpaceOrProduct) -> None:
        super().__init__()
        self.space = checked_space("space", space, or_product=True)

    def forward(self, x: Tensor) -> Tensor:
        """From the shape `(..., p + q)` to `(..., dimension)`."""
        return to_features(self.space, x)


class Pointwise(torch.nn.Module):
    """Applies an activation, dropout or a layer norm to points: `point(module(features(x)))`.

    Args:
        space: As in `ToManifold`.
        module: Takes and returns the shape `(..., dimension)`.

    Examples:
        >>> relu = sr.nn.Pointwise(sr.Hyperbolic(2), torch.nn.ReLU())
        >>> relu(torch.tensor([3.0, -2.0, 2.0]))
        tensor([2.2361, 0.0000, 2.0000])
    """

    def __init__(self, space: SpaceOrProduct, module: torch.nn.Module) -> None:
        super().__init__()
        if not callable(module) or isinstance(module, type):
            raise TypeError(f"module must be a module such as torch.nn.ReLU(), got {module!r}")
        self.space, self.module = checked_space("space", space, or_product=True), module

    def forward(self, x: Tensor) -> Tensor:
        """From points to points of the same space."""
        # The features may be a view of x, which a module with inplace=True would overwrite.
        return to_point(self.space, self.module(to_features(self.space, x).clone()))


class _Affine(torch.nn.Module):
    """Not a `torch.nn.Linear`, whose `forward` quantisers and adapters replace with their own."""

    def __init__(self, inputs: int, outputs: int, bias: bool, **place: Any) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.empty(outputs, inputs, **place))
        self.bias = torch.nn.Parameter(torch.empty(outputs, **place)) if bias else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Glorot's uniform weights, which keep the size of the features, and no bias."""
        torch.nn.init.xavier_uniform_(self.weight)
        if self.bias is not None:
            torch.nn.init.zeros_(self.bias)

    def extra_repr(self) -> str:
        return f"bias={self.bias is not None}"

    def _map(self, space: SpaceOrProduct, x: Tensor) -> Tensor:
        return torch.nn.functional.linear(to_features(space, x), self.weight, self.bias)


class ManifoldLinear(_Affine):
    """A linear layer from one space to another: `point(W features(x) + b)`.

    Args:
        in_space: The space of the inputs, as in `ToManifold`.
        out_space: That of the outputs.
        bias: Whether to learn `b`.
        device: That of the parameters.
        dtype: That of the parameters.

    Examples:
        >>> wide, narrow = sr.Hyperbolic(8), sr.AntiDeSitter(3)
        >>> points = sr.nn.ManifoldLinear(wide, narrow)(wide.random(5, 9))
        >>> points.shape, narrow.check_point_on_manifold(points)
        (torch.Size([5, 4]), True)
    """

    def __init__(
        self,
        in_space: SpaceOrProduct,
        out_space: SpaceOrProduct,
        bias: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        inputs = checked_space("in_space", in_space, dtype, or_product=True).dimension
        outputs = checked_space("out_space", out_space, dtype, or_product=True).dimension
        super().__init__(inputs, outputs, bias, device=device, dtype=dtype)
        self.in_space, self.out_space = in_space, out_space

    def forward(self, x: Tensor) -> Tensor:
        """From points of `in_space` to points of `out_space`."""
        return to_point(self.out_space, self._map(self.in_space, x))


class ManifoldClassifier(_Affine):
    """A linear classifier of points, with the logits `W features(x) + b`.

    Unlike `HyperplaneClassifier`'s, its logits are not distances: they grow exponentially with a
    point's distance from the origin, and its decision boundaries need not be totally geodesic. It
    is the cheaper of the two, and its product runs in 16 bits under autocast.

    Args:
        space: As in `ToManifold`.
        num_classes: The number of logits.
        bias: Whether to learn `b`.
        device: That of the parameters.
        dtype: That of the parameters.

    Examples:
        >>> space = sr.Hyperbolic(8)
        >>> sr.nn.ManifoldClassifier(space, num_classes=3)(space.random(5, 9)).shape
        torch.Size([5, 3])
    """

    def __init__(
        self,
        space: SpaceOrProduct,
        num_classes: int,
        bias: bool = True,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        inputs = checked_space("space", space, dtype, or_product=True).dimension
        num_classes = _arguments.integer("num_classes", num_classes, at_least=1)
        super().__init__(inputs, num_classes, bias, device=device, dtype=dtype)
        self.space, self.num_classes = space, num_classes

    def extra_repr(self) -> str:
        return f"num_classes={self.num_classes}, {super().extra_repr()}"

    def forward(self, x: Tensor) -> Tensor:
        """From the shape `(..., p + q)` to `(..., num_classes)`."""
        return self._map(self.space, x)
