"""The forward contract."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from mlmc_dist.finance.contracts.base import OnUnderlying, Strike
from mlmc_dist.finance.contracts.traits import ContractTraits, kinked
from mlmc_dist.finance.greeks.recipes import linear, pathwise
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.noise.arithmetic import affine


class Forward(OnUnderlying):
    """Pays S − K at maturity, which may be negative.

    Example:
        >>> contract = md.Forward(strike=100, maturity=1)
    """

    kind: Literal["forward"] = "forward"
    strike: Strike = Field(description="the price to be paid, such as 100")

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        final = self.final_price(simulation)
        return simulation.at_maturity(affine(simulation.tile, final, 1, -self.strike))

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        traits = kinked(self.typical_move(market), unbounded=True, rotation=self.rotation(market))
        greeks = linear if self.is_linear(market) else pathwise
        struck = self.struck_at(self.strike, forward=1.0)
        return replace(traits, greeks=greeks, struck=struck, formula=self._formula)

    def _formula(self, market: Market) -> float:
        return self.law(market).forward - self.strike
