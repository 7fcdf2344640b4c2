"""Loading the example scripts, which are not a package."""

import importlib
import pathlib
import sys

EXAMPLES = pathlib.Path(__file__).parent.parent / "examples"


def load_example(name):
    """Import examples/<name>.py as `python examples/<name>.py` would see its neighbours."""
    if str(EXAMPLES) not in sys.path:
        sys.path.append(str(EXAMPLES))
    return importlib.import_module(name)
