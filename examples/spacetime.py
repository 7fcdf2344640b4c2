"""Learn a directed acyclic graph as events in a spacetime, and predict held-out links.

A link from one node to another means that the second lies in the future light cone of the first.
The model sees how 80% of the pairs are related: forward, backward or not at all. It is scored on
both directions of each other pair, so a link predicted the wrong way round counts as an error.
"""

import argparse
from typing import NamedTuple

import torch
from matplotlib import pyplot
from picture_option import add_output
from tqdm import trange
from wordnet_data import read_hierarchy

import torch_semiriem as sr

SPACES = {"minkowski": lambda n: sr.Minkowski(1, n - 1), "de-sitter": sr.DeSitter}
# Each step sees this many known links, and as many known non-links.
BATCH = 2048


class Recipe(NamedTuple):
    steps: int = 1500
    lr: float = 0.03
    std: float = 0.1


class Spacetime(torch.nn.Module):
    """Gives each ordered pair of nodes a logit for a link from the first to the second."""

    def __init__(self, nodes, space, std):
        super().__init__()
        self.table = sr.nn.ManifoldEmbedding(nodes, space, std=std)
        self.log_sharpness = torch.nn.Parameter(torch.zeros(()))

    def forward(self, pairs):
        return self.log_sharpness.exp() * self.score(*self.table(pairs.T))

    def score(self, x, y):
        return self.table.manifold.precedence(x, y)


def scattered_events(count):
    """The links between events drawn uniformly from a cube of R^{1,2}, as a boolean matrix."""
    events = torch.rand(count, 3)
    return sr.Minkowski(1, 2).time_separation(events[:, None], events) > 0


def hypernym_links(subtree, folder=None):
    """The links from each WordNet synset to all those below it."""
    names, pairs, _ = read_hierarchy(subtree, folder)
    links = torch.zeros(len(names), len(names), dtype=torch.bool)
    links[pairs[:, 1], pairs[:, 0]] = True
    return links


def hold_out(nodes, share=0.2):
    """A symmetric mask of the pairs whose relation is hidden."""
    left, right = torch.triu_indices(nodes, nodes, offset=1)
    chosen = torch.randperm(len(left))[: round(share * len(left))]
    hidden = torch.zeros(nodes, nodes, dtype=torch.bool)
    hidden[left[chosen], right[chosen]] = True
    return hidden | hidden.T


def train(model, links, hidden, recipe, *, progress=False):
    known = ~hidden & ~torch.eye(len(links), dtype=torch.bool)
    kinds = (known & links).nonzero(), (known & ~links).nonzero()
    if not all(len(pairs) for pairs in kinds):
        raise ValueError("the known pairs must include both links and non-links")
    labels = torch.tensor([1.0, 0.0]).repeat_interleave(BATCH)
    optimizer = sr.SemiRiemAdam(model.parameters(), lr=recipe.lr, betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, recipe.steps)
    for _ in trange(recipe.steps, disable=not progress, desc="training"):
        batch = torch.cat([pairs[torch.randint(len(pairs), (BATCH,))] for pairs in kinds])
        optimizer.zero_grad()
        torch.nn.functional.binary_cross_entropy_with_logits(model(batch), labels).backward()
        optimizer.step()
        schedule.step()
    return model


def average_precision(scores, labels):
    """The mean, over the true links, of the precision at each one's score, ties included."""
    if not scores.isfinite().all():
        raise ValueError("cannot rank scores that hold NaN or inf")
    if not labels.any():
        raise ValueError("no link was held out: use a larger graph")
    ranked, true = (-scores).sort().values, (-scores[labels]).sort().values
    hits, guesses = (torch.searchsorted(among, true, right=True) for among in (true, ranked))
    return (hits / guesses).mean().item()


@torch.no_grad()
def evaluate(model, links, hidden):
    return average_precision(model(hidden.nonzero()), links[hidden])


def draw(model, links, path):
    points, space = model.table.weight, model.table.manifold
    central = int((links.sum(0) * links.sum(1)).argmax())
    colors = [
        "tab:red" if later else "tab:blue" if earlier else "0.75"
        for later, earlier in zip(links[central], links[:, central], strict=True)
    ]
    ax = sr.plot.embedding(points, space, colors=colors, cones=[central])
    ax.set_title("Learnt events: one node's descendants (red) and ancestors (blue)", fontsize=10)
    ax.figure.savefig(path, dpi=90)
    pyplot.close(ax.figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=500, help="how many to scatter in R^{1,2}")
    parser.add_argument("--subtree", help="learn WordNet below this synset, such as mammal.n.01")
    parser.add_argument("--wordnet", help="the WordNet folder (default: the usual places)")
    parser.add_argument("--space", choices=SPACES, default="minkowski")
    parser.add_argument("--dimension", type=int, default=3, help="time included")
    parser.add_argument("--steps", type=int, default=Recipe().steps)
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser, "spacetime.png")
    options = parser.parse_args(argv)
    if min(options.events, options.dimension) < 2 or options.steps < 1:
        parser.error("--events and --dimension must be at least 2, and --steps at least 1")

    torch.manual_seed(options.seed)
    recipe, space = Recipe(steps=options.steps), SPACES[options.space](options.dimension)
    try:
        if options.subtree:
            links = hypernym_links(options.subtree, options.wordnet)
        else:
            links = scattered_events(options.events)
        hidden = hold_out(len(links))
        model = train(
            Spacetime(len(links), space, recipe.std), links, hidden, recipe, progress=True
        )
        precision = evaluate(model, links, hidden)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(f"average precision {precision:.4f} on {int(links[hidden].sum()):,} held-out links")
    draw(model, links, options.output)
    print(f"picture saved to {options.output}")
    return precision


if __name__ == "__main__":
    main()
