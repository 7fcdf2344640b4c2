"""Small made-up databases in WordNet's format."""

LICENCE = ["  1 A made-up database.  ", "  2   "]
# Each synset with its parents. "bank" has two senses, and "rex" is an instance.
ZOO = {
    "entity": [],
    "animal": ["entity"],
    "pet": ["entity"],
    "bank#2": ["entity"],
    "dog": ["animal", "pet"],
    "Sea_Lion": ["animal"],
    "rex": ["dog"],
    "bank#1": ["pet"],
}


def tree(branches, levels):
    """A complete tree under "entity"."""
    synsets, level = {"entity": []}, ["entity"]
    for _ in range(levels):
        below = {f"{name}_{i}": [name] for name in level for i in range(branches)}
        synsets, level = synsets | below, list(below)
    return synsets


def write(folder, synsets=ZOO):
    """Write data.noun and index.noun. A synset's offset is 100 times its place, from 1."""
    offsets = {name: f"{100 * place:08}" for place, name in enumerate(synsets, 1)}
    data, senses = [], {}
    for name, parents in synsets.items():
        up = "@i" if name == "rex" else "@"
        pointers = [f"{up} {offsets[parent]} n 0000" for parent in parents]
        pointers += [f"~ {offsets[c]} n 0000" for c, above in synsets.items() if name in above]
        # Neither a part-of link nor one to a verb belongs to the hierarchy.
        pointers += [f"#p {offsets['entity']} n 0000", "+ 00099999 v 0101"]
        # The number of words is hexadecimal.
        words = " ".join([f"{name.partition('#')[0]} 0"] + [f"alias{i} 0" for i in range(9)])
        links = f"{len(pointers):03} {' '.join(pointers)}"
        data.append(f"{offsets[name]} 03 n 0a {words} {links} | a gloss; @ 1 | 2  ")
    for name in sorted(synsets):
        senses.setdefault(name.partition("#")[0].lower(), []).append(offsets[name])
    index = [
        f"{word} n {len(own)} 2 @ ~ {len(own)} 0 {' '.join(own)}  " for word, own in senses.items()
    ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "data.noun").write_text("\n".join([*LICENCE, *data, ""]))
    (folder / "index.noun").write_text("\n".join([*LICENCE, *index, ""]))
    return folder
