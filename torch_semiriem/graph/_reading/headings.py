"""What people and programs call the columns of an edge list."""

import itertools
import re
from collections.abc import Iterator

# These two side by side are a header, whatever the rest of the file holds.
_SURE_ENDS = "source/target from/to src/dst source/destination src/dest src/tgt src/trg"
# These could be the names of two nodes.
_LIKELY_ENDS = (
    "origin/destination origin/dest start/end head/tail parent/child subject/object u/v i/j x/y "
    "sender/receiver sender/recipient citing/cited follower/followee follower/followed ego/alter "
    "left/right first/second row/col row/column bait/prey source/sink hyponym/hypernym "
    "quelle/ziel von/nach source/cible origen/destino origem/destino"
)
_WEIGHTS = re.compile(
    r"(edge)?weights?|wt?|gewicht|poids|peso|value|strength|count|freq(uency)?|(combined)?score"
)
_ATTRIBUTES = re.compile(r".*(time|timestamp|date|year|type|label)")
# How pandas, R or a database heads a column of row numbers.
ROW_NUMBERS = re.compile(r"|id|index|edge(id)?|unnamed0")
_NO_WEIGHTS = re.compile(rf".*(id|index|key)|{_ATTRIBUTES.pattern}|{ROW_NUMBERS.pattern}")
_NOUNS = re.compile(
    r"(node|vertex|id|name|user|person|friend|gene|protein|author|actor|page|item|word|entity)s?"
)
_PEERS = re.compile(r"(friend|follow|neighbo|contact|partner|manager|parent|child).*")
# Cytoscape's codes, the commonest verbs and shapes of a relation's name, and arrows.
RELATIONS = re.compile(
    r"p[pdrm]|mp|rc|cr|gl|rel(ation)?_?\d*|(_|is_?a$|is_|has_|/\w+/).*|.*_(of|by|to|with|in)"
    r"|knows|likes|follows|cites|links|binds|activates|inhibits|regulates|interacts|<?[-=]+>?|→"
)


def words_of(heading: str) -> list[str]:
    """Split "FromNodeId" or "from_node_id" into from, node, id."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:200])
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def plain(heading: str) -> str:
    """Return a heading without case, spaces and punctuation."""
    return "".join(words_of(heading))


def triple(headings: list[str]) -> tuple[int, ...] | None:
    """Find the source, the target and the type under s, p, o or h, r, t, in any order."""
    letters = [plain(heading) for heading in headings]
    for roles in ("sop", "htr"):
        if set(roles) <= set(letters):
            return tuple(map(letters.index, roles))
    return None


def is_sure(headings: list[str]) -> bool:
    """Whether these are headings, whatever stands below them."""
    return bool(named_ends(headings) or triple(headings))


def likely_ends(headings: list[str]) -> tuple[int, int] | None:
    """Find the source and the target, also under headings such as u, v or gene_a, gene_b."""
    named = named_ends(headings, f"{_SURE_ENDS} {_LIKELY_ENDS}")
    return named or next(_numbered_pairs(headings), None)


def are_nouns(headings: list[str]) -> bool:
    """Whether each heading is made of words for kinds of node, as "user_id" is."""
    words = [words_of(heading) for heading in headings]
    return all(words) and all(map(_NOUNS.fullmatch, itertools.chain(*words)))


def has_a_noun(heading: str) -> bool:
    """Whether a heading has a word for a kind of node, as "movieId" has."""
    return any(map(_NOUNS.fullmatch, words_of(heading)))


def are_unrelated(pair: list[str]) -> bool:
    """Whether nothing in the headings of the two ends says that they are one kind of node."""
    one, other = ({word for word in words_of(heading) if len(word) > 2} for heading in pair)
    is_related = one & other or likely_ends(pair) or any(map(_PEERS.fullmatch, one | other))
    return bool(one and other) and not is_related


def lack_an_end(headings: list[str], ends: list[int], weight: int | None = None) -> bool:
    """Whether a lone "target" would be paired with a date or the like, or across the weights."""
    pair = [plain(headings[at]) for at in ends]
    is_apart = weight is not None and ends[0] < weight < ends[1]
    is_lone = not set(pair).isdisjoint(words_of(_SURE_ENDS))
    return is_lone and (is_apart or any(map(_ATTRIBUTES.fullmatch, pair)))


def weight_column(headings: list[str], taken: tuple[int, ...] = ()) -> int | None:
    """Find the column of weights; one called "weight" goes before "count" and the like."""
    names = {plain(name): column for column, name in enumerate(headings) if column not in taken}
    found = sorted(filter(_WEIGHTS.fullmatch, names), key=lambda name: "weight" not in name)
    return names[found[0]] if found else None


def no_weights(headings: list[str]) -> set[int]:
    """Find the columns whose numbers are plainly no weights, as those about one end are not."""
    found = {at for at, heading in enumerate(headings) if _NO_WEIGHTS.fullmatch(plain(heading))}
    return found.union(*_numbered_pairs(headings))


def named_ends(headings: list[str], pairs: str = _SURE_ENDS) -> tuple[int, int] | None:
    """Find the source and the target, by default under headings that nobody gives to nodes."""
    # "source" goes before "source_id", and "source_type" is something else.
    by_length = sorted(enumerate(map(words_of, headings)), key=lambda item: len(item[1]))
    columns = {
        "".join(word for word in words if not _NOUNS.fullmatch(word)): column
        for column, words in reversed(by_length)
    }
    for source, target in (pair.split("/") for pair in pairs.split()):
        if source in columns and target in columns:
            return columns[source], columns[target]
    return None


def _numbered_pairs(headings: list[str]) -> Iterator[tuple[int, int]]:
    columns = {tuple(words_of(heading)): column for column, heading in enumerate(headings)}
    for words, column in columns.items():
        for first, second in ("12", "ab", "xy"):
            partner = tuple(second if word == first else word for word in words)
            if len(words) > 1 and partner != words and partner in columns:
                yield column, columns[partner]
