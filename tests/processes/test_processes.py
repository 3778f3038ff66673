import jax
import numpy as np
import pytest
from scipy import stats

import jaxassess as ja
from jaxassess import processes as kit

YEARS, AGES = range(2000, 2005), range(1, 4)
HEAT = {year: np.cos(year) for year in range(2000, 2006)}
COVARIATE = np.array([*HEAT.values(), np.mean([HEAT[y] for y in YEARS])])
SD, TIME = np.array([0.3, 0.5, 0.8]), np.arange(7)
P = {"sd": SD, "rho": 0.6, "mean": 2.0, "heat": -0.7, "correlation": 0.4}
P["partial_correlation"] = np.array([0.5, -0.2, 0.3])
LAST = 0.3 * np.sqrt((1 - 0.5**2) * (1 - 0.2**2)) + 0.5 * -0.2

# Each with its dense covariance. The walk's is that given its first year.
IN_TIME = {
    kit.Independent: np.eye(7),
    kit.AR1: 0.6 ** np.abs(TIME[:, None] - TIME) / (1 - 0.6**2),
    kit.RandomWalk: np.minimum(TIME[:, None], TIME),
}
ACROSS = {
    kit.Correlation: np.eye(3),
    kit.PowerCorrelation: 0.4 ** np.abs(TIME[:3, None] - TIME[:3]),
    kit.CommonCorrelation: 0.4 + 0.6 * np.eye(3),
    kit.Unstructured: np.array([[1, 0.5, -0.2], [0.5, 1, LAST], [-0.2, LAST, 1]]),
}


@pytest.mark.parametrize(
    ("kind", "across"),
    [
        (kit.Independent, kit.Unstructured),
        (kit.AR1, kit.PowerCorrelation),
        (kit.AR1, None),
        (kit.RandomWalk, kit.CommonCorrelation),
    ],
)
def test_a_process_is_its_dense_normal_distribution(kind, across):
    effects, width = [kit.LinearEffect("heat", HEAT)], 3 if across else 1
    process = kind(
        YEARS, SD if across else 0.3, across=across and across(AGES), mean=1.0, effects=effects
    )
    p = {name: P[name] for name in process.parameters()} | ({} if across else {"sd": 0.3})
    x = np.random.default_rng(0).normal(size=process.start().shape)

    @jax.jit
    def everything(keys):
        draws = jax.vmap(lambda k: (process.simulate(k, p, x), process.future(k, p, x, 4, 2)))(keys)
        return (
            process.log_density(p, x),
            process.innovations(p, x),
            process.future(None, p, x, 4, 2),
            draws,
        )

    density, innovations, expected, (draws, futures) = everything(
        jax.random.split(jax.random.key(0), 20000)
    )
    among = ACROSS[across] * np.outer(SD, SD) if across else 0.3**2
    covariance, mean = np.kron(IN_TIME[kind], among), np.repeat(2 - 0.7 * COVARIATE, width)
    flat = width * (kind is kit.RandomWalk)
    if flat:
        mean += np.tile(x[0] - mean[:width], 7)
        assert (draws[:, 0] == x[0]).all()
    past, later = slice(flat, 5 * width), slice(5 * width, None)
    errors, own = x.ravel()[past] - mean[past], covariance[past, past]
    assert density == pytest.approx(stats.multivariate_normal.logpdf(errors, cov=own))
    assert np.isnan(innovations).sum() == flat
    assert np.nansum(innovations**2) == pytest.approx(errors @ np.linalg.solve(own, errors))

    gain = np.linalg.solve(own, covariance[past, later]).T
    np.testing.assert_allclose(expected.ravel(), mean[later] + gain @ errors)
    remaining = covariance[later, later] - gain @ covariance[past, later]
    for found, centre, spread in (
        (draws.reshape(20000, -1)[:, past], mean[past], own),
        (futures.reshape(20000, -1), expected.ravel(), remaining),
    ):
        white = np.linalg.solve(np.linalg.cholesky(spread), np.array(found - centre).T)
        np.testing.assert_allclose(white @ white.T / 20000, np.eye(len(white)), atol=0.04)
    assert process.future_notes(4, 2) == [
        "The covariate heat is not given for 2006, so it is at its mean there."
    ]


def test_options_that_cannot_be_right_are_refused():
    with pytest.raises(ja.InputError, match="heat has no value for 1999"):
        kit.AR1(range(1999, 2003), effects=[kit.LinearEffect("heat", HEAT)]).parameters()
    with pytest.raises(ja.InputError, match="3 values of sd"):
        kit.RandomWalk(YEARS, sd=SD).parameters()
    with pytest.raises(ja.InputError, match="Give a range"):
        kit.RandomWalk(5)
    with pytest.raises(ja.InputError, match="Correlation.ages. for none"):
        kit.RandomWalk(YEARS, across=AGES)


@pytest.mark.parametrize("labels", ["3-14", (3, 9), [3, 9], 5], ids=str)
def test_a_span_of_ages_is_not_taken_for_the_labels_of_columns(labels):
    for make in (kit.PowerCorrelation, kit.Unstructured):
        with pytest.raises(ja.InputError, match="Give a range"):
            make(labels)
    for make in (kit.CohortField, kit.LevelAndPattern):
        with pytest.raises(ja.InputError, match="a label for each"):
            make(YEARS, labels)
    for two in ((3, 4), ["3", "9"], range(3, 10, 6)):
        assert kit.AR1(YEARS, across=kit.Correlation(two)).start().shape == (5, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kit.AR1(YEARS).log_density(P | {"sd": 1.0}, np.ones((5, 3))), "in `across`"),
        (lambda: kit.PowerCorrelation(AGES, SD[:2]).parameters(), "one number"),
        (lambda: kit.PowerCorrelation(AGES).matrix({"correlation": SD}), "one number"),
        (lambda: kit.CommonCorrelation(AGES).whiten(P, np.ones((5, 4))), r"shape \(5, 3\)"),
        (lambda: kit.Unstructured(range(4)).matrix(P), r"shape \(6,\)"),
        (lambda: kit.LinearEffect("heat", np.ones((5, 1))).over(YEARS), "for each year"),
        (lambda: kit.CohortField(YEARS, AGES, groups=(0,)), "each of its 3 ages"),
        (lambda: kit.CohortField(YEARS, AGES).log_density(P, np.ones((5, 1))), r"\(5, 3\)"),
        (lambda: kit.LevelAndPattern(YEARS, AGES).whiten(P, np.ones((5, 1))), r"\(5, 3\)"),
        (lambda: kit.GaussianField.on_lattice([3], years=YEARS, persistence=SD), "one number"),
    ],
)
def test_shapes_that_would_broadcast_wrongly_are_refused(call, message):
    with pytest.raises(ja.InputError, match=message):
        call()


def test_consecutive_years_may_be_a_list_or_an_array():
    for years in (np.arange(2000, 2008), [*range(2000, 2008)]):
        assert kit.AR1(years).axes()[0] == range(2000, 2008)
