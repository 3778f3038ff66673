"""The simulators draw from the densities."""

import jax
import numpy as np
import pytest
from scipy.stats import kstest

import jaxassess as ja


@pytest.mark.parametrize(
    ("age", "recruitment", "f_correlation", "errors"),
    [
        (0, "ricker", "common", {"spring": "ar", "trawl": "year-effect"}),
        (2, "beverton-holt", "power", {"autumn": "unstructured"}),
    ],
)
def test_residuals_of_simulated_states_and_data_are_independent_standard_normals(
    make_stock, at_start, age, recruitment, f_correlation, errors
):
    model = ja.StateSpace(recruitment=recruitment, f_correlation=f_correlation, errors=errors)
    p, states, data = at_start(model, make_stock(age, n_years=5))
    p |= {"f_correlation.trawl": 0.8, "f_correlation.net": -0.6}
    p["error_partial_correlation.autumn"] = np.linspace(-0.6, 0.8, 6)

    def residuals(key):
        first, second = jax.random.split(key)
        drawn = model.simulate_states(first, p, states, data)
        seen, expected = model.simulate(second, p, drawn, data), model.observations(p, drawn, data)
        errors = {s.name: expected[s.name].standardise(s.values) for s in seen.series}
        return drawn, model.process_residuals(p, drawn, data) | errors

    keys = jax.random.split(jax.random.key(1), 1500)
    drawn, found = jax.device_get(jax.jit(jax.vmap(residuals))(keys))
    for name in states:
        assert (drawn[name][:, 0] == states[name][0]).all()
    assert np.isfinite(found["fishing.net"][0]).tolist()[:2] == [
        [False] * 5,
        [False, False, True, True, False],
    ]
    cells = np.hstack([values.reshape(len(keys), -1) for values in found.values()])
    cells = cells[:, np.isfinite(cells[0])]
    assert cells.shape[1] == 4 * (5 + 4 + 2) + 5 * (5 + 3 + 4 + 4 + 1)
    assert np.abs(cells.T @ cells / len(keys) - np.eye(cells.shape[1])).max() < 0.15
    assert kstest(cells.ravel(), "norm").pvalue > 0.001


def test_advance_continues_the_process(make_stock, at_start):
    model = ja.StateSpace(recruitment="ricker")
    p, _, data = at_start(model, make_stock(0))
    p |= {"recruitment_alpha": 3.0, "recruitment_beta": 1e-3}
    numbers, z = np.array([500.0, 400, 300, 200, 100]), np.full(5, np.log(2))

    @jax.jit
    def steps(keys):
        return (
            model.advance(None, p, numbers, z, 800.0, data),
            model.advance(None, p, numbers, z, lambda n: 0.1 * n[0] + n[4], data),
            jax.vmap(lambda key: model.advance(key, p, numbers, z, 800.0, data))(keys),
        )

    median, circular, draws = jax.device_get(steps(jax.random.split(jax.random.key(0), 4000)))
    np.testing.assert_allclose(median, [2400 * np.exp(-0.8), 250, 200, 150, 150])
    ssb = 0.1 * circular[0] + 150
    assert circular[0] == pytest.approx(3 * ssb * np.exp(-ssb / 1000), rel=1e-12)
    noise = np.log(draws / median) / p["process_sd"][[0, 1, 1, 1, 1]]
    np.testing.assert_allclose(noise.T @ noise / 4000, np.eye(5), atol=0.08)
