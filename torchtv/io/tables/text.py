"""Rows of cells in text files, as people and spreadsheets save them."""

import codecs
import csv
import io
import itertools
import json
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from torchtv.io import formats, streams
from torchtv.io.limits import DEFAULT_LIMITS, Limits
from torchtv.io.tables import numbers
from torchtv.io.tables.numbers import Floats, bare, is_number

Line = tuple[int, str]  # with its number
Shortcut = Callable[[list[str], int], bool]

SUFFIXES = (".csv", ".tsv", ".txt", ".xyz")
MOST_UNPACKED = 2**28

# In order of precedence: a comma may be a decimal mark, and a blank may be padding.
SEPARATORS = (";", "\t", "|", ",", " ", ":")

_PLAIN = {"\N{MINUS SIGN}": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
# A spreadsheet's error, such as #DIV/0! or #N/A, is a bad cell and not a comment.
_COMMENT = re.compile(r'(?m)^[ "]*(#(?![A-Z/0]+[!?]|N/?[AV]|#+[,;\t"])|```).*')
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totale?s?|sum|summe|somme|gesamt|mean|average|avg|count)\b.{0,12}"
)
_CHUNK = 2**16  # characters
_BLOCK = 600  # lines


def _as_code_page(error: UnicodeError) -> tuple[str, int]:
    """What is not UTF-8 is taken for Windows' Western code page. Digits are alike in all."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("torchtv.cp1252", _as_code_page)


class Block(NamedTuple):
    """Some rows of cells, and the line on which each starts."""

    lines: Sequence[int]
    rows: list[list[str]]


@contextmanager
def opened(path: Path, limits: Limits = DEFAULT_LIMITS) -> Iterator[TextIO]:
    """The text of a plain or compressed file, or of the one table in a ZIP archive."""
    most = max(min(limits.file_bytes, MOST_UNPACKED), path.stat().st_size)
    with ExitStack() as stack:
        if formats.detect(path, limits) == "zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            member = archive.getinfo(tables_in(archive)[0])
            file, is_past = stack.enter_context(archive.open(member)), member.file_size > most
        else:
            file = stack.enter_context(streams.opened(path))
            file.seek(most)  # a stream does not state its length; this keeps nothing in memory
            is_past = bool(file.read(1))
        if is_past:
            raise ValueError(f"the table unpacks to over {most:,} bytes; unpack it, or split it")
        file.seek(0)
        encoding = json.detect_encoding(file.read(4))  # it tells the UTFs of any text apart
        file.seek(0)
        yield stack.enter_context(io.TextIOWrapper(file, encoding, "torchtv.cp1252"))


def tables_in(archive: zipfile.ZipFile) -> list[str]:
    names = (name for name in archive.namelist() if not name.startswith("__MACOSX"))
    return [name for name in names if name.lower().endswith(SUFFIXES)]


def _chunks(file: TextIO) -> Iterator[str]:
    """The text from its start, some whole lines at a time, less the last one's end."""
    file.seek(0)
    while chunk := file.read(_CHUNK) + file.readline():
        if "\0" in chunk:
            raise ValueError("not a text file, nor in a known binary format")
        for odd, plain in _PLAIN.items():
            chunk = chunk.replace(odd, plain)
        yield chunk.removesuffix("\n")


def numbered_lines(file: TextIO) -> Iterator[Line]:
    """The lines that are not blank."""
    lines = itertools.chain.from_iterable(chunk.split("\n") for chunk in _chunks(file))
    return ((number, line) for number, line in enumerate(lines, 1) if line.strip())


def split(line: str, separator: str) -> list[str]:
    """A line's cells, without quotes, padding, or empty cells at the end."""
    line = " ".join(line.split()) if separator == " " else line
    return trimmed(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))


def trimmed(row: Iterable[str]) -> list[str]:
    cells = list(map(bare, row))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def blocks(
    file: TextIO, first: int, separator: str, shortcut: Shortcut = lambda lines, first: False
) -> Iterator[Block]:
    """The rows from line ``first`` on, less comments, empty rows and a last row of totals.

    Each run of lines is first offered to ``shortcut``, which says whether it has taken them.
    """

    def lines_of(chunk: str) -> list[str]:
        lines = (_COMMENT.sub("", chunk) if "#" in chunk or "`" in chunk else chunk).split("\n")
        return list(map(" ".join, map(str.split, lines))) if separator == " " else lines

    whole = itertools.chain.from_iterable(map(lines_of, _chunks(file)))
    lines = itertools.islice(whole, first - 1, None)
    totals = Block([], [])  # held back until it is known whether they are the last rows
    is_labelled = None
    while taken := list(itertools.islice(lines, _BLOCK)):
        may_be_end = _SUMMARY.search(taken[-1]) or not re.search(r"\d", taken[-1])
        if totals.rows or may_be_end or not shortcut(taken, first):
            block = _parsed(taken, lines, first, separator)
            block = Block([*totals.lines, *block.lines], totals.rows + block.rows)
            if is_labelled is None and block.rows:  # every row may be a mean
                is_labelled = _end_of_data(block.rows[:2]) == 0
            end = len(block.rows) if is_labelled else _end_of_data(block.rows)
            totals = Block(block.lines[end:], block.rows[end:])
            if end:
                yield Block(block.lines[:end], block.rows[:end])
        first += len(taken)


def _parsed(taken: list[str], more: Iterator[str], first: int, separator: str) -> Block:
    """The rows of some lines. While the last row's quote is open, more lines are taken."""

    def continued() -> Iterator[str]:
        for line in more:
            taken.append(line)
            yield line

    count = len(taken)
    source = itertools.chain(taken[:], continued())
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    try:
        rows = list(itertools.islice(reader, count))
    except csv.Error:
        raise ValueError(f"a quotation mark from line {first} on is not closed") from None
    places: Sequence[int] = range(first, first + len(rows))
    if len(taken) > len(rows):
        places = _starts(taken, first, separator)
    if all(map(any, rows)):
        return Block(places, rows)
    return Block(list(itertools.compress(places, map(any, rows))), list(filter(any, rows)))


def _starts(lines: list[str], first: int, separator: str) -> list[int]:
    """Where rows start, if quoted cells hold line breaks. A stray quote must swallow no rows."""
    reader, starts = csv.reader(lines, delimiter=separator, skipinitialspace=True), [0]
    for _ in reader:
        spanned = lines[starts[-1] : reader.line_num]
        if len(spanned) > 1 and sum(_is_like_a_row(line, separator) for line in spanned) > 1:
            raise ValueError(f"line {first + starts[-1]} has a quotation mark that is not closed")
        starts.append(reader.line_num)
    return [first + start for start in starts[:-1]]


def _is_like_a_row(line: str, separator: str) -> bool:
    return sum(map(is_number, split(line.replace('"', ""), separator))) > 2


def _end_of_data(rows: list[list[str]]) -> int:
    """Where the last rows start that a spreadsheet's user has labelled Total, Mean and so on."""
    end = len(rows)
    while end and any(_SUMMARY.fullmatch(bare(cell)) for cell in rows[end - 1]):
        end -= 1
    return end


def read_matrix(path: Path) -> Floats:
    """Read a rectangle of numbers. Titles above it, comments and brackets are ignored."""
    with opened(path) as given:
        file = io.StringIO(re.sub(r"\],?|\[", "", given.read()))
    titles = []
    for start, line in numbered_lines(file):
        if separator := numeric_separator(line):
            break
        titles.append((start, line))
    else:
        raise ValueError("found no row of numbers; give one line for each row of the array")
    reader, pieces, width = numbers.Reader(separator), [], len(split(line, separator))
    for number, title in titles:  # one that is mostly numbers is a row with a mistake in it
        cells = split(_COMMENT.sub("", title), separator)
        if len(cells) > 1 and 2 * sum(map(is_number, cells)) > len(cells):
            for cell in cells:
                numbers.Reader(separator).parse(cell, number)
    has_halves = separator == "," and width == 2
    for block in blocks(file, start, separator):
        for number, cells in zip(block.lines, map(trimmed, block.rows), strict=True):
            if not cells:
                continue
            if len(cells) != width:
                raise ValueError(
                    f"line {number} has {len(cells)} cells but line {start} has {width}; "
                    "every row must be equally long"
                )
            has_halves &= cells[0] == "0"
            pieces.append(row := reader.read([cells], [number] * width))
            for index in np.flatnonzero(np.isnan(row)):
                row[0, index] = reader.parse(cells[index], number)
    if has_halves and len(pieces) > 1:
        raise ValueError("this could be one column with decimal commas; use decimal points")
    reader.settle(pieces)
    matrix = np.concatenate(pieces)
    if len(matrix) > 1 and width > 2 and (matrix[0] == np.arange(width)).all():
        raise ValueError(f"line {start} looks like column numbers; save without a header")
    return matrix


def numeric_separator(line: str) -> str | None:
    """The separator that splits a line into nothing but numbers, if there is one."""
    for separator in (";", "\t", "|", " ", ","):
        cells = split(line, separator)
        if len(cells) > 1 and all(is_number(cell) and cell[-1] != "," for cell in cells):
            return separator
    return "," if is_number(line.strip(" \t,")) else None
