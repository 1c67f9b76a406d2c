"""Does `auto` choose well? Its time beside the others, at accuracies that take seconds."""

import math
import time
import warnings

import mlmc_dist as md
from benchmarks.cases import CASES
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


def main():
    print(f"| seconds | rmse | {' | '.join(METHODS)} |\n|---|{'--:|' * (len(METHODS) + 1)}")
    for name, rmse in TARGETS.items():
        times = []
        for keys in METHODS.values():
            time_of(CASES[name], {**keys, "rmse": 1}, math.inf)  # loads the kernels
            limit = PATIENCE * times[0] if times else math.inf
            times.append(min(time_of(CASES[name], {**keys, "rmse": rmse}, limit) for _ in range(3)))
        cells = (f"{one:.1f}" if math.isfinite(one) else "-" for one in times)
        print(f"| {name} | {rmse:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
