"""Arguments whose shape would broadcast into a wrong density."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxassess as ja
from jaxassess import likelihoods as kit

YEARLY, COLUMN, TABLE = np.full(4, 0.5), np.full((4, 1), 0.5), np.full((4, 3), 0.5)
PLAIN = kit.LogNormal(TABLE, 0.3)


@pytest.mark.parametrize("rho", [0.6, 0.0, -0.4])
def test_one_markov_correlation_is_ar1_across_a_missing_age(rho):
    values = np.array([[1.5, np.nan, 1.6]])

    def density(rho):
        return kit.MarkovLogNormal(np.zeros((1, 3)), 0.3, rho).log_density(values)

    def dense(rho):
        covariance = 0.09 * np.array([[1, rho**2], [rho**2, 1]])
        return stats.multivariate_normal(cov=covariance).logpdf(np.log([1.5, 1.6]))

    value, slope = jax.jit(jax.value_and_grad(density))(rho)
    assert value == pytest.approx(dense(rho)) == density(rho)
    assert slope == pytest.approx((dense(rho + 1e-6) - dense(rho - 1e-6)) / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        kit.LogNormal,
        kit.Gamma,
        kit.Beta,
        kit.NegativeBinomial,
        lambda centre, spread: kit.StudentT(centre, 1.0, spread),
        lambda centre, spread: kit.Poisson(centre, weights=spread),
        lambda centre, spread: kit.Quasi(centre, spread, 1.5),
        lambda centre, spread: kit.HeavyTailed(kit.LogNormal(centre, 1.0), spread),
        lambda centre, spread: kit.Restricted(kit.LogNormal(centre, 1.0), spread > 0),
    ],
)
def test_a_vector_by_year_is_not_crossed_with_a_column_of_values(make):
    for wrong in (make(YEARLY, COLUMN), make(COLUMN, YEARLY)):
        for method in (wrong.log_density, wrong.standardise):
            with pytest.raises(ja.InputError, match=r"shape \(4,\).* in a column"):
                jax.eval_shape(method, COLUMN)
    assert jax.eval_shape(make(COLUMN, COLUMN).log_density, COLUMN).shape == ()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kit.CorrelatedLogNormal(TABLE, 0.3, 0.6), "3 by 3 matrix"),
        (lambda: kit.MarkovLogNormal(TABLE, 0.3, TABLE[0]), "3 by 3 matrix"),
        (lambda: PLAIN.weighted(correlations=np.array(0.6)), "3 by 3 matrix"),
        (lambda: kit.YearEffectLogNormal(TABLE, 0.3, COLUMN), "year_variance"),
        (lambda: kit.YearEffectLogNormal(COLUMN, 0.3, 0.1), "log_median"),
        (lambda: kit.Multinomial(TABLE[0], 100), "mean"),
        (lambda: kit.Multinomial(TABLE, 100, total_sd=TABLE), "total_sd.* each of the 4 years"),
        (lambda: kit.DirichletMultinomial(TABLE, 100, TABLE[0]), "concentration"),
        (lambda: kit.LogisticNormal(TABLE, YEARLY), "sd"),
        (lambda: kit.LogRatios(PLAIN, TABLE[0]), "total_sd"),
        (lambda: kit.HeavyTailed(kit.Gamma(TABLE, 0.3), 0.1), "not on Gamma"),
        (lambda: kit.FromNumPyro(dist.Normal(np.zeros((4, 4)))), "distribution"),
    ],
)
def test_other_wrong_shapes_are_refused_by_name(make, message):
    with pytest.raises(ja.InputError, match=message):
        jax.eval_shape(lambda values: make().log_density(values), TABLE)


def test_one_prediction_for_all_years_has_a_density_but_does_not_share_its_noise():
    errors = kit.LogNormal(TABLE[:1], 0.3)
    assert errors.log_density(TABLE) == pytest.approx(12 * stats.norm.logpdf(np.log(0.5), 0.5, 0.3))
    with pytest.raises(ja.InputError, match="Predict every cell"):
        errors.sample_like(jax.random.key(0), TABLE)
