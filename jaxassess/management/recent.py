"""Where a fit ends, and the recent fishing pattern and biology that carry on from there."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxassess.arguments import Settings, by_age, whole
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import Series, StockData
from jaxassess.dynamics.projection import Conditions
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.errors import InputError, Problems, choose, spans
from jaxassess.management.years import Window, last_observed, require_known, rows, window
from jaxassess.models.fit import Fit

Assumed = Mapping[str, float | Sequence[float] | Mapping[int, float]] | None  # values by age
Years = Bool[Array, " year"]
BIOLOGY = ("stock_weight", "maturity", "natural_mortality")
SPLIT = ("landed_fraction", "landings_weight", "discards_weight")
ASSUMABLE = ("selectivity", "catch_weight", *BIOLOGY, *SPLIT)


class Recent(eqx.Module):
    """The years that a projection rests on, and whatever the user assumes in their place.

    The years come from the observations, not the grid, so they move with a retrospective peel.
    `last_numbers` is later than `last_catch` when a survey gives numbers beyond the catch.
    A projection starts from the numbers of `base_year` and the F of `f_year`. `measured` says,
    for each assumed table of biology, which of its cells the stock has a value for.
    """

    last_catch: int = eqx.field(static=True)
    last_numbers: int = eqx.field(static=True)
    base_year: int = eqx.field(static=True)
    f_year: int = eqx.field(static=True)
    selectivity_years: range = eqx.field(static=True)
    biology_years: range = eqx.field(static=True)
    fbar_ages: range = eqx.field(static=True)
    assumed: Values
    measured: Values

    @classmethod
    def of(
        cls,
        fit: Fit,
        selectivity_years: Window,
        biology_years: Window,
        assume: Assumed,
        base_year: int | None = None,
    ) -> Self:
        """Find the end of `fit`, and check the options against it."""
        data, trajectory = fit.data, fit.trajectory
        if data.stock_weight is None and any(fleet.weight is None for fleet in data.fleets):
            raise InputError(
                "The stock has no weights at age, so it has no catch in weight and no SSB. "
                "Give it stock weights and maturity."
            )
        last_catch, last_seen = last_observed(data.fleets, data), last_observed(data.series, data)
        known = np.isfinite(trajectory.numbers[last_seen - data.years.start]).all()
        last_numbers, f_year = last_seen if known else last_catch, last_catch
        if base_year is not None:
            if not last_catch <= whole(base_year, "base_year") <= last_numbers:
                raise InputError(
                    f"base_year={base_year} should be from the last year with a catch to the last "
                    f"with numbers: {spans(range(last_catch, last_numbers + 1))}. To start "
                    "earlier, fit stock.truncate(last=...)."
                )
            if np.isfinite(trajectory.fishing_mortality[base_year - data.years.start]).all():
                f_year = int(base_year)
        first = data.years.start
        with Problems() as problems:
            fished, past = range(first, f_year + 1), range(first, last_catch + 1)
            selected = problems.attempt(window, selectivity_years, fished, "selectivity_years")
            averaged = problems.attempt(window, biology_years, past, "biology_years")
            assumed = _assumed(assume, data.ages)
        assert selected and averaged
        tables = {name: getattr(fit.stock, name) for name in BIOLOGY if name in assumed}
        recent = cls(
            last_catch,
            last_numbers,
            last_numbers if base_year is None else int(base_year),
            f_year,
            selected,
            averaged,
            fit.model.fbar_range(data),
            assumed,
            {
                name: np.isfinite(table.on(data.years, data.ages))
                for name, table in tables.items()
                if table is not None
            },
        )
        recent._check(fit)
        return recent

    def _check(self, fit: Fit) -> None:
        trajectory, last = fit.trajectory, range(self.last_catch, self.last_catch + 1)
        require_known(fit, "numbers", trajectory.numbers, last)
        for years in (last, self.selectivity_years):
            require_known(fit, "fishing mortality", trajectory.fishing_mortality, years)
        if not self.pattern(trajectory, fit.data)[fit.data.columns(self.fbar_ages)].any():
            when = f"in {spans(self.selectivity_years)}"
            when = "under the assumed selectivity" if "selectivity" in self.assumed else when
            raise InputError(
                f"The Fbar ages, {spans(self.fbar_ages)}, are not fished {when}, so Fbar cannot "
                "scale the fishing. Give other selectivity_years, selectivity or fbar_ages."
            )
        unusual = set(fit.model.unusual_years()) & set(self.biology_years)
        if unusual and "natural_mortality" not in self.assumed:
            raise InputError(
                f"The extra M of {spans(unusual)} would be carried into every future year. Give "
                "other biology_years, or assume={'natural_mortality': ...}."
            )

    @property
    def first_forecast(self) -> int:
        """The first year whose catch is still to be chosen."""
        return max(self.base_year, self.last_catch + 1)

    def pattern(self, trajectory: Trajectory, data: StockData) -> Array:
        """Future F at age, up to a factor."""
        mean = trajectory.fishing_mortality[rows(self.selectivity_years, data)].mean(axis=0)
        return self.assumed.get("selectivity", mean)

    def conditions(self, trajectory: Trajectory, data: StockData) -> Conditions:
        """The future, with selectivity scaled so that the level of F is Fbar."""
        fished, lived = (
            np.isin(data.years, w) for w in (self.selectivity_years, self.biology_years)
        )
        return mean_conditions(trajectory, data, fished, lived, self.fbar_ages, self.assumed)

    def in_year(self, year: int, trajectory: Trajectory, data: StockData) -> Conditions:
        """A year of the fit or after it. One with a catch is as it was, at a level of F of 1.

        A year with only a survey keeps its own biology: assumptions fill only what it lacks.
        """
        row = year - data.years.start
        if year > self.last_numbers:
            return self.conditions(trajectory, data)
        own: Settings = {
            name: table[row] for name, table in _biology(trajectory.biology(data)).items()
        }
        if year <= self.last_catch:
            alone = np.equal(data.years, year)
            fished = mean_conditions(trajectory, data, alone, alone, self.fbar_ages)
            return dataclasses.replace(fished, selectivity=trajectory.fishing_mortality[row], **own)
        for name in sorted(self.assumed.keys() & own.keys()):
            kept = self.measured[name][row] if name in self.measured else False
            own[name] = jnp.where(kept, own[name], self.assumed[name])
        return dataclasses.replace(self.conditions(trajectory, data), **own)

    def splits(self, data: StockData) -> bool:
        """Whether landings are known apart from the catch."""
        given = any(name in self.assumed for name in SPLIT)
        return given or any(fleet.landed_fraction is not None for fleet in data.fleets)

    def notes(self, data: StockData) -> list[str]:
        """Where each part of the future comes from."""
        which = "the means" if len(self.biology_years) > 1 else "those"
        what = "Weights, landed fractions," if self.splits(data) else "Weights,"
        notes = [f"{what} maturity and M are {which} of {spans(self.biology_years)}."]
        if given := [name for name in self.assumed if name != "selectivity"]:
            notes[0] = f"{notes[0][:-1]}, but for the assumed {' and '.join(given)}."
        if "selectivity" not in self.assumed:
            notes.append(f"Selectivity is the mean F at age of {spans(self.selectivity_years)}.")
        if "catch_weight" not in self.assumed and any(f.weight is None for f in data.fleets):
            notes.append("Catch weights are missing, so stock weights stand in for them.")
        years = rows(self.biology_years, data)
        weights = [table[years] for f in data.fleets if (table := f.weight) is not None]
        if any(((w == 0).any(axis=0) & (w > 0).any(axis=0)).any() for w in weights):
            notes.append("Catch weights of zero are placeholders, and are not averaged in.")
        return notes

    def fbar_note(self) -> str:
        """What Fbar means."""
        return f"Fbar is the mean F of ages {spans(self.fbar_ages)}."


def mean_conditions(
    trajectory: Trajectory,
    data: StockData,
    selectivity_years: Years,
    biology_years: Years,
    fbar_ages: range,
    assumed: Values | None = None,
) -> Conditions:
    """The means over two windows, with selectivity scaled to an Fbar of 1.

    The windows are masks, and may be traced. Fleets count by their share of the F at each age in
    `selectivity_years`. A weight of zero is a placeholder, and is not averaged in.
    """
    assumed, data = assumed or {}, trajectory.biology(data)
    tables = _biology(data)
    biology = {name: _mean(table, biology_years) for name, table in tables.items()}
    weight = tables["stock_weight"]
    biology["stock_weight"] = _mean_known(weight, biology_years, weight > 0, 0.0)
    biology |= {name: assumed[name] for name in BIOLOGY if name in assumed}

    taken = trajectory.fleet_mortality
    if taken is None:
        taken = jnp.nan_to_num(jnp.stack([fleet.values for fleet in data.fleets]))
    taken = jnp.stack([_mean(fleet, selectivity_years) for fleet in taken])
    taken = jnp.where(taken.sum(axis=0) > 0, taken, 1.0)
    shares = taken / taken.sum(axis=0)
    fleets = [_per_fish(f, biology["stock_weight"], biology_years, assumed) for f in data.fleets]
    catch = {
        name: jnp.sum(jnp.stack([fleet[name] for fleet in fleets]) * shares, axis=0)
        for name in fleets[0]
    }
    pattern = assumed.get("selectivity", _mean(trajectory.fishing_mortality, selectivity_years))
    fbar = pattern[data.columns(fbar_ages)].mean()
    selectivity = pattern / jnp.where(fbar > 0, fbar, 1.0)
    return Conditions(selectivity=selectivity, plus_group=data.plus_group, **biology, **catch)


def yearly_conditions(
    trajectory: Trajectory,
    data: StockData,
    years: Sequence[int],
    fbar_ages: range,
    selectivity_years: Sequence[int] | None = None,
    assumed: Values | None = None,
) -> Conditions:
    """The conditions of each of `years` alone, along a leading axis, each at an Fbar of 1.

    Each takes its selectivity from the matching one of `selectivity_years`, or else its own.
    """
    selected = np.equal.outer(selectivity_years or years, data.years)
    return jax.vmap(lambda s, b: mean_conditions(trajectory, data, s, b, fbar_ages, assumed))(
        selected, np.equal.outer(years, data.years)
    )


def _biology(data: StockData) -> Values:
    """The tables `[year, age]` of a `Conditions`' biology, with zeros for any that is lacking."""
    zeros = np.zeros((len(data.years), len(data.ages)))
    return {
        "natural_mortality": data.natural_mortality,
        "stock_weight": zeros if data.stock_weight is None else data.stock_weight,
        "maturity": zeros if data.maturity is None else data.maturity,
        "f_before_spawning": data.f_before_spawning,
        "m_before_spawning": data.m_before_spawning,
    }


def _per_fish(fleet: Series, stand_in: Array, years: Years, assumed: Values) -> Values:
    """The share landed, and the mean weights caught, landed and discarded for each fish caught."""

    def filled(table: Array | None, otherwise: Array, known: Array | None = None) -> Array:
        if table is None:
            return jnp.broadcast_to(otherwise, fleet.values.shape)
        known = table > 0 if known is None else known
        return jnp.where(known, table, _mean_known(table, years, known, otherwise))

    weights = filled(fleet.weight, stand_in)
    weight = _mean(weights, years)
    share: Array = jnp.ones_like(weights)
    landed = discarded = weights
    if (given := fleet.landed_fraction) is not None:
        # Where nothing was caught, a share is only believed if it and its weight are above zero.
        plausible = given > 0 if fleet.weight is None else (given > 0) & (fleet.weight > 0)
        share = filled(given, _mean(given, years), plausible | (fleet.values > 0))
        if fleet.landings_weight is not None and fleet.discards_weight is not None:
            landed = filled(fleet.landings_weight, weight)
            discarded = filled(fleet.discards_weight, weight)
    if "catch_weight" in assumed:  # landed and discarded fish change in proportion
        factor = assumed["catch_weight"] / jnp.where(weight > 0, weight, 1.0)
        landed, discarded = (
            jnp.where(weight > 0, table * factor, assumed["catch_weight"])
            for table in (landed, discarded)
        )
    share, landed, discarded = (
        jnp.broadcast_to(assumed.get(name, table), table.shape)
        for name, table in zip(SPLIT, (share, landed, discarded))
    )
    # The mean share times the mean weight is landed. The rest of the years' mean is discarded,
    # so that the two add up as they do in each year.
    whole_catch = _mean(share * landed + (1 - share) * discarded, years)
    share = _mean(share, years)
    landed = share * _mean(landed, years)
    if any(name in assumed for name in SPLIT):
        weight = whole_catch
    return {
        "catch_weight": assumed.get("catch_weight", weight),
        "landed_fraction": share,
        "landed_weight": landed,
        "discarded_weight": jnp.where(share < 1, jnp.maximum(whole_catch - landed, 0.0), 0.0),
    }


def _mean(table: Float[Array, "year age"], years: Years) -> Float[Array, " age"]:
    return jnp.sum(jnp.where(years[:, None], table, 0.0), axis=0) / jnp.sum(years)


def _mean_known(table: Array, years: Years, known: Array, otherwise: Array | float) -> Array:
    """The mean of the `known` cells in `years`; else the last one before; else `otherwise`."""
    order = np.arange(len(table))[:, None]
    earlier = known & (order <= jnp.max(jnp.where(years[:, None], order, 0)))
    latest = order == jnp.max(jnp.where(earlier, order, -1), axis=0)
    counted = (known & years[:, None]) | latest
    count = jnp.sum(counted, axis=0)
    mean = jnp.sum(jnp.where(counted, table, 0.0), axis=0) / jnp.maximum(count, 1)
    return jnp.where(count > 0, mean, otherwise)


def _assumed(assume: Assumed, ages: range) -> Values:
    if not isinstance(assume, Mapping | None):
        raise InputError("assume takes values at age by name, such as {'stock_weight': [...]}.")
    assumed: Values = {}
    with Problems() as problems:
        for given, values in (assume or {}).items():
            name = problems.attempt(choose, "name in assume:", given, ASSUMABLE)
            if name and (found := problems.attempt(by_age, values, ages, name)):
                assumed[name] = np.array(found)
                if name in ("maturity", "landed_fraction") and max(found) > 1:
                    problems.add(f"{name} is a share. Give values from 0 to 1.")
    return assumed
