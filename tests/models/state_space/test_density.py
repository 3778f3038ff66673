"""The joint density against the equations, written out cell by cell with SciPy."""

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import jaxassess as ja

CURVES = {
    "random-walk": lambda p, last, ssb: last,
    "constant": lambda p, last, ssb: p["recruitment_median"],
    "ricker": lambda p, last, ssb: (
        p["recruitment_alpha"] * ssb * np.exp(-p["recruitment_beta"] * ssb)
    ),
    "beverton-holt": lambda p, last, ssb: (
        p["recruitment_alpha"] * ssb / (1 + p["recruitment_beta"] * ssb)
    ),
}


def by_hand(model, p, states, data):
    n, m = np.exp(states["log_n"]), data.natural_mortality
    trawl = np.exp(states["log_f.trawl"])[:, [0, 1, 2, 3, 3]]
    net = np.exp(states["log_f.net"])[:, [0, 0, 0, 1, 1]] * [0, 0, 1, 1, 1]
    f = trawl + net
    z = f + m
    spawning = n * np.exp(-f * data.f_before_spawning - m * data.m_before_spawning)
    ssb = (spawning * data.maturity * data.stock_weight).sum(axis=1)
    total = 0.0
    for y in range(1, len(n)):
        mean = CURVES[model.recruitment](p, n[y - 1, 0], ssb[max(y - data.ages[0], 0)])
        total += norm.logpdf(np.log(n[y, 0] / mean), scale=p["process_sd"][0])
        left = n[y - 1] * np.exp(-z[y - 1])
        left[-2] += left[-1] * data.plus_group
        total += norm.logpdf(np.log(n[y, 1:] / left[:-1]), scale=p["process_sd"][1]).sum()
        for fleet, sd in (("trawl", p["f_sd.trawl"][[0, 1, 1, 1]]), ("net", p["f_sd.net"][[0, 0]])):
            distance = np.abs(np.subtract.outer(range(len(sd)), range(len(sd))))
            power = distance > 0 if model.f_correlation == "common" else distance
            covariance = p.get(f"f_correlation.{fleet}", 0.0) ** power * np.outer(sd, sd)
            step = states[f"log_f.{fleet}"][y] - states[f"log_f.{fleet}"][y - 1]
            total += multivariate_normal.logpdf(step, cov=covariance)

    scale = np.ones_like(n)
    scale[2:4], scale[5, :2] = p["catch_scale.trawl"]
    spring, autumn, eggs = (n * np.exp(-s.timing[:, None] * z) for s in data.surveys)
    spring[:, 3] += spring[:, 4]
    spring[:, 0] **= p["q_power.spring"][0]
    biomass = (eggs * data.stock_weight).sum(axis=1) if model.biomass == "total" else ssb
    medians = {
        "trawl": n * trawl / z * (1 - np.exp(-z)) / scale,
        "net": n * net / z * (1 - np.exp(-z)),
        "spring": spring[:, :4] * p["q.spring"][[0, 1, 2, 2]],
        "autumn": autumn[:, 1:] * p["q.autumn"][[0, 1, 0, 2]],
        "eggs": biomass[:, None] * p["q.eggs"],
    }
    sd = p["observation_sd.spring"][[0, 1, 1, 1]]
    distances = np.cumsum([0, *np.log(p["error_correlation.spring"][[0, 1, 1]]) / np.log(0.5)])
    covariances = {
        "trawl": np.eye(5) * p["observation_sd.trawl"] ** 2,
        "net": np.eye(5) * p["observation_sd.net"] ** 2,
        "spring": 0.5 ** np.abs(distances[:, None] - distances) * np.outer(sd, sd),
        "autumn": np.eye(4) * p["observation_sd.autumn"] ** 2 + p["year_effect_sd.autumn"] ** 2,
        "eggs": np.eye(1) * p["observation_sd.eggs"] ** 2,
    }
    for series in data.series:
        for values, median in zip(series.values, medians[series.name]):
            if (seen := values > 0).any():
                covariance = covariances[series.name][np.ix_(seen, seen)]
                total += multivariate_normal.logpdf(
                    np.log(values[seen] / median[seen]), cov=covariance
                )
    return -total


@pytest.mark.parametrize(
    ("age", "plus_group", "recruitment", "f_correlation", "biomass"),
    [
        (1, True, "random-walk", "power", "ssb"),
        (0, True, "ricker", "common", "total"),
        (3, False, "beverton-holt", "independent", "ssb"),
        (2, False, "constant", "power", "total"),
    ],
)
def test_the_joint_density_follows_the_equations(
    make_stock, at_start, age, plus_group, recruitment, f_correlation, biomass
):
    model = ja.StateSpace(
        recruitment=recruitment,
        f_correlation=f_correlation,
        biomass=biomass,
        f_sd={"trawl": [f"{age + 1}+"]},
        catchability={"autumn": [f"{age + 1},{age + 3}"]},
        catchability_power={"spring": [age]},
        observation_sd={"spring": [f"{age + 1}+"]},
        errors={"spring": "ar", "autumn": "year-effect"},
        error_gaps={"spring": [f"{age + 1}+"]},
        survey_plus_group={"spring": True},
        catch_scaling={"trawl": ["2002-2003", f"2005:{age}-{age + 1}"]},
    )
    start, states, data = at_start(model, make_stock(age, plus_group=plus_group))
    rng, density = (
        np.random.default_rng(age),
        jax.jit(lambda *given: model.negative_log_joint(*given)),
    )
    for sign in (1, -0.4):
        p = {name: value * rng.uniform(0.6, 1.4, value.shape) for name, value in start.items()}
        p |= {name: sign * p[name] for name in p if name.startswith("f_correlation")}
        gaps = [rng.choice([1, 1, 1, 1, 0, np.nan], s.values.shape) for s in data.series]
        gappy = data.with_values([s.values * gap for s, gap in zip(data.series, gaps)])
        assert density(p, states, gappy) == pytest.approx(by_hand(model, p, states, gappy), 1e-11)


def test_unstructured_parameters_are_partial_correlations(make_stock, at_start):
    model = ja.StateSpace(errors={"spring": "unstructured"})
    p, states, data = at_start(model, make_stock())
    p["error_partial_correlation.spring"] = partial = np.array([0.9, -0.8, 0.3, 0.7, -0.5, 0.6])

    @jax.jit
    def correlations(p):
        matrix = model.observations(p, states, data)["spring"].correlation
        return matrix, model.derived(p, states, data)

    matrix, derived = jax.device_get(correlations(p))
    np.testing.assert_allclose(np.diag(matrix), 1)
    for expected, i, j in zip(partial, *np.triu_indices(4, 1)):
        given = [*range(i), i, j]
        precision = np.linalg.inv(matrix[np.ix_(given, given)])[-2:, -2:]
        assert -precision[0, 1] / np.sqrt(np.diag(precision).prod()) == pytest.approx(expected)
        assert derived[f"error_correlation.spring[{i + 1},{j + 1}]"] == pytest.approx(matrix[i, j])


def test_a_cohort_that_is_never_observed_leaves_the_states_identified(make_stock, at_start):
    stock = make_stock(plus_group=False)
    catch = stock.fleets[0].catch.values.copy()
    catch[0, 3:] = catch[1, 4] = 0
    fleet = ja.Fleet("trawl", ja.Table(stock.years, stock.ages, catch))
    model = ja.StateSpace()
    p, states, data = at_start(model, stock.replace(fleets=[fleet], surveys=[]))
    assert any("cohorts aged 4-5 in 2000 are never observed" in note for note in model.check(data))

    def density(oldest):
        log_n = jax.numpy.asarray(states["log_n"]).at[0, 4].set(oldest)
        return model.negative_log_joint(p, states | {"log_n": log_n}, data)

    assert jax.jit(jax.hessian(density))(3.0) == pytest.approx(1.0)
