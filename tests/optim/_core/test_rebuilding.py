"""An optimizer can be made anew from the keys of its own saved group, as PyKEEN makes it."""

import functools

import pytest
import torch

import torch_semiriem as sr

SPACE = sr.PseudoHyperbolic(2, 2)
MAKERS = {
    "adam": functools.partial(sr.SemiRiemAdam, weight_decay=0.1, decoupled_weight_decay=True),
    "sgd": functools.partial(sr.SemiRiemSGD, lr=0.01, momentum=0.5, frame="random"),
    "sd": functools.partial(sr.SemiRiemSGD, line_search="wolfe"),
    "cg": functools.partial(sr.SemiRiemCG, beta="hager-zhang", frame="random"),
    "lbfgs": functools.partial(sr.SemiRiemLBFGS, history_size=1),
    "newton": functools.partial(sr.SemiRiemNewton, max_inner=1),
    "trust-region": functools.partial(sr.SemiRiemTrustRegion, radius=0.01),
}
makers = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def options_of(group):
    return {key: value for key, value in group.items() if key != "params"}


def trained(optimizer):
    params = optimizer.param_groups[0]["params"]
    for _ in range(3):
        optimizer.step(lambda: sum((param - 1).square().sum() for param in params))
    return params


@makers
def test_a_rebuilt_optimizer_takes_the_same_steps(make):
    points = SPACE.random(2, 4)
    old, new = (
        [sr.ManifoldParameter(points.clone(), SPACE), torch.zeros(2, 4, requires_grad=True)]
        for _ in range(2)
    )
    first = make(old)
    second = type(first)(params=new, **options_of(first.state_dict()["param_groups"][0]))
    assert second.state_dict() == first.state_dict()
    assert all(map(torch.equal, trained(first), trained(second)))


@makers
def test_a_saved_group_serves_as_a_group(make):
    points = SPACE.random(2, 4)
    old, new = (sr.ManifoldParameter(points.clone(), SPACE) for _ in range(2))
    first = make([old])
    saved = first.state_dict()["param_groups"][0]
    second = type(first)([saved | {"params": [new]}])
    assert second.state_dict() == first.state_dict()
    assert torch.equal(*trained(first), *trained(second))
    with pytest.raises(ValueError, match="would now be Euclidean"):
        second.add_param_group(saved | {"params": [torch.zeros(2, 4, requires_grad=True)]})
    assert len(second.param_groups) == 1


@makers
def test_a_groups_own_manifold_is_never_lost_in_silence(make):
    x = SPACE.random(2, 4).clone().requires_grad_()
    first = make([{"params": [x], "manifold": SPACE}])
    with pytest.raises(ValueError, match=r"on PseudoHyperbolic.*pass the manifold itself"):
        type(first)([x], **options_of(first.state_dict()["param_groups"][0]))
    second = type(first)([x], **options_of(first.param_groups[0]))
    second.load_state_dict(first.state_dict())
    assert SPACE.check_point_on_manifold(*trained(second))


def test_a_name_is_no_manifold_and_a_seed_excludes_a_generator():
    params = [torch.zeros(3, requires_grad=True)]
    with pytest.raises(TypeError, match=r"must be a geoopt\.Manifold.*'Hyperbolic'"):
        sr.SemiRiemAdam(params, manifold="Hyperbolic")
    with pytest.raises(ValueError, match="not both"):
        sr.SemiRiemCG(params, generator=torch.Generator(), seed=1)
