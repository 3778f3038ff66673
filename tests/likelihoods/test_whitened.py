"""Heavy tails, log ratios and proportions, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxassess.likelihoods import Beta, CorrelatedLogNormal, HeavyTailed, LogNormal, LogRatios

RNG = np.random.default_rng(0)
MEDIAN, SD = RNG.normal(size=(4, 4)), np.array([0.2, 0.5, 0.3, 0.4])
CORRELATION = np.corrcoef(RNG.normal(size=(4, 7)))
COVARIANCE = CORRELATION * np.outer(SD, SD)
INNER = CorrelatedLogNormal(MEDIAN, SD, CORRELATION)
VALUES = np.exp(MEDIAN + RNG.normal(size=(4, 4)))
VALUES[1, 1] = VALUES[2, 3] = VALUES[3] = np.nan


def mixed(residuals, covariance, share):
    root = np.linalg.cholesky(covariance)
    z = np.linalg.solve(root, residuals)
    density = (1 - share) * stats.norm.pdf(z) + share * stats.t.pdf(z, 3)
    return np.log(density / np.diag(root)).sum()


def density(distribution, values=VALUES):
    return jax.jit(lambda values: distribution.log_density(values))(values)


@pytest.mark.parametrize("inner", [INNER, LogNormal(MEDIAN, SD)])
def test_heavy_tails_are_a_mixture_of_the_whitened_residuals(inner):
    expected = 0.0
    for values, median in zip(VALUES[:3], MEDIAN):
        seen = values > 0
        covariance = np.asarray(inner.covariance())[np.ix_(seen, seen)]
        expected += mixed((np.log(values) - median)[seen], covariance, 0.1)
    assert density(HeavyTailed(inner, 0.1)) == pytest.approx(expected, rel=1e-11)


def test_a_wild_outlier_has_a_finite_density_and_residual():
    errors, wild = HeavyTailed(LogNormal(np.zeros((1, 1)), 0.01), 0.05), np.array([[1e3]])
    z = np.log(1e3) / 0.01
    assert density(errors, wild) == pytest.approx(np.log(0.05 * stats.t.pdf(z, 3) / 0.01))
    assert errors.standardise(wild)[0, 0] == pytest.approx(stats.norm.isf(0.05 * stats.t.sf(z, 3)))


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_log_ratios_are_those_to_the_oldest_age_present(share):
    to_oldest, expected = np.pad(COVARIANCE[:3, :3], (0, 1)), 0.0
    for values, median in zip(VALUES[:3], MEDIAN):
        *younger, oldest = seen = np.flatnonzero(values > 0)
        contrasts = np.eye(4)[younger] - np.eye(4)[oldest]
        ratios = contrasts @ np.nan_to_num(np.log(values) - median)
        expected += mixed(ratios, contrasts @ to_oldest @ contrasts.T, share)
        total = np.log(values[seen].sum() / np.exp(median[seen]).sum())
        expected += stats.norm.logpdf(total, scale=0.15)
    assert density(LogRatios(INNER, 0.15, share)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("errors", [HeavyTailed(INNER, 0.3), LogRatios(INNER, 0.15, 0.3)])
def test_the_residuals_of_draws_are_independent_standard_normals(errors):
    keys = jax.random.split(jax.random.key(0), 1500)
    z = jax.jit(jax.vmap(lambda key: errors.standardise(errors.sample(key))))(keys).reshape(-1, 4)
    np.testing.assert_allclose(z.T @ z / len(z), np.eye(4), atol=0.06)
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.001


def test_proportions_are_beta_even_at_zero_and_one():
    values, mean = np.array([[0.0, 0.3, 1.0, np.nan]]), np.array([[0.01, 0.4, 0.999, 0.5]])
    inside = 0.5 + (1 - 1e-6) * (values - 0.5)
    expected = np.nansum(stats.beta.logpdf(inside, 40 * mean, 40 * (1 - mean)))
    errors = Beta(np.log(mean / (1 - mean)), 40.0)
    assert density(errors, values) == pytest.approx(expected, rel=1e-8)
    sd = stats.beta.std(16, 24)
    assert errors.standardise(values)[0, 1] == pytest.approx(-0.1 / sd)


def test_log_ratios_draw_the_total_of_the_ages_that_are_present():
    errors, keys = LogRatios(INNER, 0.15), jax.random.split(jax.random.key(0), 2000)
    drawn = jax.vmap(lambda key: errors.sample_like(key, VALUES))(keys)[:, :3]
    expected = np.sum(np.exp(MEDIAN), axis=1, where=~np.isnan(VALUES))[:3]
    noise = np.log(np.nansum(drawn, axis=2) / expected)
    np.testing.assert_allclose(noise.mean(axis=0), 0, atol=0.015)
    np.testing.assert_allclose(noise.std(axis=0), 0.15, rtol=0.06)
