"""Stochastic reference points, against closed forms and a projection written out by hand."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, least_squares

import jaxassess as ja
from jaxassess.management.recent import Recent
from jaxassess.management.stochastic import prepare
from jaxassess.management.stock_recruit import SHAPES, bootstrap, fit_shape
from tests.management.advised import (
    LANDED,
    LANDED_WEIGHT,
    discarding_fit,
    mean_weight,
    one_year,
    selectivity,
)

CURVES = {
    "ricker": lambda s, a, b: a * s * np.exp(-b * s),
    "beverton-holt": lambda s, a, b: a * s / (1 + b * s),
    "segmented": lambda s, a, b: a * np.minimum(s, 1 / b),
}
SMALL = {"blim": 150, "draws": 200, "years": 80}
pytestmark = pytest.mark.filterwarnings("ignore:The breakpoint")


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(SHAPES))
def test_a_bootstrapped_curve_is_as_likely_as_any_that_a_general_optimiser_finds(seed, name):
    rng = np.random.default_rng(seed)
    ssb = rng.uniform(1e4, 2e5, 30)
    recruits = CURVES[name](ssb, 4, 1e-5) * rng.lognormal(0, 0.2, 30)
    counts = rng.multinomial(30, np.full(30, 1 / 30), 1)
    found = fit_shape(name, ssb, recruits, counts)
    ssb, recruits = np.repeat(ssb, counts[0]), np.repeat(recruits, counts[0])
    best = least_squares(lambda x: np.log(recruits / CURVES[name](ssb, *np.exp(x))), [1.4, -11.5])
    assert found.sd[0] == pytest.approx(np.sqrt(np.mean(np.log(recruits / found.median(ssb)) ** 2)))
    assert found.sd[0] <= np.sqrt(np.mean(best.fun**2)) * (1 + 1e-4)


def test_with_no_noise_the_points_are_the_deterministic_ones():
    fit, alike = discarding_fit(), {"recruitment_years": (2001, 2014), "biology_years": 3}
    found = ja.stochastic_reference_points(fit, blim=150, curves="ricker", noise=False, **alike)
    points, exact = found["estimate"], ja.reference_points(fit, curve="ricker", **alike)["estimate"]
    assert points["Fmsy"] == pytest.approx(exact["Fmsy"], abs=2e-3)
    assert list(points[["MSY", "SSBmsy"]]) == pytest.approx(
        list(exact[["MSY", "SSBmsy"]]), rel=2e-3
    )
    alpha, beta = found.curves.loc["ricker", ["alpha", "beta"]]

    def equilibrium(f):
        """SSB and landings, from the Ricker curve's closed form."""
        numbers, weight = np.zeros(5), mean_weight(2012, 2014)
        for _ in range(100):
            numbers[0], fishing = 1, f * selectivity(fit.estimates)
            ssb, landed, numbers = one_year(numbers, fishing, weight, LANDED * LANDED_WEIGHT)
        return np.log(alpha * ssb) / beta * np.array([1, landed / ssb])

    flim = brentq(lambda f: equilibrium(f)[0] - 150, 0, 4)
    assert list(points[["Fp05", "Flim"]]) == pytest.approx([flim, flim], rel=2e-3)
    for end in ("Fmsy_lower", "Fmsy_upper"):
        assert equilibrium(points[end])[1] == pytest.approx(0.95 * exact["MSY"], rel=2e-3)
    assert points["Fmsy_catch"] > points["Fmsy"] and not found["mc_error"].any()


@pytest.mark.parametrize("count", [8, np.int64(8)])
def test_a_count_of_recruitment_years_ends_at_the_last_catch(count):
    assert bootstrap(discarding_fit(), SHAPES, count, 1, None).years == tuple(range(2007, 2015))


def test_the_scan_is_a_projection_written_out_by_hand():
    fit, trigger, grid = discarding_fit(), 300, np.linspace(0, 1.2, 61)
    recruitment = bootstrap(fit, SHAPES, None, 200, 0)
    run = prepare(fit, Recent.of(fit, 5, 5, None), recruitment, True, (0.2, 0.6), False, 80, 0)
    found, chance = run.scan(grid, trigger), run.chance
    for draw in (0, 1, 2):
        curve = jax.tree.map(lambda x, draw=draw: x[draw], recruitment.curves)
        name = SHAPES[curve.shape]
        beta = 1 / curve.breakpoint + curve.ricker + curve.beverton_holt
        numbers, f, pattern = np.full(5, 100.0), 0.6, selectivity(fit.estimates)
        for year in range(80):
            weight = fit.data.stock_weight[10 + chance.conditions[year, draw] % 5]
            seen = one_year(numbers, f * pattern, weight, 0)[0]
            f = 0.6 * min(1, seen / trigger) * chance.f[year, draw]
            ssb, landed, numbers = one_year(numbers, f * pattern, weight, LANDED * LANDED_WEIGHT)
            numbers[0] = CURVES[name](ssb, curve.alpha, beta) * chance.recruitment[year, draw]
        ours = found["ssb"][-1, 30, draw], found["landings"][-1, 30, draw]
        assert ours == pytest.approx((ssb, landed), rel=1e-5)

    error, noise = np.log(chance.f), np.log(chance.recruitment) / recruitment.curves.sd
    assert error.std() == pytest.approx(0.2 / 0.8, rel=0.03)
    assert np.mean(error[1:] * error[:-1]) / error.var() == pytest.approx(0.6, abs=0.03)
    assert noise.std() == pytest.approx(1, abs=0.03) and np.abs(noise).max() == pytest.approx(3)
    lagged = np.mean(noise[1:] * noise[:-1])
    assert lagged == pytest.approx(recruitment.curves.autocorrelation.mean(), abs=0.03)


@pytest.fixture(scope="module")
def runs():
    return [ja.stochastic_reference_points(discarding_fit(), **SMALL, seed=s) for s in range(6)]


@pytest.mark.slow
def test_monte_carlo_errors_are_the_scatter_between_seeds(runs):
    names = ["MSY", "Fp05", "Fp05_rule", "Flim"]
    scatter = np.std([run["estimate"][names] for run in runs], axis=0, ddof=1)
    ratios = scatter / np.mean([run["mc_error"][names] for run in runs], axis=0)
    assert 0.5 < np.exp(np.log(ratios).mean()) < 2


def test_the_points_have_their_risks_and_their_plots(runs):
    found, points = runs[0], runs[0]["estimate"]
    for name, table in (("Fp05", found.equilibria), ("Fp05_rule", found.with_rule)):
        assert np.interp(points[name], table.index, table["risk"]) == pytest.approx(0.05, abs=0.003)
    assert points["Fp05"] < points["Fp05_rule"] and points["Fp05"] < points["Flim"]
    sd = discarding_fit().log_errors().at[2015, "ssb"]
    assert points["Bpa"] == found.btrigger == pytest.approx(150 * np.exp(1.645 * sd))
    assert ja.plot.stochastic_reference_points(found).size == 4


def test_a_breakpoint_outside_the_data_warns_and_a_point_outside_the_scan_says_so():
    options = SMALL | {"blim": 1e5, "curves": "segmented", "fbar": np.linspace(0, 0.05, 61)}
    with pytest.warns(UserWarning, match="breakpoint, 10, lies at or below the lowest SSB"):
        found = ja.stochastic_reference_points(discarding_fit(), breakpoint=10, **options)
    assert found.notes[0].startswith("Warning: The breakpoint")
    assert "give a wider fbar" in found["status"]["Fmsy"]
    assert "even at Fbar = 0" in found["status"]["Fp05"]
    assert found["estimate"].isna().equals(found["status"] != "ok")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blim": 0, "f_autocorrelation": 1, "draws": 5}, "3 problems"),
        ({"curves": "riker"}, "Did you mean 'ricker'"),
        ({"curves": "ricker", "breakpoint": 100}, "needs 'segmented'"),
        ({"recruitment_years": 4}, "5 or more pairs"),
        ({"fbar": 0.3}, "three or more"),
        ({"survival_noise": True}, "no process noise in survival"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ja.InputError, match=message):
        ja.stochastic_reference_points(discarding_fit(), **SMALL | options)
