"""Is the error bar true? Price each case with many seeds, and compare with its exact price.

python -m benchmarks.calibration [--seeds 200] [--kinds mlmc,auto] [--heston | --trades]
    [--set method.KEY=VALUE] [CASE ...]
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np

import mlmc_dist as md
from benchmarks.cases import CASES, HESTON, TRADES, job, solve
from benchmarks.markdown import percent, print_table, rough
from mlmc_dist.job.loading import parse_changes

MOST_RMSE, LEAST_COVERAGE = 1.15, 0.92

_FITTED_SEEDS = 20  # for early exercise, where each seed needs a fit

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


class Case(NamedTuple):
    name: str
    parts: dict
    """The model, the contract, and any `as_of` and exact price."""
    rmse: float

    @property
    def is_fitted(self):
        return self.parts["contract"]["kind"] in ("american", "bermudan")


class Calibration(NamedTuple):
    case: Case
    seeds: int
    realised: float
    """The rmse, over the one asked for."""
    coverage: float
    converged: float
    cost: float

    @property
    def is_within_limits(self):
        is_true = self.realised <= MOST_RMSE and self.coverage >= LEAST_COVERAGE
        return is_true and self.converged == 1


def textbook():
    for name, rmse in TARGETS.items():
        yield Case(name, CASES[name], rmse)
    for name, (model, contract, rmse) in AWKWARD.items():
        yield Case(name, {"model": model, "contract": contract}, rmse)


def heston():
    return (Case(name, parts, parts["rmse"]) for name, parts in HESTON.items())


def trades():
    """To 0.2% of the price, and an autocallable, which is mostly its notional, to 0.02%."""
    for name, parts in TRADES.items():
        share = 2e-4 if parts["contract"]["kind"] == "autocall" else 2e-3
        yield Case(name, parts, share * parts["price"])


def calibrate(case, kind, seeds, changes):
    """None if the method refuses the case."""
    parts, seeds = case.parts, min(seeds, _FITTED_SEEDS) if case.is_fitted else seeds
    keys = {"grid": {"seed": list(range(seeds))}, "kind": kind, "rmse": case.rmse}
    source = job(parts["model"], parts["contract"], **keys) | {"as_of": parts.get("as_of")}
    try:
        result = solve(source, changes)
    except md.JobError:
        return None
    errors = result["price"].values - (parts.get("price") or result["reference"].values)
    return Calibration(
        case,
        seeds,
        realised=np.sqrt(np.mean(errors**2)) / case.rmse,
        coverage=np.mean(abs(errors) <= 1.96 * result["rmse"].values),
        converged=np.mean(result["status"].values == "converged"),
        cost=result["cost"].values.mean(),
    )


def _case_rows(calibrations, found):
    for one in filter(None, calibrations):
        found.append(one)
        yield {
            "Case": f"`{one.case.name}`",
            "rmse": f"{one.case.rmse:.3g}",
            "Realised / asked": f"{one.realised:.2f}",
            "Coverage": percent(one.coverage),
            "Steps": rough(one.cost),
        }


def _summary_row(name, found):
    realised, coverage = [x.realised for x in found], [x.coverage for x in found]
    return {
        "Method": name,
        "Cases": len(found),
        "Seeds": found[0].seeds,
        "Realised / asked": f"{min(realised):.2f} to {max(realised):.2f}",
        "Least coverage": percent(min(coverage)),
        "Mean coverage": percent(np.mean(coverage)),
    }


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--kinds", default="mlmc", help="the methods, with commas between")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every rmse")
    for cases in (heston, trades):
        parser.add_argument(f"--{cases.__name__}", dest="cases", action="store_const", const=cases)
    parser.add_argument("--set", action="append", default=[])
    return parser.parse_args()


def main():
    options = _options()
    cases = [*(options.cases or textbook)()]
    if options.names:
        cases = [x for x in (*textbook(), *heston(), *trades()) if x.name in options.names]
    cases = [case._replace(rmse=options.scale * case.rmse) for case in cases]
    changes, found = parse_changes(options.set), {}
    kinds = changes.pop("method.kind", options.kinds).split(",")
    groups = {f"`{kind}`": (kind, [x for x in cases if not x.is_fitted]) for kind in kinds}
    groups["early exercise"] = kinds[0], [x for x in cases if x.is_fitted]
    for name, (kind, chosen) in groups.items():
        if chosen:
            print(f"{name}:\n")
            calibrations = (calibrate(case, kind, options.seeds, changes) for case in chosen)
            print_table(_case_rows(calibrations, found.setdefault(name, [])))
    print_table(_summary_row(name, own) for name, own in found.items() if own)
    failed = [
        f"{x.case.name} ({name})"
        for name, own in found.items()
        for x in own
        if not x.is_within_limits
    ]
    sys.exit(f"Outside the limits: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
