"""Print Cadigan's (1998) intervals, risks and retrospective for 3Ps cod beside this library's.

    python benchmarks/cadigan_risk.py [--out FOLDER]

With a folder, the paper's Figures 6 (retrospective) and 7 (quotas) are drawn there.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxassess as ja

# Table 6 over Table 5 for 1998, in kg: a year beyond the embedded stock.
WEIGHT_1998 = np.divide(
    [8517, 11803, 13704, 12559, 8138, 27641, 29286, 6695, 9573, 861, 76, 145],
    [16667, 15170, 12095, 7534, 3590, 9661, 9166, 1984, 2226, 155, 12, 16],
)
# The paper gives no partial recruitment. These are the years before the moratorium.
FISHERY = (1980, 1992)
QUOTAS = [0, 5000, 10000, 12500, 15000, 20000, 30000]
LINEAR_INTERVALS = {3: (3065, 112000), 7: (5545, 25707)}  # Table 3; the paper prints no profiles
RISKS = {
    "p_growth_at_most_0%": "SSB does not grow",
    "p_growth_at_most_10%": "SSB grows by 10% or less",
    "p_growth_at_most_20%": "SSB grows by 20% or less",
    "p_f_above_limit": "F exceeds 0.24",
}


def intervals(fit: ja.Fit) -> pd.DataFrame:
    """95% intervals of the numbers on 1 January 1997, in thousands."""
    rows = {}
    for age, linear in LINEAR_INTERVALS.items():
        profile = ja.profile(fit, "numbers", year=1997, age=age)
        rows[f"age {age}"] = (*linear, profile.lower, profile.upper)
    columns = ["paper's linear lower", "upper", "our profile lower", "upper"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).round()


def statements(fit: ja.Fit, risks: pd.DataFrame, runs: dict[int, ja.Fit]) -> pd.DataFrame:
    """Each figure that the paper's text states."""
    ssb_1995 = {last: run.summary().loc[1995, "ssb"] for last, run in runs.items() if last >= 1995}
    fishing = fit.fishing_mortality().loc[FISHERY[0] : FISHERY[1]].mean()
    points = ja.reference_points(fit, selectivity_years=FISHERY, biology_years=1)
    f_tenth = points["estimate"]["F0.1"] * fishing.max() / fishing.loc[7:10].mean()
    rows = {
        "Recruits in 1998": ("16667", np.exp(np.log(fit.numbers().loc[1995:1997, 3]).mean())),
        "SSB growth with no fishing (t)": ("about 12500", risks.loc[0, "ssb_change"]),
        "No fishing: no growth": ("about 0.05", risks.loc[0, "p_growth_at_most_0%"]),
        "No fishing: 10% or less": ("0.5", risks.loc[0, "p_growth_at_most_10%"]),
        "No fishing: 20% or less": ("0.75", risks.loc[0, "p_growth_at_most_20%"]),
        "30000 t: SSB falls": ("0.9", risks.loc[30000, "p_growth_at_most_0%"]),
        "12500 t: F exceeds 0.24": ("about 0.1", risks.loc[12500, "p_f_above_limit"]),
        "30000 t: F exceeds 0.24": ("0.8", risks.loc[30000, "p_f_above_limit"]),
        "F0.1, fully recruited": ("0.24", f_tenth),
        "SSB in 1995, data to 1995 (t)": ("over 100000", ssb_1995.get(1995, np.nan)),
        "SSB in 1995, data to 1997 (t)": ("just under 52000", ssb_1995[1997]),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["paper", "ours"])


def retrospective_figure(runs: dict[int, ja.Fit]) -> Figure:
    """Figure 6: the stock as each year's assessment saw it."""
    figure = Figure(figsize=(7, 9), layout="constrained")
    recruits, numbers, ssb = figure.subplots(3, sharex=True)
    for last, run in sorted(runs.items()):
        at_age = run.numbers().loc[:last]
        recruits.plot(at_age[3], marker="o", markevery=[-1], label=str(last))
        numbers.plot(at_age.sum(axis=1), marker="o", markevery=[-1])
        ssb.plot(run.summary()["ssb"].loc[:last], marker="o", markevery=[-1])
    recruits.legend(title="Last year of data", ncols=4)
    recruits.set(ylabel="Age 3 (thousands)", ylim=(0, None))
    numbers.set(ylabel="Ages 3-14 (thousands)", ylim=(0, None))
    ssb.set(ylabel="SSB (t)", ylim=(0, None), xlabel="Year", xticks=range(1980, 1998, 2))
    return figure


def quota_figure(risks: pd.DataFrame) -> Figure:
    """Figure 7: the risks of each quota, and its estimated effects."""
    figure = Figure(figsize=(7, 9), layout="constrained")
    chances, change, fishing = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    for column, label in RISKS.items():
        chances.plot(risks[column], marker="o", label=label)
    chances.set(ylabel="Probability", ylim=(0, 1))
    chances.legend()
    change.axhline(0, color="grey", linewidth=0.8)
    change.plot(risks["ssb_change"], marker="o")
    change.set(ylabel="Change in SSB, 1998-99 (t)")
    fishing.plot(risks["f"], marker="o")
    fishing.set(ylabel="Fully recruited F", xlabel="Quota in 1998 (t)")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, help="a folder for the figures")
    out = parser.parse_args().out

    fit = ja.fit(ja.default_model("cod-3ps", "quasi-likelihood"), ja.read_stock("cod-3ps"))
    assume = {"stock_weight": WEIGHT_1998}
    risks = ja.quota_risk(fit, QUOTAS, f_limit=0.24, selectivity_years=FISHERY, assume=assume)
    peels = ja.retrospective(fit, peels=7, ended="france")
    runs = {1997 - k: run for k, run in ({0: fit} | peels.fits).items() if run.converged}
    stated = statements(fit, risks.table, runs)
    stated = stated.to_string(float_format=lambda x: f"{x:.0f}" if x > 1 else f"{x:.3f}")
    print(intervals(fit).to_string(), stated, risks, peels, sep="\n\n")
    if out:
        out.mkdir(parents=True, exist_ok=True)
        retrospective_figure(runs).savefig(out / "figure-6-retrospective.png", dpi=120)
        quota_figure(risks.table).savefig(out / "figure-7-quotas.png", dpi=120)


if __name__ == "__main__":
    main()
