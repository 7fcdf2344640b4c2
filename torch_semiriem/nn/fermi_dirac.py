"""The probability of an undirected or a directed edge between two points."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm, require_space_form

# So many windings either way are summed term by term, and all further ones as geometric series.
_WINDINGS = 2


class _Likelihood(torch.nn.Module):
    """A radius and some positive numbers: plain, or parameters that hold their logarithms."""

    space: SpaceForm
    radius: float | Tensor
    learn: bool
    _given: dict[str, float]

    def __init__(
        self, space: SpaceForm, radius: float, learn: bool, place: dict[str, Any], **positive: float
    ) -> None:
        super().__init__()
        require_space_form(space)
        if isinstance(radius, bool) or not isinstance(radius, numbers.Real):
            raise TypeError(f"radius must be a plain number, got {radius!r}")
        if not math.isfinite(radius):
            raise ValueError(f"radius must be finite, got {radius!r}")
        self.space, self.learn = space, bool(learn)
        self._given = {"radius": float(radius)}
        self._given |= {k: _arguments.number(k, v, positive=True) for k, v in positive.items()}
        self.radius = float(radius)
        if learn:
            self.radius = torch.nn.Parameter(torch.empty((), **place))
            for name in positive:
                self.register_parameter(f"log_{name}", torch.nn.Parameter(torch.empty((), **place)))
            self.reset_parameters()

    def reset_parameters(self) -> None:
        """Put whatever is learnt back to the value that was given."""
        for name, parameter in self.named_parameters(recurse=False):
            value = self._given[name.removeprefix("log_")]
            torch.nn.init.constant_(parameter, value if name == "radius" else math.log(value))

    @property
    def temperature(self) -> float | Tensor:
        """The present temperature; a tensor if it is learnt."""
        return self._positive("temperature")

    def extra_repr(self) -> str:
        given = ", ".join(f"{name}={value}" for name, value in self._given.items())
        return f"learnt, starting from {given}" if self.learn else given

    def _positive(self, name: str) -> float | Tensor:
        return getattr(self, f"log_{name}").exp() if self.learn else self._given[name]

    def _logit(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.radius - self.space.interval(x, y)) / self.temperature


class FermiDirac(_Likelihood):
    """The Fermi-Dirac decoder: an undirected edge's logit, `(radius - interval) / temperature`.

    Args:
        space: A Minkowski space, a pseudo-hyperbolic space, a pseudo-sphere or a `Product`.
        radius: The interval at which the probability is a half: a signed squared distance.
        temperature: The width of the step from likely to unlikely, in the same unit.
        learn: Make the parameters `radius` and `log_temperature`, which start at these values.
        device: That of the parameters.
        dtype: That of the parameters.

    Example:
        >>> logit = sr.nn.FermiDirac(sr.Minkowski(0, 2))
        >>> logit(torch.zeros(2), torch.tensor([[1.0, 1.0], [0.0, 2.0]])).sigmoid()
        tensor([0.5000, 0.1192])
    """

    def __init__(
        self,
        space: SpaceForm,
        radius: float = 2.0,
        temperature: float = 1.0,
        learn: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        place = {"device": device, "dtype": dtype}
        super().__init__(space, radius, learn, place, temperature=temperature)

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """A logit for each pair of points, which broadcast as in `dist`."""
        return self._logit(x, y)


class TripleFermiDirac(_Likelihood):
    """The log-probability of an edge from x to y, after Sim et al. (ICML 2021).

    With σ the logistic function, s the `interval` and t the `time_difference`, the probability is

        [σ((radius - s) / temperature) σ(t / time_temperature) σ(-fade t / time_temperature)]^(1/3)

    It is high in the near future of x and fades in the far one, so edges need not be transitive.
    Where time closes after C, it is summed over the times t + nC, and scaled to stay below 1.

    Args:
        space: A space with one time direction, such as `Minkowski(1, q)` or `AntiDeSitter(n)`.
        radius: As in `FermiDirac`. At 0 the step lies on the light cone.
        temperature: As in `FermiDirac`.
        time_temperature: The time over which the probability falls toward the past.
        fade: How fast it falls toward the future, as a share of that rate.
        learn: Make the parameters `radius`, `log_temperature`, `log_time_temperature` and
            `log_fade`, which start at these values.
        device: That of the parameters.
        dtype: That of the parameters.

    Raises:
        ValueError: If the space has no timelike direction, or several.

    Example:
        >>> log_prob = sr.nn.TripleFermiDirac(sr.Minkowski(1, 1))
        >>> others = torch.tensor([[1.0, 0.0], [-1.0, 0.0], [9.0, 0.0]])  # Soon, earlier, late.
        >>> log_prob(torch.zeros(2), others).exp().round(decimals=2)
        tensor([0.7000, 0.0900, 0.2200])
    """

    def __init__(
        self,
        space: SpaceForm,
        radius: float = 0.0,
        temperature: float = 0.4,
        time_temperature: float = 0.15,
        fade: float = 0.075,
        learn: bool = False,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        positive = {"temperature": temperature, "time_temperature": time_temperature, "fade": fade}
        super().__init__(space, radius, learn, {"device": device, "dtype": dtype}, **positive)
        # A space without a single time refuses here, and not at the first batch.
        origin = space.origin(dtype=torch.float32, device="cpu")
        space.time_difference(origin, origin)
        self._period = space._time_period()

    @property
    def time_temperature(self) -> float | Tensor:
        """The present temperature of time; a tensor if it is learnt."""
        return self._positive("time_temperature")

    @property
    def fade(self) -> float | Tensor:
        """The present fade; a tensor if it is learnt."""
        return self._positive("fade")

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """A log-probability for each pair of points, which broadcast as in `dist`.

        That of no edge is `(-result.expm1()).log()`.
        """
        time = self.space.time_difference(x, y) / self.time_temperature
        timely = self._log_timely(time) if self._period == math.inf else self._log_wound(time)
        return logsigmoid(self._logit(x, y)) / 3 + timely

    def _log_timely(self, time: Tensor) -> Tensor:
        """The logarithm of the two factors of time, which is given in `time_temperature`."""
        return (logsigmoid(time) + logsigmoid(-self.fade * time)) / 3

    def _log_wound(self, time: Tensor) -> Tensor:
        """`_log_timely` summed over all windings, less the logarithm of a bound on that sum."""
        turn = time.new_ones(()) * (self._period / self.time_temperature)
        terms = [self._log_timely(time + n * turn) for n in range(-_WINDINGS, _WINDINGS + 1)]
        # The factors tend to exp(time/3) in the past and to exp(-fade time/3) in the future, from
        # below. Those two series therefore give both the tails and the bound.
        past, future = (_log_one_less_exp(-rate * turn / 3) for rate in (1, self.fade))
        beyond = (_WINDINGS + 1) * turn
        terms += [(time - beyond) / 3 - past, -self.fade * (time + beyond) / 3 - future]
        bound = _log_one_less_exp(-(1 + self.fade) * turn / 3) - past - future
        return torch.stack(terms).logsumexp(0) - bound


def _log_one_less_exp(value: Tensor) -> Tensor:
    return (-value.expm1()).log()
