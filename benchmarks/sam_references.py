"""Fit every SAM configuration under a folder of stocks, and compare with SAM's own results.

    python benchmarks/sam_references.py [FOLDER]

FOLDER (default ../shared/stocks) holds STOCK/NAME.cfg, with SAM's fit beside it as NAME.json.
"""

import json
import sys
from pathlib import Path

import numpy as np

import jaxassess as ja

QUANTITIES = ("ssb", "fbar", "recruitment")
TOLERANCES = {"log_likelihood": 0.01, "estimates": 0.005, "errors": 0.03}


def compare(config: Path) -> tuple[ja.Fit, dict, dict[str, float]]:
    """The fit, SAM's results, and the largest differences: absolute, relative and relative."""
    stock = ja.read_stock(config.parent)
    fit = ja.fit(ja.read_config(config, stock), stock)
    sam = json.loads(config.with_suffix(".json").read_text())

    def worst(ours, column: str) -> float:
        ratios = [ours.loc[sam["year"], name].to_numpy() / sam[name][column] for name in QUANTITIES]
        return float(np.max(np.abs(np.array(ratios) - 1)))

    differences = {
        "log_likelihood": abs(fit.log_likelihood - sam["log_likelihood"]),
        "estimates": worst(fit.summary(), "estimate"),
        "errors": worst(fit.log_errors(), "log_se"),
    }
    return fit, sam, differences


def main(folder: Path) -> int:
    configs = [
        path for path in sorted(folder.glob("*/*.cfg")) if path.with_suffix(".json").exists()
    ]
    if not configs:
        print(f"There is no STOCK/NAME.cfg with a NAME.json under {folder}.", file=sys.stderr)
        return 2
    print("| Case | Parameters | Log-likelihood | SAM's | Estimates | Standard errors | Agrees |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | --- |")
    failures = 0
    for config in configs:
        fit, sam, differences = compare(config)
        close = all(differences[name] < limit for name, limit in TOLERANCES.items())
        agrees = close and fit.converged and fit.n_parameters == sam["n_parameters"]
        failures += not agrees
        print(
            f"| {config.parent.name}/{config.stem} | {fit.n_parameters} "
            f"| {fit.log_likelihood:.4f} | {sam['log_likelihood']:.4f} "
            f"| {differences['estimates']:.3%} | {differences['errors']:.3%} "
            f"| {'yes' if agrees else 'NO'} |",
            flush=True,
        )
    return int(failures > 0)


if __name__ == "__main__":
    default = Path(__file__).resolve().parents[2] / "shared" / "stocks"
    sys.exit(main(Path(sys.argv[1]) if len(sys.argv) > 1 else default))
