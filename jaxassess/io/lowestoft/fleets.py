"""The fleets of a Lowestoft folder: a catch file for each, their sums, and what they land."""

import re
from pathlib import Path

import numpy as np

from jaxassess.data.table import NOT_USED, Table
from jaxassess.data.validate import BY_FLEET, require_overlap, require_values
from jaxassess.errors import InputError, listing, spans
from jaxassess.io.lowestoft.folder import File, best, candidates
from jaxassess.io.lowestoft.table import read_lowestoft_table
from jaxassess.io.roles import EXACT
from jaxassess.io.text import MAX_SERIES

LANDED_NUMBERS = "landings in numbers"
_ROUNDING = 1.02  # how far a landed fraction may exceed 1 through rounding
_NUMBERED = re.compile(r".*?(?:[_ -](\d{5})|fleet[_ -]?(\d{1,5}))", re.IGNORECASE | re.ASCII)


def fleet_number(file: File) -> int | None:
    """The fleet that a name such as cn_00002.dat or cw_fleet2.dat belongs to."""
    found = _NUMBERED.fullmatch(file.path.stem)
    return int(found[1] or found[2]) if found and not is_sum(file) else None


def is_sum(file: File) -> bool:
    """Whether a file is named as the catch of several fleets: cn_sum.dat."""
    return file.role == "catch" and "sum" in re.findall("[a-z]+", file.path.stem.lower())


def numbered_catches(files: list[File]) -> dict[int, File]:
    """The catch file of each fleet, by number; none if the folder has one plain catch."""
    catches = candidates(files, "catch")
    numbered = [(n, file) for file in catches if (n := fleet_number(file)) is not None]
    if not numbered or any(file.strength == EXACT for file in catches):
        return {}
    if sorted(n for n, _ in numbered) != list(range(1, min(len(numbered), MAX_SERIES) + 1)):
        names = listing(file.path.name for _, file in numbered)
        raise InputError(
            f"{catches[0].path.parent}: the catch files {names} must be numbered from 1 with no "
            f"gap, up to the limit of {MAX_SERIES}. Is one missing?"
        )
    return dict(sorted(numbered, key=lambda pair: pair[0]))


def own_file(files: list[File], role: str, number: int | None) -> Path | None:
    """The file of a fleet's `role`: the one with its number, or else one for all fleets."""
    named = candidates(files, role)
    own = [file for file in named if fleet_number(file) == number]
    own = own or [file for file in named if fleet_number(file) is None]
    return best(own, role, ("source", ".")).path if own else None


def landings(
    files: list[File], number: int | None, catch: Table, decimal: str | None, notes: list[str]
) -> dict[str, Table]:
    """A fleet's landed fraction and the weights of its two parts, as far as they can be read.

    A fit needs none of them, so a bad one is left aside with a warning and not refused.
    """
    found = {}
    for role in ("landed_fraction", "landings_weight", "discards_weight"):
        try:
            path = own_file(files, role, number)
            if role == "landed_fraction":
                path = path or own_file(files, LANDED_NUMBERS, number)
                if path is None or str(path) == catch.source:
                    return {}
            if path is not None:
                table = read_lowestoft_table(path, decimal=decimal)
                table = _fraction(table, catch) if role == "landed_fraction" else table
                require_values(table, *BY_FLEET[role])
                require_overlap(table, BY_FLEET[role][0], catch.years, catch.ages)
                found[role] = table
        except InputError as error:
            instead = "the catch weight stands in for it" if found else "all catch counts as landed"
            notes.append(f"{NOT_USED}: the {BY_FLEET[role][0]}, so {instead}. {error}")
            if not found:
                break
    return found


def _fraction(table: Table, catch: Table) -> Table:
    """The landed fraction, from a table of it or of the numbers landed."""
    notes = table.notes
    if np.nanmax(table.values, initial=0) > _ROUNDING:
        numbers = table.on(catch.years, catch.ages)
        with np.errstate(all="ignore"):
            shares = np.where(catch.values > 0, numbers / catch.values, np.nan)
        # Percentages, or fractions with a slip, would pass for very small landings.
        if (shares > _ROUNDING).any() or not np.nanmax(shares, initial=0) > 0.5:
            years = np.array(table.years)[(table.values > _ROUNDING).any(axis=1)]
            raise InputError(
                f"{table.source} is above 1 in {spans(years)}, and does not hold the landed part "
                f"of the numbers in {catch.origin} either. Correct it."
            )
        table = table.over(catch.years, catch.ages).replace(values=shares)
        notes += (f"The landed fraction is these numbers over those of {catch.origin}.",)
    return table.replace(values=np.minimum(table.values, 1), notes=notes)
