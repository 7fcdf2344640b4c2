"""The wrapped normal and the hyperplanes: their float32 errors, and the VAE that they make.

The peers are the same pieces as they are written by hand: on geoopt, and from the papers' formulas.
"""

import argparse
import functools
import itertools
import math
import statistics

import geoopt
import torch
from torch.distributions import Normal
from torch.nn import functional

import torch_semiriem as sr
from benchmarks.harness import load_example, print_table, seconds_per_call
from benchmarks.step import keep_freed_memory

example = load_example("vae")
DISTANCES = (2, 4, 6, 9, 12)
# A seed draws a whole tree, so the tuning never sees the test's rows.
TUNING_SEED, SEEDS = 100, range(3)
GRID = [{"lr": 0.03}, {"lr": 0.03, "plane_reach": 0.0}, {}, {"lr": 0.03, "prior_scale": 1.7}]
LATENT = [sr.Minkowski(0, 2), sr.Hyperbolic(2), sr.PseudoHyperbolic(2, 2)]
SPACES = {
    "Euclidean": example.SPACES["euclidean"],
    "hyperbolic": example.SPACES["hyperbolic"],
    "two time axes": example.SPACES["pseudo-hyperbolic"],
    "product": example.SPACES["product"],
}


def lorentz_product(x, y):
    return (x[..., 1:] * y[..., 1:]).sum(-1, keepdim=True) - x[..., :1] * y[..., :1]


def wrapped_density(v, scale):
    length = v.norm(dim=-1).clamp_min(1e-7)
    normal = Normal(0.0, scale, validate_args=False).log_prob(v).sum(-1)
    return normal - (v.shape[-1] - 1) * (length.sinh() / length).log()


def textbook_log_prob(loc, scale, x):
    """Nagano et al.'s: the logarithmic map at `loc`, and parallel transport to the origin."""
    cosh = (-lorentz_product(loc, x)).clamp_min(1 + 1e-7)
    u = cosh.acosh() / (cosh.square() - 1).sqrt() * (x - cosh * loc)
    return wrapped_density(u[..., 1:] - u[..., :1] / (1 + loc[..., :1]) * loc[..., 1:], scale)


def geoopt_log_prob(lorentz, loc, scale, x):
    return wrapped_density(lorentz.transp0back(loc, lorentz.logmap(loc, x))[..., 1:], scale)


def textbook_logits(weight, bias, x):
    """Hyperbolic MLR on the hyperboloid, with the parameters of `HyperplaneClassifier`."""
    scale = weight.norm(dim=-1)
    product = bias.sinh() * x[..., :1] + bias.cosh() * functional.linear(x[..., 1:], weight) / scale
    return scale * product.asinh()


class GeooptVAE(torch.nn.Module):
    """The example's model, by hand on geoopt's `Lorentz`."""

    def __init__(self, dimension, prior_scale):
        super().__init__()
        ours = example.VAE(sr.Hyperbolic(dimension), prior_scale)
        self.encoder, self.planes, self.rest = ours.encoder, ours.decoder[0], ours.decoder[1:]
        self.lorentz, self.prior_scale = geoopt.Lorentz(), prior_scale

    def forward(self, data):
        lorentz, (features, spread) = self.lorentz, self.encoder(data).chunk(2, -1)
        loc = lorentz.expmap0(functional.pad(features, (1, 0)))
        scale = functional.softplus(spread) + example.LEAST_SCALE
        noise = functional.pad(scale * torch.randn_like(scale), (1, 0))
        z = lorentz.expmap(loc, lorentz.transp0(loc, noise))
        mean = self.rest(textbook_logits(self.planes.weight, self.planes.bias, z))
        likelihood = Normal(mean, 1.0, validate_args=False).log_prob(data).sum(-1)
        prior = wrapped_density(lorentz.logmap0(z)[..., 1:], self.prior_scale)
        return likelihood + prior - geoopt_log_prob(lorentz, loc, scale, z)


def clusters(space, distance, count=2000):
    """Float32 centres so far from the origin, a sample about each, and the two in float64."""
    outward = functional.normalize(torch.randn(count, space.dimension, dtype=torch.float64), dim=-1)
    loc = sr.nn.ToManifold(space)(math.sinh(distance) * outward)
    x = sr.distributions.WrappedNormal(space, loc, 0.5).sample()
    return loc.float(), x.float(), *(space.projx(own.float().double()) for own in (loc, x))


def density_errors(space, distance):
    loc, x, wide_loc, wide_x = clusters(space, distance)
    found = {
        "`WrappedNormal`": sr.distributions.WrappedNormal(space, loc, 0.5).log_prob(x),
        "geoopt's `Lorentz`": geoopt_log_prob(geoopt.Lorentz(), loc, 0.5, x),
        "the paper's formulas": textbook_log_prob(loc, 0.5, x),
    }
    return found, sr.distributions.WrappedNormal(space, wide_loc, 0.5).log_prob(wide_x)


def logit_errors(space, distance):
    """For a plane so far from the origin, and points about its foot."""
    loc, _, wide_loc, _ = clusters(space, distance, count=1)
    x = sr.distributions.WrappedNormal(space, wide_loc[0], 0.5).sample((2000,)).float()
    head = sr.nn.HyperplaneClassifier(space, 1).requires_grad_(False)
    head.weight.copy_(functional.normalize(loc[:, 1:]))
    head.bias.fill_(-distance)
    in_ball = (space.to_poincare(own.double()).float() for own in (x[:, None], loc))
    found = {
        "`HyperplaneClassifier`": head(x),
        "geoopt's `PoincareBall`": geoopt.PoincareBall().dist2plane(
            *in_ball, head.weight, signed=True
        ),
        "the paper's formula": textbook_logits(head.weight, head.bias, x),
    }
    with torch.autocast("cpu"):
        found["`HyperplaneClassifier`, autocast"] = head(x)
        found["the paper's formula, autocast"] = textbook_logits(head.weight, head.bias, x)
    return found, textbook_logits(head.weight.double(), head.bias.double(), space.projx(x.double()))


def error_rows(errors):
    torch.manual_seed(0)
    columns = [errors(sr.Hyperbolic(8), distance) for distance in DISTANCES]
    for name in columns[0][0]:
        yield name, *(f"{(found[name] - exact).abs().max():.1e}" for found, exact in columns)


def score(space, choice, seed):
    torch.manual_seed(seed)
    tree = example.diffusing_tree()
    model = example.fit(space, tree.train, example.Recipe(**choice))
    return example.negative_log_likelihood(model, tree.test)


def score_rows():
    for space in LATENT:
        tuning = [score(space, choice, TUNING_SEED) for choice in GRID]
        choice = GRID[tuning.index(min(tuning))]
        losses = [score(space, choice, seed) for seed in SEEDS]
        tuned, each = (", ".join(f"{loss:.2f}" for loss in own) for own in (tuning, losses))
        yield space, tuned, each, f"{statistics.mean(losses):.2f}"


def time_rows():
    data, recipe = example.diffusing_tree().train, example.Recipe()
    for dimension in (2, 32):
        models = {
            name: example.VAE(own(dimension), recipe.prior_scale) for name, own in SPACES.items()
        }
        models["geoopt"] = GeooptVAE(dimension, recipe.prior_scale)
        steps = {
            # A rate of 0 does the same work, and keeps the peer clear of NaN.
            name: functools.partial(
                example.train_step, model, torch.optim.Adam(model.parameters(), 0.0), data
            )
            for name, model in models.items()
        }
        # geoopt's scripted functions are optimized during their first calls.
        for step, _ in itertools.product(steps.values(), range(10)):
            step()
        *ours, theirs = seconds_per_call(steps, rounds=25).values()
        ratios = (f"{1e3 * own:.1f} ({own / theirs:.2f}×)" for own in ours)
        yield dimension, *ratios, f"{1e3 * theirs:.1f}"


def main(argv=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["errors", "time", "scores"])
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    keep_freed_memory()
    if options.only in (None, "errors"):
        for title, errors in {"log density": density_errors, "logit": logit_errors}.items():
            print_table(
                f"Worst float32 error of a {title}",
                ["radii", *map(str, DISTANCES)],
                error_rows(errors),
            )
    if options.only in (None, "time"):
        print_table("VAE: a step, ms", ["dimension", *SPACES, "geoopt"], time_rows())
    if options.only in (None, "scores"):
        header = ["space", "the recipes, in tuning", "three seeds", "mean"]
        print_table("VAE: negative log-likelihood", header, score_rows())


if __name__ == "__main__":
    main(None)
