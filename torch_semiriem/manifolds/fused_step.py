"""Where the quadrics' fused step is offered. No kernel exists yet, so it never applies."""

from torch import Tensor

from torch_semiriem.manifolds.quadric_chart import Layout
from torch_semiriem.manifolds.step_rule import Moments, StepRule


def applies(x: Tensor) -> bool:
    return False


def step(layout: Layout, rule: StepRule, x: Tensor, grad: Tensor, moments: Moments) -> None:
    raise NotImplementedError
