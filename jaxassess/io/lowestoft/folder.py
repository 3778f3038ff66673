"""Which file of a Lowestoft set holds what: from an index, from names, and from type codes.

A set may have a catch file for each fleet, with their sums and what they land.
"""

import itertools
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxassess.data.table import NOT_USED, Table
from jaxassess.data.validate import BY_FLEET, require_overlap, require_values
from jaxassess.errors import InputError, Problems, listing, spans
from jaxassess.io.lowestoft.table import content_lines, kind_of, read_lowestoft_table
from jaxassess.io.roles import CODES, EXACT, INSIDE, role_by_name
from jaxassess.io.text import MAX_SERIES, locate, read_bytes, read_lines

MAX_FILES = 2000
# What an index lists, in order.
SLOTS = (
    "tonnes",
    "catch",
    "catch_weight",
    "stock_weight",
    "natural_mortality",
    "maturity",
    "f_before_spawning",
    "m_before_spawning",
)
ROLES = (*SLOTS[1:], "tuning")
# With no discards, landings stand in for the catch.
STAND_INS = {"landings in numbers": "catch", "landings_weight": "catch_weight"}
TOTAL_CATCH = {25: "catch", 26: "catch_weight"}  # type codes of landings plus discards
_PLAIN_SUFFIXES = ("", ".dat", ".txt")
LANDED_NUMBERS = "landings in numbers"
_ROUNDING = 1.02  # how far a landed fraction may exceed 1 through rounding
_NUMBERED = re.compile(r".*?(?:[_ -](\d{5})|fleet[_ -]?(\d{1,5}))", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True)
class File:
    """A file, its `kind` by content, its type code, and the role and strength of its name."""

    path: Path
    kind: str | None
    code: int | None
    role: str | None
    strength: int


def inspect(path: Path) -> File:
    """What can be told about a file without trusting it."""
    try:
        lines = content_lines(path)
    except InputError:
        lines = []
    kind = kind_of(lines)
    codes = lines[0].integers(2) if kind == "table" else None
    code = codes[1] if codes else None
    role, strength = role_by_name(path.stem, code)
    if role is None and path.suffix.lower() not in _PLAIN_SUFFIXES:
        role, strength = role_by_name(path.suffix, code)  # COD.CN, COD.SW
    if kind == "tuning" and role != "tuning":
        role, strength = "tuning", 0
    return File(path, kind, code, role, strength)


def inspect_folder(folder: Path) -> list[File]:
    """Every visible file in `folder`."""
    paths = list(itertools.islice(folder.iterdir(), MAX_FILES + 1))
    if len(paths) > MAX_FILES:
        raise InputError(f"{folder} has more files than the limit of {MAX_FILES}. Name one file.")
    visible = [p for p in paths if p.name[0] not in ".~" and not p.name.endswith(("~", ".bak"))]
    return [inspect(path) for path in sorted(visible) if path.is_file()]


def choice(*settings: tuple[object, object]) -> str:
    """The lines of a stock.toml that settle a choice."""
    return "\n".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings)


def choose_index(files: list[File], notes: list[str]) -> Path | None:
    """The folder's index: the one called 'index', or else the one that lists the total catch."""
    indices = [file.path for file in files if file.kind == "index"]
    if len(indices) < 2:
        return indices[0] if indices else None
    plain = [path for path in indices if path.stem.lower() == "index"]
    total = [p for p in indices if any(f and f.code == 25 for f in listed(p, []))]
    chosen, *rivals = plain or total or indices
    others = [path.name for path in indices if path != chosen]
    if rivals:
        raise InputError(
            f"{chosen.parent} has several index files: {listing(p.name for p in indices)}. Name "
            f"one instead of the folder, or put a stock.toml in the folder:\n"
            f"{choice(('source', chosen.name))}"
        )
    notes.append(
        f"The index {chosen.name} is used{'' if plain else ', as it lists the total catch'}, not "
        f"{listing(others)}. To choose, name that file, or write "
        f"{choice(('source', others[0]))} in a stock.toml."
    )
    return chosen


def listed(index: Path, absent: list[str]) -> list[File | None]:
    """The files of an index by position; None for a blank slot or an absent file."""
    lines = content_lines(index)
    if len(lines) < 2:
        raise InputError(f"{index} lists no files. Give their names, one to a line.")
    names = [text.strip(" \t\"',;") for _, text in read_lines(index)[lines[0].number :]]
    if not any(names[0::2]):  # double spaced
        names = names[1::2]
    files: list[File | None] = []
    for name in names[:100]:
        path = locate(index.parent, name)
        if name and not path.is_file():  # perhaps a path on the author's computer
            path = locate(index.parent, name.replace("\\", "/").split("/")[-1])
        files.append(inspect(path) if path.is_file() else None)
        if files[-1] is None and name.strip("*-"):
            absent.append(name)
    return files


def assign(
    files: list[File], index: Path | None, given: Collection[str], notes: list[str]
) -> dict[str, Path]:
    """The file for each role, but for the roles already `given` in stock.toml."""
    found = _by_index(index, given, notes) if index else {}
    source = ("source", index.name if index else ".")
    with Problems() as problems:
        for role in (role for role in ROLES if role not in given):
            named = candidates(files, role)
            if role not in found and named:
                if not (chosen := problems.attempt(best, named, role, source)):
                    continue
                found[role] = chosen
                if index:
                    notes.append(f"{index.name} lists no {role}: {chosen.path.name} is used.")
            if others := [f.path.name for f in named if not same(f, found[role])]:
                # A second file of biology is mostly a draft; of observations, maybe more data.
                lead = f"{NOT_USED}: {listing(others)}. " * (role in ("catch", "tuning"))
                notes.append(
                    f"{lead}The {role} is {found[role].path.name}, not {listing(others)}. To "
                    f"choose, write {choice(source)} and {choice((role, others[0]))} in a "
                    "stock.toml."
                )
    return {role: file.path for role, file in found.items() if role not in given}


def candidates(files: list[File], role: str) -> list[File]:
    """The files that could hold `role`."""
    named = [file for file in files if file.role == role and file.kind != "index"]
    sound = [file for file in named if file.kind == ("tuning" if role == "tuning" else "table")]
    # A damaged file that is plainly named must be refused by its reader, not passed over.
    plain = [f for f in named if f.kind is None and f.path.suffix.lower() in _PLAIN_SUFFIXES]
    exact = [file for file in plain if file.strength == EXACT]
    return sound + exact or [file for file in plain if file.strength > INSIDE]


def same(one: File, other: File) -> bool:
    """Whether two files have the same content."""
    return one.path == other.path or read_bytes(one.path) == read_bytes(other.path)


def best(files: list[File], role: str, source: tuple[str, str]) -> File:
    """The one among `files` with the bare name, or the only one."""
    plain = [file for file in files if file.strength == EXACT] or files
    if not all(same(file, plain[0]) for file in plain):
        raise _ambiguous(plain, role, source)
    return plain[0]


def _ambiguous(files: list[File], role: str, source: tuple[str, str]) -> InputError:
    fleets = " If they are fleets, number them as SAM does: cn_00001.dat." * (role == "catch")
    return InputError(
        f"{files[0].path.parent}: the {role} could be {' or '.join(f.path.name for f in files)}."
        f"{fleets} Choose with a stock.toml in that folder:\n"
        f"{choice(source, (role, files[0].path.name))}"
    )


def _by_index(index: Path, given: Collection[str], notes: list[str]) -> dict[str, File]:
    """Roles by position, except where a file's own name or code shows that it is misplaced."""
    absent: list[str] = []
    slots = list(itertools.zip_longest(SLOTS, listed(index, absent)))
    if absent:
        notes.append(f"{index.name} names {listing(absent)}, which cannot be found.")
    source = ("source", index.name)
    claims = [(slot, file, _claim(file, slot)) for slot, file in slots if file]
    found = {slot: file for slot, file, claim in claims if slot and claim == slot}
    settled = set(found) | set(given)
    misplaced = []
    for slot, file, claim in claims:
        if claim in ROLES and claim not in settled and (slot or file.role == claim):
            if claim in found and not same(file, found[claim]):
                raise _ambiguous([found[claim], file], claim, source)
            found[claim] = file
            if slot:
                misplaced.append(f"{file.path.name} as the {claim}, not the {slot}")
    if misplaced:
        notes.append(
            f"Positions in {index.name} disagree with the files' names or codes, which are "
            f"followed: {'; '.join(misplaced)}. To choose, write {choice(source)} and lines such "
            'as maturity = "FILE" in a stock.toml.'
        )
    for slot, file, claim in claims:
        moved = claim not in settled and claim in found
        foreign = claim in ("results", "discards", "discards_weight", "tuning")
        if slot in ROLES and slot not in found and slot not in given and not (moved or foreign):
            # One weight may stand in for another, but maturity is never natural mortality.
            akin = any({slot, claim} <= set(pair) for pair in (SLOTS[2:4], SLOTS[6:8]))
            if claim and file.role == claim and file.strength >= INSIDE and not akin:
                continue
            found[slot] = file
            if claim:
                notes.append(f"{file.path.name} is used as the {slot}, as {index.name} says.")
    for slot, file, _ in claims:
        role = TOTAL_CATCH.get(file.code or 0)
        if slot is None and role in found and role not in given and found[role].code != file.code:
            notes.append(
                f"The {role} is {file.path.name}, coded as the total catch, not the landings in "
                f"{found[role].path.name}. To choose, write {choice(source)} and "
                f"{choice((role, found[role].path.name))} in a stock.toml."
            )
            found[role] = file
    return {role: file for role, file in found.items() if role in ROLES}


def _claim(file: File, slot: str | None) -> str | None:
    """The role that a file claims by its name or else its code, given where the index has it."""
    coded = CODES.get(file.code or 0)
    if file.kind == "tuning":
        return "tuning"
    if STAND_INS.get(file.role or "", file.role) == slot and slot:
        return slot
    if coded == slot and file.strength != EXACT:
        return slot
    return file.role or coded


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
