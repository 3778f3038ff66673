"""Observations known only by their mean μ and variance φμ^θ (Cadigan 1998, section 2.1)."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.shapes import require_within

QUASI = "quasi-likelihood"


def admissible(values: Array, power: float) -> Array:
    """The values that have a finite deviance: not missing, and not zero if θ ≥ 2."""
    return values > 0 if power >= 2 else values >= 0


def deviance(values: Array, mean: Array, power: float) -> Array:
    """2 ∫ (r − t)/t^θ dt from μ to r, for each cell; zero where the value is left out."""
    positive = values > 0
    log_ratio = jnp.log(jnp.where(positive, values, mean) / mean)

    def box_cox(exponent: float) -> Array:
        # In this form nothing is lost as θ approaches 1 or 2.
        return jnp.expm1(exponent * log_ratio) / exponent if exponent else log_ratio

    unit = jnp.exp(log_ratio) * box_cox(1 - power) - box_cox(2 - power)
    if power < 2:
        unit = jnp.where(values == 0, 1 / (2 - power), unit)
    return 2 * unit * mean ** (2 - power)


class Quasi(Distribution):
    """A quasi-likelihood: only the `mean` μ and the variance φ · μ^θ are specified (Cadigan 1998).

    φ is the `dispersion` and θ the `power`, which is not estimated. It is no density, so a model
    that uses it declares `criterion = "quasi-likelihood"` and has no AIC.

    ```python
    Quasi(p["q"] * trajectory.surveyed(survey, data), p["dispersion"], power=1.5)
    ```
    """

    mean: Float[Array, "year age"]
    dispersion: Float[Array, "#year #age"] | float
    power: float = eqx.field(static=True)

    density_of = property(lambda self: f"a {QUASI} of power {self.power:g}")  # type: ignore[assignment]
    allows_zero = property(lambda self: self.power < 2)  # type: ignore[assignment]

    @property
    def fitted(self) -> Array:
        return self.mean

    @property
    def variance(self) -> Array:
        return self.dispersion * self.mean**self.power

    def _used(self, values: Array) -> Array:
        require_within(self, jnp.shape(values), mean=self.mean, dispersion=self.dispersion)
        return admissible(values, self.power)

    def log_density(self, values: Array) -> Array:
        """The extended quasi-likelihood, without its term in the data alone. Not a density."""
        constant = self._used(values) * jnp.log(2 * math.pi * self.dispersion)
        scaled = deviance(values, self.mean, self.power) / self.dispersion
        return -0.5 * jnp.sum(scaled + constant)

    def standardise(self, values: Array) -> Array:
        """Pearson residuals."""
        used = self._used(values)
        residuals = (jnp.where(used, values, 0.0) - self.mean) / jnp.sqrt(self.variance)
        return jnp.where(used, residuals, jnp.nan)

    def sample(self, key: Array) -> Array:
        """A gamma draw: one positive distribution with this mean and variance."""
        shape = self.mean**2 / self.variance
        return jax.random.gamma(key, shape) * self.mean / shape

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(dispersion=self.dispersion / weights)
