"""Models made from the kit, beginning with those that the manual shows."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxassess as ja
from jaxassess.dynamics import beverton_holt, project
from jaxassess.likelihoods import Poisson
from jaxassess.processes import AR1, Correlation, Independent
from tools.outputs import EXAMPLE, ROOT

MANUAL = {"__name__": __name__}
for example in EXAMPLE.finditer((ROOT / "docs" / "own-model.md").read_text("utf-8")):
    if "\nclass " in example["code"]:
        exec(example["code"], MANUAL)

YEARS, AGES = range(1980, 2020), range(1, 6)
TEMPERATURE = {year: np.sin(year) for year in range(1980, 2023)}
TRUTH = {
    **{"recruits.sd": 0.3, "recruits.rho": 0.6, "recruits.temperature": 0.5, "log_f.sd": 0.15},
    **{"median_recruits": 1000, "q.survey": 0.01, "total_sd.survey": 0.2},
    **{"age_50.catch": 2.5, "slope.catch": 2, "age_50.survey": 1.5, "slope.survey": 1.5},
    **{"concentration.catch": 150, "concentration.survey": 80},
}


@functools.cache
def simulated(seed=1):
    """A stock and its true numbers, made without any part of the kit."""
    rng, ages, rows = np.random.default_rng(seed), np.array(AGES), []
    numbers, u, log_f = 1000 * np.exp(-0.5 * (ages - 1)), rng.normal(0, 0.3 / 0.8), -1.0

    def observed(mean, sd, concentration):
        aged = rng.multinomial(200, rng.dirichlet(concentration * mean / mean.sum()))
        return mean.sum() * rng.lognormal(0, sd) * aged / 200

    for year in YEARS:
        numbers[0] = 1000 * np.exp(u + 0.5 * TEMPERATURE[year])
        f = np.exp(log_f) / (1 + np.exp(-2 * (ages - 2.5)))
        alive = numbers * np.exp(-f - 0.2)
        index = 0.01 * np.sqrt(numbers * alive) / (1 + np.exp(-1.5 * (ages - 1.5)))
        catch = (numbers - alive) * f / (f + 0.2)
        rows.append((numbers, observed(catch, 0.1, 150), observed(index, 0.2, 80)))
        numbers = np.r_[0, alive[:-2], alive[-2:].sum()]
        u, log_f = rng.normal(0.6 * u, 0.3), rng.normal(log_f, 0.15)
    numbers, catch, index = (ja.Table(YEARS, AGES, np.array(column)) for column in zip(*rows))
    weight, mature = (ja.Table(range(0), AGES, v) for v in (ages / 2, (ages > 2) * 1.0))
    fleets, surveys = [ja.Fleet("catch", catch, weight)], [ja.Survey("survey", index, 0.5)]
    return ja.Stock("simulated", fleets, 0.2, surveys, weight, mature), numbers.values


@functools.cache
def fitted():
    return ja.fit(MANUAL["CatchAtAge"](TEMPERATURE), simulated()[0])


def test_the_manuals_model_recovers_simulated_truth():
    fit = fitted()
    assert fit.converged
    table = fit.parameters(0.997).loc[list(TRUTH)]
    assert (table.lower < list(TRUTH.values())).all() and (table.upper > list(TRUTH.values())).all()
    assert table.lower["recruits.temperature"] > 0.2
    errors, scores = [], []
    for stock, numbers in map(simulated, range(4)):
        fit = ja.fit(fit.model, stock)
        errors.append(np.log(fit.summary().ssb / (numbers[:, 2:] @ [1.5, 2, 2.5])))
        scores.append(errors[-1] / fit.log_errors().ssb)
    assert np.abs(errors).mean() < 0.1
    assert 0.6 < np.mean(np.square(scores)) ** 0.5 < 1.5  # the standard errors are the right size


def test_it_gets_peels_a_forecast_and_a_report(tmp_path):
    fit, p = fitted(), fitted().estimates
    peels = ja.retrospective(fit, peels=2)
    assert peels.table.converged.all() and abs(peels.mohn_rho["ssb"]) < 0.2

    forecast = ja.forecast(fit, years=2, fbar=0.3, draws=2000)
    memory = fit.states["recruits"][-1] - p["recruits.temperature"] * TEMPERATURE[2019]
    for ahead, year in enumerate((2020, 2021), 1):
        u = p["recruits.rho"] ** ahead * memory + p["recruits.temperature"] * TEMPERATURE[year]
        expected = p["median_recruits"] * np.exp(u)
        assert forecast.table.recruitment[year] == pytest.approx(expected, rel=0.05)

    ja.write_report(fit, tmp_path / "report.html")
    assert "recruits.temperature" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_its_residuals_are_standard_normal():
    found = ja.residuals(fitted())
    assert found.attrs["kind"] == "one-step-ahead" and len(found) == 400
    for table in (found[found.year > 1981], ja.process_residuals(fitted())):
        assert stats.kstest(table.residual, "norm").pvalue > 0.01


def point(model, stock=None):
    """The starting values, with the states moved off them."""
    data, rng = model.prepare(stock or simulated()[0])[0], np.random.default_rng(0)
    p = {name: np.asarray(v.start, float) for name, v in model.parameters(data).items()}
    states = {n: x + 0.3 * rng.normal(size=x.shape) for n, x in model.states(data).items()}
    return p, states, data


def test_a_process_added_to_a_built_in_model_counts_is_redrawn_and_goes_on():
    model = MANUAL["VaryingM"]()
    p, states, data = point(model)

    @jax.jit
    def everything(key):
        drawn = model.simulate_states(key, p, states, data)
        return (
            drawn,
            model.process_residuals(p, drawn, data),
            model.future(None, p, states, data, 30, 2),
        )

    drawn, residuals, future = everything(jax.random.key(0))
    assert np.abs(drawn["log_m"] - states["log_m"]).min() > 0
    assert 0.7 < np.std(residuals["log_m"]) < 1.3
    assert 0.8 < np.nanstd(residuals["survival"]) < 1.2  # so the fish died at the redrawn M
    expected = 0.2 * np.exp(states["log_m"][30] * np.array([0.3, 0.09]))
    np.testing.assert_allclose(future["natural_mortality"], np.tile(expected[:, None], 5))


class Curved(ja.Model):
    """A stock-recruit curve, and a Poisson catch."""

    def processes(self, data):
        return {
            "recruits": AR1(data.years),
            "m": Independent(data.years, across=Correlation(AGES[:2])),
        }

    def parameters(self, data):
        return super().parameters(data) | {"alpha": ja.Parameter(3.0, "log")}

    def stock_recruit(self, p, ssb):
        return beverton_holt(ssb, p["alpha"], 1e-3)

    def natural(self, states):
        return 0.2 * jnp.exp(states["m"][:, :1])

    def trajectory(self, p, states, data):
        options = {
            "natural_mortality": self.natural(states),
            "curve": lambda s: Curved.stock_recruit(self, p, s),
        }
        return project(
            np.full(4, 100.0), jnp.exp(states["recruits"]), np.full((40, 5), 0.3), data, **options
        )

    def observations(self, p, states, data):
        return {"catch": Poisson(self.trajectory(p, states, data).catch())}


def test_noise_about_a_curve_is_carried_as_a_factor_on_it():
    model = Curved()
    p, states, data = point(model)
    future = jax.jit(lambda: model.future(None, p, states, data, 39, 2))()
    assert np.isnan(future["recruitment"]).all()
    np.testing.assert_allclose(
        np.log(future["deviations"][:, 0]), states["recruits"][-1] * np.array([0.3, 0.09])
    )
    np.testing.assert_array_equal(future["deviations"][:, 1:], 1)
    assert model.advance(None, p, np.ones(5), np.zeros(5), 1000.0, data).tolist() == [
        1500,
        1,
        1,
        1,
        2,
    ]
    residuals = jax.jit(lambda: model.process_residuals(p, states, data))()["m"]
    np.testing.assert_allclose(residuals, np.c_[states["m"] / 0.5, np.full((40, 3), np.nan)])


def test_what_a_forecast_cannot_carry_is_refused_or_named():
    class Summed(Curved):
        def natural(self, states):
            return 0.2 * jnp.exp(jnp.cumsum(states["m"][:, :1], axis=0) / 10)

    class ByHand(Curved):
        def states(self, data):
            return super().states(data) | {"extra": np.zeros((40, 1))}

        def natural(self, states):
            return 0.2 * jnp.exp(states["extra"])

    with pytest.raises(ja.InputError, match="natural mortality depends on the states of earlier"):
        Summed().future_notes(*point(Summed()), 39, 2)
    (note,) = ByHand().future_notes(*point(ByHand()), 39, 2)
    assert "extra are NOT CARRIED" in note


def test_added_states_without_a_simulator_are_refused_and_with_one_are_not():
    class Added(ja.StateSpace):
        def states(self, data):
            return super().states(data) | {"extra": np.zeros(3)}

        def state_log_density(self, p, states, data):
            return super().state_log_density(p, states, data) - jnp.sum(states["extra"] ** 2) / 2

    class Drawn(Added):
        def simulate_states(self, key, p, states, data):
            return super().simulate_states(key, p, states, data) | {"extra": jnp.ones(3)}

    at, key = point(Added()), jax.random.key(0)
    with pytest.raises(ja.InputError, match="its states extra"):
        jax.eval_shape(lambda: Added().simulate_states(key, *at))
    assert "extra" in jax.eval_shape(lambda: Drawn().simulate_states(key, *at))


def test_a_method_that_loses_a_declared_process_is_refused():
    class NoDensity(Curved):
        def state_log_density(self, p, states, data):
            return -jnp.sum(states["recruits"] ** 2)

    class NoDraw(Curved):
        def simulate_states(self, key, p, states, data):
            return states | {"recruits": jnp.zeros(40)}

    with pytest.raises(ja.InputError, match="state_log_density leaves out the process 'm'"):
        NoDensity().prepare(simulated()[0])
    with pytest.raises(ja.InputError, match="simulate_states leaves out the process 'm'"):
        NoDraw().simulate_states(jax.random.key(0), *point(NoDraw()))

    class Forgetful(Curved):
        def parameters(self, data):
            return {"alpha": ja.Parameter(3.0, "log")}

    with pytest.raises(ja.InputError, match=r"super\(\).parameters"):
        ja.fit(Forgetful(), simulated()[0])


class Observed(ja.Model):
    """The catch of a fixed population, under any likelihood."""

    likelihood: object = None

    def trajectory(self, p, states, data):
        return ja.Trajectory(np.full((40, 5), 300.0), np.full((40, 5), 0.3), data.natural_mortality)

    def observations(self, p, states, data):
        return {"catch": self.likelihood(self.trajectory(p, states, data).catch())}


def with_catch(**fields):
    stock = simulated()[0]
    return stock.replace(fleets=[stock.fleets[0].replace(**fields)])


def test_a_stocks_weights_count_or_are_refused_by_name():
    class Unweighted(Observed):
        def negative_log_joint(self, p, states, data):
            return -self.observations(p, states, data)["catch"].log_density(data.catch)

    def lognormal(mean):
        return ja.LogNormal(jnp.log(mean), 0.8)

    weights = np.random.default_rng(0).uniform(0.5, 3, (40, 5))
    stock = with_catch(observation_weights=ja.Table(YEARS, AGES, weights))
    *_, data = at = point(Observed(lognormal), stock)
    median = np.log(300 * 0.6 * -np.expm1(-0.5))
    expected = np.nansum(stats.norm.logpdf(np.log(data.catch), median, 0.8 / np.sqrt(weights)))
    assert jax.jit(lambda: Observed(lognormal).negative_log_joint(*at))() == pytest.approx(
        -expected
    )
    with pytest.raises(ja.InputError, match="ignores the observation weights of catch"):
        Unweighted(lognormal).prepare(stock)
    with pytest.raises(ja.InputError, match="catch: FromNumPyro cannot take observation weights"):
        ja.fit(Observed(dist.Exponential), stock)


def test_zeros_stay_where_the_likelihood_allows_them():
    values = np.ones((40, 5))
    values[3, 2] = 0
    stock = with_catch(catch=ja.Table(YEARS, AGES, values))
    for likelihood, kept in ((dist.Poisson, True), (dist.Normal, True), (dist.Exponential, False)):
        assert (Observed(likelihood).prepare(stock)[0].catch[3, 2] == 0) == kept
    with pytest.raises(ja.InputError, match="catch: NumPyro's Dirichlet joins the ages"):
        Observed(dist.Dirichlet).prepare(stock)


def test_the_summary_splits_the_catch_into_landings_and_discards():
    stock = with_catch(landed_fraction=0.75, landings_weight=2.0, discards_weight=0.5)
    model = Observed(dist.Normal)
    summary, caught = model.summary(*point(model, stock)), 5 * 300 * 0.6 * -np.expm1(-0.5)
    expected = {
        "landings": 1.5 * caught,
        "discards": caught / 8,
        "fbar_landings": 0.225,
        "fbar_discards": 0.075,
    }
    assert {name: summary[name][0] for name in expected} == pytest.approx(expected)
    assert "landings" not in model.summary(*point(model))


@pytest.mark.parametrize("ages", [(2, 4), range(2, 5), [2, 3, 4], "2-4", np.arange(2, 5)])
def test_fbar_ages_take_their_obvious_spellings(ages):
    model = Observed(dist.Normal, fbar_ages=ages)
    assert model.fbar_range(model.prepare(simulated()[0])[0]) == range(2, 5)


def test_a_separable_model_takes_a_process():
    class Shared(ja.Doubleday):
        def processes(self, data):
            return {"effect": Independent(data.years)}

        def observations(self, p, states, data):
            found = super().observations(p, states, data)
            own = found["canada"].inner
            shifted = own.replacing(log_median=own.log_median + states["effect"][:, None])
            return found | {"canada": found["canada"].replacing(inner=shifted)}

    stock = ja.read_stock("cod-3ps").truncate(1983, 1992, ages=(4, 8))
    options = {"likelihood": "lognormal", "selectivity": ["6+"]}
    plain = ja.fit(ja.Doubleday(**options), stock)
    nearly = ja.fit(Shared(**options, fixed={"effect.sd": 1e-4}), stock)
    assert nearly.converged
    assert nearly.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


def test_a_process_in_m_gives_a_vpa_no_process_in_recruitment():
    class UncertainM(ja.Adapt):
        def processes(self, data):
            return {"m": AR1(data.years), "early": Independent(data.years[:-2])}

        def trajectory(self, p, states, data):
            natural = data.natural_mortality * jnp.exp(states["m"])[:, None]
            return super().trajectory(p, {}, dataclasses.replace(data, natural_mortality=natural))

    stock = ja.read_stock("cod-3ps").truncate(1983, 1992, ages=(4, 8))
    held = {"m.sd": 1e-4, "m.rho": 0.5, "early.sd": 1.0}
    plain, own = (
        ja.forecast(ja.fit(m, stock), fbar=0.2) for m in (ja.Adapt(), UncertainM(fixed=held))
    )
    np.testing.assert_allclose(own["ssb"], plain["ssb"], rtol=0.06)  # their draws differ
    notes = " ".join(own.notes)
    assert "Recruitment is resampled" in notes and "Future F has" not in notes
    assert "early ends in 1990, and is NOT CARRIED" in notes


def test_adapt_takes_a_bare_numpyro_distribution_and_no_quasi_likelihood_unawares():
    class Bare(ja.Adapt):
        def distribution(self, survey, log_index, p):
            return dist.LogNormal(log_index, p[f"sigma2.{survey.name}"] ** 0.5)

    class Unaware(ja.Adapt):
        def distribution(self, survey, log_index, p):
            return ja.likelihoods.Quasi(jnp.exp(log_index), p[f"sigma2.{survey.name}"], 2.0)

    stock = ja.read_stock("cod-3ps").truncate(1983, 1992, ages=(4, 8))
    fits = [ja.fit(model(errors="independent"), stock) for model in (ja.Adapt, Bare)]
    np.testing.assert_allclose(ja.compare(fits)["delta_aic"], 0, atol=1e-6)
    assert any("NO TRUE AIC" in note for note in Unaware().prepare(stock)[1])
