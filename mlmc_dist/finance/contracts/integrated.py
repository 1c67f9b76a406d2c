"""Payoffs as expectations over the price's own noise, given a random variance's path."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.contracts.base import OnUnderlying
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.greeks.recipes import smooth
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths.clearance import clear_until
from mlmc_dist.finance.paths.conditioning import Normal, final_law
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.rotation import Rotation

if TYPE_CHECKING:
    from mlmc_dist.finance.contracts.barrier import Barrier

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


def knocked(contract: "Barrier", simulation: Simulation, law: Normal, window: Doubles) -> CashFlows:
    """For one continuous barrier that pays all at maturity: on one side of an edge, the final price
    means a touch."""
    tile, ((level, direction),), (path,) = simulation.tile, contract.sides, simulation.assets
    edge = clear_until(path, simulation.noise, path.level(level), direction, window)
    alive = -direction if contract.knocks_out else direction
    if contract.cash is not None:
        parts = [(contract.cash, law.chance(tile, edge, alive))]
    else:
        terms = tile, contract.strike or 0.0, contract.sign
        beyond = law.option(*terms, edge)
        parts = [(1, beyond)] if alive == contract.sign else [(1, law.option(*terms)), (-1, beyond)]
    if contract.rebate:
        parts.append((contract.rebate, law.chance(tile, edge, -alive)))
    return simulation.at_maturity(weighted_sum(tile, parts))
