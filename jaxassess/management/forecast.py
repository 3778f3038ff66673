"""Stochastic forecasts, and the table of catch options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxassess.arguments import amount, normal_quantile, whole
from jaxassess.dynamics.roots import MAX_F
from jaxassess.errors import InputError, listing
from jaxassess.management.futures import Futures, Paths
from jaxassess.management.recent import Assumed, Recent
from jaxassess.management.reference_points import levels_of_f
from jaxassess.management.targets import (
    ASSESSED,
    UNCHANGED,
    HockeyStick,
    Target,
    labelled,
    schedule,
)
from jaxassess.management.years import Sampled, Window, stock_fit
from jaxassess.models.fit import Fit
from jaxassess.noted import NotedTable, spread

__all__ = ["Forecast", "HockeyStick", "catch_options", "forecast"]

ByYear = float | Mapping[int, float] | None
Options = float | Sequence[float] | Mapping[str, float] | None


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(NotedTable):
    """Medians and intervals by year. `draws[name]` is a frame of draws by year, for any risk."""

    draws: Mapping[str, pd.DataFrame]
    _ages: range
    _at_age: Paths

    @classmethod
    def of(cls, futures: Futures, targets: Mapping[int, Target], level: float) -> "Forecast":
        """Run `targets`, and report their years."""
        paths = {name: path[:, -len(targets) :] for name, path in futures.run(targets).items()}
        index = pd.Index(list(targets), name="year")
        table = pd.DataFrame({"target": [str(target) for target in targets.values()]}, index)
        for name in futures.quantities:
            table = table.assign(**spread(name, paths[name], level))
        if "discards" in table:
            table = table.assign(**added_by_discards(paths))
        if futures.dealt:  # one of the estimates, even when there is an even number of them
            table["recruitment"] = np.quantile(paths["recruitment"], 0.5, axis=0, method="lower")
        table["p_unreachable"] = paths["unreachable"].mean(axis=0)
        return cls(
            f"Forecast: medians and {100 * level:g}% intervals of {futures.draws} draws",
            table,
            (*futures.notes, *unreachable_notes(table)),
            {
                name: pd.DataFrame(paths[name], columns=index).rename_axis("draw")
                for name in futures.quantities
            },
            futures.fit.data.ages,
            {name: path for name, path in paths.items() if path.ndim == 3},
        )

    def numbers(self, quantile: float = 0.5) -> pd.DataFrame:
        """Numbers on 1 January by year and age: the median over the draws, or another quantile."""
        return self._by_age("numbers", quantile)

    def fishing_mortality(self, quantile: float = 0.5) -> pd.DataFrame:
        """F per year, over all fleets, by year and age."""
        return self._by_age("fishing_mortality", quantile)

    def catch_at_age(self, quantile: float = 0.5) -> pd.DataFrame:
        """Numbers caught, discards included, by year and age."""
        return self._by_age("catch_at_age", quantile)

    def _by_age(self, name: str, quantile: float) -> pd.DataFrame:
        if amount(quantile, "quantile") > 1:
            raise InputError(f"quantile is a share, such as 0.975, not {quantile!r}.")
        values = np.quantile(self._at_age[name], quantile, axis=0)
        return pd.DataFrame(values, self.table.index, pd.Index(self._ages, name="age"))


def forecast(
    source: Fit | Sampled,
    *,
    years: int | None = None,
    fbar: ByYear = None,
    f_scale: ByYear = None,
    catch: ByYear = None,
    landings: ByYear = None,
    next_ssb: ByYear = None,
    rule: HockeyStick | Mapping[int, HockeyStick] | None = None,
    median: bool = False,
    f_noise: bool = False,
    base_year: int | None = None,
    recruitment: str | float | None = None,
    recruitment_years: Window | None = None,
    selectivity_years: Window = 3,
    biology_years: Window = 3,
    assume: Assumed = None,
    draws: int = 1000,
    seed: int = 0,
    level: float = 0.95,
) -> Forecast:
    """Project a fit or a posterior forward, from joint draws of its parameters and states.

    Each target is `{year: value}`, or one value for every year that has no other. A year with no
    target keeps the Fbar of the year before. The table has the median and interval of
    `recruitment`, `ssb`, `fbar`, `catch` and `tsb` (total biomass), and for a stock with a landed
    fraction those of `landings`, `discards`, `fbar_landings` and `fbar_discards`. So that the
    table adds up, the middle value of discards is what they add to the median landings. The
    result's `numbers()`, `fishing_mortality()` and `catch_at_age()` are by year and age.

    Args:
        years: how many years. By default three, or up to the year after the last target.
        fbar: Fbar; SAM's `fval`.
        f_scale: a multiple of each draw's status quo Fbar, that of the last year with a catch.
        catch: the total catch in weight, discards included; SAM's `catchval.exact`, or with
            `median` its `catchval`.
        landings: the weight landed; SAM's `landval`.
        next_ssb: the median SSB of the following year. Where some fishing precedes spawning, this
            year's F is taken to continue.
        rule: a harvest rule, which reads the year's SSB at the previous year's F.
        median: if true, one factor scales the F of every draw so that the median meets the
            target, as in SAM. Otherwise every draw meets it, and `next_ssb` sets one Fbar for all.
        f_noise: whether F at age goes on changing by the model's own process. An assumed
            selectivity stays as it is, and only Fbar changes.
        base_year: the year whose estimated numbers and F the forecast starts from, between the
            last catch and the last survey. It is the table's first row, and sets status quo F. By
            default the numbers are the latest, and F is that of the last year with a catch.
        recruitment: "model" continues the model's process, and is the default where it has one.
            "resample" picks from each draw's own past recruits, and "resample-estimates" from the
            fit's estimates of them, as SAM does. Or give "geometric-mean", or a number.
        recruitment_years: the years to resample or average; the last ten by default. SAM's
            `rec.years`.
        selectivity_years: the years whose mean F at age is the fishing pattern, as a count,
            `(first, last)`, a range or `"2012-2014"`.
        biology_years: the years whose means give weights, landed fractions, maturity and M; SAM's
            `ave.years`.
        assume: values at age in place of those means, under the names "selectivity",
            "stock_weight", "maturity", "natural_mortality", "catch_weight", "landed_fraction",
            "landings_weight" and "discards_weight". Each is a list over all ages, `{age: value}`
            or one number. A year that was observed keeps what was measured in it.
        draws: the number of draws.
        seed: fixes the random numbers.
        level: the share of the draws within each interval.
    """
    normal_quantile(level)
    fit = stock_fit(source, "a forecast", sampled=True)
    recent = Recent.of(fit, selectivity_years, biology_years, assume, base_year)
    given = {"fbar": fbar, "f_scale": f_scale, "catch": catch, "landings": landings}
    targets = schedule(given | {"next_ssb": next_ssb, "rule": rule}, recent.first_forecast, years)
    if base_year is not None:
        targets = {recent.base_year: ASSESSED} | targets
    futures = Futures(
        source,
        fit,
        recent,
        max(targets),
        recruitment=recruitment,
        recruitment_years=recruitment_years,
        median=median,
        f_noise=f_noise,
        draws=draws,
        seed=seed,
    )
    return Forecast.of(futures, targets, level)


def catch_options(
    source: Fit | Sampled,
    *,
    year: int | None = None,
    fbar: Options = None,
    f_scale: Options = None,
    catch: Options = None,
    landings: Options = None,
    next_ssb: Options = None,
    rule: HockeyStick | Sequence[HockeyStick] | Mapping[str, HockeyStick] | None = None,
    interim_catch: ByYear = None,
    ssb_limit: float | None = None,
    f_limit: float | None = None,
    median: bool = False,
    f_noise: bool = False,
    base_year: int | None = None,
    recruitment: str | float | None = None,
    recruitment_years: Window | None = None,
    selectivity_years: Window = 3,
    biology_years: Window = 3,
    assume: Assumed = None,
    draws: int = 1000,
    seed: int = 0,
    level: float = 0.95,
) -> NotedTable:
    """The catch, Fbar, next year's SSB and risks of each option for `year`.

    The targets are those of `forecast`, each as one value, several, or `{label: value}`. With
    none, the options are no fishing, 0.5 to 1.5 times status quo F, and those of F0.1, F40% and
    Fmsy that exist. All rows share their draws and noise. Other options are as in `forecast`.

    The columns are the medians and intervals of `catch`, `fbar`, `next_ssb`, and any `landings`
    and `discards`; `ssb_growth` and `p_ssb_falls`, the median change in SSB as a share and the
    chance that it is negative; the two risks below; and `p_unreachable`.

    Args:
        year: the year advised on; by default the one after the fit's last numbers.
        interim_catch: the catch in forecast years before `year`, which else have status quo F.
        ssb_limit: for `p_ssb_below_limit`; by default the lowest SSB that the fit estimates.
        f_limit: an Fbar, for `p_f_above_limit`; by default F0.1.
    """
    normal_quantile(level)
    fit = stock_fit(source, "a forecast", sampled=True)
    recent = Recent.of(fit, selectivity_years, biology_years, assume, base_year)
    first = recent.first_forecast
    year = recent.last_numbers + 1 if year is None else whole(year, "year", least=first)
    interim = interim_targets({"catch": interim_catch}, first, year)
    given = {"fbar": fbar, "f_scale": f_scale, "catch": catch, "landings": landings}
    options = labelled(given | {"next_ssb": next_ssb, "rule": rule})
    futures = Futures(
        source,
        fit,
        recent,
        year + 1,
        recruitment=recruitment,
        recruitment_years=recruitment_years,
        median=median,
        f_noise=f_noise,
        draws=draws,
        seed=seed,
    )
    notes = [*futures.notes, *(f"Interim year {when}: {aim}." for when, aim in interim.items())]
    levels = levels_of_f(fit, recent) if f_limit is None or not options else {}
    ssb_limit, ssb_note = _ssb_limit(ssb_limit, fit, recent)
    f_limit, f_note = _f_limit(f_limit, levels)

    rows = {}
    for label, target in (options or _usual(levels)).items():
        paths = futures.run(interim | {year: target, year + 1: UNCHANGED})
        ssb, after, f = paths["ssb"][:, -2], paths["ssb"][:, -1], paths["fbar"][:, -2]
        rows[label] = {
            **spread("catch", paths["catch"][:, -2], level),
            **spread("fbar", f, level),
            **spread("next_ssb", after, level),
            "ssb_growth": np.median(after / ssb) - 1,
            "p_ssb_falls": np.mean(after < ssb),
            "p_ssb_below_limit": np.mean(after < ssb_limit),
            "p_f_above_limit": np.mean(f > f_limit) if np.isfinite(f_limit) else np.nan,
            "p_unreachable": np.mean(paths["unreachable"][:, -2]),
        }
        for name in ("landings", "discards") * recent.splits(fit.data):
            rows[label] |= spread(name, paths[name][:, -2], level)
        if "discards" in rows[label]:
            rows[label]["discards"] = added_by_discards(paths)["discards"][-2]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("option")
    if missed := paths["unreachable"][:, :-2].any(axis=1).mean():
        notes.append(f"The interim catch is unreachable in {missed:.1%} of draws.")
    title = (
        f"Catch options for {year}, with SSB in {year + 1}: "
        f"medians and {100 * level:g}% intervals of {futures.draws} draws"
    )
    return NotedTable(title, table, (*notes, ssb_note, f_note, *unreachable_notes(table)))


def interim_targets(given: Mapping[str, ByYear], first: int, year: int) -> dict[int, Target]:
    """The targets of the forecast years before `year`."""
    if year > first:
        return schedule(given, first, year - first)
    if named := [kind for kind, option in given.items() if option is not None]:
        raise InputError(
            f"{year} is the first year of the forecast, so there is no interim year. "
            f"Drop interim_{named[0]}, or give year={year + 1}."
        )
    return {}


def added_by_discards(paths: Paths) -> Paths:
    """What discards add to the median landings and their Fbar, by year, so that tables add up."""
    found = {}
    for prefix in ("", "fbar_"):
        landed, discarded = paths[f"{prefix}landings"], paths[f"{prefix}discards"]
        found[f"{prefix}discards"] = np.median(landed + discarded, 0) - np.median(landed, 0)
    return found


def unreachable_notes(table: pd.DataFrame) -> list[str]:
    """A note on the rows whose target some draws could not meet."""
    missed = table.index[table["p_unreachable"] > 0]
    note = (
        f"The target is unreachable in some or all draws of: {listing(missed)}. Those draws take "
        f"the nearest Fbar from 0 to {MAX_F:g}; p_unreachable is their share."
    )
    return [note] if len(missed) else []


def _usual(levels: Mapping[str, float]) -> dict[str, Target]:
    scaled = [Target("f_scale", scale) for scale in (0.5, 0.75, 1.0, 1.25, 1.5)]
    return {
        "no fishing": Target("fbar", 0.0),
        **{str(target): target for target in scaled},
        **{name: Target("fbar", f) for name, f in levels.items()},
    }


def _ssb_limit(given: float | None, fit: Fit, recent: Recent) -> tuple[float, str]:
    if given is not None:
        limit = amount(given, "ssb_limit")
        return limit, f"The SSB limit is {limit:g}."
    ssb = fit.summary()["ssb"].loc[: recent.last_numbers]
    return ssb.min(), (
        f"The SSB limit is the lowest estimated SSB, {ssb.min():.6g} in {ssb.idxmin()}. "
        "Give ssb_limit for an agreed one."
    )


def _f_limit(given: float | None, levels: Mapping[str, float]) -> tuple[float, str]:
    if given is not None:
        limit = amount(given, "f_limit")
        return limit, f"The F limit is {limit:g}."
    if "F0.1" not in levels:
        return np.nan, "F0.1 does not exist, so p_f_above_limit is empty. Give f_limit."
    return levels["F0.1"], f"The F limit is F0.1, {levels['F0.1']:.3g}. Give f_limit for another."
