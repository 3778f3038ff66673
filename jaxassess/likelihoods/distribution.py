"""What a model says about one series of observations."""

import abc

import equinox as eqx

from jaxassess.data.arrays import Array


class Distribution(eqx.Module):
    """The distribution of one series' `[year, age]` values, given parameters and states.

    Missing values are NaN. They add nothing to the density, or to any of its derivatives.
    """

    @property
    @abc.abstractmethod
    def fitted(self) -> Array:
        """The predicted values, on the scale of the data."""

    @abc.abstractmethod
    def log_density(self, values: Array) -> Array:
        """The log density of all the values that are present, constants included."""

    @abc.abstractmethod
    def standardise(self, values: Array) -> Array:
        """Residuals with mean 0 and variance 1 and no correlation; NaN where missing."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Array:
        """A draw of every cell."""
