"""References for the quadrics that share no code with the package."""

import mpmath
import numpy as np
import torch
from scipy.integrate import solve_ivp

import torch_semiriem as sr

mpmath.mp.dps = 80

QUADRICS = [
    sr.Hyperbolic(3),
    sr.PseudoHyperbolic(3, 2),
    sr.AntiDeSitter(3, radius=2.0),
    sr.PseudoSphere(2, 3, radius=0.5),
    sr.DeSitter(3),
]


def signs(space):
    return torch.tensor([-1.0] * space.p + [1.0] * space.q, dtype=torch.float64)


def level(space):
    """The value of <x,x>."""
    return space.radius**2 * (1 if isinstance(space, sr.PseudoSphere) else -1)


def blocks(space):
    """The slices of the round block and of the free block."""
    time, place = slice(0, space.p), slice(space.p, None)
    return (place, time) if level(space) > 0 else (time, place)


def far_points(space, count, distance, dtype):
    """Points that lie `distance` radii from the origin's circle, in random directions."""
    x = torch.randn(count, space.p + space.q, dtype=torch.float64)
    free = blocks(space)[1]
    x[:, free] *= space.radius * np.sinh(distance) / x[:, free].norm(dim=-1, keepdim=True)
    return space.projx(space.projx(x).to(dtype))


def unit_tangents(space, x):
    """Tangent vectors of companion length 1, in float64, with no preferred direction."""
    basis = space.frame(space.projx(x.double()))[0]
    weights = torch.nn.functional.normalize(
        torch.randn(basis.shape[:-1], dtype=basis.dtype), dim=-1
    )
    return (weights[..., None] * basis).sum(-2)


def exact_product(space, u, v):
    return mpmath.fsum(float(sign) * a * b for sign, a, b in zip(signs(space), u, v, strict=True))


def exact_point(space, x):
    """The point that a stored one stands for: its free block, and its round block's direction."""
    x = [mpmath.mpf(value) for value in x.tolist()]
    round_block, free = blocks(space)
    height = mpmath.sqrt(mpmath.mpf(space.radius) ** 2 + mpmath.fsum(s**2 for s in x[free]))
    scale = height / mpmath.norm(x[round_block])
    x[round_block] = [t * scale for t in x[round_block]]
    return x


def exact_cosine(space, x, y):
    return exact_product(space, exact_point(space, x), exact_point(space, y)) / level(space)


def exact_dist(space, x, y):
    a = exact_cosine(space, x, y)
    angle = (
        mpmath.acosh(a) if a >= 1 else mpmath.acos(a) if a >= -1 else mpmath.pi + mpmath.acosh(-a)
    )
    return float(space.radius * angle)


def integrated_geodesic(space, x, u, v):
    """The end of the geodesic and the transport of `v`, from their differential equations."""
    metric, c = signs(space).numpy(), level(space)

    def slope(_, state):
        x, u, v = state.reshape(3, -1)
        return np.concatenate([u, -x * (u * metric @ u) / c, -x * (u * metric @ v) / c])

    start = torch.cat([x, u, v]).numpy()
    end = solve_ivp(slope, (0, 1), start, method="DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    y, _, carried = torch.tensor(end).reshape(3, -1)
    return y, carried
