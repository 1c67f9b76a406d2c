"""Early exercise at full size: are the bounds true, tight and fast?

python -m benchmarks.american [bounds] [checks] [speed] [differences]

The first three print the tables of docs/early-exercise.md, and are the default. `bounds` and
`speed` want an idle machine. `differences` works out the true prices of the two Heston puts again.
"""

import argparse
import subprocess
import sys
import time
import warnings

import numpy as np

import mlmc_dist as md
from benchmarks.cases import CASES

PUT = {key: CASES["bermudan-put-20"][key] for key in ("model", "contract")}
MAX_CALL = {key: CASES["bermudan-max-call"][key] for key in ("model", "contract")}
THREE = {"model.spot": [100, 90, 110], "model.volatility": [0.2, 0.3, 0.25], "model.dividend": 0.1}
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


def holds(result, side, exact, slack=1e-6):
    beyond = (result[side] - exact) * (1 if side == "lower" else -1)
    return bool(beyond <= 4 * result[f"{side}_std_error"] + slack * exact)


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def bounds():
    """The default bounds on one core."""
    print("| case | `rmse` asked | lower | upper | gap | true | steps | seconds |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    american = {"contract.kind": "american", "contract.dates": None}
    cases = {  # the job, its changes, the rmse, the true price, and the widest gap allowed
        "1024-date put": (PUT, {}, 0.001, 1.217958, 0.001),
        "American put": (PUT, american, 0.001, 1.218074, 0.001),
        "the same, to 2e-5 of its price": (PUT, american, 2.43e-5, 1.218074, 2.43e-5),
        "max-call, 2 assets": (MAX_CALL, {}, 0.005, 13.902, 0.005),
        "max-call, 3 unlike assets": (MAX_CALL, THREE, 0.005, None, 0.005),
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
        row(*cells)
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


def checks():
    """Random jobs against finite differences, each with its own seed."""
    print("| Random jobs | `rmse` asked | Reached it | Bracketed | Worst miss, in stated `rmse` |")
    print("|---|--:|--:|--:|--:|")
    of_gbm = check("30 under `gbm`", random_gbm, 30, 0.002, slack=1e-6)
    return check("8 under `heston`", random_heston, 8, 0.01, slack=1e-4) and of_gbm


def check(name, draw, count, rmse, slack):
    """`slack` is the relative error of the finite differences."""
    rng, reached, bracketed, misses = np.random.default_rng(0), 0, 0, []
    for seed in range(count):
        job = draw(rng, seed)
        result, _ = timed({"seed": seed, **job}, rmse=rmse)
        exact = result["reference"].item()
        exact = finite_differences(**job) if np.isnan(exact) else exact
        reached += result["rmse"].item() <= rmse
        bracketed += all(holds(result, side, exact, slack) for side in ("lower", "upper"))
        misses.append(abs(result["price"].item() - exact) / (result["rmse"].item() + slack * exact))
    row(name, rmse, reached, bracketed, f"{max(misses):.1f}")
    return reached == bracketed == count and max(misses) < 3


def random_gbm(rng, k):
    rate, dividend = rng.uniform(-0.02, 0.1, 2)
    spot, volatility = rng.uniform(70, 130), rng.uniform(0.05, 0.8)
    model = md.GBM(spot=spot, rate=rate, dividend=dividend, volatility=volatility)
    terms = {"right": ("put", "call")[k % 2], "strike": 100, "maturity": rng.uniform(0.1, 5)}
    dates = round(2 ** rng.uniform(1, 8))
    contract = md.Bermudan(**terms, dates=dates) if k % 5 else md.American(**terms)
    return {"model": model, "contract": contract}


def random_heston(rng, k):
    """Most break Feller's condition."""
    ranges = {"rate": (0, 0.08), "dividend": (0, 0.08), "v0": (0.02, 0.1), "theta": (0.02, 0.1)}
    ranges |= {"kappa": (0.5, 4), "xi": (0.2, 1), "rho": (-0.9, 0.2)}
    model = HESTON | {key: rng.uniform(*ends) for key, ends in ranges.items()}
    terms = {"strike": rng.uniform(85, 115), "maturity": rng.integers(60, 730).item() / 365}
    return {"model": model, "contract": AMERICAN | terms | {"right": ("put", "call")[k % 2]}}


def speed():
    print("| The 1024-date put | lower | seconds |\n|---|--:|--:|")
    passed = [quantlib(), multilevel(), workers(), memory()]
    return all(passed)


def multilevel(rmse=0.0005):
    timed(PUT, {"contract.dates": 4}, kind="mlmc", rmse=0.1, **LSM)  # loads the kernels
    methods = {
        f"Longstaff-Schwartz to {rmse}, crude": {"kind": "mc"},
        "the same, on the default levels (4, 64 and 1024 dates)": {"kind": "mlmc"},
        "the same, on Jain's six levels": {"kind": "mlmc", "levels": [*range(6)]},
    }
    seconds = []
    for name, method in methods.items():
        result, taken = timed(PUT, rmse=rmse, **method, **LSM)
        row(name, bound(result, "lower"), f"{taken:.1f}")
        seconds.append(taken)
    return seconds[1] < seconds[0]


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
    name = f"QuantLib {ql.__version__}'s `MCAmericanEngine`, 50,000 antithetic samples"
    row(name, f"{price:.6f} ± {error:.6f}", f"{theirs:.1f}")
    row("our default, asked for the same error", bound(result, "lower"), f"{ours:.1f}")
    return result["lower_std_error"] < error and ours <= theirs / 10


def workers(samples=50_000):
    (one, slow), (two, fast) = (timed(PUT, workers=n, kind="mc", samples=samples) for n in (1, 2))
    row(f"our default on {samples:,} paths", bound(one, "lower"), f"{slow:.1f}")
    row("the same, on two cores", bound(two, "lower"), f"{fast:.1f}")
    return slow >= 1.7 * fast and one.identical(two)


def memory():
    """In a new process, whose own peak is read: `ru_maxrss` would count this one's too."""
    program = f"""
import mlmc_dist as md
md.run("american-put", workers=2)
md.run("bermudan-max-call", set={FIVE}, workers=2)
md.run("jain-lsm", workers=2)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    ran = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
    peak = int(ran.stdout) * 1024
    print("\n| Jobs, in one process on two cores | Peak memory |\n|---|--:|")
    row("`american-put`, the max-call on 5 assets, and `jain-lsm`", f"{peak / 1e6:.0f} MB")
    return peak < 2e9


def main():
    parts = {part.__name__: part for part in (bounds, checks, speed, differences)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    names = parser.parse_args().parts or ["bounds", "checks", "speed"]
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    failed = []
    with warnings.catch_warnings(action="ignore"):
        for name in names:
            failed += [] if parts[name]() else [name]
            print()
    sys.exit(f"Outside the limits: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
