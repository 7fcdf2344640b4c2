"""From a graph to an embedding, in one call."""

import os
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_semiriem import _arguments
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.graph import _warm_start
from torch_semiriem.graph._learning import initial_points, loop
from torch_semiriem.graph._learning.checkpoint import Checkpoint
from torch_semiriem.graph._learning.model import Model
from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._learning.processes import Processes, joined
from torch_semiriem.graph._learning.schedule import recipe_for
from torch_semiriem.graph._scoring import CausalOrder, PointScorer, scorer_for
from torch_semiriem.graph.data import Graph, as_graph
from torch_semiriem.graph.embedding import Embedding
from torch_semiriem.graph.loss import loss_for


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
    likelihood: str | None = None,
    init: Embedding | None = None,
) -> Embedding:
    """Embed a graph, so that each node's neighbours rank before all other nodes.

    It trains `SemiRiemAdam` on `ranking_loss`. The defaults suit the graph and the space, and aim
    at reconstruction; `compare(task="predict")` finds those that predict new edges.

    Args:
        graph: Anything that `as_graph` takes.
        space: Minkowski space, a quadric or a `Product`.
        seed: On the CPU, the same seed gives the same points on any number of threads. On CUDA
            that also takes `torch.use_deterministic_algorithms(True)`.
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
        hard: On a large graph, the last share of the run that also samples hard negatives.
        distributed: Under `torchrun` or in a process group, share the work. Every process must
            then make the same call, and gets the same result.
        likelihood: What an edge means. "nearness": a low interval. "order": the target is in the
            source's future, transitively. "fermi-dirac": it is near and a little later, which
            allows cycles. By default the order where a directed graph has one, else nearness.
        init: Continue from these points, matched by name. The other nodes are placed first. Its
            dtype and likelihood are the defaults, and so is its `recipe` unless you give one.

    Raises:
        ValueError: If the graph has no edge, or the checkpoint is of another run.

    Example:
        >>> ring = [(node, (node + 1) % 8) for node in range(8)]
        >>> embedding = sr.graph.embed(ring, sr.Minkowski(1, 2), epochs=50)
        >>> sorted(name for name, _ in embedding.nearest(0, 2))
        [1, 7]
    """
    graph = as_graph(graph) if init is None else _warm_start.checked_graph(init, graph, space)
    if init is not None:
        dtype = dtype or torch.promote_types(init.points.dtype, torch.float32)
        if init.directed == graph.directed and likelihood in (None, init.likelihood):
            likelihood = init.likelihood
            if init.recipe and sharpness is None and not time_decay:
                earlier: dict[str, Any] = init.recipe
                sharpness, time_decay = earlier.get("sharpness"), earlier.get("time_decay", 0.0)
    scorer = scorer_for(space, graph.directed, likelihood)
    loss = loss_for(scorer, graph, sharpness)
    sharpness = int(sharpness or scorer.sharpness)
    recipe = recipe_for(loss, sharpness, time_decay, seed, epochs, lr, batch_size, hard)
    _arguments.choice("dtype", dtype, (None, torch.float32, torch.float64))
    # In torch 2.9, `get_default_device` fails once the default has been reset.
    device = torch.empty(0).device if device is None else torch.device(device)
    _warn_of_a_cycle(scorer, graph)
    with loop.plain_autograd(device), joined(distributed, device) as processes:
        shape, dtype = (len(graph.names), *space.point_shape), dtype or torch.float32
        model = Model(space, loss, recipe, torch.empty(shape, dtype=dtype, device=device))
        saved = _start(model, graph, scorer, init, checkpoint, processes)
        _train(model, processes, saved, progress and processes.rank == 0)
    fields = graph.names, model.points, space, graph.directed
    trained = {"sharpness": sharpness, "time_decay": recipe.time_decay}
    nodes: dict[str, Any] = {"labels": graph.labels, "sides": graph.sides}
    return Embedding(*fields, likelihood=scorer.name, recipe=trained, **nodes)


def _warn_of_a_cycle(scorer: PointScorer, graph: Graph) -> None:
    if isinstance(scorer, CausalOrder) and (edge := Neighbours.of(graph).cyclic_edge):
        warnings.warn(
            f"the edge from {graph.names[edge[0]]!r} to {graph.names[edge[1]]!r} lies on a cycle, "
            f"which the causal order of {scorer.space} cannot hold whole. Pass likelihood="
            "'fermi-dirac' (--likelihood fermi-dirac), which keeps direction and allows cycles",
            stacklevel=3,
        )


def _start(
    model: Model,
    graph: Graph,
    scorer: PointScorer,
    init: Embedding | None,
    path: str | os.PathLike[str] | None,
    processes: Processes,
) -> Checkpoint | None:
    """Give `model` its points: those of the checkpoint, or of `init`, or a fresh layout."""
    settings = _settings(graph, model, scorer.name, init)
    saved = None if path is None else Checkpoint(Path(path), settings)
    if saved:
        saved.restore(model)
    processes.require_same({**settings, "epoch": model.epoch})
    if model.epoch == 0:
        fresh = initial_points.start(
            model.space, model.loss.graph, model.recipe, scorer.has_direction
        )
        model.points.detach().copy_(fresh)
        if init is not None:
            _warm_start.take_over(model, init, graph)
    return saved


def _settings(
    graph: Graph, model: Model, likelihood: str, init: Embedding | None
) -> dict[str, Any]:
    """What tells this run from every other."""
    lists = model.loss.graph
    is_default = likelihood == scorer_for(model.space, graph.directed).name
    return {
        "nodes": lists.count,
        "pairs": zlib.crc32(np.concatenate([lists.starts, lists.ends], dtype=np.int64).data),
        "weights": zlib.crc32(lists.lighter.data),
        "directed": graph.directed,
        "space": repr(model.space),
        "likelihood": None if is_default else likelihood,
        "init": None if init is None else zlib.crc32(init._table.contiguous().numpy().data),
        "dtype": str(model.points.dtype),
        **model.recipe._asdict(),
    }


def _train(model: Model, processes: Processes, saved: Checkpoint | None, progress: bool) -> None:
    def advance() -> float:
        loss = model.advance(processes)
        if saved and processes.rank == 0:
            saved.save_if_due(model)
        return loss

    epochs = range(model.epoch, model.recipe.epochs)
    if saved and progress and epochs.start:
        where = f"{saved.path}, after epoch {epochs.start} of {epochs.stop}"
        print(f"resuming from {where}", file=sys.stderr)
    loop.run(advance, epochs, f"training in {model.space}", progress)
