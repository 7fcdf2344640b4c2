"""Adam, with its first moment carried by parallel transport."""

from typing import Literal

import torch
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from torch_semiriem import _arguments
from torch_semiriem._kernels.step_rule import Scalar, StepRule
from torch_semiriem.optim._core.base import Group, ManifoldOption
from torch_semiriem.optim._stepping import plain
from torch_semiriem.optim._stepping.first_order import FirstOrderOptimizer
from torch_semiriem.optim._stepping.kernel_route import KERNEL
from torch_semiriem.optim._stepping.options import coupled_decay, decayed, number, scalar
from torch_semiriem.optim._stepping.routes import Route
from torch_semiriem.optim._stepping.states import MomentNames, Update

_MOMENTS = MomentNames("exp_avg", "exp_avg_sq")
_WITH_PEAK = _MOMENTS._replace(peak="max_exp_avg_sq")


class SemiRiemAdam(FirstOrderOptimizer):
    """Riemannian Adam, for indefinite metrics too, with one second moment for each point.

    On plain parameters it is `torch.optim.Adam`. With a sparse gradient only the touched rows and
    their moments change.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        lr: The learning rate: about the length of a point's step.
        betas: The decay rates of the first and second moments.
        eps: Added to the root of the second moment.
        weight_decay: Adds `weight_decay * x` to the Euclidean gradient.
        decoupled_weight_decay: Instead, as AdamW does, take the share `lr * weight_decay` off each
            point's distance from the origin. For flat spaces and the quadrics; it is not fused.
        amsgrad: Divide by the largest second moment so far.
        maximize: Ascend.
        max_step: A cap on each point's step, in the companion norm.
        fused: Step by our CPU or GPU kernel: None wherever it applies, True always, False never.
            False also turns off the step's other kernels, and torch's fused one.
        nonfinite: For NaN or inf in a gradient, "raise" an error before anything changes, or
            "skip" those points, without synchronising with the host.
        foreach: Has no effect; it is here for code written for `torch.optim`.
        capturable: Must be False.
        differentiable: Must be False.
        manifold: That of every group that names none, or the record in a saved group.

    Examples:
        >>> space = sr.Hyperbolic(2)
        >>> x = sr.ManifoldParameter(space.origin(), manifold=space)
        >>> optimizer = sr.SemiRiemAdam([x], lr=0.1)
        >>> x[1].backward()
        >>> optimizer.step()
        >>> round(space.dist0(x).item(), 4)
        0.1
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        max_step: float | None = None,
        fused: bool | None = None,
        nonfinite: Literal["raise", "skip"] = "raise",
        decoupled_weight_decay: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        manifold: ManifoldOption = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "betas": betas,
            "eps": eps,
            "weight_decay": weight_decay,
            "amsgrad": amsgrad,
            "maximize": maximize,
            "max_step": max_step,
            "fused": fused,
            "nonfinite": nonfinite,
            "decoupled_weight_decay": decoupled_weight_decay,
            "foreach": foreach,
            "capturable": capturable,
            "differentiable": differentiable,
        }
        super().__init__(params, defaults, manifold)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        betas = group["betas"]
        if not isinstance(betas, tuple | list) or len(betas) != 2:
            raise TypeError(f"betas must be a pair of numbers, got {betas!r}")
        for index, beta in enumerate(betas):
            _arguments.number(f"betas[{index}]", number(beta), below=1)
        _arguments.number("eps", group["eps"])
        _arguments.choice("amsgrad", group["amsgrad"], (False, True))

    def _moment_names(self, group: Group) -> MomentNames:
        return _WITH_PEAK if group["amsgrad"] else _MOMENTS

    def _rule(self, group: Group, rate: Scalar, count: int | Tensor, is_first: bool) -> StepRule:
        decay, square_decay = map(scalar, group["betas"])
        return StepRule(
            rate / decayed(decay, count),
            coupled_decay(group),
            group["maximize"],
            group["max_step"],
            decay=decay,
            gain=1 - decay,
            square_decay=square_decay,
            root_correction=decayed(square_decay, count) ** 0.5,
            eps=group["eps"],
        )

    def _can_take_over(self, saved: Group) -> bool:
        return "amsgrad" in saved

    def _quick_routes(self) -> list[Route]:
        return [plain.PlainRoute(_suits_torch_optim, _call_torch_optim), KERNEL]


def _suits_torch_optim(group: Group) -> bool:
    return plain.is_tame(group, *group["betas"], divisor=group["eps"])


def _call_torch_optim(rule: StepRule, updates: list[Update], fused: bool) -> None:
    first, group = updates[0], updates[0].entry.group
    # torch adds one to each of these, and wants them as floats where its routine runs.
    device = first.x.device if fused else "cpu"
    taken = int(first.step) - 1
    counts = torch.full((len(updates),), taken, dtype=torch.float32, device=device)
    means, squares, peaks = map(list, zip(*(u.moments[:3] for u in updates), strict=True))
    adam(
        [update.x for update in updates],
        [update.grad for update in updates],
        means,
        squares,
        peaks if group["amsgrad"] else [],
        list(counts.unbind()),
        fused=fused or None,
        decoupled_weight_decay=bool(group.get("decoupled_weight_decay")),
        amsgrad=group["amsgrad"],
        beta1=rule.decay,
        beta2=rule.square_decay,
        lr=scalar(group["lr"]),
        weight_decay=float(group["weight_decay"]),
        eps=rule.eps,
        maximize=rule.maximize,
    )
