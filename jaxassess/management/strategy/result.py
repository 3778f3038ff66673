"""The result of a closed loop: yield, stability and risk, by period and by year."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxassess.arguments import amount, whole
from jaxassess.data.stock import Stock
from jaxassess.errors import InputError, choose, spans
from jaxassess.files import csv_text, replacing, write_atomically
from jaxassess.management.strategy.loop import ADVISED, TRUE, Evaluation
from jaxassess.management.strategy.rules import RuleFunction
from jaxassess.models.template import as_stock
from jaxassess.noted import NotedTable
from jaxassess.studies.lanes import Lanes
from jaxassess.studies.summary import mean, ratio, tail

FILES = ("summary.csv", "yearly.csv", "replicates.csv")
SECTIONS = 20  # of the replicates, whose medians give the Monte Carlo error of the whole median


@dataclass(frozen=True, eq=False, repr=False)
class Strategy(NotedTable):
    """`table` has a row for each period, and for each rule if there are several.

    - `catch`, `landings`, `ssb`, `fbar`: medians of the true values, over replicates and years.
    - `variability`: the mean change in catch from one year to the next, over the mean catch.
    - `risk`: the greatest chance, in any one year of the period, that SSB is below Blim.
    - `failed`: the share of assessments that failed, or for which the rule gave no number.
    - `ssb_bias`, `fbar_bias`: the median relative error of the assessment, in its last catch year.

    A column that ends in `_mcse` is the Monte Carlo standard error of the one before it.
    """

    blim: float
    _job: Evaluation
    _records: np.ndarray
    source: Stock
    _periods: pd.DataFrame

    @property
    def rules(self) -> dict[str, RuleFunction]:
        """Each rule that was evaluated, by its name in the tables."""
        return {name: candidate.given for name, candidate in self._job.rules.items()}

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each rule, replicate and year, from the last year with a real catch.

        The true values are followed by the `tac`, the `forecast_ssb` on which the rule set it, and
        the `assessed_ssb` and `assessed_fbar` of that assessment's last catch year.
        """
        axes = [self._job.arms, range(len(self._records)), self._job.loop.world.years]
        index = pd.MultiIndex.from_product(axes, names=["rule", "replicate", "year"])
        columns = {name: self._records.T[name].ravel() for name in (*TRUE, *ADVISED, "failed")}
        return pd.DataFrame(columns, index).reset_index()

    def yearly(self, level: float = 0.9) -> pd.DataFrame:
        """By year: medians with the central `level` of the replicates, the risk, and failures."""
        frames, shares = {}, {"": 0.5, "_lower": tail(level), "_upper": 1 - tail(level)}
        years = pd.Index(self._job.loop.world.years, name="year")
        for rule, records in zip(self._job.rules, self._records.T):
            series = {name: records[name] for name in (*TRUE, "tac")}
            series |= _errors(records, self._job.loop.lag)
            columns = {
                name + suffix: pd.DataFrame(values).quantile(share).to_numpy()
                for name, values in series.items()
                for suffix, share in shares.items()
            }
            columns["risk"] = np.mean(records["ssb"] < self.blim, axis=0)
            frames[rule] = pd.DataFrame(columns | {"failed": records["failed"].mean(axis=0)}, years)
        return alone(pd.concat(frames, names=["rule"]))

    def by_rule(self, period: str | None = None) -> pd.DataFrame:
        """One period of `table`, with a row for each rule. By default it is the last."""
        names = list(self._periods.index.unique("period"))
        period = names[-1] if period is None else choose("period", period, names)
        return self._periods.xs(period, level="period")

    def best(self, risk: float = 0.05, period: str | None = None) -> pd.Series:
        """The row of the rule with the most landings at no more than `risk`, in one `period`.

        By default that is the last. The row's `name` finds the rule itself in `rules`.
        """
        table = self.by_rule(period)
        safe = table[table["risk"] <= amount(risk, "risk")]
        if safe.empty:
            raise InputError(
                f"No rule keeps the risk within {risk:g}. The least is {table['risk'].min():.3g}, "
                f"under {table['risk'].idxmin()}. Search over other values or rules."
            )
        return safe.loc[safe["landings"].idxmax()]

    def stock(self, replicate: int, year: int, rule: str | None = None) -> Stock:
        """The data from which one `replicate` assessed the stock to set the TAC for `year`.

        `ja.fit` on them repeats that assessment. Name the `rule` if there are several.
        """
        job, loop = self._job, self._job.loop
        if loop.assessor is None:
            raise InputError("No data were simulated. Evaluate with assessment='full'.")
        arm = job.arms[0] if rule is None and len(job.arms) == 1 else choose("rule", rule, job.arms)
        years = loop.world.years[loop.lag :]
        if whole(replicate, "replicate", 0) >= len(self._records) or year not in years:
            raise InputError(
                f"Give a replicate below {len(self._records)}, and a year of {spans(years)}."
            )
        values = job.simulate(str(arm), [replicate], Lanes(job.block, False, job.stamp))[1]
        data = loop.assessor.problem.data.with_values([own[0] for own in values])
        ends = {data.series[f.position].name: f.last + year - years[0] for f in loop.assessor.feeds}
        stock = as_stock(data.until(ends), self.source)
        return stock.truncate(last=max(ends.values()))

    def write(self, folder: str | Path) -> None:
        """Write summary.csv, yearly.csv and replicates.csv into `folder`."""
        frames = self.table.reset_index(), self.yearly().reset_index(), self.replicates
        with replacing(folder) as draft:
            for name, frame in zip(FILES, frames):
                write_atomically(draft / name, csv_text(frame))

    def __repr__(self) -> str:
        return repr(self._brief())

    def _repr_html_(self) -> str:
        return self._brief()._repr_html_()

    def _brief(self) -> NotedTable:
        hidden = [
            n for n in self.table if n.endswith("_mcse") and n not in ("catch_mcse", "risk_mcse")
        ]
        return NotedTable(self.title, self.table.drop(columns=hidden), self.notes)


def summarise(
    job: Evaluation, records: np.ndarray, periods: Mapping[str, range], blim: float
) -> pd.DataFrame:
    """The performance of each rule in each period."""
    rows, first = {}, job.loop.world.years.start
    for (rule, candidate), own in zip(job.rules.items(), records.T):
        errors = _errors(own, job.loop.lag)
        for period, years in periods.items():
            at = np.array(years) - first
            catch, below = own["catch"][:, at], own["ssb"][:, at] < blim
            change = np.abs(catch - own["catch"][:, at - 1]).mean(axis=1)
            with np.errstate(invalid="ignore", divide="ignore"):
                shares = {
                    "variability": ratio(mean(change), mean(catch.mean(axis=1))),
                    "risk": mean(below[:, below.mean(axis=0).argmax()].astype(float)),
                    "failed": mean(own["failed"][:, at].mean(axis=1)),
                }
            figures = {
                name: _median(own[name][:, at]) for name in ("catch", "landings", "ssb", "fbar")
            }
            figures |= {name: (figure.value, figure.mcse) for name, figure in shares.items()}
            figures |= {name: _median(values[:, at]) for name, values in errors.items()}
            row = {f"rule_{name}": value for name, value in candidate.values.items()}
            row |= {"first_year": years[0], "last_year": years[-1]}
            for name, (value, error) in figures.items():
                row |= {name: value, f"{name}_mcse": error}
            rows[rule, period] = row
    return pd.DataFrame(
        list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["rule", "period"])
    )


def alone(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rule's name, if there is only one."""
    return table.droplevel("rule") if len(table.index.unique("rule")) == 1 else table


def _errors(records: np.ndarray, lag: int) -> dict[str, np.ndarray]:
    """Each assessment's relative errors in its last catch year, under the year of its TAC."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = {
            n: records[f"assessed_{n}"] / np.roll(records[n], lag, 1) for n in ("ssb", "fbar")
        }
    return {f"{n}_bias": np.where(np.isfinite(r), r - 1, np.nan) for n, r in ratios.items()}


def _median(values: np.ndarray) -> tuple[float, float]:
    """Of `[replicate, year]`, and its error. Years are correlated, so replicates are the units."""

    def median(part: np.ndarray) -> float:
        known = part[~np.isnan(part)]
        return float(np.median(known)) if known.size else np.nan

    parts = np.array([median(part) for part in np.array_split(values, SECTIONS)])
    return median(values), mean(parts[~np.isnan(parts)]).mcse
