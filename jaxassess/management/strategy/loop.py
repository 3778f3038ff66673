"""The closed loop as a job of replicates: assess, advise, fish, and move on a year."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.errors import InputError
from jaxassess.management.projection import Population
from jaxassess.management.strategy.assessor import Assessor, Belief, Memory, f_for_tac
from jaxassess.management.strategy.rules import Assessment, Candidate, Limits, Rule
from jaxassess.management.strategy.world import Draw, World, Year
from jaxassess.studies.job import Job
from jaxassess.studies.lanes import Lanes, key_of, lane_of, stamp_of

TRUE = ("ssb", "fbar", "catch", "landings", "recruitment")
ADVISED = ("tac", "forecast_ssb", "assessed_ssb", "assessed_fbar")


class Management(NamedTuple):
    """How advice becomes a catch. The options are those of `evaluate_strategy`."""

    limits: Limits
    last_tac: Array  # NaN for status quo F
    fallback: Array
    overshoot: Array
    implementation_sd: Array
    max_fbar: Array
    shortcut_sd: Array
    shortcut_autocorrelation: Array


class _State(NamedTuple):
    population: Population
    truth: Trajectory
    fbar: Array  # last year's
    tacs: Array  # of the last `lag` years; NaN where none was set
    last_tac: Array  # last year's, or else its catch
    error: Array  # the shortcut's, as a standard normal
    memory: Memory | None


class Loop(eqx.Module):
    """Everything that replicates and rules share. With no `assessor` there is no refit."""

    world: World
    assessor: Assessor | None
    management: Management
    seed: Array
    lag: int = eqx.field(static=True)

    def run(self, rule: Rule, draw: Draw, index: Array) -> tuple[Values, list[Array]]:
        """One replicate's results by year, and the data of its last assessment."""
        world, own, assessor, lag = self.world, self.management, self.assessor, self.lag
        keys, first = jax.random.split(key_of(self.seed, index), 3), world.years.start
        past, population = world.past(draw)
        gauges = world.gauges(draw, keys[1], keys[0]) if assessor else {}
        status_quo = past.fbar(world.grid, world.recent.fbar_ages)[first - world.grid.years.start]

        def advise(state: _State, year: Array, now: Year) -> tuple[Memory | None, Values]:
            numbers, memory, elapsed = state.population.numbers, state.memory, year - first - lag
            if assessor is None or memory is None:
                factor = jnp.exp(own.shortcut_sd * state.error)
                row = year - lag - world.grid.years.start
                ssb = state.truth.ssb(world.grid)[row] * factor
                fbar = state.truth.fbar(world.grid, world.recent.fbar_ages)[row] / factor
                belief = Belief(now.conditions, numbers * factor, state.fbar, ssb, fbar)
                sound: Array = jnp.array(True)
            else:
                # A survey early in this very year sees it fished as last year was.
                truth = world.fished(state.truth, year, now, numbers, state.fbar)
                memory = assessor.informed(memory, world.observe(truth, gauges, elapsed), elapsed)
                memory, solved, sound = assessor.refit(memory)
                belief = assessor.forecast(solved, elapsed, state.tacs[1:], own.max_fbar)
            conditions = belief.conditions
            assessment = Assessment(
                year,
                conditions.ssb(belief.numbers, belief.last_fbar),
                conditions.biomass(belief.numbers),
                belief.numbers,
                belief.last_fbar,
                state.last_tac,
                lambda f: conditions.catch(belief.numbers, f),
            )
            tac = own.limits.applied(rule.catch(assessment), assessment)
            sound &= jnp.isfinite(tac)
            seen = jnp.where(sound, jnp.stack([assessment.ssb, *belief[-2:]]), jnp.nan)
            tac = jnp.where(sound, tac, own.fallback * state.last_tac)
            return memory, dict(zip(ADVISED, (tac, *seen))) | {"failed": ~sound}

        def wait(state: _State, year: Array, now: Year) -> tuple[Memory | None, Values]:
            """The years whose catch was settled before the first assessment."""
            blank, tac = jnp.array(jnp.nan), jnp.where(year > first, own.last_tac, jnp.nan)
            return state.memory, {
                **dict.fromkeys(ADVISED, blank),
                "failed": jnp.array(False),
                "tac": tac,
            }

        def one_year(state: _State, given: tuple[Array, Year, Array]) -> tuple[_State, Values]:
            year, now, shocks = given
            rho = jnp.where(year > first, own.shortcut_autocorrelation, 0.0)
            state = state._replace(error=rho * state.error + jnp.sqrt(1 - rho**2) * shocks[0])
            memory, advice = jax.lax.cond(year >= first + lag, advise, wait, state, year, now)
            tac, sd = advice["tac"], own.implementation_sd
            taken = tac * (1 + own.overshoot) * jnp.exp(sd * shocks[1] - sd**2 / 2)
            conditions, numbers = now.conditions, state.population.numbers
            f = f_for_tac(conditions, numbers, taken, status_quo, own.max_fbar)
            catch, landings = conditions.catch(numbers, f), conditions.landings(numbers, f)
            results = dict(zip(TRUE, (conditions.ssb(numbers, f), f, catch, landings, numbers[0])))

            after = world.advance(draw, now, state.population, f)
            fitted = past.numbers[year + 1 - world.grid.years.start]
            numbers_after = jnp.where(year < world.recent.base_year, fitted, after.numbers)
            settled = jnp.where(year == first, own.last_tac, tac)
            return _State(
                after._replace(numbers=numbers_after),
                world.fished(state.truth, year, now, numbers, f),
                f,
                jnp.append(state.tacs, tac)[1:],
                jnp.where(jnp.isnan(settled), catch, settled),
                state.error,
                memory,
            ), results | advice

        zero, memory = jnp.zeros(()), assessor.first if assessor else None
        start = _State(population, past, status_quo, jnp.full(lag, jnp.nan), zero, zero, memory)
        shocks = jax.random.normal(keys[2], (len(world.years), 2))
        yearly = np.array(world.years), world.future(draw, keys[0]), shocks
        end, results = jax.lax.scan(one_year, start, yearly)
        return results, [] if end.memory is None else end.memory.values


def replicate(shared: tuple[Loop, Rule], own: tuple[Draw, Array]) -> tuple[Values, list[Array]]:
    """`Loop.run`, in the form that lanes take."""
    return shared[0].run(shared[1], *own)


@dataclasses.dataclass
class Evaluation(Job):
    """Every rule on every replicate. Replicate i takes row i of `draws` as the truth."""

    loop: Loop
    rules: dict[str, Candidate]
    draws: Draw
    described: Mapping[str, object]
    block: int = 16

    def __post_init__(self) -> None:
        self.stamp = stamp_of(
            (
                self.loop.world.model,
                self.loop.assessor and self.loop.assessor.problem.model,
                [own.given for own in self.rules.values()],
            )
        )
        self.arms, each = list(self.rules), (len(self.loop.world.years),)
        fields = [(name, "<f8", each) for name in TRUE + ADVISED]
        self.dtype = np.dtype([("replicate", "<i8"), *fields, ("failed", "?", each)])

    def simulate(self, rule: str, indices: list[int], lanes: Lanes) -> tuple[Values, list[Array]]:
        """The stacked results of `Loop.run` for some replicates."""
        numbers, shared = lanes.padded(indices), (self.loop, self.rules[rule].rule)
        own = lane_of(self.draws, numbers), numbers
        return jax.device_get(lanes.map(replicate, shared, own, len(indices)))

    def fill(self, records: np.ndarray, lanes: Lanes) -> None:
        for rule, column in zip(self.rules, records.T):
            results, _ = self.simulate(rule, column["replicate"].tolist(), lanes)
            for name, values in results.items():
                column[name] = values[: len(column)]
            if not np.isfinite(column["ssb"]).all():
                raise InputError(
                    f"{self.loop.world.model.label} gives a future stock that is not finite. It "
                    "may have no recruitment of its own: use recruitment='resample', or a curve."
                )

    def specification(self) -> dict[str, object]:
        rules = {name: candidate.given for name, candidate in self.rules.items()}
        return {**self.described, "rules": rules}

    def doubt(self, records: np.ndarray) -> np.ndarray:
        return records["failed"].sum(axis=(1, 2))

    def agree(self, first: np.ndarray, again: np.ndarray) -> bool:
        # Each refit stops within a small share of a standard error, and the next starts there.
        tolerance = 1e-7 if self.loop.assessor is None else 1e-3
        return all(
            np.allclose(first[name], again[name], tolerance, 0.0, equal_nan=True)
            for name in TRUE + ADVISED
        )
