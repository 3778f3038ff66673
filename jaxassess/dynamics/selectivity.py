"""Selectivity at age. A parameter of shape `[year, 1]` gives a curve for each year."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxassess.arrays import Array, namespace
from jaxassess.errors import InputError

Ages = Sequence[float] | Array
Number = Array | float


def logistic(ages: Ages, age_50: Number, slope: Number) -> Float[Array, "*year age"]:
    """1 / (1 + e^(−slope · (age − age_50))): rises to 1, and is a half at `age_50`.

    ```python
    fishing = jnp.exp(states["log_f"])[:, None] * logistic(data.ages, p["age_50"], p["slope"])
    ```
    """
    x = slope * (_array(ages) - age_50)
    return np.exp(-np.logaddexp(0.0, -x)) if namespace(x) is np else jax.nn.sigmoid(x)


def double_logistic(
    ages: Ages, age_50: Number, slope: Number, fall_50: Number, fall_slope: Number
) -> Float[Array, "*year age"]:
    """A dome: a rising `logistic` times one that falls through a half at the age `fall_50`.

    Both slopes are positive. The curve is not rescaled, so its peak is below 1.

    ```python
    double_logistic(data.ages, age_50=3.0, slope=2.0, fall_50=9.0, fall_slope=1.0)
    ```
    """
    return logistic(ages, age_50, slope) * logistic(ages, fall_50, -fall_slope)


def double_normal(
    ages: Ages, peak: Number, young_sd: Number, old_sd: Number
) -> Float[Array, "*year age"]:
    """A dome that is 1 at `peak`: e^(−½ ((age − peak)/sd)²), with its own sd on each side.

    ```python
    double_normal(data.ages, peak=6.0, young_sd=1.5, old_sd=8.0)
    ```
    """
    xp, gap = namespace(_array(ages), peak, young_sd, old_sd), _array(ages) - peak
    return xp.exp(-0.5 * (gap / xp.where(gap < 0, young_sd, old_sd)) ** 2)


def _array(ages: Ages) -> Array:
    if isinstance(ages, str):
        raise InputError(f"A selectivity takes each age, not {ages!r}. Give data.ages, or a range.")
    return ages if isinstance(ages, jnp.ndarray) else np.asarray(ages, dtype=float)
