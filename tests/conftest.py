import collections
import contextlib
import functools
import os
import resource

import pytest
import torch

# Test problems are tiny, and the suite runs one worker a core.
torch.set_num_threads(1)
# Few tests, but each starts processes, compiles or trains.
SLOW = ("tests/integration/", "tests/examples/", "tests/test_manual.py")
# What `--device` runs: the geometry, the optimizers, the layers and the distributions.
ON_DEVICE = ("_geometry", "_kernels/gpu", "_numerics", "manifolds", "optim", "nn", "distributions")
ON_DEVICE += ("checks", "test_distributions", "test_linalg", "test_minimize")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="run the tests that suit it on this device")


def pytest_configure(config):
    if config.getoption("device") != "cuda":
        # Triton reads this as it is imported. Its kernels then run on the CPU.
        os.environ["TRITON_INTERPRET"] = "1"
    if config.getoption("device") != "cpu":
        torch.set_default_device(config.getoption("device"))
        # The oracles are NumPy's and SciPy's, on the host.
        torch.Tensor.numpy = functools.partialmethod(torch.Tensor.numpy, force=True)
        torch.from_numpy = torch.as_tensor


def pytest_ignore_collect(collection_path, config):
    if config.getoption("device") != "cpu" and collection_path.match("test_*.py"):
        path = collection_path.relative_to(config.rootpath / "tests").as_posix()
        return not path.startswith(ON_DEVICE) or None


def pytest_runtest_setup(item):
    if item.config.getoption("device") != "cpu" and item.get_closest_marker("cpu_only"):
        pytest.skip("it needs the CPU")


# Before `-m` selects by the marks.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Slow files first, then long ones, so that the workers finish together on short ones."""
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker("slow")
    marked = {item.path for item in items if item.get_closest_marker("slow")}
    sizes = collections.Counter(item.path for item in items)
    items.sort(
        key=lambda item: (
            not item.nodeid.startswith(SLOW),
            item.path not in marked,
            -sizes[item.path],
            item.path,
        )
    )


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def disk_with(monkeypatch):
    """Within `disk_with(room)`, no file grows beyond so many bytes."""
    # Python would keep the cut bytecode of a first import, and break that module for good.
    monkeypatch.setattr("sys.dont_write_bytecode", True)

    @contextlib.contextmanager
    def disk_with(room):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return disk_with
