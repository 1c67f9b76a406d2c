"""Jobs whose first samples or levels mislead, each with many seeds against its exact answer.

python -m benchmarks.hard_jobs [--seeds 200] [--kinds auto,mlmc] [NAME ...]
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np

import mlmc_dist as md
from benchmarks.cases import CALL, GBM, job, solve
from benchmarks.markdown import percent, print_table

LEAST_WITHIN_THREE = 0.97

_SLOW, _SLOW_SEEDS = "late-barrier", 20


class Hard(NamedTuple):
    model: object
    contract: object
    method: dict
    exact: dict
    """The price, or Greeks."""


def _late_mean(t, x):
    return np.maximum(np.exp(np.log(x[t >= 11 / 12]).mean(axis=0)) - 100, 0)


def _late_barrier(t, x):
    return np.maximum(x[-1] - 100, 0) * (x[t >= 11 / 12].max(axis=0) < 120)


def _two_barriers(t, x):
    return np.maximum(x[-1] - 100, 0) * (x.min(axis=0) > 80) * (x.max(axis=0) < 120)


def _barrier(knock, strike, barrier, **keys):
    return CALL | {"kind": "barrier", "knock": knock, "strike": strike, "barrier": barrier, **keys}


HARD = {
    "volatility-step": Hard(
        md.SDE(spot=100, drift=lambda t, x: 0, diffusion=lambda t, x: (0.2 + 0.2 * (t >= 0.9)) * x),
        CALL,
        {"rmse": 0.05},
        {"price": 9.077611},
    ),
    "late-mean": Hard(
        GBM, md.Payoff(function=_late_mean, maturity=1), {"rmse": 0.05}, {"price": 10.08926}
    ),
    "late-barrier": Hard(
        GBM, md.Payoff(function=_late_barrier, maturity=1), {"rmse": 0.05}, {"price": 1.945872}
    ),
    "two-barriers": Hard(
        GBM | {"rate": 0.1, "volatility": 0.15},
        md.Payoff(function=_two_barriers, maturity=0.25),
        {"rmse": 0.05},
        {"price": 3.7516},
    ),
    "vasicek-bond": Hard(
        md.SDE(spot=0.03, drift=lambda t, x: 2 * (0.05 - x), diffusion=lambda t, x: 0.02),
        md.Payoff(function=lambda t, x: np.exp(-np.diff(t) @ x[:-1]), maturity=10),
        {"rmse": 5e-4},
        {"price": 0.612910},
    ),
    "shifted-barrier": Hard(
        GBM,
        _barrier("down-out", 100, 97),
        {"rmse": 0.05, "treatment": "shifted"},
        {"price": 3.73392},
    ),
    "rare-knock-out": Hard(
        GBM,
        _barrier("up-out", 50, 109.5, maturity=1 / 52, monitoring=5),
        {"rmse": 0.01},
        {"price": 50.0106},
    ),
    "one-day-greeks": Hard(
        GBM | {"volatility": 0.3},
        CALL | {"strike": 95, "maturity": 1 / 365},
        {"rmse": 0.01, "greeks": ["delta", "rho"]},
        {"delta": 0.999487, "rho": 0.260097},
    ),
    "far-barrier-vega": Hard(
        GBM,
        _barrier("up-out", 90, 125, maturity=1 / 12),
        {"rmse": 0.01, "greeks": ["vega"]},
        {"vega": 1.4524},
    ),
}


LABELS = {
    "volatility-step": "an SDE whose volatility doubles for the last tenth",
    "late-mean": "a `Payoff` on the mean of the last month",
    "late-barrier": f"a `Payoff` with a barrier in the last month ({_SLOW_SEEDS} seeds)",
    "two-barriers": "a `Payoff` with two barriers",
    "vasicek-bond": "a Vasicek bond whose first four levels are unstable",
    "shifted-barrier": "a `shifted` barrier 3% from the spot",
    "rare-knock-out": "a knock-out that one path in 1,500 touches",
    "one-day-greeks": "delta and rho, one day from maturity and far in the money",
    "far-barrier-vega": "the vega of a barrier four deviations away",
}


def scores(name, kind, seeds, **method):
    """The result, and how many stated errors each figure of each seed is off."""
    model, contract, keys, exact = HARD[name]
    result = solve(job(model, contract, kind=kind, grid={"seed": list(seeds)}, **keys | method))

    def score(figure):
        if figure == "price":
            return (result["price"] - exact[figure]) / result["rmse"]
        greek = result.sel(greek=figure)
        return (greek["greek_value"] - exact[figure]) / greek["greek_std_error"]

    return result, abs(np.array([score(figure) for figure in exact]))


def _row(name, kinds, seeds, failed):
    """The share of seeds within 3 errors. The slow job takes few, and the first method alone."""
    row = {"Job": LABELS[name]} | {f"`{kind}`": "" for kind in kinds}
    if name == _SLOW:
        kinds, seeds = kinds[:1], min(seeds, _SLOW_SEEDS)
    for kind in kinds:
        try:
            result, off = scores(name, kind, range(seeds))
        except md.JobError:
            row[f"`{kind}`"] = "refused"
            continue
        row[f"`{kind}`"] = percent(within := np.mean(off <= 3, axis=1).min())
        if within < LEAST_WITHIN_THREE or (result["status"] != "converged").any():
            failed.append(f"{name} under {kind}")
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(HARD))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--kinds", default="auto,mlmc")
    options, failed = parser.parse_args(), []
    kinds = options.kinds.split(",")
    print_table(_row(name, kinds, options.seeds, failed) for name in options.names)
    sys.exit(f"Outside the limit, or not converged: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
