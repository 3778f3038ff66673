"""The cohort reconstruction that VPA, ADAPT and the quasi-likelihood model share."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxassess.arrays import Array, Values, namespace
from jaxassess.data.arrays import Series, StockData
from jaxassess.dynamics.cohort import EQUATIONS
from jaxassess.dynamics.reconstruction import CohortYears, reconstruct
from jaxassess.dynamics.trajectory import Trajectory, catch_part
from jaxassess.errors import InputError, Problems, require_choice, spans
from jaxassess.models.ages import AgeRange, age_range, plain_ages, positive, spelling, spread
from jaxassess.models.catch import (
    TotalCatchModel,
    catch_years,
    last_row,
    name_years,
    require_catch,
    terminal_year,
    true_ages,
    within_catch_years,
)
from jaxassess.models.zeros import name_cells


class CohortModel(TotalCatchModel):
    """Cohorts rebuilt backwards from catches that are taken as exact: N = N′ e^M + C e^Mτ.

    - `equation`: the form of e^Mτ: `"pope"`, `"maccall"`, `"second-order"`, or `"exact"` (also
      called `"baranov"`).
    - `oldest_equation`: the form that gives the oldest age's numbers; by default `equation`.
    - `reference_ages`: the ages, such as `(7, 10)`, whose mean F times `alpha` is the oldest true
      age's F. By default they are the three below it. A plus group takes the same F.
    - `reference_weights`: a weight for each reference age; by default they are equal.
    - `alpha`: a number, or numbers by period such as `{"1978-1984": 0.5}`, with 1 in other years.
    - `zero_catch`: a number to stand for every catch of zero. By default a zero stays, unless
      numbers must be found from it: there it becomes half the smallest catch at that age.
    """

    _: KW_ONLY
    equation: str = eqx.field(default="pope", converter=spelling((*EQUATIONS, "derzhavin")))
    oldest_equation: str | None = eqx.field(default=None, converter=spelling(EQUATIONS))
    reference_ages: AgeRange | None = eqx.field(default=None, converter=plain_ages)
    reference_weights: Sequence[float] | None = None
    alpha: float | str | Sequence[int | str] | Mapping[str, float] = eqx.field(
        default=1.0, converter=spelling(("common", "yearly"))
    )
    zero_catch: float | None = None

    fits_catch: ClassVar[bool] = False

    @abc.abstractmethod
    def survivors(self, p: Values, catch: Array, natural: Array) -> Array:
        """Numbers at the end of the terminal year, given its catch and M at the true ages."""

    def survivor_ages(self, data: StockData) -> range:
        """The ages that have survivors."""
        return true_ages(data)

    def alphas(self, p: Values, data: StockData) -> Array:
        """The multiplier of the oldest age's F, `[year]`."""
        return spread(self.alpha, data.years, "alpha", 1.0, "years")

    def added_mortality(self, p: Values, data: StockData) -> tuple[Array, Array]:
        """Natural mortality beyond the stock's, `[year]`: all year, and before the fishery."""
        return np.zeros(len(data.years)), np.zeros(len(data.years))

    def population(self, p: Values, data: StockData) -> Trajectory:
        """The reconstruction, with finite stand-ins in the years that have no catch."""
        catch, (lasting, winter) = self.working_catch(data), self.added_mortality(p, data)
        natural = jnp.asarray(data.natural_mortality + lasting[:, None])
        weights = self._shares(catch, data) * self.alphas(p, data)[:, None]
        last = (last_row(data), data.columns(true_ages(data)))
        return reconstruct(
            CohortYears(catch, natural, winter, weights, terminal_year(data)),
            self.survivors(p, catch[last], natural[last]),
            self.equation,
            self.oldest_equation or self.equation,
        )

    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        return within_catch_years(self.population(p, data), data)

    def summary(self, p: Values, states: Values, data: StockData) -> Values:
        summary = super().summary(p, states, data)
        for part in ("catch", "landings", "discards"):
            share, weight = catch_part(data.fleets[0], part)
            if part in summary and weight is not None:  # known, so not by Baranov's equation
                summary[part] = jnp.sum(data.catch * share * weight, axis=1)
        return summary

    def anchors(self, data: StockData) -> Array:
        """A `[year, age]` mask of the cells whose numbers are found from their catch and F."""
        ages = np.array(data.ages)
        given = terminal_year(data)[:, None] & (ages <= self.survivor_ages(data)[-1])
        return ~given & (ages >= true_ages(data)[-1])

    def working_catch(self, data: StockData) -> Array:
        """The catch with its zeros dealt with, and ones standing in for the years without any."""
        xp, catch = namespace(data.catch), data.catch
        if self.zero_catch is None:
            smallest = xp.min(xp.where(catch > 0, catch, np.inf), axis=0)
            small = xp.where(smallest < np.inf, smallest, xp.min(smallest)) / 2
            catch = xp.where((catch == 0) & self.anchors(data), small, catch)
        else:
            catch = xp.where(catch == 0, self.zero_catch, catch)
        return xp.where(catch_years(data)[:, None], catch, 1.0)

    def reference_range(self, data: StockData) -> range:
        """The ages from which the oldest age takes its F."""
        below = true_ages(data)[:-1]
        if self.reference_ages is None:
            return below[-3:]
        try:
            return age_range(self.reference_ages, below, "reference_ages")
        except InputError:
            raise InputError(
                f"reference_ages is {self.reference_ages!r}. Give a first and a last age from "
                f"{spans(below)}, the ages below the oldest true age."
            ) from None

    def _weights(self, data: StockData) -> np.ndarray:
        """The weight of each age below the oldest."""
        ages, given = self.reference_range(data), self.reference_weights
        if given is not None and np.shape(given) != (len(ages),):
            raise InputError(f"reference_weights needs one number for each of ages {spans(ages)}.")
        weights = np.zeros(len(true_ages(data)) - 1)
        chosen = 1.0 if given is None else [positive(w, "A reference weight") for w in given]
        weights[data.columns(ages)] = chosen
        return weights

    def _shares(self, catch: Array, data: StockData) -> Array:
        """Each age's share in the oldest age's F; all zero in a year where that F would be."""
        xp, chosen = namespace(catch), self._weights(data)
        caught = catch[:, : len(chosen)] > 0
        movable = self.reference_ages is None and self.reference_weights is None
        oldest_caught = caught & (caught @ np.tri(len(chosen)) <= 3) if movable else 0.0
        fished = xp.any(caught & (chosen > 0), axis=1, keepdims=True)
        weights = xp.where(fished, chosen, oldest_caught)
        total = xp.sum(weights, axis=1, keepdims=True)
        return weights / xp.where(total > 0, total, 1.0)

    def positive_series(self, data: StockData) -> Sequence[Series]:
        return ()

    def check(self, data: StockData) -> list[str]:
        with Problems() as problems:
            problems.attempt(require_choice, "equation", self.equation, EQUATIONS)
            if self.oldest_equation is not None:
                problems.attempt(require_choice, "oldest_equation", self.oldest_equation, EQUATIONS)
            if self.zero_catch is not None:
                problems.attempt(positive, self.zero_catch, "zero_catch")
            notes = require_catch(data, self.label, every_cell=True)
            problems.attempt(self.alphas, {"alpha": np.ones(())}, data)
            self._weights(data)
        if data.plus_group:
            notes.append(
                f"The plus group ({data.ages[-1]}+) takes the F assumed for age "
                f"{data.ages[-2]}, and its numbers follow from its own catch."
            )
        return notes + self._check_reference(data) + self._check_zeros(data)

    def _check_reference(self, data: StockData) -> list[str]:
        catch, needed = self.working_catch(data), CohortModel.anchors(self, data).any(axis=1)
        ages, oldest = self.reference_range(data), true_ages(data)[-1]
        if (blank := needed & ~self._shares(catch, data).any(axis=1)).any():
            raise InputError(
                f"No fish of ages {spans(ages)} were caught in {name_years(blank, data)}, so F at "
                f"age {oldest} would be zero and its numbers undefined. Set reference_ages to ages "
                "that were caught, set zero_catch to a small number, or leave out those years."
            )
        if not (moved := needed & ~catch[:, data.columns(ages)].any(axis=1)).any():
            return []
        return [
            f"No fish of ages {spans(ages)} were caught in {name_years(moved, data)}, so F at age "
            f"{oldest} there comes from the three oldest ages below it that were caught. Set "
            "reference_ages to choose others."
        ]

    def _check_zeros(self, data: StockData) -> list[str]:
        if not (replaced := (data.catch == 0) & (self.working_catch(data) > 0)).any():
            return []
        cells = name_cells(replaced, data.fleets[0], data.years)
        if self.zero_catch is not None:
            return [f"Catches of zero are replaced by {self.zero_catch:g} ({cells})."]
        problem = f"Numbers cannot be found from a catch of zero ({cells})."
        if self.zeros == "refuse":
            raise InputError(f"{problem} Set zero_catch to a small number, or use fewer ages.")
        return [f"{problem} Half the smallest catch at that age is used; zero_catch sets another."]
