"""What a dense step would cost a GPU: its operators and its waits for the host, beside geoopt's.

This counts, and times nothing. It runs on the CPU, along the branches that another device takes.
"""

import argparse
import contextlib
import functools

import torch
from torch.overrides import TorchFunctionMode
from torch.profiler import profile, record_function

from benchmarks.harness import print_table
from benchmarks.step import ADAM, MOMENTUM, SGD, lorentz, ours, stepper

SHAPE = (100, 11)
RULES = {"SGD": SGD, "SGD, momentum": MOMENTUM, "Adam": ADAM}
GRAPH = "a compiled graph"
# These return a value, or a shape that depends on values.
WAITING = {"item", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"}


class OffTheCpu(TorchFunctionMode):
    """Tensors deny that they are on the CPU, which turns off the shortcuts that read values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function == torch.Tensor.is_cpu.__get__:
            return False
        return function(*args, **(kwargs or {}))


def marking_backend(graph, _):
    def run(*inputs):
        with record_function(GRAPH):
            return graph(*inputs)

    return run


@functools.cache
def is_view(name):
    operator = getattr(torch.ops.aten, name)
    return any(getattr(operator, overload).is_view for overload in operator.overloads())


def operators_below(event, is_in_graph=False):
    """Each outermost operator's name, and whether it is in a graph."""
    name = event.name.removeprefix("aten::")
    if name == event.name:
        for child in event.cpu_children:
            yield from operators_below(child, is_in_graph or name == GRAPH)
    # The count of steps, the only integer here, lives on the host.
    elif not is_view(name) and event.input_dtypes[:1] != ["long int"]:
        yield name, is_in_graph


def count(step, *, compiled):
    """The graphs, the operators inside and outside them, and the waits, of one settled step."""
    step()
    if compiled:
        torch.compiler.reset()
        step = torch.compile(step, backend=marking_backend)
        for _ in range(3):
            step()
    device = contextlib.nullcontext() if compiled else OffTheCpu()
    with profile(record_shapes=True) as trace, device:
        step()
    events = trace.events()
    found = [op for event in events if event.cpu_parent is None for op in operators_below(event)]
    inside = sum(is_in_graph for _, is_in_graph in found)
    waits = sum(name in WAITING for name, _ in found)
    return sum(event.name == GRAPH for event in events), inside, len(found) - inside - waits, waits


def peer_stepper(kind):
    x = lorentz(*SHAPE)
    step = stepper(kind, x)
    # Under torch.compile geoopt does not recognise its parameter, and would step it in flat space.
    step.__self__._default_manifold = x.manifold
    return step


def rows(names):
    for name in names:
        own, peer, _ = RULES[name]
        contenders = {
            f'ours, "{mode}"': stepper(own, ours(*SHAPE), fused=False, nonfinite=mode)
            for mode in ("raise", "skip")
        }
        for label, step in {**contenders, "geoopt": peer_stepper(peer)}.items():
            yield name, label, *count(step, compiled=False)[2:], *count(step, compiled=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=["SGD", "Adam"])
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    header = "rule|optimizer|eager: operators|waits|compiled: graphs|operators inside|outside|waits"
    # The profiler writes to standard error, so the table is printed in one piece.
    table = list(rows(options.rules))
    print_table("A dense step off the CPU (views not counted)", header.split("|"), table)


if __name__ == "__main__":
    main()
