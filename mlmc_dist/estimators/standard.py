"""Standard Monte Carlo to an accuracy: find a grid that is fine enough, then sample it alone."""

from dataclasses import dataclass, replace

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more
from mlmc_dist.core.moments import PRICE, Component, Figure
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.estimate import CONVERGED, Estimate
from mlmc_dist.estimators.levels import tagged

_ALONE = "standard"


@dataclass(frozen=True)
class Standard:
    """One grid cannot show its own bias, so a multilevel `search` measures it first.

    The search counts in the cost, and its samples are not in the price.
    """

    search: Adaptive

    def plan(self, ledger: Ledger) -> Plan:
        if asks_for_more(plan := self.search.plan(ledger), ledger):
            return plan
        return alone.plan(ledger) if (alone := self._alone(ledger)) else {}

    def forecast(self, ledger: Ledger) -> float:
        alone = self._alone(ledger)
        return (alone if alone and tagged(ledger, alone.tag) else self.search).forecast(ledger)

    def judge(self, ledger: Ledger) -> Estimate:
        alone = self._alone(ledger)
        return (alone if alone and tagged(ledger, alone.tag) else self.search).judge(ledger)

    def _searched(self, ledger: Ledger) -> Ledger:
        return {series: x for series, x in ledger.items() if not series.tag.startswith(_ALONE)}

    def _alone(self, ledger: Ledger) -> Adaptive | None:
        """The estimator on the search's finest level, unless the search has failed."""
        found = self.search.judge(self._searched(ledger))
        if found.status not in (CONVERGED, "max_level") or len(found.levels) == 1:
            return None
        finest = found.levels[-1].term.fine
        biases: dict[Figure, float] = {PRICE: found.bias}
        biases.update(found.output_biases.items())
        for name, vector in found.vectors.items():
            biases.update((Component(name, k), x) for k, x in enumerate(vector.bias.tolist()))
        return replace(
            self.search,
            first_levels=(finest,),
            max_level=finest,
            tag=f"{_ALONE} {finest}",
            known_biases=biases,
            scouted=False,
        )
