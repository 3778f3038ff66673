"""Peak memory of a study at 1,000 and at 10,000 replicates. Needs Linux or macOS.

    python benchmarks/study_memory.py [--workers K]

Each size runs in a fresh process, simulating ADAPT on cod-3ps into a temporary folder. A short
study first fills the cache, so that the compiler's peak does not hide any growth.
"""

import argparse
import resource
import subprocess
import sys
import tempfile

SIZES = (1_000, 10_000)


def megabytes(who):
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measure(replicates, workers):
    import jaxassess as ja

    fit = ja.fit(ja.Adapt(), ja.read_stock("cod-3ps"))
    with tempfile.TemporaryDirectory() as folder:
        result = ja.study(fit, replicates=replicates, start="truth", workers=workers, folder=folder)
    peaks = f"main process {megabytes(resource.RUSAGE_SELF):.0f} MB"
    if workers > 1:
        peaks += f", largest worker {megabytes(resource.RUSAGE_CHILDREN):.0f} MB"
    table = result.summary()
    print(f"{replicates} replicates, {len(table)} quantities: {peaks}", *result.notes, sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--replicates", type=int, help="measure this size alone, in this process")
    options = parser.parse_args()
    if options.replicates:
        return measure(options.replicates, options.workers)
    command = [sys.executable, __file__, f"--workers={options.workers}", "--replicates"]
    subprocess.run([*command, "4"], check=True, stdout=subprocess.DEVNULL)
    for size in SIZES:
        subprocess.run([*command, str(size)], check=True)


if __name__ == "__main__":
    main()
