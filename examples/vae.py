"""Train a variational autoencoder (VAE) with a curved latent space, and draw its latent tree.

The data follow the Poincaré VAE of Mathieu et al. (2019): each node of a binary tree is its parent
plus noise, in 50 dimensions. The model sees noisy copies of the nodes, and never the edges.
"""

import argparse
import math
from typing import NamedTuple

import torch
from matplotlib import pyplot
from picture_option import add_output
from torch.distributions import Normal
from torch.nn import functional
from tqdm import trange

import torch_semiriem as sr
from torch_semiriem.distributions import WrappedNormal

SPACES = {
    "hyperbolic": sr.Hyperbolic,
    "euclidean": lambda n: sr.Minkowski(0, n),
    "pseudo-hyperbolic": lambda n: sr.PseudoHyperbolic(2, n - 1),
    "product": lambda n: sr.Product(sr.Hyperbolic(n - n // 2), sr.PseudoSphere(0, n // 2 + 1)),
}
DEPTH, WIDTH, COPIES, HIDDEN, BATCH = 6, 50, 5, 200, 128
# A sample is rounded. At a scale below that rounding, training would collect a false entropy.
LEAST_SCALE = 0.01


class Recipe(NamedTuple):
    steps: int = 1000
    lr: float = 0.01
    prior_scale: float = 3.0
    plane_reach: float = 5.0


class Tree(NamedTuple):
    """Node i has the children 2i + 1 and 2i + 2."""

    nodes: torch.Tensor
    train: torch.Tensor
    test: torch.Tensor


def diffusing_tree():
    levels = [torch.zeros(1, WIDTH)]
    for depth in range(1, DEPTH + 1):
        levels.append(levels[-1].repeat_interleave(2, 0) + torch.randn(2**depth, WIDTH))
    nodes = torch.cat(levels)
    copies = nodes.repeat(COPIES, 1) + torch.randn(COPIES * len(nodes), WIDTH) / math.sqrt(COPIES)
    train, test = copies[torch.randperm(len(copies))].tensor_split([int(0.7 * len(copies))])
    return Tree(*((rows - train.mean(0)) / train.std(0) for rows in (nodes, train, test)))


class VAE(torch.nn.Module):
    def __init__(self, space, prior_scale):
        super().__init__()
        self.space, self.prior_scale = space, prior_scale
        self.encoder = torch.nn.Sequential(
            torch.nn.Linear(WIDTH, HIDDEN),
            torch.nn.ReLU(),
            torch.nn.Linear(HIDDEN, 2 * space.dimension),
        )
        self.to_points = sr.nn.ToManifold(space)
        self.decoder = torch.nn.Sequential(
            sr.nn.HyperplaneClassifier(space, HIDDEN),
            torch.nn.ReLU(),
            torch.nn.Linear(HIDDEN, WIDTH),
        )
        self.register_buffer("origin", space.origin())

    def posterior(self, data):
        features, spread = self.encoder(data).chunk(2, -1)
        scale = functional.softplus(spread) + LEAST_SCALE
        return WrappedNormal(self.space, self.to_points(features), scale, validate_args=False)

    def forward(self, data, samples=1):
        """`log p(data, z) - log q(z | data)` for samples z. Its mean is the ELBO."""
        prior = WrappedNormal(self.space, self.origin, self.prior_scale, validate_args=False)
        posterior = self.posterior(data)
        z = posterior.rsample((samples,))
        likelihood = Normal(self.decoder(z), 1.0, validate_args=False).log_prob(data).sum(-1)
        return likelihood + prior.log_prob(z) - posterior.log_prob(z)


@torch.no_grad()
def scatter_planes(planes, reach):
    """Start the planes up to `reach` from the origin, where each can cut off a subtree."""
    offsets = -reach * torch.rand(planes.num_classes)
    # In flat space the bias is a linear layer's; in a curved one it is a distance.
    if isinstance(planes.space, sr.Minkowski):
        offsets *= planes.weight.norm(dim=-1)
    planes.bias.view(planes.num_classes, -1)[:, 0] = offsets


def train_step(model, optimizer, data):
    optimizer.zero_grad()
    loss = -model(data[torch.randint(len(data), (BATCH,))]).mean()
    loss.backward()
    optimizer.step()
    return loss


def fit(space, data, recipe, *, progress=False):
    model = VAE(space, recipe.prior_scale)
    scatter_planes(model.decoder[0], recipe.plane_reach)
    # The points are values inside the model. Its parameters are Euclidean, so torch's Adam serves.
    optimizer = torch.optim.Adam(model.parameters(), recipe.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, recipe.steps)
    for step in (bar := trange(recipe.steps, disable=not progress, desc="training")):
        loss = train_step(model, optimizer, data)
        schedule.step()
        if step % 100 == 0:
            bar.set_postfix_str(f"-ELBO {loss.item():.1f}", refresh=False)
    return model


@torch.no_grad()
def negative_log_likelihood(model, data, samples=500):
    """The importance-weighted estimate (IWAE), in nats for one row."""
    estimates = [model(rows, samples).logsumexp(0) for rows in data.split(16)]
    return math.log(samples) - torch.cat(estimates).mean().item()


@torch.no_grad()
def draw(model, nodes, path):
    """Each node at the centre of its posterior, in the colour of its ancestor two levels down."""
    edges = [((child - 1) // 2, child) for child in range(1, len(nodes))]
    colors = ["0.2"] * 3 + ["C0", "C1", "C2", "C3"]
    for parent, _ in edges[len(colors) - 1 :]:
        colors.append(colors[parent])
    ax = sr.plot.embedding(model.posterior(nodes).loc, model.space, edges, colors=colors)
    ax.set_title(f"The latent tree in\n{model.space}", fontsize=9)
    ax.figure.savefig(path, dpi=90)
    pyplot.close(ax.figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add, default = parser.add_argument, Recipe()
    add("--space", choices=SPACES, default="hyperbolic", help="product: hyperbolic × spherical")
    add("--dimension", type=int, default=2, help="of the latent space, time included")
    add("--steps", type=int, default=default.steps)
    add("--samples", type=int, default=500, help="importance samples for each test row")
    add("--seed", type=int, default=0)
    add_output(parser, "vae.png")
    options = parser.parse_args(argv)
    for flag, least in {"dimension": 2, "steps": 1, "samples": 1}.items():
        if (value := getattr(options, flag)) < least:
            parser.error(f"--{flag} must be at least {least}, got {value}")

    torch.manual_seed(options.seed)
    space, tree = SPACES[options.space](options.dimension), diffusing_tree()
    model = fit(space, tree.train, default._replace(steps=options.steps), progress=True)
    loss = negative_log_likelihood(model, tree.test, options.samples)
    print(f"{space}: negative log-likelihood {loss:.2f} nats on {len(tree.test)} held-out rows")
    draw(model, tree.nodes, options.output)
    print(f"picture saved to {options.output}")
    return loss


if __name__ == "__main__":
    main()
