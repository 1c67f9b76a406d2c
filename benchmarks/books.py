"""Books: their time beside one trade's, its growth with the trades, and their error bars.

python -m benchmarks.books [sharing] [scaling] [calibration] [--seeds 200]
"""

import argparse
import resource
import sys
import time

import numpy as np

import mlmc_dist as md
from benchmarks.exact import formula

HESTON = {"kind": "heston", "spot": 100, "rate": 0.03, "v0": 0.04, "kappa": 2, "theta": 0.05}
HESTON |= {"xi": 0.3, "rho": -0.6}
GBM = {"kind": "gbm", "spot": 100, "rate": 0.03, "volatility": 0.25}
ASIAN = {"kind": "asian", "right": "call", "strike": 100, "maturity": 1, "monitoring": 12}
CALL = {"kind": "european", "right": "call", "strike": 100, "maturity": 1}
OUT = {**CALL, "kind": "barrier", "barrier": 85, "knock": "down-out"}
ASSETS = 20

MIXED = [
    {**CALL, "quantity": 3},
    {**CALL, "right": "put", "strike": 90, "maturity": 0.4, "quantity": -2},
    {**CALL, "kind": "digital", "cash": 10, "maturity": 0.7},
    {"kind": "forward", "strike": 105, "maturity": 1.3, "quantity": -1},
]
PATHS = [{**OUT, "maturity": 0.9}, {**ASIAN, "average": "geometric", "quantity": 2}]
SPREAD = [{**CALL, "quantity": 10}, {**CALL, "strike": 101, "quantity": -10}]
DEEP = [{**CALL, "strike": 38, "quantity": 1e3}, {"kind": "forward", "strike": 38, "maturity": 1}]
DEEP[1]["quantity"] = -1e3
BOOKS = {
    "long and short": (GBM, MIXED + PATHS, 0.05),
    "a call spread": (GBM, SPREAD, 0.02),
    "a knock-out less its call": (GBM, [OUT, {**CALL, "quantity": -1}], 0.01),
    "a rare call, 1,000 times, beside others": (
        GBM,
        [*MIXED, {**CALL, "strike": 260, "quantity": 1e3}],
        0.3,
    ),
    "a deep call less its forward, beside others": (GBM, MIXED + DEEP, 0.3),
    "long and short, heston": (HESTON, MIXED, 0.2),
    "a call spread, heston": (HESTON, SPREAD, 0.05),
}


def book(model, trades, **method):
    return {"model": model, "contract": {"kind": "book", "trades": trades}, "method": method}


def seconds(job, repeats=1):
    """The least of some runs, each from a job that has yet to be read."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = md.run(job)
        times.append(time.perf_counter() - start)
        assert result.attrs["status"] == "converged", result.attrs["warnings"]
    return min(times)


def sharing(_):
    trades = [{**ASIAN, "strike": strike} for strike in np.linspace(80, 120, 200)]
    print("| rmse | one Asian | 200 Asians | ratio |\n|--:|--:|--:|--:|")
    for rmse in (0.01, 0.002, 0.0005):
        one = seconds({"model": HESTON, "contract": ASIAN, "method": {"rmse": rmse}}, 3)
        many = seconds(book(HESTON, trades, output_rmse=rmse), 3)
        print(f"| {rmse} | {one:.2f} s | {many:.2f} s | {many / one:.1f} |", flush=True)


def random_trades(count, kinds):
    """Their maturities are any day up to two years."""
    rng = np.random.default_rng(0)
    for k in range(count):
        terms = {"strike": rng.uniform(80, 120), "maturity": int(rng.integers(30, 730)) / 365}
        holding = {"asset": f"S{k % ASSETS}", "quantity": int(rng.integers(-100, 100))}
        yield kinds[rng.integers(len(kinds))] | terms | holding


def scaling(_):
    correlation = (0.4 + 0.6 * np.eye(ASSETS)).tolist()
    names = [f"S{k}" for k in range(ASSETS)]
    model = {**GBM, "spot": [100] * ASSETS, "names": names, "correlation": correlation}
    mixes = {"calls": [CALL], "calls, Asians and barriers": [CALL, CALL, ASIAN, OUT]}
    seconds(book(model, list(random_trades(50, [CALL, ASIAN, OUT])), output_rmse=1))
    print("| trades | 1,000 | 10,000 | ratio | peak memory so far |\n|---|--:|--:|--:|--:|")
    for name, kinds in mixes.items():
        jobs = [book(model, list(random_trades(n, kinds)), output_rmse=0.1) for n in (1000, 10_000)]
        rounds = [[seconds(job) for job in jobs] for _ in range(2)]
        few, many = map(min, zip(*rounds, strict=True))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"| {name} | {few:.1f} s | {many:.1f} s | {many / few:.1f} | {peak:.2f} GB |")


def exact_value(model, trades):
    def value(quantity=1, **contract):
        return quantity * formula(model, contract)

    return sum(value(**trade) for trade in trades)


def calibration(options):
    print("| book | method | realised / asked | realised / stated | 95% covers |")
    print("|---|---|--:|--:|--:|")
    failed = False
    for name, (model, trades, rmse) in BOOKS.items():
        for kind in ("auto", "mlmc"):
            job = book(model, trades, kind=kind, rmse=rmse)
            result = md.run({**job, "grid": {"seed": list(range(options.seeds))}})
            errors, stated = result["price"].values - exact_value(model, trades), result["rmse"]
            realised, covered = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) <= 1.96 * stated)
            ratios = f"{realised / rmse:.2f} | {realised / np.sqrt(np.mean(stated**2)):.2f}"
            print(f"| {name} | {kind} | {ratios} | {float(covered):.1%} |", flush=True)
            failed |= realised > 1.15 * rmse or covered < 0.92
    if failed:
        sys.exit("Outside the limits.")


def main():
    parts = {one.__name__: one for one in (sharing, scaling, calibration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=200)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
