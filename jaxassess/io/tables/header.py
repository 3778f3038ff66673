"""Find a sheet's header, and the rows of data under it."""

from dataclasses import dataclass

from jaxassess.errors import InputError, listing
from jaxassess.io.numerals import MISSING, is_number
from jaxassess.io.tables.labels import (
    AGE_WORDS,
    PLUS_WORDS,
    TOTAL_WORDS,
    YEAR_WORDS,
    Cell,
    Label,
    label,
    word,
)
from jaxassess.io.tables.sheet import Row, Sheet
from jaxassess.io.text import quote

MAX_TITLE_ROWS = 100


@dataclass(frozen=True)
class Header:
    """A header row. `keys` are the columns that label each row, and `labels` are the years or
    ages that head other columns, by position. A table of one unlabelled row has no keys."""

    position: int
    line: int
    cells: list[Cell]
    keys: list[int]
    labels: dict[int, Label]


def find_header(sheet: Sheet) -> Header | None:
    """The first row that names years or ages and has data under it."""
    rows = sheet.rows[:MAX_TITLE_ROWS]
    for position, (line, cells) in enumerate(rows[:-1]):
        below = [row for _, row in rows[position + 1 : position + 4]]
        header = _as_header(position, line, cells, below, sheet.delimiter)
        if header is not None and not _is_title(header, below[0]):
            return header
        if _is_data(cells):
            return None
    return None


def _is_title(header: Header, below: list[Cell]) -> bool:
    """Whether a row like 'Catch, 1980, 1997' only resembles the header that follows it."""
    keyed = any(word(cell) in YEAR_WORDS | AGE_WORDS for cell in below)
    own_key = any(word(header.cells[key]) in YEAR_WORDS | AGE_WORDS for key in header.keys)
    return keyed and (not own_key or not header.labels or bool(column_labels(below)))


def _as_header(
    position: int, line: int, cells: list[Cell], below: list[list[Cell]], delimiter: str
) -> Header | None:
    labels = column_labels(cells)
    filled = [column for column, cell in enumerate(cells) if cell != ""]
    keys = [
        column
        for words in (YEAR_WORDS, AGE_WORDS)
        for column in [c for c in filled if word(cells[c]) in words][:1]
    ]
    if labels:
        first = min(labels)
        if not keys and first == 0 and delimiter and len(below[0]) == len(cells) + 1:
            return _as_header(position, line, ["", *cells], below, "")  # R writes no corner cell
        numbers = sorted(item.number for item in labels.values())
        consecutive = numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        if (
            not keys
            and first == filled[0]
            and not any(_at(below[0], c) != "" for c in range(first))
        ):
            lone = consecutive and _is_data(below[0]) and not any(map(_is_data, below[1:]))
            return Header(position, line, cells, [], labels) if lone else None
        if not keys and (len(labels) < 2 or 2 * len(labels) < len(filled)):
            return None
        # In a long table that is also wide, such as 'year, age, 1, 2', the header is unclear.
        keys = keys[:1] or [first - 1]
    if not keys or len(filled) < 2 or keys[0] < 0:
        return None
    # A row of units may come between the header and the data.
    start = next((row for row in below[:2] if any(map(is_value, row))), None)
    if start is None or (not labels and all(label(_at(start, key)) is None for key in keys)):
        return None
    return Header(position, line, cells, keys, labels)


def column_labels(cells: list[Cell]) -> dict[int, Label]:
    """The years or ages among `cells`, by position. '+gp' is the age after the one before it."""
    labels: dict[int, Label] = {}
    for column, cell in enumerate(cells):
        if found := label(cell):
            labels[column] = found
        elif word(cell) in PLUS_WORDS and column - 1 in labels:
            labels[column] = Label(labels[column - 1].number + 1, True)
    return labels


def _at(cells: list[Cell], column: int) -> Cell:
    return cells[column] if column < len(cells) else ""


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number, and not a mark for missing."""
    return is_number(cell) and str(cell).lower() not in MISSING


def _is_data(cells: list[Cell]) -> bool:
    filled = [cell for cell in cells if cell != ""]
    return len(filled) > 1 and all(map(is_number, filled)) and any(map(is_value, filled))


def data_rows(sheet: Sheet, header: Header, notes: list[str]) -> list[Row]:
    """The rows under the header, as wide as it is, without totals, remarks and repeated headers."""
    width = max(column for column, cell in enumerate(header.cells) if cell != "") + 1
    rows, skipped = [], []
    for line, cells in sheet.rows[header.position + 1 :]:
        keys = [_at(cells, key) for key in header.keys]
        values = [cell for column, cell in enumerate(cells) if column not in header.keys]
        named = any(label(key) or word(key) in PLUS_WORDS for key in keys)
        total = any(word(key).startswith(tuple(TOTAL_WORDS)) for key in keys)
        # A remark may hold one number, unless it begins like a mistyped year or age.
        most = 0 if any(str(key)[:1].isdigit() for key in keys) else min(1, width - len(keys) - 1)
        remark = not named and sum(map(is_value, values)) <= most
        if total or remark or cells == header.cells:
            skipped.append(line)
            continue
        where = f"{sheet.source}, line {line}"
        if sheet.delimiter and len(cells) <= max(header.labels, default=width - 1):
            raise InputError(
                f"{where} has {len(cells)} cells, but the header has {width}. Give every cell, "
                "with NA for a missing value."
            )
        if extra := [cell for cell in cells[width:] if is_value(cell)]:
            cause = " A decimal comma or a thousands separator may have split a value."
            raise InputError(
                f"{where} has more values than the header has columns ({quote(extra[0])})."
                f"{cause * (sheet.delimiter in (',', ' '))} Give each column a heading."
            )
        rows.append((line, [_at(cells, column) for column in range(width)]))
    if skipped:
        notes.append(f"Totals or remarks are not used (line {listing(skipped)}).")
    return rows
