"""Print every benchmark's tables, or the named ones, under the hardware and the versions."""

import argparse
import importlib.metadata
import os
import pathlib
import platform
import re
import subprocess
import sys

FOLDER = pathlib.Path(__file__).parent
NAMES = ["accuracy", "maps", "step", "many_tensors", "large_models", "training"]
NAMES += ["soak", "solvers", "embedding_solvers", "groups", "frames", "karate", "wordnet", "graphs"]
NAMES += ["directed", "links", "serving", "hierarchies", "cora", "vae", "sharded", "gpu"]
NAMES += ["gpu_builds"]
PACKAGES = ["torch", "geoopt", "numba", "numpy", "scipy", "pymanopt", "geotorch", "triton"]


def processor() -> str:
    table = pathlib.Path("/proc/cpuinfo")
    named = table.exists() and re.search(r"model name\s*: (.*)", table.read_text())
    return named[1] if named else platform.processor() or platform.machine()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"any of: {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"no benchmark {unknown[0]!r}; choose from {', '.join(NAMES)}")
    found = (each for name in PACKAGES for each in importlib.metadata.distributions(name=name))
    versions = ", ".join(f"{each.name} {each.version}" for each in found)
    print(f"{processor()}, {os.cpu_count()} cores, {platform.system()} {platform.machine()}")
    print(f"Python {platform.python_version()}, {versions}", flush=True)
    # A process each, so that none inherits another's threads or peak memory.
    failed = [
        name
        for name in names
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=FOLDER.parent)
    ]
    if failed:
        parser.exit(1, f"these benchmarks failed: {', '.join(failed)}\n")


if __name__ == "__main__":
    main()
