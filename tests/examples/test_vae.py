import math

import pytest
import torch
from torch.testing import assert_close

from tests.scripts import load_example

vae = load_example("vae")
# What a decoder that ignores z reaches on standardized data.
UNINFORMED = vae.WIDTH / 2 * (math.log(2 * math.pi) + 1)


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--space=euclidean"],
        ["--space=pseudo-hyperbolic", "--dimension=4"],
        ["--space=product"],
    ],
    ids=str,
)
def test_each_space_learns_and_is_drawn(flags, tmp_path):
    loss = vae.main([*flags, "--steps=60", "--samples=20", f"--output={tmp_path / 'a.png'}"])
    assert 50 < loss < UNINFORMED - 3
    assert (tmp_path / "a.png").exists()


def test_the_likelihood_is_the_integral_over_the_latent_space():
    model, data = vae.VAE(vae.SPACES["hyperbolic"](2), 0.5), vae.diffusing_tree().test[:3]
    z = vae.WrappedNormal(model.space, model.origin, 0.5).sample((20_000, 1))
    likelihoods = vae.Normal(model.decoder(z), 1.0).log_prob(data).sum(-1)
    expected = math.log(len(z)) - likelihoods.logsumexp(0).mean().item()
    assert vae.negative_log_likelihood(model, data, 5000) == pytest.approx(expected, abs=0.05)


def test_no_test_row_is_trained_on_or_sets_the_scale():
    tree = vae.diffusing_tree()
    assert (len(tree.nodes), len(tree.train), len(tree.test)) == (127, 444, 191)
    assert torch.cdist(tree.test, tree.train).min() > 0.5
    assert_close(tree.train.std(0), torch.ones(vae.WIDTH))


@pytest.mark.parametrize("flag", ["--dimension=1", "--steps=0", "--samples=0"])
def test_impossible_flags_are_refused(flag, capsys):
    with pytest.raises(SystemExit):
        vae.main([flag])
    assert f"{flag.partition('=')[0]} must be at least" in capsys.readouterr().err


@pytest.mark.cpu_only
def test_the_benchmark_s_peers_compute_what_we_compute():
    from benchmarks import vae as benchmark

    space, data = vae.SPACES["hyperbolic"](2), vae.diffusing_tree().test
    for errors in (benchmark.density_errors, benchmark.logit_errors):
        found, exact = errors(space, 1)
        for name in (name for name in found if "autocast" not in name):
            assert_close(found[name].double(), exact, rtol=0, atol=2e-3)

    ours, theirs = vae.VAE(space, 1.7), benchmark.GeooptVAE(2, 1.7)
    # The two charts agree at the origin alone.
    torch.nn.init.zeros_(ours.encoder[-1].weight)
    torch.nn.init.zeros_(ours.encoder[-1].bias)
    theirs.encoder, theirs.planes, theirs.rest = ours.encoder, ours.decoder[0], ours.decoder[1:]
    bounds = []
    for model in (ours, theirs):
        torch.manual_seed(1)
        bounds.append(model(data).flatten())
    assert_close(*bounds, rtol=1e-3, atol=0)
