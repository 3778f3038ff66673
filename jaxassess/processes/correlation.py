"""Correlation among ages, or among any columns, in forms that need no factorisation."""

import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, Values
from jaxassess.engine.parameters import Parameter
from jaxassess.likelihoods.covariance import triangular_roots
from jaxassess.likelihoods.shapes import require_shape
from jaxassess.processes.process import require_labels, single


class Correlation(eqx.Module):
    """No correlation among the `ages`; and the base of the other structures.

    `ages` has a label for each column: `range(3, 10)`, say, but not `(3, 9)` or `"3-9"`. With R the
    correlation matrix, a subclass replaces `colour`, `whiten` and `log_determinant` together.

    ```python
    RandomWalk(data.years, across=Correlation(data.ages))  # a separate walk for each age
    ```
    """

    ages: Sequence[object] = eqx.field(static=True)

    def __check_init__(self) -> None:
        require_labels(self, "ages", self.ages)

    def parameters(self) -> dict[str, Parameter]:
        """The fixed effects, by their short names."""
        return {}

    def colour(self, p: Values, z: Float[Array, "*year age"]) -> Float[Array, "*year age"]:
        """Independent N(0, 1) values made into values with the correlation R."""
        return z

    def whiten(self, p: Values, x: Float[Array, "*year age"]) -> Float[Array, "*year age"]:
        """The inverse of `colour`."""
        return x

    def log_determinant(self, p: Values) -> Float[Array, ""] | float:
        """log |R|."""
        return 0.0

    def matrix(self, p: Values) -> Float[Array, "age age"]:
        """R itself, as `CorrelatedLogNormal` takes it."""
        root = self.colour(p, jnp.eye(len(self.ages)))
        return root.T @ root

    def _rho(self, p: Values, values: Array) -> Array:
        """The one correlation, which is to be applied to `values`."""
        require_shape(self, (), correlation=p["correlation"])
        require_shape(self, (*values.shape[:-1], len(self.ages)), values=values)
        return p["correlation"]


class PowerCorrelation(Correlation):
    """AR(1) across ages: those k columns apart have the correlation ρ^k.

    `correlation` is the start of ρ, or a `Parameter`.

    ```python
    AR1(data.years, across=PowerCorrelation(data.ages))  # the separable AR(1) × AR(1)
    ```
    """

    correlation: Parameter | float = 0.5

    def parameters(self) -> dict[str, Parameter]:
        return {"correlation": single(self, "correlation", self.correlation, "correlation")}

    def colour(self, p: Values, z: Array) -> Array:
        rho, order = self._rho(p, z), np.arange(len(self.ages))
        shocks = z * jnp.where(order > 0, jnp.sqrt(1 - rho**2), 1)
        return shocks @ jnp.triu(rho ** np.abs(order[:, None] - order))

    def whiten(self, p: Values, x: Array) -> Array:
        rho = self._rho(p, x)
        later = (x[..., 1:] - rho * x[..., :-1]) * jax.lax.rsqrt(1 - rho**2)
        return jnp.concatenate([x[..., :1], later], axis=-1)

    def log_determinant(self, p: Values) -> Array:
        return (len(self.ages) - 1) * jnp.log1p(-(p["correlation"] ** 2))


class CommonCorrelation(Correlation):
    """Any two ages have the same correlation ρ.

    `correlation` is the start of ρ, or a `Parameter`.

    ```python
    RandomWalk(data.years, across=CommonCorrelation(data.ages))
    ```
    """

    correlation: Parameter | float = 0.5

    def parameters(self) -> dict[str, Parameter]:
        own = single(self, "correlation", self.correlation, "correlation")
        if own is self.correlation:
            return {"correlation": own}
        # Below −1/(n − 1) the matrix is not positive definite.
        lower = -0.999 / (len(self.ages) - 1) if len(self.ages) > 2 else -1.0
        return {"correlation": Parameter(own.start, "correlation", lower=lower)}

    def colour(self, p: Values, z: Array) -> Array:
        return self._times_power(z, self._rho(p, z), 0.5)

    def whiten(self, p: Values, x: Array) -> Array:
        return self._times_power(x, self._rho(p, x), -0.5)

    def log_determinant(self, p: Values) -> Array:
        rho, others = p["correlation"], len(self.ages) - 1
        return others * jnp.log1p(-rho) + jnp.log1p(others * rho)

    def _times_power(self, values: Array, rho: Array, power: float) -> Array:
        """Multiply by a power of the matrix, whose eigenvectors are the mean and its contrasts."""
        contrast, level = (1 - rho) ** power, (1 + (len(self.ages) - 1) * rho) ** power
        return contrast * values + (level - contrast) * jnp.mean(values, axis=-1, keepdims=True)


class Unstructured(Correlation):
    """Any correlation matrix.

    The parameter `partial_correlation[a,b]` is the correlation of ages a and b, given all the
    ages younger than both. These vary freely in (−1, 1), as plain correlations cannot.

    ```python
    Independent(data.years, across=Unstructured(range(1, 5)))
    ```
    """

    def parameters(self) -> dict[str, Parameter]:
        pairs = itertools.combinations(self.ages, 2)
        labels = [f"{a},{b}" for a, b in pairs]
        partial = Parameter(np.zeros(len(labels)), "correlation", labels=labels)
        return {"partial_correlation": partial}

    def colour(self, p: Values, z: Array) -> Array:
        return z @ self._root(p).T

    def whiten(self, p: Values, x: Array) -> Array:
        return x @ triangular_roots(self.matrix(p))[1].T

    def log_determinant(self, p: Values) -> Array:
        return jnp.sum(jnp.log1p(-(p["partial_correlation"] ** 2)))

    def matrix(self, p: Values) -> Array:
        root = self._root(p)
        return root @ root.T

    def _root(self, p: Values) -> Array:
        """The lower Cholesky factor of R."""
        size = len(self.ages)
        if size == 1:
            return np.eye(1)
        require_shape(self, (size * (size - 1) // 2,), partial_correlation=p["partial_correlation"])
        pair = np.zeros((size, size), dtype=int)
        pair[np.triu_indices(size, 1)] = np.arange(size * (size - 1) // 2)
        partial = jnp.tril(p["partial_correlation"][pair.T], -1)
        unexplained = jnp.log1p(-(partial**2)) @ np.triu(np.ones((size, size)), 1)
        return (partial + np.eye(size)) * jnp.exp(0.5 * unexplained)
