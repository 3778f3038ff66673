"""Stock-recruit curves fitted after the assessment, to its estimates of SSB and recruitment."""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxassess.arguments import amount, whole
from jaxassess.arrays import Array, namespace
from jaxassess.data.arrays import StockData, require_ssb
from jaxassess.dynamics.recruitment import log_beverton_holt, log_ricker
from jaxassess.dynamics.roots import MAX_F, maximum
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.errors import InputError, choose
from jaxassess.management.years import Window, last_observed, paired_years, rows
from jaxassess.models.fit import Fit

CURVES = {"ricker": log_ricker, "beverton-holt": log_beverton_holt}
SHAPES = ("ricker", "beverton-holt", "segmented")  # those that can be bootstrapped
TRIM = 3.0  # standard deviations, beyond which the noise in recruitment is cut off
_BETAS = 1e-3, 5e3  # the range of β times the mean SSB: from nearly a straight line to a level one


class Curve(NamedTuple):
    """log α and log β, their covariance from the pairs' scatter, and whether β is interior."""

    log_parameters: Array
    covariance: Array
    found: Array


def pairs(trajectory: Trajectory, data: StockData, years: Sequence[int]) -> tuple[Array, Array]:
    """The SSB that spawned the recruits of each of `years`, and those recruits."""
    at = rows(years, data)
    return trajectory.ssb(data)[at - data.ages.start], trajectory.numbers[at, 0]


def log_recruits(name: str, log_parameters: Array, ssb: Array) -> Array:
    """Log recruitment on the curve `name`."""
    return CURVES[name](ssb, *jnp.exp(log_parameters))


def fit_curve(name: str, ssb: Array, recruits: Array) -> Curve:
    """Least squares on log recruitment, differentiable in the pairs."""

    def beta(position: Array) -> Array:
        """Stretch the range that `maximum` searches over β × mean SSB from 0 to 5000."""
        return position / (1.001 - position / MAX_F) / jnp.mean(ssb)

    def log_alphas(position: Array) -> Array:
        return jnp.log(recruits) - CURVES[name](ssb, 1.0, beta(position))

    position, found = maximum(lambda position: -jnp.var(log_alphas(position)))
    position = jnp.where(found, position, 1.0)  # a finite stand-in spoils no other derivative
    alphas = log_alphas(position)
    best = jnp.stack([jnp.mean(alphas), jnp.log(beta(position))])
    slopes = jax.jacfwd(lambda x: log_recruits(name, x, ssb))(best)
    return Curve(best, jnp.var(alphas, ddof=2) * jnp.linalg.inv(slopes.T @ slopes), found)


class Curves(eqx.Module):
    """Stock-recruit curves with lognormal AR(1) noise: one, or many along a leading axis.

    One formula holds every shape: R = αS·e^−rS / (1 + bS), with S cut off at `breakpoint`. The
    terms that a shape lacks are 0, or infinite. `shape` is its place in `SHAPES`.
    """

    shape: Array
    alpha: Array
    ricker: Array
    beverton_holt: Array
    breakpoint: Array
    sd: Array
    autocorrelation: Array

    def median(self, ssb: Array) -> Array:
        """Median recruitment. The last axis of `ssb` runs over the curves, or broadcasts."""
        xp = namespace(ssb, self.alpha)
        ssb = xp.minimum(ssb, self.breakpoint)
        return self.alpha * ssb * xp.exp(-self.ricker * ssb) / (1 + self.beverton_holt * ssb)

    def noise(self, key: Array, years: int) -> Array:
        """Log deviations from the median, `[year, ...]`, trimmed at `TRIM` standard deviations."""
        return self.sd * jnp.clip(standard_ar1(key, years, self.autocorrelation), -TRIM, TRIM)


def standard_ar1(key: Array, years: int, autocorrelation: Array) -> Array:
    """A stationary AR(1) series of variance 1, `[year, ...]`, for each `autocorrelation`."""
    shocks = jax.random.normal(key, (years, *jnp.shape(autocorrelation)))

    def step(last: jax.Array, shock: Array) -> tuple[jax.Array, Array]:
        return last * autocorrelation + jnp.sqrt(1 - autocorrelation**2) * shock, last

    return jax.lax.scan(step, shocks[0], jnp.roll(shocks, -1, axis=0))[1]


def fit_shape(
    name: str, ssb: np.ndarray, recruits: np.ndarray, counts: np.ndarray, fixed: float | None = None
) -> Curves:
    """The curve of greatest lognormal likelihood for each row of `counts`, `[sample, pair]`.

    The pairs say nothing of a breakpoint beyond them, so it stops at a sample's lowest or highest
    SSB, unless it is `fixed`. The autocorrelation is that of all the pairs' residuals, in order.
    """
    shares, samples = counts / counts.sum(axis=1, keepdims=True), np.arange(len(counts))
    low, high = (np.full(len(counts), beta / ssb.mean()) for beta in _BETAS)
    if name == "segmented":
        seen = np.where(counts > 0, ssb, np.nan) if fixed is None else np.full(counts.shape, fixed)
        low, high = np.nanmin(seen, axis=1), np.nanmax(seen, axis=1)

    def log_alphas(b: np.ndarray) -> np.ndarray:
        if name == "segmented":
            return np.log(recruits) - np.minimum(np.log(ssb), np.log(b))
        return np.log(recruits / ssb) + (b * ssb if name == "ricker" else np.log1p(b * ssb))

    # α has a closed form, which leaves one dimension: search it on ever finer grids.
    for size in (65, *[9] * 8):
        grid = np.geomspace(low, high, size)
        values = log_alphas(grid[..., None])
        values -= np.einsum("gsp,sp->gs", values, shares)[..., None]
        best = np.argmin(np.einsum("gsp,gsp,sp->gs", values, values, shares), axis=0)
        b, low, high = (grid[np.clip(best + side, 0, size - 1), samples] for side in (0, -1, 1))
    values = log_alphas(b[:, None])
    log_alpha = np.sum(values * shares, axis=1)
    residuals = values - log_alpha[:, None]
    before, after = (
        x - x.mean(axis=1, keepdims=True) for x in (residuals[:, :-1], residuals[:, 1:])
    )
    scale = np.sqrt(np.sum(before**2, axis=1) * np.sum(after**2, axis=1))
    return Curves(
        shape=np.full(len(b), SHAPES.index(name)),
        alpha=np.exp(log_alpha),
        ricker=b * (name == "ricker"),
        beverton_holt=b * (name == "beverton-holt"),
        breakpoint=b if name == "segmented" else np.full(len(b), np.inf),
        sd=np.sqrt(np.sum(residuals**2 * shares, axis=1)),
        autocorrelation=np.clip(np.sum(before * after, axis=1) / np.maximum(scale, 1e-20), -1, 1),
    )


class Bootstrap(NamedTuple):
    """The pairs, by the recruits' `years`; each shape's fit to them; and the samples' curves."""

    years: tuple[int, ...]
    ssb: np.ndarray
    recruits: np.ndarray
    fits: dict[str, Curves]
    curves: Curves


def bootstrap(
    fit: Fit,
    shapes: str | Sequence[str],
    years: Window | None,
    count: int,
    seed: int | None,
    breakpoint: float | None = None,
) -> Bootstrap:
    """Resample the pairs `count` times, and keep the most likely of `shapes` for each sample.

    With no `seed`, every sample is the pairs as they are. By default the recruits are those up to
    the last catch, since a survey alone says little of the last year class.
    """
    require_ssb(fit.data, "A stock-recruit curve")
    given: list[object] = (
        [shapes] if isinstance(shapes, str) or not np.iterable(shapes) else list(shapes)
    )
    names = list(dict.fromkeys(choose("curve", name, SHAPES) for name in given or [None]))
    if breakpoint is not None and (
        "segmented" not in names or not amount(breakpoint, "breakpoint")
    ):
        raise InputError("breakpoint is an SSB above zero, and needs 'segmented' among the curves.")
    counted_back = years is None or isinstance(years, Integral)
    last = last_observed(fit.data.fleets if counted_back else fit.data.series, fit.data)
    span = paired_years(fit, years, last)
    ssb, recruits = map(np.asarray, pairs(fit.trajectory, fit.data, span))
    counts = np.ones((count + 1, len(span)))
    if seed is not None:
        rng = np.random.default_rng(whole(seed, "seed", least=0))
        counts[1:] = rng.multinomial(len(span), counts[0] / len(span), count)
    found = [fit_shape(name, ssb, recruits, counts, breakpoint) for name in names]
    best = np.argmin([curves.sd for curves in found], axis=0)  # each has as many parameters
    return Bootstrap(
        span,
        ssb,
        recruits,
        {name: jax.tree.map(lambda x: x[0], curves) for name, curves in zip(names, found)},
        jax.tree.map(lambda *choices: np.choose(best, choices)[1:], *found),
    )
