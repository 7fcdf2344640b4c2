"""What a release offers and pickles. Run this module at a release, to record what it adds.

The records stand for users' files and programs. The pickles name this module and its functions,
so neither may move.
"""

import argparse
import inspect
import json
import re

import torch

import torch_semiriem as sr
from tests.checkpoint_cases import FIXTURES, OPTIMIZERS, Model, mixed_spaces
from tests.scripts import EXAMPLES
from torch_semiriem import cli

PICKLES = FIXTURES / "pickles"
SIGNATURES = FIXTURES / "signatures.json"
FLAGS = FIXTURES / "flags.json"
COMMANDS = FIXTURES / "commands.json"
HOOKS = ("_canonical_frame", "_origin", "_point_error", "_semi_normal_space", "_validate")


def ellipsoid(x):
    return (x.square() * torch.arange(1, 4)).sum() - 4


def warped(x):
    return torch.diag(torch.stack([-1 - x[1] ** 2, 2 + x[0].sin()]))


def saddle(x):
    return x[0].cosh() - x[1].cosh()


def spaces():
    return [
        sr.Minkowski(1, 2),
        sr.PseudoSphere(1, 2, radius=2.0),
        sr.PseudoHyperbolic(2, 2, radius=0.5),
        sr.Hyperbolic(2),
        sr.DeSitter(2),
        sr.AntiDeSitter(2),
        sr.Sphere(0, 3),
        sr.Hyperplane(1, 2, [1.0, 2.0, 0.5], 1.0),
        sr.Hypersurface(1, 2, ellipsoid),
        sr.MetricField(2, warped, floor=0.1),
        sr.HessianMetric(2, saddle),
        sr.GeneralLinear(2),
        sr.SpecialLinear(3, metric=(1, 2)),
        sr.Orthogonal(3),
        sr.IndefiniteOrthogonal(1, 2, metric=(1, 2)),
        sr.Symplectic(1),
        sr.SymmetricPositiveDefinite(2, metric=(1, 1)),
        sr.Product(sr.Minkowski(1, 1), sr.AntiDeSitter(2, radius=2.0)),
        sr.ProjectiveHyperbolic(2, 2, radius=0.5),
        sr.IndefiniteStiefel(2, 3, 1, 2),
        sr.SymplecticStiefel(2, 1),
    ]


def cost(x):
    return (x - torch.arange(x.numel()).to(x).cos().view(x.shape)).cosh().sum()


def geometry_of(space, x):
    gradient = space.egrad2rgrad(x, x.sin())
    return [gradient, space.scalar_product(x, gradient), space.retr(x, gradient / 10)]


def advance(model, optimizer):
    def closure():
        optimizer.zero_grad()
        return model()

    for _ in range(2):
        optimizer.step(closure)
    return [param.detach().clone() for param in model.parameters()]


def space_case(space):
    table = sr.nn.ManifoldEmbedding(3, space, padding_idx=0, std=0.2, dtype=torch.float64)
    x = table.weight.detach().clone()
    return {
        "space": space,
        "repr": repr(space),
        "table": table,
        "points": space.random(2, *space.point_shape, std=0.2, dtype=torch.float64),
        "geometry": geometry_of(space, x),
    }


def optimizer_case(name):
    def begun():
        torch.manual_seed(0)
        model = Model(mixed_spaces(), torch.float64)
        optimizer = OPTIMIZERS[name](model.parameters())
        advance(model, optimizer)
        return model, optimizer

    return {"run": begun(), "continued": advance(*begun())}


def results_case():
    space = sr.Hyperbolic(2)
    start = space.random(3, dtype=torch.float64)
    table = sr.nn.ManifoldEmbedding(3, space, sparse=True, std=0.2)
    average = sr.nn.AveragedModel(table)
    average.update_parameters(table)
    return {
        "minimize": sr.minimize(cost, start, space),
        "check": sr.check_gradient(cost, start, space),
        "average": average,
    }


def teams(directed):
    """Four teams of eight, each with most of its edges, and a ring that joins them."""
    inside = [(u, v) for u in range(32) for v in range(u) if u // 8 == v // 8 and (u + 2 * v) % 5]
    edges = [(f"n{u}", f"n{v}") for u, v in inside + [(u, (u + 9) % 32) for u in range(0, 32, 8)]]
    return sr.graph.as_graph(edges, directed=directed)


def links_case(directed, geometry):
    graph = teams(directed)
    model = sr.graph.LinkModel.fit(graph, geometry=geometry)
    return {"graph": graph, "model": model, "top": model.top(5)}


def layers():
    space = sr.PseudoHyperbolic(2, 2, radius=2.0)
    return {
        "to": sr.nn.ToManifold(space),
        "linear": sr.nn.ManifoldLinear(space, space),
        "pointwise": sr.nn.Pointwise(space, torch.nn.Tanh()),
        "attention": sr.nn.ManifoldAttention(space),
        "from": sr.nn.FromManifold(space),
        "classifier": sr.nn.ManifoldClassifier(space, 3),
    }


def outputs_of(layers):
    x = layers["to"](torch.arange(12.0).cos().view(1, 4, 3))
    x = layers["pointwise"](layers["linear"](x))
    x = layers["attention"](x, x, x)
    return [layers["from"](x).detach(), layers["classifier"](x).detach()]


def layers_case():
    made = layers()
    states = {name: layer.state_dict() for name, layer in made.items()}
    return {"layers": made, "states": states, "outputs": outputs_of(made)}


def public_objects():
    """Each exported class and function, and each class's members that are ours, by name."""
    found = {}
    for name in sr.__all__:
        value = getattr(sr, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        elif name != "ManifoldParameter":
            found[name] = value
    for name, kind in list(found.items()):
        for base in kind.__mro__ if inspect.isclass(kind) else ():
            for member in vars(base) if base.__module__.startswith("torch_semiriem") else ():
                is_hook = kind is sr.SemiRiemannianManifold and member in HOOKS
                if is_hook or not member.startswith("_"):
                    found[f"{name}.{member}"] = getattr(kind, member)
    return found


def parameters_of(value):
    """The name, kind and default of each parameter; None for what is not called."""
    if not callable(value) or value is sr.Status:
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def flags_of_examples():
    texts = {path.name: path.read_text("utf-8") for path in sorted(EXAMPLES.glob("*.py"))}
    return {name: re.findall(r'\(\s*"(--[\w-]+)"', text) for name, text in texts.items()}


def arguments_of_commands():
    """The arguments of each command of `semiriem`, by each flag or by their place."""
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    found = {}
    for command, parser in commands.choices.items():
        places = [action for action in parser._actions if not action.option_strings]
        for action in parser._actions:
            for name in action.option_strings or [f"#{places.index(action)}"]:
                found[f"{command} {name}"] = {
                    "nargs": action.nargs,
                    "default": repr(action.default),
                    "required": action.required,
                    "choices": action.choices and sorted(action.choices),
                }
    return found


def breaks(before, now):
    """How a call that fitted the parameters `before` could fail or change its meaning."""
    positional = [entry for entry in before if "POSITIONAL" in entry[1]]
    if [entry[:2] for entry in now[: len(positional)]] != [entry[:2] for entry in positional]:
        yield "the positional parameters differ"
    defaults = {name: default for name, _, default in now}
    for name, _, default in before:
        if name not in defaults or default not in (None, defaults[name]):
            yield f"{name} is gone or has another default"
    known = {entry[0] for entry in before}
    for name, kind, default in now:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def argument_breaks(before, now):
    """How a command line that fitted an argument as it was could fail or change its meaning."""
    yield from (f"{key} differs" for key in ("nargs", "default") if now[key] != before[key])
    if now["required"] and not before["required"]:
        yield "it is now required"
    if now["choices"] and not (before["choices"] and {*before["choices"]} <= {*now["choices"]}):
        yield "it has fewer choices"


def extended(record, now, faults):
    """The record with all that `now` adds to it. An entry that `now` breaks stays as it was."""
    kept = {name for name in record if name not in now or any(faults(record[name], now[name]))}
    return now | {name: record[name] for name in kept}


def record_what_is_missing():
    PICKLES.mkdir(exist_ok=True)
    torch.manual_seed(0)
    cases = {f"space-{space.name}": space_case(space) for space in spaces()}
    names = [name for name in OPTIMIZERS if "every-space" not in name]
    cases |= {f"optimizer-{name}": optimizer_case(name) for name in names}
    cases |= {"results": results_case(), "layers": layers_case()}
    cases |= {"links-undirected": links_case(False, True), "links-directed": links_case(True, True)}
    cases |= {"links-counts": links_case(False, False)}
    for name, case in cases.items():
        if not (PICKLES / f"{name}.pickle").exists():
            # With torch's default protocol, points are saved without their manifold.
            torch.save(case, PICKLES / f"{name}.pickle", pickle_protocol=4)
    signatures = {name: parameters_of(value) for name, value in public_objects().items()}
    for path, now, faults in [
        (SIGNATURES, signatures, lambda before, now: breaks(before or [], now or [])),
        (FLAGS, flags_of_examples(), lambda before, now: set(before) - set(now)),
        (COMMANDS, arguments_of_commands(), argument_breaks),
    ]:
        record = extended(json.loads(path.read_text("utf-8")) if path.exists() else {}, now, faults)
        lines = [f"{json.dumps(name)}: {json.dumps(record[name])}" for name in sorted(record)]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    # Pickles must name this module, and not `__main__`.
    from tests import released_cases

    released_cases.record_what_is_missing()
