"""The random processes behind the states: their innovations, and draws from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, StockData
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI
from jaxassess.models.gunnlaugsson import population as pop
from jaxassess.models.gunnlaugsson.options import Options
from jaxassess.models.model import Values

REACH = 8.0  # logits: this far out, the logistic curve is within 0.04% of its limiting shape


class Noise(NamedTuple):
    """Independent Normal(0, `sd`) `values`, whose first cell is at `corner` on the stock's grid."""

    values: Array
    sd: Array
    corner: tuple[int, ...] | None


class Autoregression(NamedTuple):
    """A stationary AR(1) process, with innovations of standard deviation `sigma`."""

    mean: Array
    rho: Array
    sigma: Array

    def sd(self, size: int) -> Array:
        return self.sigma * jnp.where(np.arange(size) == 0, (1 - self.rho**2) ** -0.5, 1.0)

    def innovations(self, values: Array) -> Array:
        centred = values - self.mean
        return centred - self.rho * jnp.pad(centred[:-1], (1, 0))

    def sample(self, key: Array, size: int) -> Array:
        noise = self.sd(size) * jax.random.normal(key, (size,))
        return self.mean + jax.lax.scan(lambda u, e: (self.rho * u + e,) * 2, 0.0, noise)[1]


def autoregressions(model: Options, p: Values, data: StockData) -> dict[str, Autoregression]:
    """The processes of the states `effort` and `s50`; none if they are unconstrained."""
    if model.unconstrained:
        return {}
    level = p["f"]
    if model.process == "log-z":
        level = jnp.log(jnp.exp(level) + jnp.mean(pop.natural_mortality(p, data)))
    s50 = jnp.log(p["S50"]) if model.selectivity == "multiplicative" else p["S50"]
    ratio = model.variance_ratio
    sigma_s = p["sigma_s"] if ratio is None else p["sigma_f"] * ratio**0.5
    return {
        "effort": Autoregression(level, p["rho_f"], p["sigma_f"]),
        "s50": Autoregression(s50, p["rho_s"], sigma_s),
    }


def noises(
    model: Options, p: Values, states: Values, population: pop.Population, data: StockData
) -> dict[str, Noise]:
    """Every innovation that has a density. The founding cohorts have a flat prior."""
    n, rates = population
    lag = pop.recruitment_lag(data)
    spawners = jnp.sum(pop.spawning_weight(model, data)[:-lag] * jnp.exp(n[:-lag]), axis=1)
    found = {"recruitment": Noise(n[lag:, 0] - pop.ricker(p, spawners), p["sigma_r"], (lag,))}
    for name, process in autoregressions(model, p, data).items():
        size = len(states[name])
        corner = (len(data.years) - size,)
        found[name] = Noise(process.innovations(states[name]), process.sd(size), corner)
    if model.noisy_stock:
        last = pop.true_ages(data) - 1
        lost = [part[:-1, :last] for part in pop.losses(model, rates, states, data)]
        gain = pop.year_before(n[1:, 1 : last + 1], *lost) - n[:-1, :last]
        if data.plus_group:
            inflow = pop.plus_group_inflow((n - rates.total)[:-1])
            gain = jnp.column_stack([gain, n[1:, -1] - inflow])
        found["survival"] = Noise(gain, p["sigma_n"], (1, 1))
    if model.has_deviations:
        found["deviations"] = Noise(states["deviations"], p["sigma_d"], (0, 0))
    if model.walking_catch_sd:
        steps = jnp.diff(states["catch_sd_walk"], prepend=0.0)
        found["catch_sd_walk"] = Noise(steps, p["sigma_w"], None)
    return found


def unseen_founders(data: StockData, xp: Any = jnp) -> tuple[np.ndarray, Array]:
    """The birth years of the founding cohorts, youngest first, and whether each is never observed.

    The founders are the first year's stock and the recruits spawned before that year.
    """
    ages, lag = len(data.ages), pop.recruitment_lag(data)
    rows = min(len(data.years), ages + lag)
    seen = (data.catch[:rows] > 0) * 1.0
    for survey in data.surveys:
        if own := survey.ages[: len(survey.ages) - survey.plus_group]:
            margins = ((0, 0), (own.start - data.ages.start, data.ages.stop - own.stop))
            seen += xp.pad((survey.values[:rows, : len(own)] > 0) * 1.0, margins)
    offsets = np.arange(1 - lag, ages)
    cells = np.array([np.eye(rows, ages, int(offset)) for offset in offsets])
    cells[:, 1:, pop.true_ages(data) :] = 0  # a plus group soon hides its founders
    births = data.years[0] - data.ages[0] - offsets
    return births, xp.tensordot(cells, seen) == 0


def founder_log_density(population: pop.Population, data: StockData) -> Array:
    """A flat prior cannot size a founder that is never observed, so it follows its neighbour.

    Its log is Normal with unit variance around the next recruitment, or around the survivors of
    the age below.
    """
    n, rates = population
    lag = pop.recruitment_lag(data)
    recruits = jnp.diff(n[: lag + 1, 0])[::-1]
    older = jnp.diff(n[0]) + rates.total[0, :-1]
    gaps = jnp.concatenate([recruits, older])
    return -jnp.sum(unseen_founders(data)[1] * (0.5 * gaps**2 + HALF_LOG_2PI))


def carried_forward(states: Values, data: StockData) -> Array:
    """A penalty that repeats unconstrained effort and selectivity through years with no catch."""
    idle = ~jnp.any(data.catch > 0, axis=1)
    steps = [jnp.diff(states[name]) for name in ("effort", "s50")]
    return sum(0.5 * jnp.sum(idle[-len(step) :] * step**2) for step in steps)


def within_reach(model: Options, p: Values, states: Values, data: StockData) -> Array:
    """A penalty that keeps an unconstrained S50 finite, and is zero until the curve stops changing.

    Where a year's catches favour a flat or an exponential selectivity, S50 has no finite optimum.
    """
    s50 = pop.half_selected(model, states)
    beyond = p["b"] * jnp.maximum(s50 - data.ages[-1], data.ages[0] - s50)
    return jnp.sum(jnp.maximum(beyond - REACH, 0.0) ** 3)


def draw_states(
    model: Options, key: Array, p: Values, states: Values, data: StockData, start: Array
) -> Values:
    """New states. `start` gives the log numbers that have no distribution, `[year, age]`.

    Cohorts decline by Z in every form, since the catch does not exist until the stock does.
    """
    names = ("effort", "s50", "deviations", "catch_sd_walk", "recruitment", "survival")
    keys = dict(zip(names, jax.random.split(key, len(names))))
    drawn = dict(states)
    for name, process in autoregressions(model, p, data).items():
        drawn[name] = process.sample(keys[name], len(states[name]))

    def normal(name: str, *shape: int) -> Array:
        return jax.random.normal(keys[name], shape)

    years, ages = start.shape
    if model.has_deviations:
        drawn["deviations"] = p["sigma_d"] * normal("deviations", years - 1, ages - 1)
    if model.walking_catch_sd:
        drawn["catch_sd_walk"] = p["sigma_w"] * jnp.cumsum(normal("catch_sd_walk", ages - 1))
    recruits = p["sigma_r"] * normal("recruitment", years)
    survival = p.get("sigma_n", 0.0) * normal("survival", years, ages - 1)
    total = pop.mortality(model, p, drawn, data).total
    weight = pop.spawning_weight(model, data)
    lag = pop.recruitment_lag(data)

    def advance(carry: tuple[Array, Array], year: tuple[Array, ...]) -> tuple[tuple, Array]:
        older, unborn = carry  # `unborn` queues the next `lag` recruitments, this year's first
        rate, spawning, recruit_noise, survival_noise = year
        n = jnp.append(unborn[0], older)
        born = pop.ricker(p, jnp.sum(spawning * jnp.exp(n))) + recruit_noise
        older = (n - rate)[:-1]
        if data.plus_group:
            older = older.at[-1].set(pop.plus_group_inflow(n - rate))
        return (older + survival_noise, jnp.append(unborn[1:], born)), n

    first = (start[0, 1:], start[:lag, 0])
    _, log_numbers = jax.lax.scan(advance, first, (total, weight, recruits, survival))
    return drawn | pop.number_states(model, log_numbers, data)
