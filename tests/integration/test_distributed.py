"""Two real gloo processes on loopback must match one process."""

import pytest
import torch
from torch.testing import assert_close

from tests.integration import distributed_scenarios as scenarios
from tests.integration.distributed_scenarios import OPTIMIZERS, ROWS, SPACE, Model, train
from tests.integration.two_processes import launch

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
optimizers = pytest.mark.parametrize("name", OPTIMIZERS)
wrappers = pytest.mark.parametrize("wrapper", ["ddp", "fsdp"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("distributed")


@pytest.fixture(scope="module")
def ranks(folder):
    for name, make in OPTIMIZERS.items():
        model = Model()
        optimizer = make(model.parameters())
        train(model, optimizer, range(2))
        scenarios.save(model, optimizer, folder / f"one {name}")
    return launch(scenarios, folder)


def alone(name, **options):
    model = Model(**options)
    return train(model, OPTIMIZERS[name](model.parameters()), range(6))


@optimizers
@pytest.mark.parametrize("sparse", [False, True])
def test_data_parallel_replicas_agree_and_match_one_process(ranks, name, sparse):
    first, second = (rank[f"ddp {name} {sparse}"] for rank in ranks)
    assert_close(first, second, rtol=0, atol=0)
    assert_close(first, alone(name, sparse=sparse))


@optimizers
@pytest.mark.parametrize("rows", [ROWS, 1], ids=["uneven", "one shard empty"])
def test_shards_on_the_fused_path_match_one_process(ranks, name, rows):
    assert_close(ranks[0][f"fsdp {name} {rows}"], alone(name, rows=rows))


def test_a_tensor_parallel_table_matches_one_process(ranks):
    expected = scenarios.train_table(Model().table, OPTIMIZERS["adam"])
    assert_close(ranks[0]["tensor parallel"], expected, atol=1e-6, rtol=0)


def test_a_stray_shard_and_torchs_optimizer_on_shards_warn_on_every_rank(ranks):
    assert [rank["warnings"] for rank in ranks] == [2, 2]


def test_shards_on_the_torch_path_match_one_process(ranks):
    assert_close(ranks[0]["fsdp torch path"], alone("adam"))


@optimizers
@pytest.mark.usefixtures("ranks")
def test_a_run_resumes_from_one_process_to_two_and_back(folder, name):
    model = Model()
    optimizer = OPTIMIZERS[name](model.parameters())
    scenarios.load(model, optimizer, folder / f"two {name}")
    assert_close(train(model, optimizer, range(4, 6)), alone(name))


@wrappers
def test_nan_on_one_rank_stops_all_with_nothing_changed(ranks, wrapper):
    for rank in ranks:
        error, moved = rank[f"{wrapper} raise"]
        assert error.startswith("FloatingPointError")
        assert "row 6" in error
        assert not any(moved)


@wrappers
def test_nan_on_one_rank_skips_that_point_on_all(ranks, wrapper):
    for rank in ranks:
        assert rank[f"{wrapper} skip"] == (None, [True] * 6 + [False])


def test_a_sharding_through_points_is_refused(ranks):
    assert all("cuts through the points" in rank["cut"] for rank in ranks)


def test_a_stray_point_in_one_shard_stops_all(ranks):
    assert all("projx" in rank["stray"] for rank in ranks)


def test_a_table_born_sharded_is_on_its_manifold_without_repeats(ranks):
    points, description = ranks[0]["meta"]
    assert repr(SPACE) in description
    assert SPACE.check_point_on_manifold(points)
    assert len(points.unique(dim=0)) == ROWS
    assert torch.equal(points[5], SPACE.origin())
