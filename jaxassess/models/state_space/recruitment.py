"""What the youngest age varies around."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxassess.data.arrays import Array
from jaxassess.dynamics.recruitment import beverton_holt, log_beverton_holt, log_ricker, ricker
from jaxassess.engine.parameters import Parameter
from jaxassess.models.model import Values
from jaxassess.models.state_space.process import Process


class Recruitment(Process):
    """Log recruitment is `predict` plus noise.

    With `uses_ssb` false, the stock needs no weights or maturity and `predict` gets None for `ssb`.
    """

    uses_ssb: ClassVar[bool] = True

    def parameters(self, recruits: np.ndarray, ssb: np.ndarray) -> dict[str, Parameter]:
        """Any parameters, started from rough recruits and their parents' SSB, each `[year]`."""
        return {}

    @abc.abstractmethod
    def predict(self, p: Values, previous: Array, ssb: Array) -> Array:
        """Expected log recruitment, from last year's log recruitment and the parents' SSB."""


class RandomWalk(Recruitment):
    """Last year's recruitment."""

    uses_ssb: ClassVar[bool] = False

    def predict(self, p: Values, previous: Array, ssb: Array) -> Array:
        return previous


class Constant(Recruitment):
    """One median for all years."""

    uses_ssb: ClassVar[bool] = False

    def parameters(self, recruits: np.ndarray, ssb: np.ndarray) -> dict[str, Parameter]:
        return {"recruitment_median": Parameter(_geometric_mean(recruits), "log")}

    def predict(self, p: Values, previous: Array, ssb: Array) -> Array:
        return jnp.full_like(previous, jnp.log(p["recruitment_median"]))


class Ricker(Recruitment):
    """αS·e^−βS."""

    def parameters(self, recruits: np.ndarray, ssb: np.ndarray) -> dict[str, Parameter]:
        beta = 1 / ssb.max()
        return _curve(recruits / ricker(ssb, 1.0, beta), beta)

    def predict(self, p: Values, previous: Array, ssb: Array) -> Array:
        return log_ricker(ssb, p["recruitment_alpha"], p["recruitment_beta"])


class BevertonHolt(Recruitment):
    """αS/(1 + βS)."""

    def parameters(self, recruits: np.ndarray, ssb: np.ndarray) -> dict[str, Parameter]:
        beta = 1 / _geometric_mean(ssb)
        return _curve(recruits / beverton_holt(ssb, 1.0, beta), beta)

    def predict(self, p: Values, previous: Array, ssb: Array) -> Array:
        return log_beverton_holt(ssb, p["recruitment_alpha"], p["recruitment_beta"])


def _curve(yearly_alpha: np.ndarray, beta: float) -> dict[str, Parameter]:
    return {
        "recruitment_alpha": Parameter(_geometric_mean(yearly_alpha), "log"),
        "recruitment_beta": Parameter(beta, "log"),
    }


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.mean(np.log(values))))


RECRUITMENT = {
    "random-walk": RandomWalk,
    "ricker": Ricker,
    "beverton-holt": BevertonHolt,
    "constant": Constant,
}
