"""How the errors of one series are related among the ages of a year."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array, Series
from jaxassess.engine.parameters import Parameter
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import (
    CorrelatedLogNormal,
    LogNormal,
    MarkovLogNormal,
    YearEffectLogNormal,
)
from jaxassess.models.ages import AgeGroups, group_ages
from jaxassess.models.model import Values


class Errors(eqx.Module):
    """Independent lognormal errors.

    Each series has its own copy of the parameters: `x` here is `x.SERIES` in the fit.
    """

    def parameters(self, series: Series) -> dict[str, Parameter]:
        """Any parameters beyond `observation_sd`. Mark those without data as fixed."""
        return {}

    def distribution(self, p: Values, log_median: Array, sd: Array, ages: range) -> Distribution:
        """The observations' distribution, from `log_median` `[year, age]` and `sd` `[age]`."""
        return LogNormal(log_median, sd)

    def derived(self, p: Values, ages: range) -> Values:
        """Further quantities to report with standard errors."""
        return {}


class Autoregressive(Errors):
    """Correlation is the product of those between neighbouring ages (Berg and Nielsen 2016).

    `gaps` groups the neighbours, each pair named by its younger age. A correlation r is a
    distance of log r / log 0.5 in the paper's terms.
    """

    gaps: AgeGroups = "all"

    def parameters(self, series: Series) -> dict[str, Parameter]:
        gaps = group_ages(self.gaps, series.ages[:-1], "error_gaps")
        seen = np.cumsum(series.values > 0, axis=1)
        spanned = ((seen > 0) & (seen < seen[:, -1:]))[:, :-1].any(axis=0)
        idle = ~(gaps.incidence & spanned).any(axis=1)
        start = np.full(len(gaps.labels), 0.4)
        return {"error_correlation": Parameter(start, "logit", fixed=idle, labels=gaps.labels)}

    def distribution(self, p: Values, log_median: Array, sd: Array, ages: range) -> Distribution:
        incidence = group_ages(self.gaps, ages[:-1], "error_gaps").incidence
        passed = np.cumsum(np.pad(incidence.T, ((1, 0), (0, 0))), axis=0, dtype=float)
        between = np.abs(passed[:, None] - passed)  # [age, age, group]: gaps between two ages
        correlation = jnp.exp(jnp.sum(between * jnp.log(p["error_correlation"]), axis=2))
        return MarkovLogNormal(log_median, sd, correlation)


class Unstructured(Errors):
    """Any correlation matrix.

    The parameter for two ages is their partial correlation given all ages younger than both.
    These vary freely in (−1, 1), as plain correlations cannot; the plain ones are reported too.
    """

    def parameters(self, series: Series) -> dict[str, Parameter]:
        younger, older = np.triu_indices(len(series.ages), 1)
        seen = series.values > 0
        idle = ~(seen[:, younger] & seen[:, older]).any(axis=0)
        partial = Parameter(
            np.zeros(len(idle)), "correlation", fixed=idle, labels=_pairs(series.ages)
        )
        return {"error_partial_correlation": partial}

    def distribution(self, p: Values, log_median: Array, sd: Array, ages: range) -> Distribution:
        return CorrelatedLogNormal(log_median, sd, self._correlation(p, len(ages)))

    def derived(self, p: Values, ages: range) -> Values:
        values = self._correlation(p, len(ages))[np.triu_indices(len(ages), 1)]
        return {f"error_correlation[{pair}]": values[i] for i, pair in enumerate(_pairs(ages))}

    def _correlation(self, p: Values, size: int) -> Array:
        pair = np.zeros((size, size), dtype=int)
        pair[np.triu_indices(size, 1)] = np.arange(size * (size - 1) // 2)
        partial = jnp.tril(p["error_partial_correlation"][pair.T], -1)
        unexplained = jnp.log1p(-(partial**2)) @ np.triu(np.ones((size, size)), 1)
        root = (partial + np.eye(size)) * jnp.exp(0.5 * unexplained)
        return root @ root.T


class YearEffect(Errors):
    """Independent errors plus one that all ages share in a year (Myers and Cadigan 1994)."""

    def parameters(self, series: Series) -> dict[str, Parameter]:
        idle = not (np.sum(series.values > 0, axis=1) > 1).any()
        return {"year_effect_sd": Parameter(1e-8 if idle else 0.3, "log", fixed=idle)}

    def distribution(self, p: Values, log_median: Array, sd: Array, ages: range) -> Distribution:
        return YearEffectLogNormal(log_median, sd, p["year_effect_sd"] ** 2)


def _pairs(ages: range) -> list[str]:
    return [f"{younger},{older}" for younger in ages for older in ages if younger < older]


ERRORS = {
    "independent": Errors,
    "ar": Autoregressive,
    "unstructured": Unstructured,
    "year-effect": YearEffect,
}
