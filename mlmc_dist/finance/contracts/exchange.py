"""The option to exchange one asset for another."""

from dataclasses import replace
from typing import Literal

from mlmc_dist.finance.contracts.base import Contract, intrinsic
from mlmc_dist.finance.contracts.traits import ContractTraits, kinked
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths.underlying import Basket
from mlmc_dist.noise.rotation import Rotation

_GAP = Basket((1.0, -1.0))


class Exchange(Contract):
    """Pays max(S1 − S2, 0) at maturity.

    Example:
        >>> contract = md.Exchange(maturity=1)
    """

    kind: Literal["exchange"] = "exchange"

    def check_with(self, market: Market) -> None:
        if market.assets != 2:
            remedy = "Give model.spot as a list of two."
            complaint = f"which needs 2 assets, and the model has {market.assets}."
            raise self.refusal("kind", f"{complaint} {remedy}")

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        gap = _GAP.observe(simulation.assets)
        return simulation.at_maturity(intrinsic(simulation.tile, gap, 0.0, 1.0))

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        move, direction = abs(market.spots).max() * market.deviation, market.direction(_GAP.weights)
        rotation = Rotation(direction, self.observations()) if direction else None
        traits = kinked(float(move) or None, unbounded=True, rotation=rotation)
        return replace(traits, tail_asset=0, formula=_formula)


def _formula(market: Market) -> float:
    return market.traits.law.exchange()
