"""Options, notes, refusals and starting values. Nothing here is fitted."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxassess as ja
from jaxassess.engine.parameters import Layout
from jaxassess.models.ages import group_ages
from jaxassess.models.state_space import Errors, Fishing, Recruitment, Survival
from jaxassess.models.state_space.design import spread


def build(stock, **options):
    """The names of the parameters, those that are fixed, and all notes."""
    model = ja.StateSpace(**options)
    data, notes = model.prepare(stock)
    notes += model.check(data)
    parameters = model.parameters(data)
    layout = Layout(parameters)
    fixed = layout.join({name: p.fixed for name, p in parameters.items()}) > 0
    return layout.names, list(np.array(layout.names)[fixed]), "\n".join(notes)


def with_cells(stock, name, cells, value):
    def changed(table):
        values = table.values.copy()
        values[cells] = value
        return ja.Table(table.years, table.ages, values)

    return stock.replace(
        fleets=[ja.Fleet(name, changed(f.catch)) if f.name == name else f for f in stock.fleets],
        surveys=[
            ja.Survey(name, changed(s.index), s.timing) if s.name == name else s
            for s in stock.surveys
        ],
    )


def test_the_defaults(make_stock):
    names, fixed, notes = build(make_stock())
    assert set(names) == {
        *("q.spring[1]", "q.spring[2]", "q.spring[3-4]"),
        *("q.autumn[2]", "q.autumn[3]", "q.autumn[4-5]", "q.eggs"),
        *("observation_sd.trawl[1-5]", "observation_sd.net[1-5]", "observation_sd.eggs"),
        *("observation_sd.spring[1-4]", "observation_sd.autumn[2-5]"),
        *("f_sd.trawl[1-5]", "f_sd.net[3-5]", "f_correlation.trawl", "f_correlation.net"),
        *("process_sd[1]", "process_sd[2-5]"),
    }
    assert not fixed
    assert "net: no catch at age 1-2 in any year, so F is zero there" in notes


def test_an_option_given_once_is_cut_to_each_series(make_stock):
    names, _, notes = build(make_stock(), catchability=["1-2", "3+"], errors="ar", f_states="all")
    assert [name for name in names if name.startswith("q.")] == [
        *("q.spring[1-2]", "q.spring[3-4]", "q.autumn[2]", "q.autumn[3-5]", "q.eggs")
    ]
    assert "error_correlation.autumn[2-4]" in names
    assert not any(name.startswith("f_correlation") for name in names)
    assert "eggs has one value a year" in notes


def test_a_parameter_without_data_is_fixed_unless_it_shares_some(make_stock):
    stock = with_cells(make_stock(), "spring", np.s_[:, 0], np.nan)
    stock = with_cells(stock, "trawl", np.s_[3], np.nan)
    options = {
        "errors": {"spring": "ar"},
        "error_gaps": {"spring": ["2+"]},
        "catch_scaling": {"trawl": [2002, 2003]},
    }
    _, fixed, notes = build(stock, **options)
    assert set(fixed) == {"q.spring[1]", "error_correlation.spring[1]", "catch_scale.trawl[2003]"}
    assert all(name in notes for name in fixed)
    assert "q.spring[1]" not in build(stock, **options, shared=[["q.spring[1]", "q.eggs"]])[1]


def test_unfished_ages_have_no_f_and_no_zeros(make_stock, at_start):
    stock = with_cells(make_stock(), "trawl", np.s_[:4, 0], 0.0)
    model = ja.StateSpace(unfished={"trawl": [1]}, zeros="refuse")
    p, states, data = at_start(model, stock)
    assert np.isnan(data.fleets[0].values[:, 0]).all()
    fishing = jax.jit(lambda: model.trajectory(p, states, data))().fishing_mortality
    assert (np.asarray(fishing) > 0).all(axis=0).tolist() == [False, True, True, True, True]
    assert "catches at the unfished age 1 are left out" in "".join(model.prepare(stock)[1])


def test_a_fleet_that_catches_nothing_while_another_fishes_has_no_f(make_stock, at_start):
    stock = with_cells(make_stock(), "net", np.s_[:3], 0.0)
    stock = with_cells(stock, "trawl", np.s_[2], 0.0)

    def fished_years(model):
        trajectory = jax.jit(lambda *given: model.trajectory(*given))(*at_start(model, stock))
        return (np.asarray(trajectory.fleet_mortality)[:, :4, -1] > 0).tolist()

    assert fished_years(ja.StateSpace()) == [[True] * 4, [False, False, True, True]]
    assert fished_years(ja.StateSpace(fleet_zeros="unknown")) == [[True] * 4] * 2
    notes = build(stock)[2]
    assert "net: F is zero in the 6 cells" in notes
    assert "trawl: the catch is zero in 2002, which counts as unknown" in notes


def test_fewer_ages_join_the_plus_group_or_are_left_out(make_stock):
    stock = make_stock()
    catch = stock.fleets[0].catch.values
    pooled, _ = ja.StateSpace(ages=(2, 4)).prepare(stock)
    cut, notes = ja.StateSpace(ages=(2, 4), plus_group=False).prepare(stock)
    assert pooled.ages == cut.ages == range(2, 5)
    np.testing.assert_allclose(pooled.fleets[0].values[:, -1], catch[:, 3:].sum(axis=1))
    np.testing.assert_allclose(cut.fleets[0].values, catch[:, 1:4])
    assert "Catches at age 1, 5 are left out" in "".join(notes)


def test_ages_may_start_below_the_catch(make_stock):
    stock = make_stock()
    stock = stock.replace(fleets=stock.fleets[1:])
    assert "q.spring[1]" not in build(stock)[0]
    assert {"q.spring[1]", "f_sd.net[3-5]"} <= set(build(stock, ages=(1, 5))[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"recruitment": "rikker"}, "Did you mean 'ricker'"),
        ({"errors": {"spring": ["ar"]}}, "Unknown errors"),
        ({"errors": {"sprung": "ar"}}, "Did you mean 'spring'"),
        ({"f_states": {"spring": "all"}}, "name in f_states"),
        ({"f_states": ["4-9"]}, "not within ages 1-5"),
        ({"f_states": ["2-4", "4+"]}, "age 4 is named twice"),
        ({"f_states": 2.5}, "cannot read 2.5"),
        ({"process_sd": {"trawl": "all"}}, "process_sd: cannot read"),
        ({"catchability": {"spring": [5]}}, "catchability of spring.*ages 1-4"),
        ({"catchability": {"eggs": [1]}}, "biomass index"),
        ({"biomass": {"spring": "ssb"}}, "name in biomass"),
        ({"plus_group": "no"}, "true or false"),
        ({"ages": (4, 2)}, "youngest and the oldest"),
        ({"ages": (1, 7)}, "oldest cannot be 7"),
        ({"ages": (0, 5)}, "natural mortality starts at age 1"),
        ({"unfished": "all"}, "no positive catch"),
        ({"unfished": [1], "fbar_ages": (1, 1)}, "only unfished ages"),
        ({"error_gaps": "each"}, "needs errors = 'ar'"),
        ({"error_gaps": {"spring": "each"}}, "not 'ar'"),
        ({"catch_scaling": [1990]}, "not within years 2000-2007"),
        ({"catch_scaling": ["2001-2003", "2003:1"]}, "overlaps"),
    ],
)
def test_bad_options_are_refused_by_name(make_stock, options, message):
    with pytest.raises(ja.InputError, match=message):
        build(make_stock(), **options)


def test_a_stock_recruit_curve_needs_spawners(make_stock):
    stock = make_stock().replace(surveys=[])
    with pytest.raises(ja.InputError, match="needs maturity"):
        build(stock.replace(maturity=None), recruitment="ricker")
    with pytest.raises(ja.InputError, match="zero at every age in 2000-2007"):
        build(stock.replace(maturity=0.0), recruitment="ricker")


def test_users_own_parts_enter_the_density(make_stock, at_start):
    class Growing(Recruitment):
        uses_ssb = False

        def parameters(self, recruits, ssb):
            return {"growth": ja.Parameter(0.1)}

        def predict(self, p, previous, ssb):
            return previous + p["growth"]

    class Drifting(Fishing):
        def parameters(self, states):
            return {"drift": ja.Parameter(0.2)}

        def predict(self, p, log_f):
            return log_f + p["drift"]

    class Emigrating(Survival):
        def predict(self, p, log_numbers, mortality, plus_group):
            return super().predict(p, log_numbers, mortality + 0.3, plus_group)

    class Doubled(Errors):
        def distribution(self, p, log_median, sd, ages):
            return ja.LogNormal(log_median, 2 * sd)

    own = ja.StateSpace(
        recruitment=Growing(),
        survival=Emigrating(),
        f_correlation={"net": Drifting()},
        errors={"eggs": Doubled()},
    )
    plain = ja.StateSpace(f_correlation={"net": "independent"})
    p, states, data = at_start(own, make_stock())
    assert {"growth", "drift.net"} <= set(p)

    def parts(model):
        eggs = model.observations(p, states, data)["eggs"]
        return model.process_residuals(p, states, data) | {"eggs": eggs.sd}

    new, old = jax.device_get(jax.jit(lambda: (parts(own), parts(plain)))())
    change = {name: new[name] - old[name] for name in new}
    np.testing.assert_allclose(change["recruitment"][1:], -0.1 / p["process_sd"][0])
    np.testing.assert_allclose(change["survival"][1:, 1:], 0.3 / p["process_sd"][1])
    np.testing.assert_allclose(change["fishing.net"][1:, 2:4], -0.2 / p["f_sd.net"][0])
    np.testing.assert_allclose(new["eggs"], 2 * old["eggs"])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(0, 0.8), st.floats(-9, 12), st.booleans())
def test_starts_are_finite_and_follow_the_scale_of_the_catch(
    make_stock, at_start, seed, missing, log_scale, plus_group
):
    model = ja.StateSpace(recruitment="beverton-holt", fbar_ages=(1, 5))
    rng, stock = np.random.default_rng(seed), make_stock(seed=seed, plus_group=plus_group)
    stock = stock.replace(fleets=stock.fleets[:1], natural_mortality=rng.choice([0.0, 0.2, 2.0]))
    holes = rng.random((8, 5)) < missing
    holes[:, rng.integers(5)] = True
    holes[3, rng.integers(5)] = False
    stock = with_cells(stock, "trawl", holes, 0.0)
    scaled = with_cells(stock, "trawl", np.s_[:], stock.fleets[0].catch.values * 10**log_scale)
    (p, states, _), (big_p, big_states, _) = at_start(model, stock), at_start(model, scaled)
    assert all(np.isfinite(v).all() for v in states.values())
    assert all(np.isfinite(np.log(v)).all() for v in p.values())
    np.testing.assert_allclose(
        big_states["log_n"], states["log_n"] + log_scale * np.log(10), 0, 1e-9
    )
    np.testing.assert_allclose(big_states["log_f.trawl"], states["log_f.trawl"], 0, 1e-9)
    np.testing.assert_allclose(big_p["q.spring"] * 10**log_scale, p["q.spring"])
    np.testing.assert_allclose(big_p["recruitment_beta"] * 10**log_scale, p["recruitment_beta"])


@settings(max_examples=15)
@given(st.lists(st.integers(-1, 3), min_size=1, max_size=7))
def test_spread_is_indexing(index):
    values, index = np.arange(8.0).reshape(2, 4), np.array(index)
    found = jax.jit(lambda v: spread(v, index, 9.0))(values)
    np.testing.assert_array_equal(found, np.where(index < 0, 9.0, values[:, index]))


@given(st.lists(st.integers(0, 3), min_size=1, max_size=9), st.integers(0, 4))
def test_the_labels_of_groups_read_back_as_the_same_groups(keys, first):
    ages = range(first, first + len(keys))
    groups = [",".join(str(a) for a, k in zip(ages, keys) if k == key) for key in set(keys)]
    grouping = group_ages(groups, ages, "test")
    assert (np.equal.outer(grouping.index, grouping.index) == np.equal.outer(keys, keys)).all()
    assert (group_ages(grouping.labels, ages, "test").index == grouping.index).all()
