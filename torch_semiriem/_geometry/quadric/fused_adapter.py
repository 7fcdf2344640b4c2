"""The quadrics' geometry for a solver, in one call of a kernel where torch takes dozens."""

import functools
from collections.abc import Sequence

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.adapter import Adapter, Hessian
from torch_semiriem._geometry.quadric import fused_step
from torch_semiriem._geometry.quadric.chart import Layout
from torch_semiriem._kernels import access

# The kernel pads a row by up to this many entries.
_PADDING = 32
# Beyond so many entries torch's calls cost little beside their work, which it can share among
# threads.
_MOST_ENTRIES = 1 << 17


def pays(x: Tensor) -> bool:
    """Whether the kernel is quicker than torch on points of this shape."""
    width = x.shape[-1]
    return 0 < x.numel() // width * (width + _PADDING) <= _MOST_ENTRIES


class FusedAdapter(Adapter):
    """A quadric's adapter for one parameter. All tensors have the shape of `x`."""

    def __init__(self, manifold: geoopt.Manifold, layout: Layout, x: Tensor) -> None:
        from torch_semiriem._kernels.cpu import solver_geometry

        super().__init__(manifold)
        self._shape, self._dtype, self._bytes = x.shape, x.dtype, x.nbytes
        columns = [-(-width // solver_geometry.LANES) for width in layout.widths]
        space, rows = fused_step.spec_of(layout, x.dtype, *columns), x.numel() // x.shape[-1]
        self._kernel = solver_geometry
        self._run = solver_geometry.bound(space, layout.widths, rows, x.itemsize)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> float:
        x, u, v = self._fitted(x), self._fitted(u), self._fitted(v)
        return self._run(self._kernel.INNER, x.data_ptr(), u.data_ptr(), v.data_ptr(), 0, 0)

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        return self._mapped(self._kernel.PROJECT, x, u)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._mapped(self._kernel.GRADIENT, x, egrad)

    def hessian(self, x: Tensor, egrad: Tensor) -> Hessian:
        return functools.partial(self._hessian_product, x, egrad)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.carry(x, u, [u])[0]

    def _hessian_product(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        # This one is no copy, and autograd returns tensors in any form.
        if not (access.is_in_memory(ehess_u) and access.has_memory(ehess_u)):
            ehess_u = self._copied(ehess_u)
        egrad, u = self._fitted(egrad), self._fitted(u)
        return self._mapped(self._kernel.HESSIAN, x, ehess_u, u.data_ptr(), egrad.data_ptr())

    def carry(self, x: Tensor, u: Tensor, vectors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        x, u = self._fitted(x), self._fitted(u)
        end, results = torch.empty_like(x), []
        for v in map(self._fitted, vectors):
            results.append(torch.empty_like(x))
            addresses = x.data_ptr(), u.data_ptr(), v.data_ptr(), results[-1].data_ptr()
            self._run(self._kernel.MOVE, *addresses, end.data_ptr())
        return end, results

    def _mapped(self, operation: int, x: Tensor, u: Tensor, v: int = 0, w: int = 0) -> Tensor:
        x, u = self._fitted(x), self._fitted(u)
        result = torch.empty_like(x)
        self._run(operation, x.data_ptr(), u.data_ptr(), v, w, result.data_ptr())
        return result

    def _fitted(self, tensor: Tensor) -> Tensor:
        """The kernel trusts its addresses, and state lags behind a parameter that was cast."""
        if tensor.nbytes == self._bytes and tensor.is_cpu and tensor.is_contiguous():
            return tensor
        return self._copied(tensor)

    def _copied(self, tensor: Tensor) -> Tensor:
        return torch.empty(self._shape, dtype=self._dtype, device="cpu").copy_(tensor)
