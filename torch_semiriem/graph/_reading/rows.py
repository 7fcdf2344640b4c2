"""From the text of a table to rows of fields: delimiters, quotes and comments."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from torch_semiriem.graph._reading.options import SPACES, ReadOptions, option, shown

MAX_LINE = 2**20
SAMPLE_ROWS = 1000
NO_BREAK_SPACES = "\xa0\u2007\u202f"

# networkx ends each line with a dict of the edge's attributes.
_ATTRIBUTES = re.compile(r"[\s,;|]\{(?:'|\}$)")
_WEIGHT_ATTRIBUTE = re.compile(r"'weight': (?:np\.\w+\()?'?([^,')}]*)")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|""){0,2000}"')
# R writes a quote within quotes as \", where CSV has "".
_QUOTED_BY_R = re.compile(r'(?<![^\s,;|])"(?:\\"|[^"]){0,2000}+"(?![^\s,;|])')
_WORD = re.compile(rf"\S+(?:[{NO_BREAK_SPACES}]+\S+)*")
_SPACES_AND_DECIMAL_COMMA = re.compile(r"[^\s,]+\s+[^\s,]+(\s+-?[\d.]+(,\d+)?([eE][-+]?\d+)?)+")
_SPACED_NUMBERS = re.compile(r"[\d.\s]+")

Row = tuple[int, list[str]]


class Dialect(NamedTuple):
    """How the lines of a table fall into fields."""

    delimiter: str
    has_attributes: bool
    skip: int


def dialect_of(text: bytes, options: ReadOptions) -> Dialect:
    """Detect the dialect from the first lines."""
    sample: list[tuple[int, str]] = []
    delimiter, skip = options.delimiter, options.skip
    for number, line in lines_of(text, skip):
        if not sample and (for_excel := re.fullmatch(r'"?sep=([^"\n])"?\W*', line)):
            delimiter, skip = delimiter or for_excel[1], number
        elif line.strip() and line.lstrip()[0] not in options.comment_marks:
            sample.append((number, _as_csv(line).rstrip("\n ")))
            if len(sample) == SAMPLE_ROWS:
                break
    lines = [line for _, line in sample]
    if "#" in options.comment_marks:
        lines = list(map(_without_remark, lines))
    has_attributes = any(lines) and all(_attributes_in(line) for line in lines[-2:])
    if has_attributes:
        lines = [_ATTRIBUTES.split(line, maxsplit=1)[0] for line in lines]
    if delimiter is None and lines:
        delimiter = _delimiter_of(_QUOTED.sub("q", "\n".join(lines)).split("\n"), sample[0][0])
    return Dialect(delimiter or SPACES, has_attributes, skip)


def rows_of(
    text: bytes, dialect: Dialect, options: ReadOptions, comments: list[Row]
) -> Iterator[Row]:
    """Yield the line number and the fields of each row, and put the first comments aside."""
    delimiter, marks = dialect.delimiter, options.comment_marks
    separator = None if delimiter == SPACES else delimiter
    blank = f' \t\n\r\f\v\xa0"{delimiter}'
    # Between other delimiters a name may hold " # ", so there it takes the user's word.
    has_remarks = "#" in marks and (separator is None or options.comments is not None)
    lines = lines_of(text, dialect.skip)
    # Quotes are CSV's, whose delimiter is one character.
    unquoted = len(delimiter) == 1 and _unquoter(delimiter, (line for _, line in lines))
    for number, line in lines:
        bare = line.strip()
        if not bare.strip(blank):
            continue
        if bare[0] in marks:
            if len(comments) < SAMPLE_ROWS:
                # Headings with spaces may stand above numbers that any white space would part.
                is_tabbed = separator is None and "\t" in bare
                comments.append(
                    (number, re.split("\t+", bare) if is_tabbed else bare.split(separator))
                )
            continue
        if has_remarks and "#" in line:
            line = _without_remark(line)
        weight = None
        if dialect.has_attributes and (found := _attributes_in(bare)):
            given = _WEIGHT_ATTRIBUTE.search(bare, found.start())
            line, weight = bare[: found.start()], given[1] if given else ""
        if unquoted and '"' in line:
            fields = unquoted(number, _as_csv(line))
        elif separator or line.isascii() or len(fields := _WORD.findall(line)) < 2:
            # No-break spaces part the fields only where nothing else does.
            fields = line.rstrip("\n").split(separator)
        yield number, fields if weight is None else [*fields, weight]


def commonest(values: Iterable[int]) -> tuple[int, int]:
    """Return the commonest value and its count; of two as common, the one that starts later."""
    return max(reversed(Counter(values).items()), key=lambda item: item[1], default=(0, 0))


def lines_of(text: bytes, skip: int) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line after the first `skip`."""
    stream = io.TextIOWrapper(io.BytesIO(text), "utf-8")
    for number, line in enumerate(iter(functools.partial(stream.readline, MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise ValueError(
                f"line {number} is longer than the limit of {MAX_LINE:,} characters; an edge list "
                "has one edge a line"
            )
        if number > skip:
            yield number, line


def _as_csv(line: str) -> str:
    if '\\"' not in line:
        return line
    return _QUOTED_BY_R.sub(lambda quoted: quoted[0].replace('\\"', '""'), line)


def _attributes_in(line: str) -> re.Match[str] | None:
    return _ATTRIBUTES.search(line) if line.endswith("}") else None


def _without_remark(line: str) -> str:
    masked = _QUOTED.sub(lambda quoted: "q" * len(quoted[0]), line)
    remark = re.search(r"\s#(?!\S)", masked)
    return line[: remark.start()] if remark else line


def _unquoter(delimiter: str, further: Iterator[str]) -> Callable[[int, str], list[str]]:
    """Return what splits a numbered line with quotes. An open quote takes in `further` lines."""
    parse = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    # Making a reader costs more than a line does, so this one is fed a line at a time.
    pending: list[str] = []
    reader = parse(iter(pending.pop, None))

    def unquoted(number: int, line: str) -> list[str]:
        pending.append(line.strip().replace("\t", " ") if delimiter == SPACES else line)
        try:
            try:
                return next(reader)
            except IndexError:
                # Strictly, or two stray quotes would swallow the edges between them.
                return next(parse(itertools.chain([line], further), strict=True))
        except csv.Error as error:
            raise ValueError(
                f"line {number} ({shown(line.strip())}) opens a quote that does not close "
                f'({error}); close it, and write a quote within quotes as ""'
            ) from None

    return unquoted


def _delimiter_of(lines: list[str], first_line: int) -> str:
    """Choose the delimiter that gives the most lines one width. Spaces are the last resort."""
    scores = {}
    for delimiter in "\t;,|":
        # A title, and anything else above the table, has no say.
        body = lines[next((row for row, line in enumerate(lines) if delimiter in line), 0) :]
        if delimiter == "\t" and set(lines[0].split()[:1]) <= set(" ".join(body).split()):
            body = lines  # No title, but an edge that was typed with a space.
        width, count = commonest(line.count(delimiter) for line in body if delimiter in line)
        holding = sum(delimiter in line for line in body)
        is_table = holding > len(lines) / 2 or (holding == len(body) and len(lines) - holding < 4)
        if width and is_table and not _is_spaced(body, delimiter):
            scores[delimiter] = count
    if not scores:
        return SPACES
    best, *rivals = [delimiter for delimiter in scores if scores[delimiter] == max(scores.values())]
    for rival in rivals if best != "\t" else ():
        # Commas in "Doe, J.;Roe, R.;0,5" are no rival, but those in "a,b,x;y" are.
        if all(re.search(rf"[{rival}]\S", line.split(best)[0]) for line in lines[-2:]):
            raise ValueError(
                f"from line {first_line} on, both {best!r} and {rival!r} could be the delimiter; "
                f"pass {option('delimiter', best)} or {option('delimiter', rival)}"
            )
    return best


def _is_spaced(body: list[str], delimiter: str) -> bool:
    """Whether white space parts the fields, though `delimiter` is in most lines."""
    if delimiter == ",":
        with_commas = (line.strip() for line in body if "," in line)
        return all(map(_SPACES_AND_DECIMAL_COMMA.fullmatch, with_commas))
    if delimiter != "\t" or len({len(line.split()) for line in body}) > 1:
        return False
    is_aligned = all("\t\t" in line for line in body) or len({x.count("\t") for x in body}) > 1
    return is_aligned or all(map(_SPACED_NUMBERS.fullmatch, body))
