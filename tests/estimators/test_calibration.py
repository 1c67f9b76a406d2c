"""Are stated errors true? A score is an estimate's distance from the exact value, in stated errors.

One case's seeds can show only a gross excess, so the scores of many cases are pooled.
"""

import math

import numpy as np
import pytest

from benchmarks import expensive
from mlmc_dist.results.report import record
from tests.finance.greeks.oracles import exact_greeks
from tests.support import REFERENCE, reference_job, solve

pytestmark = pytest.mark.long


def prices(name, **method):
    def scores(seeds):
        result = solve(reference_job(name, grid={"seed": list(seeds)}, **method))
        assert result.attrs["status"] == "converged"
        return ((result["price"] - REFERENCE[name]["price"]) / result["rmse"]).values

    return scores


def greeks(name, **method):
    """One Greek of each run, since those of the same paths are correlated."""

    def scores(seeds):
        kinds = ["delta", "gamma", "vega", "rho"]
        exact = exact_greeks(REFERENCE[name]["model"], REFERENCE[name]["contract"], kinds)
        for seed in seeds:
            kind = kinds[seed % len(kinds)]
            found = record(solve(reference_job(name, seed=seed, greeks=[kind], **method)))["greeks"]
            yield (found[kind]["value"] - exact[kind]) / found[kind]["std_error"]

    return scores


def solver(name, rmse):
    def scores(seeds):
        lane = expensive.lane_of(case := expensive.CASES[name], rmse=rmse)
        for seed in seeds:
            estimate, _ = expensive.run(case, lane, seed)
            assert estimate.status == "converged"
            yield (estimate.price - case.mean) / estimate.rmse

    return scores


# Each case with its number of runs. Cases that state far more than they realise would hide others.
POOLS = {
    "cheap samples": {
        "mc": (prices("call", kind="mc", scheme="exact", rmse=0.1), 400),
        "mlmc": (prices("call", rmse=0.08), 300),
        "barrier": (prices("down-out-call", rmse=0.08), 80),
        "best": (prices("call", rmse=0.08, levels="best"), 60),
        "weighted": (prices("call", rmse=0.08, weighted=True), 60),
        "unbiased": (prices("call", kind="unbiased", rmse=0.08), 50),
        "mlqmc": (prices("call", kind="mlqmc", rmse=0.02), 50),
        "asian greeks": (greeks("asian-call", rmse=0.1), 40),
        "barrier greeks": (greeks("down-out-call", rmse=0.1), 40),
    },
    "expensive samples": {
        "quartering": (solver("quartering", 0.01), 70),
        "quartering-listed": (solver("quartering-listed", 0.012), 300),
        "powers": (solver("powers", 0.0088), 50),
        "two-models": (solver("two-models", 0.007), 300),
    },
}


def by_case(scores_of):
    """No two runs share a seed, so that all the scores are independent."""
    found, first = {}, 0
    for pool, cases in POOLS.items():
        for name, (case, runs) in cases.items():
            found[pool, name] = np.fromiter(scores_of(case, range(first, first + runs)), float)
            first += runs
    return found


def too_narrow(scores):
    """The cases and pools whose realised error exceeds the stated one by over 3 standard errors.

    That is 5% for all the scores together, which is as far from 10% as from 0.
    """
    groups = {}
    for (pool, name), own in scores.items():
        for group in (name, pool, "all"):
            groups.setdefault(group, []).extend(own)
    return [name for name, own in groups.items() if rms(own) > 1 + 3 / math.sqrt(2 * len(own))]


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def test_stated_errors_are_true_and_would_fail_if_they_were_shrunk():
    scores = by_case(lambda case, seeds: case(seeds))
    assert too_narrow(scores) == []
    assert rms(np.concatenate(list(scores.values()))) > 0.9
    assert min(map(rms, scores.values())) > 0.4
    # They stand about 4% above the realised errors, so this leaves an excess of 10%.
    assert "all" in too_narrow({name: own / 0.87 for name, own in scores.items()})


@pytest.mark.parametrize(("excess", "least", "most"), [(0, 0, 0.05), (0.1, 0.99, 1)])
def test_the_pools_are_large_enough_to_tell_an_excess_of_a_tenth(excess, least, most):
    rng = np.random.default_rng(0)
    trials = (by_case(lambda _, seeds: rng.normal(0, 1 + excess, len(seeds))) for _ in range(400))
    assert least <= np.mean([bool(too_narrow(trial)) for trial in trials]) <= most
