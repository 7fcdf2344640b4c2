import pytest
import torch
import transformers
from torch.testing import assert_close

SECTION = "transformers"


def test_a_resumed_run_ends_where_an_unbroken_one_does(recipe, tmp_path):
    whole, resumed = (recipe.RingModel(recipe.RingConfig()) for _ in range(2))
    start = whole(recipe.pairs)["loss"]
    recipe.new_trainer(whole, tmp_path).train()
    recipe.new_trainer(resumed, tmp_path).train(str(tmp_path / "checkpoint-3"))
    assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert recipe.space.check_point_on_manifold(resumed.embed_tokens.weight)
    assert resumed(recipe.pairs)["loss"] < start / 2


def test_from_pretrained_keeps_the_points_and_the_manifold(recipe, tmp_path):
    saved = recipe.RingModel(recipe.RingConfig())
    saved.save_pretrained(tmp_path)
    (weight,) = recipe.RingModel.from_pretrained(tmp_path).parameters()
    assert weight.manifold is recipe.space
    assert torch.equal(weight, saved.embed_tokens.weight)


def test_a_table_that_the_checkpoint_lacks_starts_on_its_manifold(recipe, tmp_path):
    other = {"unused": torch.zeros(1)}
    recipe.RingModel(recipe.RingConfig()).save_pretrained(tmp_path, state_dict=other)
    table = recipe.RingModel.from_pretrained(tmp_path).embed_tokens
    assert recipe.space.check_point_on_manifold(table(recipe.pairs))


def test_the_default_initialiser_is_named_at_the_first_look_up(recipe):
    class Careless(recipe.RingModel):
        _init_weights = transformers.PreTrainedModel._init_weights

    model = Careless(recipe.RingConfig())
    with pytest.warns(UserWarning, match="post_init.*reset_parameters"):
        model(recipe.pairs)


def test_the_default_optimizer_is_noticed(recipe, tmp_path):
    trainer = recipe.new_trainer(recipe.RingModel(recipe.RingConfig()), tmp_path)
    trainer.optimizer_cls_and_kwargs, trainer.args.learning_rate = None, 0.05
    with pytest.warns(UserWarning, match="torch.optim optimizer.*SemiRiemAdam"):
        trainer.train()


@pytest.mark.parametrize("mean_resizing", [False, True])
def test_a_resize_warns_at_the_next_look_up_and_the_cure_works(recipe, mean_resizing, tmp_path):
    model = recipe.RingModel(recipe.RingConfig(vocab_size=8))
    recipe.new_trainer(model, tmp_path).train()
    trained = model.embed_tokens.weight.detach().clone()
    table = model.resize_token_embeddings(9, mean_resizing=mean_resizing)
    with pytest.warns(UserWarning, match="resize.*proj_"):
        model(recipe.pairs)
    with torch.no_grad():
        table.weight.proj_()
    assert recipe.space.check_point_on_manifold(table(torch.arange(9)))
    assert_close(table.weight[:8], trained)
