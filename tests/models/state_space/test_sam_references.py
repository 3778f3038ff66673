"""Fits from default starts against SAM 0.12.0's own."""

import pytest

from benchmarks.sam_references import compare

CASES = [
    "cod-greenland-inshore/model",
    "cod-gulf-of-maine/model",
    "cod-north-sea/constant-recruitment",
    "cod-north-sea/correlated-surveys",
    "cod-north-sea/model",
    "cod-north-sea/power-and-plus-group",
    "cod-north-sea/ricker",
    "herring-north-sea/beverton-holt",
    "herring-north-sea/model",
    "herring-north-sea/ricker",
    "mackerel/model",
    "yellowtail-cape-cod/model",
]
BOUNDARIES = {
    "cod-north-sea/ricker": ("recruitment_beta",),
    "cod-north-sea/correlated-surveys": ("error_correlation.IBTS_Q1_gam[1]",),  # SAM: 0.5^34
}
# Each case compiles a program of its own, so the usual run takes the most varied.
ALWAYS = [CASES[i] for i in (0, 3, 4, 5, 6, 7, 10)]


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in ALWAYS else pytest.mark.slow) for case in CASES]
)
def test_the_fit_matches_sam(shared, case):
    fit, sam, differences = compare(shared / "stocks" / f"{case}.cfg")
    assert fit.converged, fit.message
    assert fit.n_parameters == sam["n_parameters"]
    assert list(fit.data.years) == sam["year"]
    assert differences["log_likelihood"] < 0.01
    assert differences["estimates"] < 0.005
    assert differences["errors"] < 0.03
    assert fit.at_boundary == BOUNDARIES.get(case, ())
    assert fit.not_identified == ()
