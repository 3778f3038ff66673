"""Draws of a stock's future, which any schedule of targets can be run through."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arguments import amount, whole
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData, require_ssb
from jaxassess.dynamics.projection import Conditions, f_for_catch
from jaxassess.dynamics.roots import MAX_F
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, choose, spans
from jaxassess.management import projection
from jaxassess.management.projection import Population
from jaxassess.management.recent import Recent
from jaxassess.management.targets import ASSESSED, Target
from jaxassess.management.years import Sampled, Window, flag, recruit_years, rows
from jaxassess.models.fit import Fit
from jaxassess.models.model import Model

QUANTITIES = ("recruitment", "ssb", "fbar", "catch", "tsb")
SPLIT = ("landings", "discards", "fbar_landings", "fbar_discards")
FROM_THE_PAST = ("resample", "resample-estimates", "geometric-mean")
MOST_LOST = 0.05  # the share of draws that may be impossible before the rest cannot be trusted
_YEARS_AT_ONCE = 5  # horizons are rounded up to this, so that most share one compiled program

Paths = dict[str, np.ndarray]


class Start(NamedTuple):
    """What a draw of the fit hands to the future."""

    population: Population  # in the base year
    conditions: tuple[Conditions, ...]  # from then to the last year with numbers, and after it
    status_quo: Array  # Fbar
    recruits: Array  # in the years that future recruitment is taken from


class Futures:
    """Joint draws of parameters, final numbers and F, with the noise of each year to come.

    Every run meets the same draws and noise, so two runs differ only through their targets. The
    options are those of `forecast`; `last` is the last year that any run will reach, and an
    `f_noise` of None means wherever the model has it.
    """

    def __init__(
        self,
        source: Fit | Sampled,
        fit: Fit,
        recent: Recent,
        last: int,
        *,
        recruitment: str | float | None,
        recruitment_years: Window | None,
        median: bool,
        f_noise: bool | None,
        draws: int,
        seed: int,
    ) -> None:
        require_ssb(fit.data, "A forecast")
        median = flag(median, "median")
        f_noise = None if f_noise is None else flag(f_noise, "f_noise")
        self.fit, self.recent, self.median, self.model = fit, recent, median, fit.posed_model
        self.notes = [recent.fbar_note(), *recent.notes(fit.data)]
        if not source.converged:
            self.notes.insert(0, "The posterior has NOT CONVERGED, so these risks are unsound.")
        window = 10 if recruitment_years is None else recruitment_years
        span = recruit_years(fit, window, recent.last_numbers)

        draw_key, self.key = jax.random.split(jax.random.PRNGKey(whole(seed, "seed", least=0)))
        draws = whole(draws, "draws", least=2)
        p, states = source.draw(draw_key, draws)
        ahead = -((recent.base_year - last - 1) // _YEARS_AT_ONCE) * _YEARS_AT_ONCE
        drawn = _start(self.model, recent, span, ahead, self.key, draws, p, states, fit.data)
        self.p, self.start, self.paths = self._possible(p, *jax.device_get(drawn))
        self.draws = len(self.start.status_quo)

        habits = projection.habits(fit)
        self.coming = self.paths.pop("recruitment", None)  # recruits that do not depend on SSB
        if habits.recruits or self.coming is None or np.isnan(self.coming).all():
            self.coming = None
        own = habits.recruits or self.coming is not None
        chosen = self._choose(recruitment, recruitment_years, own)
        self.pool, self.dealt = self._pool(chosen, span), chosen == "resample-estimates"
        self.seed = seed
        if (
            self.pool is None
            and last - recent.base_year > 1
            and (habits.wanders or self._spreads())
        ):
            self.notes.append(
                f"Recruitment is a random walk carried {last - recent.base_year} years on, so it "
                "follows the last year class and its intervals keep widening. For recruits like "
                "those of recent years, give recruitment='resample'."
            )
        self.drift = self._drift(f_noise)
        self._describe(habits.noisy)
        self.notes += projection.onward_notes(fit, recent, last - recent.base_year)

    @property
    def quantities(self) -> tuple[str, ...]:
        """Those worth reporting for this stock."""
        return QUANTITIES + SPLIT * self.recent.splits(self.fit.data)

    def run(self, targets: Mapping[int, Target]) -> Paths:
        """All that happens from the base year to the last of `targets`, as `[draw, year, ...]`.

        The names are those of `_outcome`, and "unreachable".
        """
        population, effort = self.start.population, self.start.status_quo
        years, last = [], max(targets)
        for year in range(self.recent.base_year, last + 1):
            target = targets.get(year, ASSESSED)
            f, reached = np.ones(self.draws), np.ones(self.draws, bool)
            if target != ASSESSED:
                level = self._year(year)[1]
                f, reached = self._aim(target, year, population, effort * level)
                effort = f / level
            years.append(self._outcome(year, population, f) | {"unreachable": ~reached})
            if year < last:
                population = self._advance(year, population, f)
        return {name: np.stack([year[name] for year in years], axis=1) for name in years[0]}

    def _aim(
        self, target: Target, year: int, population: Population, unchanged: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Fbar of each draw under `target`, and whether it meets the target."""
        conditions, level = self._year(year)
        status_quo = self.start.status_quo
        shape: Array = np.ones(self.draws)
        if self.median:  # one factor scales every draw's own F, unless the fishery was closed
            own = level * (status_quo if np.median(status_quo) > 0 else 1.0)
            shape = own / np.median(own)
        f: Array = unchanged
        reached: Array | bool = True
        if target.kind == "fbar":
            f = target.value * shape
        elif target.kind == "f_scale":
            f = target.value * status_quo * level
        elif target.rule is not None:
            ssb = self._outcome(year, population, unchanged)["ssb"]
            f = target.rule(np.median(ssb) if self.median else ssb) * shape
        elif target.kind == "next_ssb":
            next_ssb = partial(self._next_ssb, year, population)
            f, reached = _scaled(shape, lambda f: target.value - np.median(next_ssb(f)))
        elif target.kind in ("catch", "landings") and self.median:
            taken = partial(self._outcome, year, population)
            f, reached = _scaled(shape, lambda f: np.median(taken(f)[target.kind]) - target.value)
        elif target.kind in ("catch", "landings"):
            if target.kind == "landings":
                conditions = dataclasses.replace(conditions, catch_weight=conditions.landed_weight)
            f, reached = _f_for_quota(conditions, population.numbers, np.asarray(target.value))
        return np.full(self.draws, np.asarray(f)), np.full(self.draws, np.asarray(reached))

    def _next_ssb(self, year: int, population: Population, f: Array) -> np.ndarray:
        """Where some fishing precedes spawning, this year's is taken to continue."""
        following = f / self._year(year)[1] * self._year(year + 1)[1]
        return self._outcome(year + 1, self._advance(year, population, f), following)["ssb"]

    def _year(self, year: int) -> tuple[Conditions, Array]:
        """A year's conditions, and the factor by which Fbar has drifted if nobody intervenes."""
        ahead, known = year - self.recent.base_year, self.start.conditions
        conditions = known[min(ahead, len(known) - 1)]
        if year > self.recent.last_numbers:
            conditions = projection.continued(conditions, self.paths, ahead)
        if self.drift is None or year <= self.recent.last_catch:
            return conditions, np.ones(self.draws)
        pattern = conditions.selectivity * self.drift[:, ahead]
        level = pattern[:, self.fit.data.columns(self.recent.fbar_ages)].mean(axis=1)
        if "selectivity" not in self.recent.assumed:
            conditions = dataclasses.replace(conditions, selectivity=pattern / level[:, None])
        return conditions, level

    def _outcome(self, year: int, population: Population, f: Array) -> Paths:
        averaged = np.isin(self.fit.data.ages, self.recent.fbar_ages) / len(self.recent.fbar_ages)
        return jax.device_get(_outcome(self._year(year)[0], population.numbers, f, averaged))

    def _advance(self, year: int, population: Population, f: Array) -> Population:
        conditions, pool = (self._year(year)[0], self._year(year + 1)[0]), self.pool
        ahead = year + 1 - self.recent.base_year
        if pool is not None and self.dealt:  # each estimate equally often, so medians are steady
            rng = np.random.default_rng([self.seed, year])
            pool = rng.permutation(np.resize(rng.permutation(pool[0]), self.draws))[:, None]
        elif pool is None and self.coming is not None:
            pool = self.coming[:, [ahead - 1]]
        given = self.model, self.p, self.fit.data, *conditions, population, f
        deviations = projection.deviations_in(self.paths, ahead)
        after = jax.device_get(_advance(*given, pool, deviations, self.key, np.asarray(year)))
        if not np.isfinite(after.numbers).all():
            raise InputError(
                f"{self.model.label} gives numbers in {year + 1} that are not finite. "
                "Forecast fewer years, or use recruitment='resample'."
            )
        return after

    def _choose(self, given: str | float | None, years: Window | None, own: bool) -> str | float:
        """The kind of recruitment, checked: by default the model's own, unless years are named."""
        if given is None:
            return "model" if own and years is None else "resample"
        if isinstance(given, str):
            given = choose("recruitment", given, ("model", *FROM_THE_PAST))
        else:
            given = amount(given, "recruitment")
        if given == "model" and not own:
            raise InputError(
                f"{self.model.label} has no recruitment process to continue. Use 'resample' or "
                "'geometric-mean', or give the model an advance method."
            )
        if years is not None and given not in FROM_THE_PAST:
            raise InputError(f"recruitment={given!r} uses no recruitment_years. Drop one.")
        return given

    def _pool(self, recruitment: str | float, span: tuple[int, ...]) -> Array | None:
        """The values, `[draw, value]`, that each year's recruitment is picked from."""
        pool: Array | None = self.start.recruits
        if recruitment == "model":
            pool, self.recruitment = None, "continues the model's own process"
        elif recruitment == "resample":
            self.recruitment = f"is resampled from {spans(span)}"
        elif recruitment == "resample-estimates":
            estimates = self.fit.trajectory.numbers[rows(span, self.fit.data), 0]
            pool = np.tile(estimates, (self.draws, 1))
            self.recruitment = f"is resampled from the estimates of {spans(span)}"
        elif recruitment == "geometric-mean":
            with np.errstate(divide="ignore"):
                pool = np.exp(np.log(self.start.recruits).mean(axis=1, keepdims=True))
            self.recruitment = f"is the geometric mean of {spans(span)}"
        else:
            pool = np.full((self.draws, 1), recruitment)
            self.recruitment = f"is {recruitment:g} every year"
        self.notes.append(f"Recruitment {self.recruitment}.")
        return pool

    def _spreads(self) -> bool:
        """Whether the recruits that the model's states give spread as a random walk's do."""
        factors = self.coming
        if factors is None and "deviations" in self.paths:
            factors = self.paths["deviations"][..., 0]
        if factors is None:
            return False
        steps = np.diff(np.log(factors))
        return bool(np.var(steps.sum(axis=1)) > 0.8 * np.var(steps, axis=0).sum() > 0)

    def _drift(self, f_noise: bool | None) -> Array | None:
        drift = self.paths.pop("f_drift", None)
        if f_noise is False:
            return None
        if drift is not None and (why := projection.lost_drift(drift)):
            problem = f"{self.model.label}'s process noise in F is NOT CARRIED forward: {why}"
            if f_noise:
                raise InputError(f"{problem}, or drop f_noise.")
            self.notes.append(f"{problem}.")
            return None
        known = drift is not None and np.diff(drift, axis=1).any()
        if f_noise and not known:
            raise InputError(
                f"{self.model.label} has no process noise in F after {self.recent.base_year}. "
                "Drop f_noise."
            )
        return drift if known else None

    def _describe(self, noisy: bool) -> None:
        if not np.ptp(self.start.population.numbers, axis=0).any():
            self.notes.append("The fit gives no uncertainty in the final numbers: risks omit it.")
        noise = "has the model's own" if noisy else "has no"
        self.notes.append(f"Future survival {noise} process noise.")
        if self.drift is not None:
            self.notes.append("Future F has the model's own process noise.")
        if self.median:
            self.notes.append("Targets are met by the median: one factor scales every draw's F.")
        later = self.start.conditions[-1]
        counted = later.selectivity * self.start.population.numbers
        parts = np.sum(counted * (later.landed_weight + later.discarded_weight))
        if abs(gap := parts / np.sum(counted * later.catch_weight) - 1) > 0.01:
            self.notes.append(
                f"Landings and discards add up to {gap:+.0%} of the catch, because their weights "
                "at age do not agree with the catch weights. Check those tables."
            )

    def _possible(self, p: Values, start: Start, paths: Values) -> tuple[Values, Start, Values]:
        """The draws in which the final numbers, F and biology are finite and not negative."""
        # A model may estimate M with noise that takes it below zero.
        signed = [start.population.numbers, start.conditions[-1].selectivity, *start[2:]]
        checks = [np.isfinite(x) for x in jax.tree.leaves((start.conditions, signed))]
        checks += [x >= 0 for x in signed]
        good = np.all([ok.all(axis=tuple(range(1, ok.ndim))) for ok in checks], axis=0)
        lost = (
            f"{np.sum(~good)} of {len(good)} draws give numbers or F that are negative or unknown"
        )
        if np.mean(~good) > MOST_LOST:
            raise InputError(
                f"{lost}, so the fit is too uncertain to forecast from. Fix or share its least "
                "certain parameters, or forecast from a posterior."
            )
        if not good.all():
            self.notes.append(f"{lost}, and were left out.")
        return jax.tree.map(lambda x: np.asarray(x)[good], (p, start, paths))


def _scaled(shape: Array, excess: Callable[[Array], float]) -> tuple[Array, bool]:
    """The multiple of `shape` at which `excess`, which rises with F, is zero; else the nearest."""
    from scipy.optimize import brentq

    if (least := excess(0.0 * shape)) >= 0:
        return 0.0 * shape, least == 0
    if excess(MAX_F * shape) < 0:
        return MAX_F * shape, False
    return brentq(lambda f: excess(f * shape), 0.0, MAX_F, xtol=1e-11) * shape, True


# Each of these acts on all draws at once, which lead every array.


@compiled
def _start(
    model: Model,
    recent: Recent,
    span: tuple[int, ...],
    ahead: int,
    key: Array,
    draws: int,
    p: Values,
    states: Values,
    data: StockData,
) -> tuple[Start, Values]:
    def one(key: Array, p: Values, states: Values) -> tuple[Start, Values]:
        trajectory = model.trajectory(p, states, data)
        years = range(recent.base_year, recent.last_numbers + 2)
        fishing = trajectory.fishing_mortality[recent.f_year - data.years.start]
        start = Start(
            projection.population_in(recent.base_year, trajectory, data),
            tuple(recent.in_year(year, trajectory, data) for year in years),
            fishing[data.columns(recent.fbar_ages)].mean(),
            trajectory.numbers[rows(span, data), 0],
        )
        return start, projection.onward(model, recent, ahead, key, p, states, data)

    # Each year's noise is keyed by its number, and none is year 0.
    return jax.vmap(one)(jax.random.split(jax.random.fold_in(key, 0), draws), p, states)


@compiled
@partial(jax.vmap, in_axes=(0, 0, 0, None))
def _outcome(conditions: Conditions, numbers: Array, f: Array, averaged: Array) -> Values:
    fishing = f * conditions.selectivity
    # A year still to come is at an Fbar of `f` to within rounding, and is reported as exactly so.
    fbar = jnp.where(abs(conditions.selectivity @ averaged - 1) < 1e-12, f, fishing @ averaged)
    return {
        "recruitment": numbers[0],
        "ssb": conditions.ssb(numbers, f),
        "fbar": fbar,
        "catch": conditions.catch(numbers, f),
        "tsb": conditions.biomass(numbers),
        "landings": conditions.landings(numbers, f),
        "discards": conditions.discards(numbers, f),
        "fbar_landings": (fishing * conditions.landed_fraction) @ averaged,
        "fbar_discards": (fishing * jnp.maximum(1 - conditions.landed_fraction, 0)) @ averaged,
        "numbers": numbers,
        "fishing_mortality": fishing,
        "catch_at_age": conditions.caught(numbers, f),
    }


@compiled
@partial(jax.vmap, in_axes=(0, 0, None))
def _f_for_quota(conditions: Conditions, numbers: Array, quota: Array) -> tuple[Array, Array]:
    return f_for_catch(partial(conditions.catch, numbers), quota)


@compiled
def _advance(
    model: Model,
    p: Values,
    data: StockData,
    conditions: Conditions,
    following: Conditions,
    population: Population,
    f: Array,
    pool: Array | None,
    deviations: Array | None,
    key: Array,
    year: Array,
) -> Population:
    """Next year's population. Recruits are picked from `pool`, or else are the model's own."""
    keys = jax.vmap(jax.random.split)(jax.random.split(jax.random.fold_in(key, year), len(f)))
    recruits = None if pool is None else jax.vmap(jax.random.choice)(keys[:, 1], pool)
    return jax.vmap(lambda p, *draw: projection.step(model, p, data, *draw))(
        p, conditions, following, population, f, keys[:, 0], recruits, deviations
    )
