"""Whatever goes wrong with Triton costs at most one warning and speed, never the result."""

import sys
import warnings

import pytest
import torch
import torch.utils.checkpoint

import torch_semiriem as sr
from tests._kernels.test_loading import SPACE, dense_step, lengths, sparse_step
from torch_semiriem._kernels import loading

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
JOBS = [dense_step, sparse_step, lengths]


@pytest.fixture
def results(monkeypatch):
    """Checks every job against the torch path. Nothing has loaded."""
    x = SPACE.random(6, 5, dtype=torch.float64).data
    with monkeypatch.context() as patch:
        patch.setattr(loading, "is_ready", lambda *_: False)
        expected = [job(x.clone()) for job in JOBS]
    monkeypatch.setattr(loading, "_READY", {})
    return lambda: torch.testing.assert_close([job(x.clone()) for job in JOBS], expected)


def test_a_missing_triton_is_silent(results, monkeypatch, launches):
    monkeypatch.setitem(sys.modules, "triton", None)
    with warnings.catch_warnings(action="error"):
        results()
    assert not launches


def test_the_switch_turns_the_kernels_off(results, monkeypatch, launches):
    monkeypatch.setenv("TORCH_SEMIRIEM_KERNELS", "0")
    results()
    assert not launches


def does_not_compile(launch, *_, **__):
    raise RuntimeError("no C compiler")


def does_nothing(launch, *_, **__):
    pass


def misreads_a_column(launch, *arguments, **constants):
    launch(*arguments, **constants | {"FREE": constants["FREE"] - 1})


def skips_the_backward_pass(launch, kernel, rows, *arguments, **constants):
    launch(kernel, rows, *arguments, **constants)
    if constants.get("BACKWARD"):
        arguments[3].zero_()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [does_not_compile, does_nothing, misreads_a_column, skips_the_backward_pass]
)
def test_a_failure_or_a_mismatch_warns_once(fault, results, monkeypatch):
    from torch_semiriem._kernels.gpu import tiles

    launch = tiles.launch
    monkeypatch.setattr(tiles, "launch", lambda *a, **k: fault(launch, *a, **k))
    with pytest.warns(UserWarning, match="Triton's kernels are off") as caught:
        results(), results()
    assert sum(warning.category is UserWarning for warning in caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_the_first_use_disturbs_none_of_the_callers_state(is_checkpointed, results, launches):
    space = sr.Hyperbolic(2, radius=1e-20)
    x = space.random(2, 3).data.requires_grad_()
    state = torch.get_rng_state()
    if is_checkpointed:
        torch.utils.checkpoint.checkpoint(
            space.dist, x, x.flip(0), use_reentrant=False
        ).sum().backward()
    else:
        with torch.inference_mode():
            space.dist(x, x.flip(0))
    assert launches and space.radius == 1e-20
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_a_solver_that_asks_for_float64_gets_a_compared_kernel_or_none(results, monkeypatch):
    from torch_semiriem._kernels.gpu import tiles

    def single_only(kernel, rows, x, *arguments, launch=tiles.launch, **constants):
        assert x.dtype is torch.float32
        launch(kernel, rows, x, *arguments, **constants)

    monkeypatch.setattr(tiles, "launch", single_only)
    space = sr.Hyperbolic(2)
    start, target = space.random(2, 3).data
    with pytest.warns(UserWarning, match="Triton's kernels are off"):
        found = sr.minimize(lambda x: space.dist2(x, target), start, space, method="newton")
    torch.testing.assert_close(found.x, target, rtol=0, atol=1e-3)


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("sparse", [False, True])
def test_training_that_skips_never_waits_for_a_gpu(sparse, fused):
    if torch.get_default_device().type != "cuda":
        pytest.skip("it needs a GPU")
    table, rows = sr.nn.ManifoldEmbedding(9, SPACE, sparse=sparse), torch.randint(9, (2, 20))
    optimizer = sr.SemiRiemAdam(table.parameters(), nonfinite="skip", fused=fused)
    try:
        for _ in range(70):
            optimizer.zero_grad()
            SPACE.dissimilarity(*table(rows), 0.1).sum().backward()
            optimizer.step()
            torch.cuda.set_sync_debug_mode("error")
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert optimizer.state[table.weight]["step"] == 70
