"""A distribution over only the cells that a model can predict."""

import jax.numpy as jnp

from jaxassess.data.arrays import Array
from jaxassess.likelihoods.distribution import Distribution


class Restricted(Distribution):
    """`inner` on the true cells of `usable`; the others count as missing, whatever was seen.

    The mask is traced, so it can follow the last year of catch through a retrospective peel.
    """

    inner: Distribution
    usable: Array

    def _within(self, values: Array) -> Array:
        return jnp.where(self.usable, values, jnp.nan)

    @property
    def fitted(self) -> Array:
        return self._within(self.inner.fitted)

    def log_density(self, values: Array) -> Array:
        return self.inner.log_density(self._within(values))

    def standardise(self, values: Array) -> Array:
        return self.inner.standardise(self._within(values))

    def sample(self, key: Array) -> Array:
        return self._within(self.inner.sample(key))
