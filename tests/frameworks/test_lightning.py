import copy

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging
from torch.testing import assert_close

SECTION = "Lightning"


def new_trainer(epochs, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_resumed_run_ends_where_a_plain_loop_does(recipe, precision, tmp_path):
    first, resumed = recipe.Ring(), recipe.Ring()
    plain = copy.deepcopy(first)
    optimizer = plain.configure_optimizers()
    for batch in list(recipe.loader) * 4:
        optimizer.zero_grad()
        plain.training_step(batch).backward()
        optimizer.step()

    trainer = new_trainer(2, precision=precision)
    trainer.fit(first, recipe.loader)
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    trainer = new_trainer(4, precision=precision)
    trainer.fit(resumed, recipe.loader, ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert_close(resumed.table.weight, plain.table.weight, atol=0, rtol=0)
    assert recipe.stress(resumed.table, recipe.pairs) < recipe.stress(first.table, recipe.pairs)


@pytest.mark.parametrize("validates", [False, True])
def test_weight_averaging_warns_at_the_next_look_up_and_the_cure_works(recipe, validates):
    class Validated(recipe.Ring):
        def validation_step(self, batch):
            return self.training_step(batch)

    model = Validated()
    trainer = new_trainer(7, callbacks=StochasticWeightAveraging(0.1, swa_epoch_start=1))
    trainer.fit(model, recipe.loader, recipe.loader if validates else None)
    with pytest.warns(UserWarning, match="weight averaging.*proj_"):
        model.table(recipe.pairs)
    with torch.no_grad():
        model.table.weight.proj_()
    assert recipe.space.check_point_on_manifold(model.table(recipe.pairs))


def test_sixteen_bit_weights_are_refused(recipe):
    with pytest.raises(TypeError, match="in float32"):
        new_trainer(1, precision="bf16-true").fit(recipe.Ring(), recipe.loader)
