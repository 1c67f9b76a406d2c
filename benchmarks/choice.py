"""Does `auto` choose well? Its time beside the others, at accuracies that take seconds.

python -m benchmarks.choice [CASE ...]
"""

import math
import sys
import time
import warnings

import mlmc_dist as md
from benchmarks.cases import CASES
from benchmarks.markdown import print_table
from benchmarks.probe import seconds

TARGETS = {
    "asian-call": 1e-5,
    "down-out-monthly": 4e-4,
    "merton-call": 1e-5,
    "heston-call": 1e-4,
    "heston-exchange": 6e-4,
    "heston-feller-broken": 5e-4,
}
METHODS = {
    "auto": {},
    "mlqmc": {"kind": "mlqmc"},
    "mlmc": {"kind": "mlmc"},
    "best": {"kind": "mlmc", "levels": "best"},
    "unbiased": {"kind": "unbiased"},
}
PATIENCE = 2  # times the time of `auto`


class TooSlow(Exception):
    pass


def time_of(case, method, limit):
    """Seconds; infinite if the method is refused or passes the limit."""
    job = {"model": case["model"], "contract": case["contract"], "method": method}
    start = time.perf_counter()

    def watch(progress):
        if time.perf_counter() - start > limit:
            raise TooSlow

    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            return seconds(lambda: md.run(job, progress=watch))
    except (md.JobError, RuntimeWarning, TooSlow):
        return math.inf


def best_time(case, method, limit):
    """Of three runs. One that is stopped is not repeated."""
    time_of(case, method | {"rmse": 1}, math.inf)  # loads the kernels
    if not math.isfinite(first := time_of(case, method, limit)):
        return first
    return min(first, *(time_of(case, method, first) for _ in range(2)))


def row(name):
    rmse, times = TARGETS[name], {}
    for label, keys in METHODS.items():
        limit = PATIENCE * times.get("auto", math.inf)
        times[label] = best_time(CASES[name], keys | {"rmse": rmse}, limit)
    cells = {label: f"{x:.1f}" if math.isfinite(x) else "-" for label, x in times.items()}
    return {"seconds": name, "rmse": f"{rmse:g}", **cells}


def main():
    print_table(map(row, sys.argv[1:] or TARGETS))


if __name__ == "__main__":
    main()
