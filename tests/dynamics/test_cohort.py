import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.optimize import brentq

from jaxassess.dynamics.cohort import (
    catch_factor,
    fishing_from_numbers,
    fishing_from_survivors,
    numbers_from_catch,
    virtual_population,
)
from jaxassess.dynamics.reconstruction import CohortYears, one_year_on, reconstruct
from jaxassess.errors import InputError

FORMS = ["pope", "maccall", "second-order", "exact"]
backward = jax.jit(fishing_from_survivors, static_argnums=3)
forward = jax.jit(fishing_from_numbers, static_argnums=3)


def baranov(numbers, fishing, natural):
    return numbers * fishing / (fishing + natural) * (1 - np.exp(-fishing - natural))


@settings(max_examples=60)
@given(st.floats(1e-6, 12), st.floats(0, 3))
def test_the_exact_solution_inverts_baranov(fishing, natural):
    catch, left = baranov(1e4, fishing, natural), 1e4 * np.exp(-fishing - natural)
    assert backward(catch, left, natural, "exact") == pytest.approx(fishing, rel=1e-8)
    assert forward(catch, 1e4, natural, "exact") == pytest.approx(fishing, rel=1e-7)


def test_the_exact_solution_agrees_with_a_bracketing_solver():
    root = brentq(lambda f: baranov(50 * np.exp(f + 0.3), f, 0.3) - 120, 1e-9, 20, xtol=1e-14)
    assert backward(120.0, 50.0, 0.3, "exact") == pytest.approx(root, rel=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_agrees_with_itself_and_takes_no_catch_as_no_fishing(form):
    numbers = float(numbers_from_catch(10.0, 0.7, 0.4, form))
    assert forward(10.0, numbers, 0.4, form) == pytest.approx(0.7)
    assert backward(10.0, float(numbers * np.exp(-1.1)), 0.4, form) == pytest.approx(0.7)
    assert backward(0.0, 5.0, 0.4, form) == 0
    assert np.isnan(forward(11.0, 10.0, 0.4, form))


def test_the_approximations_rank_as_gunnlaugsson_says():
    fishing, natural = np.meshgrid(np.linspace(0.1, 1.2, 5), [0.1, 0.2, 0.5])
    pope, maccall, second, exact = (
        np.log(catch_factor(fishing, natural, form)) / natural for form in FORMS
    )
    assert np.all((pope > maccall) & (maccall > exact) & (exact > second))
    assert np.max(exact - second) < 0.01
    np.testing.assert_allclose(catch_factor(0.0, 0.3, "exact"), catch_factor(9.0, 0.3, "maccall"))


def test_the_exact_solution_has_the_right_derivatives():
    check_grads(lambda *a: backward(*a, "exact"), (30.0, 50.0, 0.3), order=2, modes=["rev"])
    slope = jax.grad(backward)(0.0, 50.0, 0.3, "exact")
    assert slope == pytest.approx(0.3 / np.expm1(0.3) / 50)  # at zero catch


def test_an_unknown_form_is_refused():
    with pytest.raises(InputError, match="Did you mean 'pope'"):
        catch_factor(0.1, 0.2, "popes")


def test_the_virtual_population_adds_each_cohorts_later_catches():
    catch = np.array([[1.0, 2, 3], [10, 20, 30], [100, 200, 300]])
    expected = [[321, 32, 3], [210, 320, 30], [100, 200, 300]]
    np.testing.assert_array_equal(virtual_population(catch), expected)


def test_a_population_is_rebuilt_exactly_from_any_terminal_year():
    rng = np.random.default_rng(0)
    natural, fishing = rng.uniform(0.1, 0.5, (2, 8, 5))
    weights = np.outer(rng.uniform(0.5, 1.5, 8), [0.0, 0.25, 0.75])
    fishing[:, 3:] = np.sum(weights * fishing[:, :3], axis=1, keepdims=True)
    numbers = rng.uniform(500, 1500, (8, 5))
    for year in range(7):
        left = numbers[year] * np.exp(-fishing[year] - natural[year])
        numbers[year + 1, 1:] = [*left[:3], left[3] + left[4]]
    catch, solve = baranov(numbers, fishing, natural), jax.jit(reconstruct, static_argnums=(2, 3))
    for last in (7, 4):
        years = CohortYears(catch, natural, np.zeros(8), weights, np.arange(8) == last)
        rebuilt = solve(years, (numbers * np.exp(-fishing - natural))[last, :4], "exact", "exact")
        np.testing.assert_allclose(rebuilt.numbers[: last + 1], numbers[: last + 1], rtol=1e-10)
        np.testing.assert_allclose(rebuilt.fishing_mortality[: last + 1], fishing[: last + 1])
    ahead = one_year_on(rebuilt, years.terminal, plus_group=True)
    np.testing.assert_allclose(ahead.numbers[5, 1:], numbers[5, 1:])
