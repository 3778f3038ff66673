"""Time jaxassess beside TMB, on the same data, from the same starts and on one core each.

    python benchmarks/speed.py [--rows cod adapt] [--device cuda] [--rounds 3] [--recompile]

It needs Linux, R with TMB and jsonlite, and the North Sea and northern cod files under --shared.
The sides take turns, and each figure is a median over the rounds. Both compute standard errors.
TMB's fits include taping but not compiling. The exit status is 1 if the optima disagree.
"""

import argparse
import json
import os
import platform
import re
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from statistics import mean, median

import numpy as np
from speed_tmb import CORES, HERE, compile_seconds, fit_in_tmb, forget_builds, run

ROWS = ["process", "own", "cod", "n-Z*", "n-Z**", "adapt", "adapt-data", "workers", "startup"]
ROWS += ["scaling"]
HEADER = ["Measure", "jaxassess", "TMB", "Ratio", "Must reach", "Aim"]
# Per round: the template, our replicates, the first of them that TMB also fits, and the targets.
CASES = {
    "cod": ("state_space", 1, 1, "20×", "40×"),
    "n-Z*": ("gunnlaugsson", 150, 10, "15×", "30×"),
    "n-Z**": ("gunnlaugsson", 100, 10, "12×", "30×"),
    "adapt": ("adapt", 4000, 100, "10×", "50×"),
    "adapt-data": ("adapt", 4000, 100, "5×", "50×"),
}
STUDIES = {"adapt": "ADAPT study from the truth", "adapt-data": "ADAPT study from the data"}
SAME_OBJECTIVE = 0.01
# A few simulated data sets have two optima, and either side may find the better one.
LEAST_AGREEMENT = 0.9
WORKERS_SECONDS = 120  # of work for one worker, so that starting the second is a small part


class Benchmark:
    """Each measuring method returns rows of the table, and may add to `notes`."""

    def __init__(self, options, scratch):
        self.shared, self.rounds, self.scratch = options.shared.resolve(), options.rounds, scratch
        self.released = options.released
        self.device, self.notes, self.agreed = options.device, [], True
        self.cod = self.shared / "stocks" / "cod-north-sea"
        self.command = [sys.executable, "-m", "jaxassess"]

    def environment(self, cache):
        platforms = "cpu" if self.device == "cpu" else f"{self.device},cpu"
        return {"JAX_PLATFORMS": platforms, "JAXASSESS_CACHE": str(self.scratch / cache)}

    def ours(self, case, replicates=1, compared=1, workers=1):
        out = self.scratch / "ours.json"
        command = [sys.executable, HERE / "speed_cases.py", case, self.shared, out]
        command += ["--replicates", replicates, "--compared", compared, "--workers", workers]
        run(command, cores=workers, environment=self.environment(case))
        return json.loads(out.read_text())

    def side_by_side(self, case):
        template, replicates, compared, *targets = CASES[case]
        ours, theirs = [], []
        for _ in range(self.rounds):
            ours.append(self.ours(case, replicates, compared))
            # R loads code on its first fit, so that one is done twice and not timed.
            problems = ours[-1]["problems"]
            theirs.append(fit_in_tmb(template, problems[:1] + problems)[0][1:])
        self.compare(case, ours[0], theirs[0])
        own = median(result["seconds"] for result in ours)
        peer = median(mean(fit["seconds"] for fit in fits) for fits in theirs)
        if case == "cod":
            name, warm = "North Sea cod", ["compiled fit", f"{own:.3f} s", f"{peer:.3f} s"]
        else:
            name = STUDIES.get(case, f"`{case}` study")
            warm = ["replicates per second per core", f"{1 / own:.1f}", f"{1 / peer:.2f}"]
        cold, built = ours[0]["first"], compile_seconds(template) + theirs[0][0]["seconds"]
        rows = [
            [f"{name}, {warm[0]}", *warm[1:], f"{peer / own:.1f}× faster", *targets],
            [f"{name}, compiling and first fit", *times(cold, built), "", ""],
        ]
        if case == "cod":
            again = median(result["regrouped"] for result in ours)
            rows.append(["Regroup, refit and `summary()`", *times(again, peer), "under 1", "0.1"])
        return rows

    def compare(self, case, ours, theirs):
        gaps = np.array(ours["objective"]) - np.array([fit["objective"] for fit in theirs], float)
        same = (np.abs(gaps) < SAME_OBJECTIVE) & ours["converged"]
        errors = np.array(ours["se"], float) / np.array([fit["se"] for fit in theirs], float)
        errors = np.abs(errors[same] - 1).max(axis=1)
        note = f"`{case}`: {same.sum()} of {len(same)} objectives agree within {SAME_OBJECTIVE}"
        if not same.all():
            note += f" (ours is lower in {np.sum(gaps <= -SAME_OBJECTIVE)} of the others)"
        if np.isfinite(errors).any():
            note += f"; a fit's standard errors differ by up to {np.nanmedian(errors):.2%} (median)"
        self.notes.append(f"{note}.")
        self.agreed &= bool(same.mean() >= LEAST_AGREEMENT)

    def workers(self):
        if len(CORES) < 2 or self.device != "cpu":
            self.notes.append("Two workers against one needs two CPU cores, and was not run.")
            return []
        count = round(WORKERS_SECONDS / self.ours("n-Z*", 40)["seconds"])
        one, two = (1 / self.ours("n-Z*", count, workers=k)["seconds"] for k in (1, 2))
        name = f"Two workers against one, {count} `n-Z*` replicates, start-up included (one run)"
        return [
            [name, f"{two:.1f} against {one:.1f} a second", "", f"{two / one:.2f}×", "1.7×", "2×"]
        ]

    def process(self):
        problems = self.ours("inputs")["problems"]
        config, regrouped = self.cod / "model.cfg", self.scratch / "regrouped.toml"
        runs = {name: [] for name in ("cold", "regrouped", "longer", "peer")}

        def fit(stock, config, cache):
            command = [*self.command, "fit", stock, "--config", config]
            out = ["--out", tempfile.mkdtemp(dir=self.scratch)]
            return run([*command, *out], environment=self.environment(cache))

        for number in range(self.rounds):
            runs["cold"].append(fit(self.cod, config, f"cold-{number}"))
            runs["regrouped"].append(fit(self.cod, regrouped, f"cold-{number}"))
            fit(self.scratch / "shorter", config, f"shorter-{number}")
            runs["longer"].append(fit(self.cod, config, f"shorter-{number}"))
            runs["peer"].append(fit_in_tmb("state_space", problems)[1])
        (cold, most), (again, _), (longer, _), (script, theirs) = (
            map(median, zip(*usages)) for usages in runs.values()
        )
        self.notes.append(
            "`jaxassess fit` also writes its tables and report; the R script does not, and its "
            f"template was compiled beforehand, in {compile_seconds('state_space'):.0f} s."
        )
        return [
            ["`jaxassess fit`, empty cache, whole process", *times(cold, script), "3", "1.5"],
            ["The same after changing a grouping", *times(again, script), "1.3", "under 1"],
            ["The same after adding a year", *times(longer, script), "1.3", "under 1"],
            ["Peak memory", f"{most:.0f} MB", f"{theirs:.0f} MB", "", "600 MB", "400 MB"],
        ]

    def own(self):
        """The first example of 0.1.0's manual, in that release and in this one."""
        if self.released is None:
            self.notes.append("A user's own model is timed only if --released is given.")
            return []
        page = (self.released / "docs" / "own-model.md").read_text("utf-8")
        example = re.search(r"```python\n(.*?)\nfit = (.*?)\n", page, re.S)
        out = self.scratch / "own.txt"
        script = f"{example[1]}\nimport time\nbegan = time.perf_counter()\n{example[2]}.summary()\n"
        script += f"open({str(out)!r}, 'w').write(str(time.perf_counter() - began))"

        def seconds(source):
            settings = {"JAXASSESS_CACHE": "off", "PYTHONPATH": str(source.resolve())}
            run([sys.executable, "-c", script], environment=settings, folder=self.scratch)
            return float(out.read_text())

        pairs = [(seconds(HERE.parent), seconds(self.released)) for _ in range(self.rounds)]
        now, then = map(median, zip(*pairs))
        cells = [f"{now:.1f} s", f"0.1.0: {then:.1f} s", f"{then / now:.1f}× faster", "3×", "5×"]
        return [["A user's own model, first fit", *cells]]

    def startup(self):
        rows = []
        for arguments, target in ((["--help"], "0.3 s"), (["check", self.cod], "1.5 s")):
            runs = [run([*self.command, *arguments]).seconds for _ in range(2 * self.rounds + 1)]
            rows.append(
                [f"`jaxassess {arguments[0]}`", f"{median(runs):.2f} s", "", "", target, ""]
            )
        return rows

    def scaling(self):
        """Lines of Markdown, measured in a process that is pinned like the others."""
        out = self.scratch / "scaling.md"
        script = "import pathlib, sys, scaling; device, out = sys.argv[1:]; "
        script += "pathlib.Path(out).write_text('\\n'.join(scaling.rows(device)), 'utf-8')"
        command = [sys.executable, "-c", script, self.device, out]
        run(command, environment=self.environment("scaling"), folder=HERE)
        return out.read_text("utf-8")


def times(ours, theirs):
    return f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f} of the time"


def line(cells):
    return "| " + " | ".join(cells) + " |"


def hardware(device):
    details = Path("/proc/cpuinfo").read_text().splitlines()
    names = [text.partition(":")[2].strip() for text in details if text.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}, {len(CORES)} cores; device {device}; JAX {version('jax')}."


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS, help="what to measure")
    parser.add_argument("--device", default="cpu", help="our JAX platform, such as cpu or cuda")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each side takes")
    parser.add_argument("--recompile", action="store_true", help="build TMB's templates again")
    parser.add_argument("--shared", type=Path, default=HERE.parents[1] / "shared")
    parser.add_argument("--released", type=Path, help="a copy of 0.1.0, which needs JAX 0.10")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    if absent := [name for name in ("taskset", "Rscript") if not shutil.which(name)]:
        parser.error(f"{' and '.join(absent)} must be installed")
    if not (options.shared / "stocks" / "cod-north-sea").is_dir():
        parser.error(f"{options.shared} has no stocks/cod-north-sea; give the folder as --shared")
    if options.recompile:
        forget_builds()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

    print(hardware(options.device), "", line(HEADER), line(["---"] * len(HEADER)), sep="\n")
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark(options, Path(scratch))
        for name in (name for name in ROWS[:-1] if name in options.rows):
            rows = benchmark.side_by_side(name) if name in CASES else getattr(benchmark, name)()
            for cells in rows:
                print(line(cells), flush=True)
        print("", *(f"- {note}" for note in benchmark.notes), sep="\n", flush=True)
        if "scaling" in options.rows:
            print(f"\n{benchmark.scaling()}")
    if not benchmark.agreed:
        sys.exit("The two sides did not reach the same optima, so their times are not comparable.")


if __name__ == "__main__":
    main()
