"""Pyro's inference on the wrapped normal, against posteriors that are found without Pyro."""

import pyro
import pytest
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from torch.testing import assert_close

import torch_semiriem as sr
from tests.manual import DISTRIBUTIONS, run_page

SPACES = [sr.AntiDeSitter(2), sr.Product(sr.Hyperbolic(2, radius=2.0), sr.Minkowski(1, 0))]


class WrappedNormal(sr.distributions.WrappedNormal, TorchDistributionMixin): ...


@pytest.fixture(autouse=True)
def _no_parameters():
    pyro.clear_param_store()


def test_the_manual_s_guide_and_chain_agree():
    names = run_page(DISTRIBUTIONS)
    plane, chain = names["plane"], names["mcmc"].get_samples()["centre"]
    assert plane.check_point_on_manifold(chain)
    assert plane.dist(plane.centroid(chain), pyro.param("loc")) < 0.15


def test_nuts_draws_from_the_prior_when_there_are_no_data():
    # Without the chart's determinant, or with its sign reversed, the mean would be far off.
    space = sr.Hyperbolic(3)
    prior = WrappedNormal(space, space.origin(), 0.6)
    mcmc = MCMC(NUTS(lambda: pyro.sample("x", prior)), 400, 100, disable_progbar=True)
    mcmc.run()
    squares = space.dist0(mcmc.get_samples()["x"]).square()
    assert squares.mean().item() == pytest.approx(3 * 0.6**2, rel=0.2)


@pytest.mark.parametrize("space", SPACES, ids=repr)
@pytest.mark.parametrize("method", ["svi", "nuts"])
def test_the_posterior_is_that_of_importance_sampling(space, method):
    prior, features_of = WrappedNormal(space, space.origin(), 0.7), sr.nn.FromManifold(space)
    observed = WrappedNormal(space, prior.sample(), 0.4).sample((6,))
    drawn = prior.sample((40_000,))
    weights = WrappedNormal(space, drawn[:, None], 0.4).log_prob(observed).sum(-1).softmax(0)
    mean = weights @ features_of(drawn)
    spread = (weights @ (features_of(drawn) - mean).square()).sqrt()

    def model():
        centre = pyro.sample("centre", prior)
        with pyro.plate("data", len(observed)):
            pyro.sample("points", WrappedNormal(space, centre, 0.4), obs=observed)

    if method == "svi":
        guide = autoguide.AutoNormal(model)
        optimizer = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.98})
        svi = SVI(model, guide, optimizer, Trace_ELBO(32, vectorize_particles=True))
        for _ in range(150):
            svi.step()
        with pyro.plate("samples", 1000, dim=-2):
            found = guide()["centre"].detach()[:, 0]
    else:
        mcmc = MCMC(NUTS(model, max_tree_depth=3), 150, 50, disable_progbar=True)
        mcmc.run()
        found = mcmc.get_samples()["centre"]
    assert space.check_point_on_manifold(found)
    assert ((features_of(found).mean(0) - mean).abs() < 0.4 * spread).all()
    assert_close(features_of(found).std(0), spread, rtol=0.3, atol=0)
