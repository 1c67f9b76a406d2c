"""A job's plan: the samples and the cost that it is expected to take, and whether they suffice."""

import collections
from typing import Any

from mlmc_dist.core.ledger import RunState, spent
from mlmc_dist.job.study import Study
from mlmc_dist.results.variables import as_array, lines
from mlmc_dist.runtime.rehearsal import rehearse

_LIMITS = ("max_cost", "too_costly", "max_level")
_MOST_WARNINGS = 5


def plan(study: Study, state: RunState) -> dict[str, Any]:
    """As JSON. It covers the whole run, whatever of it the state already holds."""
    if (ended := rehearse(study.lanes, state)) is None:
        return {"status": "planned", "cost": None, "warnings": [], "levels": []}
    cost, samples, costs = (
        0.0,
        collections.Counter[int](),
        collections.defaultdict[int, float](float),
    )
    for lane in study.lanes:
        ledger = ended.ledger(lane.name)
        cost += max(spent(ledger), lane.estimator.forecast(ledger))  # more, if it will be refused
        for series, entry in ledger.items():
            samples[series.term.fine] += entry.samples
            costs[series.term.fine] += entry.cost
    levels = [{"fine": k, "samples": samples[k], "cost": round(costs[k])} for k in sorted(samples)]
    warnings = _shortfalls(study, ended)[:_MOST_WARNINGS]
    return {"status": "planned", "cost": round(cost), "warnings": warnings, "levels": levels}


def _shortfalls(study: Study, ended: RunState) -> list[str]:
    report = study.report(ended)
    statuses, texts = (as_array(report[name].values).ravel() for name in ("status", "warnings"))
    found = (
        f'The job is over a limit, and is expected to end with the status {status}: "{warning}"'
        for status, text in zip(statuses, texts, strict=True)
        if status in _LIMITS
        for warning in lines(text)[:1]
    )
    return list(dict.fromkeys(found))
