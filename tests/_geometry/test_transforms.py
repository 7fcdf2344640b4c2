"""The space forms inside a model: under vmap, nested derivatives, export, compile and autocast."""

import inspect

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torch_semiriem as sr
from tests import device
from tests.catalogue import every_manifold, points, tangents
from tests.transforms import CHECKS, EVERYWHERE, ON_SPACE_FORMS, Calls

SHARED = {
    **EVERYWHERE,
    **ON_SPACE_FORMS,
    "centroid": lambda space, x, y, u, v, g: space.centroid(x, g[:, 0].abs()),
    "inner_product_form": "x",
    "origin": lambda space, x, y, u, v, g: space.expmap(space.origin(), g),
    "semi_normal_space": lambda space, x, *_: space.semi_normal_space(x[0]),
    "degenerate_subspace": lambda space, x, *_: space.degenerate_subspace(x[0]),
}
CAUSAL = dict.fromkeys(["time_separation", "precedence", "time_difference"], "xy")
BALL = {
    "to_poincare": "x",
    "from_poincare": lambda space, x, y, u, v, g: space.from_poincare(g[:, 1:] / 2),
}
MODULES = [
    Calls(sr.Minkowski(1, 2), SHARED | CAUSAL),
    Calls(sr.DeSitter(2), SHARED | CAUSAL | {"at_edge": "x"}),
    # All quadrics share their code, but for these and the branches for one round axis.
    Calls(sr.Hyperbolic(2, radius=2.0), BALL | {"retr": "xu", "dist": "xy"}),
]


@pytest.mark.slow
@pytest.mark.parametrize("module", MODULES, ids=lambda module: repr(module.space))
@pytest.mark.parametrize("check", CHECKS)
def test_every_method_survives(module, check):
    check(module)


def test_the_suite_leaves_out_only_what_returns_no_tensor_or_draws_one():
    covered = {name for module in MODULES for name in module.calls}
    public = {
        name
        for module in MODULES
        for name, _ in inspect.getmembers(type(module.space), inspect.isfunction)
        if not (name.startswith(("_", "check_", "assert_")) or hasattr(torch.nn.Module, name))
    }
    others = {"signature", "causal_type", "lorentz", "poincare_ball", "random"}
    assert public - covered == others | {"pack_point", "unpack_tensor"}


class Applies(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.cpu_only
def test_hidden_values_give_nan_for_the_refused_pair_alone():
    space = sr.Hyperbolic(2)
    x, v = space.origin().clone(), torch.tensor([0.0, 1, 0])
    ends = torch.stack([space.expmap0(v), -x])
    for function, argument in [
        (lambda y: space.logmap(x, y), ends),
        (lambda y: space.transp(x, y, v), ends),
        (space.from_poincare, torch.tensor([[0.5, 0], [1.5, 0]])),
    ]:
        with pytest.raises(ValueError, match=r"no geodesic|shorter than"):
            function(argument)
        found = torch.vmap(function)(argument)
        assert_close(found[0], function(argument[0]))
        assert found[1].isnan().all()


def test_random_points_can_be_drawn_inside_a_model():
    space, zeros = sr.AntiDeSitter(2), torch.zeros(4, 3)
    module = Applies(lambda x: x + space.random(3))
    drawn = torch.vmap(module, randomness="different")(zeros)
    assert len(drawn.unique(dim=0)) == 4
    assert space.check_point_on_manifold(drawn)
    assert space.check_point_on_manifold(torch.export.export(module, (zeros,)).module()(zeros))
    assert space.check_point_on_manifold(make_fx(module)(zeros)(zeros))


def test_methods_that_are_compiled_one_by_one_do_not_share_a_limit():
    space, x = sr.Minkowski(1, 1), torch.ones(2)
    with device.no_default(), torch._dynamo.config.patch(recompile_limit=1):
        for method in (space.flip, space.proju, space.expmap):
            assert_close(torch.compile(method, fullgraph=True, backend="eager")(x, x), method(x, x))


@every_manifold
def test_every_space_takes_an_encoder_s_output_under_autocast(manifold):
    x = points(manifold, 2, dtype=torch.float32)
    near, u = x.bfloat16(), tangents(manifold, x).bfloat16()
    with device.autocast():
        found = manifold.projx(near), manifold.proju(x, u=u)
    assert_close(found, (manifold.projx(near.float()), manifold.proju(x, u.float())))


@pytest.mark.parametrize("radius", [torch.nn.Parameter(torch.ones(())), -1.0, float("nan"), "2"])
def test_an_assigned_radius_is_checked_like_the_constructor_s(radius):
    space = sr.Hyperbolic(2, radius=3)
    with pytest.raises((TypeError, ValueError), match="radius must be"):
        space.radius = radius
    assert repr(space) == "Hyperbolic(2, radius=3.0)"
    assert not space.state_dict()
