"""Numbers at age as each year's shares by age, with or without its total."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.likelihoods.distribution import Distribution
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI, LogNormal
from jaxassess.likelihoods.shapes import misshapen, require_shape, require_within

ByYear = Float[Array, " year"] | Float[Array, "year 1"] | float


class _Shares(NamedTuple):
    """Over the cells that are `used`. In the others `observed` is 0 and `expected` is 1."""

    used: Array
    observed: Array
    expected: Array
    weight: Array | float  # the year's mean observation weight


def _sum(values: Array) -> Array:
    return jnp.sum(values, axis=1, keepdims=True)


def _over_sum(values: Array) -> Array:
    total = _sum(values)
    return values / jnp.where(total > 0, total, 1.0)


class _Composition(Distribution):
    mean: Float[Array, "year age"]
    total_sd: ByYear | None = eqx.field(default=None, kw_only=True)
    weights: Float[Array, "year age"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def _log_chance(self, shares: _Shares) -> Array:
        """Of each year's shares, `[year, 1]`."""

    @abc.abstractmethod
    def _residuals(self, shares: _Shares) -> tuple[Array, Array]:
        """Residuals that are standard in every direction but one; and its squared coordinates."""

    @abc.abstractmethod
    def _draw(self, key: Array, shares: _Shares) -> Array:
        """Shares, which are 0 in the cells that are not used."""

    @property
    def fitted(self) -> Array:
        return self.mean

    def _column(self, name: str) -> Array | float:
        """A field that is `ByYear`, as one number or `[year, 1]`."""
        values, years = getattr(self, name), len(self.mean)
        column = jnp.asarray(values)[:, None] if jnp.ndim(values) == 1 else values
        if jnp.shape(column) not in ((), (1, 1), (years, 1)):
            remedy = f"Give one number, or one for each of the {years} years."
            raise misshapen(self, name, values, remedy)
        return column

    def _used(self, values: Array) -> Array:
        """A year of only zeros has no shares. A zero where none are expected says nothing."""
        require_shape(self, values.shape, mean=self.mean)
        require_within(self, values.shape, weights=self.weights)
        zero = (values == 0) & (self.mean != 0) & self.allows_zero
        return ((values > 0) | zero) & jnp.any(values > 0, axis=1, keepdims=True)

    def _shares(self, values: Array, used: Array) -> _Shares:
        weights = 1.0 if self.weights is None else self.weights
        observed, expected = (
            _over_sum(jnp.where(used, v, 0) * weights) for v in (values, self.mean)
        )
        if self.weights is not None:
            weights = jnp.where(_sum(used) > 0, _sum(_over_sum(1.0 * used) * weights), 1.0)
        return _Shares(used, observed, jnp.where(used, expected, 1.0), weights)

    def _total(self, shares: _Shares) -> LogNormal:
        expected = _sum(jnp.where(shares.used, self.mean, 0.0)) + (_sum(shares.used) == 0)
        sd = 0.0 if self.total_sd is None else self._column("total_sd") * shares.weight**-0.5
        return LogNormal(jnp.log(expected), sd)

    def pointwise(self, values: Array) -> Array:
        shares = self._shares(values, self._used(values))
        terms = jnp.where(_sum(shares.used) > 0, self._log_chance(shares), 0.0)
        if self.total_sd is None:
            return terms
        return terms + self._total(shares).pointwise(_sum(jnp.where(shares.used, values, 0.0)))

    def log_density(self, values: Array) -> Array:
        return jnp.sum(self.pointwise(values))

    def standardise(self, values: Array) -> Array:
        """The shares lack one direction. The total's residual fills it, or one age has none."""
        shares = self._shares(values, used := self._used(values))
        residuals, squares = self._residuals(shares)
        residuals, along = used * residuals, used * jnp.sqrt(jnp.where(used, squares, 1.0))
        if self.total_sd is not None:
            total = self._total(shares)
            error = total.log_residuals(_sum(jnp.where(used, values, 0.0)))[0] / total.sd
            return jnp.where(used, residuals + error * along, jnp.nan)
        # The reflection that turns that direction onto the oldest age.
        oldest = used & (jnp.cumsum(used, axis=1) == _sum(used))
        turned = residuals - along * _sum(oldest * residuals) / (1 + _sum(oldest * along))
        return jnp.where(used & ~oldest, turned, jnp.nan)

    def sample(self, key: Array) -> Array:
        return self.sample_like(key, self.mean)

    def sample_like(self, key: Array, values: Array) -> Array:
        require_shape(self, values.shape, mean=self.mean)
        first, second = jax.random.split(key)
        present = ~jnp.isnan(values)
        shares = self._shares(self.mean, present & (self.mean > 0))
        drawn = self._draw(first, shares) / (1.0 if self.weights is None else self.weights)
        return jnp.where(present, self._total(shares).sample(second) * _over_sum(drawn), jnp.nan)

    def with_weights(self, weights: Array) -> Distribution:
        return self.replacing(weights=weights if self.weights is None else self.weights * weights)


class Multinomial(_Composition):
    """Each year's shares by age, as if n fish had been aged at random; and a lognormal total.

    The fish aged, n · observed share, are Multinomial(n, expected share). The shares and the total
    are taken over the ages that are present. A zero is an observation, but a year of only zeros
    is left out. The residuals are Pearson's.

    Args:
        mean: the expected numbers, `[year, age]`. Without `total_sd`, only their shares count.
        sample_size: n, as one number or one for each year.
        total_sd: the sd of the log of the year's total, likewise. With None the total is not
            fitted, and the oldest age has no residual.
        weights: observation weights. They multiply both the observed and the expected numbers in
            the shares. Their mean in a year multiplies n, and divides the total's variance.

    ```python
    Multinomial(trajectory.catch(), sample_size=200, total_sd=0.05)
    ```
    """

    sample_size: ByYear

    allows_zero: ClassVar[bool] = True

    @property
    def density_of(self) -> str:  # type: ignore[override]
        return "the fish aged" + " and the log total" * (self.total_sd is not None)

    def _size(self, shares: _Shares) -> Array:
        return jnp.broadcast_to(self._column("sample_size") * shares.weight, (len(self.mean), 1))

    def _log_chance(self, shares: _Shares) -> Array:
        aged = self._size(shares) * shares.observed
        return gammaln(self._size(shares) + 1) - _sum(gammaln(aged + 1)) + self._order(aged, shares)

    def _order(self, aged: Array, shares: _Shares) -> Array:
        """The log chance of these fish in one given order."""
        return _sum(aged * jnp.log(shares.expected))

    def _effective_size(self, shares: _Shares) -> Array:
        return self._size(shares)

    def _residuals(self, shares: _Shares) -> tuple[Array, Array]:
        precision = jnp.sqrt(self._effective_size(shares)) * jax.lax.rsqrt(shares.expected)
        return (shares.observed - shares.expected) * precision, shares.expected

    def _draw(self, key: Array, shares: _Shares) -> Array:
        size = jnp.maximum(jnp.ceil(self._size(shares)[:, 0]), 1.0)
        chances = _over_sum(shares.used * shares.expected + (_sum(shares.used) == 0))
        return jax.random.multinomial(jnp.asarray(key), size, chances) * shares.used

    def modelled(self, values: Array) -> Array:
        shares = self._shares(values, self._used(values))
        return jnp.where(shares.used, self._size(shares) * shares.observed, jnp.nan)


class DirichletMultinomial(Multinomial):
    """A `Multinomial` with more scatter, because fish that are caught together are alike.

    Each year's chances are drawn from Dirichlet(c · expected share), where c is the
    `concentration`. The shares then vary as if only n · (1 + c)/(n + c) fish had been aged, so
    estimating c weighs the age data. Thorson et al.'s (2017) linear form has c = θ · n. The other
    options are those of `Multinomial`, and the year's mean weight multiplies c as well.

    ```python
    DirichletMultinomial(trajectory.catch(), 200, p["concentration"], total_sd=0.05)
    ```
    """

    concentration: ByYear

    def _concentration(self, shares: _Shares) -> Array | float:
        return self._column("concentration") * shares.weight

    def _order(self, aged: Array, shares: _Shares) -> Array:
        whole = self._concentration(shares)
        parts = whole * shares.expected
        # One call, since each gamma function is slow to compile.
        starts = jnp.concatenate([parts, jnp.broadcast_to(whole, (len(parts), 1))], axis=1)
        ends = starts + jnp.concatenate([aged, self._size(shares)], axis=1)
        logs = gammaln(jnp.stack([ends, starts]))
        rises = logs[0] - logs[1]
        return _sum(rises[:, :-1]) - rises[:, -1:]

    def _effective_size(self, shares: _Shares) -> Array:
        size, whole = self._size(shares), self._concentration(shares)
        return size * (1 + whole) / (size + whole)

    def _draw(self, key: Array, shares: _Shares) -> Array:
        first, second = jax.random.split(key)
        logs = jax.random.loggamma(first, self._concentration(shares) * shares.expected)
        chances = jax.nn.softmax(jnp.where(shares.used, logs, -1e300), axis=1)
        return super()._draw(second, shares._replace(expected=chances))


class LogisticNormal(_Composition):
    """Each year's shares by age, with lognormal errors; and a lognormal total.

    The observed shares are proportional to mean · e^ε, with independent ε ~ Normal(0, `sd`). The
    density is that of the log ratios among the ages that are present; with the log total, it is
    a density of the logs. No age is singled out as the reference. A zero has no log, so the
    model's `zeros` option applies.

    `sd` is one number, or one for each age or each cell. `mean` and `total_sd` are as in
    `Multinomial`. An observation weight divides the variance of its ε, and the year's mean weight
    divides that of the total.

    ```python
    LogisticNormal(trajectory.catch(), p["share_sd"], total_sd=0.05)
    ```
    """

    sd: Float[Array, "#year #age"] | float

    @property
    def density_of(self) -> str:  # type: ignore[override]
        return "log ratios" if self.total_sd is None else "log"

    def _precision(self, shares: _Shares) -> Array:
        require_within(self, shares.used.shape, sd=self.sd)
        weights = 1.0 if self.weights is None else self.weights
        return jnp.broadcast_to(weights / self.sd**2, shares.used.shape)

    def _residuals(self, shares: _Shares) -> tuple[Array, Array]:
        errors = jnp.log(jnp.where(shares.used, shares.observed, 1.0) / shares.expected)
        parts = _over_sum(shares.used * self._precision(shares))
        return (errors - _sum(parts * errors)) * jnp.sqrt(self._precision(shares)), parts

    def _log_chance(self, shares: _Shares) -> Array:
        used, precision = shares.used, self._precision(shares)
        cells = 0.5 * (jnp.log(precision) - self._residuals(shares)[0] ** 2) - HALF_LOG_2PI
        level = 0.5 * jnp.log(_sum(used * precision) + (_sum(used) == 0)) - HALF_LOG_2PI
        return _sum(used * cells) - level

    def _draw(self, key: Array, shares: _Shares) -> Array:
        errors = jax.random.normal(key, shares.used.shape) * self._precision(shares) ** -0.5
        return shares.used * shares.expected * jnp.exp(errors)

    def modelled(self, values: Array) -> Array:
        return jnp.where(self._used(values), values, jnp.nan)

    def with_variances(self, variances: Array, known: Array) -> Distribution:
        weights = 1.0 if self.weights is None else self.weights
        return self.replacing(sd=jnp.where(known, jnp.sqrt(variances * weights), self.sd))
