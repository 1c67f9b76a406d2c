"""What a run will cost, found without a cluster or a store."""

import math
from collections.abc import Sequence

from mlmc_dist.core.lanes import Fitted, Lane
from mlmc_dist.core.ledger import Books, Entry, Ledger
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch
from mlmc_dist.runtime.tasks import sample_batch


def expected_cost(lanes: Sequence[Lane], books: Books) -> float:
    """Lanes whose cost depends on variances take a glance at them here. NaN if a fit is needed."""
    total = 0.0
    for lane in lanes:
        forecast = lane.estimator.forecast(books.ledger(lane.name))
        if math.isnan(forecast) and not isinstance(lane.sampler, Fitted):
            forecast = lane.estimator.forecast(_glance(lane, lane.sampler))
        total += forecast
    return total


def _glance(lane: Lane, sampler: Sampler) -> Ledger:
    """At most one batch of each series in the first round."""
    ledger = {}
    for series, wanted in lane.estimator.plan({}).items():
        samples = min(wanted, max(2, sampler.batch_size(series.term)))
        tally = sample_batch(sampler, Batch(lane.seed, lane.stream, series, 0, samples))
        ledger[series] = Entry(samples, sampler.cost(series.term), tally)
    return ledger
