"""The rough VPA from which every family takes its starting values.

It runs in NumPy on NumPy data, compiling nothing, and in JAX under `jit` and `vmap`. Shapes come
from the labels alone: which cells are missing, and which year is the last with a catch, are masks.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from jaxassess.arrays import Array, namespace
from jaxassess.data.arrays import Series, StockData
from jaxassess.dynamics.trajectory import Trajectory
from jaxassess.engine.cache import compiled_if_repeated

Carry = TypeVar("Carry")


@partial(compiled_if_repeated, calls=150)
def rough_vpa(data: StockData, catch: Array | None = None) -> Trajectory:
    """Pope's cohort analysis, loosely tuned to the surveys by age: positive in every cell.

    `catch` is the total `[year, age]`, by default the stock's. Its gaps and zeros are filled.
    The years after the last catch are projected at the last F, with the last recruitment.
    """
    vpa = _Vpa(data, data.catch if catch is None else catch, least_f=0.05)
    survivors = repeat(vpa.tuned, vpa.survivors_at(vpa.terminal_f(rounds=1)), 6)
    return vpa.projected(*vpa.cohorts(survivors))


def guess_terminal_f(data: StockData) -> Array:
    """The catch curve's F, spread over the true ages as F was in the five years before."""
    return _Vpa(data, data.catch).terminal_f(rounds=10)


def catch_curve_f(data: StockData) -> Array:
    """Z − M of the recruited ages, from the last four years' catch ratios; within 0.05 to 1.5."""
    xp, catch = namespace(data.catch), data.catch
    gaps = xp.isnan(catch) & ~xp.isnan(catch).all(axis=1, keepdims=True)
    return _Vpa(data, xp.where(gaps, mean_present(catch, 0), catch)).catch_curve()[0]


def log_ratios(survey: Series, rough: Trajectory, data: StockData) -> Array:
    """log(index / what it follows), in the survey's own shape; NaN where it has no value."""
    xp = namespace(survey.values, rough.numbers)
    return xp.log(xp.where(survey.values > 0, survey.values, np.nan) / rough.surveyed(survey, data))


def mean_present(values: Array, axis: int | None = None) -> Array:
    """The mean of the values that are not NaN, or zero if there are none."""
    xp = namespace(values)
    present = ~xp.isnan(values)
    return xp.where(present, values, 0.0).sum(axis) / xp.maximum(present.sum(axis), 1)


def filled(catch: Array) -> Array:
    """A positive table: a zero is half the least value, and a gap an age times a year effect."""
    xp = namespace(catch)
    seen = catch > 0
    small = xp.where(seen.any(), xp.min(xp.where(seen, catch, np.inf)), 1.0) / 2
    logs = xp.log(xp.maximum(catch, small))
    by_age = _interpolated_means(logs)
    by_year = _interpolated_means((logs - by_age).T)
    return xp.where(xp.isnan(catch), xp.exp(by_year[:, None] + by_age), xp.maximum(catch, small))


def _interpolated_means(values: Array) -> Array:
    """The mean of each column; a column with no values lies between its neighbours."""
    xp, size = namespace(values), values.shape[1]
    means, present, at = mean_present(values, 0), ~xp.isnan(values).all(axis=0), np.arange(size)
    before = xp.max(xp.where(present & (at <= at[:, None]), at, -1), axis=1)
    after = xp.min(xp.where(present & (at >= at[:, None]), at, size), axis=1)
    before, after = xp.where(before < 0, after, before), xp.where(after == size, before, after)
    share = (at - before) / xp.maximum(after - before, 1) * (after > before)
    return (1 - share) * means[before % size] + share * means[after % size]


def scan(
    step: Callable[..., tuple[Carry, tuple[Array, ...]]],
    carry: Carry,
    rows: tuple[Array, ...],
    reverse: bool = False,
) -> tuple[Array, ...]:
    """The stacked outputs of `step(carry, *row)`, by a plain loop if the arrays are NumPy's."""
    if namespace(*jax.tree.leaves((carry, rows))) is not np:
        return jax.lax.scan(lambda c, row: step(c, *row), carry, rows, reverse=reverse)[1]
    order, outputs = -1 if reverse else 1, []
    for row in list(zip(*rows))[::order]:
        carry, output = step(carry, *row)
        outputs.append(output)
    return tuple(np.array(column) for column in zip(*outputs[::order]))


def repeat(step: Callable[[Array], Array], value: Array, times: int) -> Array:
    """`step` applied `times` times, and traced only once."""
    return scan(lambda v, _: (new := step(v), (new,)), value, (np.arange(times),))[0][-1]


class _Vpa:
    """One stock's catches. `survivors` are those of the true ages, after the last catch.

    Where F rises with age, each step back lowers F at the oldest age, and the numbers run away.
    `least_f` at that age stops them.
    """

    def __init__(self, data: StockData, catch: Array, least_f: float = 0.0) -> None:
        self.least_f = least_f
        self.xp = xp = namespace(catch, *jax.tree.leaves(data))
        self.count = len(data.ages) - data.plus_group
        self.catch, self.natural = filled(xp.asarray(catch)), xp.asarray(data.natural_mortality)
        self.removed = self.catch * xp.exp(self.natural / 2)
        rows, recorded = np.arange(len(catch)), ~xp.isnan(catch).all(axis=1)
        self.last = xp.max(xp.where(recorded, rows, 0))
        self.ago = self.last - rows
        self.within = (rows >= xp.argmax(recorded)) & (self.ago >= 0)
        self.indices = [self._index(survey, data) for survey in data.surveys if survey.ages]

    def _index(self, survey: Series, data: StockData) -> tuple:
        """What `tuned` needs of a survey, so that its rounds repeat as little as they can."""
        xp, columns = self.xp, np.array(survey.ages) - data.ages.start
        logs = xp.log(xp.where(self.within[:, None] & (survey.values > 0), survey.values, np.nan))
        pooling = np.eye(len(data.ages))[:, columns]
        pooling[columns[-1] + 1 :, -1] = survey.plus_group
        ago = np.arange(self.count)[:, None] - columns  # [cohort, age]
        along = (xp.clip(self.last - ago, 0, self.last), np.arange(len(columns)))
        seen = (ago >= 0) & (ago <= self.last) & ~xp.isnan(logs[along])
        return logs, xp.asarray(survey.timing)[:, None], pooling, along, seen

    def recent(self, table: Array, latest: int, earliest: int) -> Array:
        """Each age's mean over the years from `earliest` to `latest` before the last."""
        years = self.within & (self.ago >= latest) & (self.ago <= earliest)
        years = self.xp.where(years.any(), years, self.ago == 0)[: len(table)]
        return years @ table / self.xp.maximum(years.sum(), 1)

    def catch_curve(self) -> tuple[Array, Array]:
        """F, and a mask of the recruited ages: those past the one most caught, two at least."""
        xp, logs, count = self.xp, self.xp.log(self.catch), self.count
        recruited = np.arange(count) >= xp.minimum(self.recent(logs, 0, 4).argmax() + 1, count - 2)
        decline = self.recent(logs[:-1, :-1] - logs[1:, 1:] - self.natural[:-1, :-1], 1, 3)
        level = mean_present(xp.where(recruited[:-1], decline[: count - 1], np.nan))
        return xp.clip(level, 0.05, 1.5), recruited

    def terminal_f(self, rounds: int) -> Array:
        xp, (level, recruited) = self.xp, self.catch_curve()

        def spread(fishing: Array) -> Array:
            pattern = self.recent(self.cohorts(self.survivors_at(fishing))[1], 1, 5)[: self.count]
            typical = mean_present(xp.where(recruited, pattern, np.nan))
            return level * xp.clip(pattern / typical, 1e-4, 2.0)

        return repeat(spread, level * xp.ones(self.count), rounds)

    def survivors_at(self, fishing: Array) -> Array:
        """The survivors, if the last catch was taken at this F."""
        left = (self.removed * self.xp.exp(-self.natural))[self.last, : self.count]
        return left / self.xp.expm1(fishing)

    def cohorts(self, survivors: Array) -> tuple[Array, Array]:
        """Numbers and F, backwards. F at the oldest age is the mean of the three below."""
        xp, oldest, ages = self.xp, self.count - 1, self.catch.shape[1]
        reference = np.isin(np.arange(ages), range(max(oldest - 3, 0), max(oldest, 1)))
        mean, older = reference / reference.sum(), np.minimum(np.arange(ages) + 1, ages - 1)
        final = xp.concatenate([survivors, xp.ones(ages - self.count)])
        earlier_year = (self.ago > 0)[:, None]
        growth, followed = xp.exp(self.natural), np.arange(ages) < self.count - earlier_year * 1
        # The last year and any after it start from `final`; all else is kept out of the loop.
        carried, given = growth * earlier_year, final * growth * ~earlier_year

        def earlier(
            later: Array, carried: Array, given: Array, removed: Array, own: Array
        ) -> tuple:
            left = later[older] * carried + given
            fishing = xp.maximum(mean @ xp.log1p(removed / left), self.least_f)
            numbers = xp.where(own, left + removed, removed / -xp.expm1(-fishing))
            return numbers, (numbers,)

        (numbers,) = scan(earlier, final, (carried, given, self.removed, followed), reverse=True)
        return numbers, -xp.log1p(-xp.minimum(self.removed / numbers, 1 - 1e-12))

    def tuned(self, survivors: Array) -> Array:
        """Each cohort's survivors, moved towards what its indices imply.

        A cohort with no index takes the mean F of its age in the three years before, or, at the
        first age, the geometric mean survivors of the ten years before.
        """
        xp, count = self.xp, self.count
        (numbers, fishing), total, cells = self.cohorts(survivors), xp.zeros(count), xp.zeros(count)
        mortality = fishing + self.natural
        for logs, timing, pooling, along, seen in self.indices:
            ratios = logs - xp.log((numbers * xp.exp(-timing * mortality)) @ pooling)
            found = xp.where(seen, (ratios - mean_present(ratios, 0))[along], 0.0)
            total, cells = total + found.sum(axis=1), cells + seen.sum(axis=1)
        assumed = self.survivors_at(self.recent(fishing, 1, 3)[:count])
        typical = self.recent(xp.log(numbers[:, 0]) - mortality[:, 0], 1, 10)
        assumed = xp.where(np.arange(count) == 0, xp.exp(typical), assumed)
        step = xp.clip(total / xp.maximum(cells, 1), -1, 1)
        return xp.where(cells > 0, survivors * xp.exp(step), assumed)

    def projected(self, numbers: Array, fishing: Array) -> Trajectory:
        """With the years after the last catch following from it."""
        xp, after = self.xp, self.ago[:, None] < 0
        fishing = xp.where(after, fishing[self.last], fishing)

        if xp is np and not after.any():
            return Trajectory(numbers, fishing, self.natural)

        def later(expected: Array, known: Array, survival: Array, after: Array) -> tuple:
            numbers = xp.where(after, expected, known)
            left = numbers * survival
            staying = (np.arange(len(left)) >= self.count) * left
            return xp.concatenate([numbers[:1], left[:-1]]) + staying, (numbers,)

        years = (numbers, xp.exp(-fishing - self.natural), after)
        return Trajectory(scan(later, numbers[0], years)[0], fishing, self.natural)
