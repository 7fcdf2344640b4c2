"""What each of two processes does in test_distributed.py. It records; the test judges."""

import math
import warnings

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor, Replicate, Shard
from torch.distributed.tensor.parallel import RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import torch_semiriem as sr
from tests.integration.two_processes import record

SPACE = sr.PseudoHyperbolic(3, 2)
ROWS = 7  # Two processes get shards of 4 and 3 rows.
OPTIMIZERS = {
    "sgd": lambda params, **options: sr.SemiRiemSGD(params, lr=0.05, momentum=0.9, **options),
    "adam": lambda params, **options: sr.SemiRiemAdam(params, lr=0.05, amsgrad=True, **options),
}


class Model(torch.nn.Module):
    def __init__(self, rows=ROWS, sparse=False):
        super().__init__()
        torch.manual_seed(1)
        self.table = sr.nn.ManifoldEmbedding(rows, SPACE, std=0.3, sparse=sparse)
        self.scale = torch.nn.Parameter(torch.ones(2))

    def forward(self, pairs):
        points = self.table(pairs % self.table.num_embeddings)
        gap = SPACE.dissimilarity(points[:, 0], points[:, 1], 0.3)
        return (self.scale.mean() * gap - 1).square().mean() + 0.1 * points.sin().mean()


def batch(step):
    pairs = torch.randint(ROWS, (6, 2), generator=torch.Generator().manual_seed(step))
    return pairs.chunk(2)[dist.get_rank()] if dist.is_initialized() else pairs


def train(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        model(batch(step)).backward()
        optimizer.step()
    return whole(model)


def train_table(table, make):
    """Five steps on the same batches in every process, as tensor parallelism has it."""
    optimizer = make(table.parameters())
    for step in range(5):
        optimizer.zero_grad()
        table(torch.arange(step, step + 4) % ROWS).sin().sum().backward()
        optimizer.step()
    return whole(table)


def whole(model):
    params = [param.detach() for param in model.parameters()]
    return [p.full_tensor() if isinstance(p, DTensor) else p.clone() for p in params]


def save(model, optimizer, folder):
    dcp.save(
        dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True)),
        checkpoint_id=folder,
    )


def load(model, optimizer, folder):
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )


def error_of(action):
    try:
        action()
    except (ValueError, FloatingPointError) as error:
        return f"{type(error).__name__}: {error}"
    return None


def poisoned(model, nonfinite):
    """Take a step in which the loss of rank 1 alone gives the last row a NaN gradient."""
    optimizer = OPTIMIZERS["adam"](model.parameters(), nonfinite=nonfinite)
    table = getattr(model, "module", model).table
    before = train(model, optimizer, [0])

    def poison(_, inputs, points):
        if dist.get_rank() == 1:
            points.register_hook(lambda g: torch.where(inputs[0][..., None] == 6, math.nan, g))

    optimizer.zero_grad()
    with table.register_forward_hook(poison):
        model(torch.tensor([[0, 1], [2, 3], [4, 5], [6, 0]])).backward()
    error = error_of(optimizer.step)
    return error, (whole(model)[1] != before[1]).any(-1).tolist()


def by_rows():
    style = RowwiseParallel(input_layouts=Replicate())
    return parallelize_module(Model().table, init_device_mesh("cpu", (2,)), style)


def scenarios(folder):
    warnings.filterwarnings("error", ".*ManifoldEmbedding")
    yield "tensor parallel", train_table(by_rows(), OPTIMIZERS["adam"])
    for name, make in OPTIMIZERS.items():
        for sparse in (False, True):
            model = DistributedDataParallel(Model(sparse=sparse))
            yield f"ddp {name} {sparse}", train(model, make(model.parameters()), range(6))
        for rows in (ROWS, 1):
            model = fully_shard(Model(rows))
            groups = [{"params": model.table.parameters(), "fused": True}, {"params": model.scale}]
            yield f"fsdp {name} {rows}", train(model, make(groups), range(6))

        model = fully_shard(Model())
        optimizer = make(model.parameters())
        load(model, optimizer, folder / f"one {name}")
        train(model, optimizer, range(2, 4))
        save(model, optimizer, folder / f"two {name}")

    for nonfinite in ("raise", "skip"):
        yield f"ddp {nonfinite}", poisoned(DistributedDataParallel(Model()), nonfinite)
        yield f"fsdp {nonfinite}", poisoned(fully_shard(Model()), nonfinite)

    cut = fully_shard(
        sr.nn.ManifoldEmbedding(4, sr.Hyperbolic(3)), shard_placement_fn=lambda _: Shard(1)
    )
    yield "cut", error_of(lambda: sr.SemiRiemAdam(cut.parameters()))

    model = fully_shard(Model())
    if dist.get_rank() == 1:
        model.table.weight.detach().to_local()[0, :3] *= 2
    with warnings.catch_warnings(record=True, action="always") as found:
        yield "stray", error_of(lambda: train(model, OPTIMIZERS["adam"](model.parameters()), [0]))
        train_table(by_rows(), lambda params: torch.optim.SGD(params, lr=0.1))
    yield "warnings", sum("have left" in str(warning.message) for warning in found)

    table = fully_shard(sr.nn.ManifoldEmbedding(ROWS, SPACE, padding_idx=5, device="meta"))
    table.to_empty(device="cpu").reset_parameters()
    yield "meta", (whole(table)[0], repr(sr.SemiRiemAdam(table.parameters())))

    model = fully_shard(Model())
    optimizer = OPTIMIZERS["adam"](model.parameters(), fused=False, nonfinite="skip")
    yield "fsdp torch path", train(model, optimizer, range(6))


if __name__ == "__main__":
    record(scenarios)
