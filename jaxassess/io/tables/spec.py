"""A stock from its description: the keys of stock.toml, whichever format supplied them."""

from collections.abc import Mapping
from pathlib import Path
from types import UnionType
from typing import cast

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.series import KINDS, Fleet, Kind, Survey
from jaxassess.data.stock import TEXTS, Stock
from jaxassess.data.table import Table
from jaxassess.data.validate import BIOLOGY, BY_FLEET, require_values
from jaxassess.errors import InputError, Problems, choose, listing, require_choice, spans
from jaxassess.io.lowestoft.tuning import read_tuning, season_midpoint
from jaxassess.io.numerals import SMALL_CODES, mark_missing
from jaxassess.io.sam.extras import SERIES_KEYS, with_extras
from jaxassess.io.sam.records import BESIDE
from jaxassess.io.settings import known_keys, plain_key, require_format
from jaxassess.io.tables.entries import Loader, as_list
from jaxassess.io.text import MAX_SERIES, locate, quote

FORMAT = 1
# A fleet's own key, and the stock's key that gives the same to every fleet.
_SHARED = {key: "catch_weight" if key == "weight" else key for key in BY_FLEET}
GROUPS = {
    "fleets": ("catch", *BY_FLEET, *SERIES_KEYS),
    "surveys": ("index", "timing", "kind", "plus_group", *SERIES_KEYS),
    "sum_fleets": ("catch", "fleets", *SERIES_KEYS),
}
KEYS = ("format", *TEXTS, "source", "catch", *_SHARED.values(), *BIOLOGY, *GROUPS, *BESIDE)
KEYS += ("tuning", "omit_surveys", "plus_group", "years", "ages", "decimal", "scale_catch")
_TYPES: dict[str, tuple[type | UnionType, str]] = {
    **dict.fromkeys((*TEXTS, "source", "decimal"), (str, "text in quotes")),
    "plus_group": (bool | int | np.integer, "true, false or an age"),
    "scale_catch": (bool, "true or false"),
}


def checked(settings: Mapping[str, object], where: str) -> Settings:
    """`settings` with every key known and spelt one way."""
    given = {key: value for key, value in settings.items() if value is not None}
    require_format(given.get("format", FORMAT), FORMAT, where)  # a newer one may have other keys
    with Problems() as problems:
        problems.attempt(known_keys, given, KEYS, where)
        spec = {plain_key(key): _truth(key, value) for key, value in given.items()}
        problems.attempt(require_format, spec.pop("format", FORMAT), FORMAT, where)
        for key, (kind, wording) in _TYPES.items():
            if key in spec and not isinstance(spec[key], kind):
                problems.add(f"{where}: {key} is {quote(spec[key])}, but must be {wording}.")
        if isinstance(mark := spec.get("decimal"), str):
            problems.attempt(require_choice, f"decimal mark in {where}:", mark, (".", ","))
        for key in ("years", "ages"):
            if key in spec and len(as_list(spec[key])) != 2:
                problems.add(f"{where}: write {key} as [first, last].")
        for group in GROUPS:
            spec[group] = problems.attempt(_members, spec.get(group, {}), group, where)
    return spec


def _truth(key: str, value: object) -> object:
    """A switch that is written as text, such as R's "TRUE", as a switch."""
    if plain_key(key) in ("plus_group", "scale_catch") and isinstance(value, str | np.bool_):
        return {"true": True, "false": False}.get(str(value).strip().lower(), value)
    return value


def _members(members: object, group: str, where: str) -> dict[str, Settings]:
    keys, found = GROUPS[group], {}
    if not isinstance(members, Mapping) or not all(
        isinstance(m, Mapping) for m in members.values()
    ):
        raise InputError(
            f"{where}: give each of the {group} a table of its own, [{group}.NAME], with the "
            f"keys {listing(keys, 4)}."
        )
    if len(members) > MAX_SERIES:
        raise InputError(f"{where} has more {group} than the limit of {MAX_SERIES}.")
    with Problems() as problems:
        for name, member in members.items():
            strays = [key for key in member if plain_key(key) in set(KEYS) - set(keys)]
            for key in strays:
                problems.add(
                    f"{where}: {key} is not a key of [{group}.{name}], which takes "
                    f"{listing(keys, 12)}. If it is the stock's, move it above the first [table]."
                )
            own = {key: _truth(key, value) for key, value in member.items() if key not in strays}
            place = f"{where}, [{group}.{name}]"
            found[str(name)] = problems.attempt(known_keys, own, keys, place) or {}
    return found


def overlay(base: Settings, own: Settings) -> Settings:
    """`base`, which a source supplied, with the user's `own` settings on top."""
    merged = base | own
    for group in GROUPS:
        members = {name: dict(entry) for name, entry in base.get(group, {}).items()}
        for entry in members.values() if group == "fleets" else ():
            for key in (key for key, shared in _SHARED.items() if shared in own):
                entry.pop(key, None)
        for name, entry in own.get(group, {}).items():
            members.setdefault(spelling(name, base.get(group, {})), {}).update(entry)
        merged[group] = members
    if "catch" in own and not own.get("fleets"):
        merged["fleets"], merged["sum_fleets"] = {}, own.get("sum_fleets", {})
    elif own.get("fleets"):
        for key in {"catch", *_SHARED.values()} - set(own):
            merged.pop(key, None)
    return merged


def spelling(name: str, known: Mapping[str, object]) -> str:
    """The one of `known` that differs from `name` only in its capitals, or else `name`."""
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 else name


def build(spec: Settings, loader: Loader, unused: list[str]) -> Stock:
    """The stock that a checked `spec` describes."""
    where, notes = loader.where, loader.notes
    notes += spec.get("notes", [])
    loader.decimal = spec.get("decimal")
    with loader.problems as problems:
        entries = problems.attempt(_fleet_entries, spec, where) or {}
        listed = problems.attempt(_survey_entries, spec, loader) or {}
        # Beside tuning files, the user's spelling of a name may differ from the file's.
        spec = spec | {"surveys": listed}
        loader.series = (*(spec.get("fleets") or ()), *listed, *(spec.get("sum_fleets") or ()))
        fleets = [problems.attempt(_fleet, *item, spec, loader) for item in entries.items()]
        catches = [fleet.catch for fleet in fleets if fleet]
        ages = range(
            min((t.ages.start for t in catches), default=0),
            max((t.ages.stop for t in catches), default=0),
        )
        if "natural_mortality" not in spec:
            problems.add(
                f"{where} gives no natural_mortality. Add a table of it, or a line such as "
                "natural_mortality = 0.2."
            )
        known = ages if catches and all(fleets) else None
        biology: Settings = {
            role: problems.attempt(_load, loader, spec.get(role), role, "", known)
            for role in BIOLOGY
        }
        kept = problems.attempt(_without_omitted, listed, spec, where, unused) or {}
        surveys = [problems.attempt(_survey, *item, spec, loader) for item in kept.items()]
    plus_group = spec.get("plus_group")
    marked = any(catch.plus_group for catch in catches)
    if plus_group is None and not marked:
        notes.append(
            f"Age {ages[-1]} is taken to be a plus group; if it is not, write plus_group = false "
            "in stock.toml."
        )
    if plus_group is False and marked:
        notes.append(f"The catch is headed {ages[-1]}+, but plus_group = false is followed.")
    stock = Stock(
        fleets=tuple(filter(None, fleets)),
        surveys=tuple(filter(None, surveys)),
        plus_group=plus_group is not False,
        notes=tuple(dict.fromkeys(notes)),
        unused=tuple(unused),
        **{key: spec[key] for key in TEXTS if key in spec},
        **biology,
    )
    with loader.problems:
        spec |= {key: loader.records(spec[key], key) for key in BESIDE if key in spec}
        stock = with_extras(stock, spec, loader, surveys=list(listed))
    if leftovers := loader.leftovers(omitted=listed.keys() - kept):
        stock = stock.replace(notes=(*stock.notes, *leftovers))
    try:
        if not isinstance(plus_group, bool | None) and plus_group != ages[-1]:
            stock = stock.with_plus_group(plus_group)
        if "years" in spec or "ages" in spec:
            stock = stock.truncate(*spec.get("years", ()), ages=spec.get("ages"))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return stock


def _load(
    loader: Loader, entry: object, role: str, name: str, ages: range | None = range(0)
) -> Table | None:
    """A checked Table, whose notes join the stock's.

    None if there is no entry, or if it is a list and a faulty catch has left the `ages` unknown.
    """
    if entry is None or (ages is None and isinstance(entry, list | tuple | np.ndarray)):
        return None
    table = loader.table(entry, role, name, ages or range(0))
    if role in ("catch", "index"):
        table = mark_missing(table, SMALL_CODES)
    elif role in BIOLOGY:
        require_values(table, *BIOLOGY[role])
    return loader.noted(table, role)


def _fleet_entries(spec: Settings, where: str) -> dict[str, Settings]:
    fleets = spec.get("fleets") or {}
    if fleets and "catch" in spec:
        raise InputError(f"{where} has both catch and [fleets]. Give each fleet its own catch.")
    return fleets or {"catch": {"catch": spec.get("catch")}}


def _fleet(name: str, entry: Settings, spec: Settings, loader: Loader) -> Fleet:
    named = name * bool(spec.get("fleets"))
    if entry.get("catch") is None:
        raise InputError(
            f"{loader.where} gives no catch{named and ' for the fleet '}{named}. Add "
            'catch = "FILE", or source = "." to read the Lowestoft files in its folder.'
        )
    with Problems() as problems:
        catch = problems.attempt(_load, loader, entry["catch"], "catch", named)
        ages = catch.ages if catch and problems.attempt(Fleet, name, catch) else None
        tables: Settings = {
            key: problems.attempt(_load, loader, entry.get(key, spec.get(role)), role, named, ages)
            for key, role in _SHARED.items()
        }
    return Fleet(name, cast(Table, catch), **tables)


def _survey_entries(spec: Settings, loader: Loader) -> dict[str, Settings]:
    """The fleets of the tuning files, changed and joined by the surveys named one by one."""
    entries: dict[str, Settings] = {}
    for file in as_list(spec.get("tuning", [])):
        if not isinstance(file, str | Path):
            raise InputError(f"{loader.where}: tuning must name a file, or a list of files.")
        fleets = read_tuning(locate(loader.folder, str(file)), loader.notes, loader.decimal)
        if twice := [name for name in fleets if name in entries]:
            raise InputError(f"{file}: {twice[0]} is in an earlier tuning file too. Rename one.")
        entries |= fleets
    tuned = dict(entries)
    for name, entry in spec.get("surveys", {}).items():
        name = name if "index" in entry else spelling(name, tuned)
        entries[name] = entries.get(name, {}) | entry
    return entries


def _without_omitted(
    entries: dict[str, Settings], spec: Settings, where: str, unused: list[str]
) -> dict[str, Settings]:
    with Problems() as problems:
        what, names = f"survey in omit_surveys of {where}:", as_list(spec.get("omit_surveys", []))
        omitted = [problems.attempt(choose, what, name, list(entries)) for name in names]
    unused += [f"The survey {name}, which omit_surveys leaves out." for name in omitted]
    return {name: entry for name, entry in entries.items() if name not in omitted}


def _survey(name: str, entry: Settings, spec: Settings, loader: Loader) -> Survey:
    where = f"{loader.where}, survey {name}"
    if entry.get("index") is None:
        others = [other for other, own in spec["surveys"].items() if "index" in own]
        known = f", or name one of: {listing(others, 20)}" * bool(others)
        raise InputError(f'{loader.where}: survey {name} has no index. Add index = "FILE"{known}.')
    with Problems() as problems:
        kind: Kind | None = entry.get("kind")
        kind = kind and problems.attempt(choose, f"kind of survey {name}:", kind, list(KINDS))
        plus_group = entry.get("plus_group")
        if not isinstance(plus_group, bool | None):
            problems.add(f"{where}: plus_group is {quote(plus_group)}. Write true or false.")
        index = cast(Table, _load(loader, entry["index"], "index", name))
        if not index.years:
            raise InputError(f"{where}: the index needs a value for each year. Name a table.")
        problems.attempt(require_values, index, f"index of {name}")
        shares = _timing(name, entry, index, loader)
    if kind is None and not index.ages:
        kind, other = ("biomass", "ssb") if spec.get("maturity") is None else ("ssb", "biomass")
        loader.notes.append(
            f'{name} has no ages, and is taken to be of kind = "{kind}"; under its name in '
            f'stock.toml it can be "{other}".'
        )
    if index.ages and "biomass" in name.lower() and "kind" not in entry:
        loader.notes.append(
            f"{name} has ages, so it is read as numbers at age despite its name. If it repeats "
            "another survey in weight, list it under omit_surveys in stock.toml."
        )
    plus_group = entry.get("plus_group", index.plus_group or None)
    return Survey(name, index, shares, "numbers" if kind is None else kind, plus_group)


def _timing(name: str, entry: Settings, index: Table, loader: Loader) -> np.ndarray:
    """The share of the year gone at a survey's midpoint, in each year of its `index`."""
    where = f"{loader.where}, survey {name}"
    timing = entry["timing"] if "timing" in entry else loader.timing(entry["index"], name)
    if timing is None:
        raise InputError(
            f"{where} has no timing. Give the share of the year gone at its midpoint, such as "
            "timing = 0.25, or add a column headed 'timing' to its index."
        )
    if isinstance(timing, list | tuple) and len(timing) == 2:  # the start and end of its season
        ends = [loader.table(end, "timing", name).values for end in timing]
        if any(end.size > 1 for end in ends):
            raise InputError(f"{where}: give its season as two numbers, timing = [start, end].")
        own: list[str] = []
        timing = season_midpoint(ends[0].item(), ends[1].item(), where, own)
        loader.notes += [f"{name}: {note}" for note in own]
    table = loader.noted(loader.table(timing, "timing", name), "timing")
    require_values(table, f"timing of {name} (a share of the year)", 1)
    values = table.on(index.years, table.ages)
    shares = np.nanmax(values, axis=1, initial=-1)
    years, known = np.array(index.years), shares >= 0
    if (uneven := np.nanmin(values, axis=1, initial=2) < shares).any():
        raise InputError(
            f"{where}: its timing differs between ages in {spans(years[uneven])}. Give one a year."
        )
    if lacking := [y for y in index.observed_years if not known[y - index.years.start]]:
        raise InputError(f"{where} has no timing for {spans(lacking)}. Add it.")
    return np.interp(years, years[known], shares[known]) if known.any() else np.array(0.5)
