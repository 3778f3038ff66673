"""Positive observations whose errors are independent, but not lognormal."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.shapes import require_within


class StudentT(Distribution):
    """Errors with heavy tails: (log value − `log_median`)/`sd` is t on `df` degrees of freedom.

    An outlier pulls the fit less than under `LogNormal`, which is the limit as `df` grows. `sd` is
    the scale of the t, and a known variance takes the place of its square. The residuals are the
    normal values at about the same quantiles (Wallace 1959).

    ```python
    StudentT(log_index(trajectory, survey, data, p["q"]), p["sd"], df=4)
    ```
    """

    log_median: Float[Array, "year age"]
    sd: Float[Array, "#year #age"] | float
    df: Float[Array, "#year #age"] | float

    density_of: ClassVar[str | None] = "log"

    @property
    def fitted(self) -> Array:
        return jnp.exp(self.log_median)

    def _t(self, values: Array) -> Array:
        require_within(self, jnp.shape(values), log_median=self.log_median, sd=self.sd, df=self.df)
        logs = jnp.log(jnp.where(values > 0, values, 1.0))
        return jnp.where(values > 0, logs - self.log_median, 0.0) / self.sd

    def pointwise(self, values: Array) -> Array:
        half = self.df / 2
        peak = gammaln(half + 0.5) - gammaln(half) - jnp.log(self.sd * (math.pi * self.df) ** 0.5)
        terms = peak - (half + 0.5) * jnp.log1p(self._t(values) ** 2 / self.df)
        return jnp.where(values > 0, terms, 0.0)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def standardise(self, values: Array) -> Array:
        t = self._t(values)
        x = t**2 / self.df + 1e-8  # off zero, where the derivatives would be 0/0
        scores = (8 * self.df + 1) / (8 * self.df + 3) * t * jnp.sqrt(jnp.log1p(x) / x)
        return jnp.where(values > 0, scores, jnp.nan)

    def sample(self, key: Array) -> Array:
        shape = self.log_median.shape
        t = jax.random.t(key, jnp.broadcast_to(self.df, shape), shape)
        return jnp.exp(self.log_median + self.sd * t)

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(sd=self.sd * weights**-0.5)

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        return self.replacing(sd=jnp.where(known, jnp.sqrt(variances), self.sd))


class Gamma(Distribution):
    """Gamma errors with the `mean` μ and the standard deviation `cv` · μ; the shape is 1/cv².

    A very small value pulls the fit less than under `LogNormal`. A known variance v of the log
    gives the cv of such a lognormal, √(e^v − 1). The residuals are the normal values at about the
    same quantiles (Wilson and Hilferty 1931).

    ```python
    Gamma(p["q"] * trajectory.surveyed(survey, data), p["cv"])
    ```
    """

    mean: Float[Array, "year age"]
    cv: Float[Array, "#year #age"] | float

    density_of: ClassVar[str | None] = "observations"

    @property
    def fitted(self) -> Array:
        return self.mean

    def _log_ratio(self, values: Array) -> Array:
        require_within(self, jnp.shape(values), mean=self.mean, cv=self.cv)
        return jnp.log(jnp.where(values > 0, values, 1.0) / jnp.where(values > 0, self.mean, 1.0))

    def pointwise(self, values: Array) -> Array:
        shape, log_ratio = self.cv**-2.0, self._log_ratio(values)
        terms = shape * (jnp.log(shape) + log_ratio - jnp.exp(log_ratio)) - gammaln(shape)
        return jnp.where(values > 0, terms - jnp.log(jnp.where(values > 0, values, 1.0)), 0.0)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def standardise(self, values: Array) -> Array:
        scores = 3 * jnp.expm1(self._log_ratio(values) / 3) / self.cv + self.cv / 3
        return jnp.where(values > 0, scores, jnp.nan)

    def sample(self, key: Array) -> Array:
        shape = jnp.broadcast_to(self.cv**-2.0, self.mean.shape)
        return jax.random.gamma(key, shape) * self.mean / shape

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(cv=self.cv * weights**-0.5)

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        return self.replacing(cv=jnp.where(known, jnp.sqrt(jnp.expm1(variances)), self.cv))
