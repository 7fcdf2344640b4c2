"""Gradient descent, with its momentum carried by parallel transport."""

from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_semiriem import _arguments
from torch_semiriem.manifolds.step_rule import Scalar, StepRule
from torch_semiriem.optim.base import Group
from torch_semiriem.optim.first_order import FirstOrderOptimizer


class SemiRiemSGD(FirstOrderOptimizer):
    """Gradient descent along `-[Df]⁺`.

    On plain parameters it is `torch.optim.SGD`. With a sparse gradient only the touched rows and
    their momentum change.

    Args:
        params: Parameters, named parameters or groups. A group may give its `manifold`.
        lr: The learning rate.
        momentum: The decay rate of the momentum.
        dampening: The share of each later gradient that the momentum leaves out.
        weight_decay: Adds `weight_decay * x` to the Euclidean gradient.
        nesterov: Look ahead along the momentum.
        maximize: Ascend.
        max_step: A cap on each point's step, in the companion norm.
        fused: Use the fused CPU step: None wherever it applies, True always, False never.
        nonfinite: For NaN or inf in a gradient, "raise" an error before anything changes, or
            "skip" those points, without synchronising with the host.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        momentum: float = 0.0,
        dampening: float = 0.0,
        weight_decay: float = 0.0,
        nesterov: bool = False,
        *,
        maximize: bool = False,
        max_step: float | None = None,
        fused: bool | None = None,
        nonfinite: Literal["raise", "skip"] = "raise",
    ) -> None:
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "maximize": maximize,
            "max_step": max_step,
            "fused": fused,
            "nonfinite": nonfinite,
        }
        super().__init__(params, defaults)

    def _check_options(self, group: Group) -> None:
        super()._check_options(group)
        momentum = _arguments.number("momentum", group["momentum"])
        dampening = _arguments.number("dampening", group["dampening"])
        _arguments.choice("nesterov", group["nesterov"], (False, True))
        if group["nesterov"] and (momentum == 0 or dampening != 0):
            raise ValueError(
                "nesterov needs a positive momentum and no dampening, "
                f"got momentum={momentum}, dampening={dampening}"
            )

    def _moment_names(self, group: Group) -> tuple[str | None, str | None, str | None]:
        return "momentum_buffer" if group["momentum"] else None, None, None

    def _rule(self, group: Group, rate: Scalar, count: int | Tensor) -> StepRule:
        return StepRule(
            rate,
            group["weight_decay"],
            group["maximize"],
            group["max_step"],
            decay=group["momentum"],
            # As in torch, the first gradient enters the momentum whole.
            gain=1 - group["dampening"] * (count > 1),
            nesterov=group["nesterov"],
        )
