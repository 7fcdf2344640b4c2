"""Learn is-a from names, with cones on top of a frozen text encoder.

A small head maps the encoding of a name to a point, which should lie in the cones of its ancestors.
A tenth of the leaves is never seen in training, and each of those ranks all the inner concepts.

python examples/taxonomy.py --ask "border collie"    # WordNet's nouns
python examples/taxonomy.py products.csv --ask kettle    # a child and its parent on each line
"""

import argparse
import math

import taxonomy_data
import torch
import tqdm
from torch.nn import functional

import torch_semiriem as sr

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
CACHE = "~/.cache/torch_semiriem"
SPACES = {
    "minkowski": lambda dimension: sr.Minkowski(1, dimension - 1),
    "de-sitter": sr.DeSitter,
    "hyperbolic": sr.Hyperbolic,
}
BATCH, HIDDEN, STEPS, LR = 384, 512, 500, 5e-3
# The shifts and the scale are few numbers, each of which must move far.
DIRECT_LR = 0.03


class Cones(torch.nn.Module):
    """From features of general and of specific concepts, to the margins of all pairs."""

    def __init__(self, space):
        super().__init__()
        self.enter, self.entailment = sr.nn.ToManifold(space), sr.nn.Entailment(space)

    def forward(self, general, specific):
        return self.entailment.all_pairs(self.enter(general), self.enter(specific))


class Model(torch.nn.Module):
    """Scores the inner concepts of a taxonomy as ancestors of any encoded name.

    With `shifts`, each inner concept also learns an offset of its features. Without it, two senses
    of one word get one cone. A name that is asked about is placed by the head alone.
    """

    def __init__(self, taxonomy, encodings, margins, dimension, shifts=True):
        super().__init__()
        self.inner, columns = taxonomy.pairs[:, 1].unique(return_inverse=True)
        counts = taxonomy.pairs[:, 0].bincount(minlength=len(encodings))
        # Each concept's ancestors, as places in `inner`.
        self.ancestors = columns.split(counts.tolist())
        self.register_buffer("encodings", encodings)
        self.register_buffer("centre", encodings.mean(0))
        self.register_buffer("spread", (encodings - self.centre).std().clamp_min(1e-6))
        self.head = torch.nn.Sequential(
            torch.nn.Linear(encodings.shape[1], HIDDEN),
            torch.nn.ReLU(),
            torch.nn.Linear(HIDDEN, dimension),
        )
        self.margins, self.log_scale = margins, torch.nn.Parameter(torch.zeros(()))
        self.shifts = torch.nn.Parameter(torch.zeros(len(self.inner), dimension), shifts)

    def forward(self, encodings, columns=slice(None)):
        """A row of scores for each encoding, with a column for each of those inner concepts."""
        rows = torch.cat([self.encodings[self.inner[columns]], encodings])
        features = self.head((rows - self.centre) / self.spread)
        general, specific = features.tensor_split([len(rows) - len(encodings)])
        return self.log_scale.exp() * self.margins(general + self.shifts[columns], specific).T


def split(taxonomy, seed=0):
    """The concepts to train on, and a tenth of the leaves to hold out."""
    concepts = taxonomy.pairs[:, 0].unique()
    leaves = concepts[~torch.isin(concepts, taxonomy.pairs[:, 1])]
    order = torch.randperm(len(leaves), generator=torch.Generator().manual_seed(seed))
    unseen = leaves[order[: len(leaves) // 10]]
    return concepts[~torch.isin(concepts, unseen)], unseen


def train(model, seen, steps=STEPS, lr=LR, progress=False):
    """Rank each ancestor of a concept above the other ancestors of its batch, by a softmax."""
    direct = {"params": [model.shifts, model.log_scale], "lr": DIRECT_LR}
    optimizer = torch.optim.AdamW([{"params": model.head.parameters()}, direct], lr, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(20 * (step + 1) / steps, 1 - step / steps)
    )
    device, size = model.encodings.device, min(BATCH, len(seen))
    uses = torch.cat([model.ancestors[i] for i in seen.tolist()]).bincount()
    # A rare ancestor is seldom in a batch, so as a negative sample it stands for many like it.
    log_weights = -(1 - (1 - uses.double() / len(seen)) ** size).log().float()
    for _ in tqdm.trange(steps, desc="training", disable=not progress):
        batch = seen[torch.randint(len(seen), (size,))]
        ancestors = [model.ancestors[i] for i in batch.tolist()]
        columns, places = torch.cat(ancestors).unique(return_inverse=True)
        rows = torch.repeat_interleave(torch.tensor(list(map(len, ancestors))))
        is_true = batch[:, None] == model.inner[columns]
        is_true[rows, places] = True
        scores = model(model.encodings[batch], columns)
        weights = log_weights[columns].where(~is_true, -1e9).to(device)
        negatives = (scores + weights).logsumexp(1)
        optimizer.zero_grad()
        functional.softplus(negatives[rows] - scores[rows, places]).mean().backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def mean_average_precision(model, concepts):
    """Of the concepts' ancestors among all inner concepts. A tie counts against the ancestor."""
    precisions = []
    for batch in concepts.split(256):
        rows = model(model.encodings[batch]).contiguous().cpu()
        for concept, scores in zip(batch.tolist(), rows, strict=True):
            own = scores[model.ancestors[concept]]
            hits, ranks = ((among >= own[:, None]).sum(1) for among in (own, scores))
            precisions.append((hits / ranks).mean())
    return torch.stack(precisions).mean().item()


def parse(argv):
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("file", nargs="?", help="a child and its parent on each line (default: WordNet's nouns)")
    add("--ask", action="extend", nargs="+", default=[], help="names to find the ancestors of")
    add("--top", type=int, default=10, help="how many ancestors to print (default: 10)")
    add("--model", default=MODEL, help=f"a text encoder's name or folder (default: {MODEL})")
    cones = "light cones in a spacetime, or hyperbolic entailment cones (default: minkowski)"
    add("--space", choices=SPACES, default="minkowski", help=cones)
    add("--dimension", type=int, default=16, help="of the space (default: 16)")
    add("--no-shifts", action="store_true", help="place the ancestors by their names alone too")
    add("--steps", type=int, default=STEPS, help=f"of training (default: {STEPS})")
    add("--lr", type=float, default=LR, help=f"the head's highest learning rate (default: {LR})")
    add("--seed", type=int, default=0, help="of the split, the initial head and the batches")
    add("--device", default="cpu", help="such as cuda (default: cpu)")
    add("--cache", default=CACHE, help=f"the folder of the encodings (default: {CACHE})")
    add("--subtree", default="entity.n.01", help="the root in WordNet (default: all nouns)")
    add("--wordnet", help="the WordNet 3.0 folder (default: the usual places)")
    add("--columns", help="those of the child and the parent in the file, such as 2,1")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the file has one")
    add("--delimiter", help="the file's (default: detected)")
    add("--encoding", help="the file's text encoding (default: detected)")
    options = parser.parse_args(argv)
    for name in ("top", "steps", "lr"):
        if not 0 < (value := getattr(options, name)) < math.inf:
            parser.error(f"--{name} must be positive, got {value}")
    if options.dimension < 2:
        parser.error(f"--dimension must be at least 2, got {options.dimension}")
    try:
        torch.zeros(1, device=options.device).item()
    except (AssertionError, RuntimeError) as error:
        parser.error(f"--device {options.device} cannot be used: {error}")
    return parser, options


def read(options):
    if options.file:
        given = {name: getattr(options, name) for name in ("header", "delimiter", "encoding")}
        taxonomy = taxonomy_data.read_file(options.file, options.columns, **given)
    else:
        taxonomy = taxonomy_data.read_wordnet(options.subtree, options.wordnet)
    if len(taxonomy.pairs[:, 1].unique()) < 2:
        raise ValueError("nothing to rank: at least two concepts must have children")
    return taxonomy


def main(argv=None):
    parser, options = parse(argv)
    space, score = SPACES[options.space](options.dimension), None
    try:
        taxonomy = read(options)
        print(f"{len(taxonomy.names):,} concepts, with cones in {space}", flush=True)
        encoder = taxonomy_data.Encoder(options.model, options.device)
        encodings = taxonomy_data.encodings(encoder, taxonomy.texts, options.cache)
        torch.manual_seed(options.seed)
        model = Model(taxonomy, encodings, Cones(space), space.dimension, not options.no_shifts)
        seen, unseen = split(taxonomy, options.seed)
        train(model.to(options.device), seen, options.steps, options.lr, progress=True)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "stopped\n")
    if len(unseen):
        score = mean_average_precision(model, unseen)
        among = f"among {len(model.inner):,} inner concepts"
        print(f"MAP of {len(unseen):,} unseen leaves, {among}: {score:.3f}")
    else:
        print("no MAP: it takes ten leaves to hold one out")
    for name in options.ask:
        order = model(encoder([name]).to(options.device))[0].argsort(descending=True).cpu()
        best = model.inner[order[: options.top]].tolist()
        print(f"{name}: {', '.join(taxonomy.names[concept] for concept in best)}")
    return score


if __name__ == "__main__":
    main()
