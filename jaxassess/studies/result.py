"""The result of a study, as tables."""

import abc
import html
from pathlib import Path

import numpy as np
import pandas as pd

from jaxassess.files import csv_text, replacing, write_atomically
from jaxassess.studies.design import Design
from jaxassess.studies.summary import performance, tail

FILES = ("replicates.csv", "summary.csv")
_SHOWN = ["truth", "bias", "bias_mcse", "relative_bias", "cv", "se_ratio", "coverage", "at_bound"]
_CSV_ROWS = 500  # formatted at a time, which bounds the memory that pandas takes


class Shown(abc.ABC):
    """Prints as a title, a table and notes, in a terminal and in a notebook."""

    _title: str
    notes: list[str]

    @abc.abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame: ...

    def to_csv(self, path: str | Path) -> None:
        """Write the summary."""
        write_atomically(path, csv_text(self.summary(), index=True))

    def _shown(self) -> pd.DataFrame:
        return self.summary()

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format="{:.4g}".format, na_rep="", max_rows=100)
        return "\n".join([self._title, table, *self.notes])

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format="{:.4g}".format, na_rep="", max_rows=100)
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in [self._title, *self.notes])
        return "".join([title, table, *notes])


class Study(Shown):
    """Every replicate's estimates beside the truth. `notes` says what to bear in mind."""

    def __init__(self, design: Design, records: np.ndarray) -> None:
        operating, total = design.operating, len(records)
        self._title = f"{total} replicates of {operating}, seed {design.seed}"
        self._scales, self._series, self._records = design.scales, design.series, records
        self._position = {name: i for i, name in enumerate(design.names)}
        self.notes = [
            f"{name}: {total - count} of {total} replicates failed and are left out."
            for name, count in zip(design.scales, records["converged"].sum(axis=0))
            if count < total
        ]
        if operating.states and not operating.redraw_states:
            self.notes.append(
                "Every replicate has the same states. Fitted states are smoother than the process "
                "behind them, so process variances will look biased; redraw the states to judge "
                "those."
            )
        if operating.redraw_states and design.series:
            self.notes.append(
                "The truth differs between replicates. Where scale is log, errors are those of "
                "the logs, and truth and mean are geometric means."
            )

    @property
    def replicates(self) -> pd.DataFrame:
        """A row per replicate and estimator, with `q`, `q_se` and `q_truth` for each quantity."""
        return self._wide(self._records)

    @property
    def estimates(self) -> pd.DataFrame:
        """The same in long form: a row per estimator, replicate and quantity."""
        frames = []
        for records, (estimator, names) in zip(self._records.T, self._scales.items()):
            own = [self._position[name] for name in names]
            columns = {
                "estimator": estimator,
                "replicate": np.repeat(records["replicate"], len(own)),
                "quantity": list(names) * len(records),
                "converged": np.repeat(records["converged"], len(own)),
            }
            for field in ("truth", "estimate", "se", "at_bound"):
                columns[field] = records[field][:, own].ravel()
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Bias, precision and coverage at `level`, by estimator and quantity.

        Replicates that failed count only in `failed`; those at a bound count throughout, except
        that the parameter at the bound has no standard error and so no interval. A column that
        ends in `_mcse` is the Monte Carlo standard error of the one before it.

        With e = estimate − truth:

        - `n`, `n_intervals`: converged replicates, and those of them with a standard error.
        - `scale`: "log" for a positive quantity whose truth differs between replicates. Then e is
          the error of the log, and `truth` and `mean` are geometric means.
        - `bias`, `rmse`, `realised_se`: the mean, root mean square and standard deviation of e.
        - `relative_bias`, `cv`: the mean and standard deviation of estimate / truth − 1. They are
          empty if the truth is zero or changes sign.
        - `reported_se`: the root mean square of the standard errors that the fits reported.
        - `se_ratio`: reported over realised. Below 1, the fits are overconfident.
        - `coverage`: the share of the intervals that hold the truth.
        - `at_bound`, `failed`: the shares with this parameter at a bound, and that failed.
        """
        tail(level)
        rows = {}
        for records, (estimator, scales) in zip(self._records.T, self._scales.items()):
            for name, scale in scales.items():
                own = self._position[name]
                truth, estimate, se, at_bound = (
                    records[field][:, own] for field in ("truth", "estimate", "se", "at_bound")
                )
                rows[estimator, name] = performance(
                    truth, estimate, se, at_bound, records["converged"], scale, level
                )
        index = pd.MultiIndex.from_tuples(rows, names=["estimator", "quantity"])
        return pd.DataFrame(list(rows.values()), index)

    def write(self, folder: str | Path) -> None:
        """Write `replicates.csv` and `summary.csv` into `folder`."""
        blocks = (
            csv_text(self._wide(self._records[first : first + _CSV_ROWS]), header=not first)
            for first in range(0, len(self._records), _CSV_ROWS)
        )
        with replacing(folder) as draft:
            write_atomically(draft / FILES[0], blocks)
            self.to_csv(draft / FILES[1])

    def _wide(self, block: np.ndarray) -> pd.DataFrame:
        records, names = block.ravel(), np.array(list(self._position), dtype=object)
        head = {
            "estimator": list(self._scales) * len(block),
            "replicate": records["replicate"],
            "converged": records["converged"],
            "message": [text.decode(errors="ignore") for text in records["message"]],
            "objective": records["objective"],
            "at_boundary": ["; ".join(names[flags]) for flags in records["at_bound"]],
        }
        values = np.stack([records[field] for field in ("estimate", "se", "truth")], axis=2)
        labels = [name + suffix for name in names for suffix in ("", "_se", "_truth")]
        body = pd.DataFrame(values.reshape(len(records), len(labels)), columns=labels)
        return pd.concat([pd.DataFrame(head), body], axis=1)

    def _shown(self) -> pd.DataFrame:
        table = self.summary()
        return table[["scale"] * bool((table["scale"] == "log").any()) + _SHOWN]
