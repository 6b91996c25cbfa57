"""Scattered samples from NPZ and CSV files."""

import itertools
import math
import os
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchtv._base.warnings import DataWarning, warn
from torchtv.io import formats
from torchtv.io.codecs import npy
from torchtv.io.errors import reading
from torchtv.io.limits import DEFAULT_LIMITS, InMemory, Limits
from torchtv.io.pixels.levels import to_float
from torchtv.io.tables import numbers, text
from torchtv.io.tables.numbers import Floats, bare, is_missing, is_number

_ALIASES = {
    "row": ("row", "rows"),
    "col": ("col", "cols", "column", "columns"),
    "value": ("value", "values", "val"),
    "red": ("r",),
    "green": ("g",),
    "blue": ("b",),
    "longitude": ("lon", "long", "lng", "longitude_deg", "lon_deg", "lon_dd", "decimallongitude"),
    "latitude": ("lat", "latitude_deg", "lat_deg", "lat_dd", "decimallatitude"),
    "easting": ("east", "eastings", "easting_m", "utm_e", "utm_x", "utm_easting", "x_m"),
    "northing": ("north", "northings", "northing_m", "utm_n", "utm_y", "utm_northing", "y_m"),
}
_CANONICAL = {alias: name for name, aliases in _ALIASES.items() for alias in aliases}
_COORDINATES = {
    ("row", "col"): "pixels",
    ("y", "x"): None,
    ("latitude", "longitude"): "degrees",
    ("northing", "easting"): "projected",
}
_REMARKS = r"(remark|note|comment|name|label)s?|(station|site)([ _]?(id|name))?"
# A number with a sign or a unit, or a spreadsheet's error; not a date such as 1.3.2024.
_QUANTITY = re.compile(
    r"(?!\d\d?\.\d\d?\.\d)[<>~$€£(]?\s*[+-]?[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?[^\d]*|#.*"
)
_MOST_TITLES = 5000  # lines
_NOT_VALUES = (
    "",
    "id",
    "index",
    "unnamed: 0",
    "shape",
    "positions",
    *itertools.chain(*_COORDINATES),
)


@dataclass(frozen=True, eq=False)
class Samples:
    """The arguments of `torchtv.resample`.

    Attributes:
        values: ``(N,)`` or ``(C, N)``; from NPZ, any array whose last axes are the positions'.
        positions: ``(N, 2)`` or ``(..., 2)``, as (row, column).
        shape: The image's height and width, if the file states them.
        full_scale: The stored value that reads as 1: 255 for ``uint8`` values, say.
        coordinates: What the names say of the positions: "pixels"; "degrees" for (latitude,
            longitude); "projected" for (northing, easting); None for y and x.
    """

    values: Tensor
    positions: Tensor
    shape: tuple[int, int] | None = None
    full_scale: float = 1.0
    coordinates: str | None = None


def read_samples(
    path: str | os.PathLike[str],
    *,
    limits: Limits = DEFAULT_LIMITS,
    columns: Sequence[str] | None = None,
    x_first: bool = False,
) -> Samples:
    """Read samples from a CSV or NPZ file, whatever its name. CSV may be compressed.

    The columns or arrays are ``row`` and ``col`` (or ``y`` and ``x``) and ``value`` (or ``red``,
    ``green`` and ``blue``), in any order and case. NPZ may have ``positions`` and ``shape``.
    Longitude and latitude, or easting and northing, stand for x and y. Columns of names are
    ignored. Rows with no value or no coordinate are left out, and a warning counts them.

    Args:
        path: The file.
        limits: The largest file.
        columns: The names of x, y and one or more values, where the usual ones do not apply.
        x_first: Whether a table with no header is x, y, value, and not row, col, value.

    Raises:
        ValueError: A name is missing, or a cell is not a number or is ambiguous.
    """
    with reading(path):
        format = formats.detect(Path(path), limits)
        formats.refuse_unread(format)
        if columns is not None and len(columns) < 3:
            raise ValueError(f"columns must name x, y and the value, not {list(columns)}")
        asked = columns and [_canonical(name) for name in (columns[1], columns[0], *columns[2:])]
        if format == "zip":
            with zipfile.ZipFile(path) as archive:
                count = len(text.tables_in(archive))
            if count == 0:
                return _read_npz(Path(path), InMemory(*astuple(limits)), asked)
            if count > 1:
                raise ValueError(f"the archive holds {count} tables; unpack the one that is meant")
        elif format is not None:
            raise ValueError(f"samples come as CSV or NPZ, but this is a {format.upper()} file")
        return _read_csv(Path(path), limits, asked, x_first)


def _canonical(name: str) -> str:
    """A name without case, comment marks or a unit in brackets."""
    name = re.sub(r"\s*[(\[].*[)\]]$", "", name.strip("#% \t")).casefold()
    return _CANONICAL.get(name, name)


def _wanted(
    names: Sequence[str], asked: Sequence[str] | None, texts: Collection[str] = ()
) -> list[str]:
    """The names of y, x and the values."""
    if absent := [name for name in asked or () if name not in names]:
        raise ValueError(f"no column is named {absent[0]!r}; the names are {list(names)}")
    return list(asked or [*(_coordinate_names(names) or ()), *_value_names(names, texts)])


def _kind(y: str, x: str) -> str | None:
    if (x, y) in _COORDINATES and _COORDINATES[x, y] != "pixels" and x != "y":
        raise ValueError(f"columns are x, y and the value, so {y} comes before {x}")
    return _COORDINATES.get((y, x))


def _coordinate_names(names: Sequence[str]) -> tuple[str, str] | None:
    return next((pair for pair in _COORDINATES if set(pair) <= set(names)), None)


def _value_names(names: Sequence[str], texts: Collection[str] = ()) -> list[str]:
    others = [name for name in names if name not in _NOT_VALUES]
    numbered = [name for name in others if re.fullmatch(r"value[ _]?\d+", name)]
    for wanted in (["value"], ["red", "green", "blue"], numbered):
        if wanted and set(wanted) <= set(others):
            return wanted
    others = [name for name in others if not re.fullmatch(_REMARKS, name)] or others
    others = [name for name in others if name not in texts] or others
    if len(others) != 1:
        raise ValueError(
            f"cannot tell which of {list(names)} holds the samples; name it 'value', "
            "or name three 'red', 'green' and 'blue', or give --columns X,Y,VALUE"
        )
    return others


def _read_npz(path: Path, limits: Limits, asked: Sequence[str] | None) -> Samples:
    with zipfile.ZipFile(path) as archive:
        members = {
            _canonical(member.filename.removesuffix(".npy")): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }

        def load(name: str) -> np.ndarray:
            with archive.open(members[name]) as file:
                return npy.load(file, members[name].file_size, limits)

        kind = None
        if "positions" in members and not asked:
            positions = load("positions")
        elif pair := (asked and _wanted(list(members), asked)[:2]) or _coordinate_names(
            list(members)
        ):
            positions, kind = np.stack([load(name) for name in pair], axis=-1), _kind(*pair)
        else:
            raise ValueError(
                f"expected NPZ arrays 'positions' (or 'row' and 'col') and 'values', but found "
                f"{list(members) or 'none; save a spreadsheet as CSV'}"
            )
        channels = [load(name) for name in (asked[2:] if asked else _value_names(list(members)))]
        shape = load("shape") if "shape" in members else None

    values = channels[0] if len(channels) == 1 else np.stack(channels)
    grid = positions.shape[:-1]
    if values.shape[-len(grid) :] != grid and values.shape[:-1] == grid:
        values = np.moveaxis(values, -1, 0)
    if positions.shape[-1:] != (2,) or values.shape[-len(grid) :] != grid:
        raise ValueError(
            f"positions must be (..., 2) with one value each, but positions are "
            f"{positions.shape} and values are {values.shape}"
        )
    if shape is not None and (shape.shape != (2,) or (shape % 1).any() or (shape < 1).any()):
        raise ValueError(f"shape must be a height and a width, not {shape.tolist()}")
    return Samples(
        torch.from_numpy(to_float(values)),
        torch.from_numpy(positions.astype(np.float64)),
        None if shape is None else (int(shape[0]), int(shape[1])),
        float(np.iinfo(values.dtype).max) if values.dtype.kind == "u" else 1.0,
        kind,
    )


def _read_csv(path: Path, limits: Limits, asked: Sequence[str] | None, x_first: bool) -> Samples:
    with text.opened(path, limits) as file:
        head = itertools.islice(text.numbered_lines(file), _MOST_TITLES)
        start, separator, names = _find_header(head, path, asked, x_first)
        if (first := next(text.blocks(file, start, separator), None)) is None:
            raise ValueError("there is no sample below the header")
        wanted = _wanted(names, asked, _columns_of_text(names, first.rows))
        kind = _kind(*wanted[:2])
        table = _Table(names, wanted, separator, first.lines[0])
        for block in text.blocks(file, start, separator, table.add_plain):
            table.add(block)
    positions, values = table.finish()
    for lack, lines in table.lacking.items():
        warn(
            f"{path}: {len(lines)} of {len(positions) + sum(map(len, table.lacking.values()))} "
            f"rows have no {lack}, and are left out; the first is line {lines[0]}",
            DataWarning,
        )
    return Samples(
        torch.from_numpy(values).squeeze(0), torch.from_numpy(positions), coordinates=kind
    )


def _columns_of_text(names: Sequence[str], rows: list[list[str]]) -> set[str]:
    """The columns whose cells are mostly names or dates. "12 m" and "<0.1" are neither."""
    found = set()
    for name, column in zip(names, itertools.zip_longest(*rows, fillvalue=""), strict=False):
        cells = [cell for cell in map(bare, column) if not is_missing(cell)]
        if 2 * sum(not _QUANTITY.fullmatch(cell) for cell in cells) > len(cells):
            found.add(name)
    return found


class _Table:
    """The wanted columns of a file's rows, as numbers.

    Attributes:
        lacking: The lines that have no "coordinate", and those that have no "value".
    """

    def __init__(self, names: list[str], wanted: list[str], separator: str, first: int) -> None:
        for name in wanted:
            if names.count(name) > 1:
                raise ValueError(f"two columns are named {name!r}; rename or remove one")
        self._names, self._wanted, self._separator, self._first = names, wanted, separator, first
        self._columns = [names.index(name) for name in wanted]
        self._reader = numbers.Reader(separator)
        self._pieces: list[Floats] = []
        self.lacking: dict[str, list[int]] = {}

    def add_plain(self, lines: list[str], first: int) -> bool:
        """Take these lines, if NumPy can."""
        width = len(self._names)
        if (piece := self._reader.read_plain(lines, width, self._columns)) is None:
            return False
        for index in np.flatnonzero(np.isnan(piece).any(axis=0)).tolist():
            row = text.split(lines[index], self._separator) + [""] * width
            piece[:, index] = self._odd_row(row, first + index)
        self._pieces.append(piece)
        return True

    def add(self, block: text.Block) -> None:
        lines, rows = block
        if set(map(len, rows)) != {len(self._names)}:
            rows = list(map(self._fitted, rows, lines))
        piece = self._reader.read([[row[at] for row in rows] for at in self._columns], lines)
        for index in np.flatnonzero(np.isnan(piece).any(axis=0)).tolist():
            piece[:, index] = self._odd_row(rows[index], lines[index])
        self._pieces.append(piece)

    def finish(self) -> tuple[Floats, Floats]:
        """The positions, ``(N, 2)``, and the values, ``(C, N)``."""
        self._reader.settle(self._pieces)
        kept = [~np.isnan(piece[0]) for piece in self._pieces]
        if not any(map(np.any, kept)):
            raise ValueError("there is no sample below the header")
        pairs = list(zip(self._pieces, kept, strict=True))
        positions = np.ascontiguousarray(np.concatenate([p[:2].T[rows] for p, rows in pairs]))
        return positions, np.ascontiguousarray(np.hstack([p[2:, rows] for p, rows in pairs]))

    def _fitted(self, row: list[str], line: int) -> list[str]:
        """A row with a cell for each name. Between blanks, an empty cell leaves no trace."""
        width = len(self._names)
        if len(row) >= width and not any(row[width:]):
            return row[:width]
        cells = text.trimmed(row)
        least = width if self._separator == " " else max(self._columns) + 1
        if cells and not least <= len(cells) <= width:
            raise ValueError(
                f"line {line} has {len(cells)} cells for the {width} columns {self._names}; "
                "fill every cell, and do not use the separator inside numbers"
            )
        return cells + [""] * (width - len(cells))

    def _odd_row(self, row: list[str], line: int) -> list[float] | float:
        """The numbers of a row that is not plain, or NaN if it is no sample."""
        picked = [bare(row[column]) for column in self._columns]
        if not any(map(str.strip, row)):
            return math.nan
        is_units = line == self._first and not re.search(r"(?i)\d|nan|inf", "".join(picked))
        if is_units or (not is_number(picked[0]) and list(map(_canonical, picked)) == self._wanted):
            return math.nan  # the header recurs where files were joined
        for lack, cells in (("value", picked[2:]), ("coordinate", picked[:2])):
            if any(map(is_missing, cells)):
                self.lacking.setdefault(lack, []).append(line)
                return math.nan
        return [self._reader.parse(cell, line) for cell in picked]


def _find_header(
    lines: Iterator[text.Line], path: Path, asked: Sequence[str] | None, x_first: bool
) -> tuple[int, str, list[str]]:
    """The line on which the data starts, the separator, and the columns' names."""
    _, first = top = next(lines, (1, ""))
    if (separator := text.numeric_separator(first)) and len(text.split(first, separator)) == 3:
        names = ["x", "y", "value"] if x_first else ["row", "col", "value"]
        warnings.warn(f"{path} has no header; it is read as {', '.join(names)}", stacklevel=2)
        return 1, separator, names
    found = None
    for number, line in itertools.chain([top], lines):
        if header := _as_header(line, asked):
            found = number + 1, *header  # the last one before the data wins: a title may match too
        elif found is not None and any(map(is_number, text.split(line, found[1]))):
            break
    if found is None:
        if asked:
            raise ValueError(
                f"found no header with the columns {list(asked)}; it starts {first[:80]!r}"
            )
        raise ValueError(
            "found no header that names the columns row, col (or y, x, or longitude, latitude) "
            "and value; add that line, or give --columns X,Y,VALUE"
        )
    return found


def _as_header(line: str, asked: Sequence[str] | None) -> tuple[str, list[str]] | None:
    for separator in text.SEPARATORS:
        names = [_canonical(cell) for cell in text.split(line.lstrip("#%"), separator)]
        if set(asked[:2]) <= set(names) if asked else _coordinate_names(names):
            return separator, names
    return None
