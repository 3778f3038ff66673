"""NumPyro programs as joint models, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats

import jaxassess as ja

RNG = np.random.default_rng(3)
KEY = jax.random.key(0)
Y = RNG.lognormal(size=20)
COUNTS = np.array([3, 41, 12, 0, 25, 9, 17, 60])


def gamma_poisson(data):
    mean = numpyro.sample("mean", dist.LogNormal(2.0, 1.0))
    with numpyro.plate("sites", len(data)):
        rate = numpyro.sample("rate", dist.Gamma(20.0, 20.0 / mean))
        numpyro.sample("count", dist.Poisson(rate), obs=data)


def test_a_constrained_state_is_integrated_with_its_jacobian_and_priors_count_as_they_stand():
    fit = ja.fit(ja.JointModel.from_numpyro(gamma_poisson, states=["rate"]), COUNTS)
    mean, shape = fit.estimates["mean"], 20.0 + COUNTS

    def posterior(mean):
        counts = stats.nbinom(20, 20 / (20 + mean)).logpmf(COUNTS).sum()
        return counts + stats.lognorm(1.0, scale=np.exp(2)).logpdf(mean)

    # On the log scale, Laplace's approximation to a gamma integral is Stirling's formula.
    stirling = np.sum(1 / (12 * shape) - 1 / (360 * shape**3))
    assert -fit.objective == pytest.approx(posterior(mean) - stirling, abs=1e-7)
    assert posterior(mean * 1.001) < posterior(mean) > posterior(mean * 0.999)
    np.testing.assert_allclose(fit.states["rate"], shape / (1 + 20 / mean), rtol=1e-7)
    assert fit.state_errors["rate"].shape == COUNTS.shape
    assert "priors of mean" in fit.notes[0] and "with the priors" in repr(fit)
    assert "includes priors" in ja.compare(fit).notes[0]
    drawn = fit.model.simulate(jax.random.key(0), fit.estimates, fit.solution.states, fit.data)
    assert drawn.shape == COUNTS.shape and (drawn != COUNTS).any()

    # The sampler adds no prior of its own.
    moments = [
        integrate.quad(lambda m, k=k: m**k * np.exp(posterior(m) - posterior(mean)), 5, 60)[0]
        for k in (0, 1)
    ]
    sampled = ja.sample(fit, draws=500, warmup=100, chains=1).table.loc["mean"]
    assert sampled["mean"] == pytest.approx(moments[1] / moments[0], abs=0.4)
    assert sampled["default_prior"] == ""


def test_a_program_may_scan_and_have_a_simplex():
    y, tally = np.cumsum(RNG.normal(size=12)), np.array([5, 3, 2])

    def program(data):
        sd = numpyro.param("sd", 1.0, constraint=dist.constraints.positive)
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("tally", dist.Multinomial(10, shares), obs=data["tally"])

        def step(level, seen):
            level = numpyro.sample("level", dist.Normal(level, sd))
            numpyro.sample("y", dist.Normal(level, 0.3), obs=seen)
            return level, None

        scan(step, 0.0, data["y"])

    fit = ja.fit(ja.JointModel.from_numpyro(program, ["level"]), {"y": y, "tally": tally})
    years = np.arange(1, 13)
    covariance = fit.estimates["sd"] ** 2 * np.minimum.outer(years, years) + 0.09 * np.eye(12)
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    expected += stats.multinomial(10, tally / 10).logpmf(tally) + np.log(2)
    assert fit.converged and -fit.objective == pytest.approx(expected, abs=1e-7)
    assert fit.parameters().loc["shares[1]", "estimate"] == pytest.approx(0.3, abs=1e-5)
    with pytest.raises(ja.InputError, match="Did you mean 'level'"):
        ja.fit(ja.JointModel.from_numpyro(program, ["levels"]), {"y": y, "tally": tally})


def test_a_program_does_not_round_continuous_draws_of_whole_data():
    def program(y):
        numpyro.sample("y", dist.Normal(numpyro.param("mean", 0.0), 1e-3), obs=y)

    y = np.arange(3)
    model = ja.JointModel.from_numpyro(program).adapted(y)
    np.testing.assert_allclose(model.simulate(jax.random.key(0), {"mean": 0.5}, {}, y), 0.5, 0.02)


def test_a_program_takes_its_own_simulator_of_states_and_pointwise_terms():
    model = ja.JointModel.from_numpyro(
        gamma_poisson,
        states=["rate"],
        simulate_states=lambda key, p, states, data: {"rate": 2 * states["rate"]},
        pointwise=lambda p, states, data: {"own": states["rate"]},
    ).adapted(COUNTS)
    at = {"mean": 20.0}, {"rate.unconstrained": np.zeros(len(COUNTS))}, COUNTS
    drawn = model.simulate_states(jax.random.key(0), *at)
    np.testing.assert_allclose(drawn["rate.unconstrained"], np.log(2))
    np.testing.assert_allclose(model.pointwise(*at)["own"], 1)


def flat(name, support=dist.constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def lagged(y):
    numpyro.sample("y", dist.Normal(flat("a") * jnp.append(0, y[:-1])), obs=y)


def centred(y):
    numpyro.sample("y", dist.Normal(numpyro.param("a", 0.0) * (y - y.mean())[::-1]), obs=y)


def scanned(y):
    a = flat("a")
    scan(lambda last, seen: (numpyro.sample("y", dist.Normal(a * last), obs=seen), None), 0.0, y)


def logged(y):
    numpyro.sample("y", dist.Normal(flat("mean")), obs=jnp.log(y))


def by_factor(data):
    mean = flat("mean")
    numpyro.sample("first", dist.Normal(mean), obs=data[0])
    numpyro.factor("second", -jnp.sum((data[1] - mean) ** 2))


def weighted(y):
    mean = flat("mean")
    with numpyro.handlers.scale(scale=np.arange(1.0, 21)):
        numpyro.sample("y", dist.Normal(mean), obs=y)


def hurdle(data):
    numpyro.sample("any", dist.Bernoulli(logits=flat("a")), obs=data[0])
    numpyro.sample("size", dist.Normal(flat("mean")).expand([20]).mask(data[0]), obs=data[1])


def indexed(data):
    kind = numpyro.sample("kind", dist.Bernoulli(logits=flat("a")), obs=data[0])
    numpyro.sample("y", dist.Normal(flat("mean"), data[2][kind]), obs=data[1])


def censored(data):
    law = dist.Exponential(jnp.exp(flat("mean")))
    numpyro.sample("time", dist.RightCensoredDistribution(law, data[0]), obs=data[1])


@pytest.mark.parametrize(
    ("program", "data", "reason"),
    [
        (lagged, Y, "depends on observed values"),
        (centred, Y, "depends on observed values"),
        (scanned, Y, "depends on observed values"),
        (logged, Y, "not simply one array"),
        (by_factor, (Y, 2 * Y), "second is a factor"),
        (weighted, Y, "y is scaled"),
        (hurdle, (Y > 1, Y), "size depends on observed values"),
        (indexed, (1 * (Y > 1), Y, np.array([1.0, 2])), "y depends on observed values"),
        pytest.param(
            censored,
            (Y > 1, Y),
            "time is censored",
            marks=pytest.mark.skipif(
                not hasattr(dist, "RightCensoredDistribution"), reason="an older NumPyro"
            ),
        ),
    ],
)
def test_a_program_that_cannot_draw_its_data_says_why(program, data, reason):
    model = ja.JointModel.from_numpyro(program).adapted(data)
    with pytest.raises(ja.InputError, match=reason):
        model.simulate(KEY, {"a": 0.5, "mean": 0.0}, {}, data)


@pytest.mark.parametrize("reason", ["sum is a factor", "sum observes a constant"])
def test_states_under_a_soft_constraint_are_not_passed_off_as_drawn(reason):
    def program(y):
        u = numpyro.sample("u", dist.Normal().expand(y.shape))
        if "factor" in reason:
            numpyro.factor("sum", -(u.sum() ** 2))
        else:
            numpyro.sample("sum", dist.Normal(u.sum()), obs=0.0)
        numpyro.sample("y", dist.Normal(u), obs=y)

    model = ja.JointModel.from_numpyro(program, ["u"]).adapted(Y)
    with pytest.raises(ja.InputError, match=reason):
        model.simulate_states(KEY, {}, {"u": 0 * Y}, Y)


def test_pointwise_terms_add_up_to_the_likelihood_or_are_not_given():
    fit = ja.fit(ja.JointModel.from_numpyro(weighted), Y)
    assert fit.estimates["mean"] == pytest.approx(np.average(Y, weights=np.arange(1, 21)))
    assert fit.model.pointwise(*fit.point)["y"].sum() == pytest.approx(fit.log_likelihood)
    assert ja.JointModel.from_numpyro(by_factor).pointwise({"mean": 0.0}, {}, (Y, Y)) == {}


def test_a_distribution_that_broadcasts_is_drawn_in_every_cell():
    def program(y):
        numpyro.sample("y", dist.Normal(flat("mean", shape=(4, 1))).to_event(2), obs=y)

    y = Y.reshape(4, 5)
    model = ja.JointModel.from_numpyro(program).adapted(y)
    assert len(np.unique(model.simulate(KEY, {"mean": np.zeros((4, 1))}, {}, y))) == 20


def groups(y):
    mean = flat("mean")
    with numpyro.plate("groups", len(y)):
        u = numpyro.sample("u", dist.Normal())
    numpyro.sample("y", dist.Normal(mean + u.at[0].add(0.0)[:, None], 0.1), obs=y.at[0].add(0.0))


def test_one_start_serves_a_whole_plate_and_a_bootstrap_redraws_it():
    y, plain = Y.reshape(10, 2), ja.JointModel.from_numpyro(groups)
    fit = ja.fit(plain.replace(states={"u": 0.0}), y)
    exact = stats.multivariate_normal([y.mean()] * 2, 1 + 0.01 * np.eye(2)).logpdf(y).sum()
    assert ja.compare(fit)["log_likelihood"].item() == pytest.approx(exact)
    table = ja.bootstrap(fit, replicates=200, workers=1).summary()
    assert table.bootstrap_se["mean"] == pytest.approx((1.005 / 10) ** 0.5, rel=0.15)
    kept = ja.bootstrap(fit, replicates=20, workers=1, redraw_states=False).summary()
    assert "too narrow" in kept.interval["mean"]
    with pytest.raises(ja.InputError, match=r"shape \(10,\)"):
        ja.fit(plain.replace(states={"u": np.zeros(3)}), y)
    with pytest.raises(ja.InputError, match="its own parameters"):
        ja.JointModel.from_numpyro(groups, parameters={"mean": 1.0})


def masked(y):
    mean = flat("mean")
    with numpyro.plate("values", len(y)), numpyro.handlers.mask(mask=y > -90):
        numpyro.sample("y", dist.Normal(mean), obs=jnp.where(y > -90, y, 0.0))


def test_masked_values_are_neither_drawn_nor_counted():
    gappy = np.where(np.arange(20) < 8, Y, -99)
    fit = ja.fit(ja.JointModel.from_numpyro(masked), gappy)
    assert fit.log_likelihood == pytest.approx(stats.norm(Y[:8].mean()).logpdf(Y[:8]).sum())
    drawn = fit.model.simulate(KEY, *fit.point)
    assert (drawn[8:] == -99).all() and (drawn[:8] != Y[:8]).all()
    table = ja.compare(fit, fit.refit(Y[:8]), fit.refit(Y)).table
    assert list(table.n_observations) == [8, 8, 20]
    np.testing.assert_allclose(table.delta_aic, [0, 0, np.nan], atol=1e-8)


def test_obs_mask_is_refused_with_the_remedy():
    def program(y):
        numpyro.sample("y", dist.Normal(flat("mean")).expand(y.shape), obs=y, obs_mask=y > 1)

    with pytest.raises(ja.InputError, match=r"handlers\.mask"):
        ja.fit(ja.JointModel.from_numpyro(program), Y)


def test_programs_are_compared_on_what_they_observe_and_not_on_their_covariates():
    def regression(data):
        mean = flat("mean") + (flat("slope") * data["x"] if "x" in data else 0)
        numpyro.sample("index", dist.LogNormal(mean), obs=data["y"])

    x, model = RNG.normal(size=20), ja.JointModel.from_numpyro(regression)
    plain, sloped = ja.fit(model, {"y": Y}), ja.fit(model, {"x": x, "y": Y})
    explained = stats.linregress(x, np.log(Y)).slope ** 2 * 20 * x.var()
    assert ja.likelihood_ratio_test(plain, sloped).statistic == pytest.approx(explained)
    of_logs = ja.fit(ja.JointModel.from_numpyro(logged), Y)
    ranked = ja.compare(plain, sloped, of_logs, plain.refit({"y": Y[::-1]}))["aic"].notna()
    assert list(ranked) == [True, True, False, False]


def test_a_site_on_another_scale_is_never_given_natural_values_unawares(tmp_path):
    def shares(counts):
        p = flat("p", dist.constraints.simplex, (3,))
        numpyro.sample("counts", dist.Multinomial(100, p), obs=counts)

    def nested(y):
        low = numpyro.sample("low", dist.Normal(0, 0.1))
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Uniform(low, low + 4))), obs=y)

    counts, truth = np.array([10, 30, 60]), [0.2, 0.3, 0.5]
    free = ja.fit(ja.JointModel.from_numpyro(shares), counts)
    held = free.refit(fixed={"p": truth})
    assert held.log_likelihood == pytest.approx(stats.multinomial(100, truth).logpmf(counts))
    ja.save_fit(held, tmp_path / "held.npz")
    loaded = ja.load_fit(tmp_path / "held.npz", ja.JointModel.from_numpyro(shares))
    assert list(loaded.estimates["p"]) == truth
    with pytest.raises(ja.InputError, match="Fix p at"):
        free.refit(fixed={"p": [0.2, 0.3, 0.9]})

    fit = ja.fit(ja.JointModel.from_numpyro(nested), Y)
    assert ja.profile(fit, "m").upper == pytest.approx(Y.mean() + 1.96 / 20**0.5, abs=1e-3)
    for options in ({"fixed": {"m": 1.0}}, {"start": {"m": 1.0}}, {"bounds": {"m": (0, 1)}}):
        with pytest.raises(ja.InputError, match=r"estimated as m\.unconstrained"):
            fit.refit(**options)


def test_compositions_are_drawn_with_their_totals_unless_those_are_drawn_too():
    def aged(data):
        if "random" in data:
            numpyro.sample("n", dist.Poisson(20.0), obs=data["n"])
        law = dist.Multinomial(data["n"], logits=flat("logits", shape=(3,)))
        numpyro.sample("y", law, obs=data["y"])

    data, p = {"n": np.array([10, 30]), "y": np.array([[1, 2, 7], [9, 9, 12]])}, {"logits": Y[:3]}
    model = ja.JointModel.from_numpyro(aged).adapted(data)
    drawn = jax.jit(lambda data: model.simulate(KEY, p, {}, data))(data)["y"]
    assert list(drawn.sum(axis=1)) == [10, 30] and (drawn != data["y"]).any()
    with pytest.raises(ja.InputError, match="y depends on observed values"):
        model.adapted(data | {"random": True}).simulate(KEY, p, {}, data | {"random": True})
