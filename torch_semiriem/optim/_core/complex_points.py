"""geoopt's manifolds of complex matrices, seen as manifolds of real arrays."""

import geoopt
import torch
from geoopt.manifolds.siegel.siegel import SiegelManifold
from torch import Tensor


def are_complex(manifold: geoopt.Manifold) -> bool:
    """Whether its points are: `UpperHalf` and `BoundedDomain`, scaled or not."""
    if isinstance(manifold, geoopt.Scaled):
        return are_complex(manifold.base)
    return isinstance(manifold, SiegelManifold)


class RealView:
    """The methods that optimizers call, for tensors laid out as by `torch.view_as_real`."""

    ndim = 3

    def __init__(self, manifold: geoopt.Manifold) -> None:
        self._manifold = manifold

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool) -> Tensor:
        product = self._manifold.inner(*_complex(x, u, u if v is None else v)).real
        return product[..., None, None, None] if keepdim else product

    def component_inner(self, x: Tensor, u: Tensor) -> Tensor:
        return self.inner(x, u, keepdim=True)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.view_as_real(self._manifold.egrad2rgrad(*_complex(x, u)))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        # geoopt's is `egrad2rgrad`, which changes a tangent vector too.
        return (u + u.transpose(-2, -3)) / 2

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.view_as_real(self._manifold.retr(*_complex(x, u)))

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        y, carried = self._manifold.retr_transp(*_complex(x, u, v))
        return torch.view_as_real(y), torch.view_as_real(carried)

    # geoopt has no geodesics there.
    expmap = retr


def _complex(*tensors: Tensor) -> list[Tensor]:
    return [torch.complex(*tensor.unbind(-1)) for tensor in tensors]
