"""Maps of a space form with more axes than a page: where each point goes, and its time."""

import torch
from torch import Tensor

from torch_semiriem._geometry.quadric.quadric import Quadric
from torch_semiriem._geometry.space_form import SpaceForm
from torch_semiriem.manifolds.product import Product
from torch_semiriem.manifolds.pseudo_hyperbolic import PseudoHyperbolic
from torch_semiriem.plot._charts import one_sign, principal_axes, squeezed

# Shortest paths among all pairs take cubic time.
MAX_CHAINED = 1000
_STRESS_STEPS = 100
# Added to every distance, as a share of their mean, so that twins do not hide each other.
_ELBOW_ROOM = 0.25


def space_and_time(manifold: SpaceForm, points: Tensor) -> tuple[Tensor, Tensor]:
    """The spacelike and the timelike coordinates, each freed of the other's growth."""
    if isinstance(manifold, Product):
        parts = points.split([space.point_shape[0] for space in manifold.spaces], -1)
        places, times = zip(*map(space_and_time, manifold.spaces, parts), strict=True)
        return torch.cat(places, -1), torch.cat(times, -1)
    time, place = one_sign(manifold, points).split([manifold.p, manifold.q], -1)
    if not isinstance(manifold, Quadric):
        return place, time

    def direction(block: Tensor) -> Tensor:
        # A single axis has no room to turn in.
        unit = torch.nn.functional.normalize(block, dim=-1)
        return manifold.radius * unit[:, : 0 if block.shape[1] == 1 else None]

    if isinstance(manifold, PseudoHyperbolic):
        return squeezed(place, manifold.radius), direction(time)
    return direction(place), squeezed(time, manifold.radius)


def widest(rows: Tensor) -> Tensor:
    """The first two principal components, with zeros for those that do not exist."""
    centred = rows - rows.mean(0)
    return centred @ principal_axes(centred)


def chained(manifold: SpaceForm, points: Tensor) -> Tensor:
    """Places whose distances follow the shortest chains of `dissimilarity` between the points.

    A pair on the light cone is close by that measure however far apart its coordinates are, so
    no projection shows what was trained on it. The chains make it a metric, as in Isomap.
    """
    if len(points) > MAX_CHAINED:
        raise ValueError(
            f"view='chains' takes at most {MAX_CHAINED:,} points, got {len(points):,}; draw a "
            "part of them, or use view='map'"
        )
    apart = manifold.cdist(points, points, "dissimilarity")
    for via in range(len(points)):
        apart = apart.minimum(apart[:, via, None] + apart[via])
    apart = (apart / apart.mean().clamp_min(1e-300) + _ELBOW_ROOM).fill_diagonal_(0)

    # Classical scaling gives the start, and stress majorisation spreads what that overlays.
    gram = -apart.square() / 2
    gram = gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean()
    values, vectors = torch.linalg.eigh(gram)
    places = widest(vectors[:, -2:] * values[-2:].clamp_min(0).sqrt())
    places += 1e-3 * torch.randn(places.shape, generator=torch.Generator().manual_seed(0))
    weights = apart.pow(-2).fill_diagonal_(0)
    inverse = torch.linalg.pinv(weights.sum(1).diag() - weights, hermitian=True)
    for _ in range(_STRESS_STEPS):
        pull = (weights * apart / torch.cdist(places, places).clamp_min(1e-9)).fill_diagonal_(0)
        places = inverse @ (pull.sum(1, keepdim=True) * places - pull @ places)
    return widest(places)


def stretch(places: Tensor, pairs: Tensor) -> float:
    """The mean length of the edges over that of all pairs: near 1 if places ignore the edges."""
    lengths = (places[pairs[:, 0]] - places[pairs[:, 1]]).norm(dim=-1)
    return float(lengths.mean() / torch.pdist(places).mean())
