"""The time of a fine step on a coupled level of 64 steps, beside the probe's, on one core.

Each round times every case once, and the best round counts, so that all see the same machine.
A second process does the same with kernels, the probe's too, that are compiled for AVX2 alone.
"""

import json
import sys

import mlmc_dist as md
from benchmarks.cases import CASES
from benchmarks.probe import probe, probe_nanoseconds, seconds
from benchmarks.processes import python
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import SOBOL, Batch, Series, Term
from mlmc_dist.job.study import Problem

ROUNDS = 15
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
OWN = md.SDE(spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x)


def timer(name, model=None, tag="", **numerics):
    case = CASES[name]
    job = md.Job(model=model or case["model"], contract=case["contract"], method={"rmse": 1})
    sampler, term = Problem.of(job.model, job.contract).sampler(Numerics(**numerics)), Term(6, 5)
    batch = Batch(0, "", Series(term, tag), 0, sampler.batch_size(term))
    sampler.sample(batch)
    return lambda: seconds(lambda: sampler.sample(batch)) / batch.samples / 64 * 1e9


def measure():
    timers = {
        "probe": probe_nanoseconds,
        "NumPy": lambda: seconds(lambda: probe().numpy_baseline(2**16, 6)) / 2**22 * 1e9,
        "European, Euler": timer("put", scheme="euler"),
        "European": timer("call"),
        "European, a user's SDE": timer("call", OWN),
        "European, on Sobol points": timer("call", tag=SOBOL),
        "digital": timer("digital"),
        "Asian": timer("asian-call"),
        "geometric Asian": timer("asian-geometric"),
        "lookback": timer("lookback-call"),
        "barrier": timer("down-out-call"),
        "Heston, `qe`": timer("heston-call", scheme="qe"),
        "Heston, `chi-square`": timer("heston-call", scheme="chi-square"),
        "two-asset Heston, `qe`": timer("heston-exchange", scheme="qe"),
    }
    rounds = [[time() for time in timers.values()] for _ in range(ROUNDS)]
    return dict(zip(timers, map(min, zip(*rounds, strict=True)), strict=True))


def main():
    native = measure()
    narrow = python("-m", "benchmarks.kernels", "--json", environment=AVX2).result
    print("| level 6 against 5 | ns a fine step | × probe | ns on AVX2 | × probe |")
    print("|---|--:|--:|--:|--:|")
    for name in native:
        cells = (f"{x[name]:.2f} | {x[name] / x['probe']:.2f}" for x in (native, narrow))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    print(json.dumps(measure())) if sys.argv[1:] == ["--json"] else main()
