"""Doubleday's separable model, with the extensions that Megrey (1983, section 8) recommends."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values, namespace
from jaxassess.data.arrays import Series, StockData
from jaxassess.data.stock import Stock
from jaxassess.dynamics.cohort import cohort_totals
from jaxassess.dynamics.reconstruction import one_year_on
from jaxassess.dynamics.separable import best_log_numbers, project_from
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, Problems, listing, require_choice, spans
from jaxassess.likelihoods import Distribution, LogNormal, Multinomial, NegativeBinomial, Restricted
from jaxassess.models.ages import (
    AgeGroups,
    Grouping,
    group_ages,
    positive,
    require_series,
    spelling,
    spread,
    text_keys,
)
from jaxassess.models.catch import catch_years, cell_weights, terminal_year, true_ages
from jaxassess.models.model import KNOWN_ERRORS
from jaxassess.models.rough import mean_present
from jaxassess.models.separable.base import SeparableModel, goodness_of_fit
from jaxassess.models.separable.least_squares import SMALLEST_SD
from jaxassess.models.sharing import free_shared
from jaxassess.models.surveys import (
    SurveyedModel,
    informs_variance,
    survey_notes,
    surveyed_cohorts,
    usable_cells,
    used_cells,
)

LIKELIHOODS = ("least-squares", "lognormal", "negative-binomial", "multinomial")
DEFAULTS = {"sample_size": 100, "total_sd": 0.05, "effort_sd": 0.2}
EFFORT = "effort"  # its name among the surveys, where it is an index of F


class Doubleday(SeparableModel, SurveyedModel):
    """Cohort sizes and a separable F, fitted together to the catch by Levenberg-Marquardt.

    - `likelihood`: `"least-squares"` on the log catches, with variance RSS/(n − p), as Doubleday
      did; or by maximum likelihood, `"lognormal"`, `"negative-binomial"` (which takes the catch's
      units as counts) or `"multinomial"` shares with a lognormal total.
    - `sample_size`, `total_sd`: for `"multinomial"`, the effective number of fish aged in a year
      (100) and the standard deviation of the log total catch (0.05).
    - `selectivity`: the ages that share one: `"each"` or groups such as `["9+"]`.
    - `age_weights`, `year_weights`: weights of the catches, such as `{"3-4": 0.5}`; 1 elsewhere. A
      weight divides the variance, or multiplies the negative binomial's size or the sample size.
    - `surveys`: the names of the surveys to fit as lognormal indices; by default all.
    - `catchability`: the ages that share one, for all surveys or by name.
    - `effort`: fishing effort by year, `{1980: 12.5, ...}`, to which `f` is proportional up to a
      lognormal error with standard deviation `effort_sd` (0.2). It is fitted, peeled and
      simulated as a series named `effort`.
    """

    _: dataclasses.KW_ONLY
    likelihood: str = eqx.field(default="least-squares", converter=spelling(LIKELIHOODS))
    sample_size: float | None = None
    total_sd: float | None = None
    selectivity: AgeGroups = "each"
    age_weights: Mapping[str, float] = eqx.field(default_factory=dict, converter=text_keys)
    year_weights: Mapping[str, float] = eqx.field(default_factory=dict, converter=text_keys)
    surveys: Sequence[str] | None = None
    effort: Mapping[str, float] = eqx.field(default_factory=dict, converter=text_keys)
    effort_sd: float | None = None

    @property
    def criterion(self) -> str:  # type: ignore[override]
        return "sum of squares" if self.likelihood == "least-squares" else "likelihood"

    def selectivity_groups(self, data: StockData) -> Grouping:
        return group_ages(self.selectivity, data.ages, "selectivity")

    def population(self, p: Values, data: StockData) -> Trajectory:
        fishing, natural = self.fishing(p, data), data.natural_mortality
        cohorts = (catch_years(data).argmax(), p["initial_numbers"], p["recruits"])
        numbers = project_from(*cohorts, fishing + natural, data.plus_group)
        return Trajectory(numbers, fishing, natural)

    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        population, recorded = self.population(p, data), catch_years(data)[:, None]
        catch = self._catch_distribution(population.catch(), p, data)
        found: dict[str, Distribution] = {data.fleets[0].name: Restricted(catch, recorded)}
        population = one_year_on(population, terminal_year(data), data.plus_group)
        for survey in self._surveys(data):
            index = LogNormal(self.log_index(p, survey, population, data), p[f"sd.{survey.name}"])
            found[survey.name] = Restricted(index, usable_cells(survey, data))
        if self.effort:
            log_effort = jnp.log(p["f"] / p["f_per_effort"])[:, None]
            found[EFFORT] = Restricted(LogNormal(log_effort, self._given("effort_sd")), recorded)
        return found

    def _catch_distribution(self, mean: Array, p: Values, data: StockData) -> Distribution:
        name, (by_year, by_age) = data.fleets[0].name, self._weights(data)
        if self.likelihood == "negative-binomial":
            return NegativeBinomial(mean, p[f"size.{name}"] * by_year * by_age)
        if self.likelihood == "multinomial":
            total_sd = self._given("total_sd") / np.sqrt(by_year)
            return Multinomial(mean, self._given("sample_size") * by_year, total_sd=total_sd)
        return LogNormal(jnp.log(mean), p[f"sd.{name}"] / np.sqrt(by_year * by_age))

    def negative_log_joint(self, p: Values, states: Values, data: StockData) -> Array:
        total = super().negative_log_joint(p, states, data)
        if self.likelihood == "least-squares":  # moves the best variance from RSS/n to RSS/(n − p)
            total -= self._spent(data) * jnp.log(p[f"sd.{data.fleets[0].name}"])
        return total

    def _spent(self, data: StockData) -> Array:
        """The count of population parameters: Megrey's Table 2, less its redundant one."""
        held = (self.terminal_f is not None) + (self.terminal_selectivity is not None)
        by_age = np.array(len(data.ages) + len(self.selectivity_groups(data).labels) - 2 - held)
        return 2 * catch_years(data).sum() + by_age

    def scaled_residuals(self, p: Values, data: StockData) -> Array:
        # A spread is orthogonal to the means, and n values inform its log by 2n (or n/2 for size).
        spreads = {name: value for name, value in p.items() if name.startswith(("sd.", "size."))}
        distributions = self.distributions(p | jax.lax.stop_gradient(spreads), {}, data)
        values = {series.name: series.values for series in data.series}
        parts = [own.standardise(values[name]) for name, own in distributions.items()]
        for name, value in spreads.items():
            kind, series = name.split(".", 1)
            information = jnp.sum(values[series] >= 0) * (2.0 if kind == "sd" else 0.5)
            parts.append(jnp.sqrt(information) * jnp.log(value))
        residuals = jnp.concatenate([part.ravel() for part in parts])
        return jnp.where(jnp.isnan(residuals), 0.0, residuals)

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        """The weighted residual sum of squares of the log catches, and its R²."""
        fitted, (by_year, by_age) = self.population(p, data).catch(), self._weights(data)
        weights = (data.catch > 0) * by_year * by_age * cell_weights(data.fleets[0])
        return goodness_of_fit(jnp.log(data.catch), jnp.log(fitted), weights)

    def parameters(self, data: StockData) -> dict[str, Parameter]:
        held = (self.terminal_f is not None, self.terminal_selectivity is not None)
        xp, found = namespace(data.catch), self.fishing_parameters(data, *held)
        starts = {name: cast(Array, own.start) for name, own in found.items()}
        fishing = self.fishing(starts, data)
        logs, _ = best_log_numbers(data.catch, fishing, data.natural_mortality, data.plus_group)
        rough = Trajectory(xp.exp(logs), fishing, data.natural_mortality)
        older, (unborn, unseen) = rough.numbers[catch_years(data).argmax(), 1:], self._unseen(data)
        found["recruits"] = Parameter(rough.numbers[:, 0], "log", fixed=unborn, labels=data.years)
        found["initial_numbers"] = Parameter(older, "log", fixed=unseen, labels=data.ages[1:])

        def sd(series: Series, residuals: Array) -> Parameter:
            idle = ~informs_variance(series, ~xp.isnan(residuals)).any()
            start = xp.maximum(xp.sqrt(mean_present(residuals**2)), 0.01)
            return Parameter(start, "log", lower=SMALLEST_SD, fixed=idle)

        fleet = data.fleets[0]
        catch_sd = sd(fleet, xp.log(xp.where(data.catch > 0, data.catch, np.nan) / rough.catch()))
        if self.likelihood == "negative-binomial":
            size = cast(Array, catch_sd.start) ** -2
            found[f"size.{fleet.name}"] = Parameter(size, "log", upper=1e6)
        elif self.likelihood != "multinomial":
            found[f"sd.{fleet.name}"] = catch_sd
        for survey in self._surveys(data):
            q, residuals = self.start_catchability(survey, rough, data, usable_cells(survey, data))
            found |= {f"q.{survey.name}": q, f"sd.{survey.name}": sd(survey, residuals)}
        if self.effort:
            used, effort = self._effort_years(data), data.surveys[-1].values[:, 0]
            ratio = mean_present(xp.where(used, xp.log(starts["f"] / effort), np.nan))
            found["f_per_effort"] = Parameter(xp.exp(ratio), "log", fixed=~used.any())
        found |= super().parameters(data)
        assumed = {"selectivity": np.True_, "f": terminal_year(data) & held[0]}
        return free_shared(found, self.shared, assumed)

    def _given(self, option: str) -> float:
        return float(getattr(self, option) or DEFAULTS[option])

    def _weights(self, data: StockData) -> tuple[np.ndarray, np.ndarray]:
        by_year = spread(self.year_weights, data.years, "year_weights", 1.0, "years")
        return by_year[:, None], spread(self.age_weights, data.ages, "age_weights", 1.0)

    def _surveys(self, data: StockData) -> list[Series]:
        indices = data.surveys[:-1] if self.effort else data.surveys
        return [s for s in indices if self.surveys is None or s.name in self.surveys]

    def _effort_years(self, data: StockData) -> Array:
        return (data.surveys[-1].values[:, 0] > 0) & catch_years(data)

    def _unseen(self, data: StockData) -> tuple[Array, Array]:
        """The recruits, and the first year's older fish, that no catch or index bears on."""
        seen = (cohort_totals(data.catch > 0) > 0) | surveyed_cohorts(self._surveys(data), data)
        older = ~seen[catch_years(data).argmax(), 1:] & (not data.plus_group)
        return ~seen[:, 0] | ~catch_years(data), older

    def align(self, stock: Stock, measured: Collection[str] = ()) -> tuple[StockData, list[str]]:
        for option in ("effort", "age_weights", "year_weights"):
            if not isinstance(getattr(self, option), Mapping):
                raise InputError(f"{option} should map years or ages to numbers.")
        if self.surveys is not None:  # what is known of an unfitted survey's errors is moot
            plain = dict.fromkeys(KNOWN_ERRORS)
            kept = [s if s.name in self.surveys else s.replace(**plain) for s in stock.surveys]
            stock = stock.replace(surveys=kept)
        if not self.effort:
            return super().align(stock, measured)
        # A simulated stock carries the effort that was drawn with it.
        drawn = [s for s in stock.surveys if (s.name, s.kind) == (EFFORT, "fbar")]
        stock = stock.replace(surveys=[s for s in stock.surveys if s not in drawn])
        if any(series.name == EFFORT for series in stock.series):
            raise InputError(f"A fleet or survey is named {EFFORT!r}, as effort is. Rename it.")
        data, notes = super().align(stock, measured)
        effort = spread(self.effort, data.years, "effort", 0.0, "years")[:, None]
        if drawn:
            effort = drawn[0].index.on(data.years, range(0))
            notes.append("The stock's own series of effort is fitted, in place of the option's.")
        values, timing = np.where(effort > 0, effort, np.nan), np.zeros(len(effort))
        series = Series(EFFORT, "fbar", range(0), False, values, timing)
        return dataclasses.replace(data, surveys=(*data.surveys, series)), notes

    def positive_series(self, data: StockData) -> Sequence[Series]:
        counts = self.likelihood in ("negative-binomial", "multinomial") and self.zeros == "omit"
        return [*(() if counts else data.fleets), *self._surveys(data)]

    def assumes_last_year(self, data: StockData) -> bool:
        return self.terminal_f is not None

    def fit_notes(self, p: Values, data: StockData) -> list[str]:
        selectivity = p["selectivity"][self.selectivity_groups(data).index]
        last = len(true_ages(data)) - 1
        return [
            f"Selectivity at age {data.ages[i]} is {ratio:.2g} times that of the age below. "
            f"Catches say little about it; consider selectivity=['{data.ages[last - 1]}+']."
            for i in range(last, len(data.ages))
            if not 1 / 3 < (ratio := selectivity[i] / selectivity[i - 1]) < 3
        ]

    def check(self, data: StockData) -> list[str]:
        with Problems() as problems:
            assumed = self._check_options(data, problems)
            notes = super().check(data) + assumed
            index, oldest = self.selectivity_groups(data).index, len(true_ages(data)) - 1
            if self.terminal_selectivity and index[self.reference_column(data)] == index[oldest]:
                problems.add(
                    "selectivity ties the oldest age to the reference age, so it is already 1. "
                    "Leave out terminal_selectivity."
                )
            if (count := np.sum(data.catch >= 0)) <= self._spent(data):
                problems.add(
                    f"{count} catches cannot determine {self._spent(data)} parameters. Give more "
                    "years or ages, tie selectivities, or use a VPA."
                )
        for survey in self._surveys(data):
            notes += survey_notes(survey, data)
        recruits, older = self._unseen(data)
        born = [*np.array(data.years)[recruits & catch_years(data)]]
        if born := born + [*(data.years[catch_years(data).argmax()] - 1 - np.flatnonzero(older))]:
            notes.append(
                f"The cohorts aged {data.ages[0]} in {spans(born)} were never caught or surveyed. "
                "Their size is held at the geometric mean of the starting values."
            )
        return [*notes, self._scale_note(data)]

    def _check_options(self, data: StockData, problems: Problems) -> list[str]:
        problems.attempt(require_choice, "likelihood", self.likelihood, LIKELIHOODS)
        problems.attempt(self._weights, data)
        if isinstance(self.surveys, str):
            raise InputError(f"surveys should be a list of names, such as [{self.surveys!r}].")
        for name in self.surveys or ():
            problems.attempt(require_choice, "survey", name, [s.name for s in data.surveys])
        names = [survey.name for survey in self._surveys(data)]
        problems.attempt(require_series, self.catchability, names, "catchability")
        multinomial, notes = self.likelihood == "multinomial", []
        for option, default in DEFAULTS.items():
            used = self.effort if option == "effort_sd" else multinomial
            if getattr(self, option) is None:
                notes += [f"{option} is assumed to be {default}."] * bool(used)
            elif problems.attempt(positive, getattr(self, option), option) and not used:
                needs = "effort" if option == "effort_sd" else "the multinomial likelihood"
                problems.add(f"{option} applies only with {needs}. Leave it out.")
        if multinomial and self.age_weights:
            problems.add("The multinomial likelihood cannot weight ages. Drop age_weights.")
        return notes

    def _scale_note(self, data: StockData) -> str:
        pins = [s.name for s in self._surveys(data) if used_cells(s, data).any()]
        if pins := pins + [EFFORT] * bool(self.effort and self._effort_years(data).any()):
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
