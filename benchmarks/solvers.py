"""Each library's way to a price with a given error. Imports are local, so each pays its own."""

import math

SEED = 1


def _ours(case, **method):
    import mlmc_dist as md

    job = {"seed": SEED, "model": case["model"], "contract": case["contract"], "method": method}
    return md.run(job, workers=1)["price"]


def mlmc(case, error):
    """**mlmc_dist `mlmc`**."""
    return _ours(case, kind="mlmc", rmse=error)


def auto(case, error):
    """**mlmc_dist `auto`**."""
    return _ours(case, rmse=error)


def _asian(points, case, **settings):
    import qmcpy

    model, contract = case["model"], case["contract"]
    return qmcpy.FinancialOption(
        points,
        option="ASIAN",
        volatility=model["volatility"],
        start_price=model["spot"],
        strike_price=contract["strike"],
        interest_rate=model["rate"],
        t_final=contract["maturity"],
        **settings,
    )


def qmcpy_mlmc(case, error):
    """QMCPy CubMLMC.

    Cholesky's factor is faster than the default, principal components.
    """
    import qmcpy

    option = _asian(qmcpy.IIDStdUniform(seed=SEED), case, decomp_type="Cholesky")
    return qmcpy.CubMLMC(option, rmse_tol=error).integrate()[0]


def qmcpy_mlqmc(case, error, replications=32):
    """QMCPy CubMLQMCCont, 32 randomisations like ours.

    Digital nets are faster than lattices here.
    """
    import qmcpy

    option = _asian(qmcpy.DigitalNetB2(replications=replications, seed=SEED), case)
    return qmcpy.CubMLQMCCont(option, rmse_tol=error).integrate()[0]


def qmcpy_mlqmc_8(case, error):
    """QMCPy CubMLQMCCont, 8 randomisations."""
    return qmcpy_mlqmc(case, error, replications=8)


def numpy_mlmc(case, error):
    """NumPy MLMC.

    Exact steps and trapezoids for an Asian call, vectorised across paths, with Giles' 2008 rule.
    """
    import numpy as np

    spot, rate, sigma = (case["model"][key] for key in ("spot", "rate", "volatility"))
    strike, time = case["contract"]["strike"], case["contract"]["maturity"]
    rng = np.random.default_rng(SEED)

    def payoff(path):
        average = (path.sum(axis=0) + (spot - path[-1]) / 2) / len(path)
        return math.exp(-rate * time) * np.maximum(average - strike, 0)

    def sums(level, samples):
        steps, total = 2**level, np.zeros(3)
        while total[0] < samples:
            z = rng.standard_normal((steps, max(64, 2**15 // steps)))
            moves = (rate - sigma**2 / 2) * time / steps + sigma * math.sqrt(time / steps) * z
            path = spot * np.exp(moves.cumsum(axis=0))
            y = payoff(path) - (payoff(path[1::2]) if level else 0)
            total += y.size, y.sum(), y @ y
        return total

    levels = [sums(level, 2000) for level in range(3)]
    while True:
        count, *powers = np.transpose(levels)
        mean, square = powers / count
        spread, root_cost = np.sqrt(square - mean**2), 2 ** (np.arange(len(levels)) / 2)
        short = 2 / error**2 * spread / root_cost * (spread @ root_cost) - count
        if (short > 0).any():
            levels = [known + sums(level, short[level]) for level, known in enumerate(levels)]
        elif max(abs(mean[-1]), abs(mean[-2]) / 4) / 3 > error / math.sqrt(2):
            levels.append(sums(len(levels), 2000))
        else:
            return mean.sum()


class _QuantLib:
    def __init__(self, case):
        import QuantLib as ql

        self.ql, model, contract = ql, case["model"], case["contract"]
        self.today = ql.Settings.instance().evaluationDate = ql.Date(2, 1, 2025)
        self.end = self.today + round(365 * contract["maturity"])
        self.spot = ql.QuoteHandle(ql.SimpleQuote(model["spot"]))
        self.rate, self.zero = (
            ql.YieldTermStructureHandle(ql.FlatForward(self.today, rate, ql.Actual365Fixed()))
            for rate in (model["rate"], 0.0)
        )
        right = ql.Option.Call if contract["right"] == "call" else ql.Option.Put
        self.payoff, self.model = ql.PlainVanillaPayoff(right, contract["strike"]), model

    def gbm(self):
        ql, sigma = self.ql, self.model["volatility"]
        flat = ql.BlackConstantVol(self.today, ql.NullCalendar(), sigma, ql.Actual365Fixed())
        return ql.BlackScholesProcess(self.spot, self.rate, ql.BlackVolTermStructureHandle(flat))

    def european(self):
        return self.ql.VanillaOption(self.payoff, self.ql.EuropeanExercise(self.end))

    def price(self, option, engine, process, error, **settings):
        """The whole error goes to sampling, and none to the bias, which favours QuantLib."""
        common = {"antitheticVariate": True, "requiredTolerance": error, "seed": SEED}
        option.setPricingEngine(engine(process, "pseudorandom", **common, **settings))
        return option.NPV()


def quantlib_european(case, error):
    """QuantLib MCEuropeanEngine, 1 step."""
    one = _QuantLib(case)
    return one.price(one.european(), one.ql.MCEuropeanEngine, one.gbm(), error, timeSteps=1)


def quantlib_barrier(case, error):
    """QuantLib MCBarrierEngine, 1 bridged step."""
    one = _QuantLib(case)
    ql, barrier = one.ql, case["contract"]["barrier"]
    option = ql.BarrierOption(
        ql.Barrier.DownOut, barrier, 0, one.payoff, ql.EuropeanExercise(one.end)
    )
    return one.price(option, ql.MCBarrierEngine, one.gbm(), error, timeSteps=1, isBiased=False)


def quantlib_heston(case, error):
    """QuantLib MCEuropeanHestonEngine, 16 QE steps."""
    one = _QuantLib(case)
    keys = (case["model"][key] for key in ("v0", "kappa", "theta", "xi", "rho"))
    process = one.ql.HestonProcess(one.rate, one.zero, one.spot, *keys)
    return one.price(one.european(), one.ql.MCEuropeanHestonEngine, process, error, timeSteps=16)


def quantlib_american(case, error):
    """QuantLib MCAmericanEngine, 128 dates.

    With fewer dates, their bias alone would exceed an error of 0.001.
    """
    one = _QuantLib(case)
    option = one.ql.VanillaOption(one.payoff, one.ql.AmericanExercise(one.today, one.end))
    settings = {
        "timeSteps": 128,
        "polynomOrder": 4,
        "nCalibrationSamples": min(50_000, round(50 / error)),
    }
    return one.price(option, one.ql.MCAmericanEngine, one.gbm(), error, **settings)
