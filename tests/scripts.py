"""Loading the example scripts, which are not a package."""

from benchmarks.harness import EXAMPLES, load_example

__all__ = ["EXAMPLES", "load_example"]
