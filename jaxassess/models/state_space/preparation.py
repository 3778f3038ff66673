"""The stock as the state-space model sees it: its ages, plus groups, unfished ages and gaps."""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from jaxassess.data.arrays import Series, StockData
from jaxassess.data.reshape import on_ages
from jaxassess.data.series import Fleet, SumFleet, Survey
from jaxassess.data.stock import Stock
from jaxassess.data.validate import BIOLOGY
from jaxassess.errors import InputError, Problems, listing, spans
from jaxassess.models.ages import age_range, for_series, groups_for, named_groups, require_series
from jaxassess.models.state_space import design
from jaxassess.models.state_space.design import TOTALS, PreparedData
from jaxassess.models.state_space.options import BIOMASS, Options
from jaxassess.models.zeros import apply_zero_policy

S = TypeVar("S", Fleet, Survey, SumFleet)


def prepare(options: Options, stock: Stock) -> tuple[PreparedData, list[str]]:
    """The data to fit, and a note on everything assumed or left out."""
    _require_names(options, stock)
    stock, notes = _apply_options(options, stock)
    data, aligned = options.align(stock, options.biology or ())
    notes += aligned
    unfished = {fleet.name: _unfished(options, fleet, notes) for fleet in data.fleets}
    by_fleet = tuple(unfished.values())
    idle = _idle(options, data, by_fleet, notes) if options.zeros == "omit" else None
    blank = [_unfished_columns(series, unfished) for series in data.series]

    # Unfished ages are neither zeros nor gaps, so they are hidden from the policy on those.
    observed = [~np.isnan(s.values).all(axis=1, keepdims=True) for s in data.series]
    data = _set_to(1.0, [cells & years for cells, years in zip(blank, observed)], data)
    data, zeros = apply_zero_policy(data, options.zeros, options.positive_series(data))
    data = _set_to(np.nan, blank, data)

    if idle is not None:
        blank[: len(idle)] = [cells | still for cells, still in zip(blank, idle)]
    given = {series.name: series for series in stock.series}
    imputed = tuple(_gaps(options, s, given[s.name], b, data) for s, b in zip(data.series, blank))
    fields = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    facts = {"unfished": by_fleet, "unseen": _unseen(data), "imputed": imputed, "idle": idle}
    return PreparedData(**fields, **facts), notes + zeros  # type: ignore[arg-type]


def _set_to(value: float, cells: list[np.ndarray], data: StockData) -> StockData:
    if not any(own.any() for own in cells):
        return data
    return data.with_values([np.where(own, value, s.values) for s, own in zip(data.series, cells)])


def _require_names(options: Options, stock: Stock) -> None:
    """Refuse an option that names, or could only apply to, what the stock does not have."""
    fleets, tables = [fleet.name for fleet in stock.fleets], list(options.biology or ())
    aged = [s.name for s in stock.surveys if s.kind == "numbers"]
    indices = {s.name: _kind(options, s) for s in stock.surveys if s.kind != "numbers"}
    surveys = aged + [name for name, kind in indices.items() if kind not in TOTALS]
    tables += [f"catch_weight.{name}" for name in fleets if "catch_weight" in tables]
    weighted = [series.name for series in stock.series if series.observation_weights]
    fishing = ("f_states", "f_sd", "f_correlation", "f_heavy_tails", "unfished", "catch_scaling")
    errors = ("observation_sd", "errors", "error_gaps", "variance_link", "extra_sd", "heavy_tails")
    with Problems() as problems:
        for names, what, subjects in (
            (fleets, "fleet", fishing),
            (surveys, "survey", ("catchability", "catchability_power")),
            (fleets + surveys, "series", errors),
            (fleets + aged, "series", ("likelihood",)),
            (aged, "survey", ("survey_plus_group",)),
            (list(indices), "survey", ("biomass",)),
            (weighted, "series with observation weights", ("known_variances",)),
            (tables, "table in the option biology", ("biology_mean", "biology_plus_group")),
            ([t for t in tables if t != "maturity"], "table in biology", ("biology_sd",)),
        ):
            for option in subjects:
                value = getattr(options, option)
                if value and not names and not isinstance(value, Mapping):
                    problems.add(f"{option} applies to no {what} of this stock. Remove it.")
                problems.attempt(require_series, value, names, option)
        held = {"catch_weight": all(fleet.weight for fleet in stock.fleets)}
        if lacking := [t for t in options.biology or () if not held.get(t, getattr(stock, t, 0))]:
            problems.add(
                f"biology: the stock has no {listing(lacking)} to estimate. Add that table."
            )


def _kind(options: Options, survey: Survey) -> str:
    return BIOMASS.get(for_series(options.biomass, survey.name, ""), survey.kind)


def _apply_options(options: Options, stock: Stock) -> tuple[Stock, list[str]]:
    """The stock with the options that overrule what its files say."""

    def changed(series: S) -> S:
        fields: dict[str, object] = {}
        weights, known = series.observation_weights, series.variances
        if weights and for_series(options.known_variances, series.name, False):
            values = weights.values if known is None else np.fmax(weights.values, known.values)
            fields = {"observation_weights": None, "variances": weights.replace(values=values)}
        if isinstance(series, Survey) and series.kind == "numbers":
            plus = for_series(options.survey_plus_group, series.name, series.plus_group)
            fields |= {} if plus is series.plus_group else {"plus_group": plus}
        elif isinstance(series, Survey) and (kind := _kind(options, series)) != series.kind:
            fields["kind"] = kind
        return series.replace(**fields) if fields else series

    plus_group = stock.plus_group if options.plus_group is None else bool(options.plus_group)
    notes = []
    if plus_group != stock.plus_group:
        notes.append(f"The oldest age is {'' if plus_group else 'not '}taken as a plus group.")
    groups = {n: [*map(changed, getattr(stock, n))] for n in ("fleets", "surveys", "sum_fleets")}
    if notes or {id(s) for own in groups.values() for s in own} != set(map(id, stock.series)):
        stock = stock.replace(plus_group=plus_group, **groups)
    if options.ages is not None:
        reach = stock.ages.stop if "+" in str(options.ages) else 10**4
        stock = _on_ages(stock, age_range(options.ages, range(reach), "ages"), notes)
    return stock, notes


def _on_ages(stock: Stock, ages: range, notes: list[str]) -> Stock:
    """The stock on `ages`. Older fish join its plus group, if it has one."""
    if len(ages) < 2:
        raise InputError(f"ages names only age {ages[0]}. Give the youngest and the oldest.")
    if ages[-1] not in stock.ages[1:]:
        raise InputError(
            f"ages: the catch has ages {spans(stock.ages)}, so the oldest cannot be {ages[-1]}. "
            f"Choose from {spans(stock.ages[1:])}."
        )
    for name, (what, _) in BIOLOGY.items():
        table = getattr(stock, name)
        short = table is not None and ages.start < min(table.ages.start, stock.ages.start)
        if short and np.any(np.abs(np.diff(table.values)) > 0):  # one value for all ages carries on
            raise InputError(
                f"ages: the {what} starts at age {table.ages.start}, not {ages.start}. Extend "
                "that table, or start from an older age."
            )
    if stock.plus_group and ages.stop < stock.ages.stop:
        known, stock = len(stock.notes), stock.with_plus_group(ages[-1])
        notes += stock.notes[known:]
    if outside := [age for age in stock.ages if age not in ages]:
        notes.append(f"Catches at age {spans(outside)} are left out, by the option ages.")
    return on_ages(stock, ages)


def _unfished(options: Options, fleet: Series, notes: list[str]) -> tuple[int, ...]:
    """The ages named unfished, and those whose F state would have no catch to inform it."""

    def groups(option: str) -> list[list[int]]:
        chosen = groups_for(getattr(options, option), fleet.name, [])
        return named_groups(chosen, fleet.ages, f"{option} of {fleet.name}")

    named = {age for group in groups("unfished") for age in group}
    caught = {age for age, column in zip(fleet.ages, fleet.values.T) if (column > 0).any()}
    if lost := named & caught:
        notes.append(f"{fleet.name}: catches at the unfished age {spans(lost)} are left out.")
    caught -= named
    if not caught:
        raise InputError(
            f"{fleet.name} has no positive catch at any fished age. Remove the fleet, or correct "
            "its catches or the option unfished."
        )
    tied = {age for group in groups("f_states") if caught.intersection(group) for age in group}
    if empty := set(fleet.ages) - named - caught - tied:
        notes.append(
            f"{fleet.name}: no catch at age {spans(empty)} in any year, so F is zero there. If "
            "these catches are only unknown, group the ages with others in f_states."
        )
    return tuple(sorted(named | empty))


def _idle(
    options: Options, data: StockData, unfished: tuple[tuple[int, ...], ...], notes: list[str]
) -> np.ndarray | None:
    """The cells in which a fleet caught nothing while another fished; None with one fleet.

    Left free, F in such cells invents catches, and can give the states several modes.
    """
    fished = np.array([~np.isin(data.ages, ages) for ages in unfished])[:, None, :]
    catches = np.where(fished, [fleet.values for fleet in data.fleets], np.nan)
    idle = (catches == 0) & (catches > 0).any(axis=0) & (options.fleet_zeros == "unfished")
    for fleet, own, still in zip(data.fleets, catches, idle):
        if still.any():
            notes.append(
                f"{fleet.name}: F is zero in the {still.sum()} cells where its catch is zero and "
                "another fleet's is not. If those catches are unknown, set fleet_zeros = 'unknown'."
            )
        closed = (own == 0).any(axis=1) & ~((own > 0) | still).any(axis=1)
        if closed.any():
            notes.append(
                f"{fleet.name}: the catch is zero in {spans(np.array(data.years)[closed])}, which "
                "counts as unknown, so F is not zero then. If there was no fishing, set those "
                "catches to a small number."
            )
    return idle if len(data.fleets) > 1 else None


def _unseen(data: StockData) -> tuple[int, ...]:
    """The first year's ages, above the youngest, that no later cell of their cohort shows."""
    seen = np.zeros((len(data.years), len(data.ages)), dtype=bool)
    for series in data.series:
        if series.ages:
            seen[:, data.columns(series.ages)] |= series.values > 0
    if data.plus_group:
        seen[1:, -1] = False  # a mixture of cohorts, which bounds none of them from below
    return tuple(age for i, age in enumerate(data.ages) if i and not seen.diagonal(i).any())


def _unfished_columns(series: Series, unfished: dict[str, tuple[int, ...]]) -> np.ndarray:
    """The ages of a catch, or of a sum of catches, at which no fleet has an F."""
    if not (fleets := (series.name,) if series.kind == "catch" else series.members):
        return np.zeros(series.values.shape[1], bool)
    return np.all([np.isin(series.ages, unfished[name]) for name in fleets], axis=0)


def _gaps(
    options: Options,
    series: Series,
    given: Fleet | Survey | SumFleet,
    unfished: np.ndarray,
    data: StockData,
) -> tuple[int, ...]:
    """The missing cells of a series' own table, if they are to be states.

    Normal errors of a given variance are integrated out exactly. For any others this follows SAM,
    whose Laplace approximation takes in every missing observation.
    """
    shaped = design.has_log_ratios(options, series) or design.tail_share(options, series)
    if not (shaped or series.kind in TOTALS or design.link_groups(options, series, data).labels):
        return ()
    table = given.observations
    within = np.isin(data.years, table.years)[:, None] & ~unfished
    within &= np.isin(series.ages, table.ages) if series.ages else True
    return tuple(np.flatnonzero(within & np.isnan(series.values)).tolist())
