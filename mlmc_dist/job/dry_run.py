"""A job's plan: the samples and the cost that it is expected to take, and whether they suffice."""

import collections
import math
from collections.abc import Iterable
from typing import Any

from mlmc_dist.core.lanes import Fitted, FittedByTerm, Lane
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.terms import Series
from mlmc_dist.job.exercise.stand_ins import Sketcher
from mlmc_dist.job.statistics_pilot import pilot_statistics
from mlmc_dist.job.study import Study
from mlmc_dist.results.variables import as_array, lines
from mlmc_dist.runtime.rehearsal import rehearse

_LIMITS = ("max_cost", "too_costly", "max_level")
_MOST_WARNINGS = 5
_AT_LEAST = (
    "The run may cost more: some fits are too long for a dry run to try, so the samples "
    "after them are not all counted."
)
_UNKNOWN = (
    "This is the first round alone, since the rest depends on its samples. Run the job with a "
    "store and a loose rmse: a dry run on that store then forecasts the whole."
)
_PARTIAL = "The samples are those up to the next round, and the cost is that of the whole run."


def plan(study: Study, state: RunState) -> dict[str, Any]:
    """As JSON. It covers the whole run, whatever of it the state already holds."""
    sketcher = Sketcher(state)
    sketches = {lane.name: sketcher.lane(lane) for lane in study.lanes}
    begun = pilot_statistics(study.lanes, state)
    ended = rehearse([x for name, x in sketches.items() if x and name not in begun], state)
    ended.ledgers.update(begun)
    cost, fit_cost = 0.0, 0.0
    rows: list[tuple[int, int, float]] = []
    for lane in study.lanes:
        ledger = ended.ledger(lane.name)
        rounds = {series: (entry.samples, entry.cost) for series, entry in ledger.items()}
        if not sketches[lane.name]:
            rounds = _first_round(lane)
        sampling = sum(spent for _, spent in rounds.values())
        cost += max(sampling, lane.estimator.forecast(ledger))  # more, if it will be refused
        fit_cost += sum(one.fitting.cost() for one in _fits(lane, rounds))
        for series, (count, spent) in rounds.items():
            level = 0 if isinstance(lane.sampler, FittedByTerm) else series.term.fine
            rows.append((level, count, spent))
    levels = [one | {"cost": round(one["cost"])} for one in _by_level(rows)]
    warnings = _shortfalls(study, ended)[:_MOST_WARNINGS] if all(sketches.values()) else [_AT_LEAST]
    totals = {"cost": round(cost + fit_cost), **({"fit_cost": round(fit_cost)} if fit_cost else {})}
    return {"status": "planned", **totals, "warnings": warnings, "levels": levels}


def plan_without_samples(study: Study, state: RunState) -> dict[str, Any]:
    """Likewise, for samples that are too dear to try: the next round, and any forecast."""
    cost, warnings = 0.0, set[str]()
    rows: list[tuple[int, int, float]] = []
    for lane in study.lanes:
        if isinstance(sampler := lane.sampler, Fitted | FittedByTerm):
            continue
        ledger = state.ledger(lane.name)
        asked = {series: entry.requested for series, entry in ledger.items()}
        if all(entry.samples == entry.requested for entry in ledger.values()):
            asked |= {x: max(n, asked.get(x, 0)) for x, n in lane.estimator.plan(ledger).items()}
        rows += (own := [(x.term.fine, n, n * sampler.cost(x.term)) for x, n in asked.items()])
        known, forecast = sum(spent for _, _, spent in own), lane.estimator.forecast(ledger)
        cost += forecast if forecast > known else known
        if math.isnan(forecast):
            warnings.add(_UNKNOWN)
        elif forecast > 1.01 * known:
            warnings.add(_PARTIAL)
    levels = _by_level(rows)
    return {"status": "planned", "cost": cost, "warnings": sorted(warnings), "levels": levels}


def _by_level(rows: Iterable[tuple[int, int, float]]) -> list[dict[str, Any]]:
    """The totals of rows that each give a level, some samples and their cost."""
    samples, costs = collections.Counter[int](), collections.defaultdict[int, float](float)
    for level, count, cost in rows:
        samples[level] += count
        costs[level] += cost
    return [{"fine": k, "samples": samples[k], "cost": costs[k]} for k in sorted(samples)]


def _fits(lane: Lane, sampled: Iterable[Series]) -> list[Fitted]:
    if isinstance(lane.sampler, FittedByTerm):
        return [lane.sampler.fitted(series.term) for series in sampled]
    return [lane.sampler] if isinstance(lane.sampler, Fitted) else []


def _first_round(lane: Lane) -> dict[Series, tuple[int, float]]:
    """The samples of each series and their cost, for a lane whose fit was not tried."""
    if not isinstance(lane.sampler, FittedByTerm):
        return {}
    first, cost = lane.estimator.plan({}), lane.sampler.cost
    return {series: (count, count * cost(series.term)) for series, count in first.items()}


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
