"""A look-up table of maps that move a space rigidly."""

import numbers
from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.matrix.forms import apply_signs
from torch_semiriem._numerics.precision import exactly, matmul
from torch_semiriem._numerics.torch_modes import known_maximum, without_autocast
from torch_semiriem.manifolds.form_groups import IndefiniteOrthogonal
from torch_semiriem.manifolds.minkowski import Minkowski
from torch_semiriem.nn._features import Space
from torch_semiriem.nn.embedding import ManifoldEmbedding
from torch_semiriem.optim._core import distributed


class Isometries(torch.nn.Module):
    """A look-up table of learnt maps that keep every `interval`: `x ↦ Ax`, with A in O(p, q).

    On Minkowski space a map is `x ↦ Ax + b`. Train them with `SemiRiemAdam` or `SemiRiemSGD`, whose
    steps never reverse time or swap the sheets of a hyperboloid.

    Args:
        count: The number of maps.
        space: A Minkowski space, a pseudo-hyperbolic space or a pseudo-sphere.
        sparse: Give sparse gradients, so that a step moves only the maps that were used.
        reflect: Start each map as the mirror image in a random half of the spacelike axes, and not
            as the identity. It still fixes the origin. A map that swaps pairs of points, as a
            symmetric relation does, is slow or impossible to reach from the identity.
        dtype: Defaults to torch's default.
        device: Defaults to torch's default.

    Attributes:
        matrices: The `ManifoldEmbedding` of each A, on `IndefiniteOrthogonal(p, q)`.
        translations: That of each b on Minkowski space, and None on a quadric.

    Example:
        >>> space = sr.Hyperbolic(2)
        >>> maps = sr.nn.Isometries(5, space, reflect=True)
        >>> x, y = space.random(2, 4, 3)
        >>> index = torch.tensor([0, 3, 3, 1])
        >>> torch.allclose(space.dist(maps(x, index), maps(y, index)), space.dist(x, y))
        True
    """

    def __init__(
        self,
        count: int,
        space: Space,
        sparse: bool = False,
        *,
        reflect: bool = False,
        dtype: torch.dtype | None = None,
        device: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(space, Space):
            raise TypeError(
                "space must be a Minkowski space, a pseudo-hyperbolic space or a pseudo-sphere, "
                f"got {space!r}. For a Product, give each factor its own Isometries"
            )
        _arguments.choice("sparse", sparse, (False, True))
        _arguments.choice("reflect", reflect, (False, True))
        self.count, self.space = _arguments.integer("count", count, at_least=1), space
        options: dict[str, Any] = {"sparse": sparse, "std": 0.0, "dtype": dtype, "device": device}
        spacelike = enumerate(space.origin(device="cpu").tolist()[space.p :], space.p)
        mirrors = [axis for axis, entry in spacelike if reflect and entry == 0]
        self.matrices = _Mirrors(count, IndefiniteOrthogonal(space.p, space.q), mirrors, **options)
        is_flat = isinstance(space, Minkowski)
        self.translations = ManifoldEmbedding(count, space, **options) if is_flat else None

    def reset_parameters(self) -> None:
        """Start all maps anew. Call it after `to_empty`."""
        self.matrices.reset_parameters()
        if self.translations is not None:
            self.translations.reset_parameters()

    @without_autocast
    def forward(self, x: Tensor, index: Tensor | int, inverse: bool = False) -> Tensor:
        """Move each point by the map that `index` names, or by that map's inverse.

        Args:
            x: Points of shape `(..., p + q)`.
            index: Integers from 0 to `count - 1`, which broadcast against `x.shape[:-1]`.
            inverse: Undo the maps, which costs no more than to apply them.

        Raises:
            IndexError: If an index is out of range. Off the CPU, and under vmap and compile, that
                is left to torch's own check.
        """
        _arguments.choice("inverse", inverse, (False, True))
        index = self._checked_index(x, index)
        if self.translations is None:
            return self._multiply(x, index, inverse)
        shift = self.translations(index)
        if inverse:
            return self._multiply(x - shift, index, inverse)
        return self._multiply(x, index, inverse) + shift

    def extra_repr(self) -> str:
        return f"{self.count}" + (", reflect=True" if self.matrices.mirrors else "")

    def _multiply(self, x: Tensor, index: Tensor, inverse: bool) -> Tensor:
        distinct = _most_distinct(index, self.count)
        # There are up to twice as many blocks as maps, and each block takes a copy.
        if index.numel() <= 2 * distinct or x.numel() == 0:
            # Unlike a matrix product, einsum does not copy what it broadcasts.
            return exactly(torch.einsum, "...ij,...j->...i", self._look_up(index, inverse), x)
        x, index = torch.broadcast_tensors(x, index[..., None])
        rows = x.flatten(0, -2)
        height = len(rows) // distinct
        places, owners = _blocks(index[..., 0].flatten(), distinct, height)
        blocks = rows.new_zeros(len(owners) * height, x.shape[-1]).index_add(0, places, rows)
        moved = matmul(torch.unflatten(blocks, 0, (-1, height)), self._look_up(owners, inverse).mT)
        return moved.flatten(0, 1).index_select(0, places).reshape(x.shape)

    def _look_up(self, index: Tensor, inverse: bool) -> Tensor:
        """A, or its inverse JAᵀJ."""
        matrices, p = self.matrices(index), self.space.p
        return apply_signs(apply_signs(matrices, p).mT, p) if inverse else matrices

    def _checked_index(self, x: Tensor, index: Tensor | int) -> Tensor:
        self.space._validate(x)
        if isinstance(index, numbers.Integral) and not isinstance(index, bool):
            index = x.new_full((), int(index), dtype=torch.int64)
        if not isinstance(index, Tensor):
            raise TypeError(f"index must be an integer or a tensor of them, got {index!r:.80}")
        if index.dtype not in (torch.int32, torch.int64):
            raise TypeError(f"index must hold int64 or int32 numbers of maps, got {index.dtype}")
        if x.dtype != self.matrices.weight.dtype:
            raise TypeError(
                f"x is {x.dtype}, but the maps are {self.matrices.weight.dtype}: "
                "convert one of them with .to()"
            )
        sizes = zip(reversed(index.shape), reversed(x.shape[:-1]), strict=False)
        if any(own != other and own != 1 and other != 1 for own, other in sizes):
            raise ValueError(
                f"index has the shape {tuple(index.shape)}, which does not broadcast against the "
                f"points' batch shape {tuple(x.shape[:-1])}. For a map a row, use index[:, None]"
            )
        stray = (index < 0) | (index >= self.count)
        if known_maximum(stray):
            raise IndexError(
                f"index holds {int(index[stray][0])}, but the maps have the numbers 0 to "
                f"{self.count - 1}"
            )
        return index


class _Mirrors(ManifoldEmbedding):
    """Matrices that start as diagonals with a random sign on each of the axes `mirrors`.

    The start lives here, since tools reset a model's modules in any order.
    """

    def __init__(
        self, count: int, group: IndefiniteOrthogonal, mirrors: list[int], **options: Any
    ) -> None:
        self.mirrors = mirrors
        super().__init__(count, group, **options)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        # All processes draw the whole table's signs, so that no two shards start alike.
        signs = torch.ones(self.weight.shape[:2], device="cpu")
        signs[:, self.mirrors] = signs[:, self.mirrors].bernoulli(0.5) * 2 - 1
        own, first = distributed.local(self.weight), distributed.first_row(self.weight)
        own.copy_(signs[first : first + len(own)].to(own).diag_embed())


def _most_distinct(index: Tensor, count: int) -> int:
    """A bound on the number of maps that `index` names: exact if the host can see it for free."""
    if known_maximum(index) is None:
        return min(count, index.numel())
    return len(index.unique())


def _blocks(index: Tensor, distinct: int, height: int) -> tuple[Tensor, Tensor]:
    """Sort points into blocks of `height` rows and one map. Gives each one's row, and those maps.

    No shape depends on a value, so that this needs no wait for a device, and can be traced.
    """
    ordered, order = index.sort()
    rank = torch.arange(len(index), device=index.device)
    row = (rank - torch.searchsorted(ordered, ordered)) % height
    block = (row == 0).cumsum(0) - 1
    # Each map may leave its last block all but empty. Spare blocks go to the last map.
    owners = ordered[-1:].expand((len(index) + distinct * (height - 1)) // height)
    return order.scatter(0, order, block * height + row), owners.scatter(0, block, ordered)
