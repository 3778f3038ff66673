"""What SAM's users keep beside their tables: weights, known errors, summed catches and tags."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.series import CELLS, Fleet, SumFleet, Survey
from jaxassess.data.stock import Stock
from jaxassess.data.table import NOT_USED, Table
from jaxassess.data.tags import Tags
from jaxassess.errors import InputError, Problems, listing, spans, unknown
from jaxassess.io.numerals import SMALL_CODES, mark_missing, to_number
from jaxassess.io.sam.records import BESIDE, FIXED, MATRICES, WEIGHTS, Records, read_records
from jaxassess.io.text import quote

if TYPE_CHECKING:
    from jaxassess.io.tables.entries import Loader

Series = Fleet | Survey | SumFleet
Found = dict[str, Series]  # by name, each with the errors that have been read so far

# The keys of a fleet or survey that are read here. The stock's own are those of `BESIDE`.
SERIES_KEYS = (*CELLS, "correlations", "covariances")


def with_extras(stock: Stock, spec: Settings, loader: "Loader", surveys: Sequence[str]) -> Stock:
    """`stock` with what `spec` gives under the keys above, and what its tables' blocks hold.

    `surveys` names them all in order, with any that were left out: files count fleets from 1.
    """
    notes: list[str] = []
    with Problems() as problems:
        entries = spec.get("sum_fleets") or {}
        totals = [problems.attempt(_sum_fleet, n, e, stock, loader) for n, e in entries.items()]
        problems.check()
        order = [*(fleet.name for fleet in stock.fleets), *surveys, *entries]
        found: Found = {}
        for series in (*stock.series, *filter(None, totals)):
            own: Settings = {}
            for group in ("fleets", "surveys", "sum_fleets"):
                own |= (spec.get(group) or {}).get(series.name, {})
            found[series.name] = problems.attempt(_with_own, series, own, loader, notes) or series
        for key, add in (("observation_weights", _add_weights), ("correlations", _add_matrices)):
            if _given(spec, key) and (records := problems.attempt(_read, spec[key], key, loader)):
                problems.attempt(add, records, found, order, notes)
        tags = problems.attempt(read_tags, spec["tags"], loader) if _given(spec, "tags") else None
    for table in stock.tables.values():
        if table.attributes and all(table is not series.observations for series in stock.series):
            notes.append(f"{NOT_USED}: {_blocks(table.attributes)} in {table.origin}.")
    return stock.replace(
        fleets=[found[fleet.name] for fleet in stock.fleets],
        surveys=[found[survey.name] for survey in stock.surveys],
        sum_fleets=[found[name] for name in entries],
        tags=tags,
        notes=tuple(dict.fromkeys([*stock.notes, *loader.notes, *notes])),
    )


def _given(spec: Settings, key: str) -> bool:
    return spec.get(key) is not None and spec[key] is not False


def _read(entry: object, key: str, loader: "Loader") -> Records:
    records = read_records(entry, BESIDE[key], loader.folder, loader.decimal)
    loader.notes += [f"{Path(records.source).name}: {note}" for note in records.notes]
    return records


def _blocks(names: Sequence[str] | Mapping[str, object]) -> str:
    return f"the block {listing(quote('@' + name) for name in names)}"


def _sum_fleet(name: str, entry: Settings, stock: Stock, loader: "Loader") -> SumFleet:
    if "catch" not in entry:
        raise InputError(f'{loader.where}: the sum {name} has no catch. Add catch = "FILE".')
    catch = mark_missing(loader.table(entry["catch"], "catch", name), SMALL_CODES)
    loader.noted(catch, name)
    names = [fleet.name for fleet in stock.fleets]
    if "fleets" in entry:
        return SumFleet(name, catch, entry["fleets"])
    if "sumof" not in catch.attributes:
        raise InputError(
            f"{catch.source or name} does not say which fleets it sums. End it with a #'@sumof "
            f"block, or list them as fleets = [...] under [sum_fleets.{name}] in a stock.toml."
        )
    line, numbers = catch.attributes["sumof"]
    if not isinstance(numbers, np.ndarray) or not np.isin(numbers - 1, range(len(names))).all():
        raise InputError(
            f"{catch.source}, line {line}: @sumof must list catch fleets by their numbers, from 1 "
            f"to {len(names)}, as in c(1, 2)."
        )
    return SumFleet(name, catch, tuple(names[int(number) - 1] for number in numbers.ravel()))


def _with_own(series: Series, entry: Settings, loader: "Loader", notes: list[str]) -> Series:
    """`series` with what its table's blocks and its own keys say of its errors."""
    table = series.observations
    blocks = dict(table.attributes)
    if isinstance(series, SumFleet):
        blocks.pop("sumof", None)
    fields: Settings = {}
    order = ["cor", "cov-weight", "cov", "weight"]
    for name in [name for name in order if name in blocks]:
        line, value = blocks.pop(name)
        fields |= _from_block(name, value, table, f"{table.source}, line {line}: @{name}")
        notes.append(f"{table.origin}: its @{name} block gives {_MEANINGS[name]} of {series.name}.")
    for name, (line, value) in blocks.items():
        whole_year = name == "time" and isinstance(value, np.ndarray) and value.tolist() == [0, 1]
        if name in _LACKING and not whole_year:
            raise InputError(f"{table.source}, line {line}: @{name} {_LACKING[name]}")
    notes += [f"{NOT_USED}: {_blocks(blocks)} in {table.origin}."] * bool(blocks)
    for key in SERIES_KEYS:
        if _given(entry, key) and key in CELLS:
            fields[key] = loader.noted(loader.table(entry[key], key, series.name, table.ages), key)
        elif _given(entry, key):
            fields[key] = entry[key]
    return series.replace(**fields) if fields else series


_MEANINGS = {
    "weight": "the observation weights",
    "cor": "the known correlations",
    "cov": "the known correlations, and their variances as the observation weights,",
    "cov-weight": "the known correlations, and their precisions as the observation weights,",
}
_LACKING = {
    "part": "marks a larval index, which is not supported. Leave that series out.",
    "time": "sets a season, which cannot be read from a block. Remove the block; a survey's "
    "timing goes in a stock.toml.",
    "sumof": "marks a sum of fleets. Name the file cn_sum.dat, beside a file for each fleet, or "
    "list it under [sum_fleets.NAME] in a stock.toml.",
}


def _from_block(name: str, value: object, table: Table, where: str) -> Settings:
    """The fields that one block sets. As in SAM, a covariance's diagonal becomes weights."""
    height, width = shape = table.values.shape
    if name == "weight":
        if not isinstance(value, np.ndarray) or value.shape not in (shape, (height * width,)):
            raise InputError(f"{where} needs a number for each cell, {height} by {width}.")
        return {"observation_weights": usable_weights(value.reshape(shape, order="F"), table)}
    listed: list = value if isinstance(value, list) and len(value) == height else [None]
    if not all(isinstance(m, np.ndarray) and (m.size == width**2 or _blank(m)) for m in listed):
        raise InputError(f"{where} needs a list of {height} matrices, each {width} by {width}.")
    matrices = np.array([np.resize(matrix, (width, width)) for matrix in listed])
    diagonal = np.diagonal(matrices, axis1=1, axis2=2)
    fields = {}
    if name != "cor":
        with np.errstate(all="ignore"):
            matrices = matrices / np.sqrt(diagonal[:, :, None] * diagonal[:, None, :])
            weights = diagonal if name == "cov" else 1 / diagonal
        fields["observation_weights"] = usable_weights(weights, table)
    known = {year: m for year, m in zip(table.years, matrices) if not np.isnan(m).any()}
    return fields | {"correlations": known}


def _blank(matrix: np.ndarray) -> bool:
    return bool(np.isnan(matrix).all())


def usable_weights(weights: np.ndarray, table: Table) -> Table:
    """`weights` on the grid of `table`, without the placeholders that stand at empty cells."""
    placeholder = ~(table.values > 0) & ~((weights > 0) & np.isfinite(weights))
    values = np.where(placeholder, np.nan, weights)
    return Table(table.years, table.ages, values, source=table.source)


def _rows_by_series(
    records: Records, found: Found, order: list[str], used: np.ndarray, problems: Problems
) -> dict[str, np.ndarray]:
    """Which of the `used` rows belong to each series, named or numbered in the column 'fleet'."""
    known: dict[object, str] = dict(enumerate(order, start=1))
    known |= {name.casefold(): name for name in order} | {name: name for name in order}
    owners = []
    for line, cell, use in zip(records.lines, records.cells["fleet"], used):
        text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
        keys = [key for key in (text, text.casefold(), to_number(cell)) if key in known]
        owners.append(known[keys[0]] if keys and use else "")
        if use and not keys and len(problems.found) < 3:
            problems.add(
                f"{records.source}, line {line}: {unknown('fleet', text, order)} They may be "
                f"numbered, from 1 to {len(order)}."
            )
    return {name: np.array(owners) == name for name in found if name in owners}


def _positions(
    records: Records, rows: np.ndarray, series: Series, columns: Sequence[str], problems: Problems
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Those of the `rows` whose years and ages are in the series' table, and their places there."""
    known, places = rows.copy(), []
    for column in columns:
        labels = series.observations.years if column == "year" else series.observations.ages
        values = records.numbers(column) if labels else np.zeros(len(rows))
        places.append(values - labels.start * bool(labels))
        outside = rows & ~np.isin(values, labels or [0])
        known &= ~outside
        problems.attempt(
            records.refuse,
            outside,
            f"{series.name} has no such {column.removeprefix('other_')}; it has {spans(labels)}. "
            "Check the row, and the order of the fleets.",
        )
    return known, tuple(place[known].astype(int) for place in places)


def _fill(
    records: Records, rows: np.ndarray, at: tuple, values: np.ndarray, into: np.ndarray
) -> None:
    """Put the `values` of these `rows` at their places, which may hold no other value."""
    before = into[at]
    into[at] = values[rows]
    clash = np.zeros_like(rows)
    for other in (before, into[at]):
        clash[rows] |= ~np.isnan(other) & ~np.isclose(other, values[rows], rtol=1e-5, atol=0)
    records.refuse(clash, "this cell has another value too, here or in a block. Keep one.")


def _values(records: Records, choices: Sequence[str], notes: list[str]) -> dict[str, np.ndarray]:
    if not (values := {c: records.numbers(c) for c in choices if c in records.cells}):
        raise InputError(f"{records.source} needs a column headed {' or '.join(choices)}.")
    if all(np.isnan(column).all() for column in values.values()):
        notes.append(f"{NOT_USED}: {Path(records.source).name}, which holds no values.")
    return values


def _add_weights(records: Records, found: Found, order: list[str], notes: list[str]) -> None:
    with Problems() as problems:
        for column, values in _values(records, WEIGHTS.optional, notes).items():
            field = "observation_weights" if column == "weight" else "variances"
            owners = _rows_by_series(records, found, order, ~np.isnan(values), problems)
            for name, rows in owners.items():
                table = problems.attempt(_cells, records, rows, found[name], column, field)
                found[name] = found[name].replace(**{field: table}) if table else found[name]
            if owners:
                file = Path(records.source).name
                notes.append(f"{file} gives {CELLS[field]}s to {listing(owners)}.")


def _cells(records: Records, rows: np.ndarray, series: Series, column: str, field: str) -> Table:
    """The series' weights or variances, with those that `column` gives in these `rows`."""
    own, values, earlier = series.observations, records.numbers(column), getattr(series, field)
    cells = earlier.values.copy() if earlier else np.full(own.values.shape, np.nan)
    with Problems() as problems:
        rows, at = _positions(records, rows, series, ("year", "age"), problems)
        wrong = ~((values > 0) & np.isfinite(values)) & rows
        wrong[rows] &= own.values[at] > 0
        problem = f"the {column} must be positive. Correct it, or remove the row."
        problems.attempt(records.refuse, wrong, problem)
        _fill(records, rows, at, values, cells)
    return usable_weights(cells, own).replace(source=records.source)


def _add_matrices(records: Records, found: Found, order: list[str], notes: list[str]) -> None:
    for column, values in _values(records, MATRICES.optional, notes).items():
        with Problems() as problems:
            owners = _rows_by_series(records, found, order, ~np.isnan(values), problems)
            labels = ("year", "age", "other_age")
            places = {n: _positions(records, owners[n], found[n], labels, problems) for n in owners}
        for name, (rows, (year, age, other)) in places.items():
            series, own = found[name], found[name].observations
            if series.correlations:
                raise InputError(f"{records.source}: {name} has known correlations already.")
            years, layer = np.unique(year, return_inverse=True)
            width = own.values.shape[1]
            matrices = np.full((len(years), width, width), np.nan)
            _fill(records, rows, (layer, age, other), values, matrices)
            _fill(records, rows, (layer, other, age), values, matrices)
            if column == "correlation":
                matrices = np.where(np.isnan(matrices) & np.eye(width, dtype=bool), 1.0, matrices)
            given = dict(zip((years + own.years.start).tolist(), matrices))
            found[name] = series.replace(**{f"{column}s": given})
        if owners:
            notes.append(f"{Path(records.source).name} gives known {column}s to {listing(owners)}.")


def read_tags(entry: object, loader: "Loader") -> Tags:
    """Recaptures from a file or frame, with SAM's headings or the names of `Tags`."""
    if isinstance(entry, Tags):
        return entry
    records = _read(entry, "tags", loader)
    with Problems() as problems:
        columns: Settings = {c: problems.attempt(records.numbers, c) for c in records.cells}
    return Tags(**columns, source=records.source, lines=tuple(records.lines))


def read_fixed(path: Path) -> dict[tuple[str, int], float]:
    """The values in a fixed.csv, by SAM's name for the parameter and its index from 0."""
    records = read_records(path, FIXED, Path(), None)
    if records.notes:  # a parameter on SAM's scale is hardly ever in the thousands
        raise InputError(f"{path}: write the values with decimal points and no separators.")
    values = records.numbers("value")
    records.refuse(~np.isfinite(values), "the value must be a number. Correct it.")
    index = records.numbers("index")
    whole = (index == np.round(index)) & (index >= 0) & (index < 1e9)
    records.refuse(~whole, "the index must be a whole number. Correct it.")
    keys = list(zip(map(str, records.cells["parameter"]), index.astype(int).tolist()))
    fixed = dict(zip(keys, values.tolist()))
    twice = np.array([fixed[key] != value for key, value in zip(keys, values)], dtype=bool)
    records.refuse(twice, "this parameter has another value further down. Keep one.")
    return fixed
