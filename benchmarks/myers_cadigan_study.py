"""Rerun the 2 x 2 simulation study of Myers and Cadigan (1994) on northern cod.

    python benchmarks/myers_cadigan_study.py [FOLDER] [--replicates N] [--population ERRORS]

Surveys are simulated with independent and with correlated errors, and each is fitted under both
assumptions from the default start. FOLDER holds stocks/cod-northern; by default it is ../shared.
"""

import argparse
from pathlib import Path

import pandas as pd

import jaxassess as ja
from jaxassess.studies.summary import mean, ratio, sd

SHARED = Path(__file__).resolve().parents[2] / "shared"
VARIANCES = {  # the paper's Table 3
    "independent": {"phi": 0.0, "sigma2": 0.311},
    "correlated": {"phi": 0.259, "sigma2": 0.050},
}
ESTIMATORS = {
    errors: ja.Adapt(reference_ages=(11, 11), zeros=0.005, errors=errors) for errors in VARIANCES
}
FINAL = ["ages 3+[1992]", "age 3[1992]"]


def abundance(model, p, states, data):
    numbers = model.trajectory(p, states, data).numbers
    return {"age 3": numbers[:, 0], "ages 3+": numbers.sum(axis=1)}


def percent(value, mcse):
    return f"{100 * value:.1f} ({100 * mcse:.1f})"


def performance(result, quantities, figures):
    table = result.summary().query("quantity in @quantities")
    columns = {f"{f} %": list(map(percent, table[f], table[f"{f}_mcse"])) for f in figures}
    return pd.DataFrame(columns, table.index)


def contrast(result, quantity):
    """Correlated against independent, paired by data set, which narrows the Monte Carlo error."""
    rows = result.estimates.query("quantity == @quantity and converged")
    rows = rows.assign(error=rows.estimate / rows.truth - 1)
    errors = rows.pivot(index="replicate", columns="estimator", values="error").dropna()
    correlated, independent = errors.correlated.to_numpy(), errors.independent.to_numpy()
    bias, spread = mean(correlated - independent), ratio(sd(correlated), sd(independent))
    return (
        f"{quantity}: difference in bias {percent(bias.value, bias.mcse)} points; "
        f"ratio of standard deviations {spread.value:.3f} ({spread.mcse:.3f}); median error "
        f"{100 * errors.independent.median():.1f}% and {100 * errors.correlated.median():.1f}%"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=SHARED)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--workers", type=int)
    parser.add_argument(
        "--population", choices=VARIANCES, default="correlated", help="the fit taken as true"
    )
    options = parser.parse_args()
    stock = ja.read_stock(options.folder / "stocks" / "cod-northern")
    fit = ja.fit(ESTIMATORS[options.population], stock.truncate(1978, 1992, ages=(3, 12)))
    for errors, variances in VARIANCES.items():
        result = ja.study(
            ja.OperatingModel(fit, parameters=variances),
            ESTIMATORS,
            replicates=options.replicates,
            seed=1994,
            start="data",
            quantities=abundance,
            workers=options.workers,
        )
        print(f"\nSurveys with {errors} errors (Monte Carlo standard errors in brackets)")
        figures = ["relative_bias", "cv", "se_ratio", "coverage", "failed"]
        print(performance(result, FINAL, figures).to_string())
        print(*(contrast(result, quantity) for quantity in FINAL), *result.notes, sep="\n")
        bound = result.summary().at_bound["correlated", "phi.autumn"]
        print(f"phi is at zero in {100 * bound:.1f}% of the correlated fits")
        years = [f"ages 3+[{year}]" for year in range(1984, 1993, 2)]
        print(performance(result, years, figures[:2]).unstack("estimator").to_string())


if __name__ == "__main__":
    main()
