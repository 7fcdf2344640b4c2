import pytest
import torch

import torch_semiriem as sr
from tests.scripts import load_example

example = load_example("lorentz_alignment")


def test_the_planted_reflection_is_found_exactly_without_noise(tmp_path):
    assert example.main(["--points=12", "--noise=0", f"--output={tmp_path / 'a.png'}"]) < 1e-8
    assert (tmp_path / "a.png").exists()


def test_any_dimension_is_aligned_and_each_start_keeps_its_component():
    space = sr.Hyperbolic(4)
    source = space.random(15, 5, dtype=torch.float64)
    planted = sr.IndefiniteOrthogonal(1, 4).random(dtype=torch.float64)
    best, mirrored = example.align(space, source, source @ planted.T)
    assert (best.x - planted).abs().max() < 1e-7
    assert mirrored.x.det() < 0 and mirrored.fun > 0.1


def test_clouds_must_match_and_lie_on_the_hyperboloid():
    space = sr.Hyperbolic(2)
    cloud = space.random(5, 3)
    with pytest.raises(ValueError, match="matching rows"):
        example.align(space, cloud, cloud[:1])
    with pytest.raises(ValueError, match="misses"):
        example.align(space, cloud, 2 * cloud)
