"""Is the error bar true at the edges? Run random jobs, and compare with their exact answers.

python -m benchmarks.random_jobs [--jobs 2000] [--first 0] [--by-kind] [FAMILY or KIND ...]

The families take turns. Names pick their own jobs out of the same numbers, so that
`--first N --jobs 1` repeats job N. Those that stop short, or are far off, go to standard error.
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
from benchmarks.random_books import BOOKS, RISK
from benchmarks.random_kinds import KINDS, Draw
from benchmarks.random_solvers import BUDGETS, SOLVERS, STATISTICS
from benchmarks.random_trades import TRADES
from mlmc_dist.results import components
from mlmc_dist.results.report import record

FAMILIES = {
    "prices": KINDS + TRADES,
    "solvers": SOLVERS,
    "budgets": BUDGETS,
    "statistics": STATISTICS,
    "books": BOOKS,
    "risk": RISK,
}
WORST_SCORE, LEAST_COVERAGE, LEAST_CONVERGED = 5, 0.94, 0.95
WIDEST = {"solvers": 2, "budgets": 2}
"""The most that stated errors may be, over realised ones."""

_MAX_COST = 5e8  # a job that needs more counts as not converged
_ROUNDING = 1e-9  # of an exact answer


class Outcome(NamedTuple):
    number: int
    family: str
    kind: str
    status: str
    scores: dict | None = None
    """How many of its stated errors each estimate is off. None if the job did not converge."""


class Summary(NamedTuple):
    jobs: int
    converged: float
    scores: np.ndarray

    @classmethod
    def of(cls, outcomes):
        found = [one.scores for one in outcomes if one.scores is not None]
        scores = np.array([score for own in found for score in own.values()] or [math.nan])
        return cls(len(outcomes), len(found) / len(outcomes), scores)

    @property
    def worst(self):
        return self.scores.max()

    @property
    def coverage(self):
        return np.mean(np.heaviside(1.96 - self.scores, 1))  # NaN if there is no score

    @property
    def width(self):
        """Stated over realised error: the reciprocal of the scores' root mean square."""
        return 1 / np.sqrt(np.mean(self.scores**2))


def kind_of(number):
    """Job `number` is always the same, until a kind is added to its family."""
    turn, place = divmod(number, len(FAMILIES))
    family, kinds = list(FAMILIES.items())[place]
    return family, kinds[turn % len(kinds)]


def draw_job(number, max_cost=_MAX_COST):
    """The job, and its answers."""
    case = kind_of(number)[1](Draw(np.random.default_rng(number)))
    method = case.method if "budget" in case.method else {"max_cost": max_cost} | case.method
    job = {"seed": number, "model": case.model, "contract": case.contract, "method": method}
    return job | case.tables, case.answers


def estimates(result):
    """Each one's value and stated error, by name."""
    rows = {"price": result} | result.get("greeks", {}) | result.get("outputs", {})
    rows |= {row["name"]: row for row in result.get("statistics", ())}
    rows |= {row["id"]: row for row in result.get("trades", ())}
    rows |= {f"exposure {k}": row for k, row in enumerate(result.get("exposures", ()))}
    if components.is_vector(result):
        rows |= {f"component {k}": row for k, row in enumerate(components.records(result))}
    return {
        name: (row.get("price", row.get("value")), row.get("rmse", row.get("std_error")))
        for name, row in rows.items()
    }


def run(number, max_cost=_MAX_COST):
    """A job on a budget has converged if it spent that budget, and stated its errors."""
    (family, kind), (job, answers) = kind_of(number), draw_job(number, max_cost)
    try:
        result = record(solve(job))
    except (md.JobError, md.SamplingError) as error:
        return Outcome(number, family, kind.__name__, f"{type(error).__name__}: {error}")
    outcome, found = Outcome(number, family, kind.__name__, result["status"]), estimates(result)
    is_spent = family == "budgets" and outcome.status in ("complete", "max_cost")
    is_stated = all(None not in found[name] for name in answers)
    if outcome.status != "converged" and not (is_spent and is_stated):
        return outcome
    scores = {name: _score(*found[name], *answer) for name, answer in answers.items()}
    return outcome._replace(scores={name: x for name, x in scores.items() if x is not None})


def _score(value, error, exact, doubt):
    """None where the stated error is too small for the exact value to test, and both agree."""
    if error is None:
        return math.inf
    doubt += _ROUNDING * abs(exact)
    gap = max(0.0, abs(value - exact) - doubt)
    if not gap and error <= doubt:
        return None
    return gap / error if error else math.inf


def _row(heading, name, summary):
    return {
        heading: name.replace("_", " "),
        "Jobs": f"{summary.jobs:,}",
        "Converged": percent(summary.converged),
        "Estimates": f"{np.sum(summary.scores >= 0):,}",
        "Worst score": f"{summary.worst:.1f}",
        "Coverage": percent(summary.coverage),
        "Stated / realised": f"{summary.width:.2f}",
    }


def _summaries(outcomes, key):
    groups = {}
    for one in sorted(outcomes, key=lambda one: list(FAMILIES).index(one.family)):
        groups.setdefault(getattr(one, key), []).append(one)
    return {name: Summary.of(own) for name, own in groups.items()}


def _is_within_limits(family, summary):
    is_true = summary.worst <= WORST_SCORE and summary.coverage >= LEAST_COVERAGE
    is_useful = summary.converged >= LEAST_CONVERGED
    return is_true and is_useful and summary.width <= WIDEST.get(family, math.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--jobs", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first job")
    parser.add_argument("--by-kind", action="store_true", help="add a row for each kind of job")
    options, outcomes = parser.parse_args(), []
    for number in range(options.first, options.first + options.jobs):
        family, kind = kind_of(number)
        if not options.names or {family, kind.__name__} & set(options.names):
            outcomes.append(one := run(number))
            if one.scores is None or max(one.scores.values(), default=0) > 4:
                print(one, file=sys.stderr, flush=True)
    if not outcomes:
        parser.error("no job has such a family or kind")
    if options.by_kind:
        print_table(_row("Kind", *pair) for pair in _summaries(outcomes, "kind").items())
    families = _summaries(outcomes, "family")
    print_table(_row("Family", *pair) for pair in families.items())
    print("By status:", dict(Counter(one.status.partition(":")[0] for one in outcomes)))
    failed = [name for name, summary in families.items() if not _is_within_limits(name, summary)]
    sys.exit(f"Outside the limits: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
