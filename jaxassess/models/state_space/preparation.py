"""The stock as the state-space model sees it: its ages, plus groups and unfished ages."""

import dataclasses

import equinox as eqx
import numpy as np

from jaxassess.data.align import align
from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.data.stock import Fleet, Stock
from jaxassess.data.validate import BIOLOGY
from jaxassess.errors import InputError, spans
from jaxassess.models.ages import for_series, named_groups, require_series
from jaxassess.models.state_space.options import BIOMASS, Options
from jaxassess.models.zeros import apply_zero_policy


class PreparedData(StockData):
    """With the facts about the whole data set that shape the model, and that a refit keeps.

    `unfished` holds each fleet's ages without F. `unseen` holds the first year's ages whose
    cohorts are never observed. `idle`, `[fleet, year, age]`, marks any further cells without F.
    """

    unfished: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    unseen: tuple[int, ...] = eqx.field(static=True)
    idle: Array | None


def prepare(options: Options, stock: Stock) -> tuple[PreparedData, list[str]]:
    """The data to fit, and a note on everything assumed or left out."""
    _require_names(options, stock)
    stock, notes = _apply_options(options, stock)
    data, aligned = align(stock)
    notes += aligned
    unfished = tuple(_unfished(options, fleet, notes) for fleet in data.fleets)
    idle = _idle(options, data, unfished, notes) if options.zeros == "omit" else None
    blank = [np.isin(data.ages, ages) for ages in unfished] + [False] * len(data.surveys)

    # Unfished ages are neither zeros nor gaps, so they are hidden from the policy on those.
    hidden = [
        np.where(cells & ~np.isnan(s.values).all(axis=1, keepdims=True), 1.0, s.values)
        for s, cells in zip(data.series, blank)
    ]
    data = data.with_values(hidden)
    data, zeros = apply_zero_policy(data, options.zeros, options.positive_series(data))
    data = data.with_values([np.where(b, np.nan, s.values) for s, b in zip(data.series, blank)])
    fields = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    prepared = PreparedData(**fields, unfished=unfished, unseen=_unseen(data), idle=idle)
    return prepared, notes + zeros


def _require_names(options: Options, stock: Stock) -> None:
    fleets, surveys = [f.name for f in stock.fleets], [s.name for s in stock.surveys]
    for names, subjects in (
        (fleets, ("f_states", "f_sd", "f_correlation", "unfished", "catch_scaling")),
        (surveys, ("catchability", "catchability_power")),
        (fleets + surveys, ("observation_sd", "errors", "error_gaps")),
        ([s.name for s in stock.surveys if s.kind == "numbers"], ("survey_plus_group",)),
        ([s.name for s in stock.surveys if s.kind != "numbers"], ("biomass",)),
    ):
        for option in subjects:
            value = getattr(options, option)
            require_series(value, names, option)
            if value and not names:
                raise InputError(f"{option} applies to no survey of this stock. Remove it.")


def _apply_options(options: Options, stock: Stock) -> tuple[Stock, list[str]]:
    """The stock with the options that overrule what its files say."""
    surveys = tuple(
        dataclasses.replace(
            s, plus_group=for_series(options.survey_plus_group, s.name, s.plus_group)
        )
        if s.kind == "numbers"
        else dataclasses.replace(
            s, kind=BIOMASS.get(for_series(options.biomass, s.name, ""), s.kind)
        )
        for s in stock.surveys
    )
    plus_group = stock.plus_group if options.plus_group is None else bool(options.plus_group)
    notes = []
    if plus_group != stock.plus_group:
        notes.append(f"The oldest age is {'' if plus_group else 'not '}taken as a plus group.")
    stock = stock.replace(surveys=surveys, plus_group=plus_group)
    if options.ages is not None:
        stock = _on_ages(stock, range(options.ages[0], options.ages[1] + 1), notes)
    return stock, notes


def _on_ages(stock: Stock, ages: range, notes: list[str]) -> Stock:
    """The stock on `ages`. Older fish join its plus group, if it has one."""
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
    return stock.replace(
        fleets=[Fleet(f.name, f.catch.over(f.catch.years, ages), f.weight) for f in stock.fleets]
    )


def _unfished(options: Options, fleet: Series, notes: list[str]) -> tuple[int, ...]:
    """The ages named unfished, and those whose F state would have no catch to inform it."""

    def groups(option: str) -> list[list[int]]:
        chosen = for_series(getattr(options, option), fleet.name, [])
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
