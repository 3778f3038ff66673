import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm
from scipy.stats import multivariate_normal

from jaxassess.likelihoods.lognormal import (
    CorrelatedLogNormal,
    LogNormal,
    MarkovLogNormal,
    YearEffectLogNormal,
)


def example(kind, rng):
    """A distribution over 4 years and 5 ages, and its covariance."""
    median, sd = rng.normal(size=(4, 5)), rng.uniform(0.2, 2, 5)
    if kind is LogNormal:
        return kind(median, sd), np.diag(sd**2)
    if kind is YearEffectLogNormal:
        return kind(median, sd, np.array(0.7)), np.diag(sd**2) + 0.7
    if kind is MarkovLogNormal:
        places = np.cumsum(rng.uniform(0.05, 3, 5))
        correlation = 0.5 ** np.abs(places[:, None] - places)
    else:
        correlation = np.corrcoef(rng.normal(size=(5, 9)))
    return kind(median, sd, correlation), correlation * np.outer(sd, sd)


@jax.jit
def evaluate(distribution, values):
    density, slopes = jax.value_and_grad(lambda d: d.log_density(values))(distribution)
    return density, slopes, distribution.standardise(values)


@pytest.mark.parametrize(
    "kind", [LogNormal, CorrelatedLogNormal, MarkovLogNormal, YearEffectLogNormal]
)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6))
def test_missing_zero_and_negative_values_are_marginalised_exactly(kind, seed):
    rng = np.random.default_rng(seed)
    distribution, covariance = example(kind, rng)
    values = rng.lognormal(size=(4, 5)) * rng.choice([1, 1, 1, 0, -1, np.nan], (4, 5))
    values[1] = np.nan
    density, slopes, residuals = jax.device_get(evaluate(distribution, values))

    expected = 0.0
    for year, seen in enumerate(values > 0):
        assert np.isnan(residuals[year, ~seen]).all()
        assert (slopes.log_median[year, ~seen] == 0).all()
        if seen.any():
            errors = np.log(values[year, seen]) - distribution.log_median[year, seen]
            block = covariance[np.ix_(seen, seen)]
            expected += multivariate_normal.logpdf(errors, cov=block)
            np.testing.assert_allclose(sqrtm(block) @ residuals[year, seen], errors, atol=1e-9)
    assert density == pytest.approx(expected, rel=1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize("kind", [CorrelatedLogNormal, MarkovLogNormal, YearEffectLogNormal])
def test_correlated_errors_make_no_lapack_call_that_could_hang(kind):
    distribution, _ = example(kind, np.random.default_rng(0))
    program = jax.jit(lambda d: evaluate(d, d.sample(jax.random.key(0))))
    assert "lapack" not in program.lower(distribution).as_text()
