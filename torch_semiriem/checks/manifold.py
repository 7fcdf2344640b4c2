"""A test of a manifold's methods against each other, for people who write their own."""

import torch
from torch import Tensor

from torch_semiriem import _arguments
from torch_semiriem._geometry.base import SemiRiemannianManifold
from torch_semiriem.checks._manifold_laws import LAWS
from torch_semiriem.checks._manifold_sample import Sample, Violation

_POINTS = 3
# Far enough from the origin to be generic, and near enough for float32 to resolve differences.
_SPREAD = 0.3


def check_manifold(
    manifold: SemiRiemannianManifold,
    x: Tensor | None = None,
    *,
    dtype: torch.dtype | None = None,
    seed: int = 0,
) -> None:
    """Test that a manifold keeps the laws that the optimizers rely on.

    It covers projections, both products, frames, gradients, the retraction, geodesics, transport,
    the Hessian, broadcasting, and that no method changes its arguments. Identities must hold to
    half the digits of the dtype, finite differences to a quarter. Torch's random state is left
    alone.

    Args:
        manifold: The manifold.
        x: Points to test at; by default three random ones near the origin.
        dtype: Defaults to that of `x`, or to float64, in which the test is sharpest.
        seed: Chooses the points and the vectors.

    Raises:
        AssertionError: Listing each law that is broken, and by how much.
    """
    if not isinstance(manifold, SemiRiemannianManifold):
        raise TypeError(f"manifold must be a SemiRiemannianManifold instance, got {manifold!r}")
    generator = torch.Generator().manual_seed(_arguments.integer("seed", seed))
    shape = manifold.point_shape
    if x is None:
        dtype = dtype or torch.float64
        x = manifold.random(_POINTS, *shape, std=_SPREAD, dtype=dtype, generator=generator)
    else:
        manifold._validate(x)
        manifold.assert_check_point_on_manifold(x)
        if x.numel() == 0:
            raise ValueError(f"x must hold at least one point, got the shape {tuple(x.shape)}")
    points = x.detach().as_subclass(Tensor).to(dtype or x.dtype).reshape(-1, *shape)

    broken, cause = [], None
    for law in LAWS:
        try:
            with torch.no_grad():
                law(Sample(manifold, points, generator))
        except Violation as violation:
            broken.append(str(violation))
        except Exception as error:
            broken.append(f"the test of {law.__name__} raised {type(error).__name__}: {error}")
            cause = cause or error
    if broken:
        lines = "".join(f"\n- {line}" for line in dict.fromkeys(broken))
        raise AssertionError(
            f"{manifold} fails check_manifold in {points.dtype}:{lines}"
        ) from cause
