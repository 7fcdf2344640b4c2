"""A new update rule is one small class, which no kernel steps in its place."""

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from torch_semiriem._geometry.fast_paths import by_parts
from torch_semiriem._kernels.step_rule import Moments, StepRule
from torch_semiriem.optim._stepping.first_order import FirstOrderOptimizer
from torch_semiriem.optim._stepping.states import MomentNames


class Adagrad(FirstOrderOptimizer):
    def __init__(self, params, lr, fused=None):
        shared = {"weight_decay": 0.0, "max_step": None, "maximize": False, "nonfinite": "raise"}
        super().__init__(params, {"lr": lr, "fused": fused, **shared})

    def _moment_names(self, group):
        return MomentNames(None, "sum")

    def _rule(self, group, rate, count, is_first):
        return StepRule(rate, 0.0, False, None, decay=0.0, gain=1.0)

    @staticmethod
    def _formula(manifold, rule, frame, tangent, old):
        total = old.second + frame.component_square(tangent)
        step = by_parts(lambda part: -rule.rate * part / total.sqrt(), tangent)
        return step, None, Moments(second=total)


def test_it_matches_its_namesake_on_plain_parameters():
    def trained(make):
        x = torch.linspace(1, 2, 5).requires_grad_()
        optimizer = make([x], lr=0.1)
        for _ in range(3):
            x.grad = x.detach().sin()
            optimizer.step()
        return x

    assert_close(trained(Adagrad), trained(torch.optim.Adagrad))


def test_it_keeps_its_own_formula_on_a_space_that_has_a_kernel():
    space = sr.Hyperbolic(2)
    x = sr.ManifoldParameter(space.origin(), space)
    optimizer = Adagrad([x], lr=0.1)
    for _ in range(2):
        optimizer.zero_grad()
        (3 * space.dist(x, space.expmap0(torch.tensor([0.0, 2.0, 0.0])))).backward()
        optimizer.step()
    assert space.dist0(x).item() == pytest.approx(0.1 + 0.1 / 2**0.5)
    with pytest.raises(ValueError, match="has no fused step"):
        Adagrad([x], lr=0.1, fused=True).step()


@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
def test_a_cuda_graph_takes_sgd_and_refuses_adam():
    if torch.get_default_device().type != "cuda":
        pytest.skip("it needs --device cuda")
    space = sr.Hyperbolic(2)
    x = sr.ManifoldParameter(space.origin(), space)
    x.grad = torch.tensor([0.0, -1.0, 0.0])
    adam, sgd = (make([x], lr=0.1, nonfinite="skip") for make in (sr.SemiRiemAdam, sr.SemiRiemSGD))
    adam.step(), sgd.step()
    with torch.cuda.graph(torch.cuda.CUDAGraph()), pytest.raises(RuntimeError, match="frozen"):
        adam.step()
    assert adam.state[x]["step"] == 1
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        sgd.step()
    before = space.dist0(x).item()
    graph.replay()
    assert space.dist0(x).item() == pytest.approx(before + 0.1, abs=0.01)
