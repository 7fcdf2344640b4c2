"""If one of these fails, torch has changed a private API that `_torch_internals` leans on."""

import torch
from torch.fx.experimental.proxy_tensor import make_fx

from torch_semiriem import _torch_internals as internals


def test_torch_still_shows_an_uncoalesced_tensor_as_it_is_stored():
    indices, values = torch.tensor([[2, 0, 2]]), torch.randn(3, 4)
    grad = torch.sparse_coo_tensor(indices, values, (5, 4), check_invariants=True)
    assert torch.equal(internals.sparse_indices(grad), indices), "Tensor._indices has changed"
    assert torch.equal(internals.sparse_values(grad), values), "Tensor._values has changed"
    assert internals.sparse_values(grad).data_ptr() == values.data_ptr(), "Tensor._values copies"


def test_torch_still_tells_when_make_fx_records():
    seen = []

    def function(x):
        seen.append((torch.overrides.has_torch_function([x]), internals.is_recorded_by_make_fx()))
        return x + 1

    function(torch.ones(1))
    make_fx(function)(torch.ones(1))
    with torch.device("cpu"):
        function(torch.ones(1))
    assert seen == [(False, False), (True, True), (True, False)], "get_proxy_mode has changed"
