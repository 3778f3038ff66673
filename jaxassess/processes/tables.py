"""Processes for a whole table of years and ages: a field along cohorts, and level plus pattern."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, Values
from jaxassess.engine.parameters import Parameter, pick
from jaxassess.errors import InputError
from jaxassess.likelihoods.covariance import triangular_roots
from jaxassess.likelihoods.lognormal import HALF_LOG_2PI
from jaxassess.likelihoods.shapes import require_shape
from jaxassess.processes.gaussian import normal_log_density
from jaxassess.processes.process import Process, require_labels


class CohortField(Process):
    """A Gaussian field `[year, age]` that is smooth along ages and along cohorts.

    It has a mean for each group of ages and the precision (I + φ₁L₁ + φ₂L₂ + φ₃L₃)/sd². Each L is
    a graph Laplacian: L₁ links one age in adjacent years, L₂ a cohort's adjacent cells, and L₃
    the oldest age in adjacent years. The parameters are `mean`, `sd`, and `smoothing` for the φ.

    Args:
        years: the rows.
        ages: the columns.
        plus_group: whether to include L₃.
        beyond: the years that the field runs on after the last row, so that this row is no edge.
            They are integrated out exactly.
        groups: each age's position in `mean`. By default each has its own.
        names: a name for each of those groups.

    ```python
    CohortField(data.years, data.ages, plus_group=True)
    ```
    """

    years: range = eqx.field(static=True)
    ages: range = eqx.field(static=True)
    plus_group: bool = eqx.field(static=True, default=False)
    beyond: int = eqx.field(static=True, default=10)
    groups: Sequence[int] | None = eqx.field(static=True, default=None)
    names: Sequence[object] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        require_labels(self, "years", self.years)
        require_labels(self, "ages", self.ages)
        if len(self._groups) != len(self.ages) or min(self._groups) < 0:
            raise InputError(
                f"CohortField has the groups {self.groups!r}. Give each of its {len(self.ages)} "
                "ages a position in `mean`, from 0."
            )

    def parameters(self) -> dict[str, Parameter]:
        links = ["age", "cohort", "plus group"][: 2 + self.plus_group]
        labels = self.ages if self.groups is None else self.names
        return {
            "mean": Parameter(np.zeros(max(self._groups) + 1), labels=labels),
            "sd": Parameter(0.5, "log"),
            "smoothing": Parameter(np.full(len(links), 5.0), "log", labels=links),
        }

    def axes(self) -> tuple[range, range]:
        return self.years, self.ages

    def start(self) -> np.ndarray:
        return np.zeros((len(self.years), len(self.ages)))

    def log_density(self, p: Values, x: Array) -> Array:
        u, (by_age, by_cohort) = self._centred(p, x), self._smoothing(p)
        roots, _, tails = self._factors(p, len(x), first=True)
        form = jnp.sum(u**2) + u[-1] @ tails[-1] @ u[-1]
        form += jnp.sum(by_age * (u[1:] - u[:-1]) ** 2)
        form += by_cohort * jnp.sum((u[1:, 1:] - u[:-1, :-1]) ** 2)
        log_root = jnp.sum(jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)))
        return log_root - 0.5 * form / p["sd"] ** 2 - x.size * (jnp.log(p["sd"]) + HALF_LOG_2PI)

    def innovations(self, p: Values, x: Array) -> Array:
        u, (roots, inverses, _) = self._centred(p, x), self._factors(p, len(x), first=True)
        pull = jnp.pad(u[:-1], ((1, 0), (0, 0))) @ self._links(p).T
        z = jnp.einsum("yba,yb->ya", roots, u) - jnp.einsum("yab,yb->ya", inverses, pull)
        return z / p["sd"]

    def simulate(self, key: Array, p: Values, x: Array) -> Array:
        return self._run(p, jnp.zeros(x.shape[1]), jax.random.normal(key, x.shape), first=True)

    def future(self, key: Array | None, p: Values, x: Array, last: int, steps: int) -> Array:
        shape = (steps, x.shape[1])
        z = jnp.zeros(shape) if key is None else jax.random.normal(key, shape)
        return self._run(p, self._centred(p, x)[last], z, first=False)

    @property
    def _groups(self) -> np.ndarray:
        return np.arange(len(self.ages)) if self.groups is None else np.array(self.groups)

    def _mean(self, p: Values) -> Array:
        return pick(p, "mean", self._groups)

    def _centred(self, p: Values, x: Array) -> Array:
        require_shape(self, (len(x), len(self.ages)), x=x)
        return x - self._mean(p)

    def _smoothing(self, p: Values) -> tuple[Float[Array, " age"], Float[Array, ""]]:
        phi, oldest = p["smoothing"], np.array(self.ages) == self.ages[-1]
        return phi[0] + oldest * (phi[2] if self.plus_group else 0.0), phi[1]

    def _links(self, p: Values) -> Float[Array, "age age"]:
        """The weight of the link from each age, in the columns, to each age a year later."""
        by_age, by_cohort = self._smoothing(p)
        return jnp.diag(by_age) + by_cohort * np.eye(len(self.ages), k=-1)

    def _factors(self, p: Values, rows: int, first: bool) -> tuple[Array, Array, Array]:
        """The field as a Markov chain, by eliminating the years from the last.

        For each row: the Cholesky factor of its precision given the row before, that factor's
        inverse, and what all later rows add to the precision. `first`: no row precedes these.
        """
        links = self._links(p)

        def eliminate(tail: Array, preceded: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            root, inverse = triangular_roots(tail + jnp.diag(1 + preceded * links.sum(axis=1)))
            passed = inverse @ links
            return jnp.diag(links.sum(axis=0)) - passed.T @ passed, (root, inverse, tail)

        preceded = 1.0 * (np.arange(rows + self.beyond) >= first)
        roots, inverses, tails = jax.lax.scan(eliminate, 0 * links, preceded, reverse=True)[1]
        return roots[:rows], inverses[:rows], tails[:rows]

    def _run(self, p: Values, before: Array, z: Array, first: bool) -> Array:
        def step(u: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse, shock = year
            return (inverse.T @ (p["sd"] * shock + inverse @ (self._links(p) @ u)),) * 2

        inverses = self._factors(p, len(z), first)[1]
        return self._mean(p) + jax.lax.scan(step, before, (inverses, z))[1]


class LevelAndPattern(Process):
    """A table `[year, column]` whose mean V and whose departures U from it are each AR(1).

    V[t] = ρ_V · V[t − 1] + α_V + noise, and U[t] = ρ_U · U[t − 1] + α + noise in every column but
    the last, whose U makes the sum zero. The first year has a flat prior on (U, V). This is SAM's
    separable F. The parameters are `level_sd`, `level_correlation` and
    `level_drift` for V, and the same three of `pattern` for U.

    ```python
    LevelAndPattern(data.years, columns=data.ages)  # for log F
    ```
    """

    years: range = eqx.field(static=True)
    columns: Sequence[object] = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_labels(self, "years", self.years)
        require_labels(self, "columns", self.columns)

    def parameters(self) -> dict[str, Parameter]:
        return {
            "level_sd": Parameter(0.3, "log"),
            "level_correlation": Parameter(0.9, "correlation"),
            "level_drift": Parameter(0.0),
            "pattern_sd": Parameter(0.3, "log"),
            "pattern_correlation": Parameter(0.9, "correlation"),
            "pattern_drift": Parameter(np.zeros(len(self.columns) - 1), labels=self.columns[:-1]),
        }

    def axes(self) -> tuple[range, Sequence[object]]:
        return self.years, self.columns

    def start(self) -> np.ndarray:
        return np.zeros((len(self.years), len(self.columns)))

    def predict(self, p: Values, x: Float[Array, "*year column"]) -> Float[Array, "*year column"]:
        """The expected row a year later."""
        drift = jnp.append(p["pattern_drift"], p["level_drift"])
        return self._joined(self._both(p, "correlation") * self._split(x) + drift)

    def whiten(self, p: Values, noise: Float[Array, "*year column"]) -> Array:
        """Departures from `predict` as independent N(0, 1) values. The last is that of V."""
        return self._split(noise) / self._both(p, "sd")

    def colour(self, p: Values, z: Float[Array, "*year column"]) -> Array:
        """The inverse of `whiten`."""
        return self._joined(z * self._both(p, "sd"))

    def noise_log_density(self, p: Values, noise: Float[Array, "year column"]) -> Array:
        """Of the departures from `predict`, with the Jacobian of (U, V) in the first year too."""
        jacobian = -(len(noise) + 1) * np.log(len(self.columns))
        return normal_log_density(self._split(noise), self._both(p, "sd")) + jacobian

    def log_density(self, p: Values, x: Array) -> Array:
        return self.noise_log_density(p, x[1:] - self.predict(p, x[:-1]))

    def innovations(self, p: Values, x: Array) -> Array:
        z = self.whiten(p, x[1:] - self.predict(p, x[:-1]))
        return jnp.pad(z, ((1, 0), (0, 0)), constant_values=np.nan)

    def simulate(self, key: Array, p: Values, x: Array) -> Array:
        return jnp.vstack([x[:1], self.future(key, p, x, 0, len(x) - 1)])

    def future(self, key: Array | None, p: Values, x: Array, last: int, steps: int) -> Array:
        shape = (steps, x.shape[1])
        noise = jnp.zeros(shape) if key is None else self.colour(p, jax.random.normal(key, shape))
        return jax.lax.scan(lambda row, e: (self.predict(p, row) + e,) * 2, x[last], noise)[1]

    def _both(self, p: Values, name: str) -> Array:
        level = np.arange(len(self.columns))[::-1] == 0
        return jnp.where(level, p[f"level_{name}"], p[f"pattern_{name}"])

    def _split(self, x: Array) -> Array:
        """U but its last column, then V."""
        require_shape(self, (*x.shape[:-1], len(self.columns)), x=x)
        level = jnp.mean(x, axis=-1, keepdims=True)
        return jnp.concatenate([x[..., :-1] - level, level], axis=-1)

    def _joined(self, parts: Array) -> Array:
        pattern = parts[..., :-1]
        last = -jnp.sum(pattern, axis=-1, keepdims=True)
        return jnp.concatenate([pattern, last], axis=-1) + parts[..., -1:]
