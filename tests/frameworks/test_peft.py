import peft
import pytest
import torch

import torch_semiriem as sr

SPACE = sr.Hyperbolic(4)


def new_model():
    model = torch.nn.Sequential()
    model.table, model.head = sr.nn.ManifoldEmbedding(9, SPACE, std=0.5), torch.nn.Linear(5, 1)
    return model


def test_lora_on_a_table_is_warned_of():
    with pytest.warns(UserWarning, match="LoRA.*leave Hyperbolic.*modules_to_save"):
        peft.get_peft_model(new_model(), peft.LoraConfig(target_modules=["table", "head"]))


def test_a_table_among_the_modules_to_save_trains_on_its_manifold_and_loads(tmp_path):
    config = peft.LoraConfig(target_modules=["head"], modules_to_save=["table"])
    model, rows = peft.get_peft_model(new_model(), config), torch.arange(9)
    before, optimizer = model.table(rows).detach(), sr.SemiRiemAdam(model.parameters(), lr=0.1)
    for _ in range(5):
        optimizer.zero_grad()
        model(rows).square().sum().backward()
        optimizer.step()
    assert SPACE.dist(model.table(rows), before).min() > 0.01
    assert SPACE.check_point_on_manifold(model.table(rows))
    model.save_pretrained(tmp_path, save_embedding_layers=False)
    loaded = peft.PeftModel.from_pretrained(new_model(), tmp_path)
    assert torch.equal(loaded.table(rows), model.table(rows))
