"""What a model says about one series of observations."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.errors import InputError
from jaxassess.likelihoods.shapes import misshapen, require_within


class Distribution(eqx.Module):
    """The distribution of one series' `[year, age]` values, given parameters and states.

    Missing values are NaN. They add nothing to the density, or to any of its derivatives. A
    subclass supplies `fitted`, `log_density`, `standardise` and `sample`, and may declare:

    - `density_of`: the scale of `log_density`, the `"observations"` or their `"log"`. `ja.compare`
      converts between those two. Any other text compares only with itself. `None` means not
      declared, and such a fit is ranked only against fits with the same class of distribution.
    - `allows_zero`: whether a zero is an observation. If not, the model's `zeros` option applies.
    - `normal_logs`: whether the logs are jointly normal, which one-step residuals make use of.

    A subclass that replaces `log_density` inherits neither `density_of` nor `normal_logs`, because
    its density may be of anything.
    """

    density_of: ClassVar[str | None] = None
    allows_zero: ClassVar[bool] = False
    normal_logs: ClassVar[bool] = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, undeclared in (("density_of", None), ("normal_logs", False)):
            nearest = next(c for c in cls.__mro__ if {name, "log_density"} & vars(c).keys())
            if name not in vars(nearest):
                setattr(cls, name, undeclared)

    @property
    @abc.abstractmethod
    def fitted(self) -> Float[Array, "year age"]:
        """The predicted values, on the scale of the data."""

    @abc.abstractmethod
    def log_density(self, values: Float[Array, "year age"]) -> Float[Array, ""]:
        """The log density of all the values that are present, constants included."""

    @abc.abstractmethod
    def standardise(self, values: Float[Array, "year age"]) -> Float[Array, "year age"]:
        """Residuals with mean 0 and variance 1 and no correlation; NaN where missing."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Float[Array, "year age"]:
        """A draw of every cell."""

    def sample_like(self, key: Array, values: Float[Array, "year age"]) -> Float[Array, "year age"]:
        """A draw of the cells that are present in `values`, and NaN in the others."""
        if (drawn := self.sample(key)).shape != values.shape:  # else cells would share their noise
            remedy = f"Predict every cell, in the shape {values.shape}."
            raise misshapen(self, "a draw", drawn, remedy)
        return jnp.where(jnp.isnan(values), jnp.nan, drawn)

    def pointwise(self, values: Float[Array, "year age"]) -> Float[Array, "year columns"]:
        """`log_density` in independent terms: by cell, or by year where ages are correlated.

        A term with no observation is 0. Unless replaced, this takes the years as independent.
        """
        years = np.eye(len(values), dtype=bool)[:, :, None]
        return jax.vmap(self.log_density)(jnp.where(years, values, jnp.nan))[:, None]

    def modelled(self, values: Float[Array, "year age"]) -> Float[Array, "year age"]:
        """The numbers that have the density, such as the fish aged; NaN where left out.

        Two likelihoods can be compared only if these agree.
        """
        return jnp.where(jnp.isnan(self.standardise(values)), jnp.nan, values)

    def check(self, values: Float[np.ndarray, "year age"]) -> None:
        """Raise `InputError` if these values cannot be fitted. The fields are mere shapes."""

    def weighted(
        self,
        weights: Float[Array, "year age"] | None = None,
        variances: Float[Array, "year age"] | None = None,
        correlations: Float[Array, "year age age"] | None = None,
    ) -> "Distribution":
        """The same distribution, with some cells known to be more or less precise.

        Args:
            weights: each divides its cell's variance. Correlations stay as they are.
            variances: of the logs. Each takes the place of its cell's variance, and of its weight.
            correlations: among ages. Each takes the place of the correlation in its year.

        Whatever is NaN changes nothing.
        """
        result = self
        if weights is not None:
            result = result.with_weights(jnp.where(jnp.isnan(weights), 1.0, weights))
        if variances is not None:
            known = ~jnp.isnan(variances)
            result = result.with_variances(jnp.where(known, variances, 1.0), known)
        return result if correlations is None else result.with_correlations(correlations)

    def with_weights(self, weights: Float[Array, "year age"]) -> "Distribution":
        """With each variance divided by its weight. Supply this to accept observation weights."""
        raise self._cannot("observation weights", "with_weights")

    def with_variances(self, variances: Float[Array, "year age"], known: Array) -> "Distribution":
        """With these variances of the logs in the `known` cells. Supply this to accept them."""
        raise self._cannot("known variances", "with_variances")

    def with_correlations(self, correlations: Float[Array, "year age age"]) -> "Distribution":
        """With these correlations where they are not NaN. Supply this to accept them."""
        raise self._cannot("known correlations", "with_correlations")

    def _cannot(self, what: str, method: str) -> InputError:
        return InputError(
            f"{type(self).__name__} cannot take {what}. Remove them, choose another likelihood, "
            f"or give this one a {method} method."
        )

    def replacing(self, **fields: object) -> "Distribution":
        """A copy with some fields changed, whatever arguments the constructor takes."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | fields)
        return copy


def as_distribution(given: object) -> Distribution:
    """One of ours as it is, and one of NumPyro's as a distribution of the values."""
    from jaxassess.likelihoods.from_numpyro import FromNumPyro

    return given if isinstance(given, Distribution) else FromNumPyro(given)


class Restricted(Distribution):
    """`inner` on the true cells of `usable`; the others count as missing, whatever was seen.

    The mask is traced, so it can follow the last year of catch through a retrospective peel.

    ```python
    Restricted(LogNormal(log_index, 0.3), usable=np.isfinite(log_index))
    ```
    """

    inner: Distribution = eqx.field(converter=as_distribution)
    usable: Array

    density_of = property(lambda self: self.inner.density_of)  # type: ignore[assignment]
    allows_zero = property(lambda self: self.inner.allows_zero)  # type: ignore[assignment]
    normal_logs = property(lambda self: self.inner.normal_logs)  # type: ignore[assignment]

    def _within(self, values: Array) -> Array:
        require_within(self, np.shape(values), usable=self.usable)
        return jnp.where(self.usable, values, jnp.nan)

    @property
    def fitted(self) -> Array:
        return jnp.where(self.usable, self.inner.fitted, jnp.nan)

    def log_density(self, values: Array) -> Array:
        return self.inner.log_density(self._within(values))

    def pointwise(self, values: Array) -> Array:
        return self.inner.pointwise(self._within(values))

    def modelled(self, values: Array) -> Array:
        return self.inner.modelled(self._within(values))

    def standardise(self, values: Array) -> Array:
        return self.inner.standardise(self._within(values))

    def sample(self, key: Array) -> Array:
        return self._within(self.inner.sample(key))

    def sample_like(self, key: Array, values: Array) -> Array:
        return self.inner.sample_like(key, self._within(values))

    def with_weights(self, weights: Array) -> Distribution:
        return Restricted(self.inner.with_weights(weights), self.usable)

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        return Restricted(self.inner.with_variances(variances, known), self.usable)

    def with_correlations(self, correlations: Array) -> Distribution:
        return Restricted(self.inner.with_correlations(correlations), self.usable)
