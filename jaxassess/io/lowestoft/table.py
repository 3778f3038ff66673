"""A Lowestoft table: a title, two codes, the years, the ages, a layout code, and the values.

The lines, headers and rows are read in the same way for a tuning file and an index.
"""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxassess.data.table import NOT_USED, Table, age_range, year_range
from jaxassess.errors import InputError, Problems, spans
from jaxassess.io.lowestoft.attributes import read_attributes
from jaxassess.io.numerals import (
    CODES,
    SMALL_CODES,
    decimal_mark,
    is_number,
    mark_missing,
    to_number,
)
from jaxassess.io.text import quote, read_lines

_COMMENT = re.compile(r"#(?!N/A)|!|//")
# Whether each layout has a row per year, and a column per age.
LAYOUTS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}


class Line(NamedTuple):
    """A line that is not blank."""

    number: int
    text: str

    def cells(self, width: int) -> list[str]:
        """The line's cells, before any comment. `width` of them are expected.

        Commas separate cells, unless blanks alone give that many numbers: then they are decimal.
        """
        text = _COMMENT.split(self.text, maxsplit=1)[0].replace('"', " ").strip(" \t")
        if ";" in text:
            return [cell.strip() for cell in text.rstrip("; \t").split(";")]
        words = text.split()
        if len(words) >= width and all(is_number(w) and w.strip(",") == w for w in words[:width]):
            return words
        return re.split(r" ?, ?| ", " ".join(words).rstrip(", ")) if text else []

    def numbers(self, width: int) -> list[str]:
        """The cells up to the first that is not a number or a mark for missing."""
        cells = self.cells(width)
        end = next((i for i, cell in enumerate(cells) if not is_number(cell)), len(cells))
        if width < end < len(cells) and not any(map(str.isalnum, cells[end - 1])):
            end -= 1  # the dash or star that leads a remark
        return cells[:end]

    def integers(self, count: int) -> list[int] | None:
        """The first `count` cells, if they are whole numbers."""
        cells = self.cells(max(count, 2))[:count]  # "1,2" is two codes, not a decimal
        found = [re.fullmatch(r"(-?\d{1,18})(?:[.,]0*|\+)?", cell, re.ASCII) for cell in cells]
        numbers = [int(match[1]) for match in found if match]
        return numbers if len(numbers) == count else None


def content_lines(path: Path) -> list[Line]:
    """The lines under the title that hold anything."""
    lines = read_lines(path)
    kept = [Line(number, text.strip()) for number, text in lines if text.strip(" \t,;\u00a0")]
    # The title may be blank, or stand under blank lines, or run over several.
    kept = kept[1:] if kept and kept[0].number == 1 else kept
    start = next((i for i, line in enumerate(kept[:20]) if line.integers(1) and _bare(line)), 0)
    return kept[start:]


def _bare(line: Line) -> bool:
    return len(line.numbers(1)) == len(line.cells(1)) or bool(line.integers(2))


def uncommented(lines: list[Line]) -> list[Line]:
    """`lines` without those that are only a comment."""
    return [line for line in lines if not _COMMENT.match(line.text)]


def kind_of(lines: list[Line]) -> str | None:
    """'table', 'tuning' or 'index', going by the shape of the first lines; else None."""
    counts = [len(line.numbers(2)) for line in uncommented(lines[:40])[:5]] + [0] * 5
    if counts[0] >= 1 and (counts[1:4] == [2, 2, 1] or counts[1:3] == [4, 1]):
        return "table"
    if counts[0] == 1 and counts[2] == 2 and counts[3] >= 2 and counts[4] >= 1:
        return "tuning"
    names = [line for line in lines[1:12] if re.search(r"\.[A-Za-z]\w{0,3}\"?[\s,;]*$", line.text)]
    return "index" if counts[0] == 1 and len(names) >= 2 else None


def require_integers(
    lines: list[Line], at: int, count: int, what: str, where: str, only: bool = False
) -> list[int]:
    """The whole numbers that begin line `at` of a header. With `only`, it may have no others."""
    if at >= len(lines):
        raise InputError(f"{where} ends before {what}. Is the file cut short?")
    line = lines[at]
    place, text = f"{where}, line {line.number}", quote(line.text)
    if (found := line.integers(count)) is None:
        raise InputError(f"{place}: expected {what}, but found {text}. Correct the header.")
    if only and len(line.numbers(2)) > count:
        raise InputError(
            f"{place}: expected only {what}, but found {text}. Correct the header; a remark goes "
            "behind a #."
        )
    return found


def read_years(first: int, last: int, where: str, notes: list[str]) -> range:
    """The years of a header, which may be written with two digits: 95 03, or 1995 03."""
    if 0 <= last < 100 and last < first and (first >= 1000 or 100 + last - first < 80):
        start = first + 1900 * (first < 100)
        years = year_range(start, start + (last - first) % 100, where)
        notes.append(f"The years {first} {last:02d} are read as {spans(years)}.")
        return years
    return year_range(first, last, where)


class Block(NamedTuple):
    """Rows of values with their line numbers, how many lines they took, and notes."""

    values: np.ndarray
    lines: list[int]
    used: int
    notes: list[str]
    surplus: bool


Row = tuple[int, list[str]]


def read_block(
    lines: list[Line], years: range, columns: list[str], where: str, decimal: str | None
) -> Block:
    """Up to a row for each of `years` (one row if there are none), with these `columns`."""
    width = len(columns)
    with Problems() as problems:
        rows, used = _rows(lines, years, columns, where, problems)
        _require_even(rows, years, width, where, problems)
    rows, notes = _without_labels(rows, years, width, where)
    if surplus := bool(rows) and len(rows[0][1]) > width:
        notes += _surplus(rows, width, where)
    if decimal is None:
        pairs = ((number, cell) for number, cells in rows for cell in cells[:width])
        decimal, found = decimal_mark(pairs, " ", where)
        notes += found
    values = np.empty((len(rows), width))
    for i, (number, cells) in enumerate(rows):
        row = [to_number(cell, decimal) for cell in cells[:width]]
        if None in row:
            raise InputError(
                f"{where}, line {number}: {quote(cells[row.index(None)])} is not a number with the "
                f"decimal mark {decimal!r}. Correct it."
            )
        values[i] = row
    return Block(values, [number for number, _ in rows], used, notes, surplus)


def _rows(
    lines: list[Line], years: range, columns: list[str], where: str, problems: Problems
) -> tuple[list[Row], int]:
    """The cells of each row that has enough of them, and the number of lines taken."""
    width, count = len(columns), max(len(years), 1)
    # Where blanks part the values, a comma in a short row is still a decimal mark.
    blanks = [len(line.numbers(0)) > 1 and " ".join(line.numbers(0)) for line in lines[:count]]
    spaced = 2 * sum(bool(t) and not re.search(r",( |$)", t or "") for t in blanks) > len(blanks)
    rows: list[Row] = []
    used = 0
    while len(rows) < count and used < len(lines):
        line = lines[used]
        expected = min(width, len(line.cells(0))) if spaced else width
        every, cells, used = line.cells(expected), line.numbers(expected), used + 1
        if not cells and not any(map(is_number, every[1:])):
            used -= 1
            break
        # Fortran wraps a long row. The parts must add up exactly, or a short row could hide.
        parts, end, whole = list(cells), used, len(cells) == len(every)
        while whole and len(parts) < width and end < len(lines) and lines[end].numbers(1):
            parts, end = parts + lines[end].numbers(1 if spaced else width - len(parts)), end + 1
        if len(parts) == width:
            cells, used = parts, end
        place = f"{where}, line {line.number}" + (f", year {years[len(rows)]}" if years else "")
        if len(cells) < width and whole:
            problems.add(
                f"{place} has {len(cells)} values, but the header calls for {width}. Give them "
                "all, with NA for a missing one."
            )
        elif len(cells) < width:
            problems.add(
                f"{place}{columns[len(cells)]}: {quote(every[len(cells)])} is not a number. Write "
                "NA if it is missing."
            )
        elif not whole and _garbled(every[len(cells) :]):
            problems.add(
                f"{place} goes on with {quote(' '.join(every[len(cells) :]))}, which may be a "
                "garbled value. Correct it, or put a # before it."
            )
        rows.append((line.number, cells))
    return rows, used


def _garbled(rest: list[str]) -> bool:
    """Whether what follows a row's values is more like a damaged number than a remark."""
    return bool(re.match(r"[eE]?[-+.]?\d", rest[0])) and not re.search(
        r"[^\W\d]{2}", " ".join(rest)
    )


def _require_even(rows: list[Row], years: range, width: int, where: str, found: Problems) -> None:
    """Columns beyond the ages are allowed only in every row: else a value has slipped in."""
    sizes = Counter(len(cells) for _, cells in rows if len(cells) >= width)
    if len(sizes) < 2:
        return
    usual = max(sorted(sizes), key=sizes.__getitem__)
    for year, (number, cells) in zip(years, rows):
        if len(cells) >= width and len(cells) != usual:
            found.add(
                f"{where}, line {number}, year {year} has {len(cells)} values, but other rows have "
                f"{usual}. Look for a number that is split by a blank, typed twice or missing, or "
                "for a year in front. A remark goes behind a #."
            )


def _without_labels(
    rows: list[Row], years: range, width: int, where: str
) -> tuple[list[Row], list[str]]:
    """The rows without a first column that only holds their years, or numbers them."""
    labels = [int(cells[0]) for _, cells in rows if re.fullmatch(r"[0-9]{1,4}", cells[0])]
    if len(labels) < max(len(rows), 1) or not years:
        return rows, []
    own, longer = list(years[: len(rows)]), len(rows[0][1]) > width
    counting = len(rows) > 2 and all((b - a) % 100 == 1 for a, b in pairwise(labels))
    if labels == own and not longer and len(rows) > 1:
        raise InputError(
            f"{where}, line {rows[0][0]}: the rows begin with their year, which would be read as "
            "a value. Remove the years, or in a tuning file put the effort, 1, there."
        )
    if not longer or not (labels == own or counting):
        return rows, []
    if labels[0] != 1 and labels[0] % 100 != own[0] % 100:
        raise InputError(
            f"{where}, line {rows[0][0]}: the rows are labelled from {labels[0]}, but the header's "
            f"years begin in {own[0]}. Correct the header, or remove the labels."
        )
    note = "Each row begins with its year or its number, which is skipped."
    return [(number, cells[1:]) for number, cells in rows], [note]


def _surplus(rows: list[Row], width: int, where: str) -> list[str]:
    """A note on values beyond the declared ages, which every row has."""
    number, cells = rows[0]
    if width == 1 and any(len({*map(_plain, cells)}) > 1 for _, cells in rows):
        raise InputError(
            f"{where}, line {number} has {len(cells)} values, but the header calls for one. "
            "Correct the row, or the ages and the layout code."
        )
    if len(rows) > 1 or len({*map(_plain, cells)}) == 1:
        return [f"Each row has {len(cells) - width} values beyond the declared ages, not used."]
    # With no other row to compare, a value that slipped in shows only by breaking the trend.
    values = np.array([_plain(cell) for cell in cells], dtype=float)
    with np.errstate(invalid="ignore"):
        steps = np.trim_zeros(np.diff(np.trim_zeros(values, "f")), "b")
    if len(cells) == width + 1 and not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"{where}, line {number} has {len(cells)} values, but the header calls for {width}. "
            "Look for a number that is split or typed twice, or remove the last."
        )
    return [
        f"{NOT_USED}: the end of line {number}, {quote(' '.join(cells[width:]))}, beyond the "
        "declared ages. Check that no value before it is split or typed twice."
    ]


def _plain(cell: str) -> float | None:
    return to_number(cell.replace(",", "."))


def is_row(line: Line, width: int) -> bool:
    """Whether `line` is a full row of values rather than a remark."""
    numbers = line.numbers(width)
    return len(numbers) >= width and (width > 2 or len(numbers) == len(line.cells(width)))


def read_lowestoft_table(path: Path, *, catch: bool = False, decimal: str | None = None) -> Table:
    """The table in `path`. A `catch` must have exactly a row per year and a column per age."""
    where, every = str(path), content_lines(path)
    lines = _spread_header(uncommented(every))
    notes: list[str] = []
    require_integers(lines, 0, 1, "the two codes under the title", where)
    first, last = require_integers(lines, 1, 2, "the first and last year", where, only=True)
    years = read_years(first, last, f"{where}, line {lines[1].number}", notes)
    first, last = require_integers(lines, 2, 2, "the first and last age", where, only=True)
    ages = age_range(first, last, f"{where}, line {lines[2].number}")
    (layout,) = require_integers(lines, 3, 1, "the layout code", where, only=True)
    if layout not in LAYOUTS or (catch and layout != 1):
        raise InputError(
            f"{where}, line {lines[3].number}: the layout code is {layout}. "
            + (
                "A catch in numbers at age has layout 1. Is this the right file?"
                if catch
                else "Use 1 (a row per year), 2 (one row), 3 (one value) or 5 (a value per year)."
            )
        )
    by_year, by_age = LAYOUTS[layout]
    columns = [f", age {age}" for age in ages] if by_age else [""]
    values, numbers, used, found, _ = read_block(
        lines[4:], years if by_year else range(0), columns, where, decimal
    )
    notes += found
    rest = lines[4 + used :]
    spare = [line for line in rest if is_row(line, len(columns))]
    expected = len(years) if by_year else 1
    if len(values) != expected or spare:
        count = f"{len(values) + len(spare)} rows, but its header calls for {expected}"
        # When every row is the same, it cannot matter which one is absent or spare.
        texts = {tuple(line.numbers(len(columns))) for line in [*lines[4:5], *spare]}
        constant = len(values) > 0 and (values == values[0]).all() and len(texts) == 1
        if catch or not by_year or not constant:
            raise InputError(
                f"{where} has {count} ({spans(years)}, layout {layout})"
                f"{f'; see line {(spare or rest)[0].number}' if rest else ''}. Correct the header, "
                "or add or remove rows."
            )
        notes.append(f"It has {count}. They are all alike, and fill every year.")
        values = values[:1]
    if strays := [line.number for line in rest if line.numbers(1) and line not in spare]:
        notes.append(f"What stands under the table, from line {strays[0]}, is not used.")
    labels = years if by_year else [None]
    table = Table(
        years,
        ages,
        np.broadcast_to(values, (len(years), len(ages))),
        source=where,
        lines={(year, None): number for year, number in zip(labels, numbers)},
        notes=tuple(notes),
        attributes=read_attributes(every, where),
    )
    return mark_missing(table, CODES + SMALL_CODES)


def _spread_header(lines: list[Line]) -> list[Line]:
    """`lines` with the ages on a line of their own, if they follow the years on theirs."""
    if [len(line.numbers(2)) for line in lines[1:3]] != [4, 1]:
        return lines
    cells = lines[1].numbers(2)
    halves = [Line(lines[1].number, " ".join(half)) for half in (cells[:2], cells[2:])]
    return [lines[0], *halves, *lines[2:]]
