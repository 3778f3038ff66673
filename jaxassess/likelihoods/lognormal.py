"""Lognormal observations: independent, or correlated among the ages of a year.

As in SAM, the density is that of the log values, with no Jacobian. Values that are missing,
zero or negative are marginalised exactly.
"""

import math
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.likelihoods.covariance import inverse_symmetric_root, triangular_roots
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.shapes import misshapen, require_shape, require_within

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class LogNormal(Distribution):
    """Independent errors: log value ~ Normal(`log_median`, `sd`).

    `sd` is one number, one for each age, or one for each cell.

    ```python
    LogNormal(jnp.log(trajectory.catch()), p["catch_sd"])
    ```
    """

    log_median: Float[Array, "year age"]
    sd: Float[Array, "#year #age"] | float

    density_of: ClassVar[str | None] = "log"
    normal_logs: ClassVar[bool] = True

    @property
    def fitted(self) -> Array:
        return jnp.exp(self.log_median)

    def log_residuals(self, values: Array) -> tuple[Array, Array]:
        """Observed minus predicted logs, zero where left out, and the mask of cells used."""
        require_within(self, np.shape(values), log_median=self.log_median, sd=self.sd)
        used = values > 0
        logs = jnp.log(jnp.where(used, values, 1.0))
        return jnp.where(used, logs - self.log_median, 0.0), used

    def _terms(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        return -0.5 * residuals**2 * self.sd**-2 - used * (jnp.log(self.sd) + HALF_LOG_2PI)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self._terms(values))

    def pointwise(self, values: Array) -> Array:
        own_density = type(self).log_density is not LogNormal.log_density
        return super().pointwise(values) if own_density else self._terms(values)

    def standardise(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        return jnp.where(used, residuals / self.sd, jnp.nan)

    def sample(self, key: Array) -> Array:
        return jnp.exp(self.log_median + self.sd * jax.random.normal(key, self.log_median.shape))

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(sd=self.sd * weights**-0.5)

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        return self.replacing(sd=jnp.where(known, jnp.sqrt(variances), self.sd))

    def with_correlations(self, correlations: Array) -> Distribution:
        if not self.normal_logs:
            return super().with_correlations(correlations)
        _require_matrices(self, correlations)
        covariance = self.covariance()
        sd = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
        own = covariance / (sd[..., :, None] * sd[..., None, :])
        known = ~jnp.isnan(correlations)
        return CorrelatedLogNormal(self.log_median, sd, jnp.where(known, correlations, own))

    def covariance(self) -> Float[Array, "*year age age"]:
        """Of the logs: one matrix for all years, or one for each."""
        return self._by_age(self.sd)[..., None] ** 2 * np.eye(self.log_median.shape[1])

    def _by_age(self, values: Array | float) -> Array:
        return values * np.ones(self.log_median.shape[1])


def _require_matrices(errors: LogNormal, correlation: Array | float) -> None:
    years, ages = errors.log_median.shape
    if np.shape(correlation) not in [(*first, ages, ages) for first in ((), (1,), (years,))]:
        remedy = (
            f"Give a {ages} by {ages} matrix, or one for each year. For a correlation of ρ^k "
            "at k ages apart, give MarkovLogNormal the number ρ."
        )
        raise misshapen(errors, "the correlation", correlation, remedy)


class _JointLogNormal(LogNormal):
    """Errors with a covariance among ages."""

    def __check_init__(self) -> None:
        if np.ndim(self.log_median) != 2:
            raise misshapen(self, "log_median", self.log_median, "Give a table, [year, age].")

    def log_residuals(self, values: Array) -> tuple[Array, Array]:
        require_shape(self, np.shape(values), log_median=self.log_median)
        return super().log_residuals(values)

    def _covariance_of(self, used: Array) -> Array:
        """`[year, age, age]`, with the identity in place of the cells left out."""
        both = used[:, :, None] & used[:, None, :]
        return jnp.where(both, self.covariance(), jnp.eye(used.shape[1]))

    def standardise(self, values: Array) -> Array:
        """By the symmetric inverse square root of the covariance (Myers and Cadigan 1994)."""
        residuals, used = self.log_residuals(values)
        whitener = inverse_symmetric_root(self._covariance_of(used))
        return jnp.where(used, jnp.einsum("yab,yb->ya", whitener, residuals), jnp.nan)

    def sample(self, key: Array) -> Array:
        noise = jax.random.normal(key, self.log_median.shape)
        root = triangular_roots(self.covariance())[0]
        return jnp.exp(self.log_median + jnp.sum(root * noise[:, None, :], axis=-1))


class CorrelatedLogNormal(_JointLogNormal):
    """Lognormal errors with any correlation within a year (Berg and Nielsen 2016).

    The covariance of the logs at ages a and b is sd[a] · sd[b] · `correlation`[a, b]. Give one
    matrix for all years, or one for each.

    ```python
    CorrelatedLogNormal(log_index, p["sd"], processes.Unstructured(survey.ages).matrix(p))
    ```
    """

    correlation: Float[Array, "*year age age"] | float

    def _matrix(self) -> Float[Array, "*year age age"]:
        _require_matrices(self, self.correlation)
        return cast(Array, self.correlation)

    def covariance(self) -> Array:
        sd = self._by_age(self.sd)
        return self._matrix() * (sd[..., :, None] * sd[..., None, :])

    def _terms(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        # Inverting first keeps the solve out of the derivatives with respect to the states.
        both = used[:, :, None] & used[:, None, :]
        root, whitener = triangular_roots(jnp.where(both, self._matrix(), np.eye(used.shape[1])))
        whitened = jnp.einsum("yab,yb->ya", whitener, residuals / self.sd)
        log_scale = jnp.log(jnp.diagonal(root, axis1=1, axis2=2))
        terms = -0.5 * whitened**2 - log_scale - used * (jnp.log(self.sd) + HALF_LOG_2PI)
        return jnp.sum(terms, axis=1, keepdims=True)


class MarkovLogNormal(CorrelatedLogNormal):
    """Correlated errors whose `correlation` is the product of those between neighbouring ages.

    One number ρ stands for AR(1) across ages, the matrix ρ^|a − b|. Each error depends only on the
    nearest younger one that was observed, so the density needs no factorisation.

    ```python
    MarkovLogNormal(log_index, p["sd"], p["rho"])
    ```
    """

    def _matrix(self) -> Array:
        if np.ndim(self.correlation):
            return super()._matrix()
        order = np.arange(self.log_median.shape[1])
        return self.correlation ** np.abs(order[:, None] - order)

    def _terms(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        scaled = residuals / self.sd
        rank = jnp.cumsum(used, axis=1)
        follows = used[:, :, None] & used[:, None, :] & (rank[:, :, None] == rank[:, None, :] + 1)
        weights = jnp.where(follows, self._matrix(), 0.0)
        innovations = scaled - jnp.sum(weights * scaled[:, None, :], axis=2)
        variance = 1 - jnp.sum(weights, axis=2) ** 2
        constant = used * (jnp.log(self.sd) + HALF_LOG_2PI) + 0.5 * jnp.log(variance)
        return jnp.sum(-0.5 * innovations**2 * (1 / variance) - constant, axis=1, keepdims=True)


class YearEffectLogNormal(_JointLogNormal):
    """Independent lognormal errors, plus one that all ages share in a year, integrated out.

    The covariance of the logs is `year_variance`, plus sd² on the diagonal (Myers and Cadigan
    1994, Eqs. 4 and 7). `loading` multiplies the year effect in each cell.

    ```python
    YearEffectLogNormal(log_index, p["sd"], p["year_sd"] ** 2)
    ```
    """

    year_variance: Float[Array, ""] | float
    loading: Float[Array, "#year #age"] | float = 1.0

    def __check_init__(self) -> None:
        require_within(self, (1,), year_variance=self.year_variance)
        require_within(self, np.shape(self.log_median), loading=self.loading)

    def covariance(self) -> Array:
        loading = self._by_age(self.loading)
        shared = self.year_variance * loading[..., :, None] * loading[..., None, :]
        return super().covariance() + shared

    def _terms(self, values: Array) -> Array:
        """By the Sherman-Morrison formula."""
        residuals, used = self.log_residuals(values)
        precision = used * self.sd**-2 * self.loading
        inflation = 1 + self.year_variance * jnp.sum(precision * self.loading, axis=1)
        shared = self.year_variance * jnp.sum(precision * residuals, axis=1) ** 2 / inflation
        apart = jnp.sum(super()._terms(values), axis=1)
        return (apart + 0.5 * (shared - jnp.log(inflation)))[:, None]

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(sd=self.sd * weights**-0.5, loading=self.loading * weights**-0.5)

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        own = self.sd**2 + self.year_variance * self.loading**2
        return self.with_weights(jnp.where(known, own / variances, 1.0))
