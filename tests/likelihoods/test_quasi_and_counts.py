import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxassess.likelihoods.counts import NegativeBinomial, TotalAndMultinomial
from jaxassess.likelihoods.lognormal import YearEffectLogNormal
from jaxassess.likelihoods.quasi import Quasi, deviance
from jaxassess.likelihoods.restricted import Restricted

MEAN = np.array([[20.0, 50.0, 30.0], [5.0, 1.0, 4.0]])
VALUES = np.array([[30.0, 45.0, 25.0], [8.0, 0.0, np.nan]])


@pytest.mark.parametrize("power", [-1, 0, 0.5, 1, 1 + 1e-9, 1.5, 2 - 1e-9, 2, 3])
def test_the_deviance_is_its_defining_integral(power):
    values = np.array([0.3, 2.0, 7.0, 0.0 if power <= 1.5 else 0.01])
    exact = [2 * integrate.quad(lambda t, r=r: (r - t) / t**power, 2.0, r)[0] for r in values]
    np.testing.assert_allclose(deviance(values, np.full(4, 2.0), power), exact, 1e-6, 1e-12)


def test_the_negative_binomial_matches_scipy():
    expected = np.nansum(stats.nbinom.logpmf(VALUES, 3.5, 3.5 / (3.5 + MEAN)))
    assert NegativeBinomial(MEAN, 3.5).log_density(VALUES) == pytest.approx(expected)


def test_the_total_and_multinomial_match_scipy_over_the_ages_present():
    expected = (
        stats.multinomial.logpmf([6, 9, 5], 20, [0.2, 0.5, 0.3])
        + stats.multinomial.logpmf([20, 0], 20, [5 / 6, 1 / 6])
        + stats.norm.logpdf(np.log([100 / 100, 8 / 6]), scale=0.1).sum()
    )
    assert TotalAndMultinomial(MEAN, 0.1, 20.0).log_density(VALUES) == pytest.approx(expected)


MAKERS = {
    "quasi": lambda mean: Quasi(mean, 0.3, 1.5),
    "negative binomial": lambda mean: NegativeBinomial(mean * np.array([1, 1e6, 1]), 8.0),
    "multinomial": lambda mean: TotalAndMultinomial(mean, 0.05, 200.0),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_residuals_of_draws_are_standard_and_uncorrelated(make):
    distribution = make(np.tile(MEAN[0], (8000, 1)))
    residuals = jax.jit(lambda k: distribution.standardise(distribution.sample(k)))(
        jax.random.key(0)
    )
    np.testing.assert_allclose(np.mean(residuals, axis=0), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(np.transpose(residuals)), np.eye(3), atol=0.07)


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_missing_cells_leave_the_gradient_finite(make):
    values = np.array([[np.nan] * 3, [8.0, 0.0, np.nan]])
    gradient = np.array(jax.jit(jax.grad(lambda mean: make(mean).log_density(values)))(MEAN))
    assert np.all(gradient[np.isnan(values)] == 0)
    assert np.all(np.isfinite(gradient)) and gradient[1, 1] < 0


def test_a_restricted_distribution_treats_the_other_cells_as_missing():
    inner, usable = YearEffectLogNormal(np.log(MEAN), 0.3, 0.2), MEAN != 50
    restricted = Restricted(inner, usable)
    assert restricted.log_density(VALUES) == inner.log_density(np.where(usable, VALUES, np.nan))
    np.testing.assert_array_equal(np.isnan(restricted.fitted), ~usable)
