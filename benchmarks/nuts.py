"""Run NUTS on 3Ps cod, and say whether every R-hat is below 1.01.

    python benchmarks/nuts.py [--model NAME] [--states integrated|sampled] [--draws N]

Every parameter has its default prior. The exit status is 1 if R-hat misses the mark.
"""

import argparse
import time
import warnings

import jaxassess as ja


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="state-space")
    parser.add_argument("--states", default="integrated")
    parser.add_argument("--draws", type=int, default=750)
    parser.add_argument("--warmup", type=int, default=250)
    options = parser.parse_args()

    fit = ja.fit(ja.default_model("cod-3ps", options.model), ja.read_stock("cod-3ps"))
    warnings.filterwarnings("ignore", "No prior was given")  # the notes below repeat it
    start = time.process_time()
    posterior = ja.sample(fit, states=options.states, draws=options.draws, warmup=options.warmup)
    seconds = time.process_time() - start

    print(posterior.title)
    print(posterior.table.drop(columns="default_prior").to_string(float_format="{:.4g}".format))
    print(*posterior.notes, sep="\n")
    columns = ["ssb", "ssb_lower", "ssb_upper"]
    for name, result in {"Fit": fit, "Posterior": posterior}.items():
        print(name, result.summary()[columns].iloc[-1].round().to_dict())
    print(
        f"Largest R-hat {posterior.max_r_hat:.4f}; fewest effective draws of a parameter "
        f"{posterior['ess'].min():.0f}; {posterior.divergences} divergences; "
        f"{seconds:.0f} s of processor time, compilation included."
    )
    return int(not posterior.max_r_hat < 1.01)


if __name__ == "__main__":
    raise SystemExit(main())
