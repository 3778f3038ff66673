"""A Lowestoft table: a title, two codes, the years, the ages, a layout code, and the values."""

from pathlib import Path

import numpy as np

from jaxassess.data.table import Table, age_range, year_range
from jaxassess.errors import InputError, spans
from jaxassess.io.lowestoft.lines import (
    content_lines,
    is_row,
    read_block,
    require_integers,
    uncommented,
)
from jaxassess.io.numerals import CODES, SMALL_CODES, mark_missing

# Whether each layout has a row per year, and a column per age.
LAYOUTS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}


def read_lowestoft_table(path: Path, *, catch: bool = False, decimal: str | None = None) -> Table:
    """The table in `path`. A `catch` must have exactly a row per year and a column per age."""
    where, lines = str(path), uncommented(content_lines(path))
    require_integers(lines, 0, 1, "the two codes under the title", where)
    first, last = require_integers(lines, 1, 2, "the first and last year", where)
    years = year_range(first, last, f"{where}, line {lines[1].number}")
    first, last = require_integers(lines, 2, 2, "the first and last age", where)
    ages = age_range(first, last, f"{where}, line {lines[2].number}")
    (layout,) = require_integers(lines, 3, 1, "the layout code", where)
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
    values, numbers, used, notes = read_block(
        lines[4:], years if by_year else range(0), columns, where, decimal
    )
    spare = [line for line in lines[4 + used :] if is_row(line, len(columns))]
    expected = len(years) if by_year else 1
    if len(values) != expected or spare:
        count = f"{len(values) + len(spare)} rows, but its header calls for {expected}"
        # When every row is the same, it cannot matter which one is absent.
        constant = len(values) > 0 and (values == values[0]).all() and not spare
        if catch or not by_year or (len(values) < expected and not constant):
            stop = lines[4 + used :][:1]
            raise InputError(
                f"{where} has {count} ({spans(years)}, layout {layout})"
                f"{f'; see line {stop[0].number}' if stop else ''}. Correct the header, or add or "
                "remove rows."
            )
        outcome = "They are all alike, and fill every year" if constant else "The first are used"
        notes.append(f"It has {count}. {outcome}.")
        values = values[:1] if constant else values
    labels = years if by_year else [None]
    table = Table(
        years,
        ages,
        np.broadcast_to(values, (len(years), len(ages))),
        source=where,
        lines={(year, None): number for year, number in zip(labels, numbers)},
        notes=tuple(notes),
    )
    return mark_missing(table, CODES + SMALL_CODES)
