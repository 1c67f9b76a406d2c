"""European calls and puts."""

from dataclasses import replace
from typing import Literal

from mlmc_dist.finance.contracts.base import Vanilla
from mlmc_dist.finance.contracts.integrated import law_of, of_final_price
from mlmc_dist.finance.contracts.traits import ContractTraits, kinked
from mlmc_dist.finance.market import CashFlows, Market, Simulation


class European(Vanilla):
    """Pays max(S − K, 0) or max(K − S, 0) at maturity.

    Example:
        >>> contract = md.European(right="call", strike=100, maturity=1)
    """

    kind: Literal["european"] = "european"

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        if law := law_of(simulation):
            return simulation.at_maturity(law.option(simulation.tile, self.strike, self.sign))
        return super().cash_flows(simulation)

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        move = self.typical_move(market, self.strike)
        traits = kinked(move, unbounded=self.grows, rotation=self.rotation(market))
        struck = self.struck_at(self.strike, self.sign, option=1.0)
        traits = replace(traits, struck=struck, formula=self._formula)
        return of_final_price(traits, self, market, treatment)

    def _formula(self, market: Market) -> float:
        return self.law(market).option(self.strike, self.sign)
