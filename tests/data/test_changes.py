"""Changed copies of a stock, and what its weights, landings, sums and tags become in them."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxassess as ja
from jaxassess.data.align import OPTIONAL, align
from jaxassess.data.arrays import recent_mean
from jaxassess.data.series import SumFleet
from jaxassess.data.tags import Tags

NAN = np.nan
COVARIANCE = np.array([[0.04, 0.01, 0.0], [0.01, 0.09, 0.03], [0.0, 0.03, 0.16]])


def table(values, year=2001):
    rows, columns = np.shape(values)
    return ja.Table(range(year, year + rows), range(1, 1 + columns), values)


@pytest.fixture
def stock():
    nets = ja.Fleet(
        "nets",
        table([[10, 20, 60], [11, 30, 10]], 2002),
        weight=table([[1, 2, 4], [0, 2, 4], [3, 2, 4]]),
        landed_fraction=table([[0, 0.5, 1]] * 3),
        landings_weight=table([[0, 3, 4]] * 3),
        observation_weights=table([[1, 2, 2], [5, NAN, NAN]], 2002),
    )
    lines = ja.Fleet("lines", table([[1, 2, 3], [4, 5, 6]], 2002), weight=1.0)
    spring = ja.Survey("spring", table([[9, 3, 1]] * 3), 0.25, covariances={2002: COVARIANCE})
    return ja.Stock(
        "test",
        [nets, lines],
        0.2,
        [spring],
        maturity=table([[NAN, NAN, NAN], [0, 0.5, 1]]),
        sum_fleets=[SumFleet("both", table([[7, 8, 9]]), ["nets", "lines"])],
        tags=Tags([2001, 2002, 1990], [2002, 2003, 2002], [2000, 1990, 1989], 50, 900, [1, 2, 3]),
    )


def test_a_model_is_told_of_all_that_it_does_not_use(stock):
    data, notes = align(stock, uses=["variances"])
    assert notes[0] == (
        "NOT USED by this model: the observation weights of nets; the correlations of spring; the "
        "summed catch both; the tags."
    )
    assert data.tags is data.fleets[0].observation_weights is None and not data.sum_fleets
    assert_allclose(data.surveys[0].variances[1], np.diag(COVARIANCE))


def test_the_plus_group_keeps_the_landed_weight_and_the_errors(stock):
    pooled = stock.with_plus_group(2)
    nets, (spring,) = pooled.fleets[0], pooled.surveys
    landed = nets.catch * nets.landed_fraction * nets.landings_weight
    assert landed.values[0, 1] == pytest.approx(20 * 0.5 * 3 + 60 * 4)
    assert_array_equal(nets.observation_weights.values, [[1, 2], [5, NAN]])
    assert pooled.sum_fleets[0].catch.values.tolist() == [[7, 17]]

    def logs(x):
        return jax.numpy.array([x[0], jax.nn.logsumexp(x[1:])])

    slope = jax.jacobian(logs)(np.log([9.0, 3, 1]))
    sd = np.sqrt(spring.variances.values[1])
    assert_allclose(spring.correlations[2002] * np.outer(sd, sd), slope @ COVARIANCE @ slope.T)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.with_table("nets.observation_weights", [1, 2, 3]), "weights differ"),
        (lambda s: s.without("spring.variances"), "2002, where some of them have no known"),
    ],
)
def test_errors_that_cannot_be_summed_are_refused(stock, change, message):
    with pytest.raises(ja.InputError, match=message):
        change(stock).with_plus_group(2)


def test_fewer_years_or_ages_keep_each_value_at_its_cell(stock):
    data, notes = align(stock.truncate(last=2002, ages=(2, 3)), OPTIONAL)
    assert_array_equal(data.fleets[0].observation_weights, [[NAN, NAN], [2, 2]])
    assert data.surveys[0].correlations[1, 0, 1] == pytest.approx(0.25)
    assert data.sum_fleets[0].values[0].tolist() == [8, 9]
    assert data.tags is None and "released younger than age 2" in " ".join(notes)
    assert not stock.truncate(2002).sum_fleets and len(stock.truncate(2002).tags) == 1


def test_a_peel_loses_its_recaptures_and_measurements_too(stock):
    data, _ = align(stock, OPTIONAL, ["catch_weight", "maturity"])
    assert data.measured["maturity"].years == range(2001, 2003) and data.maturity[0, 1] == 0.5
    assert np.isnan(data.measured["maturity"].values[[0, 2]]).all()
    peel = data.until({"nets": 2001, "lines": 2002, "spring": 2002})
    assert_array_equal(peel.tags.recaptured, [1, NAN])
    assert_array_equal(peel.measured["catch_weight.nets"].values[:, 0], [1, NAN, NAN])
    assert jax.tree.structure(peel) == jax.tree.structure(data)


def test_added_years_are_unobserved_and_continue_the_biology(stock):
    data, _ = align(stock, OPTIONAL, ["maturity"])
    longer = data.extended(2, average=3)
    assert longer.years == range(2001, 2006)
    for old, new in zip(jax.tree.leaves(data), jax.tree.leaves(longer), strict=True):
        assert_array_equal(new[: len(old)], old)
        assert len(new) == (5 if len(old) == 3 else len(old))
    assert all(np.isnan(series.values[3:]).all() for series in longer.series)
    assert longer.fleets[0].weight[4].tolist() == [2, 2, 4]
    assert longer.fleets[0].observation_weights[4].tolist() == [3, 2, 2]


def test_a_zero_weight_is_neither_averaged_in_nor_carried_into_a_gap(stock):
    weights = np.array([[2.0, 0, 1], [0, 0, 0], [0, 0, 3]])
    assert recent_mean(weights, [1, 2], weights=True).tolist() == [2, 0, 3]
    data, _ = align(stock.replace(stock_weight=table(weights[:2])))
    assert data.stock_weight.tolist() == [[2, 0, 1], [0, 0, 0], [2, 0, 1]]
    pooled = stock.replace(stock_weight=table(weights)).with_plus_group(2)
    assert pooled.stock_weight.values[:, 1].tolist() == [1, 0, 3]


def test_one_line_changes(tmp_path):
    cod = ja.read_stock("cod-3ps")
    for changed in (
        cod.replace(natural_mortality=cod.natural_mortality * 1.5),
        cod.replace(natural_mortality=np.float64(1.5) * cod.natural_mortality),
        cod.replace(natural_mortality=cod.to_frame("natural_mortality") * 1.5),
        cod.with_table("Natural mortality", pd.Series(0.3, pd.Index(cod.ages, name="age"))),
    ):
        assert_allclose(changed.natural_mortality.values, np.full((18, 12), 0.3))
    assert [survey.name for survey in cod.without("canada").surveys] == ["france"]
    later = cod.with_year(1998, catch=range(12), canada={4: 7.5})
    assert later.years[-1] == 1998 and later.to_frame("catch").loc[1998, 14] == 11
    assert later.to_frame("canada").loc[1998].dropna().to_dict() == {4: 7.5}
    assert later.surveys[0].timing[-1] == cod.surveys[0].timing[-1]
    gappy = cod.with_table("france", cod.to_frame("france").drop(1985).iloc[::-1])
    assert gappy.to_frame("france").drop(1985).equals(cod.to_frame("france").drop(1985))
    assert gappy.to_frame("france").loc[1985].isna().all()
    assert cod.to_frame().groupby("table")["value"].sum()["catch"] == 140043
    cod.tables["canada"].to_csv(tmp_path / "canada.csv")
    assert ja.read_table(tmp_path / "canada.csv").to_frame().equals(cod.to_frame("canada"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.without("sprng"), "Did you mean 'spring'"),
        (lambda s: s.without("lines"), "fleet summed in both: 'lines'"),
        (lambda s: s.truncate(last=2001), "both sums nets, lines"),
        (lambda s: s.with_year(2003, nets=[1, 2, 3]), "already has values in 2003"),
        (lambda s: s.with_year(2004, nets=[1, 2], spring={9: 1}), "(?s)2 problems.*ages 1-3"),
        (lambda s: s.with_table("spring", "spring.csv"), "use read_table"),
        (lambda s: s.with_table("spring.observation_weights", 2), "both.*2002"),
        (lambda s: s.with_table("nets.variances", table([[1]], 1999)), "has no cells"),
        (lambda s: s.surveys[0].replace(correlations={2001: np.ones((3, 3))}), "positive definite"),
    ],
)
def test_impossible_changes_are_refused(stock, change, message):
    with pytest.raises(ja.InputError, match=message):
        change(stock)


def test_a_series_is_matched_by_its_labels_whether_ages_or_years(stock):
    m = stock.natural_mortality
    by_age, by_year = pd.Series({3: 3.0, 1: 1.0, 2: 2.0}), pd.Series([1, 2, 3], stock.years)
    expected = np.tile([0.2, 0.4, 0.6], (3, 1))
    for scaled in (m * by_age, by_age * m, stock.replace(natural_mortality=0.2 * by_age)):
        assert_allclose(getattr(scaled, "natural_mortality", scaled).values, expected)
    constant = ja.Table(range(0), stock.ages, np.full(3, 0.2))
    for scaled in (m * by_year, constant * by_year):
        assert_allclose(scaled.values, expected.T)
    for partial, message in ((by_age[:2], "ages 2"), (by_year[:1], "years 2002-2003")):
        with pytest.raises(ja.InputError, match=f"no value for the {message}"):
            m * partial


def test_edits_take_their_obvious_spellings(stock):
    cod = ja.read_stock("cod-3ps")
    for ages in ("3-12", range(3, 13), [3, 12], np.arange(3, 13)):
        assert cod.truncate(ages=ages).ages == range(3, 13)
    for years in ("1983-1993", range(1983, 1994), (1983, 1993)):
        assert cod.truncate(years).years == range(1983, 1994)
    for wrong in ({"ages": 12}, {"ages": range(3, 13, 9)}, {"first": "1983"}):
        with pytest.raises(ja.InputError, match="Give"):
            cod.truncate(**wrong)
    assert not cod.without(["france"], "canada").surveys
    index = ja.Table(stock.years, range(0), [5.0, 6.0, 7.0])
    stock = stock.replace(surveys=[ja.Survey("all", index, 0.5, "total_numbers")])
    longer = stock.with_year(2004, all=stock.to_frame("all").iloc[-1])
    assert longer.to_frame("all")["index"].tolist() == [5, 6, 7, 7]


def test_a_sum_with_the_name_of_a_fleet_is_told_to_take_another(tmp_path):
    for year, name in enumerate("abc", 2001):
        (tmp_path / f"{name}.csv").write_text(f"year,1,2\n{year},5,6\n{year + 1},7,8\n")
    (tmp_path / "stock.toml").write_text(
        'natural_mortality = 0.2\n[fleets.nets]\ncatch = "c.csv"\n[fleets.lines]\ncatch = "b.csv"\n'
        '[sum_fleets.nets]\ncatch = "a.csv"\nfleets = ["nets", "lines"]\n'
    )
    with pytest.raises(ja.InputError, match="a name of its own: rename 'nets'"):
        ja.read_stock(tmp_path)
