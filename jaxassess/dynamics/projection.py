"""One year of a stock's future, under a fixed pattern of fishing and fixed biology."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from jaxassess.arrays import Array
from jaxassess.dynamics.roots import crossing
from jaxassess.dynamics.trajectory import mean_survival

ByAge = Float[Array, "age ..."]
Level = Array | float


class Conditions(eqx.Module):
    """Fishing pattern and biology by age. F at age is a level `f` times `selectivity`.

    `landed_fraction` is the share of the fish caught that is landed. `landed_weight` and
    `discarded_weight` are the weights landed and discarded for each fish *caught*.
    `numbers` in the methods are those of 1 January. Axes after the age broadcast, so one call can
    serve many draws and levels of F.
    """

    selectivity: ByAge
    natural_mortality: ByAge
    catch_weight: ByAge
    stock_weight: ByAge
    maturity: ByAge
    f_before_spawning: ByAge
    m_before_spawning: ByAge
    landed_fraction: ByAge
    landed_weight: ByAge
    discarded_weight: ByAge
    plus_group: bool = eqx.field(static=True)

    def mortality(self, f: Level) -> ByAge:
        """Total mortality Z."""
        return f * self.selectivity + self.natural_mortality

    def caught(self, numbers: ByAge, f: Level) -> ByAge:
        """The catch in numbers, by Baranov's equation."""
        return numbers * f * self.selectivity * mean_survival(self.mortality(f))

    def catch(self, numbers: ByAge, f: Level) -> Array:
        """The total catch in weight."""
        return jnp.sum(self.caught(numbers, f) * self.catch_weight, axis=0)

    def landings(self, numbers: ByAge, f: Level) -> Array:
        """The weight landed."""
        return jnp.sum(self.caught(numbers, f) * self.landed_weight, axis=0)

    def discards(self, numbers: ByAge, f: Level) -> Array:
        """The weight discarded."""
        return jnp.sum(self.caught(numbers, f) * self.discarded_weight, axis=0)

    def mid_year_catch(self, numbers: ByAge, f: Level) -> Array:
        """The catch in weight when all is taken at mid-year (Cadigan 1998, section 3.1)."""
        caught = -numbers * jnp.exp(-self.natural_mortality / 2) * jnp.expm1(-f * self.selectivity)
        return jnp.sum(caught * self.catch_weight, axis=0)

    def biomass(self, numbers: ByAge) -> Array:
        """Total stock biomass on 1 January."""
        return jnp.sum(numbers * self.stock_weight, axis=0)

    def ssb(self, numbers: ByAge, f: Level) -> Array:
        """Spawning biomass at spawning time."""
        dead = f * self.selectivity * self.f_before_spawning
        dead += self.natural_mortality * self.m_before_spawning
        return jnp.sum(numbers * jnp.exp(-dead) * self.maturity * self.stock_weight, axis=0)

    def advance(self, numbers: ByAge, f: Level, recruits: Level) -> ByAge:
        """Next year's numbers."""
        alive = numbers * jnp.exp(-self.mortality(f))
        after = jnp.concatenate([jnp.broadcast_to(recruits, alive[:1].shape), alive[:-1]])
        return after.at[-1].add(alive[-1]) if self.plus_group else after


def f_for_catch(catch: Callable[[Array], Array], quota: Level) -> tuple[Array, Array]:
    """The level of F at which `catch(f)` is `quota`, and whether there is one; else `MAX_F`."""
    f = crossing(lambda f: catch(f) - quota, order=3)  # as the Laplace gradient needs
    return f, catch(f) >= quota * (1 - 1e-9)
