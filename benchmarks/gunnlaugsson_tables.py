"""Rerun Tables 1-6 of Gunnlaugsson (2012), and print ours beside theirs as Markdown.

    python benchmarks/gunnlaugsson_tables.py [--replicates 600] [--workers K] [--tables 1 2 3]

Results are kept under benchmarks/results/, so the same command resumes a run or reprints it.
As in the paper, fits start at the truth, and each ln σ is bounded at ±2 around its true value.
"""

import argparse
import math
import re
import sys
import time
import tomllib
import warnings
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxassess as ja

HERE = Path(__file__).resolve().parent
PAPER = tomllib.loads((HERE / "gunnlaugsson_tables.toml").read_text(encoding="utf-8"))
STOCK, REFERENCE = ja.GunnlaugssonSimulator.reference_case()
TRUE_M = 0.2
M_CASE = "f+0.5 r-0.5 s-0.5"  # the reference case of Tables 5 and 6, as changes in ln σ
M_BOUNDS = (-2 * TRUE_M, 1.0)  # the paper's estimates go negative, down to −2 times the truth
FINAL = [f"log_n[{age}]" for age in STOCK.ages]
SEED, RESAMPLES = 1, 200


class Run(NamedTuple):
    """One estimator, named as in the tables, on a scenario such as "f+0.5 r-1"."""

    estimator: str
    scenario: str = ""
    start: str = "truth"


class Results(NamedTuple):
    """Arrays `[replicate, quantity]`, NaN where a fit failed or has no such quantity."""

    estimate: np.ndarray
    truth: np.ndarray
    se: np.ndarray
    at_lower: np.ndarray  # 1 or 0


def true_parameters(scenario):
    truth = dict(REFERENCE)
    for change in scenario.split():
        truth[f"sigma_{change[0]}"] *= math.exp(float(change[1:]))
    return truth


def estimator(name, truth):
    """The model and method that a row's name stands for."""
    form, *switches = name.split(", ")
    options = {}
    if "PL" in switches:
        options["variance_ratio"] = (truth["sigma_s"] / truth["sigma_f"]) ** 2
    if "UL" in switches:
        options["process"] = "unconstrained"
    if "Pope" in switches:
        options["tau"] = "pope"
    model = ja.Gunnlaugsson(form, estimate_m="M" in switches, **options)
    own = model.parameters(model.prepare(STOCK)[0])
    bounds = {n: (truth[n] / math.e**2, truth[n] * math.e**2) for n in own if "sigma" in n}
    bounds["ln_Bmax"] = (-6.0, 6.0)  # the default follows the data, and would differ by replicate
    if model.estimate_m:
        bounds["M"] = M_BOUNDS
    method = "penalised" if {"PL", "UL"} & set(switches) else "integrated"
    return model.replace(bounds=bounds), method


def final_numbers(model, p, states, data):
    return {"log_n": jnp.log(model.trajectory(p, states, data).numbers[-1])}


def run_study(run, replicates, workers, folder):
    """The study's long table of estimates."""
    truth = true_parameters(run.scenario)
    name = f"{run.estimator} on {run.scenario or 'reference'} from {run.start}"
    safe = re.sub(r"[ ,]+", "_", name.replace("*", "x"))
    began = time.perf_counter()
    study = ja.study(
        ja.OperatingModel(ja.GunnlaugssonSimulator(), STOCK, parameters=truth),
        {run.estimator: estimator(run.estimator, truth)},
        replicates=replicates,
        seed=SEED,
        quantities=final_numbers,
        start=run.start,
        workers=workers,
        folder=folder / safe,
    )
    converged = study.replicates.converged
    seconds = time.perf_counter() - began
    print(f"{name}: {converged.sum()}/{len(converged)} converged, {seconds:.0f} s", file=sys.stderr)
    return study.estimates


def results(estimates, quantities, replicates):
    """The first `replicates` of a study, as arrays."""
    good = estimates[estimates.converged]
    # Every true value lies between its bounds, so the side tells which bound was reached.
    good = good.assign(at_lower=1.0 * (good.at_bound & (good.estimate < good.truth)))
    wide = good.set_index(["replicate", "quantity"])
    return Results(
        *(
            wide[field].unstack().reindex(index=range(replicates), columns=quantities).to_numpy()
            for field in Results._fields
        )
    )


def inside(values, r):
    return np.where(r.at_lower == 1, np.nan, values)


def mean(values):
    return np.nanmean(values, axis=0)


def sd(values):
    return np.nanstd(values, axis=0, ddof=1)


def percentile(level):
    """Table 1 gives the percentiles of σ in logs, over all fits."""
    logged = np.array(["sigma" in name for name in PAPER["table1"]["columns"].split()])
    return lambda r: np.nanpercentile(np.where(logged, np.log(r.estimate), r.estimate), level, 0)


def m_summary(r):
    m, se = r.estimate[:, 0] / TRUE_M, r.se[:, 0] / TRUE_M
    spread = np.nanpercentile(m, [10, 50, 90])
    return np.array([mean(m), sd(m), mean(se), sd(se) / mean(se), *spread])


def cv(r):
    return sd(r.estimate - r.truth)


# By the heading of each block of the paper's tables: the statistic, and its decimals.
STATISTICS = {
    "Mean deviation": (lambda r: mean(inside(r.estimate - r.truth, r)), 2),
    "Standard deviation": (lambda r: sd(inside(r.estimate, r)), 2),
    "Mean reported standard error": (lambda r: mean(inside(r.se, r)), 2),
    "CV of the reported standard error": (lambda r: sd(inside(r.se, r)) / mean(inside(r.se, r)), 2),
    "Median": (percentile(50), 2),
    "10th percentile": (percentile(10), 2),
    "90th percentile": (percentile(90), 2),
    "Per cent at the lower bound": (lambda r: 100 * mean(r.at_lower), 0),
    "Bias in log N, ‰": (lambda r: 1000 * mean(r.estimate - r.truth), 0),
    "Realised CV, ‰": (lambda r: 1000 * cv(r), 0),
    "Mean reported CV, ‰": (lambda r: 1000 * mean(r.se), 0),
    "Standard deviation of the reported CV, ‰": (lambda r: 1000 * sd(r.se), 0),
    "Per cent rise in the realised CV": (lambda r, base: 100 * (cv(r) / cv(base) - 1), 1),
    "M over its true value": (m_summary, 2),
}


def blocks(table):
    return {title: rows for title, rows in PAPER[f"table{table}"].items() if title != "columns"}


def runs_behind(table, row):
    """The runs that one row of a table is computed from."""
    if table == 4:
        return [Run("n-Z*", row), Run("n-Z*")]
    if table == 6:
        return [Run("n-Z*, M", M_CASE if row == "none" else f"{M_CASE} {row}")]
    return [Run(row, M_CASE if table == 5 else "")]


def size(table, replicates):
    return max(replicates // 2, 2) if table in (4, 6) else replicates


def plan(tables, replicates):
    """The replicates that each run needs, with the runs of one compiled program together."""
    needed = {Run("n-Z*", start="data"): replicates} if 1 in tables else {}
    for table in tables:
        for row in (row for rows in blocks(table).values() for row in rows):
            for run in runs_behind(table, row):
                needed[run] = max(needed.get(run, 0), size(table, replicates))
    order = list(dict.fromkeys(run.estimator for run in needed))
    order.sort(key=lambda name: "*" not in name)  # the base forms are the slowest
    return dict(sorted(needed.items(), key=lambda item: order.index(item[0].estimator)))


def with_error(statistic, samples):
    """A statistic and its Monte Carlo error, by resampling the same replicates of each run."""
    count = len(samples[0].estimate)
    draws = np.random.default_rng(SEED).integers(count, size=(RESAMPLES, count))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a column may have no values
        again = [statistic(*(Results(*(a[i] for a in s)) for s in samples)) for i in draws]
        return statistic(*samples), sd(np.array(again))


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines) + "\n"


def cell(value, error, theirs, decimals):
    if np.isnan(value):
        return ""
    # An error that rounds to zero would claim more than is known.
    ours = f"{value:z.{decimals}f} ±{error:.{decimals + (0 < error < 10**-decimals)}f}"
    return ours if theirs == "-" else f"{ours} ({theirs})"


def print_table(table, estimates, replicates):
    columns = PAPER[f"table{table}"]["columns"].split()
    quantities = columns if table <= 2 else FINAL if table <= 4 else ["M"]
    count = size(table, replicates)
    print(f"## Table {table}, {count} replicates\n")
    for title, printed in blocks(table).items():
        statistic, decimals = STATISTICS[title]
        rows = []
        for row, figures in printed.items():
            samples = [results(estimates[r], quantities, count) for r in runs_behind(table, row)]
            theirs = figures.split() + ["-"] * len(columns)
            cells = zip(*with_error(statistic, samples), theirs)
            rows.append([f"`{row}`", *(cell(*parts, decimals) for parts in cells)])
        print(f"### {title}\n\n{markdown(['', *columns], rows)}")


def print_convergence(estimates):
    rows = []
    for run, table in estimates.items():
        converged = table.groupby("replicate").converged.first()
        share = f"{converged.sum()} of {len(converged)} ({converged.mean():.1%})"
        rows.append([f"`{run.estimator}`", run.scenario or "reference", run.start, share])
    print(f"## Convergence\n\n{markdown(['Estimator', 'Scenario', 'Start', 'Converged'], rows)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=600, help="halved for Tables 4 and 6")
    parser.add_argument("--workers", type=int, help="processes; one for each core by default")
    parser.add_argument("--tables", type=int, nargs="+", choices=range(1, 7), default=range(1, 7))
    parser.add_argument("--out", type=Path, default=HERE / "results" / "gunnlaugsson")
    options = parser.parse_args()
    estimates = {
        run: run_study(run, count, options.workers, options.out)
        for run, count in plan(options.tables, options.replicates).items()
    }
    print("Each cell is ours ± its Monte Carlo error, with the paper's figure in brackets.\n")
    for table in options.tables:
        print_table(table, estimates, options.replicates)
    print_convergence(estimates)


if __name__ == "__main__":
    main()
