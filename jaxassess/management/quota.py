"""A table of quotas and their profile probabilities (Cadigan 1998, sections 3.2 and 3.3)."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxassess.arguments import amount, amounts
from jaxassess.arrays import Array, Values
from jaxassess.data.arrays import StockData, require_ssb
from jaxassess.dynamics.per_recruit import f_tenth
from jaxassess.dynamics.roots import MAX_F
from jaxassess.engine.cache import compiled
from jaxassess.errors import InputError, listing, spans
from jaxassess.inference.profile.paths import Constrained, estimate_and_error
from jaxassess.inference.profile.result import improvement_notes
from jaxassess.inference.profile.walk import Stuck, Walk
from jaxassess.management.outlook import Outcome, Outlook, Ratio
from jaxassess.management.projection import habits, onward_notes
from jaxassess.management.recent import Assumed, Recent
from jaxassess.management.years import Window, recruit_years, stock_fit, years_with_numbers
from jaxassess.models.fit import Fit
from jaxassess.noted import NotedTable
from jaxassess.progress import progress

__all__ = ["Ratio", "quota_risk"]

GROWTH, LIMIT_CATCH, FIRST_RATIO = range(3)  # the order of an Outlook's quantities
_STRIDE = 1.2  # in the signed root: only the answers are wanted, not a smooth curve
_NOISE_DRAWS = 4000  # these add a Monte Carlo error of under 0.008 to a probability


def quota_risk(
    fit: Fit,
    quotas: float | Sequence[float],
    *,
    growth: float | Sequence[float] = (0.0, 0.1, 0.2),
    f_limit: float | None = None,
    ratios: Mapping[str, Ratio] | None = None,
    selectivity_years: Window = 3,
    biology_years: Window = 1,
    recruitment_years: Window = 3,
    assume: Assumed = None,
) -> NotedTable:
    """For each quota in the first forecast year: F, the change in SSB, and the chance of each risk.

    Each chance is a profile probability, averaged over the model's process noise in the years to
    come. The table has, at the estimates, the `catch`, the fully recruited `f`, `ssb`, `next_ssb`
    and `ssb_change`; `reachable`, which is false if no F up to 5 takes the quota; and the chances.

    Args:
        quotas: total catches in weight, in the units of numbers times weight at age.
        growth: for each, the chance that SSB grows by no more than that share.
        f_limit: the fully recruited F whose chance of being exceeded is given; by default F0.1.
        ratios: further risks, by name.
        selectivity_years, biology_years, assume: as in `forecast`. The selectivity, scaled to a
            greatest value of 1, is the partial recruitment, which is taken as known.
        recruitment_years: the years whose geometric mean gives the coming recruits.
    """
    stock_fit(fit, "the risks of a quota")
    require_ssb(fit.data, "The risk of a quota")
    quotas, growth = amounts(quotas, "quotas").tolist(), amounts(growth, "growth", -1).tolist()
    ratios = {} if ratios is None else ratios
    if not isinstance(ratios, Mapping) or not all(isinstance(r, Ratio) for r in ratios.values()):
        raise InputError("ratios takes Ratios by name, such as {'low': Ratio(...)}.")
    if clash := [n for n in ratios if str(n).startswith(("f_above_limit", "growth_at_most"))]:
        raise InputError(f"The ratio {clash[0]!r} has the name of a built-in risk. Rename it.")
    recent = Recent.of(fit, selectivity_years, biology_years, assume)
    outlook = _outlook(fit, recent, recruitment_years, ratios)
    f_limit, limit_note = _f_limit(fit, outlook, f_limit)
    effects = jax.device_get(
        [_outcome(outlook, *fit.point, np.asarray(quota), np.asarray(f_limit)) for quota in quotas]
    )
    for found in effects:
        _require_positive(found, list(ratios))

    risks, table = _Risks(fit, outlook, f_limit), []
    for quota, found in zip(progress(quotas, "Quotas"), effects):
        row: dict[str, float] = {
            name: float(getattr(found, name)) for name in ("catch", "f", "ssb", "next_ssb")
        }
        row |= {"ssb_change": row["next_ssb"] - row["ssb"], "reachable": bool(found.reachable)}
        for share in growth:
            row[f"p_growth_at_most_{100 * share:g}%"] = risks.at_most(GROWTH, quota, 1 + share)
        # F exceeds its limit just when the catch at that limit is below the quota.
        row["p_f_above_limit"] = risks.at_most(LIMIT_CATCH, 0.0, quota)
        for which, (name, ratio) in enumerate(ratios.items(), FIRST_RATIO):
            row[f"p_{name}"] = risks.at_most(which, quota, ratio.at_most)
        table.append(row)
    frame = pd.DataFrame(table, pd.Index(quotas, name="quota"))
    recruits = f"Recruitment is the geometric mean of {spans(outlook.recruit_years)}."
    notes = [*recent.notes(fit.data), recruits, limit_note, *risks.notes()]
    if beyond := [f"{quota:g}" for quota, found in zip(quotas, effects) if not found.reachable]:
        notes.append(
            f"Unreachable quotas, shown with the catch at F = {MAX_F:g}: {listing(beyond)}."
        )
    year = recent.first_forecast
    return NotedTable(f"Risks of a quota in {year}, to SSB in {year + 1}", frame, tuple(notes))


class _Risks:
    """Profile probabilities of an outlook's quantities. Each profile is walked once."""

    def __init__(self, fit: Fit, outlook: Outlook, f_limit: float) -> None:
        self.fit, self.outlook, self.f_limit = fit, outlook, f_limit
        self.choices = np.eye(FIRST_RATIO + len(outlook.ratios))
        self.constrained = Constrained(fit, outlook, 2 + len(self.choices), logged=True)
        self.walks: dict[tuple[int, float], Walk] = {}
        self.troubles: dict[str, None] = {}
        self.shifts: dict[float, np.ndarray] = {}
        noisy = bool(fit.solution.states) or habits(fit).noisy
        self.drawn = fit.draw(jax.random.PRNGKey(0), _NOISE_DRAWS) if noisy else None

    def at_most(self, which: int, quota: float, value: float) -> float:
        """The chance that the quantity `which` is `value` or less under `quota`."""
        log_value = math.log(value) if value > 0 else -math.inf
        needed = log_value - self._noise(which, quota)  # of the quantity without noise
        if (which, quota) not in self.walks:
            settings = [quota, self.f_limit, *self.choices[which]]
            estimate, se = estimate_and_error(self.fit, self.outlook, settings)
            if se < 1e-9:
                if len(needed) == 1:
                    self.troubles["Some risks depend on nothing estimated, so are 0 or 1."] = None
                return float(np.mean(estimate <= needed))
            self.walks[which, quota] = Walk(self.constrained.path(estimate, se, settings), _STRIDE)
        try:
            if len(needed) == 1 or not math.isfinite(log_value):
                return self.walks[which, quota].probability(log_value)
            return _mean_probability(self.walks[which, quota], needed)
        except Stuck:
            self.troubles["A probability is empty where its refits did not converge."] = None
            return math.nan

    def _noise(self, which: int, quota: float) -> np.ndarray:
        """Draws of what process noise adds to the quantity's log; one zero if it adds nothing."""
        if self.drawn is None:
            return np.zeros(1)
        if quota not in self.shifts:
            levels = np.asarray(quota), np.asarray(self.f_limit)
            self.shifts[quota] = np.asarray(
                _shifts(self.outlook, self.drawn, self.fit.data, *levels)
            )
        shifts = self.shifts[quota][:, which]
        shifts = shifts[np.isfinite(shifts)]
        return shifts if (np.abs(shifts) > 1e-9).any() else np.zeros(1)

    def notes(self) -> list[str]:
        """What the risks include, and whatever went wrong."""
        noisy = any((np.abs(shifts) > 1e-9).any() for shifts in self.shifts.values())
        noise = "Future survival has no process noise."
        if noisy:
            noise = "The risks include the model's process noise, in all but recruitment."
        uncarried = onward_notes(self.fit, self.outlook.recent, 2)
        improvement = max((walk.improvement for walk in self.walks.values()), default=0.0)
        return [noise, *uncarried, *self.troubles, *improvement_notes(improvement)]


def _mean_probability(walk: Walk, values: np.ndarray) -> float:
    """The mean of the profile probabilities of `values`, read between the points of the walk."""
    for value in np.quantile(values, [0.001, 0.999]):
        walk.probability(value)
    points = sorted(walk.points, key=lambda point: point.value)
    roots = [math.copysign(point.root, point.value - walk.path.centre.value) for point in points]
    return float(np.mean(ndtr(np.interp(values, [point.value for point in points], roots))))


def _outlook(
    fit: Fit, recent: Recent, recruitment_years: Window, ratios: Mapping[str, Ratio]
) -> Outlook:
    past = years_with_numbers(fit, recent.last_numbers)
    span = recruit_years(fit, recruitment_years, recent.last_numbers)
    pattern = recent.pattern(fit.trajectory, fit.data)
    years = range(past.start, recent.first_forecast + 2)
    terms = tuple(ratio.terms(years, fit.data.ages) for ratio in ratios.values())
    selectivity = tuple((pattern / pattern.max()).tolist())
    return Outlook(fit.posed_model, recent, selectivity, span, terms)


def _require_positive(found: Outcome, ratios: Sequence[str]) -> None:
    """Each quantity is profiled in logs."""
    values = {
        "SSB": found.ssb,
        "Next SSB": found.next_ssb,
        "The catch at f_limit": found.limit_catch,
    }
    values |= {f"The ratio {name!r}": value for name, value in zip(ratios, found.ratios)}
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value:g} at the estimates. Make its weights positive.")


def _f_limit(fit: Fit, outlook: Outlook, given: float | None) -> tuple[float, str]:
    if given is not None:
        limit = amount(given, "f_limit")
        if not limit:
            raise InputError("f_limit is 0, which any catch exceeds. Give a positive F.")
        return limit, f"The F limit is {limit:g}, fully recruited."
    tenth, exists = _full_f_tenth(outlook, *fit.point)
    if not exists:
        raise InputError("F0.1 does not exist under this partial recruitment. Give f_limit.")
    return float(tenth), f"The F limit is F0.1, {float(tenth):.3g} fully recruited, taken as known."


_outcome = compiled(Outlook.outcome)


@compiled
def _full_f_tenth(
    outlook: Outlook, p: Values, states: Values, data: StockData
) -> tuple[Array, Array]:
    """F0.1 as a fully recruited F, and whether it exists."""
    later = outlook.recent.conditions(outlook.model.trajectory(p, states, data), data)
    return f_tenth(dataclasses.replace(later, selectivity=np.array(outlook.selectivity)))


@compiled
def _shifts(
    outlook: Outlook, drawn: tuple[Values, Values], data: StockData, quota: Array, f_limit: Array
) -> Array:
    """How far process noise moves each of `Outcome.logs` in each draw, `[draw, quantity]`."""

    def one(key: Array, p: Values, states: Values) -> Array:
        given = p, states, data, quota, f_limit
        return outlook.outcome(*given, key).logs - outlook.outcome(*given).logs

    return jax.vmap(one)(jax.random.split(jax.random.PRNGKey(1), _NOISE_DRAWS), *drawn)
