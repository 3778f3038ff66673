"""Fits of the embedded stock, and of data simulated with two fleets."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxassess as ja
from jaxassess.inference import whole
from jaxassess.inference.driver import Driver


@pytest.fixture(scope="module")
def cod():
    return ja.fit(ja.default_model("cod-3ps"), ja.read_stock("cod-3ps"))


def test_3ps_cod_has_the_ssb_that_sam_gives(cod):
    assert cod.converged, cod.message
    thousand_tonnes = cod.summary().loc[1980:1991, "ssb"] / 1000
    sam = [20, 25, 24, 25, 37, 39, 44, 42, 35, 23, 22, 18]
    np.testing.assert_allclose(thousand_tonnes, sam, atol=0.5)


def test_a_report_compiled_whole_is_the_one_from_the_tape(cod, monkeypatch):
    expected = cod.summary(), cod.numbers(), cod.parameters()
    monkeypatch.setattr(whole, "is_due", lambda problem: True)
    monkeypatch.setattr(Driver, "report", lambda *_: pytest.fail("driven from Python"))
    again = dataclasses.replace(cod)
    for found, table in zip((again.summary(), again.numbers(), again.parameters()), expected):
        pd.testing.assert_frame_equal(found, table, rtol=1e-8)


def test_the_3ps_surveys_have_strongly_correlated_errors(cod):
    independent = cod.refit(fixed={"error_correlation": 1e-12})
    assert independent.converged, independent.message
    # Our own figure, to catch a change. The gain reported from SAM is "about 105".
    assert cod.log_likelihood - independent.log_likelihood == pytest.approx(103.16, abs=0.01)


def test_a_far_larger_stock_that_fits_as_well_is_warned_of(cod, tmp_path, monkeypatch):
    loose = ja.fit(ja.StateSpace(), cod.stock)
    assert loose.converged and loose.log_errors().ssb.median() < 0.5  # it looks well determined
    assert "WARNING: The intervals are too narrow" in repr(loose)
    assert not cod.warnings
    ja.save_fit(loose, tmp_path)
    monkeypatch.setattr(ja.Fit, "refit", lambda *_, **__: pytest.fail("refitted"))
    assert ja.load_fit(tmp_path).warnings == loose.warnings


def test_the_fit_does_not_depend_on_the_units_of_the_catch(cod):
    (fleet,) = cod.stock.fleets
    catch = ja.Table(fleet.catch.years, fleet.catch.ages, fleet.catch.values * 1e9)
    scaled = ja.fit(cod.model, cod.stock.replace(fleets=[ja.Fleet(fleet.name, catch)]))
    assert scaled.converged, scaled.message
    assert scaled.log_likelihood == pytest.approx(cod.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(scaled.summary().ssb, cod.summary().ssb * 1e9, rtol=1e-3)


@pytest.mark.slow
def test_four_fleets_with_long_runs_of_zero_catch_converge(shared):
    fit = ja.fit(ja.StateSpace(), ja.read_stock(shared / "formats" / "asap3" / "summer-flounder"))
    assert fit.converged, fit.message
    assert not fit.trajectory.catch(1)[:7].any()  # no discards were recorded before 1989


@pytest.mark.slow
def test_two_fleets_are_recovered_from_simulated_data(make_stock, at_start):
    stock = make_stock(n_years=50)
    model = ja.StateSpace(recruitment="constant", errors={"spring": "year-effect"})
    p, states, data = at_start(model, stock)
    truth = {"f_sd.trawl": 0.08, "f_sd.net": 0.16, "process_sd": [0.5, 0.1]}
    truth |= {"f_correlation.trawl": 0.8, "f_correlation.net": 0.2, "year_effect_sd.spring": 0.3}
    truth |= {f"observation_sd.{s.name}": 0.1 if s.kind == "catch" else 0.2 for s in data.series}
    p |= {name: np.full(p[name].shape, value) for name, value in truth.items()}
    states |= {name: np.log(0.3) + 0 * u for name, u in states.items() if name.startswith("log_f")}

    @jax.jit
    def simulate(first, second):
        drawn = model.simulate_states(first, p, states, data)
        return model.trajectory(p, drawn, data), model.simulate(second, p, drawn, data)

    real, seen = jax.device_get(simulate(*jax.random.split(jax.random.key(0))))
    tables = {s.name: ja.Table(data.years, s.ages, s.values) for s in seen.series}
    simulated = stock.replace(
        fleets=[ja.Fleet(f.name, tables[f.name]) for f in stock.fleets],
        surveys=[ja.Survey(s.name, tables[s.name], s.timing, s.kind) for s in stock.surveys],
    )
    fit = ja.fit(model, simulated)
    assert fit.converged, fit.message

    estimate, se = fit.derived(lambda p, states, data: p)
    scores = np.hstack([(estimate[name] - p[name]) / se[name] for name in p])
    assert np.abs(scores).max() < 3.5
    fished = real.fleet_mortality > 0
    assert ((fit.trajectory.fleet_mortality > 0) == fished).all()
    errors = np.log(fit.trajectory.fleet_mortality[fished] / real.fleet_mortality[fished])
    assert np.sqrt(np.mean(errors**2)) < 0.15
