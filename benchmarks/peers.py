"""Time to an accuracy, beside QMCPy, QuantLib and NumPy, on one core.

Each entry runs in a process of its own, and first solves a rough version of its problem. The warm
time is that of the real solve alone. The whole time adds the process's start, imports and warm-up.

python -m benchmarks.peers [CONTEST ...] [--write PAGE]
"""

import argparse
import json
import re
import sys
import time
from itertools import pairwise
from pathlib import Path

from benchmarks import solvers
from benchmarks.cases import CASES
from benchmarks.processes import python

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
SHORT = 2.0  # seconds: a shorter time is the best of several

# A case of tests/reference_prices.json, the error to reach, our method, and the peers.
CONTESTS = {
    "mlmc": ("asian-call", 0.002, "mlmc", ["qmcpy_mlmc", "numpy_mlmc"]),
    "qmc": ("asian-call", 2e-4, "auto", ["qmcpy_mlqmc", "qmcpy_mlqmc_8"]),
    "european": ("call", 0.002, "auto", ["quantlib_european"]),
    "barrier": ("down-out-call", 0.003, "auto", ["quantlib_barrier"]),
    "heston": ("heston-call", 0.005, "auto", ["quantlib_heston"]),
    "american": ("american-put-20", 0.001, "auto", ["quantlib_american"]),
}


def solve(solver, name, error):
    """In the entry's own process."""
    function, case = getattr(solvers, solver), CASES[name]
    moments = [time.perf_counter()]
    function(case, 100 * error)
    moments.append(time.perf_counter())
    while len(moments) == 2 or (len(moments) < 7 and moments[-1] - moments[-2] < SHORT):
        price = function(case, error)
        moments.append(time.perf_counter())
    times = [end - start for start, end in pairwise(moments[1:])]
    print(json.dumps({"price": float(price), "warm": min(times), "timed": sum(times)}))


def measure(solver, name, error):
    arguments = "-m", "benchmarks.peers", "--solve", solver, name, error
    process = python(*arguments, cores=1, environment=ONE_THREAD)
    found = process.result
    whole = process.seconds - found["timed"] + found["warm"]
    return found["warm"], whole, (found["price"] - CASES[name]["price"]) / error


def rows(contests):
    yield "| Contract | Error | Solver | Off by | Warm, s | Whole, s | Warm × | Whole × |"
    yield "|---|--:|---|--:|--:|--:|--:|--:|"
    for name, error, method, peers in map(CONTESTS.get, contests or CONTESTS):
        measure(method, name, 100 * error)  # fills the kernel cache
        ours = measure(method, name, error)
        for solver in [method, *peers]:
            warm, whole, off = ours if solver == method else measure(solver, name, error)
            label = getattr(solvers, solver).__doc__.splitlines()[0].rstrip(".")
            yield (
                f"| {name} | {error:g} | {label} | {off:+.1f}{' (wrong)' * (abs(off) > 4)} "
                f"| {warm:.3g} | {whole:.3g} | {warm / ours[0]:.0f} | {whole / ours[1]:.1f} |"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contests", nargs="*")
    parser.add_argument("--write", type=Path, help="a page whose first table to replace")
    options, table = parser.parse_args(), ""
    for row in rows(options.contests):
        print(row, flush=True)
        table += f"{row}\n"
    if page := options.write:
        text = re.sub(r"(?m)(^\|.*\n)+", lambda _: table, page.read_text("utf-8"), count=1)
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        solve(sys.argv[2], sys.argv[3], float(sys.argv[4]))
    else:
        main()
