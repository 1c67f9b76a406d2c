"""Inui's sweep as whole processes: its tables, its speed, its scaling and its memory.

python -m benchmarks.sweep [speed] [tables] [growth]
"""

import statistics
import sys
import tempfile

from benchmarks.probe import probe_nanoseconds
from benchmarks.processes import run

ALL = tuple(range(9))
PRINTED = {
    "inui-put": {(0, 3, 5, 8): 6.83e-10, (0, 8): 2.10e-9, ALL: 8.53e-10, "standard": 1.88e-8},
    "inui-lookback": {(0, 3, 5, 8): 4.33e-9, (0, 8): 1.77e-8, ALL: 6.02e-9, "standard": 2.32e-8},
}


def stored(job, workers, changes=None):
    with tempfile.TemporaryDirectory() as folder:
        return run(job, "--store", f"{folder}/run.zarr", "--workers", workers, changes=changes)


def speed():
    stored("inui-put", 2, {"method.budget": 1e4, "method.pilot": 100})  # fills the kernel cache
    probes = [probe_nanoseconds() for _ in range(20)]
    two = stored("inui-put", 2)
    probes += [probe_nanoseconds() for _ in range(20)]
    one = stored("inui-put", 1)
    ideal = two.result["cost"] * min(probes) * 1e-9 / 2
    print(f"probe: {min(probes):.2f} ns a step at best, {statistics.median(probes):.2f} typically")
    print(f"2 workers: {two.seconds:.1f} s, {two.seconds / ideal:.2f} × the steps at its best rate")
    print(f"1 worker: {one.seconds:.1f} s, {one.seconds / two.seconds:.2f} × as long")
    print(f"identical results: {one.output == two.output}; peak memory {two.megabytes:.0f} MB")


def tables():
    for job, printed in PRINTED.items():
        result = stored(job, 2).result
        found = {tuple(one["levels"]): one for one in result["estimators"]}
        better = sum(one["variance"] < found[ALL]["variance"] for one in found.values())
        prices, weights = zip(
            *((x["price"], 1 / x["variance"]) for x in found.values()), strict=True
        )
        mean = statistics.fmean(prices, weights)
        scatter = sum(w * (price - mean) ** 2 for price, w in zip(prices, weights, strict=True))
        found["standard"] = result["standard_mc"]
        gaps = ", ".join(f"{found[key]['variance'] / x - 1:+.1%}" for key, x in printed.items())
        shared = stored(job, 2, {"method.share_samples": "true"}).result["cost"] / result["cost"]
        print(f"{job}: variances against the paper's {gaps}; {better} beat plain MLMC")
        print(
            f"  price {mean:.6f}, χ² {scatter:.0f} on 127 degrees; sharing costs 1/{1 / shared:.1f}"
        )


def growth():
    small, large = (
        stored("inui-put", 2, {"method.budget": budget, "method.pilot": budget / 2560})
        for budget in (2.56e8, 2.56e9)
    )
    print(
        f"at 10 × the cost: {large.seconds / small.seconds:.1f} × the time, and "
        f"{large.megabytes:.0f} MB against {small.megabytes:.0f}"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "tables", "growth"]:
        {"speed": speed, "tables": tables, "growth": growth}[part]()
