"""Our side of the speed benchmark, and the same problems written out for TMB.

`speed.py` runs this in a process of its own for each measurement.
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import jax
import numpy as np
from cohort_papers import northern_cod
from gunnlaugsson_tables import REFERENCE, STOCK, estimator, final_numbers

import jaxassess as ja
from jaxassess.engine.parameters import Layout
from jaxassess.inference import whole
from jaxassess.models.state_space import design

SEED, WARM_FITS, FITS = 1, 200, 50
SUMMARY = ["recruitment", "ssb", "fbar", "catch"]


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def working(model, data, values):
    """Natural values by name, on the scale that both optimisers use."""
    layout = Layout(model.parameters(data))
    return layout.split(layout.to_working(layout.join(values)))


def families(values):
    """`q.spring` and `q.autumn` joined into `q`, and so on, as the templates declare them."""
    joined = {}
    for name, value in values.items():
        joined.setdefault(name.partition(".")[0], []).extend(np.ravel(value))
    return joined


def north_sea_problem(model, data):
    """The data, in long form as SAM has them, and our default starts."""
    columns = {name: [] for name in ["log_observed", "year", "age", "timing"]}
    keys = {name: [] for name in ["q_key", "scale_key", "sd_key"]}
    first_q = first_sd = 0
    for series in data.series:
        year, age = np.nonzero(series.values > 0)
        none, sd = np.full(len(year), -1), design.sd_groups(model, series, data)
        if series.kind == "catch":
            timing, q_key = 0 * year, none
            scale_key = design.scaling_groups(model, series, data).index[year, age]
        else:
            q = design.catchability_groups(model, series, data)
            timing, q_key, scale_key = series.timing[year], first_q + q.index[age], none
            first_q += len(q.labels)
        place = age + data.columns(series.ages).start
        own = [np.log(series.values[year, age]), year, place, timing]
        own += [q_key, scale_key, first_sd + sd.index[age]]
        for column, values in zip((columns | keys).values(), own):
            column.extend(values)
        first_sd += len(sd.labels)
    tables = {
        "f_sd_key": design.fleet_designs(model, data)[0].sd.index,
        "process_sd_key": design.process_groups(model, data).index,
        "fbar_ages": np.array(model.fbar_range(data)) - data.ages.start,
        "M": data.natural_mortality,
        "mature_weight": data.maturity * data.stock_weight,
        "catch_weight": data.fleets[0].weight,
        "f_before_spawning": data.f_before_spawning,
        "m_before_spawning": data.m_before_spawning,
    }
    starts = {name: parameter.start for name, parameter in model.parameters(data).items()}
    states = {name.partition(".")[0]: value for name, value in model.states(data).items()}
    parameters = families(working(model, data, starts)) | states
    return {"data": columns | keys | tables, "parameters": parameters, "random": list(states)}


def north_sea(shared):
    """Fit North Sea cod from default starts, with the errors of its four yearly series."""
    folder = shared / "stocks" / "cod-north-sea"
    stock = ja.read_stock(folder)
    model = ja.read_config(folder / "model.cfg", stock)

    def fit_with_errors(model=model):
        fit = ja.fit(model, stock)
        return fit, fit.log_errors()

    first, (fit, errors) = timed(fit_with_errors)
    regrouped = [timed(lambda m=m: ja.fit(m, stock).summary())[0] for m in regroupings(model)]
    whole.pay(fit.posed, 1.0)  # what some hundreds of refits earn by themselves
    for _ in range(WARM_FITS):
        fit, errors = fit_with_errors()
    return {
        "first": first,
        "regrouped": statistics.median(regrouped),
        "seconds": statistics.median(timed(fit_with_errors)[0] for _ in range(FITS)),
        "converged": [fit.converged],
        "objective": [fit.objective],
        "se": [errors[SUMMARY].to_numpy().T.ravel()],
        "problems": [north_sea_problem(model, fit.data)],
    }


def regroupings(model):
    """What a scientist might try next."""
    return [
        model.replace(observation_sd="all"),
        model.replace(catchability=["4+"]),
        model.replace(f_sd="all", fbar_ages=(3, 5)),
    ]


def changed_inputs(shared, folder):
    """Write North Sea cod without its last year, and a configuration with another grouping."""
    stock = ja.read_stock(shared / "stocks" / "cod-north-sea")
    model = ja.read_config(shared / "stocks" / "cod-north-sea" / "model.cfg", stock)
    ja.write_config(regroupings(model)[0], folder / "regrouped.toml")
    ja.write_lowestoft(stock.truncate(last=stock.years[-2]), folder / "shorter")
    return {"problems": [north_sea_problem(model, model.prepare(stock)[0])]}


def gunnlaugsson(form):
    """The reference case: its operating model, the estimator, and a replicate's TMB problem."""
    operating = ja.OperatingModel(ja.GunnlaugssonSimulator(), STOCK, parameters=REFERENCE)
    model, _ = estimator(form, REFERENCE)
    declared = model.parameters(operating.data)
    limits = {name: model.bounds.get(name, (p.lower, p.upper)) for name, p in declared.items()}
    with np.errstate(invalid="ignore"):  # no bound, on a parameter that is logged
        lower, upper = (
            working(model, operating.data, {name: pair[side] for name, pair in limits.items()})
            for side in (0, 1)
        )

    def problem(replicate):
        states = dict(replicate.states)
        deviations = states.pop("deviations").ravel()
        if model.has_deviations:
            states["deviations"] = deviations
        absent = {"sigma_d": [], "deviations": []}
        return {
            "data": {
                "log_catch": np.log(replicate.stock.fleets[0].catch.values),
                "first_age": STOCK.ages.start,
                "M": STOCK.natural_mortality.values[0, 0],
            },
            "parameters": absent | working(model, operating.data, REFERENCE) | states,
            "random": list(states),
            "lower": {name: value for name, value in lower.items() if np.isfinite(value)},
            "upper": {name: value for name, value in upper.items() if np.isfinite(value)},
        }

    return operating, model, problem


def adapt(shared, start):
    """Myers and Cadigan's study of northern cod, in the same form as `gunnlaugsson`."""
    model = ja.Adapt(reference_ages=(11, 11), zeros=0.005, errors="correlated")
    fit = ja.fit(model, northern_cod(shared, oldest=12))

    def problem(replicate):
        declared = model.parameters(model.prepare(replicate.stock)[0])
        starts = fit.estimates if start == "truth" else {n: p.start for n, p in declared.items()}
        return {
            "data": {
                "catches": fit.data.catch,
                "log_index": np.log(replicate.stock.surveys[0].index.values),
                "M": fit.data.natural_mortality[0, 0],
                "timing": fit.data.surveys[0].timing[0],
            },
            "parameters": families(working(model, fit.data, starts)),
        }

    return ja.OperatingModel(fit), model, problem


def study(case, shared, replicates, compared, workers):
    """Time a whole study: setting up, simulating, fitting and standard errors."""

    start = "data" if case == "adapt-data" else "truth"

    def run(count, workers):
        options = {"seed": SEED, "quantities": final_numbers, "start": start, "workers": workers}
        return ja.study(operating, model, replicates=count, **options)

    setup, parts = timed(lambda: adapt(shared, start) if "adapt" in case else gunnlaugsson(case))
    operating, model, problem = parts
    # A batch is compiled for its size, so an accelerator warms up on the whole study.
    first, _ = timed(lambda: run(2 if jax.default_backend() == "cpu" else replicates, 1))
    seconds, result = timed(lambda: run(replicates, workers))
    table = result.replicates.iloc[:compared]
    return {
        "first": setup + first,
        "seconds": seconds / replicates,
        "converged": table.converged.to_numpy(),
        "objective": table.objective.to_numpy(),
        "se": table[[f"log_n[{age}]_se" for age in operating.data.ages]].to_numpy(),
        "problems": [problem(operating.simulate(seed=SEED, replicate=i)) for i in range(compared)],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=["cod", "inputs", "n-Z*", "n-Z**", "adapt", "adapt-data"])
    parser.add_argument("shared", type=Path)
    parser.add_argument("out", type=Path)
    for name in ("replicates", "compared", "workers"):
        parser.add_argument(f"--{name}", type=int, default=1)
    given = parser.parse_args()
    if given.case == "cod":
        result = north_sea(given.shared)
    elif given.case == "inputs":
        result = changed_inputs(given.shared, given.out.parent)
    else:
        result = study(given.case, given.shared, given.replicates, given.compared, given.workers)
    given.out.write_text(json.dumps(result, default=lambda array: array.tolist()))


if __name__ == "__main__":
    main()
