"""The one property suite: what holds on every manifold of the catalogue."""

import copy
import functools
import pickle

import pytest
import torch

import torch_semiriem as sr
from tests import device
from tests.catalogue import MANIFOLDS, both_dtypes, every_manifold, points, tangents

# Each method's arguments: x and y are points, u is a vector tangent at x.
CALLS = {
    "projx": "x",
    "frame": "x",
    "proju": "xu",
    "flip": "xu",
    "egrad2rgrad": "xu",
    "norm": "xu",
    "component_inner": "xu",
    "retr": "xu",
    "expmap": "xu",
    "scalar_product": "xuu",
    "inner": "xuu",
    "retr_transp": "xuu",
    "expmap_transp": "xuu",
    "transp_follow_retr": "xuu",
    "ehess2rhess": "xuuu",
}
FIRST_ORDER = ["egrad2rgrad", "component_inner", "inner", "retr", "retr_transp"]


def arguments_of(name, x, u):
    return [{"x": x, "u": u}[kind] for kind in CALLS[name]]


def call(manifold, name, x, u):
    result = getattr(manifold, name)(*arguments_of(name, x, u))
    return result if isinstance(result, tuple) else (result,)


def test_every_exported_manifold_is_in_the_catalogue():
    classes = {value for value in vars(sr).values() if isinstance(value, type)}
    exported = {found for found in classes if issubclass(found, sr.SemiRiemannianManifold)}
    assert exported - {sr.SemiRiemannianManifold} == {type(manifold) for manifold in MANIFOLDS}


def test_reprs_tell_the_spaces_apart_and_hold_no_address():
    names = [repr(manifold) for manifold in MANIFOLDS]
    assert len(set(names)) == len(names)
    assert not any("0x" in name for name in names)


@pytest.mark.slow
@every_manifold
@both_dtypes
def test_laws(manifold, dtype):
    sr.check_manifold(manifold, dtype=dtype)


@every_manifold
def test_origin_and_seeded_random_points(manifold):
    shape = (2, *manifold.point_shape)
    manifold.assert_check_point_on_manifold(manifold.origin(shape))
    first, second = (manifold.random(shape, generator=device.seeded(1)) for _ in range(2))
    manifold.assert_check_point_on_manifold(first)
    assert first.shape == shape and first.manifold is manifold
    assert first.equal(second) and not first[0].equal(first[1])


@pytest.mark.slow
@every_manifold
def test_batches_broadcast_and_arguments_stay(manifold):
    x = points(manifold, 2, 1)
    u = tangents(manifold, x, 2, 3)
    x_before, u_before = x.clone(), u.clone()
    for name in CALLS.keys() - {"projx", "frame"}:
        singles = call(manifold, name, x[1, 0], u[1, 2])
        for batch, single in zip(call(manifold, name, x, u), singles, strict=True):
            assert batch.shape == (2, 3, *single.shape), name
            torch.testing.assert_close(batch[1, 2], single, rtol=1e-8, atol=1e-10, msg=name)
        assert x.equal(x_before) and u.equal(u_before), name


@pytest.mark.slow
@every_manifold
def test_one_vector_broadcasts_against_many_points(manifold):
    x = points(manifold)
    u = tangents(manifold, x)
    for name in CALLS:
        results = call(manifold, name, x.expand(2, *x.shape), u)
        for batch, single in zip(results, call(manifold, name, x, u), strict=True):
            assert batch.shape == (2, *single.shape), name


@every_manifold
def test_empty_batches(manifold):
    x = points(manifold, 0, 2)
    assert manifold.check_point_on_manifold(x)
    for name in CALLS:
        for result in call(manifold, name, x, torch.zeros_like(x)):
            assert result.shape[:2] == (0, 2), name


@every_manifold
def test_wrong_shapes_and_dtypes_are_refused(manifold):
    x = points(manifold, 2)
    u = tangents(manifold, x)
    wide = torch.cat([x, x], -1)
    for name, kinds in CALLS.items():
        for position in range(len(kinds)):
            arguments = arguments_of(name, x, u)
            arguments[position] = wide
            with pytest.raises(ValueError, match=r"expects the shape \(\.\.\., "):
                getattr(manifold, name)(*arguments)
        with pytest.raises(TypeError, match="floating-point"):
            call(manifold, name, x.long(), u.long())
        for half in (torch.float16, torch.bfloat16) if manifold._curved else ():
            with pytest.raises(TypeError, match="keep these parameters in float32"):
                call(manifold, name, x.to(half), u.to(half))
    assert not manifold.check_point_on_manifold(wide)
    assert not manifold.check_point_on_manifold(x * torch.nan)


@every_manifold
def test_copies_and_moved_modules_are_the_same_space(manifold):
    x = points(manifold, 2)
    u = tangents(manifold, x)
    moved = torch.nn.Sequential(copy.deepcopy(manifold)).half().to("meta").to_empty(device="cpu")
    for twin in (copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold)), moved[0]):
        assert repr(twin) == repr(manifold) and not twin.state_dict()
        for name in FIRST_ORDER:
            assert call(twin, name, x, u)[-1].equal(call(manifold, name, x, u)[-1]), name


@pytest.mark.slow
@every_manifold
def test_autocast_and_grad_modes_change_nothing(manifold):
    x = points(manifold, 2, dtype=torch.float32)
    u = tangents(manifold, x)
    for name in [*FIRST_ORDER, "scalar_product", "proju", "projx", "flip", "ehess2rhess"]:
        plain = call(manifold, name, x, u)
        for mode in (device.autocast(), torch.no_grad(), torch.inference_mode()):
            with mode:
                torch.testing.assert_close(call(manifold, name, x, u), plain, msg=name)


@pytest.mark.slow
@every_manifold
def test_first_order_methods_run_on_the_meta_device(manifold):
    x = torch.empty(2, *manifold.point_shape, device="meta")
    for name in FIRST_ORDER:
        for result in call(manifold, name, x, torch.empty_like(x)):
            assert result.is_meta and result.dtype == torch.float32, name


@every_manifold
@both_dtypes
def test_a_wild_step_spoils_no_other_point(manifold, dtype):
    x = points(manifold, 6, dtype=dtype)
    u = tangents(manifold, x)
    sizes = torch.tensor([1, 1e2, 1e4, 1e8, 1e30, torch.nan], dtype=dtype)
    y, carried = manifold.retr_transp(x, u * sizes.reshape(-1, *[1] * manifold.ndim), u)
    torch.testing.assert_close((y[0], carried[0]), manifold.retr_transp(x[0], u[0], u[0]))
    finite = y.flatten(1).isfinite().all(-1)
    manifold.assert_check_point_on_manifold(y[finite])
    assert not finite[-1]


@every_manifold
def test_degenerate_geometry_is_consistent(manifold):
    x = points(manifold)
    basis, signs = manifold.frame(x)
    names = {-1: "timelike", 0: "degenerate", 1: "spacelike"}
    assert [manifold.causal_type(x, e) for e in basis] == [names[int(sign)] for sign in signs]
    assert manifold.causal_type(x, 0 * x) == "zero"
    if {-1, 1} <= set(signs.tolist()):
        assert manifold.causal_type(x, basis[signs < 0][0] + basis[signs > 0][0]) == "null"
    assert len(manifold.degenerate_subspace(x)) == manifold.signature(x)[0]
    assert len(manifold.semi_normal_space(x)) == x.numel() - len(basis)


def is_ordered(manifold):
    return isinstance(manifold, sr.Minkowski | sr.PseudoSphere) and manifold.p == 1


@pytest.mark.parametrize("manifold", [m for m in MANIFOLDS if not is_ordered(m)], ids=repr)
def test_a_space_without_a_causal_order_says_so(manifold):
    for method in (manifold.time_separation, manifold.precedence):
        with pytest.raises(ValueError, match="has no causal order"):
            method(*points(manifold, 2))


@pytest.mark.slow
@every_manifold
@both_dtypes
def test_any_learning_rate_leaves_finite_points_on_the_manifold(manifold, dtype):
    sizes = torch.tensor([1e-7, 1e-6, 1e-5, 1e-3, 1, 1e20], dtype=dtype)
    for make in (functools.partial(sr.SemiRiemSGD, momentum=0.9), sr.SemiRiemAdam):
        x = sr.ManifoldParameter(points(manifold, 6, dtype=dtype), manifold=manifold)
        optimizer = make([x], lr=1e6, fused=False)
        for _ in range(3):
            x.grad = torch.randn_like(x) * sizes.reshape(-1, *[1] * manifold.ndim)
            optimizer.step()
            manifold.assert_check_point_on_manifold(x)
        assert all(torch.as_tensor(value).isfinite().all() for value in optimizer.state[x].values())


@pytest.mark.slow
@every_manifold
def test_first_order_methods_work_under_torch_func(manifold):
    x = points(manifold, 2)
    u = tangents(manifold, x)
    for name in FIRST_ORDER:
        method = functools.partial(call, manifold, name)
        torch.testing.assert_close(torch.func.vmap(method)(x, u), method(x, u), msg=name)

    def height(t):
        y = manifold.retr(x[0], t * u[0])
        return (y * u[1]).sum() + manifold.inner(y, manifold.egrad2rgrad(y, u[1]))

    t, h = torch.tensor(1.0, dtype=x.dtype), 1e-2
    behind, here, ahead = (height(t + shift) for shift in (-h, 0, h))
    size = {"rtol": 1e-3, "atol": 1e-6 * float(u.square().sum())}
    torch.testing.assert_close(torch.func.grad(height)(t), (ahead - behind) / (2 * h), **size)
    bending = (ahead - 2 * here + behind) / h**2
    torch.testing.assert_close(torch.func.hessian(height)(t), bending, **size)
