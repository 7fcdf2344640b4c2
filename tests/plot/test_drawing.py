import math
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
import torch

import torch_semiriem as sr

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def test_importing_the_package_loads_no_optional_module_and_warns_of_nothing():
    code = "import sys, torch_semiriem; assert not {'matplotlib', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True, timeout=120)


def test_convergence_draws_each_history_on_a_log_scale():
    ax = sr.plot.convergence({"a": [1, 0.1, 0.0], "b": torch.tensor([2.0, 1.0])})
    assert ax.get_yscale() == "log"
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 0.1, 0], [2, 1]]


def test_convergence_draws_the_gradient_norms_of_a_result():
    result = sr.minimize(lambda x: x.cosh().sum(), torch.ones(2), sr.Minkowski(1, 1))
    assert (
        list(sr.plot.convergence({"a": result}).lines[0].get_ydata()) == result.history["grad_norm"]
    )
    with pytest.raises(TypeError, match="for each label"):
        sr.plot.convergence(result)


def test_the_disk_puts_a_point_at_tanh_of_half_its_distance_and_edges_on_geodesics():
    space = sr.Hyperbolic(2, radius=2.0)
    points = space.expmap(space.origin(), torch.tensor([[0, 3.0, 0], [0, 0, 3.0]]))
    ax = sr.plot.embedding(points, space, [(0, 1)])
    reach = math.tanh(0.75)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.eye(2) * reach, atol=1e-6)
    # A geodesic is a circle that meets the rim at right angles.
    centre = (1 + reach**2) / (2 * reach)
    edge = ax.lines[0].get_xydata()[:-1]
    np.testing.assert_allclose(((edge - centre) ** 2).sum(1), 2 * centre**2 - 1, rtol=1e-5)


@pytest.mark.parametrize("space", [sr.Minkowski(1, 1), sr.DeSitter(2)], ids=repr)
def test_the_shaded_future_holds_exactly_the_later_events(space):
    points = space.random(200, *space.point_shape, std=0.3)
    ax = sr.plot.embedding(points, space, cones=[0])
    shaded = ax.patches[0].get_path().contains_points(ax.collections[0].get_offsets()[1:])
    later = space.precedence(points[0], points[1:]) > 0
    assert later.any()
    assert shaded.tolist() == later.tolist()


@pytest.mark.parametrize("space", [sr.Minkowski(1, 1), sr.Hyperbolic(2), sr.DeSitter(2)], ids=repr)
def test_level_lines_are_taken_on_the_manifold(space):
    seen = []

    def cost(x):
        seen.append(x)
        return x.square().sum()

    path = space.random(5, *space.point_shape, std=0.3)
    ax = sr.plot.trajectory({"path": list(path)}, space, cost=cost)
    assert len(ax.lines[0].get_xydata()) == 5
    assert space.check_point_on_manifold(torch.stack(seen))


def test_other_spaces_are_projected_on_their_widest_plane():
    flat = torch.randn(20, 2, dtype=torch.float64)
    points = flat @ torch.linalg.qr(torch.randn(5, 2, dtype=torch.float64)).Q.T
    places = sr.plot.embedding(points, sr.Minkowski(2, 3)).collections[0].get_offsets()
    torch.testing.assert_close(torch.pdist(torch.tensor(places.data)), torch.pdist(flat))


def test_a_far_point_of_a_quadric_does_not_crush_the_others():
    space = sr.PseudoHyperbolic(2, 2)
    points = space.expmap(space.origin(), torch.tensor([[0, 0, d, 0.0] for d in (0, 2, 10)]))
    places = sr.plot.embedding(points, space).collections[0].get_offsets()
    near, far, _ = torch.pdist(torch.tensor(places.data))
    assert far < 10 * near


def test_bad_input_is_refused():
    space = sr.PseudoHyperbolic(2, 2)
    points = space.random(3, 4)
    with pytest.raises(ValueError, match=r"edge \(0, 3\)"):
        sr.plot.embedding(points, space, [(0, 3)])
    with pytest.raises(ValueError, match="row numbers"):
        sr.plot.embedding(points, space, [("a", "b")])
    with pytest.raises(ValueError, match="NaN"):
        sr.plot.embedding(points * math.nan, space)
    with pytest.raises(TypeError, match=r"table\.weight"):
        sr.plot.embedding(sr.nn.ManifoldEmbedding(3, space), space)
    with pytest.raises(ValueError, match="3 labels"):
        sr.plot.embedding(points, space, labels=["a"])
    with pytest.raises(ValueError, match="level lines"):
        sr.plot.trajectory({"path": points}, space, cost=torch.sum)
