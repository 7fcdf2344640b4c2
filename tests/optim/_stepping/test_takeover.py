"""A run of torch.optim goes on under our optimizers as it would have under its own."""

import copy
import functools

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

partial = functools.partial
RUNS = {
    "adam": (sr.SemiRiemAdam, partial(torch.optim.Adam, betas=(0.7, 0.9), weight_decay=0.1)),
    "fused amsgrad": (sr.SemiRiemAdam, partial(torch.optim.Adam, amsgrad=True, fused=True)),
    "adamw": (sr.SemiRiemAdam, partial(torch.optim.AdamW, weight_decay=0.3, foreach=True)),
    "adam into adamw": (
        partial(sr.SemiRiemAdam, decoupled_weight_decay=True),
        partial(torch.optim.Adam, weight_decay=0.3),
    ),
    "sgd": (sr.SemiRiemSGD, partial(torch.optim.SGD, maximize=True)),
    "sgd into decoupled sgd": (
        partial(sr.SemiRiemSGD, decoupled_weight_decay=True),
        partial(torch.optim.SGD, momentum=0.9, weight_decay=0.3),
    ),
    "momentum": (sr.SemiRiemSGD, partial(torch.optim.SGD, momentum=0.9, dampening=0.5)),
    "nesterov": (sr.SemiRiemSGD, partial(torch.optim.SGD, momentum=0.9, nesterov=True)),
}


def model():
    return [torch.randn(s, dtype=torch.float64, requires_grad=True) for s in [(3, 2), (), (2,)]]


def groups(params):
    return [{"params": params[:2]}, {"params": params[2:], "lr": 0.2}]


def train(optimizer, params):
    for _ in range(3):
        optimizer.zero_grad()
        sum(param.sin().sum() for param in params).backward()
        optimizer.step()


@pytest.mark.parametrize(("ours", "theirs"), RUNS.values(), ids=RUNS)
def test_the_run_goes_on_and_then_saves_as_ours(ours, theirs):
    params = model()
    first = theirs(groups(params), lr=0.05)
    train(first, params[1:])
    twins, saved = copy.deepcopy(params), first.state_dict()
    second = ours(groups(twins), nonfinite="skip")
    keys = second.param_groups[0].keys() - {"decoupled_weight_decay"}
    second.load_state_dict(saved)
    assert second.param_groups[0].keys() - {"decoupled_weight_decay"} == keys
    assert second.param_groups[0]["nonfinite"] == "skip"
    train(second, twins)
    third = ours(groups(twins))
    third.load_state_dict(second.state_dict())
    train(third, twins)
    for _ in range(2):
        train(first, params)
    assert_close(twins, params, rtol=1e-12, atol=1e-12)
    assert {state["step"].dtype for state in third.state.values()} == {torch.int64}


@pytest.mark.parametrize(
    ("ours", "theirs", "spoil", "words"),
    [
        (sr.SemiRiemAdam, torch.optim.RAdam, list, "takes those of torch's Adam"),
        (sr.SemiRiemAdam, torch.optim.SGD, list, "takes those of torch's Adam"),
        (sr.SemiRiemSGD, torch.optim.RMSprop, list, "those of its SGD"),
        (partial(sr.SemiRiemSGD, line_search="wolfe"), torch.optim.SGD, list, "without a line_s"),
        (sr.SemiRiemAdam, torch.optim.Adam, lambda x: x[:2], "has 3 parameters"),
        (sr.SemiRiemAdam, torch.optim.Adam, lambda x: x[::-1], r"shape \(3, 2\), expected \(2,\)"),
        (
            sr.SemiRiemAdam,
            torch.optim.Adam,
            lambda x: [*x[:2], sr.ManifoldParameter(x[2].detach(), sr.Hyperbolic(1))],
            "parameter 2 of group 0 is on Hyperbolic.*add_param_group",
        ),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_nothing_changes(ours, theirs, spoil, words):
    params = model()
    first, second = theirs(params, lr=0.5), ours(spoil(params))
    train(first, params)
    before = second.state_dict()
    with pytest.raises(ValueError, match=words):
        second.load_state_dict(first.state_dict())
    assert second.state_dict() == before


def test_sgd_goes_on_from_a_sparse_momentum():
    def trained(second):
        table = torch.nn.Embedding.from_pretrained(torch.ones(3, 2), freeze=False, sparse=True)
        optimizer = torch.optim.SGD(table.parameters(), lr=0.1, momentum=0.5)
        for _ in range(3):
            optimizer.zero_grad()
            table(torch.tensor([0, 2, 2])).square().sum().backward()
            optimizer.step()
            saved, optimizer = optimizer.state_dict(), second(table.parameters())
            optimizer.load_state_dict(saved)
        return table.weight

    torch.testing.assert_close(trained(sr.SemiRiemSGD), trained(torch.optim.SGD))
