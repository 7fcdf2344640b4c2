import warnings

import geoopt
import pytest
import torch

import torch_semiriem as sr

SPACE = sr.Hyperbolic(2)


def caught(action):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        action()
    return [str(warning.message) for warning in found if warning.category is UserWarning]


def steps(make, space=SPACE, frozen=False):
    model = torch.nn.Sequential(sr.nn.ManifoldEmbedding(4, space), torch.nn.Linear(3, 1))
    model[0].requires_grad_(not frozen)
    optimizer = make(model.parameters(), lr=0.1)
    for _ in range(2):
        model(torch.arange(4)).sum().backward()
        optimizer.step()


@pytest.mark.parametrize("make", [torch.optim.SGD, torch.optim.AdamW])
def test_torchs_optimizer_on_a_curved_table_warns_once(make):
    (message,) = caught(lambda: steps(make))
    assert f"torch.optim.{make.__name__} will step a parameter off Hyperbolic" in message


def test_sound_uses_are_silent():
    assert not caught(lambda: steps(sr.SemiRiemAdam))
    assert not caught(lambda: steps(geoopt.optim.RiemannianAdam))
    assert not caught(lambda: steps(torch.optim.Adam, sr.Minkowski(1, 2)))
    assert not caught(lambda: steps(torch.optim.Adam, frozen=True))
    group = {"params": [sr.ManifoldParameter(SPACE.random(3).double())], "manifold": SPACE}
    group |= {"name": "table", "initial_lr": 0.1, "max_momentum": 0.9}
    assert not caught(lambda: sr.SemiRiemSGD([group]))


def test_a_manifold_parameter_without_its_manifold_warns():
    with pytest.warns(UserWarning, match="without manifold="):
        sr.SemiRiemAdam([sr.ManifoldParameter(SPACE.random(5, 3).double())])


def test_a_misspelt_option_of_a_group_warns():
    with pytest.warns(UserWarning, match="'manifolds' has no effect: is it 'manifold'"):
        sr.SemiRiemCG([{"params": [torch.zeros(3, requires_grad=True)], "manifolds": SPACE}])
