"""Keeping a table's weight on its manifold, whoever replaces it or writes to it."""

import contextlib
import warnings
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torch_semiriem._geometry.points import WEIGHTS_ONLY_PROTOCOL
from torch_semiriem._numerics.torch_modes import without_autocast
from torch_semiriem._torch_internals import count_writes, rearm_gradient_hooks
from torch_semiriem.optim._core import distributed, parameters

# With these two, a check costs under a microsecond for each step of a long run.
_SAMPLED_ROWS = 1024
_LONGEST_GAP = 1024
_LEFT = (
    "rows of a ManifoldEmbedding of shape {} have left {}, so their distances are wrong. If a "
    "torch.optim optimizer steps them, use SemiRiemAdam or SemiRiemSGD, which take plain "
    "parameters too. After an initialiser (transformers' post_init) or to_empty, call "
    "table.reset_parameters(). After weight averaging, a resize, pruning or another edit, call "
    "table.weight.proj_() under torch.no_grad(), or average with sr.nn.AveragedModel. Points of "
    "another curvature need their own radius, or rescaling: a projection would change distances"
)


class TableWeight(geoopt.ManifoldParameter):
    """A `ManifoldParameter` whose file from `torch.save` names none but torch's own classes."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        stand_in: Any
        if protocol > WEIGHTS_ONLY_PROTOCOL:
            stand_in = geoopt.ManifoldParameter(self.detach(), self.manifold, self.requires_grad)
        else:
            stand_in = torch.nn.Parameter(self.detach(), self.requires_grad)
            # Our optimizers refuse this text, where they would take no manifold for a flat one.
            stand_in.manifold = f"only the name of {self.manifold}, as torch.save left it"
        return stand_in.__reduce_ex__(protocol)


class Watch:
    """Gives a table's weight its manifold, and warns when its rows have left it.

    Reading values is slow and waits for the device, so the watch sorts what happened to the weight
    since its last use into kinds, which the host knows for free. It reads a sample of rows at the
    1st, 2nd, 4th, 8th... time of each kind. An optimizer's steps are all of one kind and soon go
    unread, whereas a new initialisation, a resize or an average copied in is read at once.
    """

    def __init__(self) -> None:
        self._hook: RemovableHandle | None = None
        # Not a weak reference, with which torch refuses to swap a tensor.
        self._hooked_id: int | None = None
        self._counts: dict[tuple[Any, ...], int] = {}
        self._address = self._version = 0
        self._had_gradient = self._was_off = False

    def attach(self, weight: Any, manifold: geoopt.Manifold) -> None:
        """Make a parameter carry `manifold`, and watch its gradients."""
        if type(weight) is not TableWeight:
            if not isinstance(weight, torch.nn.Parameter):
                return
            _change_class(weight)
        weight.manifold = manifold
        if id(weight) != self._hooked_id and weight.requires_grad and type(weight) is TableWeight:
            self._unhook()
            self._hook = weight.register_post_accumulate_grad_hook(self._after_backward)
            self._hooked_id = id(weight)

    def start_over(self) -> None:
        self._counts.clear()

    def is_due(self, weight: Tensor) -> bool:
        """Count a use of `weight`, and say whether to `check` it."""
        if id(weight) != self._hooked_id:
            # Behind a parametrization, the old parameter need not hold points.
            self._unhook()
            if type(weight) not in (TableWeight, Tensor) and not distributed.is_sharded(weight):
                return False
        try:
            address = weight.data_ptr()
        except RuntimeError:  # torch.func hides the values.
            return False
        version = count_writes(weight)
        writes = version - self._version if address == self._address else None
        kind = writes, self._had_gradient, weight.shape
        self._address, self._version, self._had_gradient = address, version, False
        self._counts[kind] = count = self._counts.get(kind, 0) + 1
        return (count.bit_count() == 1 or count % _LONGEST_GAP == 0) and not _is_recorded(weight)

    @without_autocast
    def check(self, weight: Tensor, manifold: geoopt.Manifold) -> None:
        """Warn if a sample of the rows is off `manifold`, unless the last sample was too."""
        # Tracers such as make_fx refuse to give values.
        with torch.no_grad(), contextlib.suppress(RuntimeError):
            was_off, self._was_off = self._was_off, _is_off(weight, manifold)
            if self._was_off and not was_off:
                warnings.warn(_LEFT.format(tuple(weight.shape), manifold), stacklevel=2)

    def _unhook(self) -> None:
        if self._hook is not None:
            self._hook.remove()
        self._hook = self._hooked_id = None

    def _after_backward(self, weight: Any) -> None:
        if torch.compiler.is_compiling() or type(weight) is not TableWeight:
            return
        # No look-up came between two gradients: it is compiled, or the loss reads `weight` itself.
        if self._had_gradient and self.is_due(weight):
            self.check(weight, weight.manifold)
        self._had_gradient = True


def _change_class(weight: Any) -> None:
    if type(weight) not in (torch.nn.Parameter, geoopt.ManifoldParameter):
        return
    # geoopt's optimizers go by the class. It is changed in place, as torch does for lazy
    # parameters, since FSDP2 and optimizers hold on to this very object.
    weight.__class__ = TableWeight
    rearm_gradient_hooks(weight)


def _is_recorded(weight: Tensor) -> bool:
    """Whether a trace or a CUDA graph is being made, which a check must stay out of."""
    return torch.jit.is_tracing() or (weight.is_cuda and torch.cuda.is_current_stream_capturing())


@torch.no_grad()
def warn_if_out_of_range(weight: Tensor, manifold: geoopt.Manifold) -> None:
    """Warn of rows that have arrived from elsewhere, and lie too far out for their dtype."""
    if not hasattr(manifold, "at_edge") or (points := _own_points(weight)) is None:
        return
    if count := int(sum(manifold.at_edge(x).sum() for x in parameters.chunks(manifold, points))):
        cure = "Move them nearer the origin"
        if points.dtype is torch.float32:
            cure = "Keep the embeddings in float64, with points.double() or table.double()"
        warnings.warn(
            f"{count} of the {len(points)} rows given to a ManifoldEmbedding are at or beyond the "
            f"limit of the numerical range of {points.dtype} on {manifold}; at_edge shows which. "
            f"Their distances are imprecise, and training keeps no point past that limit. {cure}",
            stacklevel=4,
        )


def _own_points(weight: Tensor) -> Tensor | None:
    """This process's rows, if they are points that can be read."""
    points = distributed.local(weight).detach()
    if not parameters.has_values(points) or points.dtype not in (torch.float32, torch.float64):
        return None
    # FSDP2 may round a copy to 16 bits, free its memory, or cut through the points.
    is_whole = points.shape[1:] == weight.shape[1:] and points.untyped_storage().nbytes() > 0
    return points if is_whole else None


def _is_off(weight: Tensor, manifold: geoopt.Manifold) -> bool:
    if (points := _own_points(weight)) is None:
        return False
    # The sample ends at the last row, where a resize puts its new ones.
    stride = len(points) // _SAMPLED_ROWS + 1
    try:
        parameters.require_on_manifold(manifold, points[(len(points) - 1) % stride :: stride], "")
    except ValueError:
        return True
    return False
