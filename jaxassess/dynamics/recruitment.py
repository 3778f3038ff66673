"""Stock-recruit curves: `alpha` is recruits per unit of SSB at low SSB, `beta` is 1/SSB."""

import jax.numpy as jnp

from jaxassess.data.arrays import Array
from jaxassess.dynamics.trajectory import backend


def ricker(ssb: Array, alpha: Array, beta: Array) -> Array:
    """αS·e^−βS (Ricker 1954)."""
    return alpha * ssb * backend(ssb, alpha, beta).exp(-beta * ssb)


def beverton_holt(ssb: Array, alpha: Array, beta: Array) -> Array:
    """αS/(1 + βS) (Beverton and Holt 1957)."""
    return alpha * ssb / (1 + beta * ssb)


def log_ricker(ssb: Array, alpha: Array, beta: Array) -> Array:
    """The log of `ricker`, finite where the curve itself underflows."""
    return jnp.log(alpha) + jnp.log(ssb) - beta * ssb


def log_beverton_holt(ssb: Array, alpha: Array, beta: Array) -> Array:
    """The log of `beverton_holt`."""
    return jnp.log(alpha) + jnp.log(ssb) - jnp.log1p(beta * ssb)
