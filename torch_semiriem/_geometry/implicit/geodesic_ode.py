"""Geodesics, logarithms and parallel transport from a connection, by integration."""

import abc
import functools

import torch
from torch import Tensor

from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem._numerics.elementary import dot, membership_tolerance
from torch_semiriem._numerics.iteration import require_values
from torch_semiriem._numerics.ode import MOST_STEPS, integrate
from torch_semiriem._numerics.root_finding import Probe, find_root
from torch_semiriem._numerics.torch_modes import is_differentiated, refuse_or_nan, visibly_any

# Newton's method needs about five shots from nearby, and up to twenty across a sphere.
_MOST_SHOTS = 24
# A shot that needs more steps winds three times or grazes a singularity, and counts as lost.
_STEPS_PER_SHOT = 32
# Those are the slow shots, and after so many a search rarely succeeds.
_MOST_LOST = 8
# Noise that is halved this often leaves a point at the origin, to float32's rounding.
_MOST_HALVINGS = 24


class IntegratedManifold(SemiRiemannianManifold):
    """A manifold in R^n whose geodesics need have no closed form; optimizers never follow them."""

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the scalar product's geodesic that leaves `x` with velocity `u`.

        Raises:
            ValueError: If the geodesic meets a point where the scalar product is degenerate.
        """
        return self._geodesic(x, u)[0]

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`expmap(x, u)`, and `v` parallel-transported along that geodesic."""
        end, carried = self._geodesic(x, u, v)
        return end, self.proju(end, carried)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity of a geodesic from `x` to a nearby `y`, by shooting. Differentiable twice.

        Raises:
            ValueError: If none is found in 24 shots, or before eight of them are lost.
        """
        x, y = self._broadcast(x, y)
        require_values("Shooting in logmap and transp", x, y)
        complaint = f"no geodesic of {self} was found that joins the points"
        with torch.no_grad():
            parted = (self._sign_counts(x) != self._sign_counts(y)).any(-1)
            if visibly_any(parted):
                # Only a straight line passes a degenerate point, and one step follows that.
                line = torch.zeros_like(x)
                line[parted] = self._aim(x[parted], y[parted], most_shots=1, most_steps=1)
                self._require_finite(line, f"{complaint}, whose signatures differ")
            u = self._aim(x, y, _MOST_SHOTS, _STEPS_PER_SHOT)
        self._require_finite(u, f"{complaint} within the limit on shots")
        if torch.is_grad_enabled() or is_differentiated(x, y):
            # At the root, each Newton step gives one more derivative of the implicit function.
            u = self._corrected(x, y, u.detach())
            u = self._corrected(x, y, u) if is_differentiated(u) else u
        return self.proju(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Parallel transport along the geodesic that `logmap` finds from `x` to `y`."""
        return self.proju(y, self.expmap_transp(x, self.logmap(x, y), v)[1])

    @abc.abstractmethod
    def _turning(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """`-Γ(u, v)`: how fast `v` changes when carried along `u`. NaN where that is undefined."""

    def _flow(
        self, x: Tensor, u: Tensor, *vectors: Tensor, most_steps: int = MOST_STEPS
    ) -> tuple[Tensor, ...]:
        """The end of the geodesic and `vectors` carried there, or NaN."""

        def rates(point: Tensor, *carried: Tensor) -> tuple[Tensor, ...]:
            return carried[0], *self._turning(point, carried[0], torch.stack(carried))

        end, _, *carried = integrate(rates, (x, u, *vectors), most_steps=most_steps)
        return end, *carried

    def _geodesic(self, x: Tensor, u: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        self._validate(x, u, *vectors)
        end, *carried = self._flow(x, u, *vectors)
        self._require_finite(
            end,
            f"the geodesic of {self} cannot be followed to its end: it meets a point where the "
            "scalar product is degenerate or not finite, or is too long (retr needs no geodesic)",
        )
        return self.projx(end), *carried

    def _aim(self, x: Tensor, y: Tensor, most_shots: int, most_steps: int) -> Tensor:
        shoot = functools.partial(self._shoot, x.detach(), y.detach(), most_steps=most_steps)
        return find_root(shoot, torch.zeros_like(x), most_shots, most_lost=_MOST_LOST)

    def _corrected(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        u = self.proju(x, u)
        return u - self._shoot(x, y, u).step

    def _shoot(self, x: Tensor, y: Tensor, u: Tensor, most_steps: int = _STEPS_PER_SHOT) -> Probe:
        """How far `expmap(x, u)` is from `y`, and the Gauss-Newton correction of `u`."""
        size = torch.maximum(x.abs(), y.abs()).detach().amax(-1, keepdim=True)
        size = torch.where(size > 0, size, 1)
        # This balances truncation and rounding in a central difference.
        spacing = torch.finfo(x.dtype).eps ** (1 / 3) * size[..., None]
        nudges = spacing * torch.nn.functional.normalize(self.frame(x)[0].detach(), dim=-1)
        aim = u[..., None, :]
        aims = torch.cat([aim, aim + nudges, aim - nudges], -2)
        count = nudges.shape[-2]
        ends = self._flow(x[..., None, :], aims, most_steps=most_steps)[0]
        end, ahead, behind = ends.split([1, count, count], -2)
        # Beside a singularity one of the two neighbours may be lost.
        changes = torch.stack([ahead - end, end - behind]).detach().nanmean(0).nan_to_num(0, 0, 0)
        residual = end.squeeze(-2) - y
        weights = (torch.linalg.pinv(changes) * residual[..., None]).sum(-2)
        miss = dot(residual, residual).sqrt()
        arrived = miss <= membership_tolerance(x.dtype) * size
        return Probe(miss, (weights[..., None] * nudges).sum(-2), arrived)

    def _require_finite(self, result: Tensor, complaint: str) -> None:
        failed = ~result.isfinite().all(-1)
        if visibly_any(failed):
            raise ValueError(f"{complaint}, for {int(failed.sum())} of {failed.numel()} points")

    def _unless_degenerate(self, gradient: Tensor, degenerate: Tensor) -> Tensor:
        def message() -> str:
            return self._no_gradient(f"at {int(degenerate.sum())} of {degenerate.numel()} points")

        return refuse_or_nan(gradient, degenerate, message)

    def _scatter(self, noise: Tensor) -> Tensor:
        for _ in range(_MOST_HALVINGS):
            points = super()._scatter(noise)
            reached = points.isfinite().all(-1, keepdim=True)
            if not visibly_any(~reached):
                break
            noise = torch.where(reached, noise, noise / 2)
        self._require_finite(points, f"no step from the origin of {self} stays on it")
        return points
