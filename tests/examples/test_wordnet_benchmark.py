import pytest
import torch

import torch_semiriem as sr
from benchmarks import wordnet as benchmark
from tests import made_up_wordnet

example = benchmark.example


@pytest.mark.parametrize("peer", [benchmark.Lorentz, benchmark.Ball])
def test_geoopt_is_given_the_same_problem(peer, tmp_path):
    folder = made_up_wordnet.write(tmp_path, made_up_wordnet.tree(2, 2))
    task = example.Task(example.read_hierarchy(folder=folder))
    losses = []
    for kind in (example.Trainer, peer):
        trainer = kind(task, sr.Hyperbolic(5), example.Recipe(lr=0.01), torch.float64)
        losses.append([trainer.run_epoch(0.5) for _ in range(3)])
    assert losses[0][2] < losses[0][0]
    assert losses[1] == pytest.approx(losses[0], rel=0.02)
