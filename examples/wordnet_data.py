"""Read the noun hierarchy of WordNet 3.0: its synsets, and each one's ancestors.

python examples/wordnet_data.py --subtree mammal.n.01
"""

import argparse
import codecs
import difflib
import graphlib
import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import torch

# A synset points up to its hypernyms and, if it is an instance, to its classes.
UPWARD, DOWNWARD = ("@", "@i"), ("~", "~i")
# Where the database lies within Debian's folder, Princeton's archive and nltk_data.
PLACES = (".", "dict", "wordnet", "corpora/wordnet", "wordnet.zip", "corpora/wordnet.zip")
HOW_TO_GET_IT = (
    "Get WordNet 3.0 with `apt-get install wordnet-base` or `python -m nltk.downloader wordnet`, "
    "or give the folder that holds data.noun and index.noun with --wordnet."
)


class Hierarchy(NamedTuple):
    """Names such as "dog.n.01", and rows of indices into them.

    `pairs` is the transitive closure, as sorted rows (node, ancestor); `edges` holds the direct
    links among them, as rows (node, parent).
    """

    names: list[str]
    pairs: torch.Tensor
    edges: torch.Tensor


def read_hierarchy(subtree="entity.n.01", folder=None):
    """The synset `subtree` and all below it. The default gives every noun.

    Raises:
        FileNotFoundError: If `folder`, or by default each of the usual places, has no WordNet.
        ValueError: If the files are damaged, or have no such synset.
    """
    database = find_database(folder)
    names, parents = read_synsets(database)
    offsets = {name: offset for offset, name in names.items()}
    root = offsets.get(subtree.strip().lower().replace(" ", "_"))
    if root is None:
        close = difflib.get_close_matches(subtree.partition(".")[0].lower() + ".n.01", offsets)
        hint = f"Did you mean {' or '.join(close)}?" if close else "Names look like mammal.n.01."
        raise ValueError(f"WordNet has no noun synset named {subtree!r}. {hint}")
    try:
        downward = list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        cycle = " > ".join(names[offset] for offset in error.args[1])
        raise ValueError(f"the hypernyms in {database} form a cycle: {cycle}") from None
    ancestors = {root: set()}
    for offset in downward:
        inside = [parent for parent in parents[offset] if parent in ancestors]
        if inside:
            ancestors[offset] = set(inside).union(*(ancestors[parent] for parent in inside))
    index = {offset: row for row, offset in enumerate(sorted(ancestors))}

    def links(above):
        rows = [(index[a], index[b]) for a in index for b in sorted(above[a]) if b in index]
        return torch.tensor(rows, dtype=torch.int64).reshape(-1, 2)

    return Hierarchy([names[offset] for offset in index], links(ancestors), links(parents))


def find_database(folder=None):
    """The folder, which may lie in a zip file, that holds data.noun and index.noun."""
    if folder is None:
        listed = filter(None, os.environ.get("NLTK_DATA", "").split(os.pathsep))
        roots = ["/usr/share/wordnet", *listed, "~/nltk_data", "/usr/share/nltk_data"]
    else:
        roots = [folder]
    for path in (Path(root).expanduser() / place for root in roots for place in PLACES):
        found = zipfile.Path(path, "wordnet/") if zipfile.is_zipfile(path) else path
        if (found / "data.noun").is_file() and (found / "index.noun").is_file():
            return found
    raise FileNotFoundError(f"no WordNet in {' or '.join(map(str, roots))}. {HOW_TO_GET_IT}")


def read_synsets(database):
    """Each synset's name, as NLTK gives it, and its set of parents, both by offset."""
    senses = dict(read_records(database / "index.noun", parse_lemma))
    synsets = dict(read_records(database / "data.noun", parse_synset))
    if not synsets:
        raise ValueError(f"{database / 'data.noun'} holds no synsets. {HOW_TO_GET_IT}")
    names, parents = {}, {}
    for offset, (lemma, pointers) in synsets.items():
        if offset not in senses.get(lemma, ()):
            raise ValueError(f"{database / 'index.noun'} lacks synset {offset:08} of {lemma!r}")
        for _, target in pointers:
            if target not in synsets:
                raise ValueError(
                    f"{database / 'data.noun'} is incomplete: {lemma!r} points to synset "
                    f"{target:08}, which it lacks"
                )
        names[offset] = f"{lemma}.n.{senses[lemma].index(offset) + 1:02}"
        parents[offset] = {target for symbol, target in pointers if symbol in UPWARD}
    return names, parents


def read_records(path, parse):
    """`parse` of the fields of each line, but for the licence, whose lines are numbered."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # WordNet 3.0 is ASCII, and the glosses, where an edited copy may not be, are not used.
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    for number, line in enumerate(text.splitlines(), 1):
        fields = line.partition("|")[0].split()
        if not fields or (line.startswith("  ") and fields[0].isdigit() and len(fields[0]) < 3):
            continue
        try:
            yield parse(fields)
        except (ValueError, IndexError):
            raise ValueError(
                f"{path}, line {number}, is not in WordNet's format: {line[:60]!r}"
            ) from None


def parse_lemma(fields):
    """A lemma, and the offsets of its senses in order."""
    offsets = fields[6 + int(fields[3]) :]
    if fields[1] != "n" or len(offsets) != int(fields[2]):
        raise ValueError
    return fields[0], [int(offset) for offset in offsets]


def parse_synset(fields):
    """A synset's offset, then its first lemma and its pointers up and down the hierarchy."""
    count, *rest = fields[4 + 2 * int(fields[3], 16) :]
    if fields[2] != "n" or len(rest) != 4 * int(count):
        raise ValueError
    pointers = zip(rest[::4], rest[1::4], strict=True)
    vertical = [(symbol, int(target)) for symbol, target in pointers if symbol in UPWARD + DOWNWARD]
    return int(fields[0]), (fields[4].lower(), vertical)


def main(argv=None):
    parser = argparse.ArgumentParser(description="Count the synsets and pairs of a subtree.")
    parser.add_argument("--subtree", default="entity.n.01", help="its root (default: all nouns)")
    parser.add_argument("--wordnet", help="the WordNet folder (default: the usual places)")
    options = parser.parse_args(argv)
    try:
        names, pairs, edges = read_hierarchy(options.subtree, options.wordnet)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(f"{len(names):,} synsets, {len(edges):,} direct links, {len(pairs):,} pairs")


if __name__ == "__main__":
    main()
