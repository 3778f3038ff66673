"""Models that are not about fish, against TMB, closed forms and dense algebra."""

import json
import pickle
import re
from collections import OrderedDict
from functools import partial
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxassess as ja
from jaxassess.engine import kernels
from jaxassess.inference import driver, whole
from jaxassess.inference.problem import Problem

DOCS = Path(__file__).parents[2] / "docs"
GROUPS, EACH = 8, 5
RNG = np.random.default_rng(3)
Y = 2 + RNG.normal(size=(GROUPS, 1)) + 0.5 * RNG.normal(size=(GROUPS, EACH))


def from_manual(name):
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "any-model.md").read_text("utf-8"), re.S)
    namespace = {}
    for block in blocks:
        if "JointModel" in block:
            exec(block, namespace)
    return namespace[name]


def agrees_with_tmb(fit, reference, states):
    table, optimum = fit.parameters(), reference["optimum"]
    assert fit.converged and fit.objective == pytest.approx(optimum["value"], abs=1e-6)
    for name, value in optimum["parameters"].items():
        estimate, se = table.loc[name if name in table.index else name[4:], ["estimate", "se"]]
        if name not in table.index:
            estimate, se = np.log(estimate), se / estimate
        assert estimate == pytest.approx(value, abs=1e-5)
        assert se == pytest.approx(optimum["standard_errors"][name], rel=1e-3)
    first, derived = reference["random_first_five"], reference["derived"]
    np.testing.assert_allclose(fit.states[states][:5], first["mode"], atol=1e-5)
    np.testing.assert_allclose(fit.state_errors[states][:5], first["standard_errors"], rtol=1e-3)
    assert table.loc[derived["name"], "estimate"] == pytest.approx(derived["value"], rel=1e-5)
    assert table.loc[derived["name"], "se"] == pytest.approx(derived["standard_error"], rel=1e-3)


def test_the_manuals_schaefer_model_gives_tmbs_answers():
    fit = ja.fit(from_manual("schaefer"), pd.read_csv(DOCS / "data" / "schaefer.csv"))
    reference = json.loads(Path(__file__).with_name("schaefer-tmb.json").read_text())
    agrees_with_tmb(fit, reference, "log_share")


def test_the_manuals_theta_logistic_model_gives_tmbs_answers(shared):
    folder = shared / "engine" / "cases" / "thetalog"
    data, reference = (
        json.loads((folder / f"{n}.json").read_text()) for n in ("data", "reference")
    )
    agrees_with_tmb(ja.fit(from_manual("thetalog"), {"y": np.array(data["y"])}), reference, "u")


def terms(p, states, data):
    return {"y": norm.logpdf(data["y"], p["mean"] + states["u"][:, None], p["sd"])}


def one_way(p, states, data):
    return -norm.logpdf(states["u"], 0, p["tau"]).sum() - terms(p, states, data)["y"].sum()


def simulate(key, p, states, data):
    return {"y": p["mean"] + states["u"][:, None] + p["sd"] * jax.random.normal(key, Y.shape)}


def exact(mean, tau, sd, y=Y):
    return stats.multivariate_normal([mean] * EACH, tau**2 + sd**2 * np.eye(EACH)).logpdf(y).sum()


MODEL = ja.JointModel(
    one_way,
    {"mean": 0.0, "tau": ja.Parameter(1.0, "log"), "sd": ja.Parameter(1.0, "log")},
    {"u": np.zeros(GROUPS, int)},
    simulate,
    derived=lambda p, states, data: {"rates": jnp.exp(states["u"][:2])},
    pointwise=terms,
)


@pytest.fixture(scope="module")
def fit():
    return ja.fit(MODEL, {"y": Y, "note": "text is left alone", "none": None})


def test_the_fit_is_the_analysis_of_variance(fit):
    within = Y.var(axis=1, ddof=1).mean()
    between = Y.mean(axis=1).var() - within / EACH
    expected = {"mean": Y.mean(), "tau": between**0.5, "sd": within**0.5}
    assert fit.converged and fit.estimates == pytest.approx(expected, rel=1e-6)
    assert fit.log_likelihood == pytest.approx(exact(**expected), abs=1e-9)
    assert "rates[1]" in repr(fit) and fit.to_csv().startswith("parameter,estimate")
    assert pickle.loads(cloudpickle.dumps(fit)).parameters().equals(fit.parameters())


def test_the_optimiser_gives_one_answer_however_it_is_driven(fit, monkeypatch):
    problem = Problem.pose(MODEL, fit.data)
    monkeypatch.setattr(whole, "_paid", OrderedDict())
    monkeypatch.setattr(kernels._Use, "repays", lambda *_: True)
    monkeypatch.setattr(kernels._Use, "note_compiled", lambda *_: None)
    monkeypatch.setattr(driver, "_EVALUATIONS_PER_EQUATION", 1e-3)
    assert whole.solve(problem) is None
    for other in (driver.Driver(problem).solve(), whole.solve(problem)):
        np.testing.assert_allclose(other.x, fit.solution.x, atol=1e-7)
        np.testing.assert_allclose(other.covariance, fit.solution.covariance, atol=1e-8)
        np.testing.assert_allclose(other.sensitivity, fit.solution.sensitivity, atol=1e-6)
        assert other.converged and other.evaluations == fit.solution.evaluations


def test_an_unknown_element_spoils_no_other_standard_error(fit):
    weights = np.where(np.arange(GROUPS) == 2, np.nan, 1.0)
    errors = fit.derived(lambda p, states, data: jnp.exp(states["u"]) * weights)[1]
    expected = np.exp(fit.states["u"]) * fit.state_errors["u"] * weights
    np.testing.assert_allclose(errors, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "unknown",
    [
        lambda u: u * np.nan,
        lambda u: jnp.log(u + np.nan),
        lambda u: jnp.log(0 * u),
        lambda u: np.full((GROUPS, GROUPS), np.nan) @ u,
        lambda u: jax.lax.scan(lambda last, own: (last * own * np.nan,) * 2, 1.0, u)[1],
    ],
    ids=["product", "quotient", "infinite", "matrix", "loop"],
)
def test_an_unknown_quantity_spoils_no_other(fit, unknown):
    errors = fit.derived(lambda p, states, data: (states["u"], unknown(states["u"])))[1]
    np.testing.assert_allclose(errors[0], fit.state_errors["u"], rtol=1e-8)
    assert np.isnan(errors[1]).all()


def test_a_profile_ends_where_the_exact_likelihood_has_fallen_enough(fit):
    profile = ja.profile(fit, "sd")
    held = fit.refit(fixed={"sd": profile.upper})
    assert 2 * (fit.log_likelihood - exact(**held.estimates)) == pytest.approx(3.8415, abs=2e-3)
    table = ja.compare({"free": fit, "held": held}).table
    assert table.loc["held", "delta_aic"] == pytest.approx(1.8415, abs=2e-3)
    assert table.loc["free", "n_observations"] == Y.size
    assert ja.likelihood_ratio_test(held, fit).p_value == pytest.approx(0.05, abs=1e-3)
    rates = ja.profile(fit, "rates[1]")
    assert rates.lower < rates.estimate == pytest.approx(np.exp(fit.states["u"][1]))


def test_bias_correction_is_first_order_in_the_conditional_variance(fit):
    variance = 1 / (fit.estimates["tau"] ** -2 + EACH * fit.estimates["sd"] ** -2)
    table = ja.bias_correct(fit).table
    np.testing.assert_allclose(table["corrected"] / table["estimate"], 1 + variance / 2, rtol=1e-7)


def test_jitter_and_the_laplace_check_find_nothing_wrong_with_a_gaussian_model(fit):
    assert ja.jitter(fit, 3).stable
    check = ja.laplace_check(fit, 30)
    assert check.p_value > 0.01 and "were kept" in check.notes[0]
    assert check["bias_in_se"].abs().max() < 0.05


def test_a_saved_fit_opens_only_with_the_model_that_was_fitted(fit, tmp_path):
    held = fit.refit(fixed={"mean": 2.0})
    ja.save_fit(held, tmp_path)
    loaded = ja.load_fit(tmp_path, MODEL)
    pd.testing.assert_frame_equal(loaded.parameters(), held.parameters())
    assert loaded.data["note"] == fit.data["note"]
    with pytest.raises(ja.InputError, match="Pass the model itself"):
        ja.load_fit(tmp_path)
    with pytest.raises(ja.InputError, match="joint density"):
        ja.load_fit(tmp_path, MODEL.replace(negative_log_joint=lambda *at: one_way(*at) + 1))


def test_a_fit_stored_in_format_2_opens():
    loaded = ja.load_fit(Path(__file__).with_name("joint-v2.npz"), MODEL)
    assert loaded.log_likelihood == pytest.approx(exact(**loaded.estimates, y=loaded.data["y"]))


def test_a_posterior_has_the_exact_mean_and_the_terms_that_loo_needs(fit):
    held = fit.refit(fixed={"tau": 1.0, "sd": 0.5})
    posterior = ja.sample(held, {"mean": dist.Normal(0, 1)}, draws=600, warmup=100, chains=1)
    precision = GROUPS / (1 + 0.25 / EACH)
    row = posterior.table.loc["mean"]
    assert row["mean"] == pytest.approx(Y.mean() * precision / (precision + 1), abs=0.08)
    assert row["sd"] == pytest.approx((precision + 1) ** -0.5, rel=0.15)
    arviz = pytest.importorskip("arviz")
    assert arviz.loo(posterior.to_arviz()).n_data_points == Y.size


def test_a_sampler_counts_the_evaluations_that_fail():
    model = ja.JointModel(lambda p, *_: jnp.where(p["a"] > 1, jnp.nan, p["a"] ** 2 / 2), {"a": 0.1})
    posterior = ja.sample(ja.fit(model), {"a": dist.Normal(0, 9)}, draws=50, warmup=20, chains=1)
    assert not posterior.converged and "could not be computed" in posterior.notes[0]


def test_a_function_that_reads_a_changed_value_is_traced_again():
    centre = [1.0]
    model = ja.JointModel(lambda p, *_: (p["a"] - centre[0]) ** 2, {"a": 0.0})
    first = ja.fit(model)
    centre[0] = 5.0
    assert [first.estimates["a"], ja.fit(model).estimates["a"]] == pytest.approx([1, 5])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, states, data: p["a"] * data, "Sum it to one number"),
        (lambda p, states, data: np.exp(p["a"]), "Use jax.numpy"),
        (lambda p, states, data: p["a"] * data[data > 0].sum(), "Use jax.numpy"),
    ],
)
def test_mistakes_are_named(function, message):
    with pytest.raises(ja.InputError, match=message):
        ja.fit(ja.JointModel(function, {"a": 0.0}), np.ones(3))


def test_masked_data_are_missing():
    data, _ = ja.JointModel(one_way).prepare(np.ma.masked_equal([1, -99], -99))
    np.testing.assert_array_equal(data, [1, np.nan])


def test_an_index_past_the_end_is_refused_unless_it_is_masked():
    def density(p, states, data):
        fitted = jnp.where(data["used"], states["u"][data["group"]], 0.0)
        return jnp.sum((states["u"] - p["mean"]) ** 2) + jnp.sum((data["y"] - fitted) ** 2)

    model = ja.JointModel(density, {"mean": 0}, {"u": np.zeros(2)})
    data = {"y": np.array([1.0, 3, 7]), "group": np.arange(3), "used": np.arange(3) < 2}
    masked = ja.fit(model, data)
    assert masked.estimates["mean"] == pytest.approx(2)
    for again in (partial(ja.fit, model), masked.refit):
        with pytest.raises(ja.InputError, match="beyond its end"):
            again(data | {"used": np.ones(3, bool)})


def test_a_new_fit_reads_a_global_again_and_a_refit_keeps_its_fits_value():
    centre = [1.0]
    first = ja.fit(ja.JointModel(lambda p, *_: (p["a"] - centre[0]) ** 2, {"a": 0}))
    centre[0] = 2.0
    assert first.refit().estimates["a"] == pytest.approx(1)
    assert ja.fit(first.model).estimates["a"] == pytest.approx(2)


def test_float64_turned_off_later_is_refused(fit):
    marginal = ja.laplace(lambda a, u, _: jnp.sum((u - a) ** 2), 0.0, np.zeros(2))
    for call in (fit.refit, lambda: marginal(1.0)):
        with jax.enable_x64(False), pytest.raises(ja.InputError, match="64-bit"):
            call()


def pulled_to_zero(p, states, centre):
    """The mode is a − 0.2 for a above 0.2, and on the kink for a within 0.2 of zero."""
    u = states["u"]
    return jnp.sum(0.5 * (u - p["a"]) ** 2 + 0.2 * jnp.abs(u)) + 0.5 * (p["a"] - centre) ** 2


def test_a_search_passes_through_a_kink_but_is_not_judged_on_one():
    model = ja.JointModel(pulled_to_zero, {"a": 0.05}, {"u": np.array([1.0, -0.5, 0.3])})
    beyond = ja.fit(model, np.array(10.0))
    assert beyond.converged
    assert beyond.estimates["a"] == pytest.approx(10 - 3 * 0.2)
    assert beyond.parameters().loc["a", "se"] == pytest.approx(1, rel=1e-4)
    on_it = ja.fit(model, np.array(0.1))
    assert not on_it.converged and "kink" in on_it.message
    assert on_it.parameters()["se"].isna().all()


def test_results_keep_their_names_whatever_order_they_were_declared_in():
    def two(p, states, y):
        u, a = states["u"], states["a"]
        return jnp.sum((y - u) ** 2 + (u - p["z"]) ** 2) + (a - 100) ** 2 + (p["b"] - 7) ** 2

    def simulate(key, p, states, y):
        return states["u"] + 0.01 * jax.random.normal(key, y.shape)

    model = ja.JointModel(two, {"z": 0.0, "b": 0.0}, {"u": np.zeros(2), "a": 0.0}, simulate)
    fit = ja.fit(model, np.array([1.0, 3]))
    corrected = ja.bias_correct(fit)["corrected"]  # exact in a linear model
    assert dict(corrected) == pytest.approx({"u[0]": 1.5, "u[1]": 2.5, "a": 100})

    def everything(model, p, states, y):
        return {f"all_{name}": value for name, value in (p | states).items()}

    table = ja.study(fit, replicates=2, quantities=everything, workers=1).summary()
    means = table["mean"].droplevel(0) if table.index.nlevels > 1 else table["mean"]
    assert list(means[["all_z", "all_b", "all_a"]]) == pytest.approx([2, 7, 100], abs=0.05)


@pytest.mark.parametrize("unit", [1e5, 1e6])
def test_a_mean_in_large_units_is_found_from_zero(unit):
    parameters = {"mean": 0.0, "sd": ja.Parameter(1.0, "log")}
    model = ja.JointModel(lambda p, _, y: -norm.logpdf(y, p["mean"], p["sd"]).sum(), parameters)
    fit = ja.fit(model, unit * (3 + Y))
    assert fit.converged and fit.estimates["mean"] == pytest.approx(unit * (3 + Y.mean()))


def test_lists_and_numpy_integers_are_data_and_a_bound_may_be_open(fit):
    data, _ = MODEL.prepare({"y": Y.tolist(), "n": np.int64(3), "ragged": [[1], [2, 3]]})
    np.testing.assert_array_equal(data["y"], Y)
    assert type(data["n"]) is int and [part.shape for part in data["ragged"]] == [(1,), (2,)]
    assert fit.refit(bounds={"mean": (None, 1.0)}).estimates["mean"] == 1


def test_what_would_be_misread_is_refused(fit):
    pair = ja.JointModel(lambda p, *_: p["b"] @ p["b"], {"b": ja.Parameter([1, 1], labels="xy")})
    in_order = ja.fit(pair.replace(fixed={"b": pd.Series({"x": 1.0, "y": 2.0})}))
    assert list(in_order.estimates["b"]) == [1, 2]
    partly = MODEL.replace(simulate_states=lambda *_: {})
    for call, message in [
        (lambda: ja.fit(pair.replace(fixed={"b": pd.Series({"y": 2, "x": 1})})), "in the order"),
        (lambda: partly.simulate_states(jax.random.key(0), *fit.point), "leaves out u"),
        (lambda: fit.refit(fixed=["tau"]), "dictionary by parameter name"),
        (lambda: fit.derived("rates"), "takes a function"),
        (lambda: MODEL.replace(states={"u": ja.Parameter(1.0)}), "should be numbers"),
        (lambda: ja.residuals(fit), "Fit of a stock"),
        (lambda: ja.retrospective(fit), "Fit of a stock"),
    ]:
        with pytest.raises(ja.InputError, match=message):
            call()


def test_a_parameter_that_loses_its_data_leaves_other_errors_finite():
    def two(p, states, data):
        u, other = states["u"], jnp.nan_to_num(data["other"])
        extra = jnp.where(data["other"] > 0, norm.logpdf(other, p["q"] + u), 0.0).sum()
        counts = (jnp.exp(u) - data["counts"] * u).sum()
        return counts - extra - norm.logpdf(u, p["mean"]).sum()

    model = ja.JointModel(two, {"mean": 0.0, "q": 0.0}, {"u": np.zeros(5)})
    data = {"counts": np.array([3.0, 8, 1, 20, 6]), "other": np.array([2.0, 3, 1, 4, 3])}
    lost = data | {"other": np.full(5, np.nan)}
    held = ja.fit(model, data).refit(lost, start=pd.Series({"mean": 1.0, "q": 0.5}))
    assert held.converged and held.frozen == ("q",)
    expected = ja.fit(model.replace(fixed={"q": 0.0}), lost).state_errors["u"]
    np.testing.assert_allclose(held.state_errors["u"], expected, rtol=1e-4)
