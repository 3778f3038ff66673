"""Files with named columns and a row per record: weights.csv, tags.csv and fixed.csv."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path

import numpy as np

from jaxassess.data.table import Table
from jaxassess.data.tags import COLUMNS, Tags
from jaxassess.errors import InputError, Problems, listing
from jaxassess.io.numerals import decimal_mark, to_number
from jaxassess.io.tables.labels import Cell
from jaxassess.io.tables.sheet import Sheet, frame_sheet, text_sheets
from jaxassess.io.text import locate, quote, read_lines


@dataclass(frozen=True)
class Form:
    """A kind of records: its usual `file`, and the headings that each of its `columns` may have.

    Headings match in any letter case, but one with a capital letter, or of one letter, only as it
    is written: SAM's tags have both `R` and `r`.
    """

    file: str
    what: str
    columns: Mapping[str, str]
    optional: tuple[str, ...] = ()


_CELL = {"fleet": "fleet survey series", "year": "year", "age": "age"}
_WEIGHTS = {"weight": "weight weights observation_weight", "variance": "variance"}
_PAIR = _CELL | {"other_age": "other_age age2"}
_MATRICES = {"correlation": "correlation cor", "covariance": "covariance cov"}
_TAGS = {
    "release_year": "ReleaseY release_year",
    "recapture_year": "RecaptureY recapture_year",
    "year_class": "Yearclass",
    "scanned": "Nscan scanned",
    "released": "R released",
    "recaptured": "r recaptured",
    "type": "Type",
}
_FIXED = {"parameter": "parameter name", "index": "index", "value": "value"}
WEIGHTS = Form("weights.csv", "observation weights", _CELL | _WEIGHTS, tuple(_WEIGHTS))
MATRICES = Form("correlations.csv", "known correlations", _PAIR | _MATRICES, tuple(_MATRICES))
TAGS = Form("tags.csv", "tags", _TAGS, ("type",))
FIXED = Form("fixed.csv", "fixed parameters", _FIXED)
# The key of stock.toml that each file fills, if it lies beside the tables.
BESIDE = {"observation_weights": WEIGHTS, "correlations": MATRICES, "tags": TAGS}
_LABELS = {*_PAIR, "release_year", "recapture_year", "year_class", "type", "index"}
FILES = {form.file for form in (*BESIDE.values(), FIXED)}


@dataclass(frozen=True)
class Records:
    """The `cells` of each column that was asked for, the line of each row, and any notes."""

    source: str
    lines: list[int]
    cells: dict[str, list[Cell]]
    decimal: str
    notes: list[str]

    def numbers(self, column: str) -> np.ndarray:
        """A column's values, with NaN for a missing one."""
        values = [to_number(cell, self.decimal) for cell in self.cells[column]]
        with Problems() as problems:
            for line, cell, value in zip(self.lines, self.cells[column], values):
                if value is None:
                    problems.add(
                        f"{self.source}, line {line}: the {column} {quote(cell)} is not a number. "
                        "Correct it."
                    )
        return np.array(values, dtype=float)

    def refuse(self, wrong: np.ndarray, problem: str) -> None:
        """Raise, naming the lines, if any row is `wrong`."""
        if len(lines := np.array(self.lines)[wrong]):
            raise InputError(f"{self.source}, line {listing(lines)}: {problem}")


def read_records(entry: object, form: Form, folder: Path, decimal: str | None) -> Records:
    """The records of a file or frame."""
    needed = [name for name in form.columns if name not in form.optional]
    for sheet in _sheets(entry, form.what, folder):
        for at, (_, header) in enumerate(sheet.rows[:20]):
            found = [(_column(cell, form), i) for i, cell in enumerate(header)]
            if set(needed) <= {name for name, _ in found}:
                return _records(sheet, at, [pair for pair in found if pair[0]], decimal)
    place = f"{locate(folder, str(entry))}: " if isinstance(entry, str | PathLike) else ""
    headings = listing(form.columns[name].split()[0] for name in needed)
    raise InputError(f"{place}The {form.what} need a header with the columns {headings}.")


def has_columns(path: Path, form: Form) -> bool:
    """Whether a file has a header with all the columns of `form`, or all but one."""
    return any(
        len({_column(cell, form) for cell in row} - {""}) >= len(form.columns) - 1
        for sheet in _sheets(path, "", Path())
        for _, row in sheet.rows[:20]
    )


def _sheets(entry: object, what: str, folder: Path) -> Iterable[Sheet]:
    if isinstance(entry, Sheet):
        return [entry]
    if hasattr(entry, "reset_index"):
        return [frame_sheet(entry, f"The frame of {what}")]
    if not isinstance(entry, str | PathLike):
        raise InputError(f"The {what} are {quote(entry)}. Name a CSV file, or in Python a frame.")
    path = locate(folder, str(entry))
    return text_sheets(str(path), read_lines(path))


def _column(heading: Cell, form: Form) -> str:
    def plain(text: str) -> str:
        text = re.sub(r"[\W_]+", "", re.sub(r"[(\[].*", "", text[:100]))
        return text.lower() if len(text) > 1 else text

    given, columns = plain(str(heading)), form.columns
    return next((name for name, own in columns.items() if given in map(plain, own.split())), "")


def _records(sheet: Sheet, at: int, found: list[tuple[str, int]], decimal: str | None) -> Records:
    (top, header), rows = sheet.rows[at], sheet.rows[at + 1 :]
    places = dict(found)
    if len(places) < len(found):
        raise InputError(f"{sheet.source}, line {top}: a column is there twice. Keep one.")
    width = max(i for i, cell in enumerate(header) if cell != "") + 1
    if sheet.delimiter and [row[0] for _, row in rows] == [str(i + 1) for i in range(len(rows))]:
        # R's write.table numbers the rows, and gives that column no heading.
        numbered = len(rows) > 1 and all(len(row) == len(header) + 1 for _, row in rows)
        rows = [(line, row[numbered:]) for line, row in rows]
    with Problems() as problems:
        for line, row in rows:
            if len(row) < width or any(cell != "" for cell in row[width:]):
                problems.add(
                    f"{sheet.source}, line {line} has {len(row)} cells, but the header has "
                    f"{width}. Give one for each column, with NA for a missing one."
                )
    cells = {name: [row[i] for _, row in rows] for name, i in places.items()}
    lines = [line for line, _ in rows]
    notes: list[str] = []
    # These files mostly come from R, in which 1.234 is never a thousand and more.
    if decimal is None and (sheet.delimiter == ";" or _has_comma(cells)):
        # A year or an age has no separators, whether or not the values beside it do.
        pairs = (
            (line, cell)
            for name, column in cells.items()
            for line, cell in zip(lines, column)
            if not (name in _LABELS and str(cell).isdigit())
        )
        decimal, notes = decimal_mark(pairs, sheet.delimiter, sheet.source)
    return Records(sheet.source, lines, cells, decimal or ".", notes)


def _has_comma(cells: dict[str, list[Cell]]) -> bool:
    return any(re.search(r"\d,\d", str(cell)) for column in cells.values() for cell in column)


def weight_records(tables: Iterable[tuple[int, str, Table]]) -> str:
    """A weights.csv, from each fleet's number, "weight" or "variance", and table; '' if empty."""
    cells = [
        ((fleet, year, age), column, value)
        for fleet, column, table in tables
        for year, row in zip(table.years, table.values.tolist())
        for age, value in zip(table.ages or [-1], row)
        if not math.isnan(value)
    ]
    columns = sorted({column for _, column, _ in cells}, reverse=True)
    rows = [(*at, *(value if own == c else "NA" for c in columns)) for at, own, value in cells]
    return _text(["fleet", "year", "age", *columns], rows)


def matrix_records(fleets: Iterable[tuple[int, range, Mapping[int, np.ndarray]]]) -> str:
    """A correlations.csv, from each fleet's number, ages and matrices by year; '' if empty."""
    rows = [
        (fleet, year, *pair, value)
        for fleet, ages, matrices in fleets
        for year, matrix in matrices.items()
        for pair, value in zip(product(ages or [-1], repeat=2), matrix.ravel().tolist())
    ]
    return _text(["fleet", "year", "age", "other_age", "correlation"], rows)


def tag_records(tags: Tags) -> str:
    """A tags.csv with SAM's headings."""
    header = [TAGS.columns[name].split()[0] for name in COLUMNS]
    return _text(header, list(zip(*(getattr(tags, name).tolist() for name in COLUMNS))))


def _text(header: list[str], rows: Sequence[Sequence[object]]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows]) * bool(rows)
