"""Is the error bar true? Price each case with many seeds, and compare with its exact price.

python -m benchmarks.calibration [--seeds 200] [--trades] [--set method.KEY=VALUE] [CASE ...]
"""

import argparse
import sys
import warnings

import numpy as np

import mlmc_dist as md
from benchmarks.cases import CASES, HESTON, TRADES
from mlmc_dist.job.loading import parse_changes

_ROW = (
    "{realised:.2f} | {stated:.2f} | {bias:+.2f} | {worst:.1f} | {covered:.1%} | {converged:.0%} | "
    "{cost:.1e} |"
)
MOST_RMSE, LEAST_COVERAGE = 1.15, 0.92

# The rmse to ask for: small enough to need several levels, and large enough for many runs.
TARGETS = {
    "put": 1e-4,
    "call": 0.01,
    "far-strike": 2e-4,
    "digital": 0.01,
    "asian-call": 0.005,
    "asian-geometric": 0.005,
    "asian-geometric-monthly": 0.01,
    "lookback-call": 0.01,
    "lookback-fixed": 0.01,
    "down-out-call": 0.01,
    "up-in-call": 0.01,
    "down-out-monthly": 0.03,
    "margrabe": 0.02,
    "merton-call": 0.05,
    "heston-call": 0.02,
    "heston-feller-broken": 0.08,
    "heston-exchange": 0.04,
}

# Cases whose first levels mislead. Their exact prices come from the package's formulas.
_GBM, _HESTON, _CALL = (
    CASES["call"]["model"],
    CASES["heston-call"]["model"],
    CASES["call"]["contract"],
)
_DIGITAL, _BARRIER = CASES["digital"]["contract"], CASES["down-out-call"]["contract"]
AWKWARD = {
    "digital-far": (_GBM, {**_DIGITAL, "strike": 180}, 0.002),
    "digital-one-week": (_GBM, {**_DIGITAL, "maturity": 0.02}, 0.005),
    "barrier-near": (_GBM, {**_BARRIER, "barrier": 99}, 0.01),
    "barrier-far-in": (_GBM, {**_BARRIER, "barrier": 70, "knock": "down-in"}, 5e-4),
    "up-out-call": (_GBM, {**_BARRIER, "barrier": 120, "knock": "up-out"}, 0.005),
    "call-volatile": ({**_GBM, "volatility": 0.8}, {**_CALL, "maturity": 3}, 0.5),
    "heston-stiff": ({**_HESTON, "kappa": 40, "v0": 0.2, "xi": 1}, _CALL, 0.1),
    "heston-digital": (CASES["heston-feller-broken"]["model"], _DIGITAL, 1.0),
}


def cases():
    for name, rmse in TARGETS.items():
        yield name, CASES[name]["model"], CASES[name]["contract"], rmse, CASES[name]["price"]
    for name, (model, contract, rmse) in AWKWARD.items():
        yield name, model, contract, rmse, None
    for name, case in HESTON.items():
        yield name, case["model"], case["contract"], case["rmse"], case["price"]


def trades():
    """To 0.2% of the price, and an autocallable, which is mostly its notional, to 0.02%."""
    for name, case in TRADES.items():
        share = 2e-4 if case["contract"]["kind"] == "autocall" else 2e-3
        yield name, case["model"], case["contract"], share * case["price"], case["price"]


def calibrate(model, contract, rmse, exact, seeds, changes):
    job = {"model": model, "contract": contract, "method": {"kind": "mlmc", "rmse": rmse}}
    with warnings.catch_warnings(action="ignore"):
        result = md.run({**job, "grid": {"seed": list(range(seeds))}}, set=changes)
    errors = result["price"].values - (exact or result["reference"].values)
    return {
        "realised": np.sqrt(np.mean(errors**2)) / rmse,
        "stated": np.sqrt(np.mean(result["rmse"].values ** 2)) / rmse,
        "bias": errors.mean() / rmse,
        "covered": np.mean(abs(errors) <= 1.96 * result["rmse"].values),
        "worst": abs(errors).max() / rmse,
        "converged": np.mean(result["status"].values == "converged"),
        "cost": result["cost"].values.mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every rmse")
    parser.add_argument(
        "--trades", action="store_true", help="curves, dates and structured products"
    )
    parser.add_argument("--set", action="append", default=[])
    options = parser.parse_args()
    print("| case | rmse | realised | stated | bias | worst | 95% covers | converged | steps |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    failed = []
    for name, model, contract, rmse, exact in trades() if options.trades else cases():
        if options.names and name not in options.names:
            continue
        rmse *= options.scale
        changes = {"as_of": TRADES.get(name, {}).get("as_of"), **parse_changes(options.set)}
        try:
            row = calibrate(model, contract, rmse, exact, options.seeds, changes)
        except md.JobError:
            print(f"| {name} | refused |")
            continue
        print(f"| {name} | {rmse:g} |", _ROW.format(**row), flush=True)
        if row["realised"] > MOST_RMSE or row["covered"] < LEAST_COVERAGE:
            failed.append(name)
    sys.exit(f"Outside the limits: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
