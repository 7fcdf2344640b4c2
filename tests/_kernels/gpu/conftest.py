"""These tests run the Triton kernels on the GPU under `--device cuda`, else in the interpreter."""

import numpy as np
import pytest
import torch

from torch_semiriem._kernels import gpu, loading


@pytest.fixture(autouse=True)
def _triton_takes_the_work(monkeypatch, loaded={}):  # noqa: B006
    pytest.importorskip("triton")
    device = torch.get_default_device().type
    if device not in ("cpu", "cuda"):
        pytest.skip("Triton cannot reach this device")
    monkeypatch.setitem(loading.BACK_ENDS, device, gpu)
    monkeypatch.setattr(loading, "_READY", loaded)
    monkeypatch.setattr(loading, "_FAILED", set())
    # The interpreter computes in NumPy, and spare rows of a block divide 0 by 0.
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def launches(monkeypatch):
    """The arguments of each launch."""
    from torch_semiriem._kernels.gpu import tiles

    seen, launch = [], tiles.launch
    monkeypatch.setattr(tiles, "launch", lambda *a, **k: seen.append(a) or launch(*a, **k))
    return seen
