"""The options resolved against a stock's labels: which parameter and state each age takes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import Series, StockData
from jaxassess.engine.parameters import pick
from jaxassess.errors import InputError, spans
from jaxassess.likelihoods.whitened import TailMixture
from jaxassess.models.ages import (
    AgeGroups,
    Grouping,
    age_label,
    ages_in,
    for_series,
    group_ages,
    groups_for,
    named_groups,
)
from jaxassess.models.state_space.errors import ERRORS, Autoregressive, Errors
from jaxassess.models.state_space.fishing import FISHING, CommonInOrder, Fishing
from jaxassess.models.state_space.options import Options, part
from jaxassess.models.state_space.process import HeavyNoise, Noise

T = TypeVar("T")
# Series whose level and errors follow from the fleets', so that they have no parameters.
TOTALS = ("sum", "total_catch", "total_landings")


class PreparedData(StockData):
    """With the facts about the whole data set that shape the model, and that a refit keeps.

    - `unfished` holds each fleet's ages without F, and `idle` marks any further cells without.
    - `unseen` holds the first year's ages whose cohorts are never observed.
    - `imputed` holds, for each series, the missing cells that are states, counted row by row.
    """

    unfished: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    unseen: tuple[int, ...] = eqx.field(static=True)
    imputed: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    idle: Bool[Array, "fleet year age"] | None

    def extended(self, years: int, average: int = 1) -> "PreparedData":
        longer = super().extended(years, average)
        if self.idle is None:
            return longer
        return eqx.tree_at(
            lambda d: d.idle, longer, np.pad(self.idle, [(0, 0), (0, years), (0, 0)])
        )


class FleetDesign(NamedTuple):
    """One fleet's F process. `states` groups the ages, and `sd` groups the states."""

    name: str
    states: Grouping
    sd: Grouping
    process: Fishing
    noise: Noise


def fleet_designs(options: Options, data: PreparedData) -> list[FleetDesign]:
    """The F process of each fleet."""
    designs = []
    for fleet, unfished in zip(data.fleets, data.unfished):
        name, fished = fleet.name, [age for age in data.ages if age not in unfished]
        chosen = groups_for(options.f_states, name, [age_label(fished[-2:])])
        states = _within(named_groups(chosen, data.ages, f"f_states of {name}"), fished)
        if others := [[age] for age in fished if not any(age in state for state in states)]:
            states = sorted(states + others)

        by_age = group_ages(groups_for(options.f_sd, name, "all"), data.ages, f"f_sd of {name}")
        _, index = np.unique([by_age.index[s[0] - data.ages.start] for s in states], False, True)
        labels = tuple(
            age_label(age for state, own in zip(states, index) if own == group for age in state)
            for group in range(index.max() + 1)
        )
        choice = cast("str | Fishing", for_series(options.f_correlation, name, "power"))
        if len(states) == 1 and choice in ("common", "power"):
            choice = "independent"
        share = for_series(options.f_heavy_tails, name, 0.0)
        process = CommonInOrder() if share and choice == "common" else part(choice, FISHING)
        noise = with_tails(process, np.full(len(states), share))
        sd = Grouping(index, labels) if process.uses_sd else Grouping(0 * index - 1, ())
        designs.append(FleetDesign(name, Grouping.of(states, data.ages), sd, process, noise))
    return designs


def with_tails(noise: Noise, share: np.ndarray) -> Noise:
    """`noise`, with that share of outliers in each state."""
    if not share.any():
        return noise
    if type(noise).sample is not Noise.sample and type(noise).colour is Noise.colour:
        raise InputError(
            f"{type(noise).__name__} has noise of its own, so it cannot take heavy tails. Remove "
            "those, or give it a colour method."
        )
    return HeavyNoise(noise, TailMixture(share))


def process_tails(options: Options, data: StockData) -> np.ndarray:
    """The share of outliers in the noise of log N at each age."""
    given, shares = options.process_heavy_tails or 0.0, np.zeros(len(data.ages))
    by_ages = given if isinstance(given, Mapping) else {f"{data.ages.start}+": given}
    for ages, share in zip(named_groups([*by_ages], data.ages, "process_heavy_tails"), by_ages):
        shares[np.isin(data.ages, ages)] = by_ages[share]
    return shares


def process_groups(options: Options, data: StockData) -> Grouping:
    """The ages that share a process sd. The youngest age's is that of recruitment."""
    groups = [f"{data.ages[1]}+"] if options.process_sd is None else options.process_sd
    return group_ages(groups, data.ages, "process_sd")


def recruitment_periods(options: Options, data: StockData) -> Grouping:
    """The years after the first, grouped between the breaks. A break ends its period."""
    years = data.years[1:]
    given = ages_in(options.recruitment_breaks, range(10**4), "recruitment_breaks", "years")
    breaks = sorted(set(given))
    if outside := [year for year in breaks if year not in years[:-1]]:
        raise InputError(
            f"recruitment_breaks: {spans(outside)} leaves a period with no recruits. Choose from "
            f"{spans(years[:-1])}."
        )
    index = np.searchsorted(breaks, years)
    return Grouping(index, tuple(age_label(np.array(years)[index == i]) for i in np.unique(index)))


def parent_years(data: StockData) -> np.ndarray:
    """For each year but the first, the row of the SSB that spawned its recruits."""
    return np.maximum(np.arange(1, len(data.years)) - data.ages.start, 0)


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


def link_groups(options: Options, series: Series, data: StockData) -> Grouping:
    """The ages of a series that share a link of variance to prediction. The others have none."""
    return _series_groups(options, "variance_link", [], series.name, series.ages, data, False)


def gap_groups(options: Options, series: Series, data: StockData) -> Grouping:
    """The ages of a series, but for its oldest, that share their correlation with the next."""
    return _series_groups(options, "error_gaps", "all", series.name, series.ages[:-1], data)


def errors_of(options: Options, series: Series, data: StockData) -> Errors:
    """The error structure of a series. With one column, the built-in ones are all independent."""
    choice = cast("str | Errors", for_series(options.errors, series.name, "independent"))
    if series.kind in TOTALS or (isinstance(choice, str) and len(series.ages) < 2):
        return Errors()
    if choice == "ar":
        return Autoregressive(gap_groups(options, series, data).labels)
    return part(choice, ERRORS)


def has_log_ratios(options: Options, series: Series) -> bool:
    """Whether a series has the logistic-normal likelihood, which takes two ages or more."""
    chosen = for_series(options.likelihood, series.name, "") == "logistic-normal"
    return chosen and len(series.ages) > 1 and series.kind not in TOTALS


def tail_share(options: Options, series: Series) -> float:
    """The share of outliers among a series' errors."""
    return 0.0 if series.kind in TOTALS else for_series(options.heavy_tails, series.name, 0.0)


def scaling_groups(options: Options, fleet: Series, data: StockData) -> Grouping:
    """The cells of a catch that share a scale; here `index` is `[year, age]`."""
    return _cell_groups(options, "catch_scaling", fleet, data)


def extra_groups(options: Options, series: Series, data: StockData) -> Grouping:
    """The cells of a series that share a factor on their sd; here `index` is `[year, age]`."""
    return _cell_groups(options, "extra_sd", series, data)


def _cell_groups(options: Options, option: str, series: Series, data: StockData) -> Grouping:
    blocks = groups_for(getattr(options, option), series.name, [])
    if isinstance(blocks, str | Mapping) or not isinstance(blocks, Iterable):
        blocks = [blocks]
    option = f"{option} of {series.name}"
    index, labels = np.full(series.values.shape, -1), []
    for number, block in enumerate(blocks):
        when, colon, which = str(block).partition(":")
        if colon and not series.ages:
            raise InputError(f"{option}: this index has no ages. Give {when!r} for {block!r}.")
        years = ages_in(when, data.years, option, "years")
        ages = ages_in(which, series.ages, option) if colon else []
        columns = [age - series.ages.start for age in ages] if colon else range(index.shape[1])
        cells = np.ix_([year - data.years.start for year in years], columns)
        if (index[cells] >= 0).any():
            raise InputError(f"{option}: {block!r} overlaps an earlier entry. Name each cell once.")
        index[cells] = number
        labels.append(age_label(years) + (f":{age_label(ages)}" if colon else ""))
    return Grouping(index, tuple(labels))


def by_group(p: Values, name: str, groups: Grouping, fill: float | None = None) -> Array:
    """Each age's or cell's value of a grouped parameter, or `fill` where it is in no group.

    The trace is the same for every grouping, even for none, so that regrouping compiles nothing.
    """
    return pick(p, name, groups.index, fill)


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


def qualified(values: Mapping[str, T], series: str) -> dict[str, T]:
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
        whole = isinstance(groups, str) and groups.lower() in ("all", "each")
        if by_name and groups and not whole:
            raise InputError(f"{option}: {name} is a biomass index, with no ages. Give 'all'.")
        return Grouping(np.array([0]), ("",)) if whole or others else Grouping(np.array([-1]), ())
    if not by_name:
        groups = [age_label(g) for g in _within(named_groups(groups, data.ages, option), ages)]
    return group_ages(groups, ages, f"{option} of {name}", others=others)


def _within(groups: list[list[int]], ages: Sequence[int]) -> list[list[int]]:
    return [kept for group in groups if (kept := sorted(set(group) & set(ages)))]
