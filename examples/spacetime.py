"""Learn a directed acyclic graph as events in a spacetime, and predict held-out links.

A link from one node to another means that the second lies in the future light cone of the first.
The model sees 80% of the links. Each node then ranks all others that it is not known to precede.
"""

import argparse

import torch
from matplotlib import pyplot
from picture_option import add_output
from wordnet_data import read_hierarchy

import torch_semiriem as sr

SPACES = {"minkowski": lambda n: sr.Minkowski(1, n - 1), "de-sitter": sr.DeSitter}


def scattered_events(count):
    """The links between events drawn uniformly from a cube of R^{1,2}."""
    events = torch.rand(count, 3)
    links = sr.Minkowski(1, 2).time_separation(events[:, None], events) > 0
    return sr.graph.Graph(range(count), links.nonzero(), directed=True)


def hypernym_links(subtree, folder=None):
    """The links from each WordNet synset to all those below it."""
    names, pairs, _ = read_hierarchy(subtree, folder)
    return sr.graph.Graph(names, pairs.flip(1), directed=True)


def draw(embedding, graph, path):
    sources, targets = graph.edges.T
    later, earlier = (ends.bincount(minlength=len(graph.names)) for ends in (sources, targets))
    central = int((later * earlier).argmax())
    color_of = dict.fromkeys(targets[sources == central].tolist(), "tab:red")
    color_of |= dict.fromkeys(sources[targets == central].tolist(), "tab:blue")
    colors = [color_of.get(node, "0.75") for node in range(len(graph.names))]
    ax = sr.plot.embedding(embedding.points, embedding.space, colors=colors, cones=[central])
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
    parser.add_argument("--steps", type=int, help="passes over all links")
    parser.add_argument("--seed", type=int, default=0)
    add_output(parser, "spacetime.png")
    options = parser.parse_args(argv)
    if min(options.events, options.dimension) < 2 or (options.steps or 0) < 0:
        parser.error("--events and --dimension must be at least 2, and --steps at least 1")

    torch.manual_seed(options.seed)
    space, seed = SPACES[options.space](options.dimension), options.seed % 2**64
    try:
        if options.subtree:
            graph = hypernym_links(options.subtree, options.wordnet)
        else:
            graph = scattered_events(options.events)
        train, held_out = sr.graph.split(graph, 0.2, seed=seed)
        embedding = sr.graph.embed(train, space, seed=seed, epochs=options.steps, progress=True)
        precision = sr.graph.evaluate(embedding, held_out, known=train).map
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(f"average precision {precision:.4f} on {len(held_out.edges):,} held-out links")
    draw(embedding, graph, options.output)
    print(f"picture saved to {options.output}")
    return precision


if __name__ == "__main__":
    main()
