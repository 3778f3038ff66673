"""A cohort reconstruction whose survivors are estimated from surveys."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.dynamics.reconstruction import one_year_on
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, listing, spans
from jaxassess.models.ages import AgeGroups, Grouping, require_series
from jaxassess.models.cohort.base import CohortModel
from jaxassess.models.cohort.catch import (
    catch_span,
    catch_years,
    survey_notes,
    terminal_year,
    true_ages,
    used_cells,
)
from jaxassess.models.cohort.options import Catchabilities, catchabilities, group_years
from jaxassess.models.cohort.starts import Sketch, cohort_of, surveyed_cohorts
from jaxassess.models.model import Values
from jaxassess.models.zeros import name_cells

# At a large alpha the oldest age is fished out, whatever its value: a plateau that traps a search.
ALPHA_BOUNDS = (0.01, 10.0)


class TunedCohortModel(CohortModel):
    """The population half of a tuned VPA. A subclass adds the surveys' likelihood.

    The parameter `survivors[a]` is the number of fish aged a in the last year of catch that are
    alive at its end, so no value can be too small to supply that catch.

    Options, beyond those of `CohortModel`:
        alpha: may also be estimated: "common", "yearly", or a list of the years that share a
            value, such as ["1978-1984", "1985+"]. Years that the list omits have their own.
        estimate_oldest: whether the oldest true age has survivors to estimate, or takes its F
            from the reference ages in the last year too.
        catchability: the ages that share one: "each", "all" or groups such as ["11-12"].
        catchability_blocks: groups of years with catchabilities of their own, such as
            ["1985-1992"]. This and `catchability` may be given by survey name.
        m_winter: a year, or several, with an estimated change Δm for its first half only.
        m_from: a year, or several, from which M changes by an estimated amount.
    """

    estimate_oldest: bool = eqx.field(default=True, kw_only=True)
    catchability: AgeGroups | Mapping[str, AgeGroups] = eqx.field(default="each", kw_only=True)
    catchability_blocks: Sequence[int | str] | Mapping[str, Sequence[int | str]] = eqx.field(
        default=(), kw_only=True
    )
    m_winter: int | Sequence[int] = eqx.field(default=(), kw_only=True)
    m_from: int | Sequence[int] = eqx.field(default=(), kw_only=True)

    def survivor_ages(self, data: StockData) -> range:
        return true_ages(data) if self.estimate_oldest else true_ages(data)[:-1]

    def survivors(self, p: Values, catch: Array, natural: Array) -> Array:
        return p["survivors"]

    def alpha_groups(self, data: StockData) -> Grouping | None:
        """The years that share an estimated alpha, or None if alpha is given."""
        if not isinstance(self.alpha, str | Sequence):
            return None
        groups: Any = self.alpha
        if isinstance(groups, str):
            if groups not in ("common", "yearly"):
                raise InputError(
                    f"alpha is {groups!r}. Give a number, 'common', 'yearly' or a list of periods."
                )
            groups = "all" if groups == "common" else "each"
        return group_years(groups, data.years, "alpha")

    def alphas(self, p: Values, data: StockData) -> Array:
        groups = self.alpha_groups(data)
        return super().alphas(p, data) if groups is None else jnp.ravel(p["alpha"])[groups.index]

    def _change_years(self, option: str) -> list[int]:
        return np.ravel(getattr(self, option)).tolist()

    def added_mortality(self, p: Values, data: StockData, xp: Any = jnp) -> tuple[Array, Array]:
        lasting, winter = super().added_mortality(p, data, xp)
        years = np.array(data.years)[:, None]
        if "m_from" in p:
            lasting = xp.sum((years >= self._change_years("m_from")) * p["m_from"], axis=1)
        if "m_winter" in p:
            winter = xp.sum((years == self._change_years("m_winter")) * p["m_winter"], axis=1) / 2
        return lasting, winter

    def catchabilities(self, survey: Series, data: StockData) -> Catchabilities:
        """Which catchability each of a survey's cells takes."""
        return catchabilities(survey, data.years, self.catchability, self.catchability_blocks)

    def abundances(self, p: Values, data: StockData) -> dict[str, Array]:
        """What each survey follows, by name: positive everywhere, true in its usable cells."""
        population = one_year_on(self.population(p, data), terminal_year(data), data.plus_group)
        return {survey.name: population.surveyed(survey, data) for survey in data.surveys}

    def _unseen_survivors(self, data: StockData) -> np.ndarray:
        """The survivors that no index bears on. Biomass indices count only if they are all."""
        seen = surveyed_cohorts(data)
        return ~seen[catch_span(data)][-1, : len(self.survivor_ages(data))] & seen.any()

    def _unseen_alphas(self, groups: Grouping, data: StockData) -> np.ndarray:
        oldest = len(true_ages(data)) - 1
        seen = surveyed_cohorts(data)
        matters = (seen[:, oldest] | ~seen.any()) & self.anchors(data, np)[:, oldest]
        return np.bincount(groups.index, matters & catch_years(data, np)) == 0

    def population_parameters(self, data: StockData, rough: Sketch) -> dict[str, Parameter]:
        """Survivors, alpha and the changes in M, started from a `rough` population."""
        ages = self.survivor_ages(data)
        start, unseen = rough.survivors[-1, : len(ages)], self._unseen_survivors(data)
        parameters = {"survivors": Parameter(start, "log", fixed=unseen, labels=ages)}
        if self.alpha == "common":
            parameters["alpha"] = Parameter(1.0, "log", *ALPHA_BOUNDS)
        elif groups := self.alpha_groups(data):
            unseen = self._unseen_alphas(groups, data)
            parameters["alpha"] = Parameter(
                np.ones(len(unseen)), "log", *ALPHA_BOUNDS, fixed=unseen, labels=groups.labels
            )
        last = data.years[catch_span(data)][-1]
        for option in ("m_winter", "m_from"):
            if years := self._change_years(option):
                peeled = np.array(years) > last
                parameters[option] = Parameter(np.zeros(len(years)), fixed=peeled, labels=years)
        return parameters

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        """Numbers at the start of the last year: the "survivors" of Myers and Cadigan's tables."""
        numbers = self.population(p, data).numbers[jnp.argmax(terminal_year(data))]
        return {f"terminal_numbers[{age}]": numbers[i] for i, age in enumerate(data.ages)}

    def derived_transform(self, name: str) -> str:
        return "logit" if name.startswith("rho.") else "log"

    def fit_notes(self, p: Values, data: StockData) -> list[str]:
        notes, cells = [], np.zeros(data.catch.shape, bool)
        cohorts, gone = cohort_of(data), []
        for column, (age, left) in enumerate(zip(data.ages, p["survivors"])):
            own = cohorts == cohorts[catch_span(data)][-1, column]
            caught = np.flatnonzero(own & (data.catch > 0))
            if len(caught) and left < 0.01 * data.catch.flat[caught[-1]]:
                cells.flat[caught[-1]] = True
                gone.append(f"survivors[{age}]")
        if gone:
            notes.append(
                f"F is not credible at {name_cells(cells, data.fleets[0], data.years)}, where the "
                f"catch leaves almost no fish. Fix or bound {listing(gone)}, set zeros to a number "
                "if that cohort has indices of zero, or, at the oldest age, set estimate_oldest to "
                "false."
            )
        if (groups := self.alpha_groups(data)) and (high := np.ravel(p["alpha"]) > 5).any():
            notes.append(
                f"alpha is above 5 in {listing(np.array(groups.labels)[high])}, where it may have "
                "stopped mattering. Try a lower start or bound, or tie those years to others."
            )
        lasting, winter = self.added_mortality(p, data, np)
        lowest = data.natural_mortality.min(axis=1) + lasting + winter
        if (negative := (lowest < 0) & catch_years(data, np)).any():
            years = spans(np.array(data.years)[negative])
            notes.append(f"The change in M makes it negative in {years}. Bound the change below.")
        return notes

    def positive_series(self, data: StockData) -> Sequence[Series]:
        return data.surveys

    def check(self, data: StockData) -> list[str]:
        if not isinstance(self.estimate_oldest, bool):
            raise InputError(f"estimate_oldest is {self.estimate_oldest!r}. Give true or false.")
        notes = super().check(data)
        for option in ("catchability", "catchability_blocks"):
            require_series(getattr(self, option), [s.name for s in data.surveys], option)
        for survey in data.surveys:
            notes += survey_notes(survey, data)
        if not any(used_cells(survey, data).any() for survey in data.surveys):
            raise InputError(
                f"{self.label} needs a survey within the years of catch, and has none. Add one, "
                "or use a model of the catch alone: vpa, doubleday or pope-shepherd."
            )
        return notes + self._check_changes(data) + self._check_coverage(data)

    def _check_changes(self, data: StockData) -> list[str]:
        notes, last = [], data.years[catch_span(data)][-1]
        for option in ("m_winter", "m_from"):
            years = self._change_years(option)
            if not all(year in data.years for year in years) or len(set(years)) < len(years):
                raise InputError(
                    f"{option} is {getattr(self, option)!r}. Give different years from "
                    f"{spans(data.years)}."
                )
            if late := [year for year in years if year > last]:
                notes.append(f"{option} for {spans(late)} is after the last catch: held at 0.")
        return notes

    def _check_coverage(self, data: StockData) -> list[str]:
        notes = []
        if not surveyed_cohorts(data).any():
            notes.append("No survey is by age, so the survivors are poorly determined, if at all.")
        if (unseen := self._unseen_survivors(data)).any():
            notes.append(
                f"No survey has seen the cohorts of age "
                f"{spans(np.array(self.survivor_ages(data))[unseen])} in the last year. Unless "
                "you fix them, their survivors are assumed, with no error. They come from the "
                "rough VPA that gives the starting values: its recent geometric mean at the first "
                "age, and its last three years' mean F at the others."
            )
        if groups := self.alpha_groups(data):
            if (unseen := self._unseen_alphas(groups, data)).any():
                periods = listing(np.array(groups.labels)[unseen])
                notes.append(f"No surveyed cohort ends on alpha in {periods}: held at 1.")
            oldest = true_ages(data)[-1]
            for survey in (s for s in data.surveys if oldest in s.ages):
                index = self.catchabilities(survey, data).index[0]
                if np.sum(index == index[survey.ages.index(oldest)]) == 1:
                    notes.append(
                        f"alpha is nearly confounded with {survey.name}'s catchability at age "
                        f"{oldest}. Consider tying that to the age below."
                    )
        else:
            self.alphas({}, data)
        return notes
