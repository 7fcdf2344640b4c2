"""Takes the geometric methods of a space through torch's transforms, and compares with eager."""

import torch
from torch.func import jacfwd, jacrev, vmap
from torch.testing import assert_close

from tests import device
from tests.catalogue import points, tangents

# Each method's arguments: points x and y, tangent vectors u and v at x, and an ambient vector g.
EVERYWHERE = {
    **dict.fromkeys(["scalar_product", "inner", "expmap_transp", "retr_transp"], "xuv"),
    **dict.fromkeys(["transp_follow_expmap", "transp_follow_retr"], "xuv"),
    **dict.fromkeys(["norm", "component_inner", "flip", "expmap", "retr"], "xu"),
    **dict.fromkeys(["egrad2rgrad", "semi_grad", "proju"], "xg"),
    **{"ehess2rhess": "xggu", "embedded_geodesic": "xu", "projx": "y", "frame": "x"},
    **{"logmap": "xy", "transp": "xyv"},
}
ON_SPACE_FORMS = {
    **dict.fromkeys(["interval", "dist", "dist2", "dissimilarity", "cdist"], "xy"),
    **{"expmap0": "g", "logmap0": "x", "dist0": "x"},
    **{"translate": "xy", "ambient_product": "xg", "inner0": "g"},
    **{"transp0back": "xu", "transp0": "yg"},
    "translate_back": lambda space, x, y, *_: space.translate(x, y, inverse=True),
    "has_geodesic": lambda space, x, y, *_: space.has_geodesic(x, y) * space.inner0(y),
}


class Calls(torch.nn.Module):
    """Calls many methods, so that one trace covers them all.

    `calls` maps a name to the letters of that method's arguments, or to a function of all five.
    """

    def __init__(self, space, calls):
        super().__init__()
        self.space, self.calls = space, calls

    def forward(self, x, y, u, v, g):
        given, results = {"x": x, "y": y, "u": u, "v": v, "g": g}, {}
        for name, call in self.calls.items():
            if isinstance(call, str):
                found = getattr(self.space, name)(*(given[letter] for letter in call))
            else:
                found = call(self.space, x, y, u, v, g)
            for index, part in enumerate(found if isinstance(found, tuple) else (found,)):
                results[f"{name}[{index}]"] = part
        return results


def inputs(space, dtype=torch.float64):
    x = points(space, 2, dtype=dtype)
    step, u, v = (tangents(space, x, length=0.2) for _ in range(3))
    return x, space.retr(x, step), u, v, 0.3 * torch.randn_like(x)


def check_vmap(module):
    batches = inputs(module.space), inputs(module.space)
    found = vmap(module)(*map(torch.stack, zip(*batches, strict=True)))
    for row, batch in enumerate(batches):
        assert_close({name: value[row] for name, value in found.items()}, module(*batch))


def check_derivatives(module):
    """First and second derivatives along a line, in every nesting, against finite differences."""
    start = inputs(module.space)
    slopes = [torch.randn_like(part) for part in start]
    sums = {name: torch.randn(value.shape).double() for name, value in module(*start).items()}

    def along(t):
        found = module(*(part + t * slope for part, slope in zip(start, slopes, strict=True)))
        return torch.stack([(sums[name] * value).sum() for name, value in found.items()])

    def named(values):
        return dict(zip(sums, values, strict=True))

    zero, step = torch.zeros((), dtype=torch.float64), 1e-6
    first = (along(zero + step) - along(zero - step)) / (2 * step)
    second = (jacrev(along)(zero + step) - jacrev(along)(zero - step)) / (2 * step)
    for inner in (jacfwd, jacrev):
        for outer in (jacfwd, jacrev):
            found = outer(lambda t, inner=inner: (inner(along)(t),) * 2, has_aux=True)(zero)
            assert_close((named(found[1]), named(found[0])), (named(first), named(second)),
                         rtol=1e-5, atol=1e-6)  # fmt: skip


def check_export(module):
    exported = torch.export.export(module, inputs(module.space)).module()
    other = inputs(module.space)
    assert_close(exported(*other), module(*other))


def check_compile(module):
    torch.compiler.reset()
    given = inputs(module.space)
    assert_close(torch.compile(module, fullgraph=True, backend="eager")(*given), module(*given))


def check_autocast(module):
    """16-bit arguments give the float32 result, and no gradient is rounded."""
    narrow = [part.bfloat16() for part in inputs(module.space, torch.float32)]
    wide = [part.float() for part in narrow]
    gradient = torch.func.grad(lambda parts: sum(v.sum() for v in module(*parts).values()))
    with device.autocast():
        found = module(*narrow), gradient(wide)
    assert_close(found, (module(*wide), gradient(wide)))


CHECKS = [check_vmap, check_derivatives, check_export, check_compile, check_autocast]
