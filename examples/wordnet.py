"""Embed WordNet's noun hierarchy, so that each synset is closest to its ancestors.

The task is Nickel and Kiela's reconstruction (Poincaré Embeddings for Learning Hierarchical
Representations, NeurIPS 2017). By default this embeds the mammals in H^5. For all nouns in H^10:

python examples/wordnet.py --subtree entity.n.01 --signature 1 10 --checkpoint nouns.pt
"""

import argparse
import math
import pathlib

import torch
from picture_option import add_output
from wordnet_data import read_hierarchy

import torch_semiriem as sr


def draw(hierarchy, embedding, path):
    from matplotlib import pyplot

    depths = hierarchy.pairs[:, 0].bincount(minlength=len(hierarchy.names))
    figure, ax = pyplot.subplots(figsize=(6.4, 5.4), layout="constrained")
    sr.plot.embedding(embedding.points, embedding.space, hierarchy.edges, colors=depths, ax=ax)
    figure.colorbar(ax.collections[-1], label="ancestors")
    ax.set_title(f"{hierarchy.names[depths.argmin()]} in {embedding.space}", parse_math=False)
    figure.savefig(path, dpi=90)
    pyplot.close(figure)


def parse(argv):
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--subtree", default="mammal.n.01", help="its root; entity.n.01 gives all nouns")
    add("--wordnet", help="a WordNet 3.0 folder or zip (default: Debian's folder, then nltk_data)")
    axes = "timelike and spacelike ambient axes (default: 1 5, which is H^5)"
    add("--signature", type=int, nargs=2, default=(1, 5), metavar=("P", "Q"), help=axes)
    add("--dtype", choices=("float32", "float64"), default="float32")
    add("--epochs", type=int, default=400, help="passes over all pairs (default: 400)")
    add("--batch", type=int, help="the most nodes in a step")
    add("--lr", type=float, help="Adam's highest learning rate, in radii")
    add("--temperature", type=float, help="1 / sharpness, rounded to a power of 2 (default: 1/16)")
    add("--smooth", type=float, default=0.0, help="has no effect: the loss is smooth")
    hard = "the last share of the run with hard negatives, above 6,000 synsets (default: 1)"
    add("--hard", type=float, default=1.0, help=hard)
    add("--seed", type=int, default=0, help="of the initial points and of all draws")
    add("--checkpoint", type=pathlib.Path, help="save to this file, and resume from it")
    add("--sample", type=int, help="score this many nodes only")
    add_output(parser)
    options = parser.parse_args(argv)
    for name in ("epochs", "batch", "lr", "temperature", "sample"):
        if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
            parser.error(f"--{name} must be positive, got {value}")
    if not 0 <= options.hard <= 1:
        parser.error(f"--hard must be from 0 to 1, got {options.hard}")
    if min(options.signature) < 1:
        parser.error(f"--signature needs P and Q of at least 1, got {options.signature}")
    return parser, options


def main(argv=None):
    parser, options = parse(argv)
    p, q = options.signature
    space = sr.Hyperbolic(q) if p == 1 else sr.PseudoHyperbolic(p, q)
    power = options.temperature and min(max(round(-math.log2(options.temperature)), 0), 6)
    try:
        hierarchy = read_hierarchy(options.subtree, options.wordnet)
        graph = sr.graph.Graph(hierarchy.names, hierarchy.pairs, directed=True)
        print(
            f"{len(graph.names):,} synsets and {len(graph.edges):,} pairs, in {space}", flush=True
        )
        if len(graph.edges) and graph.edges[:, 0].bincount().max() == len(graph.names) - 1:
            raise ValueError("nothing to rank in a chain. Choose a larger subtree")
        embedding = sr.graph.embed(
            graph,
            space,
            seed=options.seed,
            epochs=options.epochs,
            dtype=getattr(torch, options.dtype),
            checkpoint=options.checkpoint,
            progress=True,
            lr=options.lr and options.lr * (2 if p == 1 else 4),  # The flag is in radii.
            batch_size=options.batch,
            sharpness=None if power is None else 2**power,
            hard=options.hard,
        )
        score = sr.graph.evaluate(embedding, graph, sample=options.sample, progress=True)
        print(f"mean rank {score.mean_rank:.3f}, MAP {score.map:.4f}")
        if options.output:
            draw(hierarchy, embedding, options.output)
            print(f"picture saved to {options.output}")
    except (OSError, ValueError, FloatingPointError) as error:
        parser.exit(1, f"{error}\n")
    except KeyboardInterrupt:
        resumable = options.checkpoint and options.checkpoint.exists()
        parser.exit(130, "stopped; the same command resumes\n" if resumable else "stopped\n")
    return score


if __name__ == "__main__":
    main()
