"""Where the points start: a smooth layout of the graph in space, and almost no time.

Where edges lead forward in a time that closes, the points start round its circle.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem._kernels.cpu.toolkit import threads
from torch_semiriem.graph import _spaces
from torch_semiriem.graph._learning.neighbours import Neighbours
from torch_semiriem.graph._learning.schedule import Recipe

# The root mean square distance from the origin, and each axis's noise, in the scale of steps.
_SPREAD, _NOISE = 3.4, 0.05
# In hyperbolic space branches can pass each other only near the origin, so all start there.
_HYPERBOLIC_SHARE = 0.1
_MOST_ROUNDS, _STEPS_A_ROUND = 20, 30
# The share of a step that moves. A whole one would flip the two sides of a tree for ever.
_MOVING = 0.9
# So many entries of the walk repay waking a thread.
_ENTRIES_A_PIECE = 1 << 15
# The angle by which an edge would like to advance. Every cycle of three to seven then winds once.
_ANGLE_OF_AN_EDGE, _PHASE_STEPS = 1.2, 100


def start(
    space: SpaceForm, graph: Neighbours, recipe: Recipe, has_direction: bool = False
) -> Tensor:
    """Points in float64. A short run gets a rough layout."""
    random = np.random.default_rng(recipe.seed)
    timelike, spacelike = _spaces.axes(space)
    places = random.normal(0, _NOISE, (graph.count, len(timelike) + len(spacelike)))
    if len(spacelike):
        rounds = min(_MOST_ROUNDS, -(-recipe.epochs // 10))
        layout = _smooth_layout(graph, len(spacelike), rounds, random)
        places[:, : len(spacelike)] += layout * (_SPREAD * (3 / len(spacelike)) ** 0.5)
    share = _HYPERBOLIC_SHARE if _spaces.is_hyperbolic(space) else 1
    vectors = torch.from_numpy(places * share * _spaces.scales(space).step)
    base, vectors = _spaces.origin(space), vectors @ torch.cat([spacelike, timelike])
    if has_direction and (period := space._time_period()) < math.inf:
        times = torch.from_numpy(_turns(graph, random) * period)
        base = space.expmap(base, times[:, None] * timelike)
        vectors = space.proju(base, vectors)
    return space.expmap(base, vectors)


def _turns(graph: Neighbours, random: np.random.Generator) -> np.ndarray:
    """Each node's share of a turn: the phase of the magnetic Laplacian's lowest eigenvector.

    No small step changes how often a cycle winds round time, so the start has to settle that.
    """
    back = graph.matrix * np.exp(-1j * _ANGLE_OF_AN_EDGE)
    both = back + back.conj().T
    degrees = np.bincount(graph.edges.ravel(), minlength=graph.count).clip(1)
    phases = np.exp(2j * np.pi * random.random(graph.count))
    for _ in range(_PHASE_STEPS):
        phases += both @ phases / degrees
    return np.angle(phases) / (2 * np.pi)


def _smooth_layout(
    graph: Neighbours, axes: int, rounds: int, random: np.random.Generator
) -> np.ndarray:
    """Uncorrelated coordinates, each uniform from -1 to 1, that change little along edges.

    This is the power iteration for a spectral layout. Replacing values by their ranks keeps it
    from gathering on a small component or a long tail, as eigenvectors do.
    """
    x = random.standard_normal((graph.count, axes), np.float32)
    even = np.linspace(-1, 1, graph.count, dtype=np.float32)
    cuts = graph.walk.indptr.searchsorted(range(0, graph.walk.nnz, _ENTRIES_A_PIECE))
    pieces = [graph.walk[first:last] for first, last in itertools.pairwise([*cuts, graph.count])]
    for _ in range(rounds):
        for _ in range(_STEPS_A_ROUND):
            x[:] += _MOVING * (threads.concatenated(lambda i: pieces[i] @ x, len(pieces)) - x)
        # Gram-Schmidt, without BLAS, whose sums depend on the number of threads.
        columns = np.array(x.T, np.float64, order="C")
        for axis, column in enumerate(columns):
            column -= column.mean()
            for earlier in columns[:axis]:
                column -= earlier * ((earlier * column).sum() / ((earlier**2).sum() or 1))
            x[column.argsort(kind="stable"), axis] = even
    return x
