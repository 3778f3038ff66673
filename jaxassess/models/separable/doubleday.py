"""Doubleday's separable model, with the extensions that Megrey (1983, section 8) recommends."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.dynamics.reconstruction import one_year_on
from jaxassess.dynamics.separable import best_log_numbers, log_share_caught, project
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, listing, require_choice, spans
from jaxassess.likelihoods.counts import NegativeBinomial, TotalAndMultinomial
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import LogNormal
from jaxassess.likelihoods.restricted import Restricted
from jaxassess.models.ages import AgeGroups, Grouping, group_ages, require_series
from jaxassess.models.cohort.catch import (
    catch_span,
    catch_years,
    survey_notes,
    terminal_year,
    true_ages,
    usable_cells,
    used_cells,
)
from jaxassess.models.cohort.indices import start_catchability
from jaxassess.models.cohort.options import catchabilities, positive, spread, text_keys
from jaxassess.models.cohort.starts import Sketch, cohort_of, mean_present, surveyed_cohorts
from jaxassess.models.model import Values
from jaxassess.models.separable.base import SMALLEST_SD, SeparableModel, goodness_of_fit
from jaxassess.models.sharing import free_shared

LIKELIHOODS = ("least-squares", "lognormal", "negative-binomial", "multinomial")


class Doubleday(SeparableModel):
    """Cohort sizes and a separable F, fitted together to the catch by Levenberg-Marquardt.

    Options, beyond those of `SeparableModel`:
        likelihood: "least-squares" on the log catches, with variance RSS/(n − p), as Doubleday
            did; or by maximum likelihood, "lognormal", "negative-binomial" or "multinomial".
        sample_size, total_sd: for "multinomial", the effective number of fish aged in a year
            (100) and the standard deviation of the log total catch (0.05).
        selectivity: the ages that share one: "each" or groups such as ["9+"].
        age_weights, year_weights: weights of the catches, such as {"3-4": 0.5}; 1 elsewhere.
        surveys: the names of the surveys to fit as lognormal indices; by default all.
        catchability: the ages that share one, for all surveys or by name.
        effort: fishing effort by year, {1980: 12.5, ...}, to which `f` is proportional up to a
            lognormal error with standard deviation `effort_sd` (0.2).
    """

    likelihood: str = eqx.field(default="least-squares", kw_only=True)
    sample_size: float | None = eqx.field(default=None, kw_only=True)
    total_sd: float | None = eqx.field(default=None, kw_only=True)
    selectivity: AgeGroups = eqx.field(default="each", kw_only=True)
    age_weights: Mapping[str, float] = eqx.field(
        default_factory=dict, converter=text_keys, kw_only=True
    )
    year_weights: Mapping[str, float] = eqx.field(
        default_factory=dict, converter=text_keys, kw_only=True
    )
    surveys: Sequence[str] | None = eqx.field(default=None, kw_only=True)
    catchability: AgeGroups | Mapping[str, AgeGroups] = eqx.field(default="each", kw_only=True)
    effort: Mapping[str, float] = eqx.field(default_factory=dict, converter=text_keys, kw_only=True)
    effort_sd: float | None = eqx.field(default=None, kw_only=True)

    @property
    def criterion(self) -> str:  # type: ignore[override]
        return "sum of squares" if self.likelihood == "least-squares" else "likelihood"

    def selectivity_groups(self, data: StockData) -> Grouping:
        return group_ages(self.selectivity, data.ages, "selectivity")

    def _surveys(self, data: StockData) -> list[Series]:
        return [s for s in data.surveys if self.surveys is None or s.name in self.surveys]

    def _weights(self, data: StockData) -> tuple[np.ndarray, np.ndarray]:
        by_year = spread(self.year_weights, data.years, "year_weights", 1.0, by_year=True)
        return by_year[:, None], spread(self.age_weights, data.ages, "age_weights", 1.0)

    def _effort(self, data: StockData, xp: Any = jnp) -> Array:
        """Effort `[year]`, zero where it is not given or there is no catch."""
        return spread(self.effort, data.years, "effort", 0.0, by_year=True) * catch_years(data, xp)

    def _unseen(self, data: StockData) -> tuple[np.ndarray, np.ndarray]:
        """The recruits, and the first year's older fish, that no catch or index bears on."""
        cohorts, first = cohort_of(data), catch_span(data).start
        seen = np.isin(cohorts, cohorts[data.catch > 0])
        seen |= surveyed_cohorts(dataclasses.replace(data, surveys=tuple(self._surveys(data))))
        return ~seen[:, 0] | ~catch_years(data, np), ~seen[first, 1:] & (not data.plus_group)

    def parameters(self, data: StockData) -> dict[str, Parameter]:
        held = (self.terminal_f is not None, self.terminal_selectivity is not None)
        parameters = self.fishing_parameters(data, self.ratio_fit(data), *held)
        selectivity = parameters["selectivity"].start[self.selectivity_groups(data).index]
        fishing, natural = np.outer(parameters["f"].start, selectivity), data.natural_mortality
        log_numbers, _ = best_log_numbers(data.catch, fishing, natural, data.plus_group, np)
        numbers, span = np.exp(log_numbers), catch_span(data)
        recruits, initial = self._unseen(data)
        parameters["recruits"] = Parameter(numbers[:, 0], "log", fixed=recruits, labels=data.years)
        parameters["initial_numbers"] = Parameter(
            numbers[span.start, 1:], "log", fixed=initial, labels=data.ages[1:]
        )

        def sd(residuals: np.ndarray, fixed: bool = False) -> Parameter:
            start = max(float(np.sqrt(mean_present(residuals**2))), 0.01)
            return Parameter(start, "log", lower=SMALLEST_SD, fixed=fixed)

        logs = np.log(np.where(data.catch > 0, data.catch, np.nan))
        catch_sd = sd(logs - log_numbers - log_share_caught(fishing, natural, np))
        name = data.fleets[0].name
        if self.likelihood == "negative-binomial":
            parameters[f"size.{name}"] = Parameter(catch_sd.start**-2, "log", upper=1e6)
        elif self.likelihood != "multinomial":
            parameters[f"sd.{name}"] = catch_sd
        rough = Sketch(numbers[span], fishing[span], natural[span])
        for survey in self._surveys(data):
            groups = catchabilities(survey, data.years, self.catchability)
            parameters[f"q.{survey.name}"], residuals = start_catchability(
                survey, groups, rough, data
            )
            parameters[f"sd.{survey.name}"] = sd(residuals, not used_cells(survey, data).any())
        if self.effort:
            effort = self._effort(data, np)
            ratios = np.log(parameters["f"].start[effort > 0] / effort[effort > 0])
            parameters["f_per_effort"] = Parameter(
                np.exp(mean_present(ratios)), "log", fixed=not effort.any()
            )
        terminal = [f"f[{data.years[span][-1]}]"] * held[0]
        return free_shared(parameters, self.shared, ["selectivity", *terminal])

    def population(self, p: Values, data: StockData) -> Trajectory:
        fishing, natural = self.fishing(p, data), data.natural_mortality
        first = jnp.arange(len(data.years)) == jnp.argmax(catch_years(data))
        sizes = (p["recruits"], p["initial_numbers"])
        return Trajectory(
            project(*sizes, fishing + natural, first, data.plus_group), fishing, natural
        )

    def _catch_distribution(self, mean: Array, p: Values, data: StockData) -> Distribution:
        name, (by_year, by_age) = data.fleets[0].name, self._weights(data)
        if self.likelihood == "negative-binomial":
            return NegativeBinomial(mean, p[f"size.{name}"] * by_year * by_age)
        if self.likelihood == "multinomial":
            total_sd, sample_size = self.total_sd or 0.05, self.sample_size or 100.0
            return TotalAndMultinomial(mean, total_sd / np.sqrt(by_year), sample_size * by_year)
        return LogNormal(jnp.log(mean), p[f"sd.{name}"] / np.sqrt(by_year * by_age))

    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        population = self.population(p, data)
        catch = self._catch_distribution(population.catch(), p, data)
        observations: dict[str, Distribution] = {
            data.fleets[0].name: Restricted(catch, catch_years(data)[:, None])
        }
        population = one_year_on(population, terminal_year(data), data.plus_group)
        for survey in self._surveys(data):
            q = p[f"q.{survey.name}"][catchabilities(survey, data.years, self.catchability).index]
            index = LogNormal(
                jnp.log(q * population.surveyed(survey, data)), p[f"sd.{survey.name}"]
            )
            observations[survey.name] = Restricted(index, usable_cells(survey, data))
        return observations

    def _effort_distribution(self, p: Values) -> LogNormal:
        return LogNormal(jnp.log(p["f"] / p["f_per_effort"]), self.effort_sd or 0.2)

    def _spent(self, data: StockData, xp: Any = jnp) -> Array:
        """The count of population parameters: Megrey's Table 2, less its redundant one."""
        years, groups = xp.sum(catch_years(data, xp)), len(self.selectivity_groups(data).labels)
        held = (self.terminal_f is not None) + (self.terminal_selectivity is not None)
        return 2 * years + len(data.ages) + groups - 2 - held

    def negative_log_joint(self, p: Values, states: Values, data: StockData) -> Array:
        total = super().negative_log_joint(p, states, data)
        if self.likelihood == "least-squares":  # moves the best variance from RSS/n to RSS/(n − p)
            total -= self._spent(data) * jnp.log(p[f"sd.{data.fleets[0].name}"])
        if self.effort:
            total -= self._effort_distribution(p).log_density(self._effort(data))
        return total

    def scaled_residuals(self, p: Values, data: StockData) -> Array:
        # A spread is orthogonal to the means, and n values inform its log by 2n (or n/2 for size).
        spreads = {name: value for name, value in p.items() if name.startswith(("sd.", "size."))}
        observations = self.observations(p | jax.lax.stop_gradient(spreads), {}, data)
        values = {series.name: series.values for series in data.series}
        parts = [observations[name].standardise(values[name]) for name in observations]
        for name, value in spreads.items():
            kind, series = name.split(".", 1)
            information = jnp.sum(values[series] >= 0) * (2.0 if kind == "sd" else 0.5)
            parts.append(jnp.sqrt(information) * jnp.log(value))
        if self.effort:
            parts.append(self._effort_distribution(p).standardise(self._effort(data)))
        residuals = jnp.concatenate([part.ravel() for part in parts])
        return jnp.where(jnp.isnan(residuals), 0.0, residuals)

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        """The weighted residual sum of squares of the log catches, and its R²."""
        fitted, (by_year, by_age) = self.population(p, data).catch(), self._weights(data)
        return goodness_of_fit(
            jnp.log(data.catch), jnp.log(fitted), data.catch > 0, by_year * by_age
        )

    def fit_notes(self, p: Values, data: StockData) -> list[str]:
        selectivity = p["selectivity"][self.selectivity_groups(data).index]
        last = len(true_ages(data)) - 1
        return [
            f"Selectivity at age {data.ages[i]} is {ratio:.2g} times that of the age below. "
            f"Catches say little about it; consider selectivity=['{data.ages[last - 1]}+']."
            for i in range(last, len(data.ages))
            if not 1 / 3 < (ratio := selectivity[i] / selectivity[i - 1]) < 3
        ]

    def positive_series(self, data: StockData) -> Sequence[Series]:
        counts = self.likelihood in ("negative-binomial", "multinomial") and self.zeros == "omit"
        return [*(() if counts else data.fleets), *self._surveys(data)]

    def check(self, data: StockData) -> list[str]:
        notes = super().check(data) + self._check_options(data)
        if np.sum(data.catch >= 0) <= self._spent(data, np):
            raise InputError(
                f"{np.sum(data.catch >= 0)} catches cannot determine {self._spent(data, np)} "
                "parameters. Give more years or ages, tie selectivities, or use a VPA."
            )
        for survey in self._surveys(data):
            notes += survey_notes(survey, data)
        recruits, initial = self._unseen(data)
        born = [*np.array(data.years)[recruits & catch_years(data, np)]]
        born += [*(data.years[catch_span(data).start] - 1 - np.flatnonzero(initial))]
        if born:
            notes.append(
                f"The cohorts aged {data.ages[0]} in {spans(born)} were never caught or surveyed. "
                "Their size is held at the geometric mean of the starting values."
            )
        return [*notes, self._scale_note(data)]

    def _check_options(self, data: StockData) -> list[str]:
        require_choice("likelihood", self.likelihood, LIKELIHOODS)
        if isinstance(self.surveys, str):
            raise InputError(f"surveys should be a list of names, such as [{self.surveys!r}].")
        for name in self.surveys or ():
            require_choice("survey", name, [survey.name for survey in data.surveys])
        require_series(self.catchability, [s.name for s in self._surveys(data)], "catchability")
        for option in ("effort", "age_weights", "year_weights"):
            if not isinstance(getattr(self, option), Mapping):
                raise InputError(f"{option} should map years or ages to numbers.")
        multinomial, notes = self.likelihood == "multinomial", []
        for option, needs, used, default in (
            ("sample_size", "the multinomial likelihood", multinomial, 100),
            ("total_sd", "the multinomial likelihood", multinomial, 0.05),
            ("effort_sd", "effort", bool(self.effort), 0.2),
        ):
            if getattr(self, option) is not None:
                positive(getattr(self, option), option)
                if not used:
                    raise InputError(f"{option} applies only with {needs}. Leave it out.")
            elif used:
                notes.append(f"{option} is assumed to be {default}.")
        if multinomial and self.age_weights:
            raise InputError("The multinomial likelihood cannot weight ages. Drop age_weights.")
        index = self.selectivity_groups(data).index
        tied = index[self.reference_column(data)] == index[len(true_ages(data)) - 1]
        if tied and self.terminal_selectivity is not None:
            raise InputError(
                "selectivity ties the oldest age to the reference age, so it is already 1. Leave "
                "out terminal_selectivity."
            )
        self._weights(data)
        return notes

    def _scale_note(self, data: StockData) -> str:
        pins = [s.name for s in self._surveys(data) if used_cells(s, data).any()]
        if pins := pins + ["effort"] * bool(self._effort(data, np).any()):
            return f"The catches are fitted together with {listing(pins)}, to pin the scale."
        if self.terminal_f is not None and self.terminal_selectivity is not None:
            return "The results, and their intervals, rest on terminal_f and terminal_selectivity."
        if self.ratio_fit(data).error < 0.25:  # a 95% interval within a factor of 1.6
            return "Only catches are fitted, so the scale rests on separability and on M."
        return (
            "Catches alone do not determine the scale of this stock: larger numbers with lower F "
            "fit almost as well. Add a survey or effort, or set terminal_f and "
            "terminal_selectivity."
        )
