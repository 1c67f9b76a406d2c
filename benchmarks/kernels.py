"""The time of a fine step on a coupled level of 64 steps, beside the probe's, on one core.

Each round times every case once, and the best round counts, so that all see the same machine.
"""

import mlmc_dist as md
from benchmarks.cases import CASES
from benchmarks.probe import probe, probe_nanoseconds, seconds
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.finance.numerics import Numerics
from mlmc_dist.job.study import Problem

ROUNDS = 15
OWN = md.SDE(spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x)


def timer(name, model=None, **numerics):
    case = CASES[name]
    job = md.Job(model=model or case["model"], contract=case["contract"], method={"rmse": 1})
    sampler, term = Problem(job.model, job.contract, 0).sampler(Numerics(**numerics)), Term(6, 5)
    batch = Batch(0, "", Series(term), 0, sampler.batch_size(term))
    sampler.sample(batch)
    return lambda: seconds(lambda: sampler.sample(batch)) / batch.samples / 64 * 1e9


def main():
    timers = {
        "probe": probe_nanoseconds,
        "NumPy": lambda: seconds(lambda: probe().numpy_baseline(2**16, 6)) / 2**22 * 1e9,
        "European, Euler": timer("put", scheme="euler"),
        "European": timer("call"),
        "European, a user's SDE": timer("call", OWN),
        "digital": timer("digital"),
        "Asian": timer("asian-call"),
        "geometric Asian": timer("asian-geometric"),
        "lookback": timer("lookback-call"),
        "barrier": timer("down-out-call"),
        "Heston, with its twin": timer("heston-call"),
        "two-asset Heston, with its twin": timer("heston-exchange"),
    }
    rounds = [[measure() for measure in timers.values()] for _ in range(ROUNDS)]
    best = [min(times) for times in zip(*rounds, strict=True)]
    print("| level 6 against 5 | ns a fine step | × probe |\n|---|--:|--:|")
    for name, nanoseconds in zip(timers, best, strict=True):
        print(f"| {name} | {nanoseconds:.2f} | {nanoseconds / best[0]:.2f} |")


if __name__ == "__main__":
    main()
