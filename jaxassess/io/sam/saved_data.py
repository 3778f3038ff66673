"""The data of a saved SAM fit, as a stock."""

from pathlib import Path

import numpy as np

from jaxassess.arguments import Settings
from jaxassess.data.series import Fleet, Kind, SumFleet, Survey
from jaxassess.data.stock import Stock, grouped
from jaxassess.data.table import NOT_USED, Table, age_range, year_range
from jaxassess.data.tags import Tags
from jaxassess.errors import InputError, Problems, listing
from jaxassess.io.sam.extras import usable_weights
from jaxassess.io.sam.rfile import Node
from jaxassess.io.text import MAX_SERIES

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


def fitted(fit: Node, name: str) -> Node:
    """An entry of the data or the configuration, as TMB got it if that is known."""
    return fit["obj"]["env"]["data"][name] or fit["data"][name] or fit["conf"][name]


def saved_stock(fit: Node, path: Path) -> Stock:
    """The stock that `fit` was fitted to."""
    return _Reader(fit, path).stock()


class _Reader:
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
            biology: Settings = {
                field: problems.attempt(self._biology, name) for field, name in _BIOLOGY.items()
            }
        plain = self.path.stem.lower() in ("fit", "model", ".rdata")
        return Stock(
            name=self.path.resolve().parent.name if plain else self.path.stem,
            tags=next((s for s in series if isinstance(s, Tags)), None),
            plus_group=bool(self.setting("maxAgePlusGroup", 0, 1)),
            notes=tuple(dict.fromkeys(self.notes)),
            **(biology | grouped(series)),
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
