"""The equations of separable catch-at-age analysis (Megrey 1983, sections 4 and 5).

`xp` is NumPy for starting values and `jax.numpy` within a trace. Tables are `[year, age]`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array


def log_share_caught(fishing: Array, natural: Array, xp: Any = jnp) -> Array:
    """log(C/N) by Baranov's equation, for a positive F."""
    total = fishing + natural
    return xp.log(-fishing * xp.expm1(-total) / total)


def log_catch_ratios(fishing: Array, natural: Array, xp: Any = jnp) -> Array:
    """log(C[y + 1, a + 1] / C[y, a]), in which the cohort's size cancels (Eq. 9)."""
    caught = log_share_caught(fishing, natural, xp)
    return caught[1:, 1:] - caught[:-1, :-1] - (fishing + natural)[:-1, :-1]


def project(recruits: Array, initial: Array, total: Array, first: Array, plus_group: bool) -> Array:
    """Numbers from each year's `recruits` and the older `initial` numbers of the year `first`.

    `first` is a `[year]` mask and `total` is Z. Rows before the first year mean nothing.
    """

    def step(older: Array, year: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        recruit, survival, is_first = year
        numbers = jnp.append(recruit, jnp.where(is_first, initial, older))
        left = numbers * survival
        return left[:-1].at[-1].add(left[-1]) if plus_group else left[:-1], numbers

    return jax.lax.scan(step, initial, (recruits, jnp.exp(-total), first))[1]


def best_log_numbers(
    catch: Array, fishing: Array, natural: Array, plus_group: bool, xp: Any = jnp
) -> tuple[Array, Array]:
    """The log numbers that fit the log catches best at a given F: Pope and Shepherd's stage two.

    Each cohort's log size is the mean of what its catches imply (Eqs. 10 and 11, with their logs
    and cumulative mortality restored). Each cell of a plus group stands alone. A cohort with no
    positive catch takes the geometric mean at its ages; the second result is false there.
    """
    years, ages = catch.shape
    recorded = ~xp.isnan(catch).all(axis=1, keepdims=True)
    total = (fishing + natural) * recorded
    columns = [xp.zeros(years)]
    for age in range(ages - 1):
        columns.append(xp.concatenate([xp.zeros(1), (columns[-1] - total[:, age])[:-1]]))
    log_survival = xp.stack(columns, axis=1)

    cohort = np.arange(years)[:, None] + np.arange(ages)[::-1]
    if plus_group:
        cohort[:, -1] = years + ages + np.arange(years)
    members = (cohort.ravel()[:, None] == np.arange(cohort.max() + 1)).astype(float)

    def along_cohorts(log_numbers: Array, used: Array) -> tuple[Array, Array]:
        counts = (used * xp.ones((years, ages))).ravel() @ members
        sums = xp.where(used, log_numbers - log_survival, 0.0).ravel() @ members
        return (sums / xp.maximum(counts, 1))[cohort] + log_survival, counts[cohort] > 0

    implied = xp.log(xp.where(catch > 0, catch, 1.0)) - log_share_caught(fishing, natural, xp)
    fitted, caught = along_cohorts(implied, catch > 0)
    known = caught & recorded
    typical = xp.sum(fitted * known, axis=0) / xp.maximum(xp.sum(known, axis=0), 1)
    return xp.where(caught, fitted, along_cohorts(typical, recorded)[0]), caught
