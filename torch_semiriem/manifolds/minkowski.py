"""Flat space with p timelike and q spacelike axes."""

import torch
from torch import Tensor

from torch_semiriem._geometry import all_pairs
from torch_semiriem._geometry.fast_paths import Job
from torch_semiriem._geometry.measures import from_interval
from torch_semiriem._geometry.space_form import Mean, Measure, SpaceForm
from torch_semiriem._numerics.elementary import axis_signs, cusp_root, dot
from torch_semiriem._numerics.pairwise import flat_interval


class Minkowski(SpaceForm):
    """R^{p,q}, with `<u, v> = uᵀJv`. Its companion is the Euclidean product.

    Args:
        p: The number of timelike axes, which come first.
        q: The number of spacelike axes.

    Example:
        >>> space = sr.Minkowski(1, 2)
        >>> x, y = torch.zeros(3), torch.tensor([5.0, 3.0, 0.0])
        >>> space.interval(x, y), space.time_separation(x, y)
        (tensor(-16.), tensor(4.))
    """

    reversible = True
    _curved = False

    def extra_repr(self) -> str:
        return f"{self.p}, {self.q}"

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self.inner(x, self.flip(x, u), u if v is None else v, keepdim=keepdim)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        v = u if v is None else v
        return (self._spread(u, x, v) * v).sum(-1, keepdim=keepdim)

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        return self._spread(u, x) * axis_signs(self.p, self.q, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._spread(u, x)

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        return self._spread(ehess_u, x, egrad, u)

    def projx(self, x: Tensor) -> Tensor:
        return self._spread(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._spread(u, x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        self._validate(x, u)
        return x + u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity `y - x` of the straight line from `x` to `y`."""
        self._validate(x, y)
        return y - x

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport, which leaves `v` as it is."""
        return self._spread(v, x, y)

    def _spread(self, tensor: Tensor, *others: Tensor) -> Tensor:
        """`tensor`, broadcast against the other arguments."""
        self._validate(tensor, *others)
        spread = torch.broadcast_tensors(tensor, *others)[0]
        return tensor if spread.shape == tensor.shape else spread.contiguous()

    def _measure(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        interval = flat_interval(x, y, self.p).squeeze(-1)
        return from_interval(measure, interval, smooth, has_space=self.q > 0)

    def _all_pairs(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        if x.shape[-1] < all_pairs.LEAST_WIDTH:
            return super()._all_pairs(measure, x, y, smooth)

        def of_chords(chords: Tensor, dtype: torch.dtype) -> Tensor:
            return from_interval(measure, chords.to(dtype), smooth, has_space=self.q > 0)

        return all_pairs.by_product(
            x, y, self._terms, of_chords, exactly=lambda x, y: self._measure(measure, x, y, smooth)
        )

    def _terms(self, x: Tensor) -> all_pairs.Terms:
        time, space = x.split((self.p, self.q), -1)
        timelike, spacelike = dot(time, time), dot(space, space)
        size = (timelike + spacelike).detach()
        return all_pairs.Terms(time, space, 1.0, spacelike - timelike, size, size.sqrt())

    def _has_kernel(self, job: Job, x: Tensor) -> bool:
        return job == "rank"

    def _translate(self, x: Tensor, to: Tensor, inverse: bool) -> Tensor:
        return x - to if inverse else x + to

    def _centroid(self, x: Tensor, mean: Mean, *, once: bool = False) -> Tensor:
        return mean(x)

    def _precedence(self, x: Tensor, y: Tensor) -> Tensor:
        difference = y - x
        return difference[..., 0] - cusp_root(difference[..., 1:].square().sum(-1))

    def _time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        return y[..., 0] - x[..., 0]

    def _inner_product_form(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return flat_form(self, x)

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        basis = torch.diag_embed(torch.ones_like(x))
        return basis, axis_signs(self.p, self.q, x).expand(x.shape).contiguous()

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        self._validate(x)
        return 0, self.p, self.q

    def _count_dimensions(self) -> int:
        return self.p + self.q

    def _origin(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.point_shape)

    def _point_error(self, x: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])


def flat_form(space: SpaceForm, x: Tensor) -> tuple[Tensor, Tensor]:
    """`(2Jx, -1)` and `(y, <y,y>)`, whose product is `<x,x>` less the interval."""
    square = space.scalar_product(x, x, keepdim=True)
    queries = torch.cat([2 * space.flip(x, x), -torch.ones_like(square)], -1)
    return queries, torch.cat([x, square], -1)
