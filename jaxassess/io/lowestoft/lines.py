"""The lines of a Lowestoft file, split into values, and what kind of file they make."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxassess.errors import InputError
from jaxassess.io.numerals import decimal_mark, is_number, to_number
from jaxassess.io.text import quote, read_lines

_COMMENT = re.compile(r"#(?!N/A)|!|//")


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
        return cells[: next((i for i, c in enumerate(cells) if not is_number(c)), len(cells))]

    def integers(self, count: int) -> list[int] | None:
        """The first `count` cells, if they are whole numbers."""
        found = [re.fullmatch(r"(-?\d{1,18})(?:\.0*|\+)?", c) for c in self.cells(count)[:count]]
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
    if counts[0] >= 1 and counts[1:4] == [2, 2, 1]:
        return "table"
    if counts[0] == 1 and counts[2] == 2 and counts[3] >= 2 and counts[4] >= 1:
        return "tuning"
    names = [line for line in lines[1:12] if re.search(r"\.[A-Za-z]\w{0,3}\"?[\s,;]*$", line.text)]
    return "index" if counts[0] == 1 and len(names) >= 2 else None


def require_integers(lines: list[Line], at: int, count: int, what: str, where: str) -> list[int]:
    """The whole numbers that begin line `at` of a header."""
    if at >= len(lines):
        raise InputError(f"{where} ends before {what}. Is the file cut short?")
    found = lines[at].integers(count)
    if found is None:
        raise InputError(
            f"{where}, line {lines[at].number}: expected {what}, but found "
            f"{quote(lines[at].text)}. Correct the header."
        )
    return found


class Block(NamedTuple):
    """Rows of values with their line numbers, how many lines they took, and notes."""

    values: np.ndarray
    lines: list[int]
    used: int
    notes: list[str]


def read_block(
    lines: list[Line], years: range, columns: list[str], where: str, decimal: str | None
) -> Block:
    """Up to a row for each of `years` (one row if there are none), with these `columns`."""
    width = len(columns)
    rows: list[tuple[int, list[str]]] = []
    used = 0
    while len(rows) < max(len(years), 1) and used < len(lines):
        line = lines[used]
        cells, used = line.numbers(width), used + 1
        whole = len(cells) == len(line.cells(width))
        if not cells and not any(map(is_number, line.cells(width)[1:])):
            used -= 1
            break
        # Fortran wraps a long row. The parts must add up exactly, or a short row could hide.
        parts, end = list(cells), used
        while whole and len(parts) < width and end < len(lines) and lines[end].numbers(1):
            parts, end = parts + lines[end].numbers(width - len(parts)), end + 1
        if len(parts) == width:
            cells, used = parts, end
        if len(cells) < width:
            place = f"{where}, line {line.number}" + (f", year {years[len(rows)]}" if years else "")
            if whole:
                raise InputError(
                    f"{place} has {len(cells)} values, but the header calls for {width}. Give "
                    "them all, with NA for a missing one."
                )
            raise InputError(
                f"{place}{columns[len(cells)]}: {quote(line.cells(width)[len(cells)])} is not a "
                "number. Write NA if it is missing."
            )
        rows.append((line.number, cells))
    notes = []
    if len(rows) > 1 and [cells[0] for _, cells in rows] == [str(y) for y in years[: len(rows)]]:
        if any(len(cells) == width for _, cells in rows):
            raise InputError(
                f"{where}, line {rows[0][0]}: the rows begin with their year, which would be read "
                "as a value. Remove the years, or in a tuning file put the effort, 1, there."
            )
        rows = [(number, cells[1:]) for number, cells in rows]
        notes.append("Each row begins with its year, which is skipped.")
    if longer := [number for number, cells in rows if len(cells) > width]:
        which = "" if len(longer) == len(rows) else f" (line {', '.join(map(str, longer[:8]))})"
        notes.append(f"Values beyond the declared ages are not used{which}.")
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
    return Block(values, [number for number, _ in rows], used, notes)


def is_row(line: Line, width: int) -> bool:
    """Whether `line` is a full row of values rather than a remark."""
    numbers = line.numbers(width)
    return len(numbers) >= width and (width > 2 or len(numbers) == len(line.cells(width)))
