"""Gunnlaugsson's (2012) catch-at-age model. Equation numbers are the paper's.

Each state touches only a few neighbouring years, which keeps the Hessian banded.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData
from jaxassess.dynamics import Trajectory, log_survivors, logistic
from jaxassess.dynamics.cohort import catch_factor
from jaxassess.dynamics.separable import log_share_caught
from jaxassess.engine.parameters import Parameter, pick
from jaxassess.likelihoods import Distribution, LogNormal
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI
from jaxassess.models.catch import true_ages
from jaxassess.models.declared import key_of, on_grid
from jaxassess.models.gunnlaugsson.options import (
    SHARED_YEARS,
    Options,
    recruitment_lag,
    unseen_founders,
)
from jaxassess.models.gunnlaugsson.starts import starting_parameters, starting_states
from jaxassess.models.sharing import free_shared
from jaxassess.processes import AR1, Correlation, Independent, Process

NOISES = ("effort", "s50", "deviations", "catch_sd_walk", "recruitment", "survival")
SOFTNESS = 0.01  # the width over which a rate that must stay positive bends away from zero
REACH = 8.0  # logits: this far out, the logistic curve is within 0.04% of its limiting shape


class Gunnlaugsson(Options):
    """Effort and logistic selectivity that follow AR(1) processes, with Ricker recruitment.

    Gunnlaugsson (2012), "Some catch-at-age analysis methods and models compared on simulated
    data". It needs no survey.

    - `form`: cohorts lose their mortality (`"n-Z"`) or their catch (`"N-C"`). With + in place of
      the minus, the catch is predicted from the survivors. A star adds noise to survival, and a
      second star a deviation for each cell, as in `"n-Z**"`.
    - `tau`: when in the year an N-C or N+C form takes the catch: `"exact"`, or `"pope"` for
      mid-year.
    - `process`: the AR(1) process is on log `"effort"`, or on `"log-z"`, the log of effort plus M,
      which the paper advises when M is estimated. `"unconstrained"` frees each year's effort and
      selectivity, in a penalised fit of a form with no stars.
    - `selectivity`: the yearly change in the age at 50% is `"additive"`, as in the paper's tables,
      or `"multiplicative"`, as it is printed.
    - `variance_ratio`: holds `sigma_s`² / `sigma_f`² at this value, as a penalised fit needs.
    - `estimate_m`: estimate `M`, the mean of natural mortality. The stock's table gives its shape.
    - `mature_age`: the spawning stock is the number of fish of this age and older. By default it
      is the mature biomass or, with no maturity table, starts at the third age.
    - `catch_variance`: one for `"all"` ages, one for `"each"` or for groups of ages such as
      `[3, "4-7", "8+"]`, or a `"random-walk"` of log `sigma_c` over ages, with steps of `sigma_w`.
    - `catch_equation`: `"baranov"`, the default, or `"fournier"`, which predicts the catch as the
      share F/Z of the fall in a cohort's numbers.
    - `correct_catch`: if true, the catch that a cohort loses is divided by exp(`sigma_c`²/2), the
      mean of its lognormal error.
    - `surveys`: the names of those to fit: all of them by default, or `[]` for none.
    - `catchability`: groups of ages that share one, for every survey or by name.
    """

    def mortality(self, p: Values, states: Values, data: StockData) -> tuple[Array, Array]:
        """F, which is effort times a logistic selectivity, and M: each `[year, age]`."""
        natural = self.natural_mortality(p, data)
        effort: Array = jnp.exp(states["effort"])
        if self.process == "log-z":  # a lognormal Z can fall below M
            effort = _bent(effort - natural.mean())
        s50 = self._half_selected(states)
        s50 = jnp.concatenate([jnp.broadcast_to(s50[:1], SHARED_YEARS - 1), s50])
        fishing = effort[:, None] * logistic(data.ages, s50[:, None], p["b"])
        if self.has_deviations and not self.updates_by_catch:
            fishing *= jnp.exp(_deviations(states))
        return fishing, natural

    def natural_mortality(self, p: Values, data: StockData) -> Array:
        """The stock's table, rescaled to have the mean `M` where that is estimated."""
        table = data.natural_mortality
        return p["M"] * (table / table.mean()) if "M" in p else table

    def _half_selected(self, states: Values) -> Array:
        return jnp.exp(states["s50"]) if self.selectivity == "multiplicative" else states["s50"]

    def _losses(
        self, p: Values, states: Values, fishing: Array, natural: Array, data: StockData
    ) -> list[Array]:
        """What `_year_before` needs to undo the deaths of each cell that has survivors."""
        cells = np.s_[:-1, : len(true_ages(data)) - 1]
        if not self.updates_by_catch:
            return [(fishing + natural)[cells]]
        factor = catch_factor(fishing, natural, self.tau)
        if self.has_deviations:
            factor *= jnp.exp(-_deviations(states))
        if self.correct_catch:
            factor *= jnp.exp(-(self._catch_sd(p, states, data) ** 2) / 2)
        # Z stands in for a missing catch. It also carries the stock past the last observation: with
        # nothing to tie the survivors down, adding the catch to them would pull them towards zero.
        observed = sum(jnp.sum(series.values > 0, axis=1) for series in data.series)
        known = (data.catch > 0) & (jnp.cumsum(observed) < jnp.sum(observed))[:, None]
        rate, caught = natural + ~known * fishing, factor * jnp.where(known, data.catch, 0.0)
        return [rate[cells], caught[cells]]

    def population(self, p: Values, states: Values, data: StockData) -> tuple[Array, Array, Array]:
        """Log N, F and M. In a base form, each cohort is calculated back from its last cell."""
        fishing, natural = self.mortality(p, states, data)
        if self.noisy_stock:
            return jnp.asarray(states["log_numbers"]), fishing, natural

        def younger(column: Array, this_age: tuple[Array, ...]) -> tuple[Array, Array]:
            final, *lost = this_age
            return (jnp.append(_year_before(column[1:], *lost), final),) * 2

        def later(plus: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            return jnp.logaddexp(year[0], plus - year[1]), plus

        oldest, total = states["log_oldest"], fishing + natural
        lost = [part.T for part in self._losses(p, states, fishing, natural, data)]
        columns = jax.lax.scan(younger, oldest, (states["log_final"], *lost), reverse=True)[1]
        parts = [columns.T, oldest]
        if data.plus_group:
            joining = (oldest - total[:, -2], total[:, -1])
            parts.append(jax.lax.scan(later, states["log_first_plus"], joining)[1])
        return jnp.column_stack(parts), fishing, natural

    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        n, fishing, natural = self.population(p, states, data)
        return Trajectory(jnp.exp(n), fishing, natural)

    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        n, fishing, natural = self.population(p, states, data)
        # A cohort's last cell has no survivors among the states, and keeps its own numbers.
        start, last = n, len(true_ages(data)) - 1
        cells, year_on = np.s_[:-1, :last], np.s_[1:, 1 : last + 1]
        if self.form[1] == "+":
            start = jnp.asarray(n).at[cells].set(n[year_on] + (fishing + natural)[cells])
        if self.catch_equation == "fournier":  # the fall in numbers takes the place of N(1 − e^−Z)
            fall, total = _bent(n[cells] - n[year_on]), (fishing + natural)[cells]
            start = jnp.asarray(n).at[cells].add(jnp.log(jnp.expm1(-fall) / jnp.expm1(-total)))
        if self.has_deviations and self.updates_by_catch:
            start += _deviations(states)
        catch = LogNormal(
            start + log_share_caught(fishing, natural), self._catch_sd(p, states, data)
        )
        found: dict[str, Distribution] = {data.fleets[0].name: catch}
        for survey in data.surveys:
            index = self.log_index(p, survey, Trajectory(jnp.exp(n), fishing, natural), data, n)
            found[survey.name] = LogNormal(index, p[f"sigma_survey.{survey.name}"])
        return found

    def _catch_sd(self, p: Values, states: Values, data: StockData) -> Array:
        """The standard deviation of the log catch: one number, or `[age]`."""
        if self.walking_catch_sd:
            return p["sigma_c"] * jnp.exp(jnp.pad(states["catch_sd_walk"], (1, 0)))
        grouped = np.ndim(p["sigma_c"])
        return pick(p, "sigma_c", self.catch_groups(data).index) if grouped else p["sigma_c"]

    def noises(self, p: Values, data: StockData) -> dict[str, tuple[Process, Values]]:
        """The model's own processes, each with the paper's parameters under its own names."""
        years, ages = data.years, data.ages
        found: dict[str, tuple[Process, Values]] = {}
        found["recruitment"] = Independent(years[recruitment_lag(data) :]), {"sd": p["sigma_r"]}
        if not self.unconstrained:
            f, s50, ratio = p["f"], p["S50"], self.variance_ratio
            if self.process == "log-z":
                f = jnp.log(jnp.exp(f) + self.natural_mortality(p, data).mean())
            if self.selectivity == "multiplicative":
                s50 = jnp.log(s50)
            sd = p["sigma_s"] if ratio is None else p["sigma_f"] * ratio**0.5
            found["effort"] = AR1(years), {"mean": f, "rho": p["rho_f"], "sd": p["sigma_f"]}
            own = {"mean": s50, "rho": p["rho_s"], "sd": sd}
            found["s50"] = AR1(years[SHARED_YEARS - 1 :]), own
        further = {
            "sigma_n": ("survival", Independent(years[1:], across=Correlation(ages[1:]))),
            "sigma_d": ("deviations", Independent(years[:-1], across=Correlation(ages[:-1]))),
            "sigma_w": ("catch_sd_walk", Independent(ages[1:])),
        }
        return found | {further[s][0]: (further[s][1], {"sd": p[s]}) for s in self.further_sds}

    def _noise_values(self, p: Values, states: Values, data: StockData) -> Values:
        """What each of `noises` is the distribution of."""
        n, fishing, natural = self.population(p, states, data)
        lag, last = recruitment_lag(data), len(true_ages(data)) - 1
        spawners = jnp.sum(self.spawning_weight(data)[:-lag] * jnp.exp(n[:-lag]), axis=1)
        found = states | {"recruitment": n[lag:, 0] - _log_ricker(p, spawners)}
        if self.noisy_stock:
            lost = self._losses(p, states, fishing, natural, data)
            gains = [_year_before(n[1:, 1 : last + 1], *lost) - n[:-1, :last]]
            if data.plus_group:
                total = (fishing + natural)[:-1, -2:]
                gains.append(n[1:, -1:] - log_survivors(n[:-1, -2:], total, plus_group=True))
            found["survival"] = jnp.hstack(gains)
        if self.walking_catch_sd:
            found["catch_sd_walk"] = jnp.diff(states["catch_sd_walk"], prepend=0.0)
        return found

    def state_log_density(self, p: Values, states: Values, data: StockData) -> Array:
        values = self._noise_values(p, states, data)
        total = self._founders(p, states, data) + super().state_log_density(p, states, data)
        for name, (process, own) in self.noises(p, data).items():
            total += process.log_density(own, values[name])
        return total - self._penalty(p, states, data) if self.unconstrained else total

    def _founders(self, p: Values, states: Values, data: StockData) -> Array:
        """A founding cohort has a flat prior, which cannot size one that is never observed.

        Its log is then Normal with unit variance around the next recruitment, or around the
        survivors of the age below.
        """
        n, fishing, natural = self.population(p, states, data)
        recruits = jnp.diff(n[: recruitment_lag(data) + 1, 0])[::-1]
        gaps = jnp.concatenate([recruits, jnp.diff(n[0]) + (fishing + natural)[0, :-1]])
        return -jnp.sum(unseen_founders(data) * (0.5 * gaps**2 + HALF_LOG_2PI))

    def _penalty(self, p: Values, states: Values, data: StockData) -> Array:
        """What keeps unconstrained states finite: zero for an ordinary year with a catch.

        Effort and selectivity repeat through years with no catch. Where a year's catches favour a
        flat or an exponential selectivity, S50 is stopped once the curve no longer changes.
        """
        idle, s50 = ~(data.catch > 0).any(axis=1), self._half_selected(states)
        steps = [jnp.diff(states[name]) for name in ("effort", "s50")]
        repeated = sum(0.5 * jnp.sum(idle[-len(step) :] * step**2) for step in steps)
        beyond = p["b"] * jnp.maximum(s50 - data.ages[-1], data.ages[0] - s50)
        return repeated + jnp.sum(jnp.maximum(beyond - REACH, 0.0) ** 3)

    def process_residuals(self, p: Values, states: Values, data: StockData) -> Values:
        values = self._noise_values(p, states, data)
        found: Values = {}
        for name, (process, own) in self.noises(p, data).items():
            if name != "catch_sd_walk":  # it runs over ages
                found |= on_grid(name, process, process.innovations(own, values[name]), data)
        return found | super().process_residuals(p, states, data)

    def simulate_states(self, key: Array, p: Values, states: Values, data: StockData) -> Values:
        """Cohorts decline by Z in every form, since there is no catch until the stock exists."""
        keys, lag = dict(zip(NOISES, jax.random.split(key, len(NOISES)))), recruitment_lag(data)
        values, start = self._noise_values(p, states, data), self.founding(p, states, data)
        drawn: Values = {"survival": np.zeros((len(data.years) - 1, len(data.ages) - 1))}
        for name, (process, own) in self.noises(p, data).items():
            drawn[name] = process.simulate(keys[name], own, values[name])
        recruits = jnp.pad(drawn.pop("recruitment"), (0, lag))
        survival = jnp.pad(drawn.pop("survival"), ((0, 1), (0, 0)))
        if self.walking_catch_sd:
            drawn["catch_sd_walk"] = jnp.cumsum(drawn["catch_sd_walk"])
        drawn = super().simulate_states(key, p, states, data) | drawn

        def advance(carry: tuple[Array, Array], year: tuple[Array, ...]) -> tuple[tuple, Array]:
            older, unborn = carry  # `unborn` queues the next `lag` recruitments, this year's first
            total, spawning, recruit_noise, survival_noise = year
            n = jnp.append(unborn[0], older)
            born = _log_ricker(p, jnp.sum(spawning * jnp.exp(n))) + recruit_noise
            older = log_survivors(n, total, data.plus_group) + survival_noise
            return (older, jnp.append(unborn[1:], born)), n

        fishing, natural = self.mortality(p, drawn, data)
        years = (fishing + natural, self.spawning_weight(data), recruits, survival)
        log_numbers = jax.lax.scan(advance, (start[0, 1:], start[:lag, 0]), years)[1]
        return drawn | self.number_states(log_numbers, data)

    def founding(self, p: Values, states: Values, data: StockData) -> Array:
        """Log numbers `[year, age]`, from which a simulation takes those with a flat prior."""
        return self.population(p, states, data)[0]

    def conditioning(self, data: StockData) -> StockData:
        """With the old catches hidden, a base N±C form follows Z, as `simulate_states` does."""
        return data.with_values([jnp.full_like(s.values, jnp.nan) for s in data.series])

    def future(
        self, key: Array | None, p: Values, states: Values, data: StockData, row: int, years: int
    ) -> Values:
        """Survival keeps its noise. Recruits are left to the forecast, which resamples them."""
        found = super().future(key, p, states, data, row, years)
        if not self.noisy_stock:
            return found
        shape = (years, len(data.ages) - 1)
        noise = (
            np.zeros(shape) if key is None else jax.random.normal(key_of(key, "survival"), shape)
        )
        return found | {"deviations": jnp.exp(jnp.pad(p["sigma_n"] * noise, ((0, 0), (1, 0))))}

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        if self.walking_catch_sd:
            by_age = self._catch_sd(p, states, data)
            return {f"sigma_c[{age}]": by_age[i] for i, age in enumerate(data.ages)}
        if self.variance_ratio is not None:
            return {"sigma_s": p["sigma_f"] * self.variance_ratio**0.5}
        return {}

    def parameters(self, data: StockData) -> dict[str, Parameter]:
        return free_shared(starting_parameters(self, data) | super().parameters(data), self.shared)

    def states(self, data: StockData) -> Values:
        return starting_states(self, data) | super().states(data)


def _year_before(log_left: Array, rate: Array, caught: Array | None = None) -> Array:
    """A cohort's log numbers a year earlier: Eq. 1, or Eq. 2 when fish are `caught`."""
    return log_left + rate if caught is None else jnp.log(jnp.exp(log_left + rate) + caught)


def _log_ricker(p: Values, spawners: Array) -> Array:
    """Log recruitment, which peaks at `ln_Rmax` when the log spawning stock is `ln_Bmax`."""
    relative = spawners * jnp.exp(-p["ln_Bmax"])
    return p["ln_Rmax"] + jnp.log(relative) + 1 - relative


def _deviations(states: Values) -> Array:
    """d on the whole grid: it is zero in the last year and at the last age."""
    return jnp.pad(states["deviations"], ((0, 1), (0, 1)))


def _bent(rate: Array) -> Array:
    """The rate itself above about 0.05, and below that a smooth curve that stays positive."""
    return SOFTNESS * jax.nn.softplus(rate / SOFTNESS)
