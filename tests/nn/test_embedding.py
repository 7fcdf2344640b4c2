import copy
import io
import pickle
import pickletools
import warnings

import geoopt
import pytest
import torch
from torch.nn.utils import parametrize, prune
from torch.testing import assert_close

import torch_semiriem as sr
from tests.released_cases import PICKLES

SPACE = sr.PseudoHyperbolic(2, 3, radius=2.0)
pytestmark = pytest.mark.filterwarnings("error:.*(ManifoldEmbedding|ManifoldParameter)")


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
    target.to_empty(device=torch.get_default_device())[0].reset_parameters()
    return target


def emptied_and_loaded(source):
    target = model().to("meta").to_empty(device=torch.get_default_device())
    target.load_state_dict(source.state_dict())
    return target


def replaced(source):
    source[0].weight = torch.nn.Parameter(source[0].weight.detach().clone())
    return source


def registered(source):
    source[0].register_parameter("weight", torch.nn.Parameter(source[0].weight.detach()))
    return source


def slipped_in(source):
    # As accelerate and FSDP2 do it.
    source[0]._parameters["weight"] = type(source[0].weight)(source[0].weight.detach())
    return source


def tied(source):
    head = torch.nn.Linear(5, 7, bias=False)
    head.weight.data = source[0].weight.detach()
    source[0].weight = head.weight
    return source


def unparametrized(source):
    parametrize.register_parametrization(source[0], "weight", torch.nn.Identity())
    moved = copy.deepcopy(source)
    parametrize.remove_parametrizations(moved[0], "weight")
    return moved


def unpruned(source):
    prune.remove(prune.identity(source[0], "weight"), "weight")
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
    "register_parameter": registered,
    "_parameters": slipped_in,
    "tied": tied,
    "parametrize": unparametrized,
    "prune": unpruned,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", [sr.SemiRiemAdam, geoopt.optim.RiemannianAdam])
@pytest.mark.parametrize("way_out", [lambda m: m[0].weight, lambda m: next(m.parameters())])
def test_the_manifold_survives(route, kind, way_out):
    moved = ROUTES[route](model())
    weight = way_out(moved)
    assert weight.manifold is moved[0].manifold
    assert SPACE.check_point_on_manifold(weight)
    start, optimizer = weight.detach().clone(), kind(moved.parameters(), lr=0.3)
    moved(torch.arange(7)).sum().backward()
    optimizer.step()
    assert SPACE.check_point_on_manifold(weight)
    assert (weight != start).any(-1).all()


def released_table():
    return torch.load(PICKLES / "space-PseudoHyperbolic.pickle", weights_only=False)["table"]


@pytest.fixture
def _swapping():
    torch.__future__.set_swap_module_params_on_conversion(True)
    yield
    torch.__future__.set_swap_module_params_on_conversion(False)


@pytest.mark.usefixtures("_swapping")
@pytest.mark.parametrize("make", [model, lambda: copy.deepcopy(model()), released_table])
@pytest.mark.parametrize(
    "swap", [lambda m: m.load_state_dict(copy.deepcopy(m.state_dict())), torch.nn.Module.float]
)
def test_a_swapped_weight_keeps_its_manifold_and_its_hooks_work(make, swap):
    table = make()
    (weight,) = table.parameters()
    swap(table)
    assert isinstance(weight, sr.ManifoldParameter)
    assert isinstance(weight.manifold, sr.PseudoHyperbolic)
    reached = []
    weight.register_post_accumulate_grad_hook(reached.append)
    weight.sum().backward()
    assert len(reached) == 1, "setting Tensor._post_accumulate_grad_hooks no longer revives them"


def test_a_saved_weight_loads_with_torchs_classes_alone_and_is_not_taken_for_flat(tmp_path):
    weight = model()[0].weight
    torch.save(weight, tmp_path / "weight.pt")
    named = {arg for op, arg, _ in pickletools.genops(pickle.dumps(weight, 2)) if op.code == "c"}
    assert not [name for name in named if "geoopt" in name or "semiriem" in name]
    loaded = torch.load(tmp_path / "weight.pt", weights_only=True)
    assert torch.equal(loaded, weight)
    with pytest.raises(TypeError, match=r"only the name of PseudoHyperbolic\(2, 3"):
        sr.SemiRiemAdam([loaded])
    sr.SemiRiemAdam([{"params": [loaded], "manifold": SPACE}])


def saved_whole(weight):
    file = io.BytesIO()
    torch.save(weight, file, pickle_protocol=4)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("route", [copy.copy, copy.deepcopy, ROUTES["pickle"], saved_whole])
def test_a_copied_weight_keeps_its_manifold(route):
    assert repr(route(model()[0].weight).manifold) == repr(SPACE)


def test_a_weight_can_be_compared_with_the_points_that_it_came_from():
    points = SPACE.random(4, 5)
    assert_close(sr.nn.ManifoldEmbedding.from_pretrained(points, SPACE).weight, points)


def test_an_optimizer_saved_without_its_model_keeps_the_manifold():
    optimizer = through_a_file(sr.SemiRiemAdam(model().parameters()), weights_only=False)
    assert f"on {SPACE}" in repr(optimizer) and "only the name" not in repr(optimizer)


def test_an_optimizer_saved_with_its_model_holds_the_manifold_at_once():
    table = model()
    optimizer, _ = through_a_file((sr.SemiRiemAdam(table.parameters()), table), weights_only=False)
    assert f"on {SPACE}" in repr(optimizer)


def test_casts_of_an_enclosing_module_still_pass_through_apply():
    table = model()
    assert not SPACE.check_point_on_manifold(table[0].weight.double())
    is_projected = SPACE.check_point_on_manifold(table.double()[0].weight)
    assert is_projected, "torch no longer casts through Module._apply"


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


@pytest.mark.parametrize("rows", [[0, 2, 0], [0]])
@pytest.mark.parametrize("space", [sr.GeneralLinear(2), SPACE], ids=repr)
def test_weight_decay_spares_the_padding_of_a_sparse_table(space, rows):
    points = space.random(3, *space.point_shape, std=0.3)
    table = sr.nn.ManifoldEmbedding.from_pretrained(
        points, space, freeze=False, padding_idx=0, sparse=True
    )
    table(torch.tensor(rows)).sum().backward()
    assert torch.equal(table.weight.grad.to_dense().flatten(1)[:, 0], torch.eye(3)[2] * (2 in rows))
    sr.SemiRiemSGD(table.parameters(), lr=0.1, weight_decay=0.5).step()
    assert (table.weight != points).flatten(1).any(1).tolist() == [False, False, 2 in rows]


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


@pytest.mark.parametrize("space", [sr.Hyperbolic(2), sr.Product(sr.Hyperbolic(2))], ids=repr)
@pytest.mark.parametrize("way", ["from_pretrained", "load_state_dict", "float"])
def test_rows_that_arrive_beyond_the_range_of_float32_are_warned_of(space, way):
    def arrive(*distances):
        steps = torch.tensor([[0, distance, 0] for distance in distances], dtype=torch.float64)
        table = sr.nn.ManifoldEmbedding.from_pretrained(space.expmap0(steps), space)
        if way == "from_pretrained":
            return sr.nn.ManifoldEmbedding.from_pretrained(table.weight.float(), space)
        if way == "float":
            return torch.nn.Sequential(table).float()
        return sr.nn.ManifoldEmbedding(len(steps), space).load_state_dict(table.state_dict())

    with warnings.catch_warnings(action="error"):
        arrive(0, 14)
    with pytest.warns(UserWarning, match="2 of the 3 rows .*float32.*in float64"):
        arrive(21, 1, 15)


def test_so_are_matrices_and_rows_beyond_the_range_of_float64():
    boost = torch.tensor([[[0.0, 5.0], [5.0, 0.0]]]).matrix_exp()
    with pytest.warns(UserWarning, match="in float64"):
        sr.nn.ManifoldEmbedding.from_pretrained(boost, sr.IndefiniteOrthogonal(1, 1))
    with pytest.warns(UserWarning, match="nearer the origin"):
        sr.nn.ManifoldEmbedding.from_pretrained(torch.full((1, 2), 1e18).double(), sr.Hyperbolic(1))
