"""Is the error bar true at the edges? Run random jobs, and compare with their exact answers.

python -m benchmarks.random_jobs [--jobs 2000] [--first 0] [--trades] [KIND ...]
"""

import argparse
import math
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np

import mlmc_dist as md
from benchmarks.cases import solve
from benchmarks.markdown import percent, print_table
from benchmarks.random_kinds import KINDS, Draw
from benchmarks.random_trades import TRADES
from mlmc_dist.results.report import record

MOST_FAR_OFF, LEAST_CONVERGED = 0.002, 0.95

_MAX_COST = 5e8  # a job that needs more counts as not converged
_ROUNDING = 1e-9  # of an exact answer


class Outcome(NamedTuple):
    number: int
    kind: str
    status: str
    scores: dict
    """How many of its stated errors each figure is off, if the job converged."""


def kind_of(number, kinds=KINDS):
    return kinds[number % len(kinds)]


def draw_case(number, kinds=KINDS):
    """Job `number` is always the same, until a kind is added."""
    return kind_of(number, kinds)(Draw(np.random.default_rng(number)))


def run(number, max_cost=_MAX_COST, kinds=KINDS):
    case, kind = draw_case(number, kinds), kind_of(number, kinds).__name__
    job = {"seed": number, "model": case.model, "contract": case.contract}
    try:
        result = record(solve({**job, "method": case.method | {"max_cost": max_cost}}))
    except (md.JobError, md.SamplingError) as error:
        return Outcome(number, kind, type(error).__name__, {})
    if result["status"] != "converged":
        return Outcome(number, kind, result["status"], {})
    figures = {"price": (result["price"], result["rmse"])}
    for name, one in (result.get("greeks", {}) | result.get("outputs", {})).items():
        figures[name] = one["value"], one.get("rmse", one["std_error"])
    scores = {name: _score(*figures[name], *answer) for name, answer in case.answers.items()}
    return Outcome(number, kind, "converged", scores)


def _score(value, error, exact, doubt):
    """A figure without an error is infinitely far off."""
    if error is None:
        return math.inf
    gap = max(0.0, abs(value - exact) - doubt - _ROUNDING * abs(exact))
    return gap and (gap / error if error else math.inf)


def summarise(outcomes):
    """The share of jobs that converged, and the scores of all their figures."""
    scores = np.array([score for one in outcomes for score in one.scores.values()])
    return np.mean([one.status == "converged" for one in outcomes]), scores


def _row(name, outcomes):
    converged, scores = summarise(outcomes)
    return {
        "Kind": name,
        "Jobs": f"{len(outcomes):,}",
        "Converged": percent(converged),
        "Figures": f"{len(scores):,}",
        "Within 1.96 errors": percent(np.mean(scores <= 1.96)),
        "Over 4": np.sum(scores > 4),
        "Worst": f"{scores.max(initial=0):.1f}",
    }


def _limit_rows(outcomes):
    converged, scores = summarise(outcomes)
    yield {
        "": "jobs that converge",
        "Measured": f"{round(converged * len(outcomes)):,}, or {converged:.2%}",
        "Limit": f"at least {LEAST_CONVERGED:.0%}",
    }
    yield {
        "": "their estimates that are over 4 stated errors off",
        "Measured": f"{np.sum(scores > 4)} of {len(scores):,}",
        "Limit": f"at most {MOST_FAR_OFF:.1%}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*")
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first job")
    parser.add_argument(
        "--trades", action="store_true", help="curves, dates and structured products"
    )
    options = parser.parse_args()
    outcomes, kinds = [], TRADES if options.trades else KINDS
    for number in range(options.first, options.first + options.jobs):
        if not options.kinds or kind_of(number, kinds).__name__ in options.kinds:
            outcomes.append(one := run(number, kinds=kinds))
            if one.status != "converged" or max(one.scores.values()) > 4:
                print(one, file=sys.stderr, flush=True)
    by_kind = {}
    for one in outcomes:
        by_kind.setdefault(one.kind.replace("_", " "), []).append(one)
    print_table(_row(*pair) for pair in (by_kind | {"**all**": outcomes}).items())
    print_table(_limit_rows(outcomes))
    print("By status:", dict(Counter(one.status for one in outcomes)))
    converged, scores = summarise(outcomes)
    passed = converged >= LEAST_CONVERGED and np.mean(scores > 4) <= MOST_FAR_OFF
    sys.exit(0 if passed else "Outside the limits")


if __name__ == "__main__":
    main()
