"""`ranking_loss`, against its definition in mpmath, and its kernel against its torch path."""

import mpmath
import networkx as nx
import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points
from torch_semiriem._kernels import loading
from torch_semiriem._kernels.cpu import ranking
from torch_semiriem.graph import _spaces
from torch_semiriem.graph._learning import fused_loss, interval_loss
from torch_semiriem.graph._scoring import scorer_for

FUSED = [
    sr.Minkowski(1, 3),
    sr.Minkowski(0, 2),
    sr.Minkowski(2, 0),
    sr.Hyperbolic(3, radius=2.0),
    sr.PseudoHyperbolic(1, 2),
    sr.PseudoHyperbolic(3, 2, radius=0.5),
    sr.DeSitter(3),
    sr.PseudoSphere(0, 3),
]
UNFUSED = [sr.ProjectiveHyperbolic(2, 2), sr.Product(sr.Hyperbolic(2), sr.Minkowski(1, 1))]


def made_up(count, *, weighted=False, directed=False):
    """A graph with a hub that all are joined to, and without the last node."""
    edges = torch.randint(count - 1, (3 * count, 2))
    edges[: count - 1] = torch.stack([torch.zeros(count - 1), torch.arange(count - 1)], 1)
    weights = torch.randint(1, 4, (len(edges),)) if weighted else None
    return sr.graph.Graph(range(count), edges, weights, directed)


def by_definition(space, x, graph, sharpness):
    def chord(i, j):
        if space in UNFUSED:
            return mpmath.mpf(space.interval(x[i], x[j]).item())
        gaps = [mpmath.mpf(a) - b for a, b in zip(x[i].tolist(), x[j].tolist(), strict=True)]
        return sum(gap**2 * (-1 if axis < space.p else 1) for axis, gap in enumerate(gaps))

    def length(i, j):
        if isinstance(space, sr.PseudoHyperbolic) and space.p == 1:
            return mpmath.acosh(1 + chord(i, j) / (2 * space.radius**2)) / 2
        return mpmath.asinh(chord(i, j) / unit**2)

    ties, unit, losses = {}, _spaces.scales(space).loss, []
    weights = [1] * len(graph.edges) if graph.weights is None else graph.weights.tolist()
    for (u, v), weight in zip(graph.edges.tolist(), weights, strict=True):
        ties.setdefault(u, {})[v] = weight
        if not graph.directed:
            ties.setdefault(v, {})[u] = weight
    for i, own in ties.items():
        others = set(range(len(x))) - {i}
        w = {k: mpmath.exp(-sharpness * length(i, k)) for k in others}
        later = {j: sum(w[k] for k in others if own.get(k, 0) < own[j]) for j in own}
        losses.append(sum(mpmath.log1p(later[j] / w[j]) for j in own) / len(own))
    return float(sum(losses) / len(losses))


@pytest.fixture
def kernel_calls(monkeypatch):
    # Its trial on no data is not counted.
    assert all(loading.is_ready("rank", dtype) for dtype in (torch.float32, torch.float64))
    calls, rank = [], ranking.rank
    monkeypatch.setattr(ranking, "rank", lambda *given: calls.append(1) or rank(*given))
    return calls


def value_and_gradient(space, x, graph, **options):
    x = x.detach().requires_grad_()
    generator = torch.Generator().manual_seed(1)
    loss = sr.graph.ranking_loss(space, x, graph, generator=generator, **options)
    return loss.detach(), *torch.autograd.grad(3 * loss, x)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("space", FUSED + UNFUSED, ids=repr)
def test_has_the_value_of_its_definition(space, weighted):
    directed = weighted and not scorer_for(space, True).has_direction
    graph, x = made_up(12, weighted=weighted, directed=directed), points(space, 12, std=1.0)
    found = sr.graph.ranking_loss(space, x, graph, sharpness=8)
    assert found.item() == pytest.approx(by_definition(space, x, graph, 8), rel=1e-9)


@pytest.mark.parametrize("drawn", [False, True], ids=["all", "drawn"])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 2e-4), (torch.float64, 1e-10)])
@pytest.mark.parametrize("space", FUSED, ids=repr)
def test_the_kernel_agrees_with_the_torch_path(
    space, dtype, error, drawn, kernel_calls, monkeypatch
):
    if drawn:
        monkeypatch.setattr(interval_loss, "_MOST_FUSED", 10)
    graph, x = made_up(75, weighted=True), points(space, 75, std=1.0, dtype=dtype)
    cases = [{"sharpness": 1}, {"sharpness": 16, "rows": [74, 3, 0, 3]}]
    fused = [value_and_gradient(space, x, graph, **options) for options in cases]
    monkeypatch.setattr(fused_loss, "applies", lambda *_: False)
    for options, (loss, gradient) in zip(cases, fused, strict=True):
        expected, slope = value_and_gradient(space, x.double(), graph, **options)
        assert loss.item() == pytest.approx(expected.item(), rel=error)
        assert_close(gradient.double(), slope, rtol=0, atol=error * slope.abs().max())
    assert len(kernel_calls) == len(cases)


@pytest.mark.parametrize("scale", [0, 1e-3, 1e3, 1e8])
def test_any_scale_gives_the_right_value_and_gradient_in_float32(scale, monkeypatch):
    space, graph = sr.Minkowski(1, 2), made_up(12, weighted=True)
    x = scale * torch.randn(12, 3)
    loss, gradient = value_and_gradient(space, x, graph, sharpness=64)
    assert loss.item() == pytest.approx(by_definition(space, x, graph, 64), rel=1e-3)
    monkeypatch.setattr(fused_loss, "applies", lambda *_: False)
    slope = value_and_gradient(space, x.double(), graph, sharpness=64)[1]
    assert_close(gradient.double(), slope, rtol=0, atol=1e-3 * slope.abs().max())


def test_points_that_coincide_in_hyperbolic_space_have_a_finite_gradient(monkeypatch):
    space, graph = sr.Hyperbolic(2), made_up(12)
    x = points(space, 4).repeat(3, 1)
    fused = value_and_gradient(space, x, graph)
    monkeypatch.setattr(fused_loss, "applies", lambda *_: False)
    assert_close(fused, value_and_gradient(space, x, graph))


def test_a_cluster_far_from_the_origin_keeps_its_loss_in_float32():
    space, graph = sr.Hyperbolic(3), made_up(20)
    near = points(space, 20, std=1.0)
    boost = torch.linalg.matrix_exp(8 * torch.eye(4)[[1, 0, 2, 3]].double() * (torch.arange(4) < 2))
    far = sr.graph.ranking_loss(space, (near @ boost).float(), graph)
    assert far.item() == pytest.approx(sr.graph.ranking_loss(space, near, graph).item(), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("directed", [False, True])
def test_is_plain_autograd(directed):
    space, graph = sr.Minkowski(1, 2), made_up(6, weighted=True, directed=directed)

    def loss(x):
        generator = torch.Generator().manual_seed(0)
        return sr.graph.ranking_loss(space, x, graph, sharpness=2, generator=generator)

    x = points(space, 6).requires_grad_()
    assert torch.autograd.gradcheck(loss, x, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(loss, x)
    assert_close(torch.func.grad(loss)(x), torch.autograd.grad(loss(x), x)[0])
    with torch.inference_mode():
        assert_close(loss(x.clone()), loss(x))


def test_trains_an_encoder_in_batches():
    space, graph = sr.Minkowski(1, 2), sr.graph.as_graph(nx.balanced_tree(2, 3))
    encoder = torch.nn.Linear(15, 3)
    optimizer = torch.optim.Adam(encoder.parameters(), lr=0.05)
    for _ in range(150):
        optimizer.zero_grad()
        rows = torch.randperm(15)[:8]
        sr.graph.ranking_loss(space, encoder(torch.eye(15)), graph, rows, sharpness=4).backward()
        optimizer.step()
    embedding = sr.graph.Embedding(graph.names, encoder(torch.eye(15)), space)
    assert sr.graph.evaluate(embedding, graph).map > 0.95


@pytest.mark.parametrize("directed", [False, True])
def test_runs_on_another_device_and_without_rows(directed):
    space, graph = sr.DeSitter(3), made_up(9, weighted=True, directed=directed)
    x = torch.empty(9, 4, device="meta", requires_grad=True)
    assert torch.autograd.grad(sr.graph.ranking_loss(space, x, graph), x)[0].is_meta
    loss, gradient = value_and_gradient(space, points(space, 9), graph, rows=[8])
    assert loss == 0
    assert not gradient.any()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rows": [9]}, IndexError, "node 9, but the graph has 9"),
        ({"rows": [-1]}, IndexError, "node -1"),
        ({"rows": [0.5]}, TypeError, "node numbers"),
        ({"points": torch.zeros(8, 2)}, ValueError, "each of 9 nodes"),
        ({"sharpness": 3}, ValueError, "sharpness must be one of"),
        ({"space": sr.Orthogonal(2)}, TypeError, "must have an interval"),
        ({"graph": [(1, 1)]}, ValueError, "without edges"),
    ],
)
def test_bad_input_is_named(change, error, message):
    given = {"space": sr.Minkowski(1, 1), "points": torch.zeros(9, 2), "graph": made_up(9)}
    with pytest.raises(error, match=message):
        sr.graph.ranking_loss(**given | change)
