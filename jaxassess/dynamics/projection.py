"""One year of a stock's future, under a fixed pattern of fishing and fixed biology."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from jaxassess.data.arrays import Array
from jaxassess.dynamics.roots import crossing
from jaxassess.dynamics.trajectory import mean_survival


class Conditions(eqx.Module):
    """Fishing pattern and biology, each `[age]`. F at age is a level `f` times `selectivity`.

    `numbers` in the methods is `[age]`, on 1 January.
    """

    selectivity: Array
    natural_mortality: Array
    catch_weight: Array
    stock_weight: Array
    maturity: Array
    f_before_spawning: Array
    m_before_spawning: Array
    plus_group: bool = eqx.field(static=True)

    def mortality(self, f: Array) -> Array:
        """Total mortality Z, `[age]`."""
        return f * self.selectivity + self.natural_mortality

    def catch(self, numbers: Array, f: Array) -> Array:
        """The catch in weight, by Baranov's equation."""
        caught = numbers * f * self.selectivity * mean_survival(self.mortality(f))
        return jnp.sum(caught * self.catch_weight)

    def mid_year_catch(self, numbers: Array, f: Array) -> Array:
        """The catch in weight when all is taken at mid-year (Cadigan 1998, section 3.1)."""
        caught = -numbers * jnp.exp(-self.natural_mortality / 2) * jnp.expm1(-f * self.selectivity)
        return jnp.sum(caught * self.catch_weight)

    def ssb(self, numbers: Array, f: Array) -> Array:
        """Spawning biomass at spawning time."""
        dead = f * self.selectivity * self.f_before_spawning
        dead += self.natural_mortality * self.m_before_spawning
        return jnp.sum(numbers * jnp.exp(-dead) * self.maturity * self.stock_weight)

    def advance(self, numbers: Array, f: Array, recruits: Array) -> Array:
        """Next year's numbers."""
        return grow_older(numbers * jnp.exp(-self.mortality(f)), recruits, self.plus_group)


def grow_older(survivors: Array, recruits: Array, plus_group: bool) -> Array:
    """Numbers on 1 January from those alive on 31 December, each `[age]`."""
    numbers = jnp.concatenate([jnp.reshape(recruits, 1), survivors[:-1]])
    return numbers.at[-1].add(survivors[-1]) if plus_group else numbers


def f_for_catch(catch: Callable[[Array], Array], quota: Array) -> tuple[Array, Array]:
    """The level of F at which `catch(f)` is `quota`, and whether there is one; else `MAX_F`."""
    f = crossing(lambda f: catch(f) - quota, order=3)  # as the Laplace gradient needs
    return f, catch(f) >= quota * (1 - 1e-9)
