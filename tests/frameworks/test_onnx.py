import onnxruntime
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

SECTION = "ONNX"


class Geometry(torch.nn.Module):
    def __init__(self, space):
        super().__init__()
        self.table = sr.nn.ManifoldEmbedding(6, space, std=0.7)

    def forward(self, nodes, vectors):
        space, points = self.table.manifold, self.table(nodes)
        moved = space.expmap(space.origin(), space.proju(space.origin(), vectors))
        return points, moved, space.dist(points, moved), space.cdist(points, self.table.weight)


def test_the_recipe_exports_a_table_and_its_distances(recipe):
    assert recipe.found.shape == (5, 8)
    assert not recipe.found.diagonal().any()


@pytest.mark.parametrize(
    "space", [sr.Hyperbolic(3), sr.PseudoHyperbolic(2, 2), sr.Minkowski(1, 3)], ids=repr
)
def test_the_runtime_agrees_with_torch_at_another_batch_size(space, tmp_path):
    model, path = Geometry(space).eval(), tmp_path / "model.onnx"
    batch = {0: torch.export.Dim("batch")}
    example = torch.arange(3), torch.randn(3, 4)
    torch.onnx.export(model, example, path, dynamic_shapes=(batch, batch))

    lengths = torch.tensor([0, 1e-4, 0.1, 0.5, 1.0])
    inputs = {
        "nodes": torch.tensor([5, 0, 0, 2, 4]),
        "vectors": lengths[:, None] * torch.randn(5, 4),
    }
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    found = session.run(None, {name: value.numpy() for name, value in inputs.items()})
    assert_close(list(map(torch.from_numpy, found)), model(**inputs))
