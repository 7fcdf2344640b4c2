"""Which plain parameters the routines of `torch.optim` may step.

Those write in place and look at no result. So they get a step only if it is known beforehand not
to overflow. Any other takes the torch path, which keeps an entry whose step fails.
"""

import geoopt
import torch
from torch import Tensor

from torch_semiriem._kernels.step_rule import gradient_limit
from torch_semiriem.optim._core.base import Entry, Group
from torch_semiriem.optim._core.parameters import takes_over_dispatch
from torch_semiriem.optim._stepping.options import scalar
from torch_semiriem.optim._stepping.states import Update

# These have at least the range of float32, in which a product of three such numbers is finite.
_DTYPES = (torch.float32, torch.float64, torch.bfloat16)
_LONGEST_GRADIENT = gradient_limit(torch.float32)


def is_candidate(entry: Entry) -> bool:
    """A subclass of `Euclidean` may have a geometry of its own."""
    return type(entry.manifold) is geoopt.Euclidean and entry.group["max_step"] is None


def is_tame(group: Group, *shares: float | Tensor, divisor: float = 1.0) -> bool:
    """Whether the host knows that these options keep the steps of a bounded gradient bounded.

    Args:
        group: Gives the rate and the weight decay.
        *shares: Factors that the moments gather, which must not exceed 1.
        divisor: The least by which a step is divided.
    """
    rate, decay, *factors = map(scalar, (group["lr"], group["weight_decay"], *shares))
    if not all(isinstance(value, float) for value in (rate, decay, *factors)):
        return False
    is_bounded = max(rate, 1) < _LONGEST_GRADIENT**2 * divisor
    return bool(is_bounded and max(rate * decay, *factors) <= 1)


def fits(update: Update) -> bool:
    """Whether the gradient is known to be bounded, and the state has kept up with the parameter."""
    x = update.x
    if not (update.grad_length <= _LONGEST_GRADIENT and x.dtype in _DTYPES):
        return False
    if takes_over_dispatch(x) or x.is_neg():
        return False
    return all(m is None or (m.dtype is x.dtype and m.device == x.device) for m in update.moments)


def can_fuse(update: Update) -> bool:
    """torch's fused routines ignore strides, and its fused SGD loses 16-bit steps on the CPU."""
    x = update.x
    if update.entry.group["fused"] is False or x.itemsize < 4 or not (x.is_cpu or x.is_cuda):
        return False
    return all(t is None or t.is_contiguous() for t in (x, update.grad, *update.moments))
