"""Node classification and link prediction on Cora, in a pseudo-hyperbolic space.

PyTorch Geometric reads the data from `--folder`, and downloads it if it is not there.
"""

import argparse
import warnings
from typing import NamedTuple

import torch
from torch.nn import functional
from torch_geometric import seed_everything
from torch_geometric.datasets import Planetoid
from torch_geometric.transforms import RandomLinkSplit
from tqdm import trange

import torch_semiriem as sr

FOLDER = "~/.cache/planetoid"
DIMENSION = 16
EPOCHS_PER_CHECK = 5


class Recipe(NamedTuple):
    epochs: int = 100
    hops: int = 2
    word_dropout: float = 0.5
    dropout: float = 0.5
    lr: float = 0.03
    weight_decay: float = 5e-4
    consistency: float = 0.0


RECIPES = {
    "classify": Recipe(epochs=150, consistency=1.0),
    "link": Recipe(dropout=0.0, lr=0.01, weight_decay=0.0),
}


class Encoder(torch.nn.Module):
    """From the words of each paper and of its neighbours to a point."""

    def __init__(self, words, space, recipe):
        super().__init__()
        self.space, self.hops = space, recipe.hops
        self.linear = torch.nn.Linear(words, space.dimension)
        torch.nn.init.xavier_uniform_(self.linear.weight)
        torch.nn.init.zeros_(self.linear.bias)
        self.to_points = sr.nn.ToManifold(space)
        self.conv = sr.nn.ManifoldGraphConv(space)
        activation = torch.nn.Sequential(torch.nn.ReLU(), torch.nn.Dropout(recipe.dropout))
        self.activation = sr.nn.Pointwise(space, activation)

    def forward(self, words, edges):
        x = self.activation(self.conv(self.to_points(self.linear(words)), edges))
        for _ in range(self.hops - 1):
            x = self.conv(x, edges)
        return x


class Classifier(torch.nn.Module):
    def __init__(self, task, recipe, space):
        super().__init__()
        self.encoder = Encoder(task.words.shape[1], space, recipe)
        self.head = sr.nn.ManifoldClassifier(space, task.classes)

    def forward(self, words, edges):
        return self.head(self.encoder(words, edges))


class Linker(torch.nn.Module):
    """A pair's logit falls with its interval, so a timelike pair is closer than any other."""

    def __init__(self, task, recipe, space):
        super().__init__()
        self.encoder = Encoder(task.words.shape[1], space, recipe)
        self.linear = sr.nn.ManifoldLinear(space, space, bias=False)
        self.threshold = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, words, edges, pairs):
        x = self.linear(self.encoder(words, edges))
        ends = (x.index_select(0, nodes) for nodes in pairs)
        return self.threshold - self.encoder.space.interval(*ends)


class Classification:
    """The usual split: a few labels of each class, and the whole graph. It scores accuracy."""

    def __init__(self, data):
        self.words, self.data, self.classes = sparse_words(data), data, int(data.y.max()) + 1
        self.recent = 0.0

    def loss(self, model, words, consistency):
        logits, known = model(words, self.data.edge_index), self.data.train_mask
        loss = functional.cross_entropy(logits[known], self.data.y[known])
        if consistency == 0:
            return loss
        # Every paper, labelled or not, is drawn to a sharpened mean of its recent predictions.
        probabilities = logits.softmax(-1)
        self.recent = 0.8 * self.recent + 0.2 * probabilities.detach()
        target = functional.normalize(self.recent**3, p=1)
        return loss + consistency * (probabilities - target).square().sum(-1).mean()

    def scores(self, model):
        right = model(self.words, self.data.edge_index).argmax(-1) == self.data.y
        return [
            right[mask].float().mean().item() for mask in (self.data.val_mask, self.data.test_mask)
        ]


class LinkPrediction:
    """5% of the edges validate and 10% test, with as many negative samples. It scores the AUC."""

    def __init__(self, data):
        split = RandomLinkSplit(0.05, 0.1, is_undirected=True, add_negative_train_samples=False)
        self.words, (self.train, *self.held_out) = sparse_words(data), split(data)

    def loss(self, model, words, consistency):
        edges = self.train.edge_label_index
        pairs = torch.cat([edges, torch.randint_like(edges, words.shape[0])], 1)
        linked = (torch.arange(pairs.shape[1]) < edges.shape[1]).float()
        logits = model(words, self.train.edge_index, pairs)
        return functional.binary_cross_entropy_with_logits(logits, linked)

    def scores(self, model):
        pairs = torch.cat([part.edge_label_index for part in self.held_out], 1)
        labels = [part.edge_label for part in self.held_out]
        logits = model(self.words, self.train.edge_index, pairs).split([len(y) for y in labels])
        return list(map(auc, logits, labels))


def auc(logits, labels):
    """How often an edge scores above a negative sample. A tie counts against the model."""
    return (logits[labels == 1, None] > logits[labels == 0]).float().mean().item()


def sparse_words(data):
    """Each paper's words as shares of 1. A paper has about 1% of them, so a sparse matrix pays."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return functional.normalize(data.x, p=1).to_sparse_csr()


def train_epoch(model, optimizer, task, recipe, epoch):
    words = task.words.clone()
    functional.dropout(words.values(), recipe.word_dropout, inplace=True)
    optimizer.zero_grad()
    consistency = recipe.consistency * min(1, 2 * epoch / recipe.epochs)
    task.loss(model.train(), words, consistency).backward()
    optimizer.step()


def fit(model, task, recipe, *, progress=False):
    """Train, and return the validation and test scores of the epoch that validates best."""
    # The points are values inside the model. Its parameters are Euclidean, so torch's Adam serves.
    optimizer = torch.optim.Adam(model.parameters(), recipe.lr, weight_decay=recipe.weight_decay)
    checks = []
    for epoch in trange(1, recipe.epochs + 1, disable=not progress, desc="training"):
        train_epoch(model, optimizer, task, recipe, epoch)
        if epoch % EPOCHS_PER_CHECK == 0 or epoch == recipe.epochs:
            with torch.no_grad():
                checks.append(task.scores(model.eval()))
    return max(checks, key=lambda scores: scores[0])


TASKS = {
    "classify": (Classification, Classifier, "accuracy"),
    "link": (LinkPrediction, Linker, "AUC"),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", default=FOLDER, help="the folder that holds Cora/raw")
    parser.add_argument("--task", choices=TASKS, help="both by default")
    parser.add_argument("--time-axes", type=int, default=2, help="1 gives hyperbolic space")
    parser.add_argument("--epochs", type=int)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    if not 1 <= options.time_axes <= DIMENSION:
        parser.error(f"--time-axes must be from 1 to {DIMENSION}, got {options.time_axes}")
    if options.epochs is not None and options.epochs < 1:
        parser.error(f"--epochs must be at least 1, got {options.epochs}")
    try:
        data = Planetoid(options.folder, "Cora")[0]
    except OSError as error:
        parser.exit(1, f"cannot read Cora in {options.folder}, nor download it: {error}\n")

    space = sr.PseudoHyperbolic(options.time_axes, DIMENSION + 1 - options.time_axes)
    results = {}
    for name in [options.task] if options.task else TASKS:
        make_task, make_model, score = TASKS[name]
        recipe = RECIPES[name]._replace(epochs=options.epochs or RECIPES[name].epochs)
        seed_everything(options.seed)
        task = make_task(data)
        validation, results[name] = fit(
            make_model(task, recipe, space), task, recipe, progress=True
        )
        print(f"{name} in {space}: {score} {results[name]:.3f} ({validation:.3f} on validation)")
    return results


if __name__ == "__main__":
    main()
