"""What curves, dates and structured payoffs cost, on one core with warm kernels.

First, each gbm case of market_prices.json that pays by its dates, beside an Asian call on a
flat market with as many dates and assets. Then the worst-of autocallable, beside plain NumPy.
Each round times every entry once, and the best round counts, so that all see the same machine.
"""

import os
import statistics

import numpy as np

import mlmc_dist as md
from benchmarks.cases import TRADES
from benchmarks.probe import seconds
from mlmc_dist.core.terms import SOBOL, Batch, Series, Term
from mlmc_dist.job.study import Problem

ROUNDS = 9
SAMPLES = 2**20
MOST_RATIO = 3
RMSE = 0.002
SEEDS = range(5)
CHUNKS = (512, 2048, 8192)  # paths at a time in NumPy; the quickest counts
LEAST_GAIN = 50


def job_of(case, seed=0):
    parts = {key: case[key] for key in ("as_of", "model", "contract") if key in case}
    return md.Job(**parts, seed=seed, method={"rmse": RMSE})


def trade_of(case):
    job = job_of(case)
    return Problem.of(job.model, job.contract, as_of=job.as_of).trade


def count_dates(market, contract):
    """Those on which the price is observed or drops, and the maturity."""
    return len({*contract.observations(), *market.traits.drops, contract.maturity})


def flat_asian(market, contract):
    assets = market.assets
    model = {"kind": "gbm", "spot": 100, "rate": 0.05, "volatility": 0.2}
    asian = {"kind": "asian", "right": "call", "strike": 100, "maturity": contract.maturity}
    asian["monitoring"] = count_dates(market, contract)
    if assets > 1:
        model |= {"spot": [100] * assets, "correlation": market.correlation.tolist()}
        asian |= {"underlying": "basket", "weights": [1 / assets] * assets}
    return {"model": model, "contract": asian}


def sampling(case):
    """A function that draws SAMPLES as `auto` does: exact steps on Sobol points, on one level."""
    (lane,) = job_of(case).study().lanes
    series = Series(Term(0), SOBOL)
    size = lane.sampler.batch_size(series.term)
    starts = range(0, SAMPLES, size)
    batches = [Batch(0, "", series, start, min(size, SAMPLES - start)) for start in starts]
    return lambda: [lane.sampler.sample(batch) for batch in batches]


def best_times(functions, rounds=ROUNDS):
    """The first round compiles."""
    times = [[seconds(function) for function in functions] for _ in range(rounds + 1)]
    return np.min(times[1:], axis=0)


def beside_the_asian():
    print("| Case | Dates | Assets | ns a sample | The Asian's | Ratio |")
    print("|---|--:|--:|--:|--:|--:|")
    worst = 0
    for name, case in TRADES.items():
        market, contract = trade_of(case)
        on_dates = contract.observations() is not None and not contract.early_exercise
        if case["model"]["kind"] != "gbm" or not on_dates:
            continue
        pair = sampling(case), sampling(flat_asian(market, contract))
        own, asian = best_times(pair) / SAMPLES * 1e9
        sizes = f"{count_dates(market, contract)} | {market.assets}"
        print(f"| {name} | {sizes} | {own:.1f} | {asian:.1f} | {own / asian:.2f} |", flush=True)
        worst = max(worst, own / asian)
    return worst


def numpy_autocall(case, chunk):
    """A function that returns the mean and the variance of SAMPLES discounted payoffs.

    It takes exact steps in the logarithm from date to date. The case's volatilities and dividend
    yields are flat, its coupons have memory, and its last date is its maturity.
    """
    (market, note), model = trade_of(case), case["model"]
    dates, sigma = note.observations(), np.array(model["volatility"])[:, None]
    discounts, steps = market.discounts(dates), np.diff(dates, prepend=0)
    yields = np.array(model["dividend"])[:, None] + sigma**2 / 2
    drifts = (-np.diff(np.log(discounts), prepend=0) - yields * steps).T[:, :, None]
    loadings = np.sqrt(steps)[:, None, None] * sigma * np.linalg.cholesky(market.correlation)
    level, trigger = np.log([note.coupon_level, note.trigger])

    def payoffs(rng):
        logs, alive = np.zeros((market.assets, chunk)), np.ones(chunk, bool)
        paid, owed = np.zeros((2, chunk))
        for drift, loading, discount in zip(drifts, loadings, discounts, strict=True):
            logs += loading @ rng.standard_normal(logs.shape)
            logs += drift
            worst = logs.min(axis=0)
            owed += note.coupon
            coupons, called = owed * (alive & (worst >= level)), alive & (worst >= trigger)
            paid += discount * (coupons + called)
            owed -= coupons
            alive ^= called
        final = np.exp(worst)
        repaid = np.where(final >= note.protection, 1, final)
        return note.notional * (paid + discounts[-1] * alive * repaid)

    def moments():
        rng, total, squares = np.random.default_rng(0), 0.0, 0.0
        for _ in range(SAMPLES // chunk):
            paid = payoffs(rng)
            total, squares = total + paid.sum(), squares + paid @ paid
        return total / SAMPLES, squares / SAMPLES - (total / SAMPLES) ** 2

    return moments


def beside_numpy(case):
    """Our time is that of whole runs. NumPy's is scaled from its variance and its rate."""
    runs = [lambda seed=seed: md.run(job_of(case, seed), workers=1) for seed in SEEDS]
    plain = [numpy_autocall(case, chunk) for chunk in CHUNKS]
    times = best_times([*runs, *plain], rounds=5)
    ours, rate = times[: len(runs)], times[len(runs) :].min() / SAMPLES
    result, (mean, variance) = runs[0](), plain[0]()
    needed, error = variance / RMSE**2, (variance / SAMPLES) ** 0.5
    if abs(mean - case["price"]) > 4 * error:
        raise SystemExit(f"NumPy gives {mean:.4f} ± {error:.4f}, and the price is {case['price']}.")
    gain = needed * rate / statistics.median(ours)
    print(f"\n{case['name']} to {RMSE}; the reference price is {case['price']}")
    print(f"auto: {result['price']:.4f} ± {result['rmse']:.4f}, {result['samples'].item()} samples")
    print(f"  {statistics.median(ours):.3f} s; by seed, {ours.min():.3f} to {ours.max():.3f} s")
    print(f"NumPy: {mean:.3f} ± {error:.3f}; variance {variance:.0f}; {rate * 1e9:.0f} ns a sample")
    print(f"  {needed:.3g} samples would take {needed * rate:.1f} s: {gain:.0f} times as long")
    return gain


def main():
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    ratio, gain = beside_the_asian(), beside_numpy(TRADES["autocall-worst-of"])
    if ratio > MOST_RATIO or gain < LEAST_GAIN:
        raise SystemExit(f"A ratio is over {MOST_RATIO}, or the gain is below {LEAST_GAIN}.")


if __name__ == "__main__":
    main()
