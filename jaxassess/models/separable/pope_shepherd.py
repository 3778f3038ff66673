"""Pope and Shepherd's separable VPA, as Megrey (1983, section 5) describes it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, StockData
from jaxassess.dynamics.separable import best_log_numbers, log_catch_ratios
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, listing
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import LogNormal
from jaxassess.likelihoods.restricted import Restricted
from jaxassess.models.ages import Grouping, group_ages
from jaxassess.models.cohort.catch import catch_span, catch_years, true_ages
from jaxassess.models.cohort.options import is_number
from jaxassess.models.model import Values
from jaxassess.models.separable.base import SMALLEST_SD, SeparableModel, goodness_of_fit
from jaxassess.models.zeros import name_cells


class PopeShepherd(SeparableModel):
    """Stage one fits F to the log catch ratios; stage two sizes each cohort from its catches.

    Stage one holds the last year's F and the oldest true age's selectivity. If `terminal_f` or
    `terminal_selectivity` is not given, it is found from the catches where they determine it,
    and otherwise assumed; the notes say which. A plus group is fished as the age below it is.
    """

    criterion: ClassVar[str] = "sum of squares"

    def selectivity_groups(self, data: StockData) -> Grouping:
        return group_ages([f"{true_ages(data)[-1]}+"], data.ages, "selectivity")

    def parameters(self, data: StockData) -> dict[str, Parameter]:
        return self.fishing_parameters(data, self.ratio_fit(data), True, True)

    def _observed_ratios(self, data: StockData, xp: Any = jnp) -> tuple[Array, Array, Array]:
        """The log catch ratios, the mask of those that exist, and their degrees of freedom."""
        catch = data.catch[:, : len(true_ages(data))]
        logs, used = xp.log(xp.where(catch > 0, catch, 1.0)), (catch > 0)
        used = used[1:, 1:] & used[:-1, :-1]
        spent = xp.sum(catch_years(data, xp)) + catch.shape[1] - 3
        return logs[1:, 1:] - logs[:-1, :-1], used, xp.sum(used) - spent

    def _fitted_ratios(self, p: Values, data: StockData) -> Array:
        ratios = log_catch_ratios(self.fishing(p, data), data.natural_mortality)
        return ratios[:, : len(true_ages(data)) - 1]

    def _stage_one(self, p: Values, data: StockData) -> tuple[Array, Array, Array]:
        """The ratios' residuals, their variance and its degrees of freedom."""
        observed, used, df = self._observed_ratios(data)
        residuals = jnp.where(used, observed - self._fitted_ratios(p, data), 0.0)
        return residuals, jnp.sum(residuals**2) / df + SMALLEST_SD**2, df

    def negative_log_joint(self, p: Values, states: Values, data: StockData) -> Array:
        """Least at the least sum of squares, and curved so as to give its usual variances."""
        _, variance, df = self._stage_one(p, data)
        return df / 2 * jnp.log(variance)

    def scaled_residuals(self, p: Values, data: StockData) -> Array:
        residuals, variance, _ = self._stage_one(p, data)
        return residuals.ravel() / jnp.sqrt(jax.lax.stop_gradient(variance))

    def population(self, p: Values, data: StockData) -> Trajectory:
        fishing, natural = self.fishing(p, data), data.natural_mortality
        log_numbers, _ = best_log_numbers(data.catch, fishing, natural, data.plus_group)
        return Trajectory(jnp.exp(log_numbers), fishing, natural)

    def observations(self, p: Values, states: Values, data: StockData) -> dict[str, Distribution]:
        # A ratio is the difference of two log catches, and so has twice the variance of one.
        sd = jnp.sqrt(self._stage_one(p, data)[1] / 2)
        catch = LogNormal(jnp.log(self.population(p, data).catch()), sd)
        return {data.fleets[0].name: Restricted(catch, catch_years(data)[:, None])}

    def derived(self, p: Values, states: Values, data: StockData) -> Values:
        observed, used, _ = self._observed_ratios(data)
        return goodness_of_fit(observed, self._fitted_ratios(p, data), used)

    def check(self, data: StockData) -> list[str]:
        notes = super().check(data)
        if self._observed_ratios(data, np)[2] <= 0:
            raise InputError(
                "There are no more catch ratios than year and age effects. Give more years or "
                "ages, or use a VPA."
            )
        if data.surveys:
            notes.append(
                f"Not used: {listing(s.name for s in data.surveys)}. Doubleday fits surveys."
            )
        ones = np.ones(data.catch.shape)
        _, caught = best_log_numbers(data.catch, ones, ones, data.plus_group, np)
        if (unknown := ~caught & catch_years(data, np)[:, None]).any():
            cells = name_cells(unknown, data.fleets[0], data.years)
            notes.append(
                f"Cohorts that were never caught take their age's geometric mean ({cells})."
            )
        return [
            *notes,
            self._terminal_note(data),
            "The intervals are too narrow: they take the terminal values as known, and leave out "
            "stage two's own error. Doubleday's model gives full ones.",
        ]

    def _terminal_note(self, data: StockData) -> str:
        first, year = self.ratio_fit(data), data.years[catch_span(data)][-1]
        oldest = self.selectivity_groups(data).labels[-1]
        f = self.fixed.get(f"f[{year}]", self.terminal_f)
        selectivity = self.fixed.get(f"selectivity[{oldest}]", self.terminal_selectivity)
        held = (
            f"F at age {data.ages[self.reference_column(data)]} in {year} is "
            f"{f if is_number(f) else first.f[-1]:.3g} and selectivity at age {oldest} is "
            f"{selectivity if is_number(selectivity) else first.selectivity[-1]:.3g}"
        )
        given = {"terminal_f": f, "terminal_selectivity": selectivity}
        missing = " and ".join(name for name, value in given.items() if value is None)
        if not missing:
            return f"The results rest on what was given: {held}."
        if first.determined:
            return f"The catches are separable enough to determine {missing}: {held}."
        return (
            f"Catches alone do not determine {missing}, so the results rest on a guess: {held} "
            f"(by default, a catch curve's F and 1). Set {missing}."
        )
