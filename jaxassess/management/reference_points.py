"""Per-recruit curves and reference points, with standard errors."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxassess.arguments import amounts, normal_quantile
from jaxassess.data.arrays import has_ssb, require_ssb
from jaxassess.dynamics.roots import MAX_F
from jaxassess.errors import InputError, choose, spans
from jaxassess.management import equilibrium
from jaxassess.management.equilibrium import MSY_NAMES, Found, PerRecruit, Points, spr_name
from jaxassess.management.projection import habits
from jaxassess.management.recent import Assumed, Recent
from jaxassess.management.stock_recruit import CURVES
from jaxassess.management.years import Window, paired_years, recruit_years, rows, stock_fit
from jaxassess.models.fit import Fit
from jaxassess.noted import NotedTable

YIELDS = {
    "landings": "Yield means landings: discards die, but do not count.",
    "catch": "Yield means the total catch, discards included.",
}


def per_recruit(
    fit: Fit,
    fbar: float | Sequence[float] | None = None,
    *,
    selectivity_years: Window = 3,
    biology_years: Window = 3,
    assume: Assumed = None,
    level: float = 0.95,
) -> NotedTable:
    """Yield per recruit, SSB per recruit and SPR at each `fbar` (by default 0 to 1.5).

    Yield means landings. A stock with a landed fraction also gets `catch_per_recruit` and
    `discards_per_recruit`. The windows, `assume` and `level` are those of `forecast`.
    """
    z = normal_quantile(level)
    levels = np.arange(61) / 40 if fbar is None else amounts(fbar, "fbar")
    recent, notes = basis(fit, selectivity_years, biology_years, assume)
    estimates, errors = fit.derived(PerRecruit(fit.posed_model, recent, tuple(levels.tolist())))
    table = pd.DataFrame(index=pd.Index(levels, name="fbar"))
    parts = ("catch_per_recruit", "discards_per_recruit") * recent.splits(fit.data)
    notes += [YIELDS["landings"]] * bool(parts)
    for name in ("yield_per_recruit", "ssb_per_recruit", "spr", *parts):
        columns = _with_interval(estimates.get(name, np.nan), errors.get(name, np.nan), z)
        for suffix, column in zip(("", "_se", "_lower", "_upper"), columns):
            table[name + suffix] = column
    if not has_ssb(fit.data):
        notes.append("SSB per recruit is empty: the stock lacks stock weights or maturity.")
    return NotedTable(f"Per recruit, with {100 * level:g}% intervals", table, tuple(notes))


def reference_points(
    fit: Fit,
    *,
    spr: float | Sequence[float] = (0.3, 0.4),
    curve: str | None = None,
    recruitment_years: Window | None = None,
    yield_from: str = "landings",
    selectivity_years: Window = 3,
    biology_years: Window = 3,
    assume: Assumed = None,
    level: float = 0.95,
) -> NotedTable:
    """F0.1, Fmax, F at each share `spr` of unfished SSB per recruit, and MSY. Each F is an Fbar.

    At `F0.1` the slope of yield per recruit is a tenth of that at F = 0, and at `Fmax` it is zero.
    `Fmsy`, `MSY` and `SSBmsy` are the equilibrium of greatest yield, and `SSB0` the unfished one.

    A point that does not exist has no estimate, and its `status` says why: yield still rises at
    Fbar = 5; or the curve is lacking, undetermined, or has no unfished equilibrium within 1000
    times the mean recruitment. The windows, `assume` and `level` are those of `forecast`.

    Args:
        spr: the shares of the unfished SSB per recruit, such as 0.4 for F40%.
        curve: "ricker" or "beverton-holt", to be fitted to the estimated SSB and log recruits by
            least squares. By default MSY uses the model's own curve, if it has one.
        recruitment_years: the years of the recruits that `curve` is fitted to; by default all.
        yield_from: what F0.1, Fmax and MSY count as yield: "landings", or the total "catch". They
            are the same for a stock with no landed fraction.
    """
    z = normal_quantile(level)
    shares = tuple(dict.fromkeys(amounts(spr, "spr").tolist()))
    if not all(0 < share < 1 for share in shares):
        raise InputError(f"spr takes shares between 0 and 1, such as 0.4, not {spr!r}.")
    recent, notes = basis(fit, selectivity_years, biology_years, assume)
    yield_from = choose("yield_from", yield_from, YIELDS)
    notes += [YIELDS[yield_from]] * recent.splits(fit.data)
    points = _points(fit, recent, shares, curve, recruitment_years, yield_from)
    found, errors = fit.derived(points)
    variances = {name: error.value**2 for name, error in errors.items()}
    if curve is not None:
        fitted, added = equilibrium.curve_variances(points, *fit.point)
        variances |= {name: variances[name] + float(added[name]) for name in added}
        if fitted.found:
            alpha, beta = np.exp(fitted.log_parameters)
            notes.append(
                f"The {points.curve} curve (alpha {alpha:.4g}, beta {beta:.4g}) is fitted to the "
                f"estimated recruits of {spans(points.recruit_years)}."
            )

    table: dict[str, tuple[float | str, ...]] = {}
    for name in ("F0.1", "Fmax", *map(spr_name, shares), *MSY_NAMES):
        if name in found and found[name].exists:
            row = _with_interval(found[name].value, np.sqrt(variances[name]), z)
            table[name] = (*map(float, row), "ok")
        else:
            table[name] = (*[np.nan] * 4, f"does not exist: {_reason(name, found, points, fit)}")
    if table["SSB0"][-1] == "ok":
        notes.append("MSY and SSB0 are equilibria with no noise, at median recruitment.")
        notes += _extrapolation(fit, float(table["SSBmsy"][0]), recent)
    columns = ["estimate", "se", "lower", "upper", "status"]
    frame = pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("name")
    return NotedTable(f"Reference points, with {100 * level:g}% intervals", frame, tuple(notes))


def levels_of_f(fit: Fit, recent: Recent) -> dict[str, float]:
    """Those of F0.1, F40% and the model's own Fmsy that exist, at the estimates."""
    if _immortal(fit, recent):
        return {}
    points = _points(fit, recent, (0.4,))
    found = equilibrium.evaluate(points, *fit.point)
    names = [name for name in ("F0.1", "F40%", "Fmsy") if name in found]
    return {name: float(found[name].value) for name in names if float(found[name].exists)}


def basis(
    fit: Fit, selectivity: Window, biology: Window, assume: Assumed
) -> tuple[Recent, list[str]]:
    """The recent years on which an equilibrium can rest, and notes on them."""
    stock_fit(fit, "reference points")
    recent = Recent.of(fit, selectivity, biology, assume)
    if _immortal(fit, recent):
        raise InputError(
            "Natural mortality in the plus group is not above zero, so an unfished recruit lives "
            "for ever and has no per-recruit sums. Give the oldest age a positive M."
        )
    return recent, [recent.fbar_note(), *recent.notes(fit.data)]


def _immortal(fit: Fit, recent: Recent) -> bool:
    natural = fit.trajectory.natural_mortality[rows(recent.biology_years, fit.data)].mean(axis=0)
    return fit.data.plus_group and not recent.assumed.get("natural_mortality", natural)[-1] > 0


def _points(
    fit: Fit,
    recent: Recent,
    spr: tuple[float, ...],
    curve: str | None = None,
    years: Window | None = None,
    yield_from: str = "landings",
) -> Points:
    model, last = fit.posed_model, recent.last_numbers
    if curve is None:
        if years is not None:
            raise InputError("recruitment_years are for fitting a curve. Give curve too.")
        found = habits(fit)
        own = "model" if found.recruits and not found.wanders else None
        span = recruit_years(fit, len(fit.data.years), last)
        return Points(model, recent, spr, own, span, yield_from)
    curve = choose("curve", curve, CURVES)
    require_ssb(fit.data, "A stock-recruit curve")
    return Points(model, recent, spr, curve, paired_years(fit, years, last), yield_from)


def _reason(name: str, found: Mapping[str, Found], points: Points, fit: Fit) -> str:
    """Why the point `name` does not exist."""
    end = f"at Fbar = {MAX_F:g}"
    if name in ("F0.1", "Fmax"):
        return f"yield per recruit still rises {'steeply ' * (name == 'F0.1')}{end}"
    if not has_ssb(fit.data):
        return "the stock lacks stock weights or maturity"
    if name not in MSY_NAMES:
        return f"SSB per recruit is still above that share {end}"
    if points.curve is None:
        return "the model has no stock-recruit curve; give curve='ricker' or 'beverton-holt'"
    if found["SSB0"].exists:
        return f"equilibrium yield still rises {end}"
    if points.curve == "model":
        return "unfished, the model's recruitment dies out, wanders or grows without limit"
    return "the estimated recruits give no curve with both a slope at low SSB and an equilibrium"


def _extrapolation(fit: Fit, ssb_msy: float, recent: Recent) -> list[str]:
    ssb = fit.trajectory.ssb(fit.data)[: recent.last_numbers + 1 - fit.data.years.start]
    if not ssb_msy > np.nanmax(ssb):
        return []
    return [f"SSBmsy is above every estimated SSB (at most {np.nanmax(ssb):.6g}): it extrapolates."]


def _with_interval(estimate: np.ndarray, se: np.ndarray, z: float) -> tuple[np.ndarray, ...]:
    """The estimate, its standard error, and an interval that is symmetric in logs."""
    with np.errstate(over="ignore"):
        factor = np.exp(z * se / np.where(estimate > 0, estimate, 1.0))
    return estimate, se, estimate / factor, estimate * factor
