import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import jaxassess as ja
from jaxassess.data.align import align
from jaxassess.dynamics import Trajectory, log_index, logistic, mean_survival, recruitment


@given(st.floats(0, 5), st.floats(0, 5), st.floats(0, 2))
def test_each_fleet_catches_its_rate_times_the_fish_alive_through_the_year(trawl, net, natural):
    fleets = np.reshape([trawl, net], (2, 1, 1))
    stock = Trajectory(np.full((1, 1), 100.0), fleets.sum(0), np.full((1, 1), natural), fleets)
    alive, _ = quad(lambda t: stock.numbers_at(np.array([t]))[0, 0], 0, 1)
    assert isinstance(stock.catch(), np.ndarray)
    assert stock.catch(1)[0, 0] == pytest.approx(net * alive)
    assert stock.catch()[0, 0] == pytest.approx((trawl + net) * alive)


def test_everything_survives_no_mortality():
    np.testing.assert_allclose(mean_survival(np.array([0.0, 1e-14])), 1.0, rtol=1e-13)


def test_the_stock_recruit_curves_have_their_known_features():
    ssb, alpha, beta = np.array([1e-9, 49.0, 50.0, 51.0, 1e12]), 3.0, 0.02
    ricker = recruitment.ricker(ssb, alpha, beta)
    holt = recruitment.beverton_holt(ssb, alpha, beta)
    np.testing.assert_allclose([ricker[0], holt[0]], alpha * ssb[0])
    assert (ricker.argmax(), ricker.max()) == (2, pytest.approx(alpha / beta / np.e))
    np.testing.assert_allclose(holt[[2, 4]], [alpha / beta / 2, alpha / beta])
    np.testing.assert_allclose(np.exp(recruitment.log_ricker(ssb, alpha, beta)), ricker)
    np.testing.assert_allclose(np.exp(recruitment.log_beverton_holt(ssb, alpha, beta)), holt)


def test_spellings_mean_what_they_say_and_wrong_shapes_are_refused():
    catch = ja.Table(range(2000, 2004), range(1, 4), np.ones((4, 3)))
    survey = ja.Survey("all", ja.Table(catch.years, range(0), np.ones(4)), 0.5, "total_numbers")
    data = align(ja.Stock("test", [ja.Fleet("catch", catch)], 0.2, [survey]), ["indices"])[0]
    numbers, fishing = np.ones((4, 3)), np.tile([0.1, 0.8, 0.3], (4, 1))
    stock = Trajectory(numbers, fishing, data.natural_mortality, fishing[None])
    for ages in ((1, 3), "1-3", range(1, 4)):
        np.testing.assert_allclose(stock.fbar(data, ages), 0.4)
    for timing in (0.5, np.full((4, 1), 0.5)):
        np.testing.assert_allclose(stock.numbers_at(timing), np.exp(-0.5 * (fishing + 0.2)))
    for call, message in (
        (lambda: stock.fbar(data, range(2, 9)), "not within ages 1-3"),
        (lambda: stock.catch(1), "no fleet 1"),
        (lambda: log_index(stock, data.surveys[0], data, np.ones(4)), "catchability.* a column"),
        (lambda: Trajectory(numbers, fishing[:, 0], 0.2), "fishing_mortality"),
        (lambda: Trajectory(numbers, fishing, 0.2, fishing), "fleet_mortality"),
        (lambda: logistic("3", 2.0, 1.0), "each age"),
    ):
        with pytest.raises(ja.InputError, match=message):
            call()
