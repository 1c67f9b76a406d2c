"""What a barrier contract pays on each path."""

import math

import numpy as np

from mlmc_dist.core.arrays import Singles
from mlmc_dist.finance.contracts.barrier_terms import BarrierTerms
from mlmc_dist.finance.contracts.base import TIE
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths import past, survival
from mlmc_dist.finance.paths.clearance import clear_until
from mlmc_dist.finance.paths.conditioning import Normal
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.finance.paths.survival import Corridor, Touches
from mlmc_dist.noise.arithmetic import affine, product, weighted_sum

_NEAR = 0.6  # standard deviations at maturity


def by_survival(contract: BarrierTerms, simulation: Simulation) -> CashFlows:
    """Each amount is weighed by the chance of a touch, or of none, given the path."""
    tile, stages = simulation.tile, _touches(contract, simulation)
    untouched = survival.survival(tile, stages[-1])
    alive = untouched if contract.knocks_out else affine(tile, untouched, -1, 1)
    if contract.cash is None:
        paid = product(tile, contract.final_payoff(simulation), alive)
    else:
        paid = affine(tile, alive, contract.cash)
    if not contract.rebate:
        return simulation.at_maturity(paid)
    if not contract.knocks_out:
        return simulation.at_maturity(weighted_sum(tile, [(1, paid), (contract.rebate, untouched)]))
    dates = np.concatenate([*(touches.dates for touches in stages), [contract.maturity]])
    amounts = tile.doubles(len(dates))
    survival.first_touches(tile, stages, contract.rebate, amounts)
    tile.copy(paid, amounts[-1])
    return CashFlows(dates, amounts)


def by_final_law(contract: BarrierTerms, simulation: Simulation, law: Normal) -> CashFlows:
    """For one continuous barrier that pays all at maturity.

    Given the rest of the path, it is touched just if the final price lies beyond some edge.
    """
    tile, ((level, direction),), (path,) = simulation.tile, contract.sides, simulation.assets
    edge = clear_until(path, simulation.noise, path.level(level), direction, contract.watched())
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


def _touches(contract: BarrierTerms, simulation: Simulation) -> list[Touches]:
    """The last entry decides survival. One before it dates a touch at the window's start."""
    noise, dates, window = simulation.noise, contract.observations(), contract.watched()
    path = contract.written_on().follow(simulation.assets, noise)
    bridged = simulation.treatment == "bridge" and dates is None
    if bridged and _is_near(contract, simulation.market):
        path = path.as_logs(noise.correlation)
    levels = {direction: path.level(x * (1 - direction * TIE)) for x, direction in contract.sides}
    corridor = Corridor(levels.get(-1, -math.inf), levels.get(1, math.inf))
    if dates is not None:
        return [survival.on_dates(path, corridor, dates)]
    if not (bridged and contract.maturity):
        shifted = simulation.treatment == "shifted"
        return [survival.on_grid(path, noise, corridor, window, shifted=shifted)]
    at_once = [survival.on_dates(path, corridor, window[:1])] if contract.rebate else []
    between = survival.by_bridges(path, noise, corridor, window)
    if simulation.known_until:
        depths = _depths(contract, simulation, path, corridor)
        past.settle(between, noise, depths, window[0], simulation.known_until)
    return [*at_once, between]


def _depths(
    contract: BarrierTerms, simulation: Simulation, path: Path, corridor: Corridor
) -> Singles:
    if not (bridges := simulation.bridges):
        return simulation.noise.depths
    if len(contract.sides) == 1:
        return bridges.depths(path, simulation.noise, contract.sides[0][1])
    return bridges.nearer_depths(path, simulation.noise, sum(corridor) / 2)


def _is_near(contract: BarrierTerms, market: Market) -> bool:
    """Whether to bridge the logarithm, because a barrier is within a coarse step of the spot.

    A bridge in the price itself then has a bias that seems to vanish, and returns with the
    other sign on the level whose steps are as short as the distance.
    """
    if not market.traits.positive or min(contract.weights or [1]) <= 0:
        return False
    spot = contract.written_on().of(market.spots)
    return any(abs(math.log(x / spot)) < _NEAR * market.deviation for x, _ in contract.sides)
