"""Counts, which may be zero.

Catches come in any unit and need not be whole numbers, so factorials are gamma functions.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.shapes import require_within


class Poisson(Distribution):
    """Independent counts y with the probability μ^y · e^−μ / y!, whose variance is the `mean` μ.

    With an observation weight w, it is w · y that is counted, so the variance is μ/w. The
    residuals are Pearson's.

    ```python
    Poisson(p["q"] * trajectory.surveyed(survey, data))
    ```
    """

    mean: Float[Array, "year age"]
    weights: Float[Array, "#year #age"] | float = eqx.field(default=1.0, kw_only=True)

    density_of: ClassVar[str | None] = "observations"
    allows_zero: ClassVar[bool] = True

    @property
    def fitted(self) -> Array:
        return self.mean

    @property
    def variance(self) -> Array:
        return self.mean / self.weights

    def _log_chance(self, counts: Array, mean: Array) -> Array:
        return counts * jnp.log(mean) - mean - gammaln(counts + 1)

    def pointwise(self, values: Array) -> Array:
        used = self._used(values)
        counts, mean = jnp.where(used, values, 0.0), jnp.where(used, self.mean, 1.0)
        return jnp.where(used, self._log_chance(counts * self.weights, mean * self.weights), 0.0)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def _used(self, values: Array) -> Array:
        """A zero where none are expected is certain, and says nothing."""
        require_within(self, jnp.shape(values), mean=self.mean, weights=self.weights)
        return (values > 0) | ((values == 0) & (self.mean != 0))

    def modelled(self, values: Array) -> Array:
        return jnp.where(self._used(values), values * self.weights, jnp.nan)

    def standardise(self, values: Array) -> Array:
        used = self._used(values)
        sd = jnp.sqrt(jnp.where(used, self.variance, 1.0))
        return jnp.where(used, (jnp.where(used, values, 0.0) - self.mean) / sd, jnp.nan)

    def sample(self, key: Array) -> Array:
        return _poisson(key, self.mean * self.weights) / self.weights

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(weights=self.weights * weights)


class NegativeBinomial(Poisson):
    """Independent counts with the `mean` μ and the variance μ + μ²/`size` (Megrey 1983).

    This is a `Poisson` whose mean is drawn from a gamma distribution of shape `size`.

    ```python
    NegativeBinomial(trajectory.catch(), p["size"])
    ```
    """

    size: Float[Array, "#year #age"] | float

    @property
    def variance(self) -> Array:
        return (self.mean + self.mean**2 / self.size) / self.weights

    def _used(self, values: Array) -> Array:
        require_within(self, jnp.shape(values), size=self.size)
        return super()._used(values)

    def _log_chance(self, counts: Array, mean: Array) -> Array:
        size = self.size * self.weights
        ways = gammaln(counts + size) - gammaln(size) - gammaln(counts + 1)
        return ways - size * jnp.log1p(mean / size) - counts * jnp.log1p(size / mean)

    def sample(self, key: Array) -> Array:
        first, second = jax.random.split(key)
        shape = jnp.broadcast_to(self.size * self.weights, self.mean.shape)
        rate = jax.random.gamma(first, shape) * self.mean / self.size
        return _poisson(second, rate) / self.weights


def _poisson(key: Array, rate: Array) -> Array:
    # JAX's Poisson sampler works in single precision; the normal limit is closer up there.
    large = rate + jnp.sqrt(rate) * jax.random.normal(key, rate.shape)
    small = jax.random.poisson(key, jnp.minimum(rate, 1e4))
    return jnp.where(rate > 1e4, jnp.round(large), small)
