"""What each of three processes does in test_sharded_embedding.py. It records; the test judges.

The last two also form a group of their own, in which a process's rank is not its global one.
"""

import copy
import math
import pickle
import warnings

import geoopt
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_semiriem as sr
from tests.integration.distributed_scenarios import OPTIMIZERS, SPACE, whole
from tests.integration.two_processes import record

ROWS = 7  # Blocks of 4 and 3 rows, or of 3, 3 and 1.
LARGE = 30_000
# A table's space and rows, with options for it and for the optimizer.
CASES = {
    "uneven": (SPACE, ROWS, {}, {}),
    "an empty block": (SPACE, 1, {}, {}),
    "torch path": (SPACE, ROWS, {}, {"fused": False}),
    "padding": (SPACE, ROWS, {"padding_idx": 4}, {"weight_decay": 0.1}),
    "matrices": (sr.IndefiniteOrthogonal(1, 2), ROWS, {}, {}),
    "flat": (sr.Minkowski(1, 2), ROWS, {}, {}),
    "geoopt": (geoopt.Sphere(), ROWS, {}, {}),
}


def start(space, rows):
    torch.manual_seed(1)
    if isinstance(space, geoopt.Sphere):
        return space.random(rows, 3, dtype=torch.float64).detach().as_subclass(torch.Tensor)
    return space.random(rows, *space.point_shape, std=0.3, dtype=torch.float64)


class Model(torch.nn.Module):
    """Two look-ups in a nested table, between dense parameters. Without a group it is whole."""

    def __init__(self, group, case="uneven"):
        super().__init__()
        space, rows, options, _ = CASES[case]
        if group is None:
            kind, options = sr.nn.ManifoldEmbedding, {**options, "sparse": True}
        else:
            kind, options = sr.nn.ShardedManifoldEmbedding, {**options, "group": group}
        table = kind.from_pretrained(start(space, rows), space, freeze=False, **options)
        self.parts = torch.nn.ModuleDict({"table": table})
        self.head = torch.nn.Linear(table.embedding_dim, 2, dtype=torch.float64)

    def forward(self, pairs):
        table, shift = self.parts["table"], self.head.bias.sin()
        left, right = (table(side % table.num_embeddings).flatten(1) for side in pairs.T)
        return (self.head(left * right.cos()) - shift - 1).square().sum()


def batch(step):
    """Five pairs, so that rows repeat within a process's batch and between them."""
    return torch.randint(ROWS, (5, 2), generator=torch.Generator().manual_seed(step))


def loss_of(model, step, group):
    """This process's share of the loss. The shares are unequal, and in turn one is empty."""
    if group is None:
        return model(batch(step))
    shares = batch(step).tensor_split([[step % 2 * 3], [0, 2]][group.size() - 2])
    return group.size() * model(shares[(group.rank() + step) % group.size()])


def train(model, optimizer, steps, group=None):
    for step in steps:
        optimizer.zero_grad(set_to_none=step % 2 == 0)
        loss_of(model, step, group).backward()
        optimizer.step()
    return whole(model)


def set_up(group, name="adam", case="uneven", **options):
    model = Model(group, case)
    if group is not None:
        model = DistributedDataParallel(model, process_group=group)
    return model, OPTIMIZERS[name](model.parameters(), **CASES[case][3], **options)


def trained(group, name="adam", case="uneven"):
    return train(*set_up(group, name, case), range(6), group)


def solved(group):
    model, _ = set_up(group)
    solver = sr.SemiRiemLBFGS(model.parameters())
    for _ in range(3):
        solver.step(lambda: loss_of(model, 0, group))
    return whole(model)


def resumed(group, folder, steps):
    """Load the checkpoint of the first of these steps, take them, and save."""
    model, optimizer = set_up(group)
    state = dict(zip("mo", get_state_dict(model, optimizer), strict=True)) if steps.start else {}
    if state:
        dcp.load(state, checkpoint_id=folder / f"step {steps.start}", process_group=group)
        set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])
    result = train(model, optimizer, steps, group)
    state = dict(zip("mo", get_state_dict(model, optimizer), strict=True))
    dcp.save(state, checkpoint_id=folder / f"step {steps.stop}", process_group=group)
    return result


def error_of(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def poisoned(nonfinite):
    """A step in which rank 0 gives NaN to row 6, which rank 2 holds. Which rows moved?"""
    table = Model(dist.group.WORLD).parts["table"]
    optimizer, (before,) = sr.SemiRiemAdam(table.parameters(), nonfinite=nonfinite), whole(table)
    factors = torch.tensor([[1.0], [math.nan if dist.get_rank() == 0 else 1.0]])
    (table(torch.tensor([dist.get_rank(), 6])) * factors).sum().backward()
    return error_of(optimizer.step), (whole(table)[0] != before).any(-1).tolist()


def refusals(narrow):
    """Mistakes of rank 1 alone, or of all. The group must stay usable after each."""
    is_culprit, good = dist.get_rank() == 1, torch.tensor([0, 6])
    table, other = (sr.nn.ShardedManifoldEmbedding(rows, SPACE) for rows in (ROWS, ROWS + 1))
    bad = {"high": good + 1, "negative": good - 1, "float": good.float(), "list": [0]}
    for name, indices in (bad | {"device": good.to("meta")}).items():
        yield name, error_of(lambda own=indices if is_culprit else good: table(own))
    yield "other table", error_of(lambda: (other if is_culprit else table)(good))
    yield "no_grad", error_of(lambda: torch.set_grad_enabled(not is_culprit)(table)(good))
    points = start(SPACE, ROWS)
    points[6] *= 2
    yield "stray", error_of(lambda: sr.nn.ShardedManifoldEmbedding.from_pretrained(points, SPACE))
    yield "only a table", error_of(lambda: DistributedDataParallel(torch.nn.Sequential(table)))
    yield "no group", error_of(lambda: sr.nn.ShardedManifoldEmbedding(ROWS, SPACE, "world"))
    cuda_only = dist.new_group(backend="cuda:gloo")
    yield "backend", error_of(lambda: sr.nn.ShardedManifoldEmbedding(ROWS, SPACE, cuda_only))
    load = sr.nn.ShardedManifoldEmbedding.from_pretrained
    yield "given device", error_of(lambda: load(start(SPACE, ROWS), SPACE, device="mps"))
    yield "narrow group", error_of(lambda: DistributedDataParallel(Model(narrow)))


class LargestTensor(TorchDispatchMode):
    """The most bytes that any operator has returned in one piece of memory."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(kind.__name__ == "DTensor" for kind in types):
            return NotImplemented  # It comes again with the local tensors.
        result = func(*args, **(kwargs or {}))
        for t in tree_leaves(result):
            if type(t) is torch.Tensor and not (t.is_meta or t.is_sparse):
                self.size = max(self.size, t.untyped_storage().nbytes())
        return result


def largest_tensor(folder):
    """From making a table, through a step and a checkpoint, to loading that."""
    with LargestTensor() as largest:
        table = sr.nn.ShardedManifoldEmbedding(LARGE, SPACE)
        optimizer = sr.SemiRiemAdam(table.parameters())
        table(torch.randint(LARGE, (50,))).sum().backward()
        optimizer.step()
        state = dict(zip("mo", get_state_dict(table, optimizer), strict=True))
        dcp.save(state, checkpoint_id=folder / "large")
        dcp.load(state, checkpoint_id=folder / "large")
    return largest.size


def look_ups(table):
    """Shapes and modes that differ between the processes."""
    indices = [
        torch.tensor(6),
        torch.tensor([[1, 5, 1], [0, 6, 3]]).int().T,
        torch.zeros(0, 2).long(),
    ]
    own = indices[dist.get_rank()]
    with torch.inference_mode():
        inferred = table(own)
    return own, [table(own).detach(), inferred.clone(), copy.deepcopy(table)(own).detach()]


def beside_fsdp(world):
    model = Model(world)
    fully_shard(model, ignored_params={model.parts["table"].weight})
    return train(model, OPTIMIZERS["adam"](model.parameters()), range(6), world)


def accumulated(group):
    model, optimizer = set_up(group)
    for step in range(2):
        loss_of(model, step, group).backward()
    optimizer.step()
    return whole(model)


def compiled(group):
    model, optimizer = set_up(group)
    return train(torch.compile(model, backend="eager"), optimizer, range(6))


class Branching(torch.nn.Module):
    """Rank 0 alone uses a parameter, whose gradient is ready only after the table's."""

    def __init__(self, group):
        super().__init__()
        self.table = sr.nn.ShardedManifoldEmbedding(ROWS, SPACE, group)
        self.before, self.after = (torch.nn.Parameter(torch.ones(())) for _ in range(2))

    def forward(self):
        shift = self.before * 3 if dist.get_rank() == 0 else 0
        return self.table(torch.arange(ROWS)).sum() + self.after * 2 + shift


def with_unused_parameters():
    """The warnings in DDP's group and in one of the table's own, and the gradients in that."""
    counts = []
    for group in (None, dist.new_group()):
        model = Branching(group)
        wrapper = DistributedDataParallel(model, find_unused_parameters=True)
        with warnings.catch_warnings(record=True, action="always") as found:
            loss = wrapper()
        counts.append(sum("new_group()" in str(warning.message) for warning in found))
    loss.backward()
    return counts, model.before.grad.item(), model.after.grad.item()


def reloaded(folder, kind):
    """Rank 0's file, loaded by all in each way, and then each rank's own."""

    def new_model():
        if kind == "sharded":
            return torch.nn.Sequential(sr.nn.ShardedManifoldEmbedding(6, SPACE))
        return fully_shard(torch.nn.Sequential(sr.nn.ManifoldEmbedding(6, SPACE)), mesh=mesh)

    mesh = init_device_mesh("cpu", (3,))
    saved, model, own = new_model(), new_model(), folder / f"{kind} {dist.get_rank()}"
    torch.save(saved.state_dict(), own)
    dist.barrier()
    first, before = torch.load(folder / f"{kind} 0"), model[0].weight.to_local().clone()
    errors = [error_of(lambda a=a: model.load_state_dict(first, assign=a)) for a in (False, True)]
    is_unchanged = torch.equal(model[0].weight.to_local(), before)
    model.load_state_dict(torch.load(own))
    return errors, is_unchanged, torch.equal(whole(model)[0], whole(saved)[0])


def unpickled():
    """What each rank makes of rank 0's whole table object."""
    sent = [pickle.dumps(sr.nn.ShardedManifoldEmbedding(6, SPACE))]
    dist.broadcast_object_list(sent)
    return error_of(lambda: pickle.loads(sent[0]))


def from_meta(backend):
    """The device of the mesh and of Adam's state, once a table has left the meta device."""
    table = sr.nn.ShardedManifoldEmbedding(
        ROWS, SPACE, dist.new_group(backend=backend), device="meta"
    )
    if error := error_of(lambda: table.to_empty(device="cpu").reset_parameters()):
        return error, table.weight.is_meta
    optimizer = sr.SemiRiemAdam(table.parameters())
    table(torch.arange(ROWS)).sum().backward()
    optimizer.step()
    moment = optimizer.state[table.weight]["exp_avg"]
    return table.weight.device_mesh.device_type, moment.device_mesh.device_type


def moments_of_rank_0(folder):
    table = sr.nn.ShardedManifoldEmbedding(ROWS, SPACE)
    optimizer = sr.SemiRiemAdam(table.parameters())
    table(torch.arange(ROWS)).sum().backward()
    optimizer.step()
    if dist.get_rank() == 0:
        torch.save(optimizer.state_dict(), folder / "moments.pt")
    dist.barrier()
    saved = torch.load(folder / "moments.pt", weights_only=False)
    return error_of(lambda: optimizer.load_state_dict(saved))


def far_out():
    """The warnings about a float32 row, which rank 2 holds, beyond that dtype's range."""
    points = start(SPACE, ROWS)
    points[6, -1] = 1e9
    with warnings.catch_warnings(record=True, action="always") as found:
        sr.nn.ShardedManifoldEmbedding.from_pretrained(SPACE.projx(points).float(), SPACE)
    return sum("float64" in str(warning.message) for warning in found)


def scenarios(folder):
    warnings.filterwarnings("error", ".*ManifoldEmbedding")
    world, first, pair = dist.group.WORLD, dist.new_group([0]), dist.new_group([1, 2])
    for size, group in {3: world, **({2: pair} if dist.get_rank() else {})}.items():
        for case in CASES:
            yield f"{size} adam {case}", trained(group, "adam", case)
        yield f"{size} sgd uneven", trained(group, "sgd")
        yield f"{size} solver", solved(group)
        yield f"{size} accumulated", accumulated(group)
        resumed(group, folder, range(2, 4) if size == 3 else range(4, 6))
    yield "refusals", dict(refusals(pair if dist.get_rank() else first))
    for nonfinite in ("raise", "skip"):
        yield nonfinite, poisoned(nonfinite)
    yield "fsdp", beside_fsdp(world)
    yield "unused", with_unused_parameters()
    yield "largest", largest_tensor(folder)
    for kind in "sharded", "fsdp":
        yield f"reloaded {kind}", reloaded(folder, kind)
    yield "moments", moments_of_rank_0(folder)
    yield "unpickled", unpickled()
    yield "from meta", [from_meta(backend) for backend in ("cuda:gloo,cpu:gloo", "cuda:gloo")]
    yield "far out", far_out()

    table = Model(world).parts["table"]
    yield "look-ups", look_ups(table)
    table(torch.tensor([dist.get_rank(), 3, 3, 6])).sum().backward()
    yield "gradient", (table.weight.grad.is_sparse, table.weight.grad.to_dense())

    torch.manual_seed(0)
    with torch.device("meta"):
        table = sr.nn.ShardedManifoldEmbedding(ROWS, SPACE, padding_idx=5)
    table.to_empty(device="cpu").reset_parameters()
    yield "meta", (whole(table.double())[0], repr(sr.SemiRiemAdam(table.parameters())))
    with warnings.catch_warnings(record=True, action="always") as found:
        optimizer = sr.SemiRiemAdam([{"params": table.weight, "manifold": geoopt.Euclidean()}], 1)
        for _ in range(3):
            table(torch.arange(ROWS)).sum().backward()
            optimizer.step()
    yield "warnings", sum("have left" in str(warning.message) for warning in found)
    if dist.get_rank() == 0:  # Compiling takes each process two seconds.
        yield "compiled", compiled(first)


if __name__ == "__main__":
    record(scenarios)
