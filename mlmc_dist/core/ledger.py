"""The record of a run: what was asked for, and the reductions of what has been sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_dist.core.arrays import Arrays
from mlmc_dist.core.moments import COST, moments_of
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.terms import Series


class Entry(NamedTuple):
    """One series. `tally` covers its first `samples` samples, merged batch by batch in order."""

    requested: int
    sample_cost: float
    tally: Tally

    @property
    def samples(self) -> int:
        return next(iter(self.tally.values())).samples if self.tally else 0

    @property
    def cost(self) -> float:
        return self.samples * self.mean_cost

    @property
    def mean_cost(self) -> float:
        """`sample_cost`, unless the samples differ in cost and have counted their own."""
        return moments_of(self.tally, COST).fine.mean if COST in self.tally else self.sample_cost

    def plus(self, batch: Tally) -> "Entry":
        tally = dict(self.tally)
        for name, later in batch.items():
            tally[name] = tally[name].merge(later) if name in tally else later
        return self._replace(tally=tally)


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

    def snapshot(self) -> "RunState":
        return RunState(dict(self.ledgers), dict(self.fits))

    def differs(self, snapshot: "RunState") -> bool:
        return any(x is not snapshot.ledgers.get(name) for name, x in self.ledgers.items()) or any(
            x is not snapshot.fits.get(name) for name, x in self.fits.items()
        )


def spent(ledger: Ledger) -> float:
    """The cost of every sample taken, pilots included."""
    return sum(entry.cost for entry in ledger.values())


def asks_for_more(plan: Mapping[Series, int], ledger: Ledger) -> bool:
    return any(n > (ledger[s].samples if s in ledger else 0) for s, n in plan.items())
