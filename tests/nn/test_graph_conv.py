"""The graph convolution, against PyTorch Geometric and against one centroid a node."""

import pytest
import torch
from torch.testing import assert_close

import torch_semiriem as sr
from tests.catalogue import points
from tests.oracles import QUADRICS, far_points, unit_tangents

F64 = torch.float64
# Node 1 has an edge to itself, 0 → 2 stands twice, 3 only sends, and 4 has no edge.
EDGES = torch.tensor([[0, 0, 0, 1, 2, 3, 3], [1, 2, 2, 1, 0, 0, 1]])


@pytest.mark.parametrize("space", [*QUADRICS, sr.Minkowski(1, 2)], ids=repr)
@pytest.mark.parametrize("weighted", [False, True])
def test_each_node_gets_the_centroid_of_its_neighbourhood(space, weighted):
    x = points(space, 2, 1, 5, std=1).requires_grad_()
    weights = (torch.rand(3, 7, dtype=F64) if weighted else torch.ones(1, 7)).requires_grad_()
    dense = torch.diag(torch.tensor([1.0, 0, 1, 1, 1])).repeat(len(weights), 1, 1).to(weights)
    for (source, target), weight in zip(EDGES.T, weights.T, strict=True):
        dense[:, target, source] += weight
    found = sr.nn.ManifoldGraphConv(space)(x, EDGES, weights if weighted else None)
    expected = space.centroid(x.unsqueeze(-3), dense)
    assert_close(found, expected)
    assert_close(found[:, 0, 3:], x[:, 0, 3:])
    inputs = (x, weights) if weighted else x
    assert_close(*(torch.autograd.grad(y.sin().sum(), inputs) for y in (found, expected)))


def test_on_euclidean_space_it_is_gcn_conv_on_a_regular_graph():
    geometric = pytest.importorskip("torch_geometric.nn")
    nodes = torch.arange(7)
    ring = torch.stack([nodes.repeat(2), torch.cat([nodes.roll(1), nodes.roll(-1)])])
    theirs, x = geometric.GCNConv(3, 2), torch.randn(7, 3)
    ours = sr.nn.ManifoldGraphConv(sr.Minkowski(0, 3), sr.Minkowski(0, 2))
    ours.linear.load_state_dict({"weight": theirs.lin.weight, "bias": theirs.bias.data.normal_()})
    weights = torch.full((14,), 0.3)
    assert_close(ours(x, ring, weights), theirs(x, ring, weights))


def test_two_neighbours_far_out_meet_at_their_midpoint_in_float32():
    space = sr.Hyperbolic(3)
    middle = far_points(space, 20, 10, F64)
    u = unit_tangents(space, middle)
    x = torch.stack([space.expmap(middle, u), space.expmap(middle, -u)], -2).float()
    found = sr.nn.ManifoldGraphConv(space)(x, torch.tensor([[0, 1], [1, 0]], dtype=torch.int32))
    assert space.dist(found.double(), middle[:, None]).max() < 5e-3


def test_renumbering_the_nodes_and_rotating_the_points_commute_with_it():
    space, order = sr.PseudoHyperbolic(2, 3), torch.randperm(5)
    layer, x = sr.nn.ManifoldGraphConv(space), points(space, 5, std=1)
    turn = torch.block_diag(*(torch.linalg.qr(torch.randn(n, n, dtype=F64)).Q for n in (2, 3)))
    assert_close(layer(x[order] @ turn, order.argsort()[EDGES]), layer(x, EDGES)[order] @ turn)


def test_a_graph_may_have_no_edges_or_no_nodes_or_too_many_for_a_matrix():
    space = sr.AntiDeSitter(2)
    layer, x = sr.nn.ManifoldGraphConv(space), points(space, 3, dtype=torch.float32)
    assert not list(layer.parameters())
    assert_close(layer(x, EDGES[:, :0]), x)
    assert layer(x[:0], EDGES[:, :0]).shape == (0, 3)
    many = x[:1].expand(300_000, -1)
    assert_close(layer(many, torch.randint(len(many), (2, 1000))), many)


@pytest.mark.parametrize(
    ("edges", "weights", "error", "text"),
    [
        (EDGES + 2, None, ValueError, "node 5, but x has 5 rows"),
        (EDGES - 1, None, ValueError, "node -1"),
        (EDGES.T, None, ValueError, r"\(2, E\), got \(7, 2\)"),
        (EDGES.float(), None, TypeError, "int64"),
        (EDGES.tolist(), None, TypeError, "got list"),
        (EDGES, torch.ones(6), ValueError, r"edge_weight must have the shape \(\.\.\., 7\)"),
        (EDGES, -torch.ones(7), ValueError, "edge_weight must be finite and not negative"),
        (EDGES, torch.zeros(7), ValueError, "all weights of a node are 0"),
    ],
)
@pytest.mark.cpu_only
def test_a_bad_graph_is_refused(edges, weights, error, text):
    space = sr.Hyperbolic(2)
    with pytest.raises(error, match=text):
        sr.nn.ManifoldGraphConv(space)(points(space, 5), edges, weights)
