"""Find the nearest symplectic matrix, and so fix an integrator that gains energy.

A step of Heun's method on a chain of springs is a matrix that is not quite symplectic, so its
powers let the energy grow without bound. Those of the nearest symplectic matrix do not.
"""

import argparse

import torch
from matplotlib import pyplot
from picture_option import add_output

import torch_semiriem as sr

METHODS = ("sd", "cg", "lbfgs", "newton", "trust-region")
TIME_STEP = 0.3
DURATION = 100


def nearest_symplectic(matrix, method="trust-region"):
    """Minimise the squared Frobenius distance to a 2n × 2n `matrix`. The minimum is a local one."""
    group = sr.Symplectic(len(matrix) // 2)
    # projx gives some element nearby, in closed form, but not the nearest.
    start = group.projx(matrix)
    return sr.minimize(lambda x: (x - matrix).square().sum(), start, group, method=method)


def spring_chain(masses):
    """H, for the energy zᵀHz/2 of the positions and momenta z, and Heun's step for z' = ΩHz."""
    identity = torch.eye(masses, dtype=torch.float64)
    neighbours = torch.ones(masses - 1, dtype=identity.dtype).diag(1)
    hamiltonian = torch.block_diag(2 * identity - neighbours - neighbours.T, identity)
    flow = TIME_STEP * torch.cat([hamiltonian[masses:], -hamiltonian[:masses]])
    return hamiltonian, torch.block_diag(identity, identity) + flow + flow @ flow / 2


def energies(hamiltonian, step):
    """The energy after each step, as a multiple of that of plucking the first mass."""
    states = [torch.eye(len(step), dtype=step.dtype)[0]]
    for _ in range(round(DURATION / TIME_STEP)):
        states.append(step @ states[-1])
    path = torch.stack(states)
    return (path @ hamiltonian * path).sum(1) / hamiltonian[0, 0]


def draw(results, curves, path):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
    sr.plot.convergence({name: r.history["grad_norm"] for name, r in results.items()}, ax=left)
    left.set_title("Finding the nearest symplectic matrix")
    for label, curve in curves.items():
        right.semilogy(TIME_STEP * torch.arange(len(curve)), curve, label=label)
    right.set(xlabel="time", ylabel="energy / initial energy", title="Stepping with it")
    right.legend(fontsize="small")
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--masses", type=int, default=8)
    add_output(parser, "nearest_symplectic.png")
    options = parser.parse_args(argv)
    if options.masses < 1:
        parser.error(f"--masses must be at least 1, got {options.masses}")

    hamiltonian, heun = spring_chain(options.masses)
    results = {method: nearest_symplectic(heun, method) for method in METHODS}
    for method, result in results.items():
        print(
            f"{method:>12}: distance {result.fun**0.5:.8f} after {result.nit} iterations. "
            f"{result.message}"
        )
    steps = {"Heun's step": heun, "nearest symplectic matrix": results["trust-region"].x}
    curves = {label: energies(hamiltonian, step) for label, step in steps.items()}
    for label, curve in curves.items():
        print(f"{label}: the energy reaches {curve.max():.3g} times its start")
    draw(results, curves, options.output)
    print(f"picture saved to {options.output}")
    return results, curves


if __name__ == "__main__":
    main()
