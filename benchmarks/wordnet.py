"""WordNet with the defaults of `embed`: reconstruction, and Ganea's link prediction.

By default only the mammals are reconstructed; each table of all nouns takes minutes.
"""

import argparse

import numpy as np
import torch
from scipy.sparse import csr_array

import torch_semiriem as sr
from benchmarks.graphs import timed
from benchmarks.harness import load_example, print_table

read_hierarchy = load_example("wordnet_data").read_hierarchy
CORRUPTIONS = 10


def reconstruction(title, hierarchy, spaces, sample=None):
    graph = sr.graph.Graph(hierarchy.names, hierarchy.pairs, directed=True)

    def row(space):
        embedding, seconds = timed(graph, space)
        scores = sr.graph.evaluate(embedding, graph, sample=sample)
        return space, f"{seconds:.0f}", f"{scores.mean_rank:.3f}", f"{scores.map:.4f}"

    print_table(title, ["space", "seconds", "mean rank", "MAP"], map(row, spaces))


def ganea_split(hierarchy, random):
    """The graph to train on, and labelled pairs for validation and for the test."""
    count, pairs = len(hierarchy.names), hierarchy.pairs.flip(1).numpy()
    root = np.bincount(pairs[:, 0]).argmax()
    pairs, nodes = pairs[pairs[:, 0] != root], np.delete(np.arange(count), root)
    closure = csr_array((np.ones(len(pairs)), pairs.T), (count, count))
    is_implied = (closure @ closure)[*pairs.T] > 0
    implied = random.permutation(pairs[is_implied])
    share = len(implied) // 20
    validation, test, seen, _ = np.split(implied, [share, 2 * share, 12 * share])

    def labelled(true):
        false = true.repeat(CORRUPTIONS, 0)
        redo = np.arange(len(false))
        while len(redo):
            false[redo, redo % 2] = random.choice(nodes, len(redo))
            redo = redo[(closure[*false[redo].T] > 0) | (false[redo, 0] == false[redo, 1])]
        return np.concatenate([true, false]), np.arange(len(true) + len(false)) < len(true)

    edges = np.concatenate([pairs[~is_implied], seen])
    return (
        sr.graph.Graph(hierarchy.names, edges, directed=True),
        labelled(validation),
        labelled(test),
    )


def f1_curve(embedding, pairs, labels):
    """Falling thresholds on `precedence`, and the F1 of accepting all pairs down to each."""
    scores = embedding.space.precedence(*embedding.points[torch.from_numpy(pairs.T)]).numpy()
    order = (-scores).argsort()
    return scores[order], 2 * labels[order].cumsum() / (labels.sum() + np.arange(len(order)) + 1)


def link_prediction(hierarchy):
    graph, validation, test = ganea_split(hierarchy, np.random.default_rng(1))
    embedding, seconds = timed(graph, sr.Minkowski(1, 9))
    (tried, tuned), (thresholds, tested) = (f1_curve(embedding, *p) for p in (validation, test))
    final = tested[(thresholds >= tried[tuned.argmax()]).sum() - 1]
    row = embedding.space, f"{seconds:.0f}", f"{tuned.max():.4f}", f"{final:.4f}"
    print_table("Ganea's link prediction", ["space", "seconds", "validation F1", "test F1"], [row])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=["mammals", "nouns", "links"])
    parser.add_argument("--sample", type=int, default=5000, help="how many nouns to score")
    parser.add_argument("--wordnet", help="the WordNet 3.0 folder (default: the usual places)")
    options = parser.parse_args()
    for table in options.tables or ["mammals"]:
        try:
            root = "mammal.n.01" if table == "mammals" else "entity.n.01"
            hierarchy = read_hierarchy(root, options.wordnet)
        except FileNotFoundError as error:
            print(f"\nWordNet is skipped: {error}")
            return
        if table == "mammals":
            spaces = sr.Hyperbolic(5), sr.Minkowski(2, 3), sr.AntiDeSitter(5), sr.Minkowski(0, 5)
            reconstruction("The mammals", hierarchy, spaces)
        elif table == "nouns":
            spaces = sr.Hyperbolic(10), sr.Minkowski(2, 8)
            reconstruction("All nouns", hierarchy, spaces, options.sample)
        else:
            link_prediction(hierarchy)


if __name__ == "__main__":
    main()
