"""What every manifold gets from the base class."""

import pickle

import pytest
import torch

import torch_semiriem as sr
from tests.catalogue import every_manifold, points


@every_manifold
def test_dimension_is_the_rank_of_the_projection_on_a_tangent_space(manifold):
    x = points(manifold)
    axes = torch.eye(x.numel(), dtype=x.dtype).reshape(-1, *x.shape)
    rank = torch.linalg.matrix_rank(manifold.proju(x, axes).flatten(1), atol=1e-8)
    with torch.device("meta"):
        assert manifold.dimension == rank
    assert type(manifold.dimension) is int


def test_dimension_needs_no_origin_and_no_frame():
    assert sr.Hypersurface(1, 2, lambda x: x.square().sum() + 1).dimension == 2
    assert sr.MetricField(2, lambda x: torch.diag((x - 5).sqrt())).dimension == 2
    assert sr.Orthogonal(1000).dimension == 499_500


class Sized(sr.Minkowski):
    def __init__(self):
        super().__init__(1, 2)
        self.dimension = 7


def test_a_subclass_keeps_its_own_attribute_called_dimension():
    assert pickle.loads(pickle.dumps(Sized())).dimension == 7


def test_a_space_without_dist_says_why_and_what_to_use():
    space = sr.Hypersurface(1, 2, lambda x: x[0] - x[1:].square().sum() / 9)
    x = space.origin()
    for method in (space.dist, space.dist2):
        with pytest.raises(NotImplementedError, match=r"Hypersurface.*no closed form.*logmap"):
            method(x, x)
