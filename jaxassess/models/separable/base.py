"""What the separable models share: F[year, age] = f[year] × selectivity[age]."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxassess.data.align import align
from jaxassess.data.arrays import Array, Series, StockData
from jaxassess.data.stock import Stock
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, spans
from jaxassess.models.ages import Grouping
from jaxassess.models.cohort.catch import (
    catch_span,
    catch_years,
    pool_fleets,
    require_catch,
    terminal_year,
    true_ages,
    within_catch_years,
)
from jaxassess.models.cohort.options import positive
from jaxassess.models.model import Model, Values
from jaxassess.models.separable.marquardt import levenberg_marquardt
from jaxassess.models.separable.ratios import NEVER_CAUGHT, RatioFit, fit_ratios
from jaxassess.models.zeros import apply_zero_policy

# Catches with no noise would send a log standard deviation to minus infinity.
SMALLEST_SD = 1e-4


class SeparableModel(Model):
    """Fishing mortality as a year effect `f` times an age effect `selectivity`.

    Options:
        reference_age: the age whose selectivity is 1, so that `f` is its F. By default the
            middle true age.
        terminal_f: holds `f` in the last year of catch.
        terminal_selectivity: holds the selectivity of the oldest true age.
    """

    reference_age: int | None = eqx.field(default=None, kw_only=True)
    terminal_f: float | None = eqx.field(default=None, kw_only=True)
    terminal_selectivity: float | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def selectivity_groups(self, data: StockData) -> Grouping:
        """The ages that share a selectivity."""

    @abc.abstractmethod
    def population(self, p: Values, data: StockData) -> Trajectory:
        """Numbers and mortality, with finite stand-ins in the years that have no catch."""

    @abc.abstractmethod
    def scaled_residuals(self, p: Values, data: StockData) -> Array:
        """A vector whose Jacobian J makes JᵀJ the objective's curvature."""

    def reference_column(self, data: StockData) -> int:
        """Where the reference age lies along the age axis."""
        below = true_ages(data)[:-1]
        if self.reference_age is None:
            return len(below) // 2
        if self.reference_age not in below:
            raise InputError(
                f"reference_age is {self.reference_age!r}. Choose from {spans(below)}."
            )
        return below.index(self.reference_age)

    def ratio_fit(self, data: StockData) -> RatioFit:
        """The first fit, to the log catch ratios."""
        terminals = (self.terminal_f, self.terminal_selectivity)
        return fit_ratios(data, self.reference_column(data), *terminals)

    def fishing_parameters(
        self, data: StockData, first: RatioFit, hold_f: bool, hold_selectivity: bool
    ) -> dict[str, Parameter]:
        """`f` and `selectivity`, started from the `first` fit, with the terminal values held."""
        f = np.full(len(data.years), first.f[-1])
        f[catch_span(data)] = first.f
        held_f = ~catch_years(data, np) | (terminal_year(data, np) & hold_f)

        index, labels = self.selectivity_groups(data)
        by_age = np.append(first.selectivity, first.selectivity[-1])[: len(index)]
        selectivity = np.array([by_age[index == i].max() for i in range(len(labels))])
        held = np.bincount(index, (data.catch > 0).any(axis=0)) == 0
        selectivity[held] = NEVER_CAUGHT
        if hold_selectivity:
            oldest = index[len(first.selectivity) - 1]
            selectivity[oldest], held[oldest] = first.selectivity[-1], True
        reference = index[self.reference_column(data)]
        selectivity[reference], held[reference] = 1.0, True
        return {
            "f": Parameter(f, "log", fixed=held_f, labels=data.years),
            "selectivity": Parameter(selectivity, "log", fixed=held, labels=labels),
        }

    def fishing(self, p: Values, data: StockData) -> Array:
        """F, `[year, age]`."""
        return jnp.outer(p["f"], p["selectivity"][self.selectivity_groups(data).index])

    def trajectory(self, p: Values, states: Values, data: StockData) -> Trajectory:
        return within_catch_years(self.population(p, data), data)

    def derived_transform(self, name: str) -> str:
        return "log" if name == "rss" else "identity"

    def search(
        self,
        x: Array,
        lower: Array,
        upper: Array,
        unpack: Callable[[Array], Values],
        data: StockData,
    ) -> Array:
        return levenberg_marquardt(
            lambda x: self.negative_log_joint(unpack(x), {}, data),
            lambda x: self.scaled_residuals(unpack(x), data),
            x,
            lower,
            upper,
        )

    def prepare(self, stock: Stock) -> tuple[StockData, list[str]]:
        data, notes = align(stock)
        data, pooled = pool_fleets(data)
        if (closed := (np.nansum(data.catch, axis=1) == 0) & catch_years(data, np)).any() and (
            self.zeros == "omit"
        ):
            raise InputError(
                f"Nothing was caught in {spans(np.array(data.years)[closed])}, and {self.label} "
                "needs a positive F in every year. Set zeros to a small number, or truncate the "
                "stock."
            )
        data, zeros = apply_zero_policy(data, self.zeros, self.positive_series(data))
        return data, notes + pooled + zeros

    def positive_series(self, data: StockData) -> Sequence[Series]:
        return data.fleets

    def check(self, data: StockData) -> list[str]:
        notes = require_catch(data, self.label, every_cell=False)
        for option in ("terminal_f", "terminal_selectivity"):
            if getattr(self, option) is not None:
                positive(getattr(self, option), option)
        never = ~(data.catch > 0).any(axis=0)
        reference, oldest = self.reference_column(data), len(true_ages(data)) - 1
        if never[reference] or never[oldest:].any():
            raise InputError(
                f"Age {spans(np.array(data.ages)[never])} was never caught, but the reference age "
                "and the oldest ages must be. Choose another reference_age, or use fewer ages."
            )
        if (idle := ~catch_years(data, np)).any():
            notes.append(f"The parameters of {spans(np.array(data.years)[idle])} are placeholders.")
        if never.any():
            ages = spans(np.array(data.ages)[never])
            notes.append(f"Age {ages} was never caught, and is taken to be unfished.")
        return notes


def goodness_of_fit(observed: Array, fitted: Array, used: Array, weights: Array = 1.0) -> Values:
    """The weighted residual sum of squares over the `used` cells, and R² about their mean."""
    weights, observed = weights * used, jnp.where(used, observed, 0.0)
    rss = jnp.sum(weights * (observed - fitted) ** 2)
    mean = jnp.sum(weights * observed) / jnp.sum(weights)
    return {"rss": rss, "r_squared": 1 - rss / jnp.sum(weights * (observed - mean) ** 2)}
