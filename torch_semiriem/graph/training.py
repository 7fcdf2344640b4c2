"""From a graph to an embedding, in one call."""

import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph import _files
from torch_semiriem.graph._learning import team
from torch_semiriem.graph._learning.order_loss import OrderLoss
from torch_semiriem.graph._learning.run import Recipe, Run, defaults
from torch_semiriem.graph.data import as_graph
from torch_semiriem.graph.embedding import Embedding
from torch_semiriem.graph.loss import loss_for

_SECONDS_BETWEEN_CHECKPOINTS = 5


def embed(
    graph: Any,
    space: SpaceForm,
    *,
    seed: int = 0,
    epochs: int | None = None,
    dtype: torch.dtype | None = None,
    device: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    lr: float | None = None,
    batch_size: int | None = None,
    sharpness: int | None = None,
    time_decay: float = 0.0,
    hard: float = 1.0,
    distributed: bool = True,
) -> Embedding:
    """Give each node a point, so that its neighbours rank before all other nodes.

    It trains `SemiRiemAdam` on `ranking_loss`. The defaults suit the graph and the space, and aim
    at reconstruction; `compare(task="predict")` finds those that predict new edges.

    Args:
        graph: Anything that `as_graph` takes.
        space: Minkowski space, a quadric or a `Product`. If it has a causal order, a directed
            edge (u, v) puts u before v.
        seed: The same seed gives the same points, on any number of threads.
        epochs: How often each node ranks the others.
        dtype: float32, the default, or float64.
        device: Defaults to torch's default.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.
        progress: Report on standard error.
        lr: The highest learning rate. It is reached after a quarter of the run, and falls to 0 over
            the second half. Its unit is 1/4 of a curved space's radius, or 1/2 if hyperbolic.
        batch_size: The most nodes that rank in one step.
        sharpness: As in `ranking_loss`.
        time_decay: Weight decay on the time axes alone, which keeps them from overfitting.
        hard: On a large graph, the last share of the run in which negatives are also hard ones.
        distributed: Under `torchrun` or in a process group, share the work. Every process must
            then make the same call, and gets the same result.

    Raises:
        ValueError: If the graph has no edge, or the checkpoint is of another run.
    """
    graph = as_graph(graph)
    loss = loss_for(space, graph, sharpness)
    given = {"epochs": epochs, "lr": lr, "batch_size": batch_size}
    chosen = defaults(loss) | {name: value for name, value in given.items() if value is not None}
    recipe = Recipe(
        _arguments.integer("seed", seed),
        _arguments.integer("epochs", chosen["epochs"], at_least=1),
        _arguments.number("lr", chosen["lr"], positive=True),
        _arguments.integer("batch_size", chosen["batch_size"], at_least=1),
        loss.sharpness,
        _arguments.number("time_decay", time_decay),
        1.0 if hard == 1 else _arguments.number("hard", hard, below=1),
    )
    _arguments.choice("dtype", dtype, (None, torch.float32, torch.float64))
    device = torch.get_default_device() if device is None else torch.device(device)
    if isinstance(loss, OrderLoss) and (edge := loss.graph.cyclic_edge):
        warnings.warn(
            f"the edge from {graph.names[edge[0]]!r} to {graph.names[edge[1]]!r} lies on a cycle, "
            f"which the causal order of {space} cannot hold whole. A space without that order, "
            "such as hyperbolic or anti-de-sitter, reads an edge as nearness",
            stacklevel=2,
        )
    path = None if checkpoint is None else Path(checkpoint)
    # The caller may be in any mode, and training needs plain autograd in full precision.
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
        team.joined(distributed, device) as crew,
    ):
        run = Run(graph, loss, recipe, dtype or torch.float32, device)
        _train(run, crew, path, progress and crew.rank == 0)
    points = run.points.detach().as_subclass(Tensor)
    return Embedding(graph.names, points, space, graph.directed)


def _train(run: Run, crew: team.Team, path: Path | None, progress: bool) -> None:
    from tqdm import tqdm

    if path is not None:
        _files.require_writable(path)
        if path.exists():
            run.load(path)
    crew.require_same({**run.settings, "epoch": run.epoch})
    epochs, due = run.recipe.epochs, 0.0
    if progress and run.epoch:
        print(f"resuming from {path}, after epoch {run.epoch} of {epochs}", file=sys.stderr)
    with tqdm(None, "starting", epochs, initial=run.epoch, disable=not progress) as bar:
        if run.epoch == 0:
            run.lay_out()
        bar.set_description_str("compiling (seconds, at first use only)")
        while run.epoch < epochs:
            bar.set_postfix_str(f"loss {run.advance(crew):.4f}", refresh=False)
            bar.set_description_str(f"training in {run.loss.space}", refresh=False)
            bar.update()
            is_due = time.monotonic() >= due or run.epoch == epochs
            if path is not None and crew.rank == 0 and is_due:
                run.save(path)
                due = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS
