"""Two fits: ADAPT on the embedded cod, and a small model of a stock that is awkward to draw."""

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxassess as ja

matplotlib.use("agg")


class Steady(ja.Model):
    """Constant recruitment and one F per fleet. `idle` has no effect, so must be fixed."""

    def parameters(self, data):
        found = {
            "recruits": ja.Parameter(1000.0, "log"),
            "f": ja.Parameter([0.2, 0.2], "log", labels=["first", "second"]),
            "sd": ja.Parameter(0.5, "log"),
            "idle": ja.Parameter(1.0),
        }
        for survey in data.surveys:
            labels = survey.ages or ["all"]
            found[f"q.{survey.name}"] = ja.Parameter(np.ones(len(labels)), "log", labels=labels)
        return found

    def trajectory(self, p, states, data):
        fleets = p["f"][:, None, None] * jnp.ones_like(data.natural_mortality)
        total = fleets.sum(axis=0) + data.natural_mortality
        numbers = p["recruits"] * jnp.exp(-total * np.arange(len(data.ages)))
        return ja.Trajectory(numbers, fleets.sum(axis=0), data.natural_mortality, fleets)

    def observations(self, p, states, data):
        path = self.trajectory(p, states, data)
        medians = {fleet.name: path.catch(i) for i, fleet in enumerate(data.fleets)}
        medians |= {s.name: p[f"q.{s.name}"] * path.surveyed(s, data) for s in data.surveys}
        return {name: ja.LogNormal(jnp.log(median), p["sd"]) for name, median in medians.items()}


@pytest.fixture(scope="session")
def awkward_stock():
    """Two fleets, a year with no catch, a biomass index, a survey of one age, and no maturity."""
    rng, years, ages = np.random.default_rng(0), range(2001, 2011), range(0, 4)

    def table(own_ages, level):
        values = level * rng.lognormal(0, 0.2, (len(years), max(len(own_ages), 1)))
        values[4] = np.nan
        return ja.Table(years, own_ages, values)

    curve = 150 * np.exp(-0.6 * np.arange(4))
    return ja.Stock(
        "<script>alert(1)</script> & cod",
        (ja.Fleet('"><img src=x>', table(ages, curve)), ja.Fleet("_nets", table(ages, curve))),
        0.2,
        (
            ja.Survey(r"$\nonsense{$", table(range(1, 2), 50), 0.5),
            ja.Survey("</svg><b>Sjø", table(range(0), 900), 0.5, "biomass"),
        ),
        stock_weight=1.0,
        plus_group=False,
        notes=("<i>a note</i>",),
        citation="<a href=x>a source</a>",
    )


@pytest.fixture(scope="session")
def awkward(awkward_stock):
    fit = ja.fit(Steady(fixed={"idle": 1.0}), awkward_stock)
    assert fit.converged
    return fit


@pytest.fixture(scope="session")
def unconverged(awkward_stock):
    fit = ja.fit(Steady(), awkward_stock)
    assert not fit.converged
    return fit


@pytest.fixture(scope="session")
def adapt():
    return ja.fit(ja.Adapt(), ja.read_stock("cod-3ps"))


@pytest.fixture(scope="session")
def analyses(adapt):
    """Results by the name of their function, which is also their option in `write_report`."""
    return {
        "residuals": ja.residuals(adapt),
        "retrospective": ja.retrospective(adapt, peels=3),
        "leave_one_out": ja.leave_one_out(adapt),
        "jitter": ja.jitter(adapt, runs=2),
        "reference_points": ja.reference_points(adapt),
        "forecast": ja.forecast(adapt, fbar=0.2),
        "catch_options": ja.catch_options(adapt),
    }


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
