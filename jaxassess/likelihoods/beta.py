"""Observed proportions, such as the share of an age that is mature."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.shapes import require_within

_SQUEEZE = 1e-6


class Beta(Distribution):
    """Independent proportions: Beta(mk, (1 − m)k), with m = logistic(`logit_mean`).

    The variance is m(1 − m)/(1 + k), where k is the `precision`. So that 0 and 1 have a density,
    each value x is first moved to ½ + (1 − 10⁻⁶)(x − ½).

    ```python
    Beta(states["logit_maturity"], p["precision"])
    ```
    """

    logit_mean: Float[Array, "year age"]
    precision: Float[Array, "#year #age"] | float

    density_of: ClassVar[str | None] = "observations"
    allows_zero: ClassVar[bool] = True

    @property
    def fitted(self) -> Array:
        return jax.nn.sigmoid(self.logit_mean)

    def _shapes(self) -> tuple[Array, Array]:
        return self.precision * self.fitted, self.precision * jax.nn.sigmoid(-self.logit_mean)

    def _used(self, values: Array) -> Array:
        require_within(
            self, jnp.shape(values), logit_mean=self.logit_mean, precision=self.precision
        )
        return values >= 0

    def pointwise(self, values: Array) -> Array:
        used, (a, b) = self._used(values), self._shapes()
        x = jnp.where(used, values, 0.5)
        log_x, log_rest = (jnp.log((1 - _SQUEEZE) * v + _SQUEEZE / 2) for v in (x, 1 - x))
        constant = gammaln(self.precision) - gammaln(a) - gammaln(b)
        return jnp.where(used, constant + (a - 1) * log_x + (b - 1) * log_rest, 0.0)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def standardise(self, values: Array) -> Array:
        """Pearson residuals."""
        used, (a, b) = self._used(values), self._shapes()
        sd = jnp.sqrt(a * b / (1 + self.precision)) / self.precision
        return jnp.where(used, (jnp.nan_to_num(values) - self.fitted) / sd, jnp.nan)

    def sample(self, key: Array) -> Array:
        return jax.random.beta(key, *self._shapes())
