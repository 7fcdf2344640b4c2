"""Concepts with their ancestors, from WordNet or a file, and the encodings of their names."""

import contextlib
import graphlib
import hashlib
import pickle
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch
import tqdm
from wordnet_data import read_hierarchy

import torch_semiriem as sr

NAMES_A_BATCH = 128
# Longer texts are cut. Names have about five tokens.
MOST_TOKENS = 64


class Taxonomy(NamedTuple):
    """`texts` are what the encoder reads, and `names` tell their senses apart.

    `pairs` is the transitive closure, as rows (concept, ancestor) sorted by concept.
    """

    names: list[str]
    texts: list[str]
    pairs: torch.Tensor


def read_wordnet(subtree="entity.n.01", folder=None):
    """The nouns under `subtree`, each with its first lemma as its text."""
    names, pairs, _ = read_hierarchy(subtree, folder)
    return Taxonomy(names, [name.rsplit(".", 2)[0].replace("_", " ") for name in names], pairs)


def read_file(path, columns=None, **options):
    """A child and its parent on each line. The arguments are those of `sr.graph.read`."""
    graph = sr.graph.read(path, directed=True, columns=columns, **options)
    if columns is None:
        # Left alone, the reader points from a column headed "parent" to one headed "child".
        with contextlib.suppress(ValueError):
            graph = sr.graph.read(path, directed=True, columns="child,parent", **options)
    names, links = list(map(str, graph.names)), graph.edges.tolist()
    if not links:
        raise ValueError(f"{path} has no child with a parent")
    reading = f"{names[links[0][0]]!r} is a kind of {names[links[0][1]]!r}"
    children, parents = (len(side.unique()) for side in graph.edges.T)
    if columns is None and parents > children:
        raise ValueError(
            f"{path} has more parents than children, and says that {reading}. Give the columns "
            "of the child and the parent, as with --columns 2,1 or --columns 1,2"
        )
    print(f"{path} begins: {reading}")
    above = {node: set() for node in range(len(names))}
    for child, parent in links:
        above[child].add(parent)
    try:
        for node in list(graphlib.TopologicalSorter(above).static_order()):
            above[node] = above[node].union(*(above[parent] for parent in above[node]))
    except graphlib.CycleError as error:
        cycle = " > ".join(names[node] for node in error.args[1])
        raise ValueError(f"the parents in {path} form a cycle: {cycle}. Delete one link") from None
    pairs = [(node, ancestor) for node in above for ancestor in sorted(above[node])]
    return Taxonomy(names, [name.replace("_", " ") for name in names], torch.tensor(pairs))


class Encoder:
    """A frozen model of `transformers`, by name or from a folder, with mean pooling."""

    def __init__(self, name, device="cpu"):
        try:
            import transformers
        except ImportError:
            raise OSError("the encoder needs transformers: pip install '.[taxonomy]'") from None
        try:
            self.model = transformers.AutoModel.from_pretrained(name).to(device)
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(name)
            # transformers makes an empty tokenizer for a folder that has none.
            if len(self.tokenizer) <= len(self.tokenizer.all_special_ids):
                raise ValueError("its tokenizer has no words")
            self(["a name", "and a longer name"])
        # Each kind of model, file and connection fails with an exception of its own.
        except Exception as error:
            raise OSError(
                f"cannot load the model {name!r} as a text encoder: {error}\n"
                "Give --model the name of one on the Hugging Face Hub, which needs a connection "
                "the first time, or a folder with its weights and its tokenizer"
            ) from None

    def fingerprint(self):
        """Bytes that change with the weights, since a folder's model may be trained again."""
        digest = hashlib.sha256()
        for weight in self.model.parameters():
            digest.update(weight.detach().float().cpu().contiguous().numpy())
        return digest.digest()

    @torch.no_grad()
    def __call__(self, texts, progress=False):
        tokens = self.tokenizer(texts, truncation=True, max_length=MOST_TOKENS)["input_ids"]
        # Names of equal length need no padding.
        order, rows = torch.tensor(list(map(len, tokens))).argsort(stable=True), []
        for batch in tqdm.tqdm(order.split(NAMES_A_BATCH), "encoding", disable=not progress):
            given = self.tokenizer.pad({"input_ids": [tokens[i] for i in batch.tolist()]})
            given = given.convert_to_tensors("pt").to(self.model.device)
            states, mask = self.model(**given).last_hidden_state, given["attention_mask"][..., None]
            rows.append((states.float() * mask).sum(1).cpu())
        return torch.nn.functional.normalize(torch.cat(rows)[order.argsort()])


def encodings(encoder, texts, cache):
    """A row for each text. The folder `cache` keeps them for this encoder and these texts."""
    distinct = sorted(set(texts))
    key = hashlib.sha256(encoder.fingerprint() + ascii(distinct).encode()).hexdigest()
    path = Path(cache).expanduser() / f"encodings-{key[:24]}.pt"
    try:
        rows = torch.load(path)
    except (OSError, EOFError, RuntimeError, pickle.UnpicklingError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            rows, partial = encoder(distinct, progress=True), Path(folder, path.name)
            with partial.open("wb") as file:
                torch.save(rows, file)
            partial.replace(path)
    places = {text: place for place, text in enumerate(distinct)}
    return rows[[places[text] for text in texts]]
