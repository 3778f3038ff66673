import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxassess.studies.bootstrap import resampled
from jaxassess.studies.summary import performance


def summarise(truth, estimate, se, at_bound=False, converged=True, scale="identity", level=0.95):
    columns = np.broadcast_arrays(truth, estimate, se, at_bound, converged)
    return performance(*columns, scale, level)


def test_figures_on_numbers_worked_by_hand():
    row = summarise(
        10.0,
        [8.0, 11.0, 14.0, 15.0, 1e9],
        [2.0, 2.0, 1.0, np.nan, 1.0],
        [False, False, False, True, True],
        [True, True, True, True, False],
    )
    expected = {"n": 4, "n_intervals": 3, "bias": 2, "relative_bias": 0.2, "rmse": 11.5**0.5}
    expected |= {"realised_se": 10**0.5, "cv": 0.1**0.5, "reported_se": 3**0.5}
    expected |= {"se_ratio": 3**0.5 / 3, "coverage": 2 / 3, "at_bound": 0.25, "failed": 0.2}
    assert {name: row[name] for name in expected} == pytest.approx(expected)


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    rng, n = np.random.default_rng(1), 400
    rows = []
    for _ in range(500):
        estimate = 5 * rng.lognormal(0, 0.3, n)  # skewed, so normal theory would be wrong
        flags = rng.random((2, n)) < [[0.2], [0.9]]
        rows.append(summarise(5.0, estimate, 0.3 * estimate, *flags, scale="log"))
    for name in [name for name in rows[0] if f"{name}_mcse" in rows[0]]:
        claimed = np.mean([row[f"{name}_mcse"] for row in rows])
        assert claimed == pytest.approx(np.std([row[name] for row in rows]), rel=0.12), name
    assert np.mean([row["coverage"] for row in rows]) == pytest.approx(0.95, abs=0.003)


@given(st.floats(1e-6, 1e6), st.integers(0, 1000))
def test_relative_figures_do_not_depend_on_units(unit, seed):
    truth, estimate, se = np.random.default_rng(seed).lognormal(size=(3, 20))
    plain = summarise(truth, estimate, se, scale="log")
    scaled = summarise(unit * truth, unit * estimate, unit * se, scale="log")
    for name in ("relative_bias", "cv", "se_ratio", "coverage", "cv_mcse"):
        assert scaled[name] == pytest.approx(plain[name])


@pytest.mark.filterwarnings("error")
def test_what_cannot_be_known_is_left_empty():
    nothing = summarise(1.0, [1.0, 2.0], 1.0, converged=False)
    assert nothing["failed"] == 1 and np.isnan([nothing["bias"], nothing["coverage"]]).all()
    no_truth = summarise(np.nan, [1.0, 2.0], 1.0)
    assert no_truth["mean"] == 1.5 and np.isnan([no_truth["bias"], no_truth["coverage"]]).all()
    assert np.isnan(summarise(0.0, [1.0, 2.0], 1.0)["relative_bias"])
    assert np.isnan(summarise(1.0, [2.0], 1.0)["bias_mcse"])


def test_bootstrap_of_a_log_normal_estimate():
    errors = np.random.default_rng(2).normal(0.1, 0.3, 200_000)
    for truth in (np.full(len(errors), 7.0), np.linspace(1, 100, len(errors))):
        estimate = truth * np.exp(errors)
        row = resampled(7.0, 2.1, truth, estimate, 0.3 * estimate, "log", 0.95)
        assert row["corrected"] == pytest.approx(7 / np.exp(0.1 + 0.045), rel=0.005)
        ends = 7 * np.exp(-0.1 + 1.96 * 0.3 * np.array([-1, 1]))
        assert [row["lower"], row["upper"]] == pytest.approx(ends, rel=0.005)


def test_bootstrap_uses_percentiles_when_a_replicate_is_at_a_bound():
    estimate, se = np.linspace(0, 1, 101), np.r_[np.nan, np.full(100, 0.1)]
    row = resampled(0.5, 0.1, np.full(101, 0.5), estimate, se, "log", 0.9)
    assert row["interval"] == "percentile"
    assert [row["lower"], row["upper"]] == pytest.approx([0.05, 0.95])
