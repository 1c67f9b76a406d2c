"""The record of a run: what was asked for, and the reductions of what has been sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.moments import COST, moments_of
from mlmc_dist.core.reductions import SufficientStats, merge_stats, samples_in
from mlmc_dist.core.terms import Series
from mlmc_dist.core.tree import Node


class Entry(NamedTuple):
    """One series. `stats` covers its first `samples` samples."""

    requested: int
    sample_cost: float
    stats: SufficientStats
    ahead: tuple[Node, ...] = ()
    """Later batches that wait for their siblings. There are none once a round is complete."""

    @property
    def samples(self) -> int:
        return samples_in(self.stats)

    @property
    def finished(self) -> int:
        """The samples that have been taken, in or out of order."""
        return self.samples + sum(samples_in(node.value) for node in self.ahead)

    @property
    def cost(self) -> float:
        own = self.samples * self.mean_cost
        return own + sum(self.cost_of(node.value) for node in self.ahead) if self.ahead else own

    @property
    def mean_cost(self) -> float:
        """`sample_cost`, unless the samples differ in cost and have counted their own."""
        return self._mean_cost(self.stats)

    def cost_of(self, stats: SufficientStats) -> float:
        return samples_in(stats) * self._mean_cost(stats)

    def plus(self, batch: SufficientStats) -> "Entry":
        return self._replace(stats=merge_stats(self.stats, batch))

    def pooled(self) -> "Entry":
        later = (node.value for node in sorted(self.ahead))
        return self._replace(stats=reduce(merge_stats, later, self.stats), ahead=())

    def _mean_cost(self, stats: SufficientStats) -> float:
        return moments_of(stats, COST).fine.mean if COST in stats else self.sample_cost


Ledger = Mapping[Series, Entry]
"""All that one estimator knows. A ledger is replaced, never changed, so a copy is a snapshot."""


@dataclass(frozen=True)
class RunState:
    """All that a run must carry over an interruption: ledgers by lane, arrays by fitting."""

    ledgers: dict[str, Ledger] = field(default_factory=dict)
    fits: dict[str, Arrays] = field(default_factory=dict)

    def ledger(self, lane: str) -> Ledger:
        return self.ledgers.get(lane, {})

    def spent(self) -> float:
        return sum(map(spent, self.ledgers.values()))

    def pooled(self) -> "RunState":
        """With every finished batch merged in: fit to report, but not to resume from."""
        ledgers: dict[str, Ledger] = {
            name: {series: x.pooled() if x.ahead else x for series, x in ledger.items()}
            for name, ledger in self.ledgers.items()
        }
        return RunState(ledgers, dict(self.fits))

    def snapshot(self) -> "RunState":
        return RunState(dict(self.ledgers), dict(self.fits))

    def differs(self, snapshot: "RunState") -> bool:
        return any(x is not snapshot.ledgers.get(name) for name, x in self.ledgers.items()) or any(
            x is not snapshot.fits.get(name) for name, x in self.fits.items()
        )


def spent(ledger: Ledger) -> float:
    """The cost of every sample taken, pilots included."""
    return sum(entry.cost for entry in ledger.values())


def is_same(a: Ledger, b: Ledger) -> bool:
    """Entries are replaced and never changed, so their identity tells."""
    return len(a) == len(b) and all(a.get(series) is entry for series, entry in b.items())


def asks_for_more(plan: Mapping[Series, int], ledger: Ledger) -> bool:
    return any(n > (ledger[s].samples if s in ledger else 0) for s, n in plan.items())
