import math

import pytest
import torch

from tests.scripts import load_example

spacetime = load_example("spacetime")


@pytest.mark.parametrize("space", spacetime.SPACES)
def test_held_out_links_are_predicted(space, tmp_path):
    arguments = ["--events=100", "--steps=600", f"--space={space}"]
    assert spacetime.main([*arguments, f"--output={tmp_path / 'a.png'}"]) > 0.9
    assert (tmp_path / "a.png").exists()


def test_training_never_sees_a_hidden_pair():
    links, hidden, seen = spacetime.scattered_events(30), spacetime.hold_out(30), []
    model = spacetime.Spacetime(30, spacetime.SPACES["minkowski"](3), 0.1)
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    spacetime.train(model, links, hidden, spacetime.Recipe(steps=3))
    assert hidden.sum() == 0.2 * 30 * 29
    assert not hidden[*torch.cat(seen).T].any()
    assert torch.equal(hidden, hidden.T)


def test_average_precision_counts_ties_against_the_model_and_refuses_nan():
    labels = torch.tensor([True, False, True, False])
    precision = spacetime.average_precision
    assert precision(torch.tensor([4.0, 3, 2, 1]), labels) == pytest.approx((1 + 2 / 3) / 2)
    assert precision(torch.zeros(4), labels) == 0.5
    with pytest.raises(ValueError, match="NaN"):
        precision(torch.full((4,), math.nan), labels)
