"""Reference points as pure functions of a model's parameters and states."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData, has_ssb
from jaxassess.dynamics import per_recruit
from jaxassess.dynamics.per_recruit import Renewal
from jaxassess.dynamics.projection import Conditions
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.cache import compiled
from jaxassess.management.recent import Recent
from jaxassess.management.stock_recruit import Curve, fit_curve, log_recruits, pairs
from jaxassess.management.years import rows
from jaxassess.models.model import Model

MSY_NAMES = ("Fmsy", "MSY", "SSBmsy", "SSB0")


class Found(NamedTuple):
    """`exists` is 1 or 0. A point that does not exist has a finite `value` that means nothing."""

    value: Array
    exists: Array


def _found(value: Array, exists: Array | bool) -> Found:
    return Found(value, jnp.asarray(exists, float))


def spr_name(share: float) -> str:
    """F40% for 0.4."""
    return f"F{100 * share:g}%"


class PerRecruit(eqx.Module):
    """Yield and SSB per recruit at each of `fbar`, and the SSB's share of its unfished value."""

    model: Model
    recent: Recent
    fbar: tuple[float, ...]

    def __call__(self, p: Values, states: Values, data: StockData) -> Values:
        conditions = self.recent.conditions(self.model.trajectory(p, states, data), data)
        fbar = jnp.array(self.fbar)
        alive = jax.vmap(per_recruit.survivorship, (None, 0))(conditions, fbar)
        found = {"yield_per_recruit": jax.vmap(conditions.landings)(alive, fbar)}
        if self.recent.splits(data):
            found["catch_per_recruit"] = jax.vmap(conditions.catch)(alive, fbar)
            found["discards_per_recruit"] = jax.vmap(conditions.discards)(alive, fbar)
        if has_ssb(data):
            ssb = jax.vmap(conditions.ssb)(alive, fbar)
            found["ssb_per_recruit"] = ssb
            found["spr"] = ssb / per_recruit.ssb_per_recruit(conditions, 0.0)
        return found


class Points(eqx.Module):
    """The reference points that the stock's biology allows, by name.

    `curve` is "model", a curve to fit to the recruits of `recruit_years`, or None for no MSY.
    """

    model: Model
    recent: Recent
    spr: tuple[float, ...]
    curve: str | None
    recruit_years: tuple[int, ...]
    yield_from: str = "landings"

    def __call__(self, p: Values, states: Values, data: StockData) -> dict[str, Found]:
        trajectory = self.model.trajectory(p, states, data)
        conditions = self.conditions(trajectory, data)
        points = {
            "F0.1": _found(*per_recruit.f_tenth(conditions)),
            "Fmax": _found(*per_recruit.f_max(conditions)),
        }
        if not has_ssb(data):
            return points
        levels = jax.vmap(per_recruit.f_at_spr, (None, 0))(conditions, jnp.array(self.spr))
        points |= {spr_name(share): _found(*pair) for share, *pair in zip(self.spr, *levels)}
        if self.curve is None:
            return points
        typical = self.typical_recruits(trajectory, data)
        if self.curve == "model":
            return points | _msy(conditions, self._own(p, data, conditions, typical), True)
        curve = self.fitted_curve(trajectory, data)
        renewal = _on_curve(self.curve, curve.log_parameters, typical)
        return points | _msy(conditions, renewal, curve.found)

    def conditions(self, trajectory: Trajectory, data: StockData) -> Conditions:
        """The future, in which whatever counts as yield is landed."""
        future = self.recent.conditions(trajectory, data)
        if self.yield_from == "catch":
            return dataclasses.replace(future, landed_weight=future.catch_weight)
        return future

    def typical_recruits(self, trajectory: Trajectory, data: StockData) -> Array:
        """The mean recruitment of `recruit_years`, which only sets where to search."""
        return jax.lax.stop_gradient(trajectory.numbers[rows(self.recruit_years, data), 0].mean())

    def fitted_curve(self, trajectory: Trajectory, data: StockData) -> Curve:
        """The curve through each year's recruits and the SSB that spawned them."""
        return fit_curve(str(self.curve), *pairs(trajectory, data, self.recruit_years))

    def _own(self, p: Values, data: StockData, conditions: Conditions, typical: Array) -> Renewal:
        def recruits(last: Array, ssb: Array) -> Array:
            numbers, mortality = jnp.full(len(data.ages), last), conditions.natural_mortality
            return self.model.advance(None, p, numbers, mortality, ssb, data)[0]

        return Renewal(recruits, typical)


def _on_curve(name: str, log_parameters: Array, typical: Array) -> Renewal:
    return Renewal(lambda _, ssb: jnp.exp(log_recruits(name, log_parameters, ssb)), typical)


def _msy(conditions: Conditions, renewal: Renewal, usable: Array | bool) -> dict[str, Found]:
    f, peaked = per_recruit.f_msy(conditions, renewal)
    levels = jnp.stack([f, 0.0])
    recruits, settles = jax.vmap(lambda f: per_recruit.equilibrium(conditions, renewal, f))(levels)
    ssb = recruits * jax.vmap(per_recruit.ssb_per_recruit, (None, 0))(conditions, levels)
    values = (f, recruits[0] * per_recruit.yield_per_recruit(conditions, f), ssb[0], ssb[1])
    exists = [usable & settles.all() & peaked] * 3 + [usable & settles[1]]
    return dict(zip(MSY_NAMES, map(_found, values, exists)))


evaluate = compiled(Points.__call__)  # the points alone, with no standard errors


@compiled
def curve_variances(
    points: Points, p: Values, states: Values, data: StockData
) -> tuple[Curve, Values]:
    """The fitted curve, and the variance that the scatter about it adds to each MSY point."""
    trajectory = points.model.trajectory(p, states, data)
    conditions = points.conditions(trajectory, data)
    curve = points.fitted_curve(trajectory, data)
    typical = points.typical_recruits(trajectory, data)

    def values(log_parameters: Array) -> Values:
        found = _msy(conditions, _on_curve(str(points.curve), log_parameters, typical), True)
        return {name: point.value for name, point in found.items()}

    slopes = jax.jacfwd(values)(curve.log_parameters)
    return curve, {name: row @ curve.covariance @ row for name, row in slopes.items()}
