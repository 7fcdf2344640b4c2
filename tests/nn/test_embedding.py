import copy
import io
import pickle

import geoopt
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr

SPACE = sr.PseudoHyperbolic(2, 3, radius=2.0)


def model(**options):
    return torch.nn.Sequential(sr.nn.ManifoldEmbedding(7, SPACE, std=0.5, **options))


def through_a_file(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


def assigned(source):
    target = model(device="meta")
    target.load_state_dict(through_a_file(source.state_dict(), weights_only=True), assign=True)
    return target


def materialised(_):
    with torch.device("meta"):
        target = model()
    target.to_empty(device="cpu")[0].reset_parameters()
    return target


def emptied_and_loaded(source):
    target = model().to("meta").to_empty(device="cpu")
    target.load_state_dict(source.state_dict())
    return target


def replaced(source):
    source[0].weight = torch.nn.Parameter(source[0].weight.detach().clone())
    return source


ROUTES = {
    "deepcopy": copy.deepcopy,
    "pickle": lambda source: pickle.loads(pickle.dumps(source)),
    "torch.save": lambda source: through_a_file(source, weights_only=False),
    "double": lambda source: source.to(torch.float64),
    "assign": assigned,
    "meta": materialised,
    "to_empty": emptied_and_loaded,
    "setattr": replaced,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", [sr.SemiRiemAdam, geoopt.optim.RiemannianAdam])
def test_the_manifold_survives(route, kind):
    moved = ROUTES[route](model())
    weight = moved[0].weight
    assert weight.manifold is moved[0].manifold
    assert SPACE.check_point_on_manifold(weight)
    start, optimizer = weight.detach().clone(), kind(moved.parameters(), lr=0.3)
    moved(torch.arange(7)).sum().backward()
    optimizer.step()
    assert SPACE.check_point_on_manifold(weight)
    assert (weight != start).any(-1).all()


def test_half_precision_is_refused_and_nothing_is_lost():
    table = model()
    before = table[0].weight.detach().clone()
    with pytest.raises(TypeError, match="in float32"):
        table.half()
    assert torch.equal(table[0].weight, before)
    with pytest.raises(TypeError, match="in float32"):
        model(dtype=torch.bfloat16)
    assert sr.nn.ManifoldEmbedding(3, sr.Minkowski(1, 2)).half().weight.dtype == torch.float16


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("space", [SPACE, geoopt.Stiefel()], ids=["vectors", "matrices"])
def test_only_the_rows_looked_up_move_and_never_the_padding(sparse, space):
    points = SPACE.random(4, 5) if space is SPACE else space.random(4, 3, 2)
    table = sr.nn.ManifoldEmbedding.from_pretrained(
        points, space, freeze=False, padding_idx=-1, sparse=sparse
    )
    indices = torch.tensor([[0, 3], [2, 0]])
    assert torch.equal(table(indices), points[indices])
    table(indices).sum().backward()
    assert table.weight.grad.is_sparse == sparse
    sr.SemiRiemAdam(table.parameters(), lr=0.1).step()
    moved = (table.weight - points).flatten(1).abs().amax(1) > 1e-6
    assert moved.tolist() == [True, False, True, False]


def test_new_points_are_near_the_origin_and_the_padding_is_on_it():
    table = sr.nn.ManifoldEmbedding(4000, SPACE, padding_idx=2, std=0.01)
    assert torch.equal(table.weight[2], SPACE.origin())
    assert table.weight[:, 1:].std().item() == pytest.approx(0.01 * SPACE.radius, rel=0.05)


def test_from_pretrained_freezes_and_checks():
    assert not sr.nn.ManifoldEmbedding.from_pretrained(
        SPACE.random(3, 5), SPACE
    ).weight.requires_grad
    with pytest.raises(ValueError, match="projx"):
        sr.nn.ManifoldEmbedding.from_pretrained(torch.rand(3, 5), SPACE)
    with pytest.raises(ValueError, match="each row"):
        sr.nn.ManifoldEmbedding.from_pretrained(SPACE.origin(), SPACE)
    with pytest.raises(ValueError, match="padding_idx must be below 7"):
        model(padding_idx=7)
    with pytest.raises(TypeError, match="SemiRiemannianManifold"):
        sr.nn.ManifoldEmbedding(3, 5)


@pytest.mark.parametrize("decay", [None, 0.5])
def test_an_average_of_two_points_is_near_their_midpoint_on_the_manifold(decay):
    trained = model().append(torch.nn.Linear(5, 1)).double()
    rule = decay and torch.optim.swa_utils.get_ema_multi_avg_fn(decay)
    average = sr.nn.AveragedModel(trained, multi_avg_fn=rule)
    average.update_parameters(trained)
    x, bias = trained[0].weight.detach().clone(), trained[1].bias.item()
    u = 0.01 * SPACE.proju(x, torch.randn_like(x))
    with torch.no_grad():
        trained[0].weight.copy_(SPACE.expmap(x, u))
        trained[1].bias += 1
    average.update_parameters(trained)
    assert SPACE.check_point_on_manifold(average.module[0].weight)
    assert_close(average.module[0].weight, SPACE.expmap(x, u / 2), atol=2e-4, rtol=0)
    assert average.module[1].bias.item() == pytest.approx(bias + 0.5)
