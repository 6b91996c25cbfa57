"""Cells as numbers, with either decimal mark and perhaps thousands separators."""

import math
import re
from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,'\u2019\s])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_AMBIGUOUS = {mark: re.compile(rf"[ ']*[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}[ ']*") for mark in ".,"}
_ALL_AMBIGUOUS = {m: re.compile(rf"(?:-?[1-9][0-9]{{0,2}}+[{m}][0-9]{{3}}\n)*+") for m in ".,"}
_MISSING = {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "nan", "-nan", "null", "none"}
_MISSING |= {"n/a", "na", "n.a.", "#n/a", "#nv", "<na>", "nd", "n.d."}
_MISSING |= {"missing", "nodata", "no data"}


def bare(cell: str) -> str:
    """A cell without padding, or the apostrophe that marks text in a spreadsheet."""
    return cell.strip().strip("'")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a cell says, in one of the usual ways, that there is no value."""
    return cell.casefold() in _MISSING


class _Doubt(NamedTuple):
    """Cells such as 1,234, which for now are read with a decimal mark."""

    column: int
    values: Floats
    where: NDArray[np.bool_]
    mark: str
    line: int
    cell: str


class Reader:
    """Reads a table piece by piece. Only the whole of it tells what a cell such as 1,234 means."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self._custom = "," if separator == ";" else "."
        self._marks: set[str] = set()  # those that some cell shows to be decimal
        self._doubts: list[_Doubt] = []

    def read_plain(self, lines: list[str], width: int, columns: Sequence[int]) -> Floats | None:
        """`read` at NumPy's speed, if each line is a full row of gaps and numbers beyond doubt."""
        text = "\n".join(lines)
        marks = {mark for mark in ".," if mark in text} - {self._separator}
        if text.count('"') % 2 or not (self._marks == {"."} or self._marks == marks != {".", ","}):
            return None
        text, gap = f"\n{text}\n".replace("n/a", "nan").replace("NA", "nan"), self._separator
        for before, after in ((gap, gap), (gap, gap), ("\n", gap), (gap, "\n")):
            text = text.replace(before + after, f"{before}nan{after}")
        plain = (text.replace(",", ".") if self._marks == {","} else text).split("\n")
        kinds = np.dtype([(str(at), "f8" if at in columns else "U1") for at in range(width)])
        try:
            rows = np.loadtxt(plain, kinds, None, self._separator, quotechar='"', ndmin=1)
        except ValueError:
            return None
        table = np.stack([rows[str(at)] for at in columns])
        return table if len(rows) == len(lines) and not np.isinf(table).any() else None

    def read(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> Floats:
        """A row for each column, with NaN for a cell that needs `parse`. `settle` may change it."""
        table = np.empty((len(columns), len(lines)))
        open_marks = [mark for mark in ".," if self._marks != {mark}]
        for column, (cells, values) in enumerate(zip(columns, table, strict=True)):
            text = "\n".join(cells)
            for mark in open_marks:
                if mark in text and (where := self._ambiguous(cells, text, mark)).any():
                    at = int(where.argmax())
                    self._doubts.append(_Doubt(column, values, where, mark, lines[at], cells[at]))
            if "," in text or "_" in text:  # Python would take 1_000
                cells = [cell.replace(",", ".").replace("_", "?") for cell in cells]
            values[:] = _floats(cells)
        table[np.isinf(table)] = np.nan
        return table

    def parse(self, cell: str, line: int) -> float:
        """One cell, in any of the ways to write a number."""
        self._marks |= _decimal_marks([cell])
        if _NUMBER.fullmatch(cell):
            if math.isfinite(value := float(cell.replace(",", "."))):
                return value
        elif grouped := _GROUPED.fullmatch(cell):
            return float(cell.replace(grouped[1], "").replace(",", "."))
        problem = f"{cell[:40]!r} is not a finite number" if cell else "a cell is empty"
        raise ValueError(f"line {line}: {problem}; correct it or remove the line")

    def settle(self, pieces: Sequence[Floats]) -> None:
        """Give the doubtful cells in all that `read` returned the meaning that the others show."""
        marks = self._marks
        if not marks and {doubt.mark for doubt in self._doubts} == {self._custom}:
            columns = {doubt.column for doubt in self._doubts}
            is_open = any(self._may_be_grouped(column, pieces) for column in columns)
            marks = set() if is_open else {self._custom}
        if self._doubts and len(marks) != 1:
            first = min(self._doubts, key=lambda doubt: doubt.line)
            raise ValueError(
                f"line {first.line}: {bare(first.cell)!r} could have a decimal mark or a thousands "
                "separator; save the numbers with decimal points and no grouping"
            )
        for doubt in self._doubts:
            if doubt.mark not in marks:
                doubt.values[doubt.where] = np.rint(1000 * doubt.values[doubt.where])

    def _ambiguous(self, cells: Sequence[str], text: str, mark: str) -> NDArray[np.bool_]:
        """Which cells leave the mark's meaning open. Note is taken of those that do not."""
        if _ALL_AMBIGUOUS[mark].fullmatch(f"{text}\n"):  # as with three decimals throughout
            return np.ones(len(cells), bool)
        matches = list(map(_AMBIGUOUS[mark].fullmatch, cells))
        others = (c for c, match in zip(cells, matches, strict=True) if not match and mark in c)
        self._marks |= _decimal_marks(map(bare, others))
        return np.fromiter(map(bool, matches), bool, len(cells))

    def _may_be_grouped(self, column: int, pieces: Sequence[Floats]) -> bool:
        """Whether a column could be whole numbers, like 526 and 1.426, with grouped thousands."""
        sizes = np.abs(np.concatenate([piece[column] for piece in pieces]))
        doubts = [np.abs(d.values[d.where]) for d in self._doubts if d.column == column]
        has_whole = (sizes > 9).sum() > sum((values > 9).sum() for values in doubts)
        return bool(has_whole and not (sizes >= 1000).any())


def _floats(cells: Iterable[str]) -> "array[float]":
    """NaN for each cell that is no plain number."""
    values, rest = array("d"), map(float, cells)
    while True:
        try:
            values.extend(rest)
        except ValueError:
            values.append(math.nan)
        else:
            return values


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    marks = set()
    for cell in cells:
        if any(pattern.fullmatch(cell) for pattern in _AMBIGUOUS.values()):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            marks.add(grouped[3][0] if grouped[3] else {",": ".", ".": ","}.get(grouped[1], ""))
        elif _NUMBER.fullmatch(cell):
            marks |= {",", "."} & set(cell)
    return marks - {""}
