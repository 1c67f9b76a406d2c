"""QuantLib's Monte Carlo engines at their best, and the search that finds those settings.

Its Sobol points give no error, so the search is told the exact price, which no user would be. One
run may be near that by luck. So under Heston the engine's own sequence is cut into blocks, and
their root mean square error counts, bias included. In few dimensions the error falls steadily, and
the first of three sizes in a row that are within the error counts.

python -m benchmarks.quantlib CONTEST [STEPS ...]
"""

import itertools
import math
import sys

import QuantLib as ql

SEED = 1
TODAY = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
DAYS = ql.Thirty360(ql.Thirty360.BondBasis)  # so that a month is a twelfth of a year


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def _date(years):
    return TODAY + ql.Period(round(12 * years), ql.Months)


def _process(model):
    spot = ql.QuoteHandle(ql.SimpleQuote(model["spot"]))
    rate, dividend = _curve(model["rate"]), _curve(model.get("dividend", 0))
    if model["kind"] == "heston":
        keys = (model[key] for key in ("v0", "kappa", "theta", "xi", "rho"))
        scheme = ql.HestonProcess.QuadraticExponentialMartingale
        return ql.HestonProcess(rate, dividend, spot, *keys, scheme)
    flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model["volatility"], DAYS)
    return ql.BlackScholesMertonProcess(spot, dividend, rate, ql.BlackVolTermStructureHandle(flat))


def _option(contract):
    right = ql.Option.Call if contract["right"] == "call" else ql.Option.Put
    payoff, end = ql.PlainVanillaPayoff(right, contract["strike"]), _date(contract["maturity"])
    exercise = ql.EuropeanExercise(end)
    match contract["kind"]:
        case "american":
            return ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, end))
        case "barrier":
            knock = {"down-out": ql.Barrier.DownOut, "up-out": ql.Barrier.UpOut}[contract["knock"]]
            return ql.BarrierOption(knock, contract["barrier"], 0, payoff, exercise)
        case "asian":
            count = contract["monitoring"]
            dates = [_date(contract["maturity"] * (k + 1) / count) for k in range(count)]
            average = ql.Average.Arithmetic
            return ql.DiscreteAveragingAsianOption(average, 0, 0, dates, payoff, exercise)
    return ql.VanillaOption(payoff, exercise)


def _price(case, engine):
    option = _option(case["contract"])
    option.setPricingEngine(engine)
    return option.NPV()


def simulate(case, engine, points, **settings):
    """Its Sobol sequence skips the origin, so one point less than a power of two is most even."""
    settings |= {"requiredSamples": points - 1, "seed": SEED}
    return _price(case, getattr(ql, engine)(_process(case["model"]), "lowdiscrepancy", **settings))


def least_squares(case, error, **settings):
    """On pseudo-random paths, which give an error. None of that is left for the bias."""
    settings |= {"antitheticVariate": True, "requiredTolerance": error, "seed": SEED}
    return _price(case, ql.MCAmericanEngine(_process(case["model"]), "pseudorandom", **settings))


def solve(case, engine, sizes=()):
    """By a formula or by finite differences."""
    process = _process(case["model"])
    model = ql.HestonModel(process) if case["model"]["kind"] == "heston" else process
    return _price(case, getattr(ql, engine)(model, *sizes))


def by_doubling(case, error, settings):
    """The error on each number of points, in units of the one to reach."""
    within = 0
    for power in itertools.count(12):
        off = (simulate(case, **settings | {"points": 2**power}) - case["price"]) / error
        yield f"2^{power}: {off:+.2f}"
        if (within := within + 1 if abs(off) <= 1 else 0) == 3:
            return


def by_blocks(case, error, steps, points=2**20):
    """Likewise the rmse of a call, from at least four blocks; and the error on all the points."""
    import numpy as np

    time, strike = case["contract"]["maturity"], case["contract"]["strike"]
    normals = ql.GaussianLowDiscrepancySequenceGenerator(
        ql.UniformLowDiscrepancySequenceGenerator(2 * steps, SEED)
    )
    process, grid = _process(case["model"]), ql.TimeGrid(time, steps)
    paths = ql.GaussianSobolMultiPathGenerator(process, grid, normals)
    finals = np.array([paths.next().value()[0].back() for _ in range(points - 1)])
    paid = math.exp(-case["model"]["rate"] * time) * np.maximum(finals - strike, 0)
    off = np.append(0, paid - case["price"]) / error
    for power in range(14, points.bit_length() - 2):
        yield f"2^{power}: {np.sqrt(np.mean(off.reshape(-1, 2**power).mean(axis=1) ** 2)):.2f}"
    yield f"all {points:,}: {off.mean():+.2f}"


def main():
    from benchmarks.peers import CONTESTS

    case, error, peers, _ = CONTESTS[sys.argv[1]]
    settings = next(one.settings for one in peers if one.name == "simulate")
    if case["model"]["kind"] != "heston":
        print(*by_doubling(case, error, settings), sep="\n")
        return
    for steps in map(int, sys.argv[2:] or [settings["timeSteps"]]):
        print(f"{steps} steps", *by_blocks(case, error, steps), sep=", ", flush=True)


if __name__ == "__main__":
    main()
