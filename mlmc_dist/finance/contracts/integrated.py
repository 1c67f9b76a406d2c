"""Payoffs as expectations over the price's own noise, given a random variance's path."""

from dataclasses import replace

import numpy as np

from mlmc_dist.finance.contracts.base import OnUnderlying
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.greeks.recipes import smooth
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.finance.paths.conditioning import Normal, final_law
from mlmc_dist.noise.rotation import Rotation

_MOST_CORRELATION = 0.99  # beyond it, too little noise is left to smooth anything


def integrable(
    traits: ContractTraits, contract: OnUnderlying, market: Market, treatment: str
) -> ContractTraits:
    """The traits of a contract that takes the `law_of` a simulation wherever there is one."""
    plain = treatment != "bridge" or market.traits.drops or not contract.is_one_asset(market)
    if plain or abs(np.triu(market.correlation, 1)).max() > _MOST_CORRELATION:
        return traits
    of_variance = Rotation((0.0, 1.0), np.array([contract.maturity]))
    rotation = of_variance if market.traits.integrated else traits.rotation
    return replace(traits, integrable=True, rotation=rotation)


def of_final_price(
    traits: ContractTraits, contract: OnUnderlying, market: Market, treatment: str
) -> ContractTraits:
    """Likewise for a payoff of the final price alone, which then has no kink and no jump."""
    traits = integrable(traits, contract, market, treatment)
    if not (traits.integrable and market.traits.integrated):
        return traits
    return replace(traits, conditioned=False, variance_share=1.0, greeks=smooth)


def law_of(simulation: Simulation) -> Normal | None:
    """That of the final log price, if the contract is to integrate over it."""
    may_smooth = simulation.treatment == "bridge" and not simulation.known_until
    if may_smooth and simulation.market.traits.integrated:
        return final_law(simulation.assets, simulation.noise)
    return None
