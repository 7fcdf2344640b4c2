"""The laws that `check_manifold` tests. Each raises `Violation` at the first that is broken."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_semiriem.checks._manifold_sample import Sample, Violation

# How often a test step is quartered before its geodesic is taken not to exist.
_SHORTENINGS = 4


def projections(s: Sample) -> None:
    m, x = s.manifold, s.x
    s.on_manifold("random points", x)
    s.same("projx must leave a valid point as it is", m.projx(x), x)
    s.on_manifold("projx of a nearby point", m.projx(x + s.ambient()))
    s.tangent("the result of proju", x, s.u)
    s.same("proju must leave a tangent vector as it is", m.proju(x, s.u), s.u)


def products(s: Sample) -> None:
    m, x, u, v = s.manifold, s.x, s.u, s.v
    square = m.inner(x, u)
    s.holds("inner must be positive", (square > 0) | (s.dot(u, u) == 0))
    size = float(square.maximum(m.inner(x, v)).max())
    for name in ("scalar_product", "inner"):
        form = getattr(m, name)
        both = form(x, u, v)
        s.same(f"{name} must be symmetric", form(x, v, u), both, size)
        s.same(f"{name} must be bilinear", form(x, u, 2 * v - u), 2 * both - form(x, u), size)
        kept = both.reshape(-1, *[1] * m.ndim)
        s.same(f"{name} must honour keepdim", form(x, u, v, keepdim=True), kept, size)


def frames(s: Sample) -> None:
    m, x = s.manifold, s.x
    basis, signs = m.frame(x)
    _orthonormal(s, "the frame", basis, signs)
    _orthonormal(s, "a random frame", *m.frame(x, random=True, generator=s.generator))
    gram = _gram(m.inner, x, basis)
    squares = gram.diagonal(dim1=-2, dim2=-1)
    s.same("the frame must be orthogonal under inner", gram, squares.diag_embed())
    # Near a degenerate point the companion is floored, which can only lengthen a vector.
    s.holds("inner must not be smaller than |scalar_product|", squares >= signs.abs() - s.exact)
    parts = m.inner(x[:, None], basis, s.u[:, None]) / squares
    s.same("the frame must span the tangent space", _combine(parts, basis), s.u)
    flipped = _combine(signs * parts, basis)
    s.same("flip must reverse the timelike part", m.flip(x, s.u), flipped, s.step)
    counts = tuple(int((signs[0] == sign).sum()) for sign in (0, -1, 1))
    s.holds(f"signature must count the frame's signs, {counts}", m.signature(x[0]) == counts)


def gradients(s: Sample) -> None:
    m, x = s.manifold, s.x
    slope, size = s.dot(s.egrad, s.u), s.step**2
    gradient = m.egrad2rgrad(x, s.egrad)
    s.tangent("the result of egrad2rgrad", x, gradient)
    s.same("inner(x, egrad2rgrad(x, g), u) must be g·u", m.inner(x, gradient, s.u), slope, size)
    if not s.is_degenerate():
        product = m.scalar_product(x, m.semi_grad(x, s.egrad), s.u)
        s.same("scalar_product(x, semi_grad(x, g), u) must be g·u", product, slope, size)
        return
    try:
        m.semi_grad(x, s.egrad)
    except ValueError:
        return
    raise Violation("semi_grad must raise ValueError where the scalar product is degenerate")


def retraction(s: Sample) -> None:
    _step(s, "retr")
    for length in (1e3, 1e6, torch.finfo(s.x.dtype).max ** 0.75):
        end = s.manifold.retr(s.x, s.u * (length / s.step))
        finite = end.flatten(1).isfinite().all(-1)
        s.on_manifold("a finite result of retr after a huge step", end[finite])


def geodesics(s: Sample) -> None:
    _leave_out_nearly_degenerate_points(s)
    if not _shorten_to_geodesics(s):
        return
    m, x, u, v = s.manifold, s.x, s.u, s.v
    end, carried = _step(s, "expmap")
    middle, heading = m.expmap_transp(x, u / 2, u / 2)
    law = "a geodesic must continue along its transported velocity"
    s.same(law, m.expmap(middle, heading), end)

    def bending(w: Tensor) -> Tensor:
        return s.acceleration(lambda t: m.expmap(x, t * w))

    turning = s.velocity(lambda t: m.expmap_transp(x, t * u, v)[1])
    law = "expmap_transp must be parallel for the connection whose geodesics expmap follows"
    s.same(law, turning, bending((u + v) / 2) - bending((u - v) / 2), s.step, rough=True)
    if _follows_scalar_product(s, end):
        size = float(m.inner(x, v).max())
        law = "expmap_transp must keep scalar_product"
        s.same(law, m.scalar_product(end, carried), m.scalar_product(x, v), size)
    if (velocity := _optional(m.logmap, x, end)) is not None:
        s.same("logmap must invert expmap", velocity, u, s.size)
    if (direct := _optional(m.transp, x, end, v)) is not None:
        s.same("transp must agree with expmap_transp", direct, carried)


def hessian(s: Sample) -> None:
    """For the cost `g·(y - x) + (a·(y - x))²/2`, whose Euclidean Hessian is `a aᵀ`."""
    m, x, a = s.manifold, s.x, s.ambient() / s.step
    size = s.step**2

    def form(first: Tensor, second: Tensor) -> Tensor:
        ehess = _combine(s.dot(a, first)[:, None], a[:, None])
        converted = m.ehess2rhess(x, s.egrad / s.step * s.size, ehess, first)
        s.tangent("the result of ehess2rhess", x, converted)
        return m.inner(x, converted, second)

    def along(step: Callable[[Tensor, Tensor], Tensor]) -> None:
        bending = s.acceleration(lambda t: step(x, t * s.u))
        second = s.dot(a, s.u) ** 2 + s.dot(s.egrad, bending) / s.step * s.size
        law = "ehess2rhess must give the second derivative along retr or expmap, curvature included"
        s.same(law, form(s.u, s.u), second, size, rough=True)

    s.same("the Hessian must be symmetric", form(s.u, s.v), form(s.v, s.u), size)
    try:
        along(m.retr)
    except Violation:
        along(m.expmap)


def calls(s: Sample) -> None:
    """Each method broadcasts one point against a batch of vectors, and changes neither."""
    m, point = s.manifold, s.x[0]
    vectors = [m.proju(point.expand_as(s.x).clone(), s.ambient()) for _ in range(3)]
    for name, count in METHODS.items():
        arguments = [tensor.clone() for tensor in (point, *vectors[:count])]
        together = _results(getattr(m, name)(*arguments))
        for now, before in zip(arguments, (point, *vectors), strict=False):
            s.holds(f"{name} must not change its arguments", now.equal(before))
        alone = _results(getattr(m, name)(point.clone(), *(w[-1].clone() for w in vectors[:count])))
        for batch, single in zip(together, alone, strict=True):
            s.holds(f"{name} must keep the dtype", batch.dtype == point.dtype)
            size = s.step if single.dim() else s.step**2
            s.same(f"{name} must broadcast", batch[-1] if count else batch, single, size)


LAWS = (projections, products, frames, gradients, retraction, geodesics, hessian, calls)
# The methods that are defined at every point, and how many vectors each takes.
METHODS = {
    "projx": 0,
    "proju": 1,
    "flip": 1,
    "egrad2rgrad": 1,
    "retr": 1,
    "scalar_product": 2,
    "inner": 2,
    "retr_transp": 2,
    "ehess2rhess": 3,
}


def _step(s: Sample, name: str) -> tuple[Tensor, Tensor]:
    """What `retr` and `expmap` have in common. Returns the end of the step and `v` there."""
    x, u, v = s.x, s.u, s.v
    step, carry = getattr(s.manifold, name), getattr(s.manifold, f"{name}_transp")
    end = step(x, u)
    s.on_manifold(f"the result of {name}", end)
    s.same(f"{name} must leave a point in place for a zero step", step(x, 0 * u), x)
    velocity = s.velocity(lambda t: step(x, t * u))
    s.same(f"{name}(x, t u) must start with the velocity u", velocity, u, s.step, rough=True)
    same_end, carried = carry(x, u, v)
    s.same(f"{name}_transp must end where {name} does", same_end, end)
    s.tangent(f"the vector that {name}_transp carries", end, carried)
    s.same(f"{name}_transp must keep a vector for a zero step", carry(x, 0 * u, v)[1], v)
    return end, carried


def _leave_out_nearly_degenerate_points(s: Sample) -> None:
    """Where the companion is floored, geodesics may end too soon to be tested."""
    squares = s.manifold.inner(s.x[:, None], s.manifold.frame(s.x)[0])
    regular = (squares <= 1 + s.exact).all(-1)
    if regular.any():
        s.x, s.u, s.v = s.x[regular], s.u[regular], s.v[regular]


def _shorten_to_geodesics(s: Sample) -> bool:
    """Shorten `u` until its geodesics exist, with room to spare. Degenerate points need none."""
    for _ in range(_SHORTENINGS):
        try:
            s.manifold.expmap(s.x, 2 * s.u)
        except ValueError as error:
            if s.is_degenerate():
                return False
            s.u, s.v, failure = s.u / 4, s.v / 4, error
        else:
            return True
    raise failure


def _follows_scalar_product(s: Sample, end: Tensor) -> bool:
    """Whether `expmap` belongs to `scalar_product`; a space may take its steps from another."""
    try:
        embedded = s.manifold.embedded_geodesic(s.x, s.u)
    except ValueError:
        return False
    return not s.is_degenerate() and bool((embedded - end).abs().max() <= s.exact * s.step)


def _orthonormal(s: Sample, name: str, basis: Tensor, signs: Tensor) -> None:
    s.tangent(name, s.x[:, None], basis)
    gram = _gram(s.manifold.scalar_product, s.x, basis)
    s.same(f"{name} must be orthonormal under scalar_product", gram, signs.diag_embed(), 1.0)


def _gram(form: Callable[..., Tensor], x: Tensor, basis: Tensor) -> Tensor:
    return form(x[:, None, None], basis[:, :, None], basis[:, None])


def _combine(weights: Tensor, basis: Tensor) -> Tensor:
    return torch.einsum("bi,bi...->b...", weights, basis)


def _optional(method: Callable[..., Tensor], *arguments: Tensor) -> Tensor | None:
    try:
        return method(*arguments)
    except NotImplementedError:
        return None


def _results(result: Any) -> tuple[Tensor, ...]:
    return result if isinstance(result, tuple) else (result,)
