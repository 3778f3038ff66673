import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import ortho_group

from jaxassess.likelihoods.covariance import inverse_symmetric_root, triangular_roots

roots = jax.jit(lambda matrix: (*triangular_roots(matrix), inverse_symmetric_root(matrix)))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([2, 30]), st.integers(0, 10), st.integers(-8, 8))
def test_roots_are_as_accurate_as_the_conditioning_allows(seed, n, spread, size):
    axes = ortho_group.rvs(n, size=3, random_state=seed)
    values = np.logspace(size, size - spread, n)
    matrix = axes * values @ axes.mT
    lower = np.linalg.cholesky(matrix)
    expected = lower, np.linalg.inv(lower), axes * values**-0.5 @ axes.mT
    for found, wanted in zip(roots(matrix), expected, strict=True):
        assert np.abs(found - wanted).max() < 1e-14 * 10**spread * np.abs(wanted).max()


def test_an_indefinite_matrix_has_no_finite_root():
    for found in roots(np.array([[1.0, 2.0], [2.0, 1.0]])):
        assert not np.isfinite(found).all()
