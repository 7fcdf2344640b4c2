"""The processes that share a run. Each holds all points, and ranks its share of every batch."""

import atexit
import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_semiriem.optim._core.distributed import is_distributed


class Processes:
    """This process alone, or all those of the default group."""

    def __init__(self, is_shared: bool, device: torch.device) -> None:
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if is_shared else (0, 1)
        self._device = device

    def share_of(self, batch: np.ndarray) -> np.ndarray:
        return batch[self.rank :: self.size]

    def total(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            tensor = tensor.contiguous()
            dist.all_reduce(tensor)
        return tensor

    @contextlib.contextmanager
    def merging(self, table: np.ndarray) -> Iterator[None]:
        """Afterwards each process has the changes of all, which must be to different entries."""
        before = table.copy() if self.size > 1 else None
        yield
        if before is not None:
            change = self.total(torch.as_tensor(table - before, device=self._device))
            table[:] = before + change.cpu().numpy()

    def require_same(self, facts: dict[str, Any]) -> None:
        """Refuse, in every process, to go on from different graphs, options or checkpoints."""
        everyone: list[Any] = [facts] * self.size
        if self.size > 1:
            dist.all_gather_object(everyone, facts)
        for name in facts:
            if len(found := {str(theirs[name]) for theirs in everyone}) > 1:
                raise ValueError(
                    f"the processes share one run, but differ in {name}: {', '.join(sorted(found))}"
                    ". For a run of its own in each, pass distributed=False"
                )


def announced() -> int:
    """How many processes the environment says that there are."""
    return int(size) if (size := os.environ.get("WORLD_SIZE", "")).isdecimal() else 1


@contextlib.contextmanager
def joined(distributed: bool, device: torch.device) -> Iterator[Processes]:
    """Those of a run. Under torchrun a group is made if there is none, and then kept."""
    count = dist.get_world_size() if is_distributed() else announced()
    if not distributed or count < 2:
        yield Processes(False, device)
        return
    with _own_device(device):
        if not is_distributed():
            _make_group(device, count)
        if f"{device.type}:" not in (backends := dist.get_backend_config()):
            raise ValueError(
                f"the process group ({backends}) cannot send tensors of the {device.type}. Pass a "
                "device that it serves, make the group with backend='cpu:gloo,cuda:nccl', or pass "
                "distributed=False for a run of its own in each process"
            )
        processes = Processes(True, device)
        yield processes
        # Nobody returns before the checkpoint is written.
        processes.total(torch.zeros(1, device=device))


def _own_device(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """NCCL works on the selected GPU, which in every process is the first until it selects one."""
    if device.type == "cpu":
        return contextlib.nullcontext()
    index = device.index
    if index is None:
        local = int(os.environ.get("LOCAL_RANK", 0)) % max(torch.accelerator.device_count(), 1)
        index = torch.accelerator.current_device_index() or local
    return torch.accelerator.device_index(index)


def _make_group(device: torch.device, count: int) -> None:
    missing = [name for name in ("MASTER_ADDR", "MASTER_PORT") if not os.environ.get(name)]
    if os.environ.get("RANK") not in [str(rank) for rank in range(count)]:
        missing.insert(0, f"RANK from 0 to {count - 1}")
    if missing:
        raise ValueError(
            f"WORLD_SIZE is {count}, but there is no {' or '.join(missing)}. "
            "Start with torchrun, or to run alone unset WORLD_SIZE or pass distributed=False"
        )
    dist.init_process_group(dist.get_default_backend_for_device(device))
    atexit.register(_leave)


def _leave() -> None:
    if is_distributed():
        dist.destroy_process_group()
