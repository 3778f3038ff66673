"""A `StateSpace` model as SAM's configuration, and its fixed parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxassess.data.arrays import Series
from jaxassess.data.stock import Stock
from jaxassess.engine.constraints import constrain
from jaxassess.engine.parameters import Layout
from jaxassess.errors import InputError, listing
from jaxassess.io.sam import codes
from jaxassess.io.sam.entries import entries_text
from jaxassess.models.ages import Grouping, for_series
from jaxassess.models.model import Model
from jaxassess.models.state_space import biology, design
from jaxassess.models.state_space.design import TOTALS, PreparedData
from jaxassess.models.state_space.model import StateSpace
from jaxassess.models.state_space.options import BIOMASS, settings

K = TypeVar("K")
Groups = Callable[[StateSpace, Series, PreparedData], Grouping]
# The parameters whose keys are in the configuration, so that they can be shared there.
_KEYED = (
    *("logFpar", "logQpow", "logSdLogFsta", "logSdLogN", "logSdLogObs", "transfIRARdist"),
    *("logScale", "predVarObs", "logXtraSd", "meanLog", "logSdLogSW", "logSdLogCW", "logSdLogNM"),
)


def sam_config_files(model: Model, stock: Stock) -> dict[str, str]:
    """The text of `model.cfg`, and of `fixed.csv` if the model holds any parameter fixed.

    A model that SAM cannot fit is refused, with all the reasons.
    """
    if type(model) is not StateSpace:
        raise InputError(f"SAM can fit only StateSpace, not {model.label}. Write the stock alone.")
    data, _ = model.prepare(stock)
    model.check(data)
    _refuse([*_beyond_sam(model, data, stock)])
    writer = _Writer(model, data, stock)
    text, fixed = entries_text(writer.entries()), writer.fixed()
    _refuse(writer.lacking)
    remarks = [f"Rows are {listing(writer.names, 100)}, and columns are ages."]
    remarks += ["Pass the values in fixed.csv to sam.fit, in its parameters and map."] * bool(fixed)
    remarks += [f"The bounds of {listing(model.bounds)} are not here."] * bool(model.bounds)
    remarks += ["SAM has no prior for the first year's unobserved cohorts."] * bool(data.unseen)
    files = {"model.cfg": "".join(f"# {' '.join(line.split())}\n" for line in remarks) + text}
    if fixed:
        rows = (f"{name},{index},{value!r}\n" for (name, index), value in fixed.items())
        files["fixed.csv"] = "parameter,index,value\n" + "".join(rows)
    return files


def _refuse(lacking: list[str]) -> None:
    if lacking:
        raise InputError(
            f"SAM's configuration cannot hold {'; '.join(dict.fromkeys(lacking))}. Write a model "
            "without that."
        )


def _beyond_sam(model: StateSpace, data: PreparedData, stock: Stock) -> Iterator[str]:
    for option in ("recruitment", "survival", "f_correlation", "errors"):
        for value in settings(getattr(model, option)):
            if not isinstance(value, str) or value == "year-effect":
                yield f"{option} = {value if isinstance(value, str) else type(value).__name__}"
    if not set(stock.ages) <= set(data.ages):
        yield "fewer ages than the stock has (use stock.truncate(ages=...) instead)"
    if not isinstance(model.zeros, str):
        yield "zeros that are replaced by a number"
    if data.idle is not None and np.any(data.idle):
        yield "a fleet with no F where its catch is zero (set fleet_zeros = 'unknown')"
    fleets = design.fleet_designs(model, data)
    tails = {for_series(model.f_heavy_tails, fleet.name, 0.0) for fleet in fleets}
    if not all(fleet.process.uses_sd for fleet in fleets) and (len(fleets) > 1 or any(tails)):
        yield "separable F with several fleets or with heavy tails"
    if len(tails) > 1:
        yield "f_heavy_tails that differ among fleets"
    for series in data.series:
        if series.observation_weights is not None and series.variances is not None:
            yield f"both weights and known variances in {series.name}"
        if series.ages or series.kind in TOTALS:
            continue
        cells = (
            groups(model, series, data) for groups in (design.link_groups, design.extra_groups)
        )
        if design.tail_share(model, series) or any(groups.labels for groups in cells):
            yield f"heavy_tails, variance_link or extra_sd for {series.name}, which has no ages"
        if series.kind in codes.UNPOWERED and design.power_groups(model, series, data).labels:
            yield f"a catchability_power for {series.name}"


class _Writer:
    """Numbers our parameters as SAM's keys, from 0, with one key for all that are shared."""

    def __init__(self, model: StateSpace, data: PreparedData, stock: Stock) -> None:
        self.model, self.data, self.lacking = model, data, list[str]()
        self.names = [series.name for series in stock.series] + ["tags"] * bool(stock.tags)
        self.series = {series.name: series for series in data.series}
        parameters = model.parameters(data)
        layout = Layout(parameters)
        found = constrain(layout, parameters, model.fixed, {}, {}, model.shared)[1]
        self.held = {n: float(v) for n, v in zip(layout.names, found.held) if not np.isnan(v)}
        source = dict(zip(layout.names, np.asarray(found.source).tolist()))
        self.elements: dict[str, tuple[str, int]] = {}
        owner: dict[int, str] = {}
        for sam, names in codes.elements(model, data).items():
            keys: dict[int, int] = {}
            for name in names:
                if sam == "logFpar" and self.held.get(name) == 1:
                    continue  # an absolute index has no key
                twice = source[name] in keys and not sam.startswith(_KEYED)
                if twice or owner.setdefault(source[name], sam) != sam:
                    self.lacking.append(f"{name} shared with {layout.names[source[name]]}")
                self.elements[name] = sam, keys.setdefault(source[name], len(keys))

    def fixed(self) -> dict[tuple[str, int], float]:
        """By SAM's name and index, on SAM's scale."""
        rows = codes.unstructured_rows(self.model, self.data)
        held, partial = codes.by_rows(self.held, rows, codes.triangular_row)
        self.lacking += [f"{name} fixed without the others of its older age" for name in partial]
        with np.errstate(divide="ignore"):
            values = {
                self.elements[name]: codes.scale(self.model, name).sams(np.float64(value))
                for name, value in held.items()
                if name in self.elements
            }
        return {key: float(np.nan_to_num(v, posinf=40, neginf=-40)) for key, v in values.items()}

    def entries(self) -> dict[str, ArrayLike]:
        """Every entry of SAM 0.12.0 that the model sets."""
        model, data, fbar = self.model, self.data, self.model.fbar_range(self.data)
        fleets = design.fleet_designs(model, data)
        states, f_sd, count = self._blank(), self._blank(), 0
        for row, fleet in enumerate(fleets):
            fished = fleet.states.index >= 0
            states[row] = np.where(fished, fleet.states.index + count, -1)
            by_state = self._keys(f"f_sd.{fleet.name}", fleet.sd)
            f_sd[row] = np.where(fished, by_state[fleet.states.index], -1)
            count += len(fleet.states.labels)
        correlations = [for_series(model.f_correlation, fleet.name, "power") for fleet in fleets]
        single = [len(fleet.states.labels) == 1 and fleet.process.uses_sd for fleet in fleets]
        own = {name: s for name, s in self.series.items() if s.kind not in TOTALS}
        aged = {name: s for name, s in own.items() if len(s.ages) > 1}
        errors = {n: for_series(model.errors, n, "independent") for n in aged}
        ratios = {n: "ALN" for n, s in aged.items() if design.has_log_ratios(model, s)}
        kinds = {BIOMASS.get(kind): code for code, kind in codes.BIOMASS.items()}
        breaks = design.recruitment_periods(model, data) if model.recruitment_breaks else None
        years, scales = self._scaling()
        entries: dict[str, ArrayLike] = {
            "minAge": data.ages[0],
            "maxAge": data.ages[-1],
            "maxAgePlusGroup": self._each({n: self._plus(n) for n in self.series}, 0),
            "keyLogFsta": states,
            "corFlag": [
                0 if one else _code(codes.F_CORRELATION, c) for c, one in zip(correlations, single)
            ],
            "keyLogFpar": self._by_age("q", design.catchability_groups, data.surveys),
            "keyQpow": self._by_age("q_power", design.power_groups, data.surveys),
            "keyVarF": f_sd,
            "keyVarLogN": self._keys("process_sd", design.process_groups(model, data)),
            "keyVarObs": self._by_age("observation_sd", design.sd_groups, data.series),
            "obsCorStruct": self._each(
                {n: _code(codes.ERRORS, e) for n, e in errors.items()}, "ID"
            ),
            "keyCorObs": self._gaps([aged[name] for name in errors if errors[name] == "ar"]),
            "stockRecruitmentModelCode": _code(
                {c: r[0] for c, r in codes.RECRUITMENT.items()}, model.recruitment
            ),
            "noScaledYears": len(years),
            "keyScaledYears": years,
            "keyParScaledYA": scales,
            "fbarRange": [fbar[0], fbar[-1]],
            "keyBiomassTreat": self._each(
                {n: kinds.get(s.kind, -1) for n, s in self.series.items()}, -1
            ),
            "obsLikelihoodFlag": self._each(ratios, "LN"),
            "fixVarToWeight": self._each(
                {n: int(s.variances is not None) for n, s in self.series.items()}, 0
            ),
            "fracMixF": for_series(model.f_heavy_tails, fleets[0].name, 0.0),
            "fracMixN": design.process_tails(model, data),
            "fracMixObs": self._each({n: design.tail_share(model, s) for n, s in own.items()}, 0.0),
            "constRecBreaks": [years[-1] for years in breaks.members(data.years[1:])[:-1]]
            if breaks
            else [],
            "predVarObsLink": self._by_age("variance_power", design.link_groups, data.series),
            "keyXtraSd": [*self._extra_sd()],
        }
        return entries | self._fields()

    def _keys(self, stem: str, groups: Grouping) -> np.ndarray:
        """The key of each age or cell of a grouping, or −1."""
        names = [stem + f"[{label}]" * bool(label) for label in groups.labels]
        keys = [self.elements.get(name, ("", -1))[1] for name in names]
        return np.array([*keys, -1])[groups.index]

    def _blank(self) -> np.ndarray:
        return np.full((len(self.names), len(self.data.ages)), -1)

    def _each(self, values: Mapping[str, K], others: K) -> list[K]:
        return [values.get(name, others) for name in self.names]

    def _plus(self, name: str) -> int:
        """SAM wants a series that reaches the oldest age to agree with the catch."""
        series = self.series[name]
        oldest = self.data.ages[-1] in series.ages
        return int(self.data.plus_group if oldest else series.plus_group and bool(series.ages))

    def _by_age(self, family: str, groups: Groups, subjects: Sequence[Series]) -> np.ndarray:
        matrix = self._blank()
        for series in (s for s in subjects if s.kind not in TOTALS):
            columns = self.data.columns(series.ages or self.data.ages[:1])
            keys = self._keys(f"{family}.{series.name}", groups(self.model, series, self.data))
            matrix[self.names.index(series.name), columns] = keys
        return matrix

    def _gaps(self, subjects: Sequence[Series]) -> np.ndarray:
        matrix = self._blank()[:, 1:]
        for series in subjects:
            gaps = design.gap_groups(self.model, series, self.data)
            keys = self._keys(f"error_correlation.{series.name}", gaps)
            matrix[self.names.index(series.name), self.data.columns(series.ages[:-1])] = keys
        return matrix

    def _scaling(self) -> tuple[np.ndarray, np.ndarray]:
        first, *others = (
            self._keys(f"catch_scale.{f.name}", design.scaling_groups(self.model, f, self.data))
            for f in self.data.fleets
        )
        if any((keys != first).any() for keys in others):
            self.lacking.append("catch scales that are not shared by all fleets")
        scaled = (first >= 0).any(axis=1)
        return np.array(self.data.years)[scaled], first[scaled]

    def _extra_sd(self) -> Iterator[list[int]]:
        for name, series in self.series.items():
            keys = self._keys(
                f"extra_sd.{name}", design.extra_groups(self.model, series, self.data)
            )
            for row, column in np.argwhere(keys >= 0):
                fleet, key = self.names.index(name) + 1, keys[row, column]
                yield [fleet, self.data.years[row], series.ages[column], key]

    def _fields(self) -> dict[str, ArrayLike]:
        entries: dict[str, ArrayLike] = {}
        for table, sam in codes.TABLES.items():
            own = [f for f in biology.fields(self.model, self.data) if f.table.startswith(table)]
            own.sort(key=lambda f: self.names.index(n) if (n := f.table.partition(".")[2]) else 0)
            if len(plus := {field.process.plus_group for field in own}) > 1:
                self.lacking.append("biology_plus_group for only some fleets")
            entries[sam.model] = 1 + any(plus) if own else 0
            if own:
                entries[sam.mean_keys] = [self._keys(f"{f.states}.mean", f.means) for f in own]
            if own and sam.sd_keys:
                entries[sam.sd_keys] = [self._keys(f"measurement_sd.{f.table}", f.sd) for f in own]
        return entries


def _code(known: Mapping[K, object], meaning: object) -> K:
    return next(code for code, own in known.items() if own == meaning)
