"""Errors that are built on lognormal ones: heavy tails, log ratios, and gaps that are states."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Float, Int

from jaxassess.arrays import Array
from jaxassess.errors import InputError
from jaxassess.likelihoods.covariance import triangular_roots
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI, LogNormal
from jaxassess.likelihoods.shapes import require_shape, require_within

_T_AT_ZERO = 2 / (math.pi * math.sqrt(3))


class TailMixture(eqx.Module):
    """Noise that is standard normal, or with the probability `share` t on 3 degrees of freedom.

    `share` broadcasts against the noise.

    ```python
    log_density = normal_log_density(z, 1.0) + jnp.sum(TailMixture(0.05).log_ratio(z))
    ```
    """

    share: Float[Array, "..."] | float

    def log_ratio(self, z: Float[Array, "*cell"]) -> Float[Array, "*cell"]:
        """The log of this density over the standard normal's."""
        require_within(self, np.shape(z), share=self.share)
        mixed = self.share > 0
        share, z = jnp.where(mixed, self.share, 1.0), jnp.where(mixed, z, 0.0)
        t_over_normal = math.log(_T_AT_ZERO) - 2 * jnp.log1p(z**2 / 3) + z**2 / 2 + HALF_LOG_2PI
        return mixed * (t_over_normal + jnp.log(share + (1 - share) * jnp.exp(-t_over_normal)))

    def normal_scores(self, z: Float[Array, "*cell"]) -> Float[Array, "*cell"]:
        """The N(0, 1) values at the same quantiles."""
        require_within(self, np.shape(z), share=self.share)
        sign = jnp.where(z < 0, -1.0, 1.0)
        x = sign * z / math.sqrt(3)
        t_tail = (jnp.arctan2(1.0, x) - x / (1 + x**2)) / math.pi
        scores = -sign * ndtri(self.share * t_tail + (1 - self.share) * ndtr(-sign * z))
        return jnp.where(self.share > 0, scores, z)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "*cell"]:
        """Independent draws."""
        require_within(self, shape, share=self.share)
        first, second = jax.random.split(key)
        normals = jax.random.normal(first, (4, *shape))
        t = normals[0] * jax.lax.rsqrt(jnp.mean(normals[1:] ** 2, axis=0))
        return jnp.where(jax.random.uniform(second, shape) < self.share, t, normals[0])


def _whiten(residuals: Array, covariance: Array, used: Array) -> tuple[Array, Array]:
    """Each residual given those of the younger ages, over its sd; and the log of that sd."""
    both = used[:, :, None] & used[:, None, :]
    root, inverse = triangular_roots(jnp.where(both, covariance, np.eye(used.shape[1])))
    z = jnp.sum(inverse * residuals[:, None, :], axis=-1)
    return z, jnp.log(jnp.diagonal(root, axis1=1, axis2=2))


def _colour(z: Array, covariance: Array) -> Array:
    return jnp.sum(triangular_roots(covariance)[0] * z[:, None, :], axis=-1)


class _Whitened(Distribution):
    """A density of the logs, through residuals that are independent draws of a `TailMixture`."""

    inner: LogNormal

    density_of: ClassVar[str | None] = "log"

    def __check_init__(self) -> None:
        if not isinstance(self.inner, LogNormal):
            raise InputError(
                f"{type(self).__name__} is built on lognormal errors, not on "
                f"{type(self.inner).__name__}. Give it a LogNormal, or a correlated one."
            )

    @abc.abstractmethod
    def _whitened(self, values: Array) -> tuple[Array, Array, TailMixture]:
        """Those residuals, the log of the scale that each was divided by, and their mixture."""

    @property
    def fitted(self) -> Array:
        return self.inner.fitted

    def pointwise(self, values: Array) -> Array:
        z, log_scale, tails = self._whitened(values)
        terms = tails.log_ratio(z) - z**2 / 2 - log_scale - HALF_LOG_2PI
        return jnp.sum(jnp.where(values > 0, terms, 0.0), axis=1, keepdims=True)

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def standardise(self, values: Array) -> Array:
        z, _, tails = self._whitened(values)
        return jnp.where(values > 0, tails.normal_scores(z), jnp.nan)


class HeavyTailed(_Whitened):
    """The lognormal errors `inner`, with a `share` of outliers.

    The log residuals of a year are whitened from the youngest age up, and each is then a draw of
    `TailMixture(share)`. A missing age is passed over.

    ```python
    HeavyTailed(LogNormal(log_index, p["sd"]), share=0.05)
    ```
    """

    share: Float[Array, "#year #age"] | float

    def _whitened(self, values: Array) -> tuple[Array, Array, TailMixture]:
        residuals, used = self.inner.log_residuals(values)
        if type(self.inner) is LogNormal:
            return residuals / self.inner.sd, jnp.log(self.inner.sd), TailMixture(self.share)
        return *_whiten(residuals, self.inner.covariance(), used), TailMixture(self.share)

    def sample(self, key: Array) -> Array:
        z = TailMixture(self.share).sample(key, self.inner.log_median.shape)
        return jnp.exp(self.inner.log_median + _colour(z, self.inner.covariance()))

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(inner=self.inner.with_weights(weights))

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        return self.replacing(inner=self.inner.with_variances(variances, known))

    def with_correlations(self, correlations: Array) -> Distribution:
        return self.replacing(inner=self.inner.with_correlations(correlations))


class LogRatios(_Whitened):
    """Numbers at age as additive-logistic-normal proportions, and a lognormal total.

    The log of each age over the oldest has the errors that `inner` gives that age; the oldest
    age's own are not used. The log of the year's total has the sd `total_sd`. Together they are a
    density of the logs, as SAM's `ALN` is. Where ages are missing, the ratios
    and the total are those of the rest. `share` gives the ratios heavy tails, as in `HeavyTailed`.

    ```python
    LogRatios(LogNormal(log_index, p["ratio_sd"]), total_sd=p["total_sd"])
    ```
    """

    total_sd: Float[Array, ""] | float
    share: float = 0.0

    def _ratio_covariance(self) -> Array:
        younger = np.arange(self.inner.log_median.shape[1])[::-1] > 0
        return self.inner.covariance() * np.outer(younger, younger)

    def _whitened(self, values: Array) -> tuple[Array, Array, TailMixture]:
        """The total takes the place of the oldest age that is present."""
        require_shape(self, values.shape, log_median=self.inner.log_median)
        require_within(self, (len(values), 1), total_sd=self.total_sd)
        residuals, used = self.inner.log_residuals(values)
        oldest = used & (jnp.cumsum(used, axis=1) == jnp.sum(used, axis=1, keepdims=True))
        contrasts = np.eye(used.shape[1]) - oldest[:, None, :]
        covariance = contrasts @ self._ratio_covariance() @ contrasts.mT
        ratios = residuals - jnp.sum(oldest * residuals, axis=1, keepdims=True)
        z, log_scale = _whiten(jnp.where(used, ratios, 0.0), covariance, used & ~oldest)

        def log_total(numbers: Array) -> Array:
            empty = ~used.any(axis=1, keepdims=True)
            return jnp.log(jnp.sum(jnp.where(used, numbers, 0.0), axis=1, keepdims=True) + empty)

        total = (log_total(values) - log_total(self.fitted)) / self.total_sd
        log_scale = jnp.where(oldest, jnp.log(self.total_sd), log_scale)
        return jnp.where(oldest, total, z), log_scale, TailMixture(self.share * ~oldest)

    def sample(self, key: Array) -> Array:
        return self.sample_like(key, self.fitted)

    def sample_like(self, key: Array, values: Array) -> Array:
        require_shape(self, values.shape, log_median=self.inner.log_median)
        oldest = np.arange(self.inner.log_median.shape[1])[::-1] == 0
        z = TailMixture(self.share * ~oldest).sample(key, self.inner.log_median.shape)
        ratios = _colour(z, self._ratio_covariance() + np.diag(oldest)) * ~oldest
        present = ~jnp.isnan(values)
        total = jnp.sum(self.fitted, axis=1, keepdims=True, where=present)
        shares = jax.nn.softmax(self.inner.log_median + ratios, axis=1, where=present)
        return jnp.where(present, total * jnp.exp(self.total_sd * z[:, -1:]) * shares, jnp.nan)


class Imputed(Distribution):
    """`inner`, with some missing observations supplied as random effects.

    A gap cannot simply be passed over where the errors are correlated and not normal. Here the
    cells at `cells`, counted row by row, take the values exp(`logs`), and the fit integrates over
    those. It is also how SAM treats every gap.

    ```python
    Imputed(HeavyTailed(errors, 0.05), np.flatnonzero(np.isnan(index)), states["log_gaps"])
    ```
    """

    inner: Distribution
    cells: Int[Array, " gap"]
    logs: Float[Array, " gap"]

    density_of = property(lambda self: self.inner.density_of)  # type: ignore[assignment]
    normal_logs = property(lambda self: self.inner.normal_logs)  # type: ignore[assignment]

    def _completed(self, values: Array) -> Array:
        require_shape(self, (np.size(self.logs),), cells=self.cells)
        return jnp.ravel(values).at[self.cells].set(jnp.exp(self.logs)).reshape(values.shape)

    @property
    def fitted(self) -> Array:
        return self.inner.fitted

    def log_density(self, values: Array) -> Array:
        return self.inner.log_density(self._completed(values))

    def pointwise(self, values: Array) -> Array:
        return self.inner.pointwise(values)

    def standardise(self, values: Array) -> Array:
        return self.inner.standardise(values)

    def sample(self, key: Array) -> Array:
        return self.inner.sample(key)

    def sample_like(self, key: Array, values: Array) -> Array:
        drawn = self.inner.sample_like(key, self._completed(values))
        return jnp.where(jnp.isnan(values), jnp.nan, drawn)
