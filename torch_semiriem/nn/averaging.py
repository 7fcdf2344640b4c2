"""Averages of weights that stay on their manifolds."""

import contextlib

import geoopt
import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem._numerics.torch_modes import widest_dtype
from torch_semiriem.manifolds.pseudo_hyperbolic import Hyperbolic
from torch_semiriem.optim._core import distributed, parameters


class AveragedModel(torch.optim.swa_utils.AveragedModel):
    """torch's `AveragedModel` (SWA or EMA), whose averages stay on their manifolds.

    It takes the same arguments. On a curved manifold, each update moves the average along the
    geodesic toward the new point, by the share that the averaging rule gives that point. To find
    the share, `avg_fn` or `multi_avg_fn` is called once more, on the numbers 0 and 1. Where no
    geodesic is known, the ambient average is projected back with `projx`. So it is on geoopt's
    manifolds, other than `Lorentz` and the stereographic models such as `PoincareBall`.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> table = sr.nn.ManifoldEmbedding(1, space).requires_grad_(False)
        >>> average = sr.nn.AveragedModel(table)
        >>> for distance in 2.0, 4.0:
        ...     table.weight[0] = space.expmap0(torch.tensor([0.0, distance, 0.0]))
        ...     average.update_parameters(table)
        >>> space.dist0(average.module.weight)
        tensor([3.0000])
    """

    @torch.no_grad()
    def update_parameters(self, model: torch.nn.Module) -> None:
        """Add the present parameters of `model` to the average."""
        pairs = zip(self.module.parameters(), model.parameters(), strict=True)
        curved = [
            (new.manifold, distributed.local(old), distributed.local(new))
            for old, new in pairs
            if hasattr(new, "manifold") and not parameters.is_flat(new.manifold)
        ]
        if not curved or self.n_averaged == 0:
            return super().update_parameters(model)
        share = self._share()
        results = [
            (start, _between(manifold, start, end.to(start), share))
            for manifold, *points in curved
            for start, end in zip(*(parameters.chunks(manifold, x) for x in points), strict=True)
        ]
        super().update_parameters(model)
        for average, result in results:
            average.copy_(result)

    def _share(self) -> float:
        """The weight that the next update gives to the new parameters."""
        count = self.n_averaged
        old, new = torch.arange(2, dtype=widest_dtype(count), device=count.device).split(1)
        if self.multi_avg_fn is not None:
            self.multi_avg_fn([old], [new], count)
            return old.item()
        return 1 / (int(count) + 1) if self.avg_fn is None else self.avg_fn(old, new, count).item()


def _between(manifold: geoopt.Manifold, x: Tensor, y: Tensor, share: float) -> Tensor:
    """The points that lie that share of the way from `x` to `y`."""
    # In float32, geoopt's other logarithmic maps can be off by more than near points are apart.
    if isinstance(manifold, geoopt.Lorentz):
        manifold = Hyperbolic.from_geoopt(manifold, x.shape[-1] - 1)
    with contextlib.suppress(NotImplementedError, ValueError):
        if isinstance(manifold, SpaceForm):
            joined = manifold.has_geodesic(x, y).unsqueeze(-1)
            moved = manifold.expmap(x, share * manifold.logmap(x, y.where(joined, x)))
            return moved.where(joined, manifold.projx(x.lerp(y, share)))
        if isinstance(manifold, SemiRiemannianManifold | geoopt.Stereographic):
            return manifold.projx(manifold.expmap(x, share * manifold.logmap(x, y)))
    return manifold.projx(x.lerp(y, share))
