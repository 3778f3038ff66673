import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import jaxassess as ja
from jaxassess.data.align import align

NAN = np.nan
YEARS, AGES = range(2001, 2004), range(1, 5)
CATCH = np.array([[10, 20, 30, 10], [11, 21, 10, 30], [12, 22, 0, 0]], float)


def table(values, year=2001, age=1):
    rows, columns = np.shape(values)
    return ja.Table(range(year, year + rows), range(age, age + columns), values)


def stock(catch=CATCH, weight=None, natural_mortality=0.2, **fields):
    return ja.Stock("test", [ja.Fleet("catch", table(catch), weight)], natural_mortality, **fields)


def survey(values, year=2001, age=1, **fields):
    return ja.Survey("spring", table(values, year, age), 0.25, **fields)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stock(maturity=table([[0, 0.5, 1.2, 1]], 2002)), "year 2002, age 3.*maturity"),
        (lambda: stock(weight=table([[1, -2, 3, 4]])), "year 2001, age 2.*catch weight is -2"),
        (lambda: stock(CATCH * [1, np.inf, 1, 1]), "year 2001, age 2.*catch is inf"),
        (lambda: stock(CATCH * NAN), "every value of the catch is missing"),
        (lambda: stock(natural_mortality=-0.2), "natural mortality is -0.2"),
        (lambda: stock(natural_mortality=NAN), "no value within"),
        (lambda: stock(stock_weight=table(CATCH, 1901)), "1901-1903.*no value within"),
        (lambda: stock(stock_weight=CATCH), "must be a Table"),
        (lambda: stock(surveys=[survey(CATCH), survey(CATCH)]), "rename 'spring'"),
        (lambda: stock(plus_group=3), "with_plus_group"),
        (lambda: survey(CATCH, kind="ssb"), "has ages"),
        (lambda: survey(CATCH, kind="number"), "Did you mean 'numbers'"),
        (lambda: ja.Survey("s", table(CATCH), 4), "timing is 4 in 2001-2003"),
        (lambda: ja.Survey("s", table(CATCH), [0.1, 0.2]), "each of its 3 years"),
        (lambda: ja.Table([2001, 2003], AGES, CATCH[:2]), "consecutive"),
        (lambda: ja.Table(range(10**9), AGES, CATCH), "limit"),
        (lambda: ja.Table(YEARS, AGES, CATCH.T), r"shape \(3, 4\)"),
        (lambda: stock().truncate(1990, 1995), "no catch from 1990 to 1995"),
        (lambda: stock().truncate(ages=(0, 3)), "not within ages 1-4"),
        (lambda: stock().with_plus_group(9), "Choose from 2-4"),
        (lambda: stock().replace(maturty=1), "Did you mean 'maturity'"),
    ],
)
def test_impossible_stocks_are_refused(make, message):
    with pytest.raises(ja.InputError, match=message):
        make()


def test_a_biomass_index_needs_the_biology_that_predicts_it():
    eggs = ja.Survey("eggs", ja.Table(YEARS, range(0), [1, 2, 3]), 0.0, "ssb")
    with pytest.raises(ja.InputError, match="needs maturity"):
        stock(surveys=[eggs], stock_weight=1.0)


def test_years_run_from_the_first_observation_to_the_last():
    late = survey([[1, 2], [3, 4], [NAN, NAN]], 2003)
    assert stock(surveys=[late]).years == range(2001, 2005)


def test_biology_is_aligned_by_label_and_every_change_is_noted():
    weight = table([[9, 9, 9, 9], [9, 1, 2, 3], [9, 4, NAN, 6]], 2000, 0)
    data, notes = align(stock(stock_weight=weight, surveys=[survey([[5]], 2004)]))
    assert_array_equal(data.stock_weight, [[1, 2, 3, 3]] + [[4, 2, 6, 6]] * 3)
    text = " ".join(notes)
    for part in ("2000 left out", "age 0 left out", "age 2 in 2002-2004", "age 4 filled"):
        assert part in text
    assert np.isnan(data.catch[-1]).all() and "catch: no data in 2004" in text


@pytest.mark.parametrize(("plus", "last"), [(True, 4 + 5 + 6), (False, 4)])
def test_survey_ages_beyond_the_catch_join_a_plus_group_or_are_dropped(plus, last):
    data, notes = align(stock(surveys=[survey([range(7)], age=0)], plus_group=plus))
    (spring,) = data.surveys
    assert (spring.ages, spring.plus_group) == (AGES, plus)
    assert_array_equal(spring.values[0], [1, 2, 3, last])
    assert any("age 0" in note or "ages 0, 5-6" in note for note in notes)


def test_a_younger_survey_plus_group_is_kept_only_when_declared():
    for declared in (None, True):
        data, _ = align(stock(surveys=[survey([[1, 2]], plus_group=declared)]))
        assert data.surveys[0].plus_group == bool(declared)


def test_a_survey_of_other_ages_is_left_out_with_a_note():
    data, notes = align(stock(surveys=[survey([[1]], 2010, 0)]))
    assert data.surveys == () and data.years == YEARS
    assert "spring has no data at the stock's ages" in notes[0]


def test_a_plus_group_sums_numbers_and_weights_biology_by_the_catch():
    weight = table([[1, 2, 3, 7]] * 3)
    index = survey([[1, 2, 3, 4], [1, 2, 3, NAN]])
    pooled = stock(weight=weight, stock_weight=weight, surveys=[index]).with_plus_group(3)
    assert_array_equal(pooled.fleets[0].catch.values[:, -1], [40, 40, 0])
    assert_allclose(pooled.stock_weight.values[:, -1], [4, 6, 5])  # the last from all years' catch
    assert_array_equal(pooled.surveys[0].index.values[:, -1], [7, NAN])
    assert any("3+ is missing in 2002" in note for note in pooled.notes)


def test_a_catch_row_that_stops_early_had_a_younger_plus_group():
    early = stock([[1, 2, 3, NAN], [1, 2, NAN, 4], [1, 2, 3, 4]])
    assert any("plus group alone is missing in 2001" in note for note in align(early)[1])
    assert_array_equal(early.with_plus_group(3).fleets[0].catch.values[:, -1], [3, NAN, 7])


@given(arrays(float, (3, 4), elements=st.floats(0, 1e6, allow_subnormal=False)), st.integers(2, 4))
def test_a_plus_group_conserves_the_catch_in_numbers_and_in_weight(catch, age):
    weight = table(CATCH / 7 + 1)
    fleet = stock(catch, weight, maturity=1.0).with_plus_group(age).fleets[0]
    assert_allclose(fleet.catch.values.sum(axis=1), catch.sum(axis=1))
    assert_allclose(
        (fleet.catch.values * fleet.weight.values).sum(axis=1), (catch * weight.values).sum(axis=1)
    )


def test_truncating_cuts_every_series_and_keeps_timing_with_its_year():
    spring = ja.Survey("spring", table(CATCH), [0.1, 0.2, 0.3])
    old = ja.Survey("old", table([[1]]), 0.5)
    cut = stock(surveys=[spring, old]).truncate(2002)
    assert cut.years == range(2002, 2004) and [s.name for s in cut.surveys] == ["spring"]
    assert_array_equal(cut.surveys[0].timing, [0.2, 0.3])
    assert "old has no data in those years" in cut.notes[1]


@pytest.mark.parametrize(("plus", "row"), [(True, [20, 40]), (False, [20, 30])])
def test_truncating_ages_respects_the_plus_group(plus, row):
    data, _ = align(stock(plus_group=plus).truncate(ages=(2, 3)))
    assert data.ages == range(2, 4)
    assert_array_equal(data.catch[0], row)


def test_a_stock_prints_its_tables_and_escapes_html():
    shown = stock(surveys=[survey(CATCH)]).replace(name="<b>cod</b>", notes=["a < b"])
    assert "2001-2003, ages 1-4+" in repr(shown) and "spring" in repr(shown)
    assert "<b>" not in shown._repr_html_() and "a &lt; b" in shown._repr_html_()
