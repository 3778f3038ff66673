"""A sheet as a Table, whether it is wide (a row per year, or per age) or long."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from jaxassess.data.table import MAX_AGE, Table, age_range, name_ages, year_range
from jaxassess.errors import InputError, listing, spans, unknown
from jaxassess.io.numerals import CODES, decimal_mark, is_number, mark_missing, to_number
from jaxassess.io.tables.header import Header, data_rows, find_header, is_value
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

# One value with its line, and its labels under "year" and "age".
Record = tuple[int, dict[str, Label], Cell]
SERIES_WORDS = ("survey", "fleet")
# How the headings of columns that stand beside a wide table's ages begin.
SIDE_COLUMNS = (*TOTAL_WORDS, *SERIES_WORDS, "timing", "month", "effort", "cv", "sop", "note")
SIDE_COLUMNS += ("comment", "remark", "source", "tonnes", "landings", "biomass", "rowsum", "rowtot")


def to_table(
    sheets: Iterable[Sheet],
    *,
    column: str | None = None,
    where: Mapping[str, Cell] | None = None,
    decimal: str | None = None,
    names: Collection[str] = (),
) -> Table:
    """The table in the first of `sheets` (one text, split in several ways) that has a header.

    `column` and `where` choose a column and rows. Without them, a column, or rows of a 'survey' or
    'fleet' column, that bear one of `names` are chosen if there is a choice.
    """
    for sheet in sheets:
        if header := find_header(sheet):
            break
    else:
        raise InputError(
            f"{sheet.source} has no header with data under it. Begin the table with a row such as "
            "'year,1,2,3' or 'year,age,value'."
        )
    notes: list[str] = []
    rows = _select(data_rows(sheet, header, notes), header, where or {}, names, sheet.source)
    if not rows:
        raise InputError(f"{sheet.source} has a header but no rows of data. Add them.")
    if header.labels and column is None:
        records = _wide(sheet.source, header, rows, notes)
    else:
        records = _long(sheet.source, header, rows, column, names, notes)
    if decimal is None:
        cells = ((line, cell) for line, _, cell in records)
        decimal, found = decimal_mark(cells, sheet.delimiter, sheet.source)
        notes += found
    return mark_missing(_assemble(sheet.source, records, decimal, notes), CODES)


def _find_column(header: Header, name: str, source: str) -> int:
    found = [c for c, cell in enumerate(header.cells) if word(cell) == word(name)]
    if len(found) != 1:
        problem = unknown("column", name, [cell for cell in header.cells if cell != ""])
        raise InputError(f"{source}: {f'two columns are headed {name!r}.' if found else problem}")
    return found[0]


def _select(
    rows: list[Row], header: Header, where: Mapping[str, Cell], names: Collection[str], source: str
) -> list[Row]:
    def text(cell: Cell) -> str:
        return cell.lower() if isinstance(cell, str) else f"{cell:g}"

    for name, wanted in where.items():
        column = _find_column(header, name, source)
        present = dict.fromkeys(text(cells[column]) for _, cells in rows)
        if text(wanted) not in present:
            raise InputError(f"{source}: {unknown(name, wanted, present)}")
        rows = [row for row in rows if text(row[1][column]) == text(wanted)]
    for column, cell in enumerate(header.cells):
        if word(cell) in SERIES_WORDS:
            rows = [row for row in rows if text(row[1][column]) in map(text, names)] or rows
    return rows


def _row_labels(source: str, rows: list[Row], column: int, what: str) -> list[Label]:
    labels: list[Label] = []
    for line, cells in rows:
        found = label(cells[column])
        if found is None and labels and word(cells[column]) in PLUS_WORDS:
            found = Label(labels[-1].number + (not labels[-1].plus), True)
        if found is None:
            raise InputError(
                f"{source}, line {line}: cannot read {quote(cells[column])} as {what}. Write a "
                "whole number, or remove the row."
            )
        labels.append(found)
    return labels


def _wide(source: str, header: Header, rows: list[Row], notes: list[str]) -> list[Record]:
    others = [c for c in range(len(rows[0][1])) if c not in header.labels and c not in header.keys]
    for column in (c for c in others if c > min(header.keys, default=-1)):
        # A column of numbers may be an age with a mistyped heading, so it is never just dropped.
        heading = header.cells[column]
        numbers = [cells[column] for _, cells in rows if is_value(cells[column])]
        constant = len(numbers) > 1 and len(set(numbers)) == 1 and str(heading).isalpha()
        if numbers and not constant and not word(heading).startswith(SIDE_COLUMNS):
            raise InputError(
                f"{source}, line {header.line}: cannot read the heading {quote(heading)} of column "
                f"{column + 1} as a year or an age. Write it like 3, 'Age 3' or '14+', or begin "
                "it with 'note' to leave the column out."
            )
    if unused := [quote(header.cells[c]) for c in others if header.cells[c] != ""]:
        notes.append(f"The column {listing(unused)} is not part of the table.")
    # One row named in words, such as 'Maturity', is the same in every year.
    lone = len(rows) == 1 and all(word(rows[0][1][key]).isalpha() for key in header.keys)
    if lone or not header.keys:
        across = "year" if min(header.labels.values()).number > MAX_AGE else "age"
        return [(n, {across: at}, row[c]) for n, row in rows for c, at in header.labels.items()]
    labels = _row_labels(source, rows, header.keys[0], "a year or an age")
    corner = word(header.cells[header.keys[0]])
    if max(labels).number > MAX_AGE:
        down, across = "year", "age"
    elif max(header.labels.values()).number > MAX_AGE or corner in AGE_WORDS:
        down, across = "age", "year"
    elif corner in YEAR_WORDS:
        down, across = "year", "age"
    else:
        raise InputError(
            f"{source}: cannot tell whether the rows are years or ages. Head the first column "
            "'year' or 'age'."
        )
    _span(source, down, set(labels), [(n, {down: at}, "") for (n, _), at in zip(rows, labels)])
    return [
        (line, {down: own, across: other}, cells[column])
        for (line, cells), own in zip(rows, labels)
        for column, other in header.labels.items()
    ]


def _long(
    source: str,
    header: Header,
    rows: list[Row],
    column: str | None,
    names: Collection[str],
    notes: list[str],
) -> list[Record]:
    axes = {"age" if word(header.cells[key]) in AGE_WORDS else "year": key for key in header.keys}
    headed = [c for c, cell in enumerate(header.cells) if cell != "" and c not in header.keys]
    if column is not None:
        chosen = [_find_column(header, column, source)]
    else:
        chosen = [c for c in headed if any(r[c] != "" and is_number(r[c]) for _, r in rows)]
        for wanted in (*names, "value", "data"):
            chosen = [c for c in chosen if word(header.cells[c]) == word(wanted)] or chosen
        chosen = chosen or headed
        if len(chosen) != 1:
            raise InputError(
                f"{source}: the values could be in any of the columns "
                f"{listing(quote(header.cells[c]) for c in chosen)}. Choose one in stock.toml, as "
                '{ file = "...", column = "..." }.'
            )
        if unused := [quote(header.cells[c]) for c in headed if c not in chosen]:
            notes.append(f"The column {listing(unused)} is not part of the table.")
    labels = {
        axis: _row_labels(source, rows, key, {"age": "an age", "year": "a year"}[axis])
        for axis, key in axes.items()
    }
    return [
        (line, {axis: found[i] for axis, found in labels.items()}, cells[chosen[0]])
        for i, (line, cells) in enumerate(rows)
    ]


def _assemble(source: str, records: list[Record], decimal: str, notes: list[str]) -> Table:
    given = {axis: {at[axis] for _, at, _ in records if axis in at} for axis in ("year", "age")}
    years = _span(source, "year", given["year"], records)
    ages = _span(source, "age", given["age"], records)
    if lacking := sorted(set(ages) - {age.number for age in given["age"]}):
        raise InputError(f"{source} skips {name_ages(lacking)}. Add it, with NA if it is unknown.")
    if lacking := sorted(set(years) - {year.number for year in given["year"]}):
        notes.append(f"There is nothing for {spans(lacking)}, which is read as missing.")
    plus = {age.number for age in given["age"] if age.plus}
    if plus - set(ages[-1:]):
        raise InputError(
            f"{source}: {min(plus)}+ is marked as a plus group, but the ages run to {ages[-1]}. "
            "Keep one plus group, as the oldest age."
        )
    values = np.full((max(len(years), 1), max(len(ages), 1)), np.nan)
    lines: dict[tuple[int | None, int | None], int] = {}
    for line, at, cell in records:
        year, age = (at[axis].number if axis in at else None for axis in ("year", "age"))
        value = to_number(cell, decimal)
        if value is None or (year, age) in lines:
            labels = [f"{axis} {at[axis].number}" for axis in ("year", "age") if axis in at]
            place = ", ".join([source, f"line {line}", *labels])
            if value is None:
                formula = " Open and save the workbook, so that its formulas have values."
                remedy = formula if str(cell).startswith("=") else " Write NA if it is missing."
                raise InputError(f"{place}: {quote(cell)} is not a number.{remedy}")
            raise InputError(
                f"{place} is a duplicate: it is given on line {lines[year, age]} too. Keep one, or "
                'choose rows in stock.toml, as { file = "...", where = { fleet = "..." } }.'
            )
        lines[year, age] = line
        values[(year or 0) - years.start, (age or 0) - ages.start] = value
    if years and ages and (absent := len(given["year"]) * len(ages) - len(lines)) > 0:
        notes.append(f"{absent} combinations of year and age have no row, and are read as missing.")
    return Table(
        years, ages, values, plus_group=bool(plus), source=source, lines=lines, notes=tuple(notes)
    )


def _span(source: str, axis: str, labels: set[Label], records: list[Record]) -> range:
    """The range of `labels`. A label far from all the others is a slip, not a gap."""
    if not labels:
        return range(0)
    numbers = sorted(item.number for item in labels)
    middle = numbers[len(numbers) // 2]
    odd = max(numbers[0], numbers[-1], key=lambda number: abs(number - middle))
    line = next(line for line, at, _ in records if at[axis].number == odd)
    where = f"{source}, line {line}" if axis == "year" else source
    span = (year_range if axis == "year" else age_range)(numbers[0], numbers[-1], where)
    if axis == "year" and np.diff(numbers).max(initial=0) > 50:
        raise InputError(f"{where}: year {odd} is far from the others. Write every year in full.")
    return span
