"""`evaluate_strategy`: check the options, and set up the true stock and its managers."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxassess.arguments import amount, whole
from jaxassess.arrays import Values
from jaxassess.data.arrays import StockData, require_ssb
from jaxassess.data.spelled import age_range, shown
from jaxassess.errors import InputError, Problems, choose, listing, require_choice, spans
from jaxassess.files import require_replaceable
from jaxassess.inference.fit import fit as fit_model
from jaxassess.inference.result import require_converged
from jaxassess.management.projection import onward_notes
from jaxassess.management.recent import Recent
from jaxassess.management.stochastic import StochasticPoints
from jaxassess.management.stock_recruit import SHAPES
from jaxassess.management.strategy.assessor import Assessor
from jaxassess.management.strategy.loop import Evaluation, Loop, Management
from jaxassess.management.strategy.result import FILES, Strategy, alone, summarise
from jaxassess.management.strategy.rules import Limits, RuleFunction, candidates
from jaxassess.management.strategy.truths import spelt, truths
from jaxassess.management.strategy.world import CATCHES, World, lengthened, samplings
from jaxassess.management.years import Sampled, Window, flag, stock_fit, window, years_with_numbers
from jaxassess.models.fit import Fit
from jaxassess.models.model import Model
from jaxassess.models.template import StockTemplate, fitted_series
from jaxassess.studies.runner import Runner
from jaxassess.studies.store import digest

ASSESSMENTS = {
    "full": "refitted every year",
    "shortcut": "the true stock with an error, and no lag",
    "perfect": "the true stock, with no lag",
}


def evaluate_strategy(
    fit: Fit | Sampled,
    rule: RuleFunction | Mapping[str, RuleFunction],
    *,
    blim: float,
    years: int = 20,
    replicates: int = 1000,
    assessment: str = "full",
    estimator: Model | Fit | None = None,
    search: Mapping[str, Sequence[float]] | None = None,
    lag: int = 2,
    last_tac: float | None = None,
    tac_change: float | tuple[float, float] | None = None,
    tac_change_above: float | None = None,
    fallback: float = 1.0,
    overshoot: float = 0.0,
    implementation_sd: float = 0.0,
    max_fbar: float = 2.0,
    shortcut_sd: float | None = None,
    shortcut_autocorrelation: float | None = None,
    recruitment: str | Sequence[str] | StochasticPoints = SHAPES,
    recruitment_years: Window | None = None,
    selectivity_years: Window = 5,
    biology_years: Window = 5,
    uncertainty: bool = True,
    m_scale: float = 1.0,
    catchability_drift: float | Mapping[str, float] = 0.0,
    reported: float = 1.0,
    periods: Mapping[str, tuple[int, int]] | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    backend: str = "auto",
    workers: int | None = None,
    cluster: object = None,
    chunk_size: int | None = None,
) -> Strategy:
    """Test a harvest rule against a simulated stock that is assessed anew in every year.

    Each replicate takes a draw of `fit`, or of a posterior, as the true stock. Every year it is
    sampled, assessed and forecast; the rule sets a TAC on the total catch; and that is fished. All
    rules and kinds of assessment meet the same random numbers.

    The question:

    - `rule`: a `HockeyStick`, a `ConstantF`, any JAX function, or a dict of them by name. A
      function returns an Fbar, or `{"catch": weight}`. It names its arguments from `year`, `ssb`,
      `biomass`, `numbers`, `last_fbar`, `last_tac` and `catch_at` (the catch at an Fbar), all as
      forecast for the year of the TAC; or it takes one argument that has these as attributes.
    - `search`: values of the rule's parameters by name. Every combination is evaluated, and the
      result's `best()` gives the most landings at 5% risk.
    - `blim`: the SSB below which the stock is at risk.
    - `years`, `replicates`: how many TACs are set in a row, and in how many futures.
    - `periods`: first and last years by name. By default "short" is the first five years,
      "medium" the next five and "long" the rest.

    The managers:

    - `assessment`: "full" refits the `estimator`. "perfect" knows the stock in the year of the
      TAC. "shortcut" knows it but for a lognormal AR(1) error, whose stationary `shortcut_sd` and
      `shortcut_autocorrelation` are 0.234 and 0.423 by default, as in ICES's error in F.
    - `estimator`: a model, or a fit to the same years and ages, perhaps with other biology. By
      default it is the operating model's own fit.
    - `lag`: years from the last catch that an assessment sees to the year of its TAC.
    - `last_tac`: the TAC of the years before the first that the rule sets. By default they are
      fished at the last estimated Fbar.
    - `tac_change`: the most that a TAC may change in a year, as a share, or `(fall, rise)`. With
      `tac_change_above`, it holds only while the forecast SSB is at least that.
    - `fallback`: when an assessment fails, last year's TAC is multiplied by this.
    - `overshoot`, `implementation_sd`: the catch exceeds the TAC by this share on average, with a
      lognormal error. `max_fbar` is the hardest that the fleets can fish.

    The true stock:

    - `recruitment`: curves as in `stochastic_reference_points`, fitted to a bootstrap sample of
      the pairs in each replicate; that function's result, for its own curves; "model" for the
      fitted model's process; or "resample". `recruitment_years` are the recruits that count: by
      default all for curves, and the last 10 for "resample".
    - `selectivity_years`: each year's fishing pattern is that of one of these, picked at random.
      `biology_years` give the mean weights, maturity and M. Each is a number of years or a first
      and a last. The managers' forecasts average over as many.
    - `uncertainty`: false starts every replicate from the estimates themselves.
    - `m_scale`: future M is this many times what it was.
    - `catchability_drift`: the yearly rise in the surveys' catchability, as a share, or by name.
    - `reported`: the share of the future catch that is reported. The assessment knows of none of
      these last three.

    `seed`, `folder`, `backend`, `workers`, `cluster` and `chunk_size` are those of `study`.
    """
    source, fit = fit, stock_fit(fit, "the test of a plan", sampled=True)
    require_ssb(fit.data, "The test of a plan")
    recruitment = spelt(recruitment, recruitment_years)
    with Problems() as problems:
        check = problems.attempt
        runner = check(Runner, backend, workers, cluster, chunk_size)
        rules = check(candidates, rule, search)
        limits = check(Limits.of, tac_change, tac_change_above)
        recent = check(Recent.of, fit, selectivity_years, biology_years, None)
        assessment = check(choose, "assessment", assessment, ASSESSMENTS) or "full"
        for name, count in {"years": years, "replicates": replicates, "lag": lag}.items():
            check(whole, count, name)
        check(whole, seed, "seed", 0)
        above_zero = {"blim": blim, "max_fbar": max_fbar, "m_scale": m_scale, "reported": reported}
        for name, value in above_zero.items():
            if check(amount, value, name) == 0:
                problems.add(f"{name} is 0. Give a number above zero.")
        particular = {
            "estimator": ("full", estimator is not None),
            "catchability_drift": ("full", catchability_drift != 0),
            "reported": ("full", reported != 1),
            "shortcut_sd": ("shortcut", shortcut_sd is not None),
            "shortcut_autocorrelation": ("shortcut", shortcut_autocorrelation is not None),
        }
        for name, (kind, given) in particular.items():
            if given and kind != assessment:
                problems.add(f"Only assessment={kind!r} uses {name}. Change one of them.")
        # Each as it was given, what stands for None, and its least value.
        numbers = {
            "last_tac": (last_tac, np.nan, 0),
            "fallback": (fallback, 1, 0),
            "overshoot": (overshoot, 0, -1),
            "implementation_sd": (implementation_sd, 0, 0),
            "shortcut_sd": (shortcut_sd, 0.234 * (assessment == "shortcut"), 0),
            "shortcut_autocorrelation": (shortcut_autocorrelation, 0.423, -1),
        }
        own = {
            name: usual if value is None else check(amount, value, name, least)
            for name, (value, usual, least) in numbers.items()
        }
        if (own["shortcut_autocorrelation"] or 0) > 1:
            problems.add("shortcut_autocorrelation is above 1. Give a correlation.")
        check(flag, uncertainty, "uncertainty")
        drift = check(_drift, catchability_drift, fit.data)
    assert runner and rules and limits and recent and drift is not None
    simulated = range(recent.last_catch, recent.last_catch + lag + years)
    spans_by_name = _periods(periods, simulated[lag:])
    if folder is not None:
        require_replaceable(Path(folder), FILES)

    own["max_fbar"] = max_fbar
    management = Management(limits, **{name: np.asarray(v, float) for name, v in own.items()})
    draws, notes = truths(
        source, fit, uncertainty, recruitment, recruitment_years, replicates, seed
    )
    kind = str(recruitment) if recruitment in ("model", "resample") else "curves"
    resampled = years_with_numbers(fit, recent.last_numbers)
    if kind == "resample":
        asked = 10 if recruitment_years is None else recruitment_years
        resampled = window(asked, resampled, "recruitment_years")
        notes.append(f"Recruitment is resampled from {spans(resampled)}, whatever the SSB.")
    world = World(
        fit.posed_model,
        fit.data,
        lengthened(fit.data, recent, simulated.stop),
        recent,
        simulated,
        tuple(samplings(fit.data, recent.last_catch).items()),
        tuple(sorted(fitted_series(fit.model, fit.estimates, fit.states, fit.data))),
        kind,
        resampled,
        np.asarray(m_scale, float),
        drift,
        np.asarray(reported, float),
    )
    notes += [
        n.replace("the mean F at age of", "drawn each year from") for n in recent.notes(fit.data)
    ]
    notes += onward_notes(fit, recent, len(simulated))
    assessor, chosen = None, fit
    if assessment == "full":
        chosen, own_recent = _estimator(fit, estimator, world, lag)
        assessor, more = Assessor.of(chosen, own_recent, world, years, runner.batched)
        going = [chosen.data.series[feed.position].name for feed in assessor.feeds]
        notes += [f"{chosen.model.label} gets new values of {listing(going, 20)}.", *more]

    described = {
        "seed": seed,
        "data": digest((fit.data, chosen.data)),
        "operating_model": [fit.model, type(source).__name__, uncertainty],
        "estimator": [assessment, chosen.model, chosen.method],
        "years": [years, lag],
        "management": management._asdict(),
        "recruitment": [
            kind,
            recruitment if isinstance(recruitment, str | tuple) else "given",
            recruitment_years,
        ],
        "true_stock": [selectivity_years, biology_years, m_scale, drift, reported],
    }
    job = Evaluation(
        Loop(world, assessor, management, np.asarray(seed), lag), rules, draws, described
    )
    records = runner.run(job, replicates, folder)
    table = summarise(job, records, spans_by_name, blim)
    if failed := int(records["failed"].sum()):
        notes.insert(
            0,
            f"{failed} of {records.size * years} assessments FAILED or gave no advice. The TAC was "
            f"then {fallback:g} times the last.",
        )
    if capped := int(np.sum(records["fbar"][..., 1:] >= max_fbar)):
        notes.append(
            f"In {capped} simulated years the catch fell short, at max_fbar = {max_fbar:g}."
        )
    notes += [
        f"Risk is the greatest yearly chance that SSB is below {blim:.10g}.",
        recent.fbar_note(),
    ]
    what = f"{len(rules)} rules" if len(rules) > 1 else next(iter(rules))
    title = f"{what} on {fit.stock.name}, {replicates} replicates"
    notes.insert(bool(failed), f"The assessment is {ASSESSMENTS[assessment]}.")
    result = Strategy(
        title, alone(table), tuple(notes), float(blim), job, records, chosen.stock, table
    )
    if folder is not None:
        result.write(folder)
    return result


def _drift(given: float | Mapping[str, float], data: StockData) -> Values:
    """Each survey's yearly factor on catchability."""
    names = [survey.name for survey in data.surveys if survey.kind not in CATCHES]
    if given and not names:
        raise InputError("The fit has no survey whose catchability could drift. Drop the option.")
    named = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in named:
        require_choice("survey in catchability_drift:", name, names)
    return {n: np.asarray(1 + amount(named.get(n, 0), "catchability_drift", -1)) for n in names}


def _periods(given: Mapping[str, tuple[int, int]] | None, years: range) -> dict[str, range]:
    if given is None:
        usual = {"short": years[:5], "medium": years[5:10], "long": years[10:]}
        return {name: own for name, own in usual.items() if own}
    if not (isinstance(given, Mapping) and given):
        raise InputError(
            f"periods takes a first and a last year by name, within {spans(years)}, such as "
            f"{{'all': ({years[0]}, {years[-1]})}}; not {given!r}."
        )
    return {str(name): age_range(span, years, "periods", "years") for name, span in given.items()}


def _estimator(fit: Fit, given: Model | Fit | None, world: World, lag: int) -> tuple[Fit, Recent]:
    """The assessment of the real data, and where it ends."""
    if not isinstance(given, Model | Fit | None):
        raise InputError(f"estimator is a stock's model or fit, not {shown(given)}.")
    chosen = fit_model(given, fit.stock) if isinstance(given, Model) else given or fit
    require_converged(chosen, "the assessments of a closed loop")
    require_ssb(chosen.data, "The estimator")
    true, own = (StockTemplate(one.model, one.stock, one.data) for one in (fit, chosen))
    true.require_comparable(own)
    windows = len(world.recent.selectivity_years), len(world.recent.biology_years)
    recent = Recent.of(chosen, *windows, None)
    if recent.last_catch != world.recent.last_catch:
        raise InputError(
            f"The estimator's catches end in {recent.last_catch}, and the operating model's in "
            f"{world.recent.last_catch}. Fit both to the same years."
        )
    if (ahead := max(own.last for _, own in world.sampled) - recent.last_catch) > lag:
        raise InputError(
            f"A survey runs {ahead} years past the catch. Give a lag of {ahead} or more."
        )
    return chosen, recent
