"""Embed a binary tree in hyperbolic space, with the embedding table sharded over processes.

    torchrun --standalone --nproc-per-node 2 examples/sharded.py --checkpoint run

Run it again with more --steps and any number of processes, and it resumes from the checkpoint.
"""

import argparse
import os
import pathlib
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_semiriem as sr

BATCH, NEGATIVES = 256, 10


class Tree(torch.nn.Module):
    """Node i has the parent (i - 1) // 2, which should be nearer than random nodes are."""

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self.table = sr.nn.ShardedManifoldEmbedding(nodes, sr.Hyperbolic(5))

    def forward(self, children: torch.Tensor) -> torch.Tensor:
        negatives = torch.randint(self.table.num_embeddings, (len(children), NEGATIVES))
        points = self.table(torch.cat([children, (children - 1) // 2, negatives], 1))
        distances = self.table.manifold.dist(points[:, :1], points[:, 1:])
        return -(-distances).log_softmax(1)[:, 0].mean()


def snapshot(model: Tree, optimizer: sr.SemiRiemAdam, step: int) -> dict[str, Any]:
    model_state, optimizer_state = get_state_dict(model, optimizer)
    return {"model": model_state, "optimizer": optimizer_state, "step": step}


def resume(model: Tree, optimizer: sr.SemiRiemAdam, folder: pathlib.Path) -> int:
    state = snapshot(model, optimizer, 0)
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    return state["step"]


def train(options: argparse.Namespace) -> None:
    rank, size = dist.get_rank(), dist.get_world_size()
    model = Tree(options.nodes)
    optimizer = sr.SemiRiemAdam(model.parameters(), lr=0.1)
    has_checkpoint = options.checkpoint and (options.checkpoint / ".metadata").exists()
    start = resume(model, optimizer, options.checkpoint) if has_checkpoint else 0

    for step in range(start + 1, options.steps + 1):
        torch.manual_seed(step * size + rank)
        optimizer.zero_grad()
        loss = model(torch.randint(1, options.nodes, (BATCH, 1)))
        loss.backward()
        optimizer.step()
        if rank == 0 and (step % 50 == 0 or step in (start + 1, options.steps)):
            print(f"step {step}: loss {loss.item():.3f}", flush=True)
    if options.checkpoint and options.steps > start:
        dcp.save(snapshot(model, optimizer, options.steps), checkpoint_id=options.checkpoint)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nodes", type=int, default=1023)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument(
        "--checkpoint", type=pathlib.Path, help="a folder to resume from and save to"
    )
    options = parser.parse_args(argv)
    if options.nodes < 2:
        parser.error(f"--nodes must be at least 2, got {options.nodes}")
    if not dist.is_torchelastic_launched():
        parser.error("start it with: torchrun --standalone --nproc-per-node 2 examples/sharded.py")
    dist.init_process_group("gloo")
    try:
        train(options)
        # Let the last collective finish on every rank before the group is torn down.
        dist.barrier()
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
    # gloo's threads outlive the group, and abort the process if they free a tensor while Python
    # shuts down. Everything is saved and flushed, so skip the shutdown.
    os._exit(0)
