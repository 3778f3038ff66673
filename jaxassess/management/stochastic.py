"""Reference points from long stochastic projections, by the method of ICES's EqSim."""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from jaxassess.arguments import amount, amounts, whole
from jaxassess.arrays import Array, Values
from jaxassess.errors import InputError, Problems, spans
from jaxassess.management import long_run
from jaxassess.management.long_run import LongRun
from jaxassess.management.projection import habits
from jaxassess.management.recent import Assumed, Recent
from jaxassess.management.reference_points import YIELDS, basis
from jaxassess.management.stock_recruit import SHAPES, Bootstrap, bootstrap
from jaxassess.management.years import Window, flag
from jaxassess.models.fit import Fit
from jaxassess.noted import NotedTable

NEAR_MSY = 0.95  # the share of the greatest yield that bounds the range of Fmsy
Z_PA = 1.645  # leaves a 5% chance
_GROUPS = 10  # of draws, whose separate answers give the Monte Carlo errors
_PILOT = 4 * np.linspace(0, 1, 61) ** 2
_QUANTITIES = ("landings", "catch", "ssb", "recruitment")


@dataclass(frozen=True, eq=False, repr=False)
class StochasticPoints(NotedTable):
    """The reference points, with what they were read from.

    `equilibria` has the medians and 90% intervals of landings, catch, SSB and recruitment by F,
    and the `risk` that SSB is below Blim; `with_rule` is the same under the advice rule. `curves`
    describes each stock-recruit curve, and `recruitment` holds the pairs and every draw's curve.
    """

    fit: Fit
    blim: float
    btrigger: float
    equilibria: pd.DataFrame
    with_rule: pd.DataFrame
    curves: pd.DataFrame
    recruitment: Bootstrap


def stochastic_reference_points(
    fit: Fit,
    *,
    blim: float,
    btrigger: float | None = None,
    curves: str | Sequence[str] = SHAPES,
    breakpoint: float | None = None,
    recruitment_years: Window | None = None,
    autocorrelation: float | None = None,
    f_sd: float = 0.212,
    f_autocorrelation: float = 0.423,
    ssb_sd: float | None = None,
    selectivity_years: Window = 5,
    biology_years: Window = 5,
    resample_years: bool = True,
    assume: Assumed = None,
    survival_noise: bool = False,
    noise: bool = True,
    fbar: Sequence[float] | None = None,
    years: int = 200,
    draws: int = 1000,
    seed: int = 0,
) -> StochasticPoints:
    """Fmsy, its range, Fp05, Flim and Bpa from long projections with noise, as EqSim finds them.

    Each draw has its own stock-recruit curve, fitted to a bootstrap sample of the estimated pairs,
    and is projected at each F. The table has each point's `estimate`, its Monte Carlo standard
    error `mc_error`, and a `status` that says why any point was not found. Its rows are:

    - `Fmsy`, which gives the greatest median landings, and `Fmsy_lower` and `Fmsy_upper`, which
      give 95% of them. `MSY` and `SSBmsy` are the medians at Fmsy. `Fmsy_catch` counts discards.
    - `Fp05`, which gives a 5% chance of SSB below Blim, and `Fp05_rule`, which does so when the
      advice rule lowers F below Btrigger.
    - `Flim`, which gives a 50% chance, with no error in F and no rule.
    - `Bpa`, which is Blim × exp(1.645 × `ssb_sd`).

    Args:
        blim: the SSB below which recruitment is impaired.
        btrigger: the advice rule's trigger; by default Bpa.
        curves: any of "ricker", "beverton-holt" and "segmented". A sample keeps the most likely.
        breakpoint: fixes the SSB at which the segmented curve levels off, as at Blim.
        recruitment_years: the years of the recruits that the curves are fitted to, which come
            after their spawning years by the youngest age. By default, all up to the last catch.
        autocorrelation: of the noise in log recruitment; by default that of each curve's residuals.
        f_sd: the standard deviation of the yearly shocks to the error in log F; EqSim's `Fcv`.
        f_autocorrelation: of that error; EqSim's `Fphi`. Both defaults are ICES's.
        ssb_sd: for Bpa; by default the fit's standard error of the last log SSB.
        selectivity_years, biology_years, assume: as in `forecast`.
        resample_years: whether each year takes its selectivity and biology from a random year of
            those windows, or their means.
        survival_noise: whether to add the model's process noise in survival, which EqSim omits.
        noise: false turns off all chance, the bootstrap too, which leaves the deterministic points.
        fbar: the levels of F to scan. By default 61, from zero to well beyond Flim.
        years: the length of each projection. Its last quarter counts as the equilibrium.
        draws: the number of bootstrap samples, each with one projection at each F.
        seed: fixes the random numbers.
    """
    recent, notes = basis(fit, selectivity_years, biology_years, assume)
    with Problems() as problems:
        for name, value in {"blim": blim, "btrigger": btrigger}.items():
            if (value is not None or name == "blim") and problems.attempt(amount, value, name) == 0:
                problems.add(f"{name} is 0. Give an SSB above zero.")
        problems.attempt(amount, f_sd, "f_sd")
        problems.attempt(amount, 0 if ssb_sd is None else ssb_sd, "ssb_sd")
        problems.attempt(_correlation, f_autocorrelation, "f_autocorrelation")
        problems.attempt(_correlation, autocorrelation or 0, "autocorrelation")
        problems.attempt(whole, years, "years", 8)
        problems.attempt(whole, draws, "draws", 2 * _GROUPS)
        problems.attempt(whole, seed, "seed", 0)
        problems.attempt(flag, noise, "noise")
        problems.attempt(flag, resample_years, "resample_years")
        if problems.attempt(flag, survival_noise, "survival_noise") and not noise:
            problems.add("noise=False leaves no survival_noise. Drop one.")
        if fbar is not None and len(np.unique(amounts(fbar, "fbar"))) < 3:
            problems.add("fbar is the grid to scan. Give three or more levels of F.")
    draws, resample_years = draws if noise else 1, resample_years and noise
    recruitment = bootstrap(
        fit, curves, recruitment_years, draws, seed if noise else None, breakpoint
    )
    changes = {} if noise else {"sd": np.zeros(1)}
    if autocorrelation is not None:
        changes["autocorrelation"] = np.full(draws, float(autocorrelation))
    recruitment = recruitment._replace(curves=dataclasses.replace(recruitment.curves, **changes))
    error = f_sd * noise, f_autocorrelation
    run = prepare(fit, recent, recruitment, resample_years, error, survival_noise, years, seed)

    bpa, bpa_note = _bpa(fit, recent, blim, ssb_sd)
    trigger = bpa if btrigger is None else float(btrigger)
    grid = _grid(run, blim) if fbar is None else np.unique(amounts(fbar, "fbar"))
    scans = run.scan(grid, trigger)
    with_rule = _equilibria(scans, grid, blim)
    scans = {"ruled": scans["ssb"]}  # the rest is large, and no longer needed
    scans["exact"] = run.scan(grid, f_error=False)["ssb"]
    scans |= run.scan(grid)
    equilibria, table = _equilibria(scans, grid, blim), _table(scans, grid, blim)
    table.loc["Bpa"] = bpa, 0.0, "ok"
    if not recent.splits(fit.data):
        table = table.drop("Fmsy_catch")

    if resample_years:
        notes = [note.replace("the means of", "drawn each year from") for note in notes]
        notes = [note.replace("the mean F at age of", "drawn each year from") for note in notes]
    notes += [YIELDS["landings"]] * recent.splits(fit.data)
    described = _describe(recruitment)
    shares = ", ".join(f"{name} {share:.0%}" for name, share in described["share"].items())
    notes.append(f"The curves are fitted to the recruits of {spans(recruitment.years)}: {shares}.")
    notes += _noise_notes(fit, run, noise, error)
    notes += [
        bpa_note,
        f"Blim is {blim:g}, and Btrigger {'Bpa, ' * (btrigger is None)}{trigger:g}.",
    ]
    doubts = _doubts(recruitment, table["estimate"])
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return StochasticPoints(
        f"Stochastic reference points, from the last {run.kept} of {years} years in {draws} draws",
        table,
        (*(f"Warning: {doubt}" for doubt in doubts), *notes, *_caps(table["estimate"])),
        fit,
        float(blim),
        trigger,
        equilibria,
        with_rule,
        described,
        recruitment,
    )


def prepare(
    fit: Fit,
    recent: Recent,
    recruitment: Bootstrap,
    resample_years: bool,
    f_error: tuple[float, float],
    survival_noise: bool,
    years: int,
    seed: int,
) -> LongRun:
    """Draw all that the scans share. `f_error` is the sd of its shocks, and its autocorrelation."""
    model, at = fit.posed_model, fit.point
    key, curves = jax.random.PRNGKey(seed), recruitment.curves
    conditions = jax.device_get(long_run.possible_conditions(model, recent, resample_years, *at))
    if fit.data.plus_group and not (conditions.natural_mortality[-1] > 0).all():
        raise InputError(
            "Natural mortality in the plus group is not above zero in every year of "
            f"{spans(recent.biology_years)}. Give other biology_years, or resample_years=False."
        )
    possible = conditions.maturity.shape[1]
    chance = long_run.draw_chance(key, curves, possible, years, *np.array(f_error, float))
    if survival_noise:
        key = jax.random.fold_in(key, 3)  # after the three of `draw_chance`
        factors = long_run.draw_survival(model, recent, key, years, len(curves.sd), *at)
        if np.allclose(factors, 1, rtol=1e-12, atol=0):
            raise InputError(
                f"{model.label} has no process noise in survival. Drop survival_noise."
            )
        chance = chance._replace(survival=factors)
    first, early = np.asarray(recruitment.recruits.mean()), bool(conditions.f_before_spawning.any())
    lag = fit.data.ages.start
    return LongRun(conditions, curves, jax.device_get(chance), first, lag, years // 4, early)


def _correlation(given: float, name: str) -> None:
    if not abs(amount(given, name, -np.inf)) < 1:
        raise InputError(f"{name} should lie between -1 and 1, not at {given!r}.")


def _grid(run: LongRun, blim: float) -> np.ndarray:
    """Even levels of F that reach beyond every point, as a first, wide scan places them."""
    found = run.scan(_PILOT, f_error=False)
    landings, ssb = (_quantile(found[name], 0.5) for name in ("landings", "ssb"))
    flim = _falls_to(_PILOT, ssb, blim) if ssb[0] > blim else 0.0
    top = 1.5 * np.max(np.nan_to_num([flim, _peak(_PILOT, landings)[2]], nan=_PILOT[-1] / 2))
    step = float(f"{top / (len(_PILOT) - 1):.2g}")
    return np.round(step * np.arange(len(_PILOT)), 10)


def _quantile(values: Array, share: float | Sequence[float]) -> np.ndarray:
    """Over the years and draws of `[year, F, draw]`."""
    by_f = np.sort(values.swapaxes(0, 1).reshape(values.shape[1], -1))  # faster than selecting
    return by_f.T[np.rint(np.multiply(share, by_f.shape[1] - 1)).astype(int)]


def _equilibria(found: Values, grid: np.ndarray, blim: float) -> pd.DataFrame:
    columns: Values = {}
    for name in _QUANTITIES:
        ends = _quantile(found[name], [0.5, 0.05, 0.95])
        columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), ends))
    columns["risk"] = np.mean(found["ssb"] < blim, axis=(0, 2))
    return pd.DataFrame(columns, pd.Index(grid, name="fbar"))


def _table(scans: Values, grid: np.ndarray, blim: float) -> pd.DataFrame:
    """The points from all draws, and their standard errors from the scatter of groups of draws."""

    def points(draws: slice) -> dict[str, float]:
        def level(name: str, share: float = 0.5) -> np.ndarray:
            return _quantile(scans[name][..., draws], share)

        fmsy, lower, upper, msy = _peak(grid, level("landings"))
        return {
            "Fmsy": fmsy,
            "Fmsy_lower": lower,
            "Fmsy_upper": upper,
            "Fmsy_catch": _peak(grid, level("catch"))[0],
            "MSY": msy,
            "SSBmsy": float(np.interp(fmsy, grid, level("ssb"))),
            "Fp05": _falls_to(grid, level("ssb", 0.05), blim),
            "Fp05_rule": _falls_to(grid, level("ruled", 0.05), blim),
            "Flim": _falls_to(grid, level("exact"), blim),
        }

    table = pd.Series(points(slice(None))).to_frame("estimate").rename_axis("name")
    table["mc_error"] = 0.0
    if scans["ssb"].shape[-1] > 1:
        groups = pd.DataFrame([points(slice(first, None, _GROUPS)) for first in range(_GROUPS)])
        table["mc_error"] = groups.std() / np.sqrt(_GROUPS)
    table["status"] = "ok"
    risky = {"Fp05": ("ssb", 0.05), "Fp05_rule": ("ruled", 0.05), "Flim": ("exact", 0.5)}
    for name in table.index[table["estimate"].isna()]:
        why = f"it lies outside the scan of {grid[0]:g} to {grid[-1]:g}; give a wider fbar"
        if name in risky and np.mean(scans[risky[name][0]][:, 0] < blim) > risky[name][1]:
            why = f"SSB is below Blim more often than that even at Fbar = {grid[0]:g}"
        table.loc[name, ["mc_error", "status"]] = np.nan, f"not found: {why}"
    return table


def _falls_to(grid: np.ndarray, values: np.ndarray, level: float) -> float:
    """The first F at which `values` fall to `level`; NaN if they start below it or stay above."""
    first = int(np.argmax(values < level))
    if first == 0:
        return np.nan
    return float(np.interp(level, values[[first, first - 1]], grid[[first, first - 1]]))


def _peak(grid: np.ndarray, values: np.ndarray) -> tuple[float, float, float, float]:
    """The F of the greatest of `values`, the lowest and highest F near it, and that value."""
    best = int(np.argmax(values))
    if best in (0, len(grid) - 1):
        return np.nan, np.nan, np.nan, np.nan
    f, top, around = grid[best], values[best], slice(best - 1, best + 2)
    if values[best + 1] > NEAR_MSY * top:  # a smooth top, not the edge of a collapse
        parabola = np.polyfit(grid[around] - f, values[around], 2)
        shift = -parabola[1] / (2 * parabola[0])
        f, top = f + shift, np.polyval(parabola, shift)
    lower = _falls_to(grid[best::-1], values[best::-1], NEAR_MSY * top)
    return f, lower, _falls_to(grid[best:], values[best:], NEAR_MSY * top), top


def _bpa(fit: Fit, recent: Recent, blim: float, given: float | None) -> tuple[float, str]:
    if given is not None:
        return blim * np.exp(Z_PA * given), f"Bpa allows for an sd of {given:g} in log SSB."
    year = fit.summary()["ssb"].loc[: recent.last_numbers].last_valid_index()
    sd = fit.log_errors().at[year, "ssb"]
    if not sd > 0:
        return blim * np.exp(Z_PA * 0.2), (
            "The fit gives SSB no standard error, so Bpa allows for ICES's default of 0.2. "
            "Give ssb_sd for another."
        )
    return blim * np.exp(Z_PA * sd), (
        f"Bpa allows for the standard error of log SSB in {year}, {sd:.3f}."
        + " Where that is too small to be believed, ICES uses ssb_sd=0.2." * bool(sd < 0.2)
    )


def _describe(recruitment: Bootstrap) -> pd.DataFrame:
    """Each curve's fit to all the pairs, and the share of the draws that took that shape."""
    rows = {
        name: {
            "share": np.mean(recruitment.curves.shape == SHAPES.index(name)),
            "alpha": curve.alpha,
            "beta": curve.ricker + curve.beverton_holt or np.nan,
            "breakpoint": curve.breakpoint if name == "segmented" else np.nan,
            "sd": curve.sd,
            "autocorrelation": curve.autocorrelation,
        }
        for name, curve in recruitment.fits.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("curve")


def _noise_notes(fit: Fit, run: LongRun, noise: bool, f_error: tuple[float, float]) -> list[str]:
    if not noise:
        return ["There is no noise, so these are the deterministic points."]
    notes = ["The error in log F has shocks of sd {:g} and autocorrelation {:g}.".format(*f_error)]
    if run.chance.survival is not None:
        notes.append("Survival has the model's own process noise.")
    elif habits(fit).noisy:
        notes.append(
            "As in EqSim, the model's process noise in survival is left out, which understates "
            "risk. survival_noise=True includes it."
        )
    return notes


def _doubts(recruitment: Bootstrap, points: pd.Series) -> list[str]:
    """Where the points rest on a part of the curve that no data inform."""
    ssb, doubts = recruitment.ssb, []
    low, high = ssb.min() * (1 + 1e-4), ssb.max() * (1 - 1e-4)
    segmented = recruitment.fits.get("segmented")
    share = np.mean(recruitment.curves.shape == SHAPES.index("segmented"))
    if segmented is not None and share and not low < segmented.breakpoint < high:
        end = "below the lowest" if segmented.breakpoint <= low else "beyond the highest"
        doubts.append(
            f"The breakpoint, {segmented.breakpoint:.6g}, lies at or {end} SSB in the data "
            f"({ssb.min():.6g} to {ssb.max():.6g}), so they do not determine it, and {share:.0%} "
            "of the draws use that curve. Try other recruitment_years, or fix a breakpoint."
        )
    if points["SSBmsy"] > 10 * high:
        doubts.append(
            f"SSBmsy is over ten times the highest SSB in the data, {ssb.max():.6g}: the pairs "
            "show too little density dependence for these curves. Try curves='segmented'."
        )
    return doubts


def _caps(points: pd.Series) -> list[str]:
    capped = [name for name in ("Fmsy", "Fmsy_upper") if points[name] > points["Fp05_rule"]]
    return [f"ICES would lower {' and '.join(capped)} to Fp05_rule."] * bool(capped)
