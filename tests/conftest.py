import collections
import contextlib
import resource

import pytest
import torch

# Test problems are tiny, and the suite runs one worker a core.
torch.set_num_threads(1)
# Few tests, but each starts processes, compiles or trains.
SLOW = ("tests/integration/", "tests/examples/", "tests/test_manual.py")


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
