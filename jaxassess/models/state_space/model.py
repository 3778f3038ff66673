"""The state-space assessment model of Nielsen and Berg (2014) and Berg and Nielsen (2016)."""

# Its methods take the data that its own `prepare` gives.
# mypy: disable-error-code="override"

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import Measured
from jaxassess.data.stock import Stock
from jaxassess.dynamics import Trajectory
from jaxassess.engine.parameters import Parameter, pick
from jaxassess.likelihoods import Distribution
from jaxassess.models.declared import key_of
from jaxassess.models.sharing import free_shared
from jaxassess.models.state_space import biology, checks, design, observations, preparation, starts
from jaxassess.models.state_space.design import PreparedData, by_group
from jaxassess.models.state_space.options import Options, part
from jaxassess.models.state_space.process import SURVIVAL, Noise
from jaxassess.models.state_space.recruitment import RECRUITMENT
from jaxassess.processes import Process
from jaxassess.processes.gaussian import normal_log_density

UNSEEN_SD = 1.0  # of the log size of a first-year cohort that is never observed
ROUND_YEARS = 8  # the years are padded to a multiple of this, so that one more compiles nothing


class _Steps(NamedTuple):
    """One process's departures from its predictions, `[year after the first, state]`."""

    noise: Noise
    p: Values
    values: Array
    sd: Array


class StateSpace(Options):
    """Log numbers and log F at age are random effects; catches and indices are observed with error.

    Groups of ages are `"each"`, `"all"` or a list such as `[1, "2-4", "5+"]`, in which ages not
    named stand alone. Blocks are years, with any ages after a colon: `[1993, "1994-1996:1-2"]`.
    An option marked * is given once for all series, or as a dictionary by name. Besides those of
    `Model`, the options are:

    **The population**

    - `ages`: the youngest and oldest age modelled. Older fish join the plus group, if there is
      one. Default: the ages of the catch.
    - `plus_group`: whether the oldest age includes all older fish. Default: as the stock says.
    - `recruitment`: `"random-walk"`, `"ar1"`, `"constant"`, `"ricker"`, `"beverton-holt"`,
      `"hockey-stick"`, `"smooth-hockey-stick"`, `"logistic-hockey-stick"` or a `Recruitment`.
    - `recruitment_breaks`: for `"constant"`, the years after which the median changes.
    - `survival`: `"lognormal"` or a `Survival`.
    - `process_sd`: the ages that share the sd of log N. Default: recruits apart from the rest.
    - `process_heavy_tails`: the share of outliers in the noise of log N: one number, or one for
      each group of ages, as in `{"2+": 0.05}`.

    **Fishing**

    - `f_states`*: the ages that share an F. Default: the two oldest.
    - `f_sd`*: the ages whose yearly changes in log F share an sd. A state takes its youngest age's.
    - `f_correlation`*: of those changes: `"power"`, `"common"` or `"independent"`. Or, in place of
      the random walk, `"separable"` or a `Fishing`.
    - `f_heavy_tails`*: the share of outliers among those changes.
    - `unfished`*: the ages with no F, whose catches are left out. Default: those never caught.
    - `fleet_zeros`: a fleet's zero catch, where another fleet has some, means that its F is zero
      (`"unfished"`) or says nothing (`"unknown"`).
    - `catch_scaling`*: blocks with an estimated ratio of true to reported catch each.

    **Surveys**

    - `catchability`*: the ages that share a q. Default: each survey's two oldest.
    - `catchability_power`*: the ages that share an estimated power. The others have power 1.
    - `survey_plus_group`*: whether a survey's oldest age includes all older fish.
    - `biomass`*: what an index with no ages follows, in place of its own `kind`: `"ssb"`,
      `"total"` (biomass), or any other kind of `Survey`.

    **Observation errors**

    - `observation_sd`*: the ages that share an observation sd.
    - `errors`*: their correlation: `"independent"`, `"ar"`, `"unstructured"`, `"year-effect"` or
      an `Errors`.
    - `error_gaps`*: for `"ar"`, the ages that share a correlation with the next age. Default: all.
    - `known_variances`*: whether the series' observation weights are really its variances.
    - `variance_link`*: the ages whose variance follows the prediction, grouped by its power.
    - `extra_sd`*: blocks with an estimated factor on their sd each.
    - `heavy_tails`*: the share of outliers among the errors.
    - `likelihood`*: `"lognormal"`, or `"logistic-normal"` for proportions at age and a total.

    **Biology**

    - `biology`: the tables to estimate, as fields that are measured with error: a list from
      `"stock_weight"`, `"catch_weight"`, `"maturity"` and `"natural_mortality"`.
    - `biology_mean`, `biology_sd`: the ages that share a field's mean (default `"each"`), and the
      sd of its measurements (default `"all"`). Give them once, or by table.
    - `biology_plus_group`: whether the oldest age has a smoothness of its own; once, or by table.
    """

    def prepare(self, stock: Stock) -> tuple[PreparedData, list[str]]:
        return preparation.prepare(self, stock)

    def check(self, data: PreparedData) -> list[str]:
        return checks.check(self, data)

    def processes(self, data: PreparedData) -> dict[str, Process]:
        return {field.states: field.process for field in biology.fields(self, data)}

    def parameters(self, data: PreparedData) -> dict[str, Parameter]:
        own = starts.starting_parameters(self, data)
        return free_shared(own | (super().parameters(data) | own), self.shared)

    def states(self, data: PreparedData) -> Values:
        """`log_n` `[year, age]`, `log_f.FLEET` `[year, state]`, and any fields and gaps."""
        own = starts.starting_states(self, data)
        return own | (super().states(data) | own)

    def trajectory(self, p: Values, states: Values, data: PreparedData) -> Trajectory:
        fleets = [
            design.spread(jnp.exp(states[f"log_f.{fleet.name}"]), fleet.states.index)
            for fleet in design.fleet_designs(self, data)
        ]
        if data.idle is not None:
            fleets = [jnp.where(cells, 0.0, fishing) for cells, fishing in zip(data.idle, fleets)]
        by_fleet = jnp.stack(fleets) if len(fleets) > 1 else None
        total = sum(fleets[1:], fleets[0])
        trajectory = Trajectory(jnp.exp(states["log_n"]), total, data.natural_mortality, by_fleet)
        return biology.with_fields(trajectory, self, states, data)

    def observations(
        self, p: Values, states: Values, data: PreparedData
    ) -> dict[str, Distribution]:
        return observations.series_errors(self, p, states, self.trajectory(p, states, data), data)

    def distributions(
        self, p: Values, states: Values, data: PreparedData
    ) -> dict[str, Distribution]:
        found = super().distributions(p, states, data)
        return found | {
            series.name: observations.with_shape(found[series.name], self, p, states, series, gaps)
            for series, gaps in zip(data.series, data.imputed)
            if series.name in found
        }

    def other_observations(
        self, p: Values, states: Values, data: PreparedData
    ) -> dict[str, tuple[Distribution, Array]]:
        """The measured biology, and the recaptures of tags."""
        found = {f.table: (f.distribution(p, states), f.values) for f in biology.fields(self, data)}
        if data.tags is not None:
            counts = observations.recaptures(p, states["log_n"], data.tags)
            found["tags"] = counts, data.tags.recaptured[:, None]
        return found

    def state_log_density(self, p: Values, states: Values, data: PreparedData) -> Array | float:
        trajectory = self.trajectory(p, states, data)
        total = super().state_log_density(p, states, data)
        for steps in self._steps(p, states, trajectory, data):
            total += steps.noise.log_density(steps.p, steps.values, steps.sd)
        if data.unseen:
            first = states["log_n"][0]
            older = first[1:] - first[:-1] + trajectory.total_mortality[0, :-1]
            total += normal_log_density(older[np.array(data.unseen) - data.ages[1]], UNSEEN_SD)
        return total

    def _steps(
        self, p: Values, states: Values, trajectory: Trajectory, data: PreparedData
    ) -> list[_Steps]:
        """Recruitment, survival, then each fleet's fishing."""
        recruitment, survival = part(self.recruitment, RECRUITMENT), part(self.survival, SURVIVAL)
        log_n, parents = states["log_n"], None
        if recruitment.uses_ssb:
            parents = design.spread(trajectory.ssb(data), design.parent_years(data))
        recruits = recruitment.predict(self._in_years(p, data), log_n[:-1, 0], cast(Array, parents))
        older = survival.predict(p, log_n[:-1], trajectory.total_mortality[:-1], data.plus_group)
        values = (log_n[1:, 0] - recruits)[:, None], log_n[1:, 1:] - older
        steps = [_Steps(n, p, v, sd) for (n, sd), v in zip(self._process_noise(p, data), values)]
        for fleet in design.fleet_designs(self, data):
            own, log_f = design.seen_by(p, fleet.name), states[f"log_f.{fleet.name}"]
            changes = log_f[1:] - fleet.process.predict(own, log_f[:-1])
            steps.append(_Steps(fleet.noise, own, changes, by_group(own, "f_sd", fleet.sd, 1.0)))
        return steps

    def _process_noise(self, p: Values, data: PreparedData) -> list[tuple[Noise, Array]]:
        """The noise of recruitment and of survival, each with its sd by age."""
        sd = by_group(p, "process_sd", design.process_groups(self, data))
        shares = design.process_tails(self, data)
        parts = part(self.recruitment, RECRUITMENT), part(self.survival, SURVIVAL)
        ages = slice(1), slice(1, None)
        return [(design.with_tails(noise, shares[own]), sd[own]) for noise, own in zip(parts, ages)]

    def _in_years(self, p: Values, data: PreparedData, row: Array | int | None = None) -> Values:
        """`p` with the median recruitment of each year after the first, or of the one at `row`."""
        if not self.recruitment_breaks:
            return p
        medians = pick(p, "recruitment_median", design.recruitment_periods(self, data).index)
        return p | {"recruitment_median": medians if row is None else jnp.asarray(medians)[row - 1]}

    def derived(self, p: Values, states: Values, data: PreparedData) -> Values:
        values: Values = {}
        for series in data.series:
            errors, own = design.errors_of(self, series, data), design.seen_by(p, series.name)
            values |= design.qualified(errors.derived(own, series.ages), series.name)
        return values

    def process_residuals(self, p: Values, states: Values, data: PreparedData) -> Values:
        """Of recruitment, survival, fishing and any fields. An F state's is at its youngest age."""
        recruitment, survival, *fishing = (
            jnp.pad(
                s.noise.standardise(s.p, s.values, s.sd), ((1, 0), (0, 0)), constant_values=np.nan
            )
            for s in self._steps(p, states, self.trajectory(p, states, data), data)
        )
        residuals = {
            "recruitment": recruitment[:, 0],
            "survival": design.spread(survival, np.arange(len(data.ages)) - 1, np.nan),
        }
        for fleet, values in zip(design.fleet_designs(self, data), fishing):
            leads = np.isin(np.arange(len(data.ages)), fleet.states.incidence.argmax(axis=1))
            name = "fishing" if len(fishing) == 1 else f"fishing.{fleet.name}"
            residuals[name] = design.spread(values, np.where(leads, fleet.states.index, -1), np.nan)
        return residuals | super().process_residuals(p, states, data)

    def simulate(self, key: Array, p: Values, states: Values, data: PreparedData) -> PreparedData:
        others = self.other_observations(p, states, data).items()
        drawn = {name: d.sample_like(key_of(key, name), values) for name, (d, values) in others}
        new = super().simulate(key, p, states, data)
        tags = data.tags and dataclasses.replace(data.tags, recaptured=drawn["tags"][:, 0])
        measured = {
            name: Measured(t.years, drawn[name]) for name, t in (data.measured or {}).items()
        }
        return dataclasses.replace(new, tags=tags, measured=measured or None)  # type: ignore[return-value, call-arg]

    def simulate_states(self, key: Array, p: Values, states: Values, data: PreparedData) -> Values:
        """New states in every year, but for the first year's numbers and F."""
        fleets = design.fleet_designs(self, data)
        keys = jax.random.split(key, (len(fleets) + 1, len(data.years) - 1))
        drawn = dict(super().simulate_states(key, p, states, data))
        for fleet, yearly in zip(fleets, keys):
            first = states[f"log_f.{fleet.name}"][0]
            later = _walk(yearly, p, first, fleet, len(yearly))
            drawn[f"log_f.{fleet.name}"] = jnp.vstack([first, later])
        fished = self.trajectory(p, drawn, data)

        def step(log_n: jax.Array, inputs: tuple[Array, Array, Array]) -> tuple[jax.Array, None]:
            key, year, parent = inputs

            def parents(numbers: Array) -> Array:
                so_far = dataclasses.replace(fished, numbers=jnp.exp(log_n).at[year].set(numbers))
                return so_far.ssb(data)[parent]

            own = self._in_years(p, data, year)
            last = log_n[year - 1], fished.total_mortality[year - 1]
            return log_n.at[year].set(self._advance(key, own, *last, parents, data)), None

        inputs = (keys[-1], np.arange(1, len(data.years)), design.parent_years(data))
        drawn["log_n"], _ = jax.lax.scan(step, jnp.asarray(states["log_n"]), inputs)
        for series, gaps in zip(data.series, data.imputed):
            if gaps:
                name, errors = f"log_gaps.{series.name}", self.distributions(p, drawn, data)
                drawn[name] = jnp.log(
                    errors[series.name].sample(key_of(key, name)).ravel()[np.array(gaps)]
                )
        return drawn

    def advance(
        self,
        key: Array | None,
        p: Values,
        numbers: Array,
        total_mortality: Array,
        parents: Array | Callable[[Array], Array],
        data: PreparedData,
    ) -> Array:
        """A draw of next year's numbers `[age]` from this year's; with no `key`, their medians.

        `parents` is the SSB that spawns next year's recruits. Where they recruit at age 0, give
        a function from next year's numbers to its SSB. After any breaks, the last median holds.
        """
        ssb = parents if callable(parents) else lambda _: parents
        p = self._in_years(p, data, len(data.years) - 1)
        return jnp.exp(self._advance(key, p, jnp.log(numbers), total_mortality, ssb, data))

    def _advance(
        self,
        key: Array | None,
        p: Values,
        log_n: Array,
        mortality: Array,
        parents: Callable[[Array], Array],
        data: PreparedData,
    ) -> Array:
        recruitment, survival = part(self.recruitment, RECRUITMENT), part(self.survival, SURVIVAL)
        older = survival.predict(p, log_n, mortality, data.plus_group)
        shock: Array | float = 0.0
        if key is not None:
            (young, young_sd), (old, old_sd) = self._process_noise(p, data)
            keys = jax.random.split(key)
            older += old.sample(keys[0], p, old_sd)
            shock = young.sample(keys[1], p, young_sd)[0]

        def recruit(_: Array, guess: Array) -> Array:
            ssb = parents(jnp.exp(jnp.append(guess, older))) if recruitment.uses_ssb else None
            return recruitment.predict(p, log_n[0], cast(Array, ssb)) + shock

        # Recruits that are mature at age 0 count among their own parents: find the fixed point.
        circular = recruitment.uses_ssb and data.ages.start == 0
        return jnp.append(jax.lax.fori_loop(0, 30 if circular else 1, recruit, log_n[0]), older)

    def future(
        self,
        key: Array | None,
        p: Values,
        states: Values,
        data: PreparedData,
        row: int,
        years: int,
    ) -> Values:
        fishing: Array | float = 0.0
        for number, fleet in enumerate(design.fleet_designs(self, data)):
            name = f"log_f.{fleet.name}"
            keys = None if key is None else jax.random.split(key_of(key, name), years)
            log_f = _walk(keys, p, states[name][row], fleet, years)
            active = True if data.idle is None else ~data.idle[number, row]
            fishing += design.spread(jnp.exp(log_f), fleet.states.index) * active
        own = {"fishing_mortality": cast(Array, fishing)}
        return own | super().future(key, p, states, data, row, years)

    def padded(self, states: Values, data: PreparedData) -> tuple[Values, PreparedData]:
        more = -len(data.years) % ROUND_YEARS
        if not (more and type(self) is StateSpace and checks.has_normal_future(self, data)):
            return states, data
        longer = {
            n: np.pad(x, ((0, more), (0, 0)), "edge") for n, x in states.items() if x.ndim > 1
        }
        return states | longer, data.extended(more)

    def easier(self, data: PreparedData) -> Sequence[Mapping[str, object]]:
        return starts.easier(self, data)


def _walk(
    keys: Array | None, p: Values, last: Array, fleet: design.FleetDesign, years: int
) -> Array:
    """One fleet's log F states in the `years` after `last`, with a key for each or no noise."""
    p = design.seen_by(p, fleet.name)
    sd = by_group(p, "f_sd", fleet.sd, 1.0)

    def step(log_f: Array, key: Array | None) -> tuple[Array, Array]:
        noise = 0.0 if key is None else fleet.noise.sample(key, p, sd)
        return (fleet.process.predict(p, log_f) + noise,) * 2

    start: Array = jnp.asarray(last)
    return jax.lax.scan(step, start, keys, years)[1]
