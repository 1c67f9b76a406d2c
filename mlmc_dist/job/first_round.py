"""The plan of a job whose samples are dear: what can be told without taking any."""

import collections
import math
from typing import Any

from mlmc_dist.core.lanes import Fitted, FittedByTerm
from mlmc_dist.core.ledger import RunState
from mlmc_dist.job.study import Study

_UNKNOWN = (
    "This is the first round alone, since the rest depends on its samples. Run the job with a "
    "store and a loose rmse: a dry run on that store then forecasts the whole."
)
_PARTIAL = "The samples are those up to the next round, and the cost is that of the whole run."


def plan(study: Study, state: RunState) -> dict[str, Any]:
    """As JSON, like that of a rehearsal."""
    samples, costs = collections.Counter[int](), collections.defaultdict[int, float](float)
    cost, warnings = 0.0, []
    for lane in study.lanes:
        if isinstance(sampler := lane.sampler, Fitted | FittedByTerm):
            continue
        ledger = state.ledger(lane.name)
        asked = {series: entry.requested for series, entry in ledger.items()}
        if all(entry.samples == entry.requested for entry in ledger.values()):
            asked |= {x: max(n, asked.get(x, 0)) for x, n in lane.estimator.plan(ledger).items()}
        for series, count in asked.items():
            samples[series.term.fine] += count
            costs[series.term.fine] += count * sampler.cost(series.term)
        known = sum(count * sampler.cost(series.term) for series, count in asked.items())
        forecast = lane.estimator.forecast(ledger)
        cost += forecast if forecast > known else known
        warnings += [_UNKNOWN] if math.isnan(forecast) else [_PARTIAL] * (forecast > 1.01 * known)
    levels = [{"fine": k, "samples": samples[k], "cost": costs[k]} for k in sorted(samples)]
    return {"status": "planned", "cost": cost, "warnings": sorted(set(warnings)), "levels": levels}
