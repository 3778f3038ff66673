"""Any NumPyro distribution as a likelihood. Importing this does not load NumPyro."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxassess.arrays import Array
from jaxassess.errors import InputError
from jaxassess.likelihoods.covariance import inverse_symmetric_root
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.shapes import require_within

if TYPE_CHECKING:
    import numpyro.distributions


class FromNumPyro(Distribution):
    """A NumPyro distribution of shape `[year, age]`: of the values, or with `log` of their logs.

    A model's `observations` may also give the NumPyro distribution bare, for the values. One that
    joins the ages, such as `MultivariateNormal`, needs each year whole or wholly missing.

    The fitted values are the means, or the locations where there are none. The residuals are the
    normal values at the same quantiles where a continuous distribution has a `cdf`, and
    Pearson's otherwise.

    ```python
    FromNumPyro(numpyro.distributions.Laplace(log_index, p["spread"]), log=True)
    ```
    """

    distribution: "numpyro.distributions.Distribution"
    log: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not hasattr(self.distribution, "log_prob"):
            raise InputError(
                f"{type(self.distribution).__name__} is not a likelihood. Give one of "
                "ja.likelihoods, or a NumPyro distribution."
            )
        if len(self.distribution.shape()) != 2 or len(self.distribution.event_shape) > 1:
            raise InputError(
                f"This {self._name} has the batch shape {self.distribution.batch_shape} and the "
                f"event shape {self.distribution.event_shape}. Together they must be [year, age], "
                "with the years in the batch."
            )

    @property
    def _name(self) -> str:
        return type(self.distribution).__name__

    @property
    def density_of(self) -> str:  # type: ignore[override]
        return "log" if self.log else "observations"

    @property
    def allows_zero(self) -> bool:  # type: ignore[override]
        from numpyro.distributions import constraints

        support = self.distribution.support
        support = getattr(support, "base_constraint", support)
        lower = getattr(support, "lower_bound", None)
        below = isinstance(support, type(constraints.real)) or (np.isscalar(lower) and lower < 0)  # type: ignore[operator]
        return not self.log and bool(support.is_discrete or below)

    def _attempt(self, name: str, *arguments: Array | float) -> Array | None:
        try:
            found = getattr(self.distribution, name)
            return found(*arguments) if arguments else found
        except (NotImplementedError, AttributeError):
            return None

    @property
    def fitted(self) -> Array:
        centre = jnp.full(self.distribution.shape(), jnp.nan)
        for found in (self._attempt("mean"), self._attempt("loc")):
            centre = centre if found is None else jnp.where(jnp.isfinite(centre), centre, found)
        return jnp.exp(centre) if self.log else centre

    def _filled(self, values: Array) -> tuple[Array, Array]:
        """The values on the distribution's scale, with the gaps filled; and the cells used."""
        require_within(self, jnp.shape(values), distribution=np.empty(self.distribution.shape()))
        used = values > 0 if self.log else ~jnp.isnan(values)
        if self.distribution.event_shape:
            used &= jnp.all(used, axis=1, keepdims=True)
        own = jnp.log(jnp.where(used, values, 1.0)) if self.log else values
        return jnp.where(used, own, self.distribution.support.feasible_like(own)), used

    def pointwise(self, values: Array) -> Array:
        filled, used = self._filled(values)
        terms = self.distribution.log_prob(filled).reshape(len(values), -1)
        return jnp.where(used[:, : terms.shape[1]], terms, 0.0)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def modelled(self, values: Array) -> Array:
        return jnp.where(self._filled(values)[1], values, jnp.nan)

    def standardise(self, values: Array) -> Array:
        filled, used = self._filled(values)
        smooth = not (self.distribution.event_shape or self.distribution.support.is_discrete)
        if smooth and (below := self._attempt("cdf", filled)) is not None:
            return jnp.where(used, ndtri(jnp.clip(below, 1e-16, 1 - 1e-16)), jnp.nan)
        mean, variance = self._attempt("mean"), self._attempt("variance")
        if mean is None or variance is None:
            raise InputError(
                f"NumPyro's {self._name} has no cdf and no variance, so it has no residuals. "
                "Subclass FromNumPyro with a standardise method."
            )
        residuals = (filled - mean) / jnp.sqrt(variance)
        if (covariance := self._attempt("covariance_matrix")) is not None:
            residuals = jnp.sum(inverse_symmetric_root(covariance) * (filled - mean)[:, None], -1)
        return jnp.where(used, residuals, jnp.nan)

    def sample(self, key: Array) -> Array:
        drawn = jnp.asarray(self.distribution.sample(key), dtype=float)
        return jnp.exp(drawn) if self.log else drawn

    def check(self, values: np.ndarray) -> None:
        gaps = np.isnan(values)
        if self.distribution.event_shape and (gaps.any(axis=1) != gaps.all(axis=1)).any():
            raise InputError(
                f"NumPyro's {self._name} joins the ages, but some years lack only some of them. "
                "Fill those cells, leave those years out, or use a likelihood of ja.likelihoods."
            )
