"""Mortality, numbers and recruitment, as pure functions of the states.

The states are `effort` `[year]`, `s50` `[year − 4]`, and either all `log_numbers` `[year, age]` or,
in a base form, the last cell of each cohort. Each touches only a few neighbouring years, which
keeps the Hessian banded. Equation numbers are those of Gunnlaugsson (2012).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, StockData
from jaxassess.dynamics.cohort import catch_factor
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.models.gunnlaugsson.options import Options
from jaxassess.models.model import Values

SHARED_YEARS = 5  # the first years, which have one selectivity between them
SOFT_EFFORT = 0.01  # with the process on log Z, the width over which effort bends away from zero


class Mortality(NamedTuple):
    """Instantaneous rates per year, each `[year, age]`."""

    fishing: Array
    natural: Array

    @property
    def total(self) -> Array:
        return self.fishing + self.natural


class Population(NamedTuple):
    """Log numbers on 1 January, `[year, age]`, and their mortality."""

    log_numbers: Array
    mortality: Mortality

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(jnp.exp(self.log_numbers), *self.mortality)


def true_ages(data: StockData) -> int:
    """How many ages hold one cohort each: all but a plus group."""
    return len(data.ages) - data.plus_group


def natural_mortality(p: Values, data: StockData) -> Array:
    """The stock's table, rescaled to have the mean `M` where that is estimated."""
    table = data.natural_mortality
    return p["M"] * (table / jnp.mean(table)) if "M" in p else table


def deviations(states: Values) -> Array:
    """d on the whole grid: it is zero in the last year and at the last age."""
    return jnp.pad(states["deviations"], ((0, 1), (0, 1)))


def half_selected(model: Options, states: Values) -> Array:
    """S50, the age at which selectivity is a half, from the fifth year on."""
    return jnp.exp(states["s50"]) if model.selectivity == "multiplicative" else states["s50"]


def mortality(model: Options, p: Values, states: Values, data: StockData) -> Mortality:
    """Effort times logistic selectivity, and natural mortality."""
    natural = natural_mortality(p, data)
    effort = jnp.exp(states["effort"])
    if model.process == "log-z":
        # A lognormal Z can fall below M, so effort = Z − M is bent to stay positive.
        effort = SOFT_EFFORT * jax.nn.softplus((effort - jnp.mean(natural)) / SOFT_EFFORT)
    s50 = half_selected(model, states)
    s50 = jnp.concatenate([jnp.broadcast_to(s50[:1], SHARED_YEARS - 1), s50])
    fishing = effort[:, None] * jax.nn.sigmoid(p["b"] * (np.array(data.ages, float) - s50[:, None]))
    if model.has_deviations and not model.updates_by_catch:
        fishing *= jnp.exp(deviations(states))
    return Mortality(fishing, natural)


def losses(model: Options, rates: Mortality, states: Values, data: StockData) -> tuple[Array, ...]:
    """What `year_before` needs to undo each cell's deaths, each `[year, age]`."""
    if not model.updates_by_catch:
        return (rates.total,)
    caught = catch_factor(rates.fishing, rates.natural, model.tau)
    if model.has_deviations:
        caught *= jnp.exp(-deviations(states))
    # Z stands in for a missing catch. It also carries the stock past the last observation: with
    # nothing to tie the survivors down, adding the catch to them would pull them towards zero.
    observed = sum(jnp.sum(series.values > 0, axis=1) for series in data.series)
    followed = jnp.cumsum(observed) < jnp.sum(observed)
    known = (data.catch > 0) & followed[:, None]
    return jnp.where(known, rates.natural, rates.total), caught * jnp.where(known, data.catch, 0.0)


def year_before(log_survivors: Array, rate: Array, caught: Array | None = None) -> Array:
    """A cohort's log numbers a year earlier: Eq. 1, or Eq. 2 when fish are `caught`."""
    if caught is None:
        return log_survivors + rate
    return jnp.log(jnp.exp(log_survivors + rate) + caught)


def plus_group_inflow(log_survivors: Array) -> Array:
    """The log of next year's plus group, from the log survivors of each age (the last axis)."""
    return jnp.logaddexp(log_survivors[..., -2], log_survivors[..., -1])


def population(model: Options, p: Values, states: Values, data: StockData) -> Population:
    """The numbers that the states hold or, in a base form, imply by back-calculation."""
    rates = mortality(model, p, states, data)
    if model.noisy_stock:
        return Population(states["log_numbers"], rates)

    def younger(column: Array, this_age: tuple[Array, ...]) -> tuple[Array, Array]:
        final, *lost = this_age
        column = jnp.append(year_before(column[1:], *lost), final)
        return column, column

    oldest = states["log_oldest"]
    lost = [part[:-1, : true_ages(data) - 1].T for part in losses(model, rates, states, data)]
    _, columns = jax.lax.scan(younger, oldest, (states["log_final"], *lost), reverse=True)
    log_numbers = jnp.column_stack([columns.T, oldest])
    if data.plus_group:
        plus = _plus_group(states["log_first_plus"], oldest, rates.total)
        log_numbers = jnp.column_stack([log_numbers, plus])
    return Population(log_numbers, rates)


def _plus_group(first: Array, log_oldest: Array, total: Array) -> Array:
    """Log numbers in the plus group, `[year]`, carried forward from the first year by Z."""

    def advance(plus: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        joining, rate = year
        return jnp.logaddexp(joining, plus - rate), plus

    return jax.lax.scan(advance, first, (log_oldest - total[:, -2], total[:, -1]))[1]


def number_states(model: Options, log_numbers: Array, data: StockData) -> Values:
    """The states from which `population` recovers `log_numbers`."""
    if model.noisy_stock:
        return {"log_numbers": log_numbers}
    last = true_ages(data) - 1
    states = {"log_oldest": log_numbers[:, last], "log_final": log_numbers[-1, :last]}
    return states | ({"log_first_plus": log_numbers[0, -1]} if data.plus_group else {})


def recruitment_lag(data: StockData) -> int:
    """Years from spawning to recruitment: the youngest age, and at least one."""
    return max(data.ages.start, 1)


def first_mature_age(model: Options, data: StockData) -> int | None:
    """The age from which all fish spawn, or None where the stock's own maturity applies."""
    if model.mature_age is None and data.maturity is None:
        return data.ages[min(2, len(data.ages) - 1)]
    return model.mature_age


def spawning_weight(model: Options, data: StockData) -> Array:
    """What one fish adds to the spawning stock, `[year, age]`."""
    age = first_mature_age(model, data)
    if age is not None:
        return np.tile(np.array(data.ages) >= age, (len(data.years), 1)).astype(float)
    weight: Array = 1.0 if data.stock_weight is None else data.stock_weight
    return data.maturity * weight


def ricker(p: Values, spawners: Array) -> Array:
    """Log recruitment, which peaks at `ln_Rmax` when the log spawning stock is `ln_Bmax`."""
    relative = spawners * jnp.exp(-p["ln_Bmax"])
    return p["ln_Rmax"] + jnp.log(relative) + 1 - relative
