import pytest
import torch

import torch_semiriem as sr

SPACE = sr.Hyperbolic(2)


@pytest.mark.filterwarnings("error")
def test_a_sound_group_is_silent():
    group = {"params": [sr.ManifoldParameter(SPACE.random(3).double())], "manifold": SPACE}
    group |= {"name": "table", "initial_lr": 0.1, "max_momentum": 0.9}
    assert sr.SemiRiemSGD([group]).param_groups[0]["name"] == "table"


def test_a_manifold_parameter_without_its_manifold_warns():
    with pytest.warns(UserWarning, match="without manifold="):
        sr.SemiRiemAdam([sr.ManifoldParameter(SPACE.random(5, 3).double())])


def test_a_misspelt_option_of_a_group_warns():
    with pytest.warns(UserWarning, match="'manifolds' has no effect: is it 'manifold'"):
        sr.SemiRiemCG([{"params": [torch.zeros(3, requires_grad=True)], "manifolds": SPACE}])
