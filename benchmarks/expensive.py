"""Is a run of expensive samples near its least cost, and its error bar true with so few?

python -m benchmarks.expensive [--seeds 200] [--busy] [CASE ...]

The estimator is that of `md.Solver` under `mlmc`. Its samples are drawn here, many at a time. The
optimum is the least cost of any finest level and sample counts, given the true means and variances.
"Busy" is the share of 32 slots that the rounds would fill, the costliest samples first.
"""

import argparse
import heapq
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mlmc_dist as md
from benchmarks.markdown import percent, print_table
from mlmc_dist.core.ledger import Entry, asks_for_more
from mlmc_dist.core.moments import PRICE, TermMoments
from mlmc_dist.core.terms import Term

SLOTS = 32
TENFOLD = {"costs": [1, 10, 100, 1000]}


class Case(NamedTuple):
    quantity: Callable
    """Of a level, and of two rows of standard normals."""
    mean: float
    keys: dict
    rmses: tuple[float, ...]


def _quartering(level, z):
    return z[0] + 0.3 * 4.0**-level * (1 + z[1])


def _powers(level, z):
    return np.exp(-(z[0] ** 2 + z[1] ** 2) / 2 * (level + 1))  # of a uniform number


def _halving(level, z):
    return z[0] + 2.0**-level * (0.5 + z[1])


def _skewed(level, z):
    return np.exp(z[0]) * (1 + 4.0**-level * (0.5 + z[1]))


def _exceeding(level, z):
    return 1.0 * (z[0] + 0.5 * 4.0**-level * (1 + z[1]) > 1)


def _lognormal(level, z):
    return np.exp(z[0]) * (1 + 0.01 * 4.0**-level)


def _shaken(level, z):
    return np.exp(z[0] + 0.5 * 2.0**-level * z[1])


def _jumping(level, z):
    return 0.1 * z[0] * (1 + 0.1 * 4.0**-level) + _exceeding(level, z)


def _two_models(level, z):
    return z[0] + 0.01 * level * (1 + z[1])


CASES = {
    "quartering": Case(_quartering, 0, {"cost_order": 2}, (0.03, 0.01, 0.003, 0.001)),
    "quartering-listed": Case(_quartering, 0.3 / 64, {"costs": [1, 4, 16, 64]}, (0.012, 0.003)),
    "powers": Case(_powers, 1 / 6, {"costs": [1e-4, 1e-3, 1e-2, 0.1, 1]}, (0.02, 0.0088, 0.003)),
    "halving": Case(_halving, 0, {"cost_order": 3}, (0.1, 0.03)),
    "skewed": Case(_skewed, math.exp(0.5), {"cost_order": 3}, (0.1, 0.02)),
    "exceeding": Case(_exceeding, 0.1586552539, {"cost_order": 2}, (0.02, 0.005)),
    "two-models": Case(_two_models, 0.01, {"costs": [1, 100]}, (0.007,)),
    "lognormal": Case(_lognormal, math.exp(0.5) * (1 + 0.01 / 64), TENFOLD, (0.05,)),
    "shaken": Case(_shaken, math.exp(0.5 + 0.125 / 64), TENFOLD, (0.05,)),
    "jumping": Case(_jumping, 0.1664529433, {"costs": [1, 4, 16]}, (0.02,)),
}
LIMITS = {"max_cost": {"rmse": 0.001, "max_cost": 20_000}, "budget": {"budget": 20_000}}


def optimum(case, cost, rmse):
    """The least cost, and the samples of its finest level."""
    z = np.random.default_rng(0).standard_normal((2, 400_000))
    listed, size, found = len(case.keys.get("costs", ())), 0.0, []
    for level in range(listed or 9):
        term = Term(level, level - 1 if level else None)
        fine = case.quantity(level, z)
        variance = np.var(fine - (case.quantity(level - 1, z) if level else 0))
        size += math.sqrt(variance * cost(term))
        room = rmse**2 - (0 if listed else np.mean(fine - case.quantity(30, z)) ** 2)
        if room > 0 and level + 1 >= listed:
            found.append((size**2 / room, size * math.sqrt(variance / cost(term)) / room))
    return min(found)


def span(work):
    """How long the slots take over (cost, count) pairs."""
    ends = [0.0] * SLOTS
    for cost, count in sorted(work, reverse=True):
        lump = max(1, count // (20 * SLOTS))
        for _ in range(round(count / lump)):
            heapq.heapreplace(ends, ends[0] + lump * cost)
    return max(ends)


def run(case, lane, seed):
    rng, ledger, spans = np.random.default_rng(seed), {}, []
    while asks_for_more(plan := lane.estimator.plan(ledger), ledger):
        work = []
        for series, samples in plan.items():
            entry = ledger.get(series) or Entry(0, lane.sampler.cost(series.term), {})
            if (more := samples - entry.samples) > 0:
                z = rng.standard_normal((2, more))
                sides = (None if k is None else case.quantity(k, z) for k in series.term)
                entry = entry._replace(requested=samples)
                ledger = {**ledger, series: entry.plus({PRICE: TermMoments.of(*sides)})}
                work.append((entry.sample_cost, more))
        spans.append(span(work))
    return lane.estimator.judge(ledger), spans


def lane_of(case, **method):
    model = md.Solver(function=case.quantity, inputs=2, **case.keys)
    return md.Job(model=model, method=md.MLMC(**method)).study().lanes[0]


def row(name, rmse, seeds, busy):
    lane = lane_of(case := CASES[name], rmse=rmse)
    least, finest = optimum(case, lane.sampler.cost, rmse)
    estimates, spans = zip(*(run(case, lane, seed) for seed in range(seeds)), strict=True)
    if stopped := sum(x.status != "converged" for x in estimates):
        print(f"{stopped} runs of {name} at {rmse:g} did not converge.", file=sys.stderr)
    errors = np.array([x.price - case.mean for x in estimates])
    costs = np.array([x.cost for x in estimates])
    return {
        "Case": f"`{name}`",
        "rmse": f"{rmse:g}",
        "The optimum's finest samples": f"{finest:.0f}",
        "Cost / optimum": f"{costs.mean() / least:.2f}",
        "Its most": f"{costs.max() / least:.2f}",
        "Realised / asked": f"{np.sqrt(np.mean(errors**2)) / rmse:.2f}",
        "Coverage": percent(np.mean(abs(errors) <= [1.96 * x.rmse for x in estimates])),
        "Rounds": f"{np.mean(list(map(len, spans))):.1f}",
    } | ({"Busy": f"{costs.sum() / SLOTS / sum(map(sum, spans)):.0%}"} if busy else {})


def limited_row(name, limit, seeds):
    """Of a run that spends a set cost."""
    lane = lane_of(case := CASES[name], **LIMITS[limit])
    estimates = [run(case, lane, seed)[0] for seed in range(seeds)]
    errors, stated = np.array([(x.price - case.mean, x.rmse) for x in estimates]).T
    return {
        "Case": f"`{name}`",
        "20,000 as": f"`{limit}`",
        "Realised error": f"{np.sqrt(np.mean(errors**2)):.3f}",
        "Stated / realised": f"{np.linalg.norm(stated) / np.linalg.norm(errors):.2f}",
        "Coverage": percent(np.mean(abs(errors) <= 1.96 * stated)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--busy", action="store_true")
    arguments = parser.parse_args()
    jobs = [(name, rmse) for name in arguments.cases for rmse in CASES[name].rmses]
    print_table(row(*job, arguments.seeds, arguments.busy) for job in jobs)
    if names := [name for name in arguments.cases if CASES[name].keys == TENFOLD]:
        print()
        print_table(limited_row(x, limit, arguments.seeds) for x in names for limit in LIMITS)


if __name__ == "__main__":
    main()
