import numpy as np
import pytest

import jaxassess as ja


@pytest.fixture(scope="session")
def make_stock():
    """A small stock of arbitrary numbers: two fleets, two surveys at age and a biomass index."""

    def make(first_age=1, n_years=8, plus_group=True, seed=0):
        rng = np.random.default_rng(seed)
        years, ages = range(2000, 2000 + n_years), range(first_age, first_age + 5)

        def table(low, high, own=ages):
            return ja.Table(years, own, rng.uniform(low, high, (n_years, max(len(own), 1))))

        return ja.Stock(
            "test",
            (
                ja.Fleet("trawl", table(50, 200), table(1, 2)),
                ja.Fleet("net", table(20, 80, ages[2:]), table(1, 2)),
            ),
            table(0.1, 0.3),
            (
                ja.Survey("spring", table(1, 5, ages[:4]), rng.uniform(0.1, 0.3, n_years)),
                ja.Survey("autumn", table(1, 5, ages[1:]), 0.8),
                ja.Survey("eggs", table(1, 5, range(0)), 0.4, "ssb"),
            ),
            *(table(1, 2), table(0.1, 0.9), table(0.1, 0.4), table(0.1, 0.4)),
            plus_group=plus_group,
        )

    return make


@pytest.fixture(scope="session")
def at_start():
    """A model's starting parameters and states, and its data."""

    def start(model, stock):
        data, _ = model.prepare(stock)
        model.check(data)
        p = {name: np.array(value.start) for name, value in model.parameters(data).items()}
        return p, model.states(data), data

    return start
