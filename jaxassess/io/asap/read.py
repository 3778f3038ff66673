"""An ASAP3 data file as the keys of stock.toml, with its totals and compositions as numbers."""

import math
import re
from pathlib import Path

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.table import NOT_USED, Cell, Table, age_range, year_range
from jaxassess.data.validate import require_values
from jaxassess.errors import InputError, Problems, listing, spans
from jaxassess.io.numerals import SMALL_CODES, decimal_mark, mark_missing, to_number
from jaxassess.io.text import MAX_SERIES, quote, read_lines

TEST_VALUE = "-23456"  # ends every file
UNUSED = (
    "selectivity blocks, options, starting values and ages, and the indices' links to fleets",
    "release mortality and release proportions",
    "the CVs and effective sample sizes of catches, discards and indices",
    "phases, lambdas, recruitment CVs and likelihood constants",
    "initial guesses, steepness and the maximum F",
    "projection, MCMC and AGEPRO settings",
    "the weights of the total catch, of total discards and on 1 January",
)
NUMBERS = 2  # the code for units; 1 is biomass
# A catch whose sum of products is typically within this factor of its total is in numbers.
SCALE_TOLERANCE = 2.0


def _separator(texts: list[str]) -> str:
    """A pattern for what parts the values, besides blanks. A comma may be a decimal mark."""
    if any(";" in text for text in texts):
        return ";"
    # No number ends in a comma, has one after its point, or has two that do not group thousands.
    parting = re.compile(r",\s|\.\d*,|,\d{0,2},|,\d{4,},|,-")
    return "," if any(parting.search(text) for text in texts) else " "


class Stream:
    """The file's values, taken in order."""

    def __init__(self, path: Path) -> None:
        self.where = str(path)
        # A spreadsheet pads each line with delimiters, and quotes a comment that holds one.
        self.lines = [(n, text.strip().rstrip(",; \t").strip('"')) for n, text in read_lines(path)]
        texts = [(number, text.split("#")[0]) for number, text in self.lines]
        separator = _separator([text for _, text in texts])
        rows = [(number, re.sub(separator, " ", text).split()) for number, text in texts]
        self.cells = [(n, cell, at) for n, row in rows for at, cell in enumerate(row)]
        self.lengths = {number: len(row) for number, row in rows}
        pairs = [(number, cell) for number, cell, _ in self.cells if "," in cell]
        self.decimal = "."
        if pairs:
            self.decimal = decimal_mark(((n, c) for n, c, _ in self.cells), " ", self.where)[0]
        self.at = 0
        self.years = self.ages = range(0)
        self.suspect = ""
        self.problems = Problems()  # those that leave the later values in their places
        self.taken: list[int] = []  # the line of each value last taken

    def fail(self, line: int, fault: str) -> InputError:
        remedy = self.suspect or " Check the counts at the top, and that no value is left out."
        return InputError(f"{self.where}, line {line}: {fault}.{remedy}")

    def take(self, what: str, *shape: int) -> np.ndarray:
        """The next values, in this shape."""
        count = math.prod(shape)
        cells = self.cells[self.at : self.at + count]
        if len(cells) < count:
            raise self.fail(len(self.lines), f"the file ends before the end of {what}")
        self.at += count
        if len(shape) > 1 or count > 2:
            self._require_even(what, cells, shape[-1])
        values = [to_number(cell, self.decimal) for _, cell, _ in cells]
        for (line, cell, _), value in zip(cells, values):
            if value is None or math.isinf(value):
                fault = f"{quote(cell)}, in {what}, is not a number"
                self.problems.add(f"{self.where}, line {line}: {fault}. Correct it.")
        values = [
            value if value is not None and math.isfinite(value) else math.nan for value in values
        ]
        self.taken = [line for line, _, _ in cells]
        return np.array(values).reshape(shape)

    def _require_even(self, what: str, cells: list[tuple[int, str, int]], width: int) -> None:
        """Refuse rows that have shifted. Rows may be wrapped, or joined, all alike."""
        starts, ends = cells[::width], cells[width - 1 :: width]
        askew = [line for line, _, at in starts if at]
        askew += [line for line, _, at in ends if at != self.lengths[line] - 1]
        if not askew:
            return
        near = (width - 1, width, width + 1) if width > 2 else ()
        lines = list(dict.fromkeys(line for line, _, _ in cells))
        if len({self.lengths[line] for line in lines[:-1]}) > 1 or any(
            self.lengths[line] in near for line in lines
        ):
            line = next((n for n in lines if self.lengths[n] != width), min(askew))
            raise InputError(
                f"{self.where}, line {line} has {self.lengths[line]} values, but a row of {what} "
                f"has {width}. Check that line, those just before it, and the counts at the top."
            )
        self.suspect = self.suspect or (
            f" A value may be lacking or extra in {what}, before line {min(askew)}."
        )

    def integers(self, what: str, count: int, low: float, high: float) -> list[int]:
        """The next `count` values, which must be whole and from `low` to `high`."""
        values = self.take(what, count)
        for line, value in zip(self.taken, values):
            if not low <= value <= high or value % 1:
                limits = f"a whole number from {low} to the limit of {high}"
                raise self.fail(line, f"{what} is {value:.10g}, but must be {limits}")
        return [int(value) for value in values]

    def table(self, what: str, before: int = 0, after: int = 0) -> tuple[Table, np.ndarray]:
        """A row per year: its values at age, and the other columns before and after them."""
        width = before + len(self.ages) + after
        rows = self.take(what, len(self.years), width)
        starts = zip(self.years, self.taken[::width])
        lines: dict[Cell, int] = {(year, None): line for year, line in starts}
        values = rows[:, before : width - after]
        values = np.where(values <= -99, np.nan, values)
        table = Table(self.years, self.ages, values, source=self.where, lines=lines)
        return table, np.delete(rows, np.s_[before : width - after], axis=1)

    def names(self, heading: str, count: int, fallback: str) -> list[str]:
        """The names listed under a closing comment, or else numbered ones."""
        texts = [text.strip() for _, text in self.lines if text.strip()]
        starts = [
            i for i, text in enumerate(texts) if re.match(rf"#\s*{heading} names", text, re.I)
        ]
        listed = texts[starts[-1] + 1 :][:count] if starts else []
        names = [text.removeprefix("#$").strip() for text in listed]
        if len({name for name in names if name and name[0] != "#"}) == count:
            return names
        return [f"{fallback} {number}" for number in range(1, count + 1)]


def is_asap(path: Path) -> bool:
    """Whether a file opens with a comment that says ASAP, or has the test value."""
    try:
        lines = [text.strip() for _, text in read_lines(path) if text.strip()]
    except InputError:
        return False
    titled = bool(lines) and re.match(r"\W?#.*\bASAP\b", lines[0], re.I) is not None
    return (titled and path.suffix.lower() == ".dat") or TEST_VALUE in [s[:6] for s in lines]


def read_asap(
    path: Path, notes: list[str], unused: list[str], scale_catch: bool | None = None
) -> Settings:
    """The file's contents under the keys of stock.toml."""
    stream = Stream(path)
    with stream.problems:
        spec = _read(stream, notes, unused, scale_catch)
    return spec | {"name": path.stem}


def _read(
    stream: Stream, notes: list[str], unused: list[str], scale_catch: bool | None
) -> Settings:
    counts = ("years", "first year", "ages", "fleets", "selectivity blocks", "indices")
    n_years, first, n_ages = (stream.integers(f"the {c}", 1, 0, 10**18)[0] for c in counts[:3])
    stream.years = year_range(first, first + n_years - 1, stream.where)
    stream.ages = age_range(1, n_ages, stream.where)
    n_fleets, n_blocks, n_indices = (
        stream.integers(f"the number of {c}", 1, c != "indices", MAX_SERIES)[0] for c in counts[3:]
    )
    spec: Settings = {"plus_group": True}
    spec["natural_mortality"] = stream.table("natural mortality")[0]
    (fecundity,) = stream.integers("the fecundity option", 1, 0, 1)
    spec["f_before_spawning"] = spec["m_before_spawning"] = float(
        stream.take("spawning time", 1)[0]
    )
    maturity = stream.table("maturity")[0]
    (n_weights,) = stream.integers("the number of weight matrices", 1, 1, MAX_SERIES)
    weights = [stream.table(f"weight matrix {i + 1}")[0] for i in range(n_weights)]
    pointers = stream.integers("a pointer to weights", 2 * n_fleets + 4, 1, n_weights)
    pointed = [weights[pointer - 1] for pointer in pointers]
    spec["stock_weight"], spec["maturity"] = (
        (maturity, 1.0) if fecundity else (pointed[-2], maturity)
    )
    if fecundity:
        notes.append("The maturity matrix holds fecundity, so SSB is numbers times that matrix.")
    stream.take("the selectivity blocks", n_fleets * n_years + n_blocks)
    stream.take("the fleets' selectivity", n_blocks * (n_ages + 6), 4)
    stream.take("the fleets' ages", 2 * n_fleets)
    fbar = stream.integers("an age for average F", 2, 0, n_ages)
    stream.take("the report options and release mortality", 2 + n_fleets)
    fleets = stream.names("fleet", n_fleets, "fleet")
    landed = [stream.table(f"the catch of {name}", after=1) for name in fleets]
    discarded = [stream.table(f"the discards of {name}", after=1) for name in fleets]
    stream.take("the release proportions", n_fleets * n_years, n_ages)
    indices = _read_indices(stream, n_indices, weights)
    if not any(cell == TEST_VALUE for _, cell, _ in stream.cells[stream.at :]):
        raise stream.fail(len(stream.lines), f"the file ends before its test value, {TEST_VALUE}")

    spec["fleets"], spec["surveys"] = {}, {}
    for i, name in enumerate(fleets):
        parts = [(*landed[i], pointed[2 * i]), (*discarded[i], pointed[2 * i + 1])]
        spec["fleets"][name] = stream.problems.attempt(
            _fleet_entry, name, parts, scale_catch, notes
        )
    names = stream.names("survey", n_indices, "index")
    cvs = [index.pop("cvs") for index in indices]
    for name, index in zip(names, indices):
        if survey := stream.problems.attempt(_survey_entry, name, notes, unused, **index):
            spec["surveys"][f"{name} index" if name in fleets else name] = survey
    if weighted := [n for n, own in zip(names, cvs) if len(own) > 1 and n in spec["surveys"]]:
        notes.append(
            f"The CVs of {listing(weighted)} differ between years. ASAP weights the years by "
            "them, and here they count alike, unless a stock.toml gives observation_weights."
        )
    notes.append("ASAP numbers its ages from 1 and ends with a plus group; both are kept.")
    unused.append(f"ASAP's ages for average F: set fbar_ages = {fbar} in a configuration to match.")
    unused += [f"ASAP settings: {setting}." for setting in UNUSED]
    return spec


def _read_indices(stream: Stream, count: int, weights: list[Table]) -> list[Settings]:
    ages = stream.ages
    settings: Settings = {
        "units": stream.integers("an index's units", count, 1, 2),
        "age_units": stream.integers("the units of an index's ages", count, 0, 2),
        "weight": stream.integers("an index's weight matrix", count, 0, len(weights)),
        "month": stream.take("the indices' months", count),
    }
    stream.take("the indices' selectivity options", 2, count)
    settings["first"] = stream.integers("an index's first age", count, 1, ages[-1])
    settings["last"] = stream.integers("an index's last age", count, 1, ages[-1])
    settings["by_age"] = stream.integers("a flag for proportions", count, 0, 1)
    settings["used"] = stream.integers("a flag for use", count, 0, 1)
    stream.take("the indices' selectivity", count * (len(ages) + 6), 4)
    indices = [dict(zip(settings, values)) for values in zip(*settings.values())]
    for number, index in enumerate(indices, start=1):
        table, others = stream.table(f"index {number}", before=3, after=1)
        for year, found in zip(stream.years, others[:, 0]):
            if found != year:
                fault = f"index {number} should have the year {year} here, not {found:g}"
                raise stream.fail(table.lines[year, None], fault)
        index |= {"table": table, "total": others[:, 1], "weight": weights[index["weight"] - 1]}
        index["cvs"] = set(others[others[:, 1] > 0, 2])
    return indices


def _fleet_entry(
    name: str, parts: list[tuple[Table, np.ndarray, Table]], scale: bool | None, notes: list[str]
) -> dict[str, Table]:
    """A fleet's keys, from (composition, total, weight) of catch and of discards."""
    (catch, total, weight), (discards, discard_total, discard_weight) = parts
    numbers = _numbers(f"{name}", catch, total[:, 0], weight, scale, notes)
    entry = {"catch": catch.replace(values=numbers), "weight": weight}
    if np.nansum(np.maximum(discards.values, 0)) > 0:
        dead = _numbers(
            f"{name} discards", discards, discard_total[:, 0], discard_weight, scale, notes
        )
        both = numbers + dead
        # A weight counts only where it has fish: elsewhere it may be a placeholder.
        masses = [
            np.where(n > 0, n * w.values, 0) for n, w in ((numbers, weight), (dead, discard_weight))
        ]
        mean = np.divide(sum(masses), both, out=weight.values.copy(), where=both > 0)
        landed = np.divide(numbers, both, out=np.where(both == 0, 1.0, np.nan), where=both > 0)
        entry = {
            "catch": catch.replace(values=both),
            "weight": weight.replace(values=mean),
            "landed_fraction": catch.replace(values=landed),
            "landings_weight": weight,
            "discards_weight": discard_weight,
        }
        notes.append(f"{name}: its discards count as dead fish in the catch, but not as landings.")
    elif (discard_total > 0).any():
        notes.append(
            f"{NOT_USED}: the discards of {name}, which have totals but no ages. Give them ages, "
            "or add them to its catch."
        )
    elif "disc" in name.lower():
        notes.append(
            f"{name} is counted as landings. If it is discards, write landed_fraction = 0 under "
            "its name in a stock.toml."
        )
    return entry


def _numbers(
    name: str, table: Table, total: np.ndarray, weight: Table, scale: bool | None, notes: list[str]
) -> np.ndarray:
    """Numbers at age. ASAP itself takes only their proportions, and the total in weight."""
    table = mark_missing(table, SMALL_CODES)
    require_values(table, f"catch of {name}")
    require_values(weight, "weight")
    values, years = table.values.copy(), np.array(table.years)
    products = np.nansum(values * weight.values, axis=1)
    if (nothing := (total == 0) & np.isnan(values).all(axis=1)).any():
        values[nothing] = 0
        notes.append(f"{name}: the total is zero in {spans(years[nothing])}, so the catch is too.")
    if (unaged := (total > 0) & (products == 0) & ~(np.nansum(values, axis=1) > 0)).any():
        values[unaged] = np.nan
        notes.append(f"{name}: {spans(years[unaged])} has a total but no ages, and is missing.")
    known = (total > 0) & (products > 0)
    if not known.any():
        return values
    factors = total[known] / products[known]
    if scale is None:
        scale = np.median(abs(np.log(factors))) > np.log(SCALE_TOLERANCE)
    ratio = f"{factors.min():.3g} to {factors.max():.3g} times numbers times weights"
    if scale:
        values[known] *= factors[:, None]
        values[~known & (products > 0)] = np.nan
        action = "The numbers are scaled to match it, as in ASAP; scale_catch = false keeps them."
    else:
        action = "The numbers are kept as written; scale_catch = true scales them, as ASAP does."
    if scale or not np.allclose(factors, 1, atol=1e-3):
        notes.append(f"{name}: the total catch in weight is {ratio}. {action}")
    return values


def _survey_entry(
    name: str,
    notes: list[str],
    unused: list[str],
    *,
    table: Table,
    total: np.ndarray,
    weight: Table,
    units: int,
    age_units: int,
    month: float,
    first: int,
    last: int,
    by_age: int,
    used: int,
) -> Settings | None:
    """An index at age (its total shared out by its composition), or a biomass index."""
    if not used:
        unused.append(f"The index {name}, which the file switches off.")
        return None
    if not (month == -1 or 1 <= month <= 13):
        raise InputError(f"{table.source}: the month of {name} is {month:g}. Give 1 to 12, or -1.")
    # ASAP places an index at the start of its month; -1 is the average over the year.
    entry: Settings = {"timing": 0.5 if month == -1 else (month - 1) / 12}
    ages = age_range(first, last, f"{table.source}, index {name}")
    total = np.where(total > 0, total, np.nan)[:, None]
    shares = np.ones_like(total) if first == last else table.on(table.years, ages)
    shares = np.where(shares >= 0, shares, np.nan)
    mass = weight.on(table.years, ages)
    if first == last or (by_age and np.nansum(shares) > 0):
        with np.errstate(divide="ignore", invalid="ignore"):
            counts = shares if age_units == NUMBERS else np.where(shares == 0, 0, shares / mass)
            amounts = counts if units == NUMBERS else counts * mass
            values = total * counts / np.sum(amounts, axis=1, keepdims=True, where=shares >= 0)
        index = table.replace(ages=ages, values=np.where(np.isfinite(values), values, np.nan))
        if units != NUMBERS or age_units != NUMBERS:
            notes.append(f"{name}: biomass is turned into numbers with its weights at age.")
    elif units != NUMBERS:
        index, entry["kind"] = table.replace(ages=range(0), values=total), "biomass"
        notes.append(f"{name} has no ages in use, and is taken to follow the biomass of all ages.")
    else:
        unused.append(f"The index {name}: it counts ages {spans(ages)} together, with no ages.")
        notes.append(f"{NOT_USED}: the index {name}, which has no proportions at age in use.")
        return None
    seen = index.observed_years
    if lost := sorted(set(np.array(table.years)[total[:, 0] > 0]) - set(seen)):
        notes.append(f"{name}: {spans(lost)} has a total but no ages, and is missing.")
    if not seen:
        unused.append(f"The index {name}, which has no values.")
        return None
    return entry | {"index": index.over(range(seen[0], seen[-1] + 1), index.ages)}
