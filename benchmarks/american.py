"""Early exercise at full size: are the bounds true, tight and fast?

python -m benchmarks.american [PART ...]

The parts are jain, differences, heston, seeds, default, multilevel, quantlib, workers and memory.
The last five are measurements of time or memory, and want an idle machine.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import mlmc_dist as md
from benchmarks.cases import CASES

PUT = {key: CASES["bermudan-put-20"][key] for key in ("model", "contract")}
MAX_CALL = {key: CASES["bermudan-max-call"][key] for key in ("model", "contract")}
FIVE = {"model.spot": [100] * 5, "model.volatility": 0.2, "model.dividend": 0.1}
HESTON = {"kind": "heston", "spot": 100, "rate": 0.05, "v0": 0.04, "theta": 0.04, "rho": -0.7}
AMERICAN = {"kind": "american", "right": "put", "strike": 100, "maturity": 1}
HESTON_PUTS = {  # each with its price from `differences`
    "Heston put": ({"model": HESTON | {"kappa": 2, "xi": 0.3}, "contract": AMERICAN}, 6.0335),
    "the same, κ = 0.5, ξ = 1": (
        {"model": HESTON | {"kappa": 0.5, "xi": 1}, "contract": AMERICAN},
        4.0854,
    ),
}
LSM = {"bound": "lower", "policy": "longstaff-schwartz", "refinement": 4}


def timed(job, changes=None, workers=1, repeats=1, **method):
    """The result, and the least seconds of a whole run with its fit and its cluster's start."""
    job, seconds = {**job, "method": method}, []
    for _ in range(repeats):
        start = time.perf_counter()
        result = md.run(job, set=changes, workers=workers)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def bound(result, side):
    return f"{result[side].item():.6f} ± {result[f'{side}_std_error'].item():.6f}"


def holds(result, side, exact):
    beyond = (result[side] - exact) * (1 if side == "lower" else -1)
    return beyond <= 4 * result[f"{side}_std_error"] + 1e-6 * exact


def jain():
    """Table 4.1, from the shipped examples."""
    print("| example | S0 = 15 | 20 | 25 |\n|---|--:|--:|--:|")
    exact, true = np.array([CASES[f"bermudan-put-{s}"]["price"] for s in (15, 20, 25)]), []
    for name in ("jain-lsm", "jain-ml-lsm", "jain-dual", "jain-ml-dual"):
        result, side = md.run(name), "upper" if "dual" in name else "lower"
        cells = (bound(result.isel({"model.spot": k}), side) for k in range(3))
        print(f"| `{name}` |", " | ".join(cells), "|", flush=True)
        true.append(holds(result, side, exact).all())
    return all(true)


def default():
    """The default bounds on one core."""
    print("| case | `rmse` asked | lower | upper | gap | true | steps | seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    american = {"contract.kind": "american", "contract.dates": None}
    cases = {  # the job, its changes, the rmse, the true price, and the widest gap allowed
        "1024-date put": (PUT, {}, 0.001, 1.217958, 0.001),
        "American put": (PUT, american, 0.001, 1.218074, 0.001),
        "the same, to 2e-5 of its price": (PUT, american, 2.43e-5, 1.218074, 2.43e-5),
        "max-call, 2 assets": (MAX_CALL, {}, 0.005, 13.902, 0.005),
        "max-call, 5 assets": (MAX_CALL, FIVE, 0.005, None, 0.005),
        **{name: (job, {}, 0.01, true, 0.003 * true) for name, (job, true) in HESTON_PUTS.items()},
    }
    passed = []
    for name, (job, changes, rmse, true, widest) in cases.items():
        timed(job, changes, kind="mc", samples=2, fit_samples=16)  # loads the kernels
        result, seconds = timed(job, changes, rmse=rmse)
        gap = (result["upper"] - result["lower"]).item()
        cells = name, rmse, bound(result, "lower"), bound(result, "upper"), f"{gap:.2g}"
        cells += true or "-", result["steps"].item(), f"{seconds:.1f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)
        is_true = true is None or all(holds(result, side, true) for side in ("lower", "upper"))
        passed.append(is_true and gap <= widest and result["rmse"] <= rmse and seconds <= 30)
    return all(passed)


def differences():
    """The true prices of the two Heston puts."""
    found = {name: finite_differences(**job, size=2) for name, (job, _) in HESTON_PUTS.items()}
    print(*(f"{name}: {price:.4f}" for name, price in found.items()), sep="\n")
    return all(abs(found[name] - true) < 2e-4 for name, (_, true) in HESTON_PUTS.items())


def finite_differences(model, contract, size=1):
    """QuantLib's, extrapolated at order 1 in the time step and at order 2 in the mesh."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2025)
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, model.get(key, 0.0), ql.Actual365Fixed()))
        for key in ("rate", "dividend")
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(model["spot"]))
    given = *curves, spot, *(model[key] for key in ("v0", "kappa", "theta", "xi", "rho"))
    right = ql.Option.Put if contract["right"] == "put" else ql.Option.Call
    exercise = ql.AmericanExercise(today, today + round(365 * contract["maturity"]))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(right, contract["strike"]), exercise)

    def price(*grid):
        heston = ql.HestonModel(ql.HestonProcess(*given))
        option.setPricingEngine(ql.FdHestonVanillaEngine(heston, *(size * x for x in grid)))
        return option.NPV()

    coarse, shorter, finer = price(100, 100, 50), price(200, 100, 50), price(100, 200, 100)
    return finer + (finer - coarse) / 3 + 2 * (shorter - coarse)


def heston(count=8, rmse=0.01):
    """Random Heston puts and calls against finite differences, most without Feller's condition."""
    rng, scores, reached = np.random.default_rng(0), [], []
    for seed in range(count):
        ranges = {"rate": (0, 0.08), "dividend": (0, 0.08), "v0": (0.02, 0.1), "theta": (0.02, 0.1)}
        ranges |= {"kappa": (0.5, 4), "xi": (0.2, 1), "rho": (-0.9, 0.2)}
        model = HESTON | {key: rng.uniform(*ends) for key, ends in ranges.items()}
        terms = {"strike": rng.uniform(85, 115), "maturity": rng.integers(60, 730).item() / 365}
        contract = AMERICAN | terms | {"right": ("put", "call")[seed % 2]}
        result, _ = timed({"seed": seed, "model": model, "contract": contract}, rmse=rmse)
        exact = finite_differences(model, contract)
        scores.append(abs(result["price"].item() - exact) / (result["rmse"].item() + 1e-4 * exact))
        reached.append(result["rmse"].item() <= rmse)
        print(f"{bound(result, 'lower')}  {bound(result, 'upper')}  {exact:.4f}", flush=True)
    print(f"{sum(reached)} of {count} reached {rmse}; the worst is {max(scores):.1f} rmse off")
    return all(reached) and max(scores) < 3


def seeds(count=30):
    """Random one-asset cases against finite differences, each with its own seed."""
    rng, scores, true = np.random.default_rng(0), [], []
    for seed in range(count):
        rate, dividend = rng.uniform(-0.02, 0.1, 2)
        model = md.GBM(
            spot=rng.uniform(70, 130),
            rate=rate,
            dividend=dividend,
            volatility=rng.uniform(0.05, 0.8),
        )
        terms = {"right": ("put", "call")[seed % 2], "strike": 100, "maturity": rng.uniform(0.1, 5)}
        dates = round(2 ** rng.uniform(1, 8))
        contract = md.Bermudan(**terms, dates=dates) if seed % 5 else md.American(**terms)
        result, _ = timed(
            {"seed": seed, "model": model, "contract": contract}, workers=None, rmse=0.002
        )
        exact = result["reference"].item()
        is_true = all(holds(result, side, exact) for side in ("lower", "upper"))
        true.append(is_true and result["rmse"].item() <= 0.002)
        scores.append(abs(result["price"].item() - exact) / (result["rmse"].item() + 1e-6 * exact))
    covered = np.mean(np.array(scores) <= 1.96)
    print(
        f"{sum(true)} of {count} bracketed, and as close as asked;",
        f"{covered:.0%} within 1.96 rmse; worst {max(scores):.1f}",
    )
    return all(true)


def multilevel(rmse=0.0005):
    timed(PUT, {"contract.dates": 4}, kind="mlmc", rmse=0.1, **LSM)
    runs = {kind: timed(PUT, kind=kind, rmse=rmse, **LSM) for kind in ("mc", "mlmc")}
    runs["mlmc on all six levels"] = timed(PUT, kind="mlmc", levels=[*range(6)], rmse=rmse, **LSM)
    for kind, (result, seconds) in runs.items():
        print(f"{kind}: {bound(result, 'lower')} in {seconds:.1f} s")
    return runs["mlmc"][1] < runs["mc"][1]


def quantlib():
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2025)
    count = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(20)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, count)),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 20), ql.AmericanExercise(today, today + 365)
    )
    settings = {"timeSteps": 1024, "antitheticVariate": True, "requiredSamples": 50_000, "seed": 1}
    option.setPricingEngine(ql.MCAmericanEngine(process, "pseudorandom", **settings))
    start = time.perf_counter()
    price, error = option.NPV(), option.errorEstimate()
    theirs = time.perf_counter() - start
    result, ours = timed(PUT, repeats=2, bound="lower", rmse=error)
    print(f"QuantLib {ql.__version__}: {price:.6f} ± {error:.6f} in {theirs:.2f} s")
    print(f"mlmc_dist: {bound(result, 'lower')} in {ours:.2f} s")
    return result["lower_std_error"] < error and ours <= theirs / 10


def workers(samples=100_000):
    runs = (timed(PUT, workers=n, kind="mc", samples=samples) for n in (1, 2))
    (one, slow), (two, fast) = runs
    print(f"1 worker {slow:.2f} s, 2 workers {fast:.2f} s: {slow / fast:.2f} times as fast")
    return slow >= 1.7 * fast and one.identical(two)


def memory():
    five = [word for key, value in FIVE.items() for word in ("--set", f"{key}={value}")]
    for job in (["american-put"], ["bermudan-max-call", *five], ["jain-lsm"]):
        command = [sys.executable, "-m", "mlmc_dist", "run", *job, "--workers", "2"]
        subprocess.run(command, check=True, capture_output=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    print(f"peak memory {peak / 1e6:.0f} MB")
    return peak < 2e9


def main():
    checks, timings = (jain, differences, heston, seeds), (default, multilevel, quantlib, workers)
    parts = {f.__name__: f for f in (*checks, *timings, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    names = parser.parse_args().parts or parts
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with warnings.catch_warnings(action="ignore"):
        failed = [name for name in names if not parts[name]()]
    sys.exit(f"Outside the limits: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
