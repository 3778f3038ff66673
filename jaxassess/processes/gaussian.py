"""Gaussian processes in time: independent effects, the random walk and AR(1)."""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, Values, namespace
from jaxassess.engine.parameters import Parameter
from jaxassess.errors import InputError, listing, spans
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI
from jaxassess.likelihoods.shapes import misshapen, require_within
from jaxassess.processes.correlation import Correlation
from jaxassess.processes.process import Process, as_range, estimated, single


def normal_log_density(noise: Array, sd: Array | float) -> Float[Array, ""]:
    """The summed log density of independent Normal(0, `sd`) noise; `sd` broadcasts."""
    require_within("normal_log_density", noise.shape, sd=sd)
    log_sd = jnp.sum(jnp.broadcast_to(jnp.log(sd), noise.shape))
    return -0.5 * jnp.sum(noise**2 * sd**-2) - log_sd - HALF_LOG_2PI * noise.size


class LinearEffect(eqx.Module):
    """The effect β · c[year] of a known covariate c on the mean of a process.

    Args:
        name: of the slope β among the process's parameters.
        covariate: its values by year, as a dictionary or a pandas Series; or an array that starts
            in the process's first year. Values for later years are used in forecasts. Where
            those run out, the covariate is at its mean over the process's years.
        slope: the start of β, or a `Parameter`.

    ```python
    AR1(data.years, effects=[LinearEffect("temperature", {1990: 0.4, 1991: -0.2, 1992: 0.1})])
    ```
    """

    name: str = eqx.field(static=True)
    covariate: Mapping[int, float] | Sequence[float] | Array
    slope: Parameter | float = 0.0

    def over(self, years: range, extra: int = 0) -> Float[Array, " year"]:
        """The covariate in `years`, and in `extra` more, where it is NaN if not given."""
        given, wanted = self.covariate, range(years.start, years.stop + extra)
        if hasattr(given, "keys"):
            given = [given.get(year, np.nan) for year in wanted]  # type: ignore[union-attr]
        # A model's options are traced where the model is an argument of a compiled function.
        xp = jnp if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(given)) else np
        if (values := xp.asarray(given, float)).ndim != 1:
            raise misshapen(self, self.name, values, "Give one number for each year.")
        values = xp.concatenate([values, np.full(len(wanted), np.nan)])
        if xp is np and (lacking := [y for y, v in zip(years, values) if not np.isfinite(v)]):
            raise InputError(
                f"The covariate {self.name} has no value for {spans(lacking)}. Give one for every "
                f"year from {years[0]} to {years[-1]}."
            )
        return values[: len(wanted)]


class _Autoregression(Process):
    """x[t] = μ[t] + u[t], where u[t] = ρ · u[t − 1] + sd · ε[t] and ε[t] ~ N(0, R)."""

    years: range = eqx.field(static=True, converter=as_range)
    sd: Parameter | Array | float = 0.5
    across: Correlation | None = eqx.field(default=None, kw_only=True)
    mean: Parameter | Array | float | None = eqx.field(default=None, kw_only=True)
    effects: Sequence[LinearEffect] = eqx.field(default=(), kw_only=True)

    _flat: ClassVar[int] = 0  # how many first rows have a flat prior

    def __check_init__(self) -> None:
        if not (isinstance(self.years, range) and self.years and self.years.step == 1):
            raise InputError(
                f"{type(self).__name__} runs over consecutive years, not {self.years!r}. "
                "Give a range, such as data.years."
            )
        if not isinstance(self.across, Correlation | None):
            raise InputError(
                f"across is {self.across!r}. Give a correlation among the columns, such as "
                "Correlation(ages) for none, or PowerCorrelation(ages)."
            )

    @abc.abstractmethod
    def _rho(self, p: Values) -> Array | float: ...

    def _own(self) -> dict[str, Parameter]:
        return {}

    def parameters(self) -> dict[str, Parameter]:
        found = {"sd": self._by_column("sd", self.sd, "log"), **self._own()}
        if self.mean is not None and not self._flat:
            found["mean"] = self._by_column("mean", self.mean, "identity")
        found |= {} if self.across is None else self.across.parameters()
        for effect in self.effects:
            effect.over(self.years)  # refuse a gap before anything is traced
            if effect.name in found:
                raise InputError(f"Rename the effect {effect.name!r}: {listing(found)} are taken.")
            found[effect.name] = self._by_column(effect.name, effect.slope, "identity")
        return found

    def axes(self) -> tuple[range, Sequence[object] | None]:
        return self.years, None if self.across is None else self.across.ages

    def start(self) -> np.ndarray:
        level = np.asarray(0.0 if self.mean is None else estimated(self.mean).start, float)
        return np.zeros((len(self.years), *self._columns)) + level

    def log_density(self, p: Values, x: Array) -> Array:
        z = self._whiten(p, x)
        yearly = jnp.sum(jnp.broadcast_to(jnp.log(p["sd"]), self._columns))
        if self.across is not None:
            yearly += 0.5 * self.across.log_determinant(p)
        first = 0.0 if self._flat else z[0].size * jnp.log(self._first_sd(p))
        return -0.5 * jnp.sum(z**2) - len(z) * yearly - first - HALF_LOG_2PI * z.size

    def innovations(self, p: Values, x: Array) -> Array:
        return jnp.concatenate([np.full((self._flat, *self._columns), np.nan), self._whiten(p, x)])

    def simulate(self, key: Array, p: Values, x: Array) -> Array:
        self._require_columns(x)
        noise, mean = self._noise(key, p, len(x)), self._mean(p)
        first = x[0] if self._flat else mean[0] + noise[0] * self._first_sd(p)
        return jnp.concatenate([first[None], mean[1:] + self._run(p, first - mean[0], noise[1:])])

    def future(self, key: Array | None, p: Values, x: Array, last: int, steps: int) -> Array:
        self._require_columns(x)
        noise = jnp.zeros((steps, *self._columns)) if key is None else self._noise(key, p, steps)
        mean = self._mean(p, steps)
        return mean[last + 1 : last + 1 + steps] + self._run(p, x[last] - mean[last], noise)

    def future_notes(self, last: int, steps: int) -> list[str]:
        notes = []
        for effect in self.effects:
            lacking = np.flatnonzero(np.isnan(effect.over(self.years, steps)[: last + 1 + steps]))
            if len(lacking):
                notes.append(
                    f"The covariate {effect.name} is not given for "
                    f"{spans(self.years.start + lacking)}, so it is at its mean there."
                )
        return notes

    @property
    def _columns(self) -> tuple[int, ...]:
        return () if self.across is None else (len(self.across.ages),)

    def _require_columns(self, x: Array) -> None:
        if x.shape[1:] != self._columns:
            remedy = f"Give states of the shape {(len(self.years), *self._columns)}"
            raise misshapen(self, "x", x, f"{remedy}, or name their columns in `across`.")

    def _by_column(self, name: str, option: Parameter | Array | float, transform: str) -> Parameter:
        """One value for all the columns, or one for each."""
        parameter = estimated(option, transform)
        if np.shape(parameter.start) not in ((), self._columns):
            raise InputError(
                f"{type(self).__name__} has {np.size(parameter.start)} values of {name}. "
                "Give one, or one for each of the ages in `across`."
            )
        if self.across is None or isinstance(option, Parameter) or not np.ndim(option):
            return parameter
        return Parameter(option, transform, labels=self.across.ages)

    def _first_sd(self, p: Values) -> Array | float:
        """The stationary sd, in units of `sd`."""
        return (1 - self._rho(p) ** 2) ** -0.5

    def _mean(self, p: Values, extra: int = 0) -> Array:
        """μ, with a row for each year and for `extra` more."""
        rows = (len(self.years) + extra, *(1 for _ in self._columns))
        mean = np.zeros(rows) + p.get("mean", 0.0)
        for effect in self.effects:
            values = effect.over(self.years, extra)
            xp = namespace(values)
            values = xp.where(xp.isnan(values), values[: len(self.years)].mean(), values)
            mean = mean + values.reshape(rows) * p[effect.name]
        return mean

    def _whiten(self, p: Values, x: Array) -> Array:
        """ε as independent N(0, 1) values, for the rows that have a density."""
        self._require_columns(x)
        u = x - self._mean(p) if self.effects else x - p["mean"] if "mean" in p else x
        steps = self._steps(p, u) / p["sd"]
        return steps if self.across is None else self.across.whiten(p, steps)

    def _steps(self, p: Values, u: Array) -> Array:
        return jnp.concatenate([u[:1] / self._first_sd(p), u[1:] - self._rho(p) * u[:-1]])

    def _noise(self, key: Array, p: Values, rows: int) -> Array:
        z = jax.random.normal(key, (rows, *self._columns))
        return p["sd"] * (z if self.across is None else self.across.colour(p, z))

    def _run(self, p: Values, before: Array, noise: Array) -> Array:
        def step(u: Array, shock: Array) -> tuple[Array, Array]:
            return (self._rho(p) * u + shock,) * 2

        return jax.lax.scan(step, before, noise)[1]


class Independent(_Autoregression):
    """Effects that are independent from year to year: x[t] ~ Normal(μ[t], sd).

    The states are `[year]`, or `[year, age]` with `across`. An option that is estimated takes its
    starting value, or a whole `Parameter` to fix or bound it. It may have a value for each age.

    Args:
        years: the rows, as a range.
        sd: the standard deviation.
        across: a `Correlation` among ages, which gives the states a column for each.
        mean: the constant in μ. With None it is 0, and is not estimated.
        effects: any `LinearEffect`s of covariates, which are added to μ.

    ```python
    Independent(data.years, sd=0.3)
    ```
    """

    def _rho(self, p: Values) -> float:
        return 0.0

    def _steps(self, p: Values, u: Array) -> Array:
        return u


class RandomWalk(_Autoregression):
    """A random walk: x[t] ~ Normal(x[t − 1], sd). The first year has a flat prior.

    The options are those of `Independent`, and `sd` is that of one step. A walk has no mean to
    estimate, so `mean` only sets the states' starting value. With `effects`, what walks is the
    states less the effects.

    ```python
    RandomWalk(data.years, sd=0.2, across=PowerCorrelation(data.ages), mean=np.log(0.3))
    ```
    """

    _flat: ClassVar[int] = 1

    def _rho(self, p: Values) -> float:
        return 1.0

    def _steps(self, p: Values, u: Array) -> Array:
        return u[1:] - u[:-1]


class AR1(_Autoregression):
    """A stationary autoregression: x[t] − μ[t] ~ Normal(ρ · (x[t − 1] − μ[t − 1]), sd).

    The options are those of `Independent`, with `rho` for ρ. `sd` is that of one year's
    innovation. The first year has the stationary sd, sd / √(1 − ρ²). With `across`, the covariance
    is the separable product of this and the correlation among ages.

    ```python
    AR1(data.years, sd=0.5, rho=0.3, effects=[LinearEffect("temperature", temperature)])
    ```
    """

    rho: Parameter | float = 0.3

    def _own(self) -> dict[str, Parameter]:
        return {"rho": single(self, "rho", self.rho, "correlation")}

    def _rho(self, p: Values) -> Array:
        return p["rho"]
