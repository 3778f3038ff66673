"""Forecasts and catch options, against projections written out by hand."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxassess as ja
from tests.management.advised import (
    DECLINE,
    DISCARDED_WEIGHT,
    LANDED,
    LANDED_WEIGHT,
    Levels,
    cadigan_fit,
    discarding_fit,
    levels_fit,
    mean_weight,
    one_year,
    restated,
    selectivity,
)

RULE = ja.HockeyStick(fbar=0.5, trigger=400, limit=50, least_fbar=0.05)


def source_of(fit, draws):
    """Anything with `fit` and `draw` can be forecast, as a posterior is."""
    return SimpleNamespace(fit=fit, converged=True, draw=lambda key, count: draws)


@pytest.fixture(scope="module")
def draws():
    return levels_fit().draw(jax.random.PRNGKey(1), 1000)


def test_each_draw_carries_its_own_numbers_f_and_parameters(draws):
    p, states = draws
    found = ja.forecast(source_of(levels_fit(), draws), f_scale=0.8, recruitment="geometric-mean")
    numbers = np.exp(states["level"][:, -1:] - DECLINE)
    fishing, recent = 0.8 * p["f"][:, None] * selectivity(p), mean_weight(2012, 2014)
    for year in (2015, 2016, 2017):
        weight = mean_weight(2015, 2015) if year == 2015 else recent  # surveyed, so it has its own
        ssb, catch, numbers = one_year(numbers, fishing, weight, 1.1 * recent)
        numbers[:, 0] = np.exp(states["level"][:, -10:].mean(axis=1))
        np.testing.assert_allclose(found.draws["ssb"][year], ssb, rtol=1e-10)
        np.testing.assert_allclose(found.draws["catch"][year], catch, rtol=1e-10)
    assert found["ssb_upper"][2017] == pytest.approx(np.quantile(ssb, 0.975))


def test_the_first_year_repeats_the_fits_own_uncertainty():
    fit = levels_fit()
    found = ja.forecast(fit).draws
    for name in ("ssb", "fbar", "catch"):
        error = fit.log_errors().loc[2015, name]
        assert np.log(found[name][2015]).std() == pytest.approx(error, rel=0.1)


def test_targets_are_met():
    found = ja.forecast(
        levels_fit(), catch={2015: 40}, fbar={2016: 0.2}, next_ssb={2017: 250}, rule={2019: RULE}
    )
    draws = found.draws
    assert list(found.table.index) == list(range(2015, 2021)) and not found["p_unreachable"].any()
    np.testing.assert_allclose(draws["catch"][2015], 40, rtol=1e-10)
    assert (draws["fbar"][2016] == 0.2).all() and draws["fbar"][2018].equals(draws["fbar"][2017])
    assert found["ssb"][2018] == pytest.approx(250, rel=1e-8)
    assert draws["fbar"][2019].between(0.05, 0.5).all() and draws["fbar"][2019].std() > 0.01


def test_a_harvest_rule_reads_each_draws_ssb_at_last_years_f():
    steady = ja.forecast(levels_fit()).draws["ssb"][2015]
    ruled = ja.forecast(levels_fit(), rule=RULE).draws["fbar"][2015]
    np.testing.assert_allclose(ruled, np.clip(0.05 + 0.45 * (steady - 50) / 350, 0.05, 0.5))


@pytest.mark.parametrize("target", [{"fbar": 0}, {"catch": 0}])
def test_no_fishing_is_finite(target):
    table = ja.forecast(levels_fit(), **target).table.drop(columns="target")
    assert np.isfinite(table.to_numpy()).all()
    assert not table[["catch_upper", "fbar_upper", "p_unreachable"]].any(axis=None)


@pytest.mark.parametrize("target", [{"catch": 1e9}, {"next_ssb": 1e9}])
def test_a_target_beyond_the_stock_is_finite_and_unreachable(target):
    found = ja.forecast(levels_fit(), **target)
    assert np.isfinite(found.table.drop(columns="target").to_numpy()).all()
    assert (found["p_unreachable"] == 1).all() and "unreachable" in found.notes[-1]


def test_recruits_are_resampled_from_the_draws_own_window(draws):
    found = ja.forecast(source_of(levels_fit(), draws), recruitment_years=(2003, 2005))
    picked = found.draws["recruitment"][[2016, 2017]].to_numpy()
    matches = np.isclose(picked[:, :, None], np.exp(draws[1]["level"][:, None, 3:6]), rtol=1e-12)
    assert matches.any(axis=2).all()
    assert np.mean(matches.all(axis=1).any(axis=1)) == pytest.approx(1 / 3, abs=0.05)


def test_the_windows_move_with_a_peel():
    peel = ja.retrospective(levels_fit(), peels=3).fits[3]
    found = ja.forecast(peel, fbar=0, recruitment=100.0)
    assert found.table.index[0] == 2012 and "means of 2009-2011" in "".join(found.notes)
    later = np.where(np.array(peel.data.years)[:, None] > 2012, 9.0, 1.0)
    heavier = dataclasses.replace(peel.data, stock_weight=peel.data.stock_weight * later)
    again = ja.forecast(dataclasses.replace(peel, data=heavier), fbar=0, recruitment=100.0)
    assert again.table.equals(found.table)
    with pytest.raises(ja.InputError, match="within 2000-2011"):
        ja.forecast(peel, selectivity_years=(2012, 2014))


def test_a_models_own_process_continues_from_the_right_parents():
    class Echo(Levels):
        def advance(self, key, p, numbers, total_mortality, parents, data):
            return numbers.at[0].set(parents * jnp.exp(0.3 * jax.random.normal(key)))

    fit = dataclasses.replace(levels_fit(), model=Echo(fbar_ages=(3, 4)))
    found = ja.forecast(fit).draws
    noise = np.log(found["recruitment"][[2016, 2017]].to_numpy() / found["ssb"][[2015, 2016]])
    np.testing.assert_allclose(noise.std(), 0.3, rtol=0.07)
    assert abs(noise.corr().iloc[0, 1]) < 0.1


def test_a_cohort_model_starts_the_year_after_its_catch():
    fit = cadigan_fit()
    estimates = {name: np.tile(value, (2, 1)) for name, value in fit.estimates.items()}
    options = {"recruitment": "geometric-mean", "recruitment_years": 3, "biology_years": 1}
    found = ja.forecast(source_of(fit, (estimates, {})), fbar=0, draws=2, **options)
    assert found["recruitment"][1998] == pytest.approx(16621, abs=1)
    alive = fit.estimates["survivors"]  # by their age in 1997; mature from age 6
    assert found["ssb"][1998] == pytest.approx(alive[2:-1] @ fit.data.stock_weight[-1, 3:])
    assert "stock weights stand in" in "".join(found.notes)


def test_the_state_space_model_gives_catch_options_unasked():
    fit = ja.fit(ja.default_model("cod-3ps"), ja.read_stock("cod-3ps"))
    options = ja.catch_options(fit)
    table = options.table.sort_values("fbar")
    assert "for 1998" in options.title and "model's own process" in "".join(options.notes)
    assert np.isfinite(table.to_numpy()).all() and {"no fishing", "F0.1"} <= set(table.index)
    assert table["catch"].is_monotonic_increasing and table["next_ssb"].is_monotonic_decreasing


def test_a_printed_forecast_fits_a_terminal_and_shows_every_column():
    result = ja.forecast(discarding_fit(), rule=RULE)
    lines = repr(result).partition("\nNote: ")[0].splitlines()
    assert max(map(len, lines)) <= 100
    headers = [above.split() for above, line in zip(lines, lines[1:]) if line.strip() == "year"]
    assert sum(headers, []) == list(result.table)
    assert not any(header[0].endswith(("_lower", "_upper")) for header in headers)


def test_catch_options_are_forecasts_that_share_their_draws():
    fit = levels_fit()
    draws = ja.forecast(fit, catch={2015: 50, 2016: 60}).draws
    limits = {
        "ssb_limit": draws["ssb"][2017].quantile(0.2),
        "f_limit": draws["fbar"][2016].quantile(0.7),
    }
    options = ja.catch_options(fit, catch={"<b>": 60}, rule=RULE, interim_catch=50, **limits)
    row, ssb = options.table.loc["<b>"], draws["ssb"]
    assert row["next_ssb"] == ssb[2017].median() and len(options.table) == 2
    assert (row["p_ssb_below_limit"], row["p_f_above_limit"]) == (0.2, 0.3)
    assert row["p_ssb_falls"] == (ssb[2017] < ssb[2016]).mean()
    assert "&lt;b&gt;" in options._repr_html_() and "<b>" not in options._repr_html_()


def test_impossible_draws_are_counted_and_too_many_are_refused(draws):
    def spoiled(count):
        f = np.where(np.arange(1000) < count, np.nan, draws[0]["f"])
        return source_of(levels_fit(), (draws[0] | {"f": f}, draws[1]))

    assert "10 of 1000 draws" in "".join(ja.forecast(spoiled(10)).notes)
    with pytest.raises(ja.InputError, match="too uncertain"):
        ja.forecast(spoiled(100))


def test_an_unconverged_posterior_is_flagged_and_a_stock_is_refused(draws):
    posterior = source_of(levels_fit(), draws)
    posterior.converged = False
    assert "NOT CONVERGED" in ja.catch_options(posterior, fbar=0, f_limit=1).notes[0]
    with pytest.raises(ja.InputError, match="from a Stock. Give a Fit"):
        ja.forecast(levels_fit().stock)


def test_landings_discards_biomass_and_the_tables_by_age(draws):
    p, states = draws
    found = ja.forecast(source_of(discarding_fit(), draws), landings={2016: 30})
    numbers = np.exp(states["level"][:, -1:] - DECLINE)
    fishing, weight = p["f"][:, None] * selectivity(p), mean_weight(2015, 2015)
    expected = {
        "landings": one_year(numbers, fishing, weight, LANDED * LANDED_WEIGHT)[1],
        "discards": one_year(numbers, fishing, weight, (1 - LANDED) * DISCARDED_WEIGHT)[1],
        "fbar_landings": 0.95 * p["f"],
        "fbar_discards": 0.05 * p["f"],
        "tsb": numbers @ weight,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found.draws[name][2015], values, rtol=1e-10)
    np.testing.assert_allclose(found.draws["landings"][2016], 30, rtol=1e-10)
    np.testing.assert_allclose(found.numbers().loc[2015], np.median(numbers, axis=0))
    np.testing.assert_allclose(found.fishing_mortality(1).loc[2015], fishing.max(axis=0))
    oldest = one_year(numbers, fishing, weight, np.eye(5)[-1])[1]
    assert found.catch_at_age().at[2015, 5] == pytest.approx(np.median(oldest))


def test_the_median_meets_targets_through_one_factor():
    targets = {"catch": {2016: 40}, "landings": {2017: 30}, "next_ssb": {2018: 600}}
    found = ja.forecast(discarding_fit(), median=True, fbar={2020: 0.2}, **targets)
    met = found["catch"][2016], found["landings"][2017], found["ssb"][2019], found["fbar"][2020]
    assert met == pytest.approx((40, 30, 600, 0.2), rel=1e-8)
    factors = found.draws["fbar"].div(found.draws["fbar"][2015], axis=0)
    assert factors.std().max() < 1e-12 < found.draws["catch"][2016].std()


def test_an_earlier_base_year_is_as_assessed_and_the_next_is_projected(draws):
    p, states = draws
    found = ja.forecast(source_of(levels_fit(), draws), base_year=2014, fbar=0.1, recruitment=7.0)
    numbers, weight = np.exp(states["level"][:, -2:-1] - DECLINE), mean_weight(2014, 2014)
    ssb, catch, after = one_year(numbers, p["f"][:, None] * selectivity(p), weight, 1.1 * weight)
    later = one_year(after, 0.1 * selectivity(p), mean_weight(2015, 2015), 0)[0]
    np.testing.assert_allclose(found.draws["ssb"][[2014, 2015]].T, [ssb, later], rtol=1e-10)
    np.testing.assert_allclose(found.draws["catch"][2014], catch, rtol=1e-10)
    np.testing.assert_allclose(found.draws["fbar"][2014], p["f"], rtol=1e-10)


class Drifting(Levels):
    """In the future, log F and log recruitment are random walks and M is lognormal."""

    def future(self, key, p, states, data, row, years):
        steps = jnp.zeros((3, years)) if key is None else jax.random.normal(key, (3, years))
        now = self.trajectory(p, states, data)
        return {
            "fishing_mortality": now.fishing_mortality[row]
            * jnp.exp(0.2 * steps[0].cumsum())[:, None],
            "recruitment": now.numbers[row, 0] * jnp.exp(0.5 * steps[1].cumsum()),
            "natural_mortality": now.natural_mortality[row] * jnp.exp(0.3 * steps[2])[:, None],
        }


def test_a_models_own_states_are_carried_on_unless_an_assumption_replaces_them():
    fit = restated(levels_fit(), Drifting(fbar_ages=(3, 4)))
    found = ja.forecast(fit, f_noise=True)
    for name, sd in (("fbar", 0.2), ("recruitment", 0.5)):
        change = np.log(found.draws[name][2017] / found.draws[name][2015])
        assert change.std() == pytest.approx(sd * np.sqrt(2), rel=0.07)
    assert "random walk carried 2 years on" in "".join(found.notes)

    def spread_of_m(**options):
        result = ja.forecast(fit, fbar=0, recruitment=1.0, **options)
        low, high = (result.numbers(quantile).at[2017, 2] for quantile in (0.1587, 0.8413))
        assert "random walk" not in "".join(result.notes)
        assert ("carry on its natural mortality" in "".join(result.notes)) == (not options)
        if options:
            assert low == pytest.approx(np.exp(-0.2))
        return np.log(np.log(low) / np.log(high)) / 2

    assert spread_of_m() == pytest.approx(0.3, rel=0.1)
    assert spread_of_m(assume={"natural_mortality": 0.2}) == 0


@pytest.mark.parametrize(
    ("sd", "message"),
    [(200.0, r"not finite in \d+ of 1000 draws.* fix it"), (np.nan, "states of earlier years")],
)
def test_noise_in_f_that_cannot_be_carried_is_refused_for_its_true_reason(sd, message):
    class Wild(Levels):
        def future(self, key, p, states, data, row, years):
            steps = jnp.zeros(years) if key is None else jax.random.normal(key, (years,))
            now = self.trajectory(p, states, data).fishing_mortality[row]
            return {"fishing_mortality": now * jnp.exp(sd * steps.cumsum())[:, None]}

    with pytest.raises(ja.InputError, match=message):
        ja.forecast(restated(levels_fit(), Wild(fbar_ages=(3, 4))), f_noise=True)


def test_an_assumed_landings_weight_is_not_rescaled_by_a_process_for_catch_weights():
    class Growing(Levels):
        def future(self, key, p, states, data, row, years):
            return {"catch_weight": jnp.full((1, years, len(data.ages)), 9.0)}

    fit = restated(levels_fit(), Growing(fbar_ages=(3, 4)))
    assume = {"landings_weight": 2.0, "landed_fraction": 1.0}
    found = ja.forecast(fit, fbar=0.3, assume=assume, draws=101)
    caught = found._at_age["catch_at_age"][:, -1].sum(axis=1)
    np.testing.assert_allclose(found.draws["landings"][2017], 2 * caught)
    assert "carry on" not in "".join(found.notes)


def test_a_missing_year_class_is_left_out_of_the_pool():
    class Gappy(Levels):
        def trajectory(self, p, states, data):
            found = super().trajectory(p, states, data)
            return dataclasses.replace(found, numbers=found.numbers.at[10, 0].set(np.nan))

    fit = restated(levels_fit(), Gappy(fbar_ages=(3, 4)))
    found = ja.forecast(fit, recruitment="resample-estimates")
    expected = fit.numbers()[1].loc[2006:].dropna()
    assert set(found.draws["recruitment"][2017]) == set(expected) and len(expected) == 9


def test_a_stock_with_no_maturity_says_so():
    fit = cadigan_fit()
    bare = dataclasses.replace(fit, data=dataclasses.replace(fit.data, maturity=None))
    for analysis in (ja.forecast, ja.catch_options, lambda fit: ja.quota_risk(fit, 0)):
        with pytest.raises(ja.InputError, match="needs SSB, but the stock has no maturity"):
            analysis(bare)


@pytest.mark.parametrize(
    ("analysis", "options", "message"),
    [
        ("forecast", {"fbar": 0.1, "catch": 5}, "both apply to every year"),
        ("forecast", {"fbar": {2016: 0.1}, "catch": {2016: 5}}, "2016 has two targets"),
        ("forecast", {"catch": {2014: 5}}, "the forecast covers 2015-2017"),
        ("forecast", {"catch": -1}, "0 or more"),
        ("forecast", {"fbar": [0.1, 0.2]}, "one number"),
        ("forecast", {"rule": 0.3}, "takes a HockeyStick"),
        ("forecast", {"recruitment": "model"}, "no recruitment process"),
        ("forecast", {"recruitment": 5, "recruitment_years": 3}, "uses no recruitment_years"),
        ("forecast", {"biology_years": range(2010, 2014, 3)}, "a first and a last year"),
        ("forecast", {"draws": 0}, "whole number"),
        ("forecast", {"base_year": 2013}, "last with numbers: 2014-2015"),
        ("forecast", {"base_year": 2014, "fbar": {2014: 0.2}}, "keeps the F that the assessment"),
        ("forecast", {"f_noise": True}, "no process noise in F"),
        ("forecast", {"median": "no"}, "True or False"),
        ("catch_options", {"year": 2014}, "2015 or more"),
        ("catch_options", {"year": 2015, "interim_catch": 5}, "no interim year"),
        ("catch_options", {"catch": {2016: 5}}, "by label"),
    ],
)
def test_bad_options_are_refused(analysis, options, message):
    with pytest.raises(ja.InputError, match=message):
        getattr(ja, analysis)(levels_fit(), **options)


def test_a_rule_must_rise():
    with pytest.raises(ja.InputError, match="trigger above limit"):
        ja.HockeyStick(fbar=0.3, trigger=10, limit=20)
