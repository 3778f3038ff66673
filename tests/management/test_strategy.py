"""The closed loop, on ten years and five ages of cod."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jaxassess as ja
from jaxassess.management.strategy.loop import Loop
from jaxassess.management.strategy.world import Draw

BLIM, LAST = 10_000, 1992
RULE = ja.HockeyStick(fbar=0.3, trigger=20_000)


@pytest.fixture(scope="module")
def stock():
    return ja.read_stock("cod-3ps").truncate(1983, LAST, ages=(4, 8))


@pytest.fixture(scope="module")
def fit(stock):
    return ja.fit(ja.StateSpace(fixed={"observation_sd.catch": 0.15}), stock)


@pytest.fixture(scope="module")
def adapt(stock):
    return ja.fit(ja.Adapt(errors="independent"), stock)


def run(fit, rule=RULE, **options):
    usual = {"blim": BLIM, "years": 6, "replicates": 40, "assessment": "perfect", "workers": 1}
    return ja.evaluate_strategy(fit, rule, **usual | options)


def full(fit, **options):
    return run(fit, **{"assessment": "full", "years": 4, "replicates": 3} | options)


def by_year(result, column):
    return result.replicates.pivot(index=["rule", "replicate"], columns="year", values=column)


@pytest.fixture(scope="module")
def refitted(fit):
    return full(fit)


def assert_plain_fit(result, model, replicate, year):
    row = result.replicates.set_index(["replicate", "year"]).loc[replicate, year]
    plain = ja.fit(model, result.stock(replicate, year))
    assert plain.converged and plain.stock.years[-1] == year - 2
    assert row.assessed_ssb == pytest.approx(plain.summary().ssb[year - 2], rel=2e-3)
    assert row.assessed_fbar == pytest.approx(plain.summary().fbar[year - 2], rel=2e-3)
    return plain, row


def test_a_years_assessment_is_a_plain_fit_of_that_years_data(refitted, fit):
    assert not refitted.replicates.failed.any()
    assert_plain_fit(refitted, fit.model, 2, LAST + 5)
    first = by_year(refitted, "assessed_ssb")[LAST + 2]
    np.testing.assert_allclose(first, fit.summary().ssb[LAST], rtol=1e-3)


@pytest.mark.slow
def test_another_family_can_assess_and_its_tac_is_a_forecast_from_that_fit(fit, adapt):
    windows = {"selectivity_years": 3, "biology_years": 3}
    result = full(fit, estimator=adapt, **windows)
    year = LAST + 4
    plain, row = assert_plain_fit(result, adapt.model, 1, year)

    stock, f = plain.stock, plain.fishing_mortality().to_numpy()
    numbers, m = plain.numbers().to_numpy(), plain.data.natural_mortality[-1]
    recruits = np.exp(np.log(numbers[-10:, 0]).mean())
    pattern = f[-3:].mean(axis=0) / plain.summary().fbar.iloc[-3:].mean()
    weight = (stock.fleets[0].weight or stock.stock_weight).values[-3:].mean(axis=0)

    def caught(n, level):
        z = level * pattern + m
        return np.sum(n * level * pattern / z * (1 - np.exp(-z)) * weight)

    n = np.r_[recruits, (numbers[-1] * np.exp(-f[-1] - m))[:-1]]
    interim = brentq(lambda f: caught(n, f) - by_year(result, "tac")[year - 1].iloc[1], 0, 3)
    n = np.r_[recruits, (n * np.exp(-interim * pattern - m))[:-1]]
    assert not stock.plus_group
    assert row.tac == pytest.approx(caught(n, RULE(row.forecast_ssb)), rel=5e-3)


def test_drift_and_misreporting_change_only_what_is_observed(refitted, fit):
    biased = full(fit, catchability_drift={"canada": 0.1}, reported=0.5)
    # The first TAC rests on the real data, so the true stocks agree until the second is fished.
    honest, seen = (result.stock(0, LAST + 4) for result in (refitted, biased))
    for name, expected in {"catch": [0.5, 0.5], "canada": [1.1, 1.21]}.items():
        first, second = (
            {s.name: s for s in one.series}[name].observations for one in (honest, seen)
        )
        ratios = np.nanmean(second.values / first.values, axis=1)
        np.testing.assert_allclose(ratios, [1] * (len(ratios) - 2) + expected, rtol=1e-3)
    assert biased.table.ssb_bias.iloc[0] != pytest.approx(refitted.table.ssb_bias.iloc[0], abs=0.01)


def test_future_catches_have_the_models_observation_error(fit):
    result = run(fit, years=2, replicates=1, assessment="perfect")
    world, draw = result._job.loop.world, Draw(fit.estimates, fit.states, None)
    keys = jax.random.split(jax.random.key(0), 300)
    gauges = jax.jit(jax.vmap(lambda key: world.gauges(draw, key, key)))(keys)
    errors = np.log(gauges["catch"].draws / gauges["catch"].reference[:, None])
    assert errors.mean() == pytest.approx(0, abs=0.01)
    assert errors.std() == pytest.approx(0.15, rel=0.05)
    q = np.exp(np.log(gauges["canada"].draws / gauges["canada"].reference[:, None]).mean((0, 1)))
    np.testing.assert_allclose(q[:-1], fit.estimates["q.canada"], rtol=0.08)


class YearEffects(ja.Adapt):
    def processes(self, data):
        return {"effect": ja.processes.AR1(data.years)}

    def observations(self, p, states, data):
        population, survey = self.surveyed_population(p, data), data.surveys[0]
        index = self.log_index(p, survey, population, data) + states["effect"][:, None]
        own = ja.likelihoods.LogNormal(index, jnp.sqrt(p[f"sigma2.{survey.name}"]))
        return super().observations(p, states, data) | {survey.name: own}


def test_a_process_in_the_observations_goes_on(stock):
    fixed = {"effect.sd": 0.4, "effect.rho": 0.5, "sigma2.canada": 0.01}
    fit = ja.fit(YearEffects(errors="independent", fixed=fixed), stock)
    world = run(fit, years=4, replicates=1, recruitment="resample")._job.loop.world
    draw = Draw(fit.estimates, {"effect": np.ones(10)}, None)
    keys = jax.vmap(jax.random.split)(jax.random.split(jax.random.key(0), 2000))
    gauge = jax.jit(jax.vmap(lambda pair: world.gauges(draw, *pair)["canada"]))(keys)
    errors = np.log(gauge.draws / gauge.reference[:, None] / fit.estimates["q.canada"])[:, :4, 0]
    left = 0.5 ** np.arange(4)
    np.testing.assert_allclose(errors.mean(axis=0), left, atol=0.03)
    stationary = 0.4**2 / (1 - 0.5**2)
    np.testing.assert_allclose(errors.var(axis=0), 0.01 + stationary * (1 - left**2), rtol=0.12)


@pytest.mark.filterwarnings("ignore:The breakpoint")
def test_with_perfect_knowledge_a_constant_f_reaches_the_stochastic_equilibrium(fit):
    windows = {"biology_years": 1, "selectivity_years": 3}
    points = ja.stochastic_reference_points(
        fit, blim=BLIM, fbar=[0.1, 0.3, 0.5], f_sd=0, survival_noise=True, years=80, **windows
    )
    result = run(
        fit,
        ja.ConstantF(0.3),
        years=40,
        replicates=400,
        recruitment=points,
        uncertainty=False,
        periods={"late": (LAST + 22, LAST + 41)},
        **windows,
    )
    row, equilibrium = result.table.loc["late"], points.equilibria.loc[0.3]
    assert row.fbar == pytest.approx(0.3) and row.ssb_mcse < 0.02 * row.ssb
    for name in ("ssb", "catch"):
        assert abs(row[name] - equilibrium[name]) < 4 * row[f"{name}_mcse"]


@pytest.mark.slow
def test_a_stock_without_chance_follows_the_catch_equation(adapt):
    still = {"recruitment_years": 1, "selectivity_years": 1, "biology_years": 1}
    options = {"recruitment": "resample", "uncertainty": False, "m_scale": 1.5, **still}
    result = run(adapt, ja.ConstantF(0.25), replicates=2, last_tac=3000, **options)
    data, f = adapt.data, adapt.fishing_mortality().to_numpy()[-1]
    n, m, pattern = adapt.numbers().to_numpy()[-1], data.natural_mortality[-1], f / f[1:4].mean()
    weight, z, expected = data.stock_weight[-1], f + m, []
    for year in range(LAST + 1, LAST + 8):
        n = np.r_[n[0], (n * np.exp(-z))[:-1]]

        def caught(level, n=n):
            z = level * pattern + 1.5 * m
            return np.sum(n * level * pattern / z * (1 - np.exp(-z)) * weight)

        level = brentq(lambda f: caught(f) - 3000, 0, 3) if year == LAST + 1 else 0.25
        z = level * pattern + 1.5 * m
        expected.append(caught(level))
    np.testing.assert_allclose(by_year(result, "catch").iloc[1, 1:], expected, rtol=1e-7)


def test_rules_and_assessments_share_their_random_numbers(fit, refitted):
    perfect = run(fit, years=4, replicates=3)
    exact = run(fit, years=4, replicates=3, assessment="shortcut", shortcut_sd=0)
    pd.testing.assert_frame_equal(exact.replicates, perfect.replicates)
    own, other = (by_year(one, "ssb").loc[:, : LAST + 2] for one in (perfect, refitted))
    np.testing.assert_allclose(own, other)  # they part only once a TAC has been fished
    assert own.iloc[:, 0].nunique() == 3


def test_the_shortcut_and_the_fleets_err_as_stated(fit):
    options = {"assessment": "shortcut", "shortcut_sd": 0.3, "shortcut_autocorrelation": 0.6}
    options |= {"overshoot": 0.2, "implementation_sd": 0.1, "replicates": 400}
    result = run(fit, ja.ConstantF(0.05), **options)
    errors = np.log(by_year(result, "forecast_ssb") / by_year(result, "ssb")).dropna(axis=1).values
    assert errors.std() == pytest.approx(0.3, rel=0.08)
    assert np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1] == pytest.approx(
        0.6, abs=0.06
    )
    taken = (by_year(result, "catch") / by_year(result, "tac")).dropna(axis=1).values
    assert taken.mean() == pytest.approx(1.2, abs=0.01)
    assert np.log(taken).std() == pytest.approx(0.1, rel=0.06)


def test_the_tac_changes_within_its_limits_while_the_stock_is_large(fit):
    result = run(fit, last_tac=6000, tac_change=(0.1, 0.15), tac_change_above=15_000)
    tacs, ssb = by_year(result, "tac").values, by_year(result, "forecast_ssb").values[:, 2:]
    change = tacs[:, 2:] / tacs[:, 1:-1]
    assert (change[ssb >= 15_000].min(), change[ssb >= 15_000].max()) == pytest.approx((0.9, 1.15))
    assert change[ssb < 15_000].min() < 0.85


def test_a_search_finds_the_most_landings_at_the_risk_and_compiles_once(fit, monkeypatch):
    run(fit)
    monkeypatch.setattr(Loop, "run", None)  # so that tracing it again would fail
    result = run(fit, search={"fbar": [0.05, 0.2, 1.5], "trigger": [100, 200]}, blim=8000)
    table, ssb = result.by_rule("short"), by_year(result, "ssb").loc[:, LAST + 2 : LAST + 6]
    risks = (ssb < 8000).groupby("rule").mean().max(axis=1)
    np.testing.assert_allclose(table.risk, risks[table.index])
    np.testing.assert_allclose(table.risk_mcse, np.sqrt(table.risk * (1 - table.risk) / 39))
    limit = risks["fbar=0.2, trigger=100"]
    best = result.best(limit, "short")
    assert best.rule_fbar == result.rules[best.name].fbar == 0.2
    assert table.landings.max() > best.landings and table.risk.max() > limit
    with pytest.raises(ja.InputError, match="No rule keeps the risk"):
        run(fit, blim=1e9).best()


def test_a_rule_is_any_function_and_one_that_gives_no_number_falls_back(fit):
    def share(assessment, rate=0.2):
        catch = jnp.where(assessment.year == LAST + 4, jnp.nan, rate * assessment.biomass)
        return {"catch": catch}

    result = run(fit, share, search={"rate": [0.01, 0.02]}, fallback=0.5)
    tacs = by_year(result, "tac")
    np.testing.assert_allclose(tacs[LAST + 4], 0.5 * tacs[LAST + 3])
    np.testing.assert_allclose(tacs[LAST + 2]["rate=0.02"], 2 * tacs[LAST + 2]["rate=0.01"])
    assert list(result.table.failed["rate=0.01"]) == pytest.approx([0.2, 0])
    assert "80 of 480 assessments FAILED" in repr(result)
    _, *table = repr(result).partition("\nNote: ")[0].splitlines()
    assert max(map(len, table)) <= 100 and "fbar_bias" in repr(result)


def test_it_is_saved_and_resumed_as_a_study_is(fit, tmp_path):
    run(fit, replicates=5, folder=tmp_path)
    longer = run(fit, replicates=9, folder=tmp_path, blim=2 * BLIM)
    pd.testing.assert_frame_equal(longer.replicates, run(fit, replicates=9).replicates)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "summary.csv").risk, longer.table.risk)
    with pytest.raises(ja.InputError, match="differs in: management"):
        run(fit, folder=tmp_path, tac_change=0.2)


def test_the_plots_show_the_tables(fit):
    result = run(fit, {"rule": RULE, "less": ja.HockeyStick(fbar=0.1, trigger=20_000)})
    axes = ja.plot.evaluate_strategy(result, quantity="ssb", rule="less")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), result.yearly().ssb["less"])
    dots = np.vstack([own.get_offsets() for own in ja.plot.trade_offs(result)[0].collections])
    assert sorted(dots[:, 1]) == pytest.approx(sorted(result.by_rule().landings))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blim": 0, "years": 0}, "There are 2 problems"),
        ({"assessment": "exact"}, "Unknown assessment"),
        ({"reported": 0.8}, "Only assessment='full' uses reported"),
        ({"shortcut_sd": 0.2}, "Only assessment='shortcut'"),
        ({"rule": 0.3}, "Give a rule"),
        ({"rule": lambda a, b: 0.3}, "name its arguments from"),
        ({"rule": lambda numbers: numbers}, "returns one Fbar"),
        ({"search": {"f": [0.1]}}, "parameter of the rule"),
        ({"tac_change": 20}, "Give a share"),
        ({"tac_change_above": 100}, "Give tac_change too"),
        ({"periods": {"old": (1980, 1990)}}, "within years 1994-1999"),
        ({"periods": {"two": range(1994, 1999, 3)}}, "a range with a step"),
        ({"recruitment": "model", "recruitment_years": 5}, "uses no recruitment_years"),
        ({"assessment": "full", "catchability_drift": {"spain": 0.1}}, "Unknown survey"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(ja.InputError, match=message):
        run(fit, **options)
