import torch

from tests.scripts import load_example


def test_every_frame_leads_to_the_minimum_by_its_own_path(tmp_path):
    picture = tmp_path / "paths.png"
    paths = load_example("minkowski_quadratic").main(["--runs", "1", "--output", str(picture)])
    for canonical, random in (runs.values() for runs in paths.values()):
        assert max(canonical[-1].norm(), random[-1].norm()) < 1e-7
        assert not torch.allclose(canonical[1], random[1])
    assert len(paths["cg"]["canonical frame"]) == 3
    assert picture.read_bytes().startswith(b"\x89PNG")
