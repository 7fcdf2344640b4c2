"""Refusals that depend on values."""

import pytest
import torch

from torch_semiriem._numerics.torch_modes import refuse_or_nan


class Positive(torch.nn.Module):
    def forward(self, x):
        return refuse_or_nan(x, x < 0, lambda: f"got {x.min():g}")


def test_a_refusal_becomes_nan_wherever_values_are_hidden():
    x, module = torch.tensor([1.0, -2.0]), Positive()
    with pytest.raises(ValueError, match="got -2"):
        module(x)
    assert module(x.to("meta")).shape == x.shape
    for hidden in (
        torch.vmap(module),
        torch.compile(module, fullgraph=True, backend="eager"),
        torch.export.export(module, (x.abs(),)).module(),
    ):
        torch.testing.assert_close(hidden(x), torch.tensor([1.0, torch.nan]), equal_nan=True)
