"""Cutting a round's plan down to the cost that a limit has left."""

from collections.abc import Callable
from dataclasses import dataclass

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.terms import Series, Term


@dataclass(frozen=True)
class Ration:
    room: float
    cost: Callable[[Term], float]
    granule: int
    """The fewest samples of a level, and what a count that is cut short is a multiple of."""

    def pilot(self, wanted: Plan) -> Plan:
        """At most a quarter of the room, so that most is shared out with the variances known."""
        each = self.room / sum(self.cost(series.term) for series in wanted)
        if each / 4 >= max(wanted.values()):
            return wanted
        most = self._whole(each / 4) or self.granule
        return {series: min(n, most) for series, n in wanted.items()} if most <= each else {}

    def round(self, wanted: Plan, ledger: Ledger) -> Plan:
        """New levels come first, whole, while they leave half the room. The others share that."""
        have = {series: ledger[series].samples if series in ledger else 0 for series in wanted}
        costs = {s: (n - have[s]) * self._sample_cost(s, ledger) for s, n in wanted.items()}
        if sum(costs.values()) <= self.room:
            return wanted
        plan, left = {}, self.room
        for series in (s for s in wanted if not have[s]):
            if left - costs[series] < self.room / 2:
                break
            plan[series], left = wanted[series], left - costs[series]
        known = [series for series in wanted if have[series]]
        share = min(1.0, left / (sum(costs[series] for series in known) or 1))
        return plan | {s: have[s] + self._whole(share * (wanted[s] - have[s])) for s in known}

    def _sample_cost(self, series: Series, ledger: Ledger) -> float:
        """Samples that count their own cost may pass the forecast, and more so on a new level."""
        known = [ledger[series]] if series in ledger else ledger.values()
        excess = max((x.mean_cost / x.sample_cost for x in known if x.sample_cost), default=1.0)
        return self.cost(series.term) * max(1.0, excess) ** (1 if series in ledger else 2)

    def _whole(self, samples: float) -> int:
        return int(samples // self.granule) * self.granule
