"""A fit that SAM saved: its stock, its model and its results, to refit and compare."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.series import Fleet, Kind, SumFleet, Survey
from jaxassess.data.stock import Stock, grouped
from jaxassess.data.table import NOT_USED, Table, age_range, year_range
from jaxassess.data.tags import Tags
from jaxassess.errors import InputError, Problems, listing, require_choice
from jaxassess.io.sam.extras import usable_weights
from jaxassess.io.sam.rfile import Node, read_r_file
from jaxassess.io.text import MAX_SERIES

if TYPE_CHECKING:
    import pandas as pd

    from jaxassess.models.fit import Fit
    from jaxassess.models.model import Model
    from jaxassess.noted import NotedTable

_REPORTED = {"recruitment": "logR", "ssb": "logssb", "fbar": "logfbar"}
Place = tuple[str, int]  # SAM's name for a parameter, and the index from 0
CATCH, AT_AGE, AGELESS, TAGS, SUM = 0, 2, 3, 5, 7
# SAM's types of fleet, by their place in a stock's series.
_ORDER = {CATCH: 0, AT_AGE: 1, AGELESS: 1, SUM: 2, TAGS: 3}
_LACKING = {1: "a fleet with effort", 6: "a larval index"}
_KINDS: dict[int, Kind] = {0: "ssb", 1: "catch_index", 2: "fishable_biomass", 3: "total_catch"}
_KINDS |= {4: "total_landings", 5: "biomass", 6: "total_numbers", 10: "fbar"}
_BIOLOGY = {"natural_mortality": "natMor", "stock_weight": "stockMeanWeight"}
_BIOLOGY |= {"maturity": "propMat", "f_before_spawning": "propF", "m_before_spawning": "propM"}
_BY_FLEET = {"weight": "catchMeanWeight", "landed_fraction": "landFrac"}
_BY_FLEET |= {"landings_weight": "landMeanWeight", "discards_weight": "disMeanWeight"}


@dataclass(frozen=True, eq=False, repr=False)
class SamFit:
    """What a saved SAM fit holds. `ja.fit(saved.model, saved.stock)` refits it.

    `log_likelihood` and `table` are SAM's own results. The table has recruitment, SSB and Fbar by
    year, each with the standard error of its log. `name` is the fit's name in the file, and
    `notes` says what of its configuration has no effect, or is not used.
    """

    name: str
    stock: Stock
    model: "Model"
    log_likelihood: float
    table: "pd.DataFrame"
    notes: tuple[str, ...]

    def beside(self, fit: "Fit") -> "NotedTable":
        """The results of `fit` and SAM's by year, with the largest differences in the notes."""
        import pandas as pd

        from jaxassess.noted import NotedTable

        ours, errors = fit.summary(), fit.log_errors()
        columns: dict[str, pd.Series] = {}
        notes = []
        for name in (name for name in _REPORTED if name in self.table):
            columns |= {name: ours[name], f"{name}_sam": self.table[name]}
            gap = (ours[name] / self.table[name] - 1).abs()
            spread = (errors[name] / self.table[f"{name}_log_se"] - 1).abs()
            if gap.notna().any():
                notes.append(
                    f"{name} differs by at most {gap.max():.4%}, in {gap.idxmax()}"
                    + f", and its standard error by {spread.max():.4%}" * bool(spread.notna().any())
                    + "."
                )
        own = np.nan if fit.log_likelihood is None else fit.log_likelihood
        title = (
            f"Beside the stored SAM fit: log-likelihood {own:.4f} here and "
            f"{self.log_likelihood:.4f} there (difference {own - self.log_likelihood:+.4f})"
        )
        return NotedTable(title=title, table=pd.DataFrame(columns), notes=tuple(notes))

    def __repr__(self) -> str:
        return f"SAM fit {self.name!r}, log-likelihood {self.log_likelihood:.4f}\n{self.stock!r}"


def read_sam_fit(path: str | Path, name: str | None = None) -> SamFit:
    """The data, configuration, fixed parameters and results of a fit that SAM saved.

    `path` is an .RData or .rds file of at most 100 MB, or 300 MB unpacked. If it holds several
    fits, `name` chooses one, as R would write it: "fit", "runs$base" or "retro[[2]]". Nothing in
    the file is run. What the state-space model lacks is refused by name.
    """
    import pandas as pd

    from jaxassess.io.sam.config import interpret

    path = Path(path).expanduser()
    with _understood(path):
        name, fit = _chosen(path, name)
        stock = _Reader(fit, path).stock()
        entries = {key: _entry(fit, key) for key, _ in fit["conf"].items()}
        fixed, tied = _mapped(fit)
        notes = _doubts(fit)
        log_likelihood = -float(np.append(fit["opt"]["objective"].numbers(), np.nan)[0])
        table = pd.DataFrame(_results(fit)).rename_axis("year")
    model, found = interpret(entries, stock, str(path), fixed=fixed, tied=tied)
    return SamFit(name, stock, model, log_likelihood, table, (*notes, *found))


def read_sam_stock(path: Path, name: str | None = None) -> Stock:
    """The data alone, which can be read whatever the configuration asks for."""
    with _understood(path):
        stock = _Reader(_chosen(path, name)[1], path).stock()
    unused = (
        "The fit's configuration and fixed parameters are a model and not data: `jaxassess fit` "
        "uses them, and in Python read_sam_fit reads them."
    )
    return stock.replace(unused=(unused,))


@contextmanager
def _understood(path: Path) -> Iterator[None]:
    """Any part of a saved object may be absent or of another shape than SAM gives it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise InputError(
            f"{path}: its fit is not laid out as SAM's sam.fit leaves it ({error}). Save the fit "
            "unchanged, or write its tables with SAM's write.data.files and saveConf."
        ) from error


def _fits(name: str, node: Node, depth: int = 0) -> Iterator[tuple[str, Node]]:
    if node.kind != "VEC":
        return
    if node["conf"] and node["data"]["logobs"]:
        yield name, node
    elif depth < 3:
        for number, (key, item) in enumerate(node.items(), start=1):
            yield from _fits(f"{name}${key}" if key else f"{name}[[{number}]]", item, depth + 1)


def _chosen(path: Path, name: str | None) -> tuple[str, Node]:
    objects = read_r_file(path)
    fits = dict(pair for item in objects.items() for pair in _fits(*item))
    if not fits:
        raise InputError(
            f"{path} holds no fit made by SAM's sam.fit, only {listing(objects) or 'nothing'}. "
            'In R, save it with saveRDS(fit, "fit.rds").'
        )
    if name is None and len(fits) > 1:
        raise InputError(
            f"{path} holds several fits: {listing(fits, 20)}. Say which, with --object NAME, or "
            "in Python with read_sam_fit(path, name)."
        )
    name = next(iter(fits)) if name is None else name
    require_choice(f"fit in {path}:", name, fits)
    return name, fits[name]


def _entry(fit: Node, name: str) -> np.ndarray:
    """An entry of the configuration: numbers, or the words of a factor."""
    node = fit["obj"]["env"]["data"][name] or fit["conf"][name]
    if levels := node.attribute("levels").texts():
        first = "factor" in node.attribute("class").texts()  # TMB counts the levels from 0
        codes = node.numbers().ravel() - first
        return np.array([levels[int(code)] if code >= 0 else "NA" for code in codes])
    return np.array(node.texts()) if node.kind == "STR" else node.numbers()


def _mapped(fit: Node) -> tuple[dict[Place, float], list[list[Place]]]:
    """The values that TMB's `map` held fixed, and the parameters that it made equal."""
    fixed: dict[Place, float] = {}
    tied = []
    for name, factor in fit["obj"]["env"]["map"].items():
        levels = factor.numbers().ravel("F")
        # TMB keeps the values that a mapped parameter was given as its attribute 'shape'.
        values = fit["pl"][name] or fit["obj"]["env"]["parameters"][name].attribute("shape")
        given = values.numbers().ravel("F")
        fixed |= {(name, int(i)): float(given[i]) for i in np.flatnonzero(np.isnan(levels))}
        labels, counts = np.unique(levels[~np.isnan(levels)], return_counts=True)
        tied += [[(name, int(i)) for i in np.flatnonzero(levels == k)] for k in labels[counts > 1]]
    return fixed, tied


def _doubts(fit: Node) -> list[str]:
    """Why a refit might not give the stored result."""
    limits = [pair for side in ("low", "hig") for pair in fit[side].items()]
    bounded = {name for name, limit in limits if np.isfinite(limit.numbers()).any()}
    bounded -= {"sigmaObsParUS"}  # SAM's own bounds, on a scale of its own
    free = len(fit["opt"]["par"].numbers())
    cases = {
        f"{NOT_USED}: the bounds that SAM had on {listing(sorted(bounded))}.": bounded,
        f"{NOT_USED}: any fixed parameters, since the fit was saved without its `obj`, which "
        f"lists them. SAM estimated {free} parameters.": not fit["obj"]["env"],
        "SAM's optimiser did not report convergence for the stored fit.": (
            fit["opt"]["convergence"].numbers().any()
        ),
    }
    return [text for text, holds in cases.items() if holds]


def _results(fit: Node) -> dict[str, dict[int, float]]:
    report = fit["sdrep"]
    names = np.array(report["value"].attribute("names").texts())
    years = fitted(fit, "years").numbers().astype(int).tolist()
    columns = {}
    for name, own in _REPORTED.items():
        if len(names) and (at := names == own).any():
            columns[name] = dict(zip(years, np.exp(report["value"].numbers()[at])))
            columns[f"{name}_log_se"] = dict(zip(years, report["sd"].numbers()[at]))
    return columns


def fitted(fit: Node, name: str) -> Node:
    """An entry of the data or the configuration, as TMB got it if that is known."""
    return fit["obj"]["env"]["data"][name] or fit["data"][name] or fit["conf"][name]


class _Reader:
    """Reads the stock that `fit` was fitted to."""

    def __init__(self, fit: Node, path: Path) -> None:
        self.fit, self.path, self.where = fit, path, str(path)
        self.notes: list[str] = []
        self.types = self.get("fleetTypes").astype(int).tolist()
        self.aux, self.logs = self.get("aux"), self.get("logobs")
        years = self.get("years")
        self.years = year_range(int(years[0]), int(years[-1]), self.where)
        first, last = (int(self.get(name).item()) for name in ("minAge", "maxAge"))
        self.ages = age_range(first, last, self.where)
        if len(self.types) > MAX_SERIES:
            raise InputError(f"{path} has more fleets than the limit of {MAX_SERIES}.")
        given = fit["data"].attribute("fleetNames").texts()
        self.names: list[str] = []
        for fleet, kind in enumerate(self.types):
            name = " ".join(given[fleet].split()) if fleet < len(given) else ""
            if kind == CATCH and self.types.count(CATCH) == 1:
                name = "catch"
            elif not name or name.startswith("Fleet w.o. effort"):
                name = f"fleet {fleet + 1}"
            self.names.append(f"{name} ({fleet + 1})" if name in self.names else name)

    def get(self, name: str) -> np.ndarray:
        return fitted(self.fit, name).numbers()

    def setting(self, name: str, fleet: int, default: float) -> float:
        values = self.get(name).ravel()
        return values[fleet] if fleet < len(values) else default

    def stock(self) -> Stock:
        with Problems() as problems:
            for name, kind in zip(self.names, self.types):
                if kind not in _ORDER:
                    what = _LACKING.get(kind, f"of SAM's fleet type {kind}")
                    problems.add(f"{self.path}: {name} is {what}, which is not supported.")
            problems.check()
            places = [_ORDER[kind] for kind in self.types]
            if places != sorted(places) or self.types.count(TAGS) > 1:
                problems.add(
                    f"{self.path}: the fleets {listing(self.names)} must come in SAM's usual "
                    "order: catches, surveys, sums, and then one set of tags."
                )
            series = [problems.attempt(self._series, n) for n in range(len(self.types))]
            fields: Settings = {
                field: problems.attempt(self._biology, name) for field, name in _BIOLOGY.items()
            }
        fields |= grouped(series)
        plain = self.path.stem.lower() in ("fit", "model", ".rdata")
        return Stock(
            name=self.path.resolve().parent.name if plain else self.path.stem,
            tags=next((s for s in series if isinstance(s, Tags)), None),
            plus_group=bool(self.setting("maxAgePlusGroup", 0, 1)),
            notes=tuple(dict.fromkeys(self.notes)),
            **fields,
        )

    def _biology(self, name: str, fleet: int | None = None) -> Table | None:
        """SAM reads such a table by position, from the first year and the youngest age."""
        values = self.get(name)
        if values.ndim == 3:
            if fleet is None and not np.allclose(values, values[..., :1], equal_nan=True):
                raise InputError(f"{self.path}: {name} differs by fleet, which is not supported.")
            values = values[..., fleet or 0]
        if values.ndim != 2 or np.isnan(values).all():
            return None
        values = values[: len(self.years), : len(self.ages)]
        years, ages = self.years[: len(values)], self.ages[: values.shape[1]]
        labels = fitted(self.fit, name).attribute("dimnames").items()
        for (_, given), first in zip(labels, (years[0], ages[0])):
            if (own := "".join(given.texts()[:1])).isdecimal() and own != str(first):
                self.notes.append(f"{name} is labelled from {own}, but SAM read it from {first}.")
        return Table(years, ages, values, source=f"{self.where}, {name}")

    def _series(self, fleet: int) -> Fleet | Survey | SumFleet | Tags:
        kind, name = self.types[fleet], self.names[fleet]
        rows = self.aux[:, 1] == fleet + 1
        if kind == TAGS:
            rows &= ~np.isnan(self.logs)
            release, _, _, recapture, born, scanned, released, sort = self.aux[rows, :8].T
            counts = released, scanned, np.round(self.logs[rows], 9)
            return Tags(release, recapture, born, *counts, sort, self.where)
        if not rows.any():
            raise InputError(f"{self.path}: {name} has no observations.")
        table, errors = self._observations(fleet, rows)
        start = self.setting("sampleTimesStart", fleet, self.setting("sampleTimes", fleet, 0))
        end = self.setting("sampleTimesEnd", fleet, start)
        if kind in (AT_AGE, AGELESS):
            if end != start:
                self.notes.append(
                    f"{NOT_USED}: the length of the season of {name}, which is timed at its middle."
                )
            follows = _KINDS.get(int(self.setting("keyBiomassTreat", fleet, 0)), "ssb")
            plus = bool(self.setting("maxAgePlusGroup", fleet, 0))
            sort = ("numbers", plus) if kind == AT_AGE else (follows, None)
            return Survey(name, table, np.array((start + end) / 2), *sort, **errors)
        if self.get("sampleTimesEnd").size and (start, end) != (0, 1):
            raise InputError(f"{self.path}: {name} has a season, which is not supported.")
        # SAM drops the catches of ages that are not fished.
        ages = range(min(self.ages.start, table.ages.start), max(self.ages.stop, table.ages.stop))
        if kind == SUM:
            members = tuple(self.names[i] for i in np.flatnonzero(self.get("sumKey")[fleet]))
            return SumFleet(name, table, members, **errors).over(table.years, ages)
        own: Settings = {field: self._biology(key, fleet) for field, key in _BY_FLEET.items()}
        if (landed := own["landed_fraction"]) and (landed.values > 1).any():
            self.notes.append(f"The landed fraction of {name} is above 1 in places, and cut to 1.")
            own["landed_fraction"] = landed.replace(values=np.minimum(landed.values, 1))
        return Fleet(name, table, **own, **errors).over(table.years, ages)

    def _observations(self, fleet: int, rows: np.ndarray) -> tuple[Table, Settings]:
        """A fleet's table, with its weights and known correlations."""
        where = f"{self.where}, fleet {self.names[fleet]}"
        year, age = self.aux[rows, 0].astype(int), self.aux[rows, 2].astype(int)
        years, ages = year_range(int(year.min()), int(year.max()), where), range(0)
        if self.types[fleet] != AGELESS:
            oldest = max(age.max(), self.setting("maxAgePerFleet", fleet, 0))
            ages = age_range(int(age.min()), int(oldest), where)
        at = year - years.start, (age - ages.start) * bool(ages)
        if len(set(zip(*at))) < len(year):
            raise InputError(f"{where} has two observations of one cell, which is not supported.")
        values, weights = np.full((2, len(years), len(ages) or 1), np.nan)
        values[at] = np.exp(self.logs[rows])
        if (given := self.get("weight")).size:
            weights[at] = given[rows]
        table = Table(years, ages, values, source=where)
        matrices = [item.numbers() for _, item in fitted(self.fit, "corList").items()]
        keys = zip(self.years, self.get("idxCor")[fleet]) if matrices else ()
        known = {y: matrices[int(key)] for y, key in keys if key >= 0 and y in years}
        return table, {"observation_weights": usable_weights(weights, table), "correlations": known}
