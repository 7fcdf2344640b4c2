"""If one of these fails, torch has changed a private API that `_torch_internals` leans on."""

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

from torch_semiriem import _torch_internals as internals


def test_torch_still_shows_an_uncoalesced_tensor_as_it_is_stored():
    indices, values = torch.tensor([[2, 0, 2]]), torch.randn(3, 4)
    grad = torch.sparse_coo_tensor(indices, values, (5, 4), check_invariants=True)
    assert torch.equal(internals.sparse_indices(grad), indices), "Tensor._indices has changed"
    assert torch.equal(internals.sparse_values(grad), values), "Tensor._values has changed"
    assert internals.sparse_values(grad).data_ptr() == values.data_ptr(), "Tensor._values copies"


def test_torch_still_counts_writes_in_place():
    tensor = torch.zeros(2)
    before = internals.count_writes(tensor)
    tensor.add_(1).mul_(2)
    assert internals.count_writes(tensor) == before + 2, "Tensor._version has changed"


def test_torch_still_lets_hooks_be_set_again_after_a_swap():
    param, seen = torch.nn.Parameter(torch.zeros(2)), []
    param.register_post_accumulate_grad_hook(lambda _: seen.append(1))
    torch.utils.swap_tensors(param, torch.nn.Parameter(torch.ones(2)))
    internals.rearm_gradient_hooks(param)
    param.sum().backward()
    assert seen == [1], "Tensor._post_accumulate_grad_hooks has changed"


def test_torch_still_casts_a_nested_module_through_its_apply():
    class Inner(torch.nn.Module):
        def _apply(self, fn, recurse=True):
            self.dtype = fn(torch.empty(0)).dtype

    outer = torch.nn.Sequential(Inner()).double()
    assert getattr(outer[0], "dtype", None) == torch.float64, "Module._apply has changed"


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


def test_torch_still_copies_counts_and_measures_lists():
    targets = [torch.zeros(2), torch.zeros(2, 2).mT]
    internals.copy_each(targets, [torch.tensor([2.0, 3.0]), torch.ones(2, 2)])
    assert all(map(internals.count_writes, targets)), "_foreach_copy_ hides its writes"
    internals.add_one_to_each(targets)
    assert internals.length_of_each(targets) == [5, 4], "a _foreach operator has changed"


def test_torch_still_tells_what_is_fake():
    real = torch.ones(1)
    with FakeTensorMode():
        fake, within = torch.ones(1), internals.is_fake(real)
    found = within, internals.is_fake(fake), internals.is_fake(real)
    assert found == (True, True, False), "FakeTensor or _get_dispatch_mode has changed"


def test_torch_still_marks_a_constant_function_by_one_attribute():
    theirs = torch.compiler.assume_constant_result(lambda: 1)
    assert vars(internals.constant_when_compiled(lambda: 1)) == vars(theirs)
