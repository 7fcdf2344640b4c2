"""Space forms side by side, with the sum of their scalar products."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_semiriem._geometry.blocks import recomputed
from torch_semiriem._geometry.fast_paths import is_ours
from torch_semiriem._geometry.measures import from_interval
from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._geometry.space_form import Mean, Measure, SpaceForm
from torch_semiriem._numerics.elementary import cusp_root
from torch_semiriem.manifolds.minkowski import Minkowski, flat_form


class Product(SpaceForm):
    """A point of each of several spaces, one after the other in the last dimension.

    `interval` is the sum of the factors' intervals, sign kept; `dist` and `dissimilarity` are the
    root of its size, as in Minkowski space. If the only timelike direction is the time axis of a
    `Minkowski(1, q)` factor, the product has a causal order.

    Args:
        *spaces: Minkowski spaces, quadrics, or products of them.

    Attributes:
        spaces: The factors, with those of a nested product in its place.

    Example:
        >>> cylinder = sr.Product(sr.PseudoHyperbolic(2, 0), sr.Minkowski(0, 1))
        >>> x, y = torch.tensor([1.0, 0.0, 0.0]), torch.tensor([0.0, 1.0, 2.0])
        >>> cylinder.time_difference(x, y), cylinder.interval(x, y)
        (tensor(1.5708), tensor(1.5326))
    """

    _is_rowwise = True

    def __init__(self, *spaces: SpaceForm) -> None:
        if not spaces:
            raise ValueError("Product needs at least one space")
        for space in spaces:
            if not isinstance(space, SpaceForm):
                raise TypeError(
                    f"Product takes Minkowski spaces and quadrics, each as an argument, got "
                    f"{space!r}. The round sphere is PseudoSphere(0, n + 1); for other manifolds "
                    "use a parameter each, or geoopt.ProductManifold"
                )
        super().__init__(sum(s.p for s in spaces), sum(s.q for s in spaces))
        nested = (s.spaces if isinstance(s, Product) else (s,) for s in spaces)
        self.spaces: tuple[SpaceForm, ...] = tuple(itertools.chain.from_iterable(nested))
        self.reversible = all(space.reversible for space in self.spaces)
        self._curved = any(space._curved for space in self.spaces)
        self._widths = [space.point_shape[0] for space in self.spaces]
        self._signatures = [s.signature(torch.empty(s.point_shape).float()) for s in self.spaces]

    def extra_repr(self) -> str:
        return ", ".join(map(repr, self.spaces))

    def scalar_product(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self._summed("scalar_product", x, u, v, keepdim)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self._summed("inner", x, u, v, keepdim)

    def flip(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined("flip", x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined("egrad2rgrad", x, u)

    def ehess2rhess(self, x: Tensor, egrad: Tensor, ehess_u: Tensor, u: Tensor) -> Tensor:
        return self._joined("ehess2rhess", x, egrad, ehess_u, u)

    def projx(self, x: Tensor) -> Tensor:
        return self._joined("projx", x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined("proju", x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined("expmap", x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._joined("retr", x, u)

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        ends, carried = zip(*self._by_runs("expmap_transp", x, u, v), strict=True)
        return _join(ends), _join(carried)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        ends, carried = zip(*self._by_runs("retr_transp", x, u, v), strict=True)
        return _join(ends), _join(carried)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The logarithmic map in each factor.

        Raises:
            ValueError: If no single geodesic joins the points in some factor.
        """
        return self._joined("logmap", x, y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport in each factor.

        Raises:
            ValueError: If no single geodesic joins the points in some factor.
        """
        return self._joined("transp", x, y, v)

    def time_separation(self, x: Tensor, y: Tensor) -> Tensor:
        """The proper time from `x` to `y`: negative if `y` is earlier, 0 for spacelike pairs.

        Raises:
            ValueError: If the product has no causal order.
        """
        self._require_causal_order()
        time, apart = self._time_and_space(x, y)
        return time.sign() * cusp_root((time.square() - apart).clamp_min(0))

    def signature(self, x: Tensor) -> tuple[int, int, int]:
        self._validate(x)
        null, negative, positive = map(sum, zip(*self._signatures, strict=True))
        return null, negative, positive

    def at_edge(self, x: Tensor) -> Tensor:
        """Which points have reached, in some factor, the limit of their dtype's numerical range."""
        held = (space.at_edge(*own) for space, own in self._split(x) if isinstance(space, Quadric))
        return sum(held, x.new_zeros(x.shape[:-1])) > 0

    def _measure(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        interval = _total(space.interval(*own) for space, own in self._split(x, y))
        return from_interval(measure, interval, smooth, has_space=self.signature(x)[2] > 0)

    def _all_pairs(self, measure: Measure, x: Tensor, y: Tensor, smooth: float | Tensor) -> Tensor:
        # A user's factor may have an interval of its own, which its cdist would pass over.
        if any(type(space).interval is not SpaceForm.interval for space in self.spaces):
            return super()._all_pairs(measure, x, y, smooth)

        def of_block(x: Tensor, y: Tensor) -> Tensor:
            interval = _total(space.cdist(a, b, "interval") for space, (a, b) in self._split(x, y))
            return from_interval(measure, interval, smooth, has_space=self.signature(x)[2] > 0)

        return recomputed(of_block, x, y)

    def _expmap0(self, u: Tensor) -> Tensor:
        return self._joined("expmap0", u)

    def _logmap0(self, x: Tensor) -> Tensor:
        return self._joined("logmap0", x)

    def _ambient_product(self, x: Tensor, y: Tensor) -> Tensor:
        return _total(space.ambient_product(*own, keepdim=True) for space, own in self._split(x, y))

    def _has_geodesic(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.stack([space.has_geodesic(*own) for space, own in self._split(x, y)]).all(0)

    def _translate(self, x: Tensor, to: Tensor, inverse: bool) -> Tensor:
        return self._joined("translate", x, to, inverse=inverse)

    def _centroid(self, x: Tensor, mean: Mean, *, once: bool = False) -> Tensor:
        return _join(space._centroid(own, mean, once=once) for space, (own,) in self._split(x))

    def _precedence(self, x: Tensor, y: Tensor) -> Tensor:
        time, apart = self._time_and_space(x, y)
        return time - cusp_root(apart)

    def _time_and_space(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The time from `x` to `y`, and the squared distance between their places."""
        times, squares = [], []
        for space, (start, end) in self._split(x, y):
            if _is_clock(space):
                times.append(end[..., 0] - start[..., 0])
                squares.append((end[..., 1:] - start[..., 1:]).square().sum(-1))
            else:
                squares.append(space.dist2(start, end))
        return times[0], _total(squares)

    def _require_causal_order(self) -> None:
        times = sum(negative for _, negative, _ in self._signatures)
        if times != 1:
            why = f"it has {times or 'no'} timelike directions"
        elif _is_clock(timed := self.spaces[self._timed_factor()]):
            return
        else:
            kind = "curved" if timed._time_period() == math.inf else "closed"
            why = f"its time, which time_difference measures, is the {kind} one of {timed}"
        raise ValueError(
            f"{self} has no causal order: {why}. A product has one if its only timelike direction "
            "is the time axis of a Minkowski(1, q) factor"
        )

    def _timed_factor(self) -> int:
        """The place of the first factor that has a timelike direction."""
        return [negative > 0 for _, negative, _ in self._signatures].index(True)

    def _time_difference(self, x: Tensor, y: Tensor) -> Tensor:
        space, own = list(self._split(x, y))[self._timed_factor()]
        return space.time_difference(*own)

    def _time_period(self) -> float:
        return self.spaces[self._timed_factor()]._time_period()

    def _inner_product_form(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if len(self.spaces) == 1:
            return self.spaces[0].inner_product_form(x)
        if all(isinstance(space, Minkowski) for space in self.spaces):
            return flat_form(self, x)
        return super()._inner_product_form(x)

    def _canonical_frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        bases, signs = zip(*(space.frame(*own) for space, own in self._split(x)), strict=True)
        return self._in_own_columns(bases), _join(signs)

    def _semi_normal_space(self, x: Tensor) -> Tensor:
        return self._in_own_columns(s.semi_normal_space(*own) for s, own in self._split(x))

    def _count_dimensions(self) -> int:
        return sum(space.dimension for space in self.spaces)

    def _origin(self, like: Tensor) -> Tensor:
        return _join(space._origin(like) for space in self.spaces)

    def _scatter(self, noise: Tensor) -> Tensor:
        return _join(space._scatter(*own) for space, own in self._split(noise))

    def _point_error(self, x: Tensor) -> Tensor:
        return torch.stack([space._point_error(*own) for space, own in self._split(x)]).amax(0)

    def _tangent_error(self, x: Tensor, u: Tensor) -> Tensor:
        # A factor's share of a vector may be mere rounding, so each counts by its size.
        misses = [
            space._tangent_error(point, part) * self._largest_entry(part)
            for space, (point, part) in self._split(*torch.broadcast_tensors(x, u))
        ]
        size = self._largest_entry(u).clamp_min(torch.finfo(u.dtype).tiny)
        return torch.stack(misses).amax(0) / size

    def _split(self, *tensors: Tensor) -> Iterator[tuple[SpaceForm, Any]]:
        """Each factor with its columns of the tensors."""
        self._validate(*tensors)
        columns = zip(*(tensor.split(self._widths, -1) for tensor in tensors), strict=True)
        return zip(self.spaces, columns, strict=True)

    def _joined(self, method: str, *tensors: Tensor, **options: bool) -> Tensor:
        return _join(self._by_runs(method, *tensors, **options))

    def _summed(self, method: str, x: Tensor, u: Tensor, v: Tensor | None, keepdim: bool) -> Tensor:
        tensors = (x, u) if v is None else (x, u, v)
        return self._joined(method, *tensors, keepdim=True).sum(-1, keepdim=keepdim)

    def _by_runs(self, method: str, *tensors: Tensor, **options: bool) -> Iterator[Any]:
        """The factors' `method`. Equal neighbours take one call, as a batch."""
        self._validate(*tensors)
        runs = _runs(self.spaces)
        widths = [len(run) * run[0].point_shape[0] for run in runs]
        columns = zip(*(tensor.split(widths, -1) for tensor in tensors), strict=True)
        for run, own in zip(runs, columns, strict=True):
            call, shape = getattr(run[0], method), (len(run), *run[0].point_shape)
            if len(run) == 1:
                yield call(*own, **options)
                continue
            found = call(*(torch.unflatten(tensor, -1, shape) for tensor in own), **options)
            is_pair = isinstance(found, tuple)
            yield tuple(part.flatten(-2) for part in found) if is_pair else found.flatten(-2)

    def _in_own_columns(self, bases: Iterable[Tensor]) -> Tensor:
        """The rows of each factor, with zeros in the columns of the others."""
        ends = itertools.accumulate(self._widths)
        rows = [
            torch.nn.functional.pad(basis, (end - basis.shape[-1], self.point_shape[0] - end))
            for basis, end in zip(bases, ends, strict=True)
        ]
        return torch.cat(rows, -2)


def _runs(spaces: Iterable[SpaceForm]) -> list[list[SpaceForm]]:
    """The spaces, in groups of equal neighbours. They are found anew, as a radius may change."""
    runs: list[list[SpaceForm]] = []
    for space in spaces:
        if runs and _are_equal(runs[-1][0], space):
            runs[-1].append(space)
        else:
            runs.append([space])
    return runs


def _are_equal(a: SpaceForm, b: SpaceForm) -> bool:
    # A user's subclass may have any state of its own.
    if type(a) is not type(b) or not is_ours(type(a)) or (a.p, a.q) != (b.p, b.q):
        return False
    return not isinstance(a, Quadric) or a.radius == b.radius


def _is_clock(space: SpaceForm) -> bool:
    return isinstance(space, Minkowski) and space.p == 1


def _join(parts: Iterable[Tensor]) -> Tensor:
    return torch.cat(list(parts), -1)


def _total(parts: Iterable[Tensor]) -> Tensor:
    first, *others = parts
    return sum(others, first)
