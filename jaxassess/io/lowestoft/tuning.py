"""A Lowestoft tuning file: for each fleet a name, years, season, ages, and rows led by effort."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxassess.data.table import Table, age_range, year_range
from jaxassess.errors import InputError, spans
from jaxassess.io.lowestoft.lines import (
    Line,
    content_lines,
    is_row,
    read_block,
    require_integers,
    uncommented,
)
from jaxassess.io.numerals import mark_missing, to_number
from jaxassess.io.text import MAX_SERIES, quote


def read_tuning(
    path: Path, notes: list[str], decimal: str | None = None
) -> dict[str, dict[str, Any]]:
    """Each fleet's `index` and `timing`, by name."""
    lines = content_lines(path)
    (claimed,) = require_integers(lines, 0, 1, "100 plus the number of fleets", str(path))
    fleets: dict[str, dict[str, Any]] = {}
    lines = lines[1:]
    while (start := _next_header(lines, path)) is not None:
        if len(fleets) == MAX_SERIES:
            raise InputError(f"{path} has more fleets than the limit of {MAX_SERIES}.")
        titles = uncommented(lines[:start]) or lines[:start]
        given = " ".join(titles[-1].text.split()).strip("\"',;# ") if titles else ""
        name = given = given or f"fleet {len(fleets) + 1}"
        if name in fleets:
            name = f"{given} ({len(fleets) + 1})"
            notes.append(f"{path.name}: a second fleet is named {given}, and is called {name}.")
        body = uncommented(lines[start:])
        fleets[name], used = _fleet(body, f"{path}, fleet {name}", decimal)
        lines = [line for line in lines if line.number > body[used - 1].number]
    if claimed - 100 != len(fleets):
        if 0 < claimed - 100 - len(fleets) < 50 and not fleets:
            raise InputError(f"{path} has no fleets. Is the file cut short?")
        notes.append(f"{path.name}: its count is {claimed}, but it holds {len(fleets)} fleets.")
    if lines:
        notes.append(f"{path.name}: the text from line {lines[0].number} on is not used.")
    return fleets


def _next_header(lines: list[Line], path: Path) -> int | None:
    """Where the next fleet's years are; None if only remarks are left."""
    for i, line in enumerate(lines):
        # A name may begin with a number, as in '2019 survey', or be one.
        after = uncommented(lines[i + 1 : i + 10])
        if len(line.numbers(2)) >= 2 or (is_row(line, 1) and not (after and after[0].integers(2))):
            return i
    return None


def _fleet(lines: list[Line], where: str, decimal: str | None) -> tuple[dict[str, Any], int]:
    """One fleet, from its line of years on, and the number of lines that it takes."""
    first, last = require_integers(lines, 0, 2, "the first and last year", where)
    years = year_range(first, last, f"{where}, line {lines[0].number}")
    if len(lines) > 2 and lines[2].integers(1) == [-1]:
        ages = range(0)
    else:
        first, last = require_integers(lines, 2, 2, "the first and last age", where)
        ages = age_range(first, last, f"{where}, line {lines[2].number}")
    timing = _midpoint(lines[1], where)
    columns = [", effort", *([f", age {age}" for age in ages] or [""])]
    # The next fleet's name ends the rows, even if it holds numbers.
    end = next((i for i in range(3, len(lines)) if _is_name(lines, i)), len(lines))
    values, numbers, used, notes = read_block(lines[3:end], years, columns, where, decimal)
    spare = [line for line in lines[3 + used : 4 + used] if is_row(line, len(columns))]
    if len(values) < len(years) or (spare and not _is_years(lines, 3 + used)):
        found = f"more rows, from line {spare[0].number}," if spare else f"{len(values)} rows,"
        raise InputError(
            f"{where} has {found} but its years, {spans(years)}, call for {len(years)}. Correct "
            f"the years on line {lines[0].number}, or add or remove rows."
        )
    effort, catch = values[:, :1], values[:, 1:]
    index = Table(years, ages, catch, source=where, notes=tuple(notes))
    index = mark_missing(index, catch[catch < 0])
    idle = ~(effort > 0) | np.isinf(effort)
    notes = list(index.notes)
    if (lost := idle & ~np.isnan(index.values)).any():
        notes.append(f"With no effort, {index.cells(lost)} is read as missing.")
    if (effort[~idle] != 1).any():
        notes.append("Each row is divided by its effort.")
    with np.errstate(over="ignore"):
        rates = index.values / np.where(idle, np.nan, effort)
    places = {(year, None): number for year, number in zip(years, numbers)}
    index = index.replace(values=rates, lines=places, notes=tuple(notes))
    return {"index": index, "timing": timing}, 3 + used


def _midpoint(line: Line, where: str) -> float:
    """The middle of the season, whose start and end are the line's last two numbers."""
    width = min(4, max(2, len(line.text.split())))
    cells = line.numbers(width)
    if len(cells) >= 4 or 2 <= len(cells) == len(line.cells(width)):
        start, end = (to_number(cell.replace(",", ".")) for cell in cells[-2:])
        if start is not None and end is not None and 0 <= start <= end <= 1:
            return (start + end) / 2
    raise InputError(
        f"{where}, line {line.number}: expected two codes and then the start and end of the "
        f"season, as shares of the year from 0 to 1, but found {quote(line.text)}."
    )


def _is_years(lines: list[Line], at: int) -> bool:
    """Whether a fleet's header begins at line `at`."""
    shape = [len(line.numbers(n)) for line, n in zip(lines[at : at + 3], (2, 4, 2))]
    return shape[2:] in ([1], [2]) and shape[0] == 2 and shape[1] > 2


def _is_name(lines: list[Line], at: int) -> bool:
    return not is_row(lines[at], 2) and _is_years(lines, at + 1)
