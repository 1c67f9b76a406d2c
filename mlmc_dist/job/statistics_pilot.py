"""A dry run's pilot for statistics.

Moments cannot stand in for a distribution. So the first rounds are really sampled, and the
estimator's forecast covers the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mlmc_dist.core.lanes import Lane, Plan
from mlmc_dist.core.ledger import Ledger, RunState
from mlmc_dist.estimators.statistics.estimator import Statistical
from mlmc_dist.runtime.agenda import Agenda

_ALLOWANCE = 2**23  # steps over all the lanes, beside their pilots


@dataclass(frozen=True)
class _Limited:
    """Stops asking once a round would exceed the allowance, if it can forecast by then."""

    estimator: Statistical
    allowance: float

    def plan(self, ledger: Ledger) -> Plan:
        plan, cost = self.estimator.plan(ledger), self.estimator.mean.rule.hierarchy.cost
        counts = {series: entry.samples for series, entry in ledger.items()} | dict(plan)
        whole = sum(samples * cost(series.term) for series, samples in counts.items())
        return {} if whole > self.allowance and self.forecast(ledger) > 0 else plan

    def forecast(self, ledger: Ledger) -> float:
        return self.estimator.forecast(ledger)


def pilot_statistics(lanes: Sequence[Lane], state: RunState) -> dict[str, Ledger]:
    """The ledgers of the lanes of statistics, after those rounds."""
    own = [(lane, x) for lane in lanes if isinstance(x := lane.estimator, Statistical)]
    # What a store has asked for, and not yet sampled, may be the whole run.
    trial = RunState({lane.name: _as_sampled(state.ledger(lane.name)) for lane, _ in own})
    limited = [replace(lane, estimator=_Limited(x, _ALLOWANCE / len(own))) for lane, x in own]
    agenda = Agenda(limited, trial)
    while pieces := agenda.take(1):
        for piece in pieces:
            piece.record(piece.work())
    return {lane.name: trial.ledger(lane.name) for lane in limited}


def _as_sampled(ledger: Ledger) -> Ledger:
    """Without a round that is incomplete, if it has left a series with too few samples."""
    if any(entry.samples < 2 for entry in ledger.values()):
        return {}
    return {series: entry._replace(requested=entry.samples) for series, entry in ledger.items()}
