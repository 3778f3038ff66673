"""Lognormal observations: independent, or correlated among the ages of a year.

As in SAM, the density is that of the log values, with no Jacobian. Values that are missing,
zero or negative are marginalised exactly.
"""

import math

import jax
import jax.numpy as jnp

from jaxassess.data.arrays import Array
from jaxassess.likelihoods.covariance import inverse_symmetric_root, triangular_roots
from jaxassess.likelihoods.distribution import Distribution

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class LogNormal(Distribution):
    """Independent errors: log value ~ Normal(`log_median` `[year, age]`, `sd`)."""

    log_median: Array
    sd: Array

    @property
    def fitted(self) -> Array:
        return jnp.exp(self.log_median)

    def log_residuals(self, values: Array) -> tuple[Array, Array]:
        """Observed minus predicted logs, zero where left out, and the mask of cells used."""
        used = values > 0
        logs = jnp.log(jnp.where(used, values, 1.0))
        return jnp.where(used, logs - self.log_median, 0.0), used

    def log_density(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        constant = jnp.sum(used * (jnp.log(self.sd) + HALF_LOG_2PI))
        return -0.5 * jnp.sum(residuals**2 * self.sd**-2) - constant

    def standardise(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        return jnp.where(used, residuals / self.sd, jnp.nan)

    def sample(self, key: Array) -> Array:
        return jnp.exp(self.log_median + self.sd * jax.random.normal(key, self.log_median.shape))


class _JointLogNormal(LogNormal):
    """Errors with a covariance among ages."""

    def covariance(self) -> Array:
        """`[age, age]`, the same in every year."""
        raise NotImplementedError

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
        return jnp.exp(self.log_median + noise @ triangular_roots(self.covariance())[0].T)


class CorrelatedLogNormal(_JointLogNormal):
    """Errors with any `correlation` `[age, age]` within a year (Berg and Nielsen 2016)."""

    correlation: Array

    def covariance(self) -> Array:
        sd = jnp.broadcast_to(self.sd, self.log_median.shape[1:])
        return self.correlation * jnp.outer(sd, sd)

    def log_density(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        # Inverting first keeps the solve out of the derivatives with respect to the states.
        root, whitener = triangular_roots(self._covariance_of(used))
        whitened = jnp.einsum("yab,yb->ya", whitener, residuals)
        log_scale = jnp.sum(jnp.log(jnp.diagonal(root, axis1=1, axis2=2)))
        return -0.5 * jnp.sum(whitened**2) - log_scale - HALF_LOG_2PI * jnp.sum(used)


class MarkovLogNormal(CorrelatedLogNormal):
    """Correlated errors whose `correlation` is the product of those between neighbouring ages.

    Each error then depends only on the nearest younger one that was observed, so the density
    needs no factorisation.
    """

    def log_density(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        scaled = residuals / self.sd
        rank = jnp.cumsum(used, axis=1)
        follows = used[:, :, None] & used[:, None, :] & (rank[:, :, None] == rank[:, None, :] + 1)
        weights = jnp.where(follows, self.correlation, 0.0)
        innovations = scaled - jnp.sum(weights * scaled[:, None, :], axis=2)
        variance = 1 - jnp.sum(weights, axis=2) ** 2
        constant = jnp.sum(used * (jnp.log(self.sd) + HALF_LOG_2PI) + 0.5 * jnp.log(variance))
        return -0.5 * jnp.sum(innovations**2 * (1 / variance)) - constant


class YearEffectLogNormal(_JointLogNormal):
    """Independent errors plus a year effect of variance `year_variance`, integrated out.

    Myers and Cadigan (1994), Eqs. 4 and 7, by the Sherman-Morrison formula.
    """

    year_variance: Array

    def covariance(self) -> Array:
        sd = jnp.broadcast_to(self.sd, self.log_median.shape[1:])
        return jnp.diag(sd**2) + self.year_variance

    def log_density(self, values: Array) -> Array:
        residuals, used = self.log_residuals(values)
        precision = used * self.sd**-2
        inflation = 1 + self.year_variance * jnp.sum(precision, axis=1)
        shared = self.year_variance * jnp.sum(precision * residuals, axis=1) ** 2 / inflation
        return super().log_density(values) + 0.5 * jnp.sum(shared - jnp.log(inflation))
