"""The true stock of a closed loop: one draw of a fit, its future, and what is observed of it.

Any model serves, because future observations come from its own simulator. That draws a series in
a recent year of the fit, and the draw is scaled to the true stock of the future year. So it has
the model's catchability, variances and correlations, and is the same under every rule.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import Series, StockData, recent_mean
from jaxassess.data.validate import BIOLOGY, BY_FLEET
from jaxassess.dynamics.projection import Conditions
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.management.projection import Population, continued, onward, population_in, step
from jaxassess.management.recent import Recent, yearly_conditions
from jaxassess.management.stock_recruit import Curves
from jaxassess.management.years import rows
from jaxassess.models import declared
from jaxassess.models.model import Model

RECENT = 5  # observations of a series that show which of its ages are still sampled


class Sampling(NamedTuple):
    """How a series goes on: every `interval` years after its `last`, at the ages last `seen`."""

    last: int
    interval: int
    seen: tuple[bool, ...]

    def due(self, year: Array) -> Array:
        """Whether a new observation falls in `year`."""
        return (year > self.last) & ((year - self.last) % self.interval == 0)


def samplings(data: StockData, last_catch: int) -> dict[str, Sampling]:
    """The series that are still running, by name. One that is every other year stays so."""
    found = {}
    for series in data.series:
        known = ~np.isnan(series.values)
        own = np.flatnonzero(known.any(axis=1))[-RECENT:]
        gaps = set(np.diff(own).tolist())
        interval = gaps.pop() if len(gaps) == 1 and len(own) > 2 else 1
        if len(own) and (last := data.years[own[-1]]) + interval >= last_catch:
            found[series.name] = Sampling(last, interval, tuple(known[own].any(axis=0).tolist()))
    return found


def lengthened(data: StockData, recent: Recent, last: int) -> StockData:
    """`data` up to the year `last`, with the recent means as the biology of years to come."""
    data = data.extended(max(last - data.years[-1], 0))
    later = np.array(data.years)[:, None] > recent.last_numbers
    window = np.arange(len(data.years))[rows(recent.biology_years, data)]

    def means(owner: object, names: Mapping[str, object]) -> dict:
        tables = {name: getattr(owner, name) for name in names}
        return {
            name: np.where(later, recent_mean(table, window, name.endswith("weight")), table)
            for name, table in tables.items()
            if table is not None
        }

    fleets = tuple(dataclasses.replace(fleet, **means(fleet, BY_FLEET)) for fleet in data.fleets)
    return dataclasses.replace(data, fleets=fleets, **means(data, BIOLOGY))


class Draw(NamedTuple):
    """What one replicate takes as true. It has `curves` unless recruitment has another source."""

    p: Values
    states: Values
    curves: Curves | None


class Year(NamedTuple):
    """All that a simulated year brings, whatever the rule. It is stacked from the last catch on."""

    conditions: Conditions
    following: Conditions  # next year's
    fleets: Array | None  # `[fleet, age]` selectivity, if the model has it by fleet
    key: Array
    recruits: Array  # next year's: a number, or a factor on the curve
    deviations: Array  # `[age]` factors on next year's numbers


class Gauge(NamedTuple):
    """A series is `draws` × (what it follows ÷ `reference`) ^ `power`, by year and age."""

    draws: Float[Array, "year age"]
    reference: Float[Array, " age"]
    power: Float[Array, " age"]


class World(eqx.Module):
    """The operating model. `grid` is its `data` lengthened to cover the simulated `years`.

    `noisy` names the series that the model gives a distribution; any other catch is exact.
    `recruitment` is "curves", "model" or "resample". `drift` is each series' yearly factor on
    catchability, and `reported` the share of the catch that the assessment hears of.
    """

    model: Model
    data: StockData
    grid: StockData
    recent: Recent
    years: range = eqx.field(static=True)
    sampled: tuple[tuple[str, Sampling], ...] = eqx.field(static=True)
    noisy: tuple[str, ...] = eqx.field(static=True)
    recruitment: str = eqx.field(static=True)
    recruitment_years: range = eqx.field(static=True)
    m_scale: Array
    drift: Values
    reported: Array

    def past(self, draw: Draw) -> tuple[Trajectory, Population]:
        """The fitted years on the longer grid, and the stock in the last year with a catch."""
        trajectory = self.model.trajectory(draw.p, draw.states, self.data)
        known = trajectory.biology(self.data)
        whole = dataclasses.replace(
            trajectory, stock_weight=known.stock_weight, maturity=known.maturity
        )
        order = np.minimum(np.arange(len(self.grid.years)), len(self.data.years) - 1)
        longer = jax.tree.map(lambda table: jnp.asarray(table)[..., order, :], whole)
        return longer, population_in(self.years[0], trajectory, self.data)

    def future(self, draw: Draw, key: Array) -> Year:
        """Each year has the fishing pattern of a recent one, picked at random."""
        recent, count, keys = self.recent, len(self.years), _future_keys(key)
        trajectory = self.model.trajectory(draw.p, draw.states, self.data)
        data, ahead = trajectory.biology(self.data), self._ahead
        paths = onward(self.model, recent, ahead, keys[0], draw.p, draw.states, self.data)

        # One more year than is simulated: recruits of age 0 need the next year's spawners.
        calendar = range(self.years.start, self.years.stop + 1)
        later = recent.conditions(trajectory, data)
        own = [
            recent.in_year(year, trajectory, data)
            if year <= recent.base_year
            else continued(later, paths, year - recent.base_year)
            for year in calendar
        ]
        conditions = jax.tree.map(lambda *tables: jnp.stack(tables), *own)
        pool = [*recent.selectivity_years, recent.last_catch]
        picks = jax.random.randint(keys[1], (count + 1,), 0, len(pool) - 1).at[0].set(-1)
        patterns = yearly_conditions(trajectory, data, pool, recent.fbar_ages).selectivity
        fished = (patterns[:, data.columns(recent.fbar_ages)] > 0).any(axis=1, keepdims=True)
        selectivity = jnp.where(fished, patterns, later.selectivity)[picks]
        scale = jnp.where(np.arange(count + 1)[:, None] > 0, self.m_scale, 1.0)
        natural = conditions.natural_mortality * scale
        conditions = dataclasses.replace(
            conditions, selectivity=selectivity, natural_mortality=natural
        )
        fleets = trajectory.fleet_mortality
        if fleets is not None:
            taken = jnp.swapaxes(fleets, 0, 1)[np.array(pool) - data.years.start][picks[:-1]]
            total = taken.sum(axis=1, keepdims=True)
            shares = jnp.where(total > 0, taken / jnp.where(total > 0, total, 1.0), 1 / len(fleets))
            fleets = shares * selectivity[:-1, None]

        # Row i of a path is the year base_year + 1 + i. Earlier years keep their fitted numbers.
        order = np.maximum(np.array(calendar[1:]) - recent.base_year - 1, 0)
        deviations = paths.get("deviations", jnp.ones((ahead, len(data.ages))))[order]
        if draw.curves is not None:
            recruits = jnp.exp(draw.curves.noise(keys[2], count))
        elif self.recruitment == "resample":
            past = trajectory.numbers[rows(self.recruitment_years, data), 0]
            recruits = jax.random.choice(keys[2], past, (count,))
        else:
            recruits = paths.get("recruitment", jnp.full(ahead, jnp.nan))[order]
        now, following = (jax.tree.map(lambda x, s=s: x[s], conditions) for s in np.s_[:-1, 1:])
        return Year(now, following, fleets, jax.random.split(keys[3], count), recruits, deviations)

    def fished(
        self, truth: Trajectory, year: Array, now: Year, numbers: Array, f: Array
    ) -> Trajectory:
        """`truth` with this year written in, at an Fbar of `f`."""
        own, row = now.conditions, year - self.grid.years.start
        values = {
            "numbers": numbers,
            "fishing_mortality": f * own.selectivity,
            "fleet_mortality": None if now.fleets is None else f * now.fleets,
            **{
                name: getattr(own, name)
                for name in ("natural_mortality", "stock_weight", "maturity")
            },
        }
        tables = {
            name: getattr(truth, name).at[..., row, :].set(value)
            for name, value in values.items()
            if value is not None
        }
        return dataclasses.replace(truth, **tables)

    def advance(self, draw: Draw, now: Year, population: Population, f: Array) -> Population:
        """Next year's population, with the model's process noise."""
        given = self.model, draw.p, self.data, now.conditions, now.following, population, f, now.key
        after = step(*given, None if self.recruitment == "model" else 0.0)
        numbers, recruits = after.numbers * now.deviations, now.recruits
        if draw.curves is not None:
            lagged = after.past_ssb
            recruits *= draw.curves.median(
                lagged[0] if lagged.size else now.following.ssb(numbers, f)
            )
        elif self.recruitment == "model":
            recruits = jnp.where(jnp.isnan(numbers[0]), recruits, numbers[0])
        return after._replace(numbers=jnp.asarray(numbers).at[0].set(recruits))

    def gauges(self, draw: Draw, key: Array, future_key: Array) -> dict[str, Gauge]:
        """The errors and catchability of every observation to come, by series.

        The model's processes go on as they do in `future` under the `future_key`.
        """
        model, sampled, count = self.model, dict(self.sampled), len(self.years) + 1
        filled = self.data.with_values([_filled(s, sampled.get(s.name)) for s in self.data.series])
        point = draw.p, draw.states, model.conditioning(filled)
        trajectory, distributions = model.trajectory(*point), model.distributions(*point)

        def later(key: Array, moved: Values) -> tuple[list[Array], Trajectory]:
            at = draw.p, draw.states | moved
            observed = model.simulate(key, *at, filled).series
            return [series.values for series in observed], model.trajectory(*at, point[2])

        keys = jax.random.split(key, count)
        drawn, behind = jax.vmap(later)(keys, self._moved_on(draw, future_key, count))
        gauges = {}
        for series, values in zip(self.data.series, drawn):
            if series.name not in sampled:
                continue
            ones = jnp.ones(values.shape[2])
            gauge = Gauge(jnp.ones((count, len(ones))), ones, ones)
            if series.name in self.noisy:
                followed = self._followed(trajectory, series, self.data)
                fitted = jnp.where(
                    jnp.isnan(series.values), jnp.nan, distributions[series.name].fitted
                )
                # A model may have no numbers in a year that has a survey and no catch.
                last = min(sampled[series.name].last, self.recent.last_catch)
                row = _last_row(series, last - self.data.years.start)
                power = _power(fitted, followed)
                # What the processes did to the stock is taken out, since `observe` puts that in.
                own = jax.vmap(self._followed, (0, None, None))(behind, series, self.data)[:, row]
                back = jnp.where(own > 0, followed[row] / own, 1.0) ** power
                gauge = Gauge(values[:, row] * back, followed[row], power)
            gauges[series.name] = gauge
        return gauges

    def observe(self, truth: Trajectory, gauges: dict[str, Gauge], elapsed: Array) -> Values:
        """Each running series in the year that is `elapsed` years after its last real one."""
        seen: Values = {}
        grid = {series.name: series for series in self.grid.series}
        for name, sampling in self.sampled:
            series, (draws, reference, power) = grid[name], gauges[name]
            year = sampling.last + elapsed
            followed = self._followed(truth, series, self.grid)[year - self.grid.years.start]
            change = jnp.where(reference > 0, followed / reference, 0.0)
            bias = self.reported if series.kind in CATCHES else self.drift[name] ** elapsed
            seen[name] = jnp.where(
                sampling.due(year), bias * draws[elapsed] * change**power, jnp.nan
            )
        return seen

    def _moved_on(self, draw: Draw, key: Array, count: int) -> Values:
        """Each process's states `count` times: in copy i, a year has those of i years later."""
        at = draw.p, draw.states, self.data, self.recent.base_year - self.data.years.start
        following = self.model.future_states(_future_keys(key)[0], *at, self._ahead)
        moved: Values = {}
        for name, _, _, past, last in declared.running(self.model, *at):
            whole = jnp.concatenate([past[: last + 1], following[name]])
            years = np.add.outer(np.arange(count), np.arange(len(past)))
            moved[name] = whole[np.minimum(years, len(whole) - 1)]
        return moved

    @property
    def _ahead(self) -> int:
        return max(self.years.stop - self.recent.base_year, 1)

    def _followed(self, trajectory: Trajectory, series: Series, data: StockData) -> Array:
        names = [fleet.name for fleet in data.fleets]
        if series.kind not in ("catch", "sum"):
            return trajectory.surveyed(series, data, self.recent.fbar_ages)
        caught = [trajectory.catch(names.index(name)) for name in series.members or [series.name]]
        return sum(caught[1:], caught[0])[:, data.columns(series.ages)]


CATCHES = ("catch", "sum", "total_catch", "total_landings")  # the kinds of series that are reported


def _future_keys(key: Array) -> Array:
    """For the model's processes, the fishing patterns, the recruits and each year's survival."""
    return jax.random.split(key, 4)


def _last_row(series: Series, limit: int) -> Array:
    """The last row up to `limit` that has a value."""
    seen = ~jnp.isnan(series.values[: limit + 1]).all(axis=1)
    return jnp.argmax(jnp.where(seen, np.arange(limit + 1), -1))


def _filled(series: Series, sampling: Sampling | None) -> Array:
    """With no gaps at the ages still sampled, in the years that it has, so that all are drawn."""
    if sampling is None:
        return series.values
    gaps = jnp.isnan(series.values)
    gaps &= ~gaps.all(axis=1, keepdims=True) & np.array(sampling.seen)
    return jnp.where(gaps, jnp.nanmin(series.values, axis=0), series.values)


def _power(fitted: Array, followed: Array) -> Array:
    """At each age, b if the predictions are exactly q × followed ^ b over the years; else 1."""
    used = (fitted > 0) & (followed > 0)
    logs = jnp.log(jnp.where(used, jnp.stack([followed, fitted]), jnp.nan))
    x, y = jnp.nan_to_num(logs - jnp.nanmean(logs, axis=1, keepdims=True))
    slope = jnp.sum(x * y, axis=0) / jnp.sum(x * x, axis=0)
    exact = (jnp.abs(y - slope * x).max(axis=0) < 1e-8) & (used.sum(axis=0) > 2)
    return jnp.where(exact, slope, 1.0)
