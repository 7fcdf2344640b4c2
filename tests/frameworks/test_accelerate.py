import accelerate
import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

SECTION = "accelerate"


def train(recipe, table, optimizer, backward=torch.Tensor.backward):
    for _ in range(3):
        optimizer.zero_grad()
        backward(recipe.stress(table, recipe.pairs))
        optimizer.step()
    return table.weight.detach().clone()


def test_a_resumed_run_ends_where_an_unbroken_one_does(recipe):
    accelerator = accelerate.Accelerator(cpu=True)
    table = sr.nn.ManifoldEmbedding(8, recipe.space)
    table, optimizer = accelerator.prepare(table, sr.SemiRiemAdam(table.parameters()))
    accelerator.load_state("state")
    resumed = train(recipe, table, optimizer, accelerator.backward)
    assert_close(resumed, train(recipe, recipe.table, recipe.optimizer), atol=0, rtol=0)
    assert recipe.space.check_point_on_manifold(resumed)


@pytest.mark.parametrize("make", [sr.SemiRiemAdam, geoopt.optim.RiemannianAdam])
@pytest.mark.parametrize("include_buffers", [False, True])
def test_a_table_loaded_into_an_empty_model_trains_on_its_manifold(
    recipe, make, include_buffers, tmp_path
):
    def new_model():
        return torch.nn.Sequential(sr.nn.ManifoldEmbedding(8, recipe.space, std=0.5))

    def trained(model):
        optimizer = make(model.parameters(), lr=0.1)
        return train(recipe, model[0], optimizer)

    source = new_model()
    torch.save(source.state_dict(), tmp_path / "model.bin")
    with accelerate.init_empty_weights(include_buffers):
        loaded = new_model()
    accelerate.load_checkpoint_in_model(loaded, str(tmp_path / "model.bin"), {"": "cpu"})
    assert_close(trained(loaded), trained(source), atol=0, rtol=0)
