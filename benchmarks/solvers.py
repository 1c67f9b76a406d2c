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


def qmcpy_net(case, error):
    """QMCPy CubQMCRepStudentT, 8 randomisations.

    Principal components, on one level. Its tolerance is set to one standard error.
    """
    import qmcpy

    dates = case["contract"].get("monitoring", 1)
    points = qmcpy.DigitalNetB2(dates, replications=8, seed=SEED)
    option = _asian(points, case, asian_mean_quadrature_rule="RIGHT")
    return qmcpy.CubQMCRepStudentT(option, abs_tol=error, alpha=0.35).integrate()[0]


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
