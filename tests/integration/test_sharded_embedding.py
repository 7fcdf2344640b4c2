"""A table that two or three gloo processes share must match a whole one in one process."""

import re

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.integration import sharded_scenarios as scenarios
from tests.integration.sharded_scenarios import CASES, LARGE, ROWS, SPACE, start, trained
from tests.integration.two_processes import launch

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:torch.distributed is disabled")]
sizes = pytest.mark.parametrize("size", [2, 3])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sharded")


@pytest.fixture(scope="module")
def ranks(folder):
    scenarios.resumed(None, folder, range(2))
    return launch(scenarios, folder, 3)


def assert_all_match(ranks, key, expected):
    for rank in ranks:
        assert_close(rank[key], expected, rtol=0, atol=1e-12)


@sizes
@pytest.mark.parametrize(("name", "case"), [*(("adam", case) for case in CASES), ("sgd", "uneven")])
def test_beside_ddp_it_trains_as_one_process_does(ranks, size, name, case):
    assert_all_match(ranks[-size:], f"{size} {name} {case}", trained(None, name, case))


@sizes
def test_a_solver_steps_it(ranks, size):
    assert_all_match(ranks[-size:], f"{size} solver", scenarios.solved(None))


@sizes
def test_gradients_accumulate(ranks, size):
    assert_all_match(ranks[-size:], f"{size} accumulated", scenarios.accumulated(None))


def test_it_trains_beside_fsdp(ranks):
    assert_all_match(ranks, "fsdp", trained(None))


def test_it_trains_in_a_compiled_model(ranks):
    assert_all_match(ranks[:1], "compiled", trained(None))


def test_unused_parameters_are_warned_of_unless_the_table_has_a_group_of_its_own(ranks):
    assert [rank["unused"] for rank in ranks] == [([1, 0], 1.0, 2.0)] * 3


@pytest.mark.usefixtures("ranks")
def test_a_run_resumes_from_one_process_to_three_to_two_to_one(folder):
    expected = scenarios.train(*scenarios.set_up(None), range(8))
    assert_close(scenarios.resumed(None, folder, range(6, 8)), expected, rtol=0, atol=1e-12)


def test_each_process_gets_the_rows_and_the_shape_that_it_asked_for(ranks):
    for indices, results in (rank["look-ups"] for rank in ranks):
        assert_close(results, [start(SPACE, ROWS)[indices.long()]] * 3, rtol=0, atol=0)


def test_a_process_gets_the_mean_gradient_of_its_own_block_alone(ranks):
    uses = [[1, 1, 1, 0, 0, 0, 0], [0, 0, 0, 6, 0, 0, 0], [0, 0, 0, 0, 0, 0, 3]]
    for rank, counts in zip(ranks, torch.tensor(uses).double(), strict=True):
        assert_close(rank["gradient"], (True, counts[:, None].expand(-1, 5) / 3))


def test_no_process_ever_holds_more_than_its_block(ranks):
    assert [rank["largest"] for rank in ranks] == [LARGE // 3 * 5 * 4] * 3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("high", "IndexError: rank 1 asked for row 7 of an embedding table of 7 rows"),
        ("negative", "IndexError: rank 1 asked for row -1 of"),
        ("float", "TypeError: .* rank 1 gave torch.float32"),
        ("list", "TypeError: .* rank 1 gave list"),
        ("device", "ValueError: the indices of rank 1 are on meta"),
        ("other table", r"RuntimeError: .*rank 0 .*\(7, 5\).*rank 1 .*\(8, 5\)"),
        ("no_grad", "RuntimeError: .*rank 0 .* with gradients.*rank 1 .* without gradients"),
        ("stray", "ValueError: embeddings is not on"),
        ("only a table", "ValueError: .*without the wrapper"),
        ("no group", "TypeError: group must be .*'world'"),
        ("backend", "ValueError: .* only cuda:gloo: pass device='cuda'"),
        ("given device", "ValueError: the embedding table would be on mps"),
        ("narrow group", r"ValueError: .*\[0, 1, 2\].* the same process group"),
    ],
)
def test_a_mistake_raises_on_every_process(ranks, mistake, message):
    for rank in ranks:
        assert re.match(message, rank["refusals"][mistake])


def test_nan_from_one_process_stops_all_with_nothing_changed(ranks):
    for error, moved in (rank["raise"] for rank in ranks):
        assert re.match("FloatingPointError: .* row 6", error)
        assert not any(moved)


def test_nan_from_one_process_can_hold_that_row_alone(ranks):
    assert [rank["skip"] for rank in ranks] == [(None, [True] * 3 + [False] * 4)] * 3


def test_a_table_from_the_meta_device_fills_its_blocks_differently_and_casts(ranks):
    points, description = ranks[0]["meta"]
    assert repr(SPACE) in description
    assert points.dtype == torch.float64
    assert SPACE.check_point_on_manifold(points, atol=1e-12, rtol=1e-12)
    assert len(points.unique(dim=0)) == ROWS
    assert torch.equal(points[5], SPACE.origin(dtype=torch.float64))


def test_the_mesh_follows_a_table_from_the_meta_device(ranks):
    for devices, (error, is_still_meta) in (rank["from meta"] for rank in ranks):
        assert devices == ("cpu", "cpu")
        assert re.match("ValueError: .* only cuda:gloo", error)
        assert is_still_meta


def test_the_optimizer_state_of_another_rank_is_refused(ranks):
    assert ranks[0]["moments"] is None
    for rank in 1, 2:
        assert re.match(f"ValueError: the exp_avg .* rank 0.* rank {rank}", ranks[rank]["moments"])


@pytest.mark.parametrize("kind", ["sharded", "fsdp"])
def test_the_state_dict_of_another_rank_is_refused_and_its_own_loads(ranks, kind):
    assert ranks[0][f"reloaded {kind}"] == ([None, None], False, True)
    for rank in 1, 2:
        errors, is_unchanged, is_restored = ranks[rank][f"reloaded {kind}"]
        message = f"ValueError: '0.weight' .* rank 0.* rank {rank}.*torch.distributed.checkpoint"
        assert all(re.match(message, error) for error in errors)
        assert is_unchanged
        assert is_restored


def test_so_is_the_pickled_table_of_another_rank(ranks):
    assert ranks[0]["unpickled"] is None
    assert all("only the rows of rank 0" in rank["unpickled"] for rank in ranks[1:])


def test_a_row_beyond_the_range_of_float32_is_warned_of_by_its_owner(ranks):
    assert [rank["far out"] for rank in ranks] == [0, 0, 1]


def test_rows_that_leave_the_manifold_are_warned_of(ranks):
    assert [rank["warnings"] for rank in ranks] == [1, 1, 1]


def test_without_a_process_group_the_error_names_the_way_out():
    with pytest.raises(RuntimeError, match=r"init_process_group.*ManifoldEmbedding"):
        sr.nn.ShardedManifoldEmbedding(ROWS, SPACE)
