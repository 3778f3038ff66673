"""The options resolved against a stock's labels: which parameter and state each age takes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.errors import InputError
from jaxassess.models.ages import (
    AgeGroups,
    Grouping,
    age_label,
    ages_in,
    for_series,
    group_ages,
    named_groups,
)
from jaxassess.models.model import Values
from jaxassess.models.state_space.errors import ERRORS, Autoregressive, Errors
from jaxassess.models.state_space.fishing import FISHING, Fishing
from jaxassess.models.state_space.options import Options, part


class FleetDesign(NamedTuple):
    """One fleet's F process. `states` groups the ages, and `sd` groups the states."""

    name: str
    states: Grouping
    sd: Grouping
    process: Fishing


def fleet_designs(options: Options, data: StockData) -> list[FleetDesign]:
    """The F process of each fleet."""
    designs = []
    for fleet, unfished in zip(data.fleets, data.unfished):  # type: ignore[attr-defined]
        name, fished = fleet.name, [age for age in data.ages if age not in unfished]
        chosen = for_series(options.f_states, name, [age_label(fished[-2:])])
        states = _within(named_groups(chosen, data.ages, f"f_states of {name}"), fished)
        if others := [[age] for age in fished if not any(age in state for state in states)]:
            states = sorted(states + others)

        by_age = group_ages(for_series(options.f_sd, name, "all"), data.ages, f"f_sd of {name}")
        _, index = np.unique([by_age.index[s[0] - data.ages.start] for s in states], False, True)
        labels = tuple(
            age_label(age for state, own in zip(states, index) if own == group for age in state)
            for group in range(index.max() + 1)
        )
        correlation = for_series(options.f_correlation, name, "power")
        if len(states) == 1 and isinstance(correlation, str):
            correlation = "independent"
        grouping, sd = Grouping.of(states, data.ages), Grouping(index, labels)
        designs.append(FleetDesign(name, grouping, sd, part(correlation, FISHING)))
    return designs


def process_groups(options: Options, data: StockData) -> Grouping:
    """The ages that share a process sd. The youngest age's is that of recruitment."""
    groups = [f"{data.ages[1]}+"] if options.process_sd is None else options.process_sd
    return group_ages(groups, data.ages, "process_sd")


def sd_groups(options: Options, series: Series, data: StockData) -> Grouping:
    """The ages of a series that share an observation sd."""
    return _series_groups(options, "observation_sd", "all", series.name, series.ages, data)


def catchability_groups(options: Options, survey: Series, data: StockData) -> Grouping:
    """The ages of a survey that share a catchability."""
    default = [age_label(survey.ages[-2:])] if survey.ages else "all"
    return _series_groups(options, "catchability", default, survey.name, survey.ages, data)


def power_groups(options: Options, survey: Series, data: StockData) -> Grouping:
    """The ages of a survey that share an estimated power. The others have none."""
    return _series_groups(options, "catchability_power", [], survey.name, survey.ages, data, False)


def errors_of(options: Options, series: Series, data: StockData) -> Errors:
    """The error structure of a series. With one column, the built-in ones are all independent."""
    choice = for_series(options.errors, series.name, "independent")
    if isinstance(choice, str) and len(series.ages) < 2:
        return Errors()
    if choice == "ar":
        gaps = _series_groups(options, "error_gaps", "all", series.name, series.ages[:-1], data)
        return Autoregressive(gaps.labels)
    return part(choice, ERRORS)


def scaling_groups(options: Options, fleet: Series, data: StockData) -> Grouping:
    """The cells of a catch that share a scale; here `index` is `[year, age]`."""
    blocks: Any = for_series(options.catch_scaling, fleet.name, [])
    if isinstance(blocks, str | Mapping) or not isinstance(blocks, Iterable):
        blocks = [blocks]
    option = f"catch_scaling of {fleet.name}"
    index, labels = np.full((len(data.years), len(data.ages)), -1), []
    for number, block in enumerate(blocks):
        when, colon, which = str(block).partition(":")
        years = ages_in(when, data.years, option, "years")
        ages = ages_in(which, data.ages, option) if colon else list(data.ages)
        cells = np.outer(np.isin(data.years, years), np.isin(data.ages, ages))
        if (index[cells] >= 0).any():
            raise InputError(f"{option}: {block!r} overlaps an earlier entry. Name each cell once.")
        index[cells] = number
        labels.append(age_label(years) + (f":{age_label(ages)}" if colon else ""))
    return Grouping(index, tuple(labels))


def spread(values: Array, index: np.ndarray, fill: float = 0.0) -> Array:
    """`values[..., index]`, with `fill` where the index is −1.

    Built from slices and broadcasts, whose derivatives are cheaper than those of a gather.
    """
    values, pieces, start = jnp.atleast_1d(values), [], 0
    while start < len(index):
        rest, first = index[start:], int(index[start])
        repeated = int(np.cumprod(rest == first).sum())
        rising = int(np.cumprod(rest == first + np.arange(len(rest))).sum())
        if first < 0:
            piece = jnp.full((*values.shape[:-1], repeated), fill)
        elif repeated > 1:
            piece = jnp.broadcast_to(values[..., first : first + 1], (*values.shape[:-1], repeated))
        else:
            piece = values[..., first : first + rising]
        pieces.append(piece)
        start += piece.shape[-1]
    return jnp.concatenate(pieces, axis=-1)


def qualified(values: Mapping[str, Any], series: str) -> dict[str, Any]:
    """A part's names as the fit knows them: `x` becomes `x.SERIES`, and `x[3]` `x.SERIES[3]`."""
    split = [(name.partition("["), value) for name, value in values.items()]
    return {f"{stem}.{series}{bracket}{rest}": value for (stem, bracket, rest), value in split}


def seen_by(p: Values, series: str) -> Values:
    """The parameters, with those of one series also under their bare names."""
    split = [(name.partition("."), value) for name, value in p.items()]
    return p | {stem: value for (stem, _, owner), value in split if owner == series}


def _series_groups(
    options: Options,
    option: str,
    default: AgeGroups,
    name: str,
    ages: range,
    data: StockData,
    others: bool = True,
) -> Grouping:
    """Groups given by name must fit the series. Those given once are cut to its ages."""
    given = getattr(options, option)
    groups, by_name = for_series(given, name, default), isinstance(given, Mapping)
    if not ages:
        whole = isinstance(groups, str) and groups in ("all", "each")
        if by_name and groups and not whole:
            raise InputError(f"{option}: {name} is a biomass index, with no ages. Give 'all'.")
        return Grouping(np.array([0]), ("",)) if whole or others else Grouping(np.array([-1]), ())
    if not by_name:
        groups = [age_label(g) for g in _within(named_groups(groups, data.ages, option), ages)]
    return group_ages(groups, ages, f"{option} of {name}", others=others)


def _within(groups: list[list[int]], ages: Sequence[int]) -> list[list[int]]:
    return [kept for group in groups if (kept := sorted(set(group) & set(ages)))]
