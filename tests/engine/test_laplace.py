"""`laplace` against a Kalman filter, a dense calculation and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import optimize
from scipy.stats import multivariate_normal

import jaxassess as ja

RNG = np.random.default_rng(1)
SERIES = np.cumsum(RNG.normal(size=(25, 2)), axis=0)
SERIES[[4, 11], 0] = np.nan
THETA = np.array([0.8, 0.1, -0.3, 0.4, -0.5])


def system(theta, xp):
    transition = xp.array([[theta[0], theta[1]], [0.0, theta[0]]])
    noise = xp.exp(theta[2]) * xp.array([[1.0, theta[3]], [theta[3], 1.0]])
    return transition, noise, xp.exp(theta[4])


def linear_gaussian(theta, states, y):
    transition, noise, sd = system(theta, jnp)

    def year(last, now):
        return now, stats.multivariate_normal.logpdf(now, transition @ last, noise)

    process = jax.lax.scan(year, jnp.zeros(2), states)[1]
    seen = stats.norm.logpdf(jnp.nan_to_num(y), states, sd)
    return -jnp.sum(process) - jnp.sum(jnp.where(jnp.isnan(y), 0.0, seen))


def kalman(theta, y=SERIES):
    transition, noise, sd = system(theta, np)
    mean, variance, total = np.zeros(2), np.zeros((2, 2)), 0.0
    for row in y:
        mean, variance = transition @ mean, transition @ variance @ transition.T + noise
        seen = ~np.isnan(row)
        spread = variance[np.ix_(seen, seen)] + sd**2 * np.eye(seen.sum())
        total -= multivariate_normal.logpdf(row[seen], mean[seen], spread)
        gain = variance[:, seen] @ np.linalg.inv(spread)
        mean, variance = mean + gain @ (row - mean)[seen], variance - gain @ variance[seen]
    return total


def differences(function, x, step=1e-5):
    return np.array(
        [(function(x + d) - function(x - d)) / (2 * step) for d in step * np.eye(len(x))]
    )


@pytest.fixture(scope="module")
def gaussian():
    return ja.laplace(linear_gaussian, THETA, np.zeros((25, 2)), SERIES)


def test_linear_gaussian_value_and_gradient_match_the_kalman_filter(gaussian):
    value, gradient = jax.jit(jax.value_and_grad(gaussian))(THETA, SERIES)
    assert value == pytest.approx(kalman(THETA), abs=1e-8)
    np.testing.assert_allclose(gradient, differences(kalman, THETA), atol=1e-6)


def test_a_batch_keeps_a_failure_to_its_own_element(gaussian):
    thetas = np.array([THETA, THETA + [0, 0, 0, 2, 0], THETA / 2])  # a correlation of 2.4
    data = np.array([SERIES, SERIES, SERIES[::-1]])
    result = jax.vmap(gaussian.solve)(thetas, data)
    assert result.ok.tolist() == [True, False, True]
    assert result.value[1] == np.inf
    assert result.value[2] == pytest.approx(kalman(THETA / 2, SERIES[::-1]), abs=1e-8)


COUNTS = RNG.poisson(np.exp(1 + np.cumsum(RNG.normal(0, 0.3, 15)))).astype(float)


def poisson(theta, random, counts):
    """A nonlinear walk, an effect shared by all years, and Poisson counts."""
    walk, level = random["walk"], random["level"]
    expected = walk[:-1] + theta[1] * jnp.sin(walk[:-1])
    density = jnp.sum(stats.norm.logpdf(walk[1:], expected, jnp.exp(theta[0])))
    density += stats.norm.logpdf(walk[0]) + stats.norm.logpdf(level, theta[2], 0.5)
    rate = walk + level
    return -density - jnp.sum(counts * rate - jnp.exp(rate) - jax.lax.lgamma(counts + 1))


def dense_laplace(function, size):
    """The textbook calculation, for `function(theta, flat states, data)`."""
    value = jax.jit(function)
    gradient, hessian = jax.jit(jax.grad(function, 1)), jax.jit(jax.hessian(function, 1))

    def marginal(theta, data):
        at = [lambda u, f=f: np.asarray(f(theta, u, data)) for f in (value, gradient, hessian)]
        u = optimize.minimize(at[0], np.zeros(size), jac=at[1], hess=at[2], method="trust-exact").x
        for _ in range(3):
            u = u - np.linalg.solve(at[2](u), at[1](u))
        return at[0](u) + 0.5 * np.linalg.slogdet(at[2](u) / (2 * np.pi))[1]

    return marginal


@pytest.fixture(scope="module")
def dense():
    return dense_laplace(lambda t, u, y: poisson(t, {"walk": u[1:], "level": u[0]}, y), 16)


@pytest.mark.parametrize("start", [-30.0, 25.0])
def test_poisson_matches_a_dense_calculation_from_poor_starts(dense, start):
    theta = np.array([-1.0, 0.1, 0.5])
    marginal = ja.laplace(poisson, theta, {"walk": np.zeros(15), "level": start}, COUNTS)
    assert marginal(theta, COUNTS) == pytest.approx(dense(theta, COUNTS), abs=1e-8)


def test_first_and_second_derivatives_match_finite_differences(dense):
    theta = np.array([-1.0, 0.1, 0.5])
    marginal = ja.laplace(poisson, theta, {"walk": np.zeros(15), "level": 0.0}, COUNTS)
    gradient = jax.jit(jax.grad(marginal, (0, 1)))
    by_theta, by_data = gradient(theta, COUNTS)
    np.testing.assert_allclose(by_theta, differences(lambda t: dense(t, COUNTS), theta), atol=1e-6)
    np.testing.assert_allclose(by_data, differences(lambda y: dense(theta, y), COUNTS), atol=1e-6)
    wanted = differences(lambda t: gradient(t, COUNTS)[0], theta)
    np.testing.assert_allclose(jax.jit(jax.hessian(marginal))(theta, COUNTS), wanted, atol=1e-6)


def test_an_indefinite_start_reaches_the_mode_and_a_saddle_is_reported():
    def wells(tilt, u, _):
        return jnp.sum((u**2 - 1) ** 2 - tilt * u)

    marginal = ja.laplace(wells, 0.3, np.zeros(3))
    mode = optimize.brentq(lambda u: 4 * u * (u**2 - 1) - 0.3, 0.9, 2)
    np.testing.assert_allclose(marginal.solve(0.3).random, mode)
    balanced = marginal.solve(0.0)
    assert balanced.value == np.inf
    assert "no mode" in balanced.message


def linked(theta, u, data):
    first, second, on = data
    links = jnp.where(on, (u[first] - u[second]) ** 2, 0.0)
    return 0.5 * jnp.sum((u - 1) ** 2) + theta * jnp.sum(links)


def test_a_mask_that_was_off_is_anticipated_and_new_structure_is_never_missed():
    first, on = np.arange(7), np.ones(7, bool)
    marginal = ja.laplace(linked, 0.7, np.zeros(8), (first, first + 1, ~on))
    jitted, exact = jax.jit(marginal.solve), dense_laplace(linked, 8)
    assert jitted(0.7, (first, first + 1, on)).value == pytest.approx(
        exact(0.7, (first, first + 1, on))
    )
    rewired = (first, (first + 4) % 8, on)
    assert "pattern" in jitted(0.7, rewired).message
    assert marginal(0.7, rewired) == pytest.approx(exact(0.7, rewired))


def test_new_values_trace_nothing():
    traces = []

    def joint(theta, u, y):
        traces.append(1)
        return jnp.sum((u - theta["mean"]) ** 2 + (y - u) ** 2)

    marginal = ja.laplace(joint, {"mean": 0.0}, np.zeros(3), np.ones(3))
    before = marginal({"mean": 0.0}, np.ones(3))
    traces.clear()
    assert marginal({"mean": 1.0}, 3 * np.ones(3)) - before == pytest.approx(1.5 * (4 - 1))
    assert not traces


def test_no_random_effects_and_bad_input():
    assert ja.laplace(lambda t, _, y: (t - y) ** 2, 1.0, {}, 4.0)(2.0, 5.0) == 9
    with pytest.raises(ja.InputError, match="Sum it"):
        ja.laplace(lambda t, u, _: u * t, 1.0, np.zeros(3))
    with pytest.raises(ja.InputError, match="outside jit"):
        jax.jit(lambda t: ja.laplace(lambda t, u, _: t * u @ u, t, np.zeros(3))(t))(1.0)


@pytest.mark.parametrize("indexed", ["states", "fixed"])
def test_indices_that_count_from_one_are_refused(indexed):
    def joint(fixed, u, data):
        means = {"states": u, "fixed": fixed["means"]}[indexed]
        return jnp.sum((data["y"] - means[data["group"]]) ** 2) + jnp.sum(u**2)

    at, y = (joint, {"means": np.zeros(2), "name": "text"}, np.zeros(2)), np.array([1.0, 2, 3])
    assert np.isfinite(ja.laplace(*at, {"y": y, "group": np.array([0, 1, 1])})(at[1]))
    with pytest.raises(ja.InputError, match="beyond its end"):
        ja.laplace(*at, {"y": y, "group": np.array([1, 2, 2])})
