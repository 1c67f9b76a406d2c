"""Samples of a contract under a model: noise, then paths, then cash flows, then moments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Greek, Numerics
from mlmc_dist.core.quantity import VALUES, Values
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.coupling import Coupling
from mlmc_dist.finance.hierarchy import Discretisation
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.finance.sensitivities import Sensitivities
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.outputs import Outputs, keep, measure
from mlmc_dist.noise.tile import Tile, tile_width

_MOST_GREEK_NUMBERS = 2**20
_BATCH_NUMBERS = 2**25
_INTERPRETED_BATCH_NUMBERS = 2**23


@dataclass(frozen=True)
class PathSampler:
    market: Market
    contract: Contract
    levels: Discretisation
    sensitivities: Sensitivities | None = None
    keeps_values: bool = False
    """Its samples are what single paths pay, and it hands them over."""

    @classmethod
    def of(cls, market: Market, contract: Contract, numerics: Numerics) -> Self:
        levels = Discretisation.of(market, contract, numerics)
        market = levels.market
        greeks = Sensitivities.of(numerics.greeks, market, contract) if numerics.greeks else None
        return cls(market, contract, levels, greeks)

    def cost(self, term: Term) -> float:
        return self.levels.cost(term)

    def batch_size(self, term: Term) -> int:
        custom = self.contract.is_custom or self.market.model.is_custom
        numbers = _INTERPRETED_BATCH_NUMBERS if custom else _BATCH_NUMBERS
        return max(1, int(numbers / (self.cost(term) * len(self.market.correlation))))

    def choices(self) -> dict[str, str]:
        return {"scheme": self.levels.scheme.name, "treatment": self.levels.treatment}

    def greeks(self) -> tuple[Greek, ...]:
        return self.sensitivities.greeks if self.sensitivities else ()

    def hierarchy(self) -> Hierarchy:
        return self.levels.hierarchy(self.greeks())

    def quantity(self) -> "PathSampler":
        """On dates, no treatment is needed, and any would smooth. Between them a bridge samples
        what happened, once it is told that the whole path is known."""
        contract, levels = self.contract, self.levels
        is_bridged = contract.observations() is None and contract.is_declared()
        treatment = None if is_bridged or "plain" not in contract.treatments else "plain"
        numerics = Numerics(levels.refinement, levels.scheme.name, treatment)
        own = PathSampler.of(Market.of(self.market.model, contract.maturity), contract, numerics)
        traits = replace(own.levels.traits, smoothed=own.levels.traits.jump == 0)
        return replace(own, levels=replace(own.levels, traits=traits), keeps_values=True)

    def sample(self, batch: Batch) -> SufficientStats:
        levels, model, term = self.levels, self.market.model, batch.series.term
        grid, scheme = levels.grid(term.fine), levels.scheme
        tile = Tile(batch, self._width(batch.samples, grid.steps))
        rotation = levels.traits.rotation if tile.is_quasi_random else None
        noise = Noise(tile, grid, self.market.correlation, rotation)
        coupling = Coupling.of(noise, term, levels.grid, antithetic=scheme.antithetic)
        flows = coupling.simulate(model, scheme, self._pay)
        discount, paid = self.market.present_values(tile, flows)
        greeks = self._differentiate(tile, coupling)
        sides = [{**_mean(tile, views), **own} for views, own in zip(paid, greeks, strict=True)]
        prices = [view[PRICE] for views in paid for view in views]
        kept = keep(tile, prices if self.keeps_values else [], batch.samples)
        moments = measure(tile, *sides)
        stats = moments | {name: moments[name].scaled(discount) for name in paid[0][0]}
        if not self.keeps_values:
            return stats
        kept *= discount
        return {**stats, VALUES: Values(*np.split(kept, [len(coupling.views)]))}

    def _width(self, samples: int, steps: int) -> int:
        interpreted = self.contract.is_custom or self.market.model.is_interpreted()
        numbers = steps * len(self.market.correlation) + math.ceil(self.levels.jumps())
        width = tile_width(samples, numbers, interpreted=interpreted)
        if not self.sensitivities:
            return width
        # Each Greek has paths of its own. Narrowing changes the price's samples, so it is rare.
        return max(1, min(width, _MOST_GREEK_NUMBERS // (numbers * len(self.greeks()))))

    def _differentiate(self, tile: Tile, coupling: Coupling) -> list[Outputs]:
        """By grid."""
        views, grids = coupling.views, coupling.grids
        if not (own := self.sensitivities):
            return [{}] * len(grids)
        if own.are_exact:
            return [own.outputs(views[0], grids[0])] * len(grids)
        return [_mean(tile, [own.outputs(view, grid) for view in views]) for grid in grids]

    def _pay(self, noise: Noise, assets: Sequence[Path]) -> CashFlows:
        known_until = self.market.maturity if self.keeps_values else 0.0
        simulation = Simulation(self.market, assets, noise, self.levels.treatment, known_until)
        flows, control = self.contract.cash_flows(simulation), self.levels.traits.control
        may_control = noise.tile.is_quasi_random and self.levels.scheme.exact
        if not (control and may_control) or self.keeps_values:
            return flows
        both = [(1, flows.amounts[-1]), (1, control(simulation))]
        noise.tile.copy(weighted_sum(noise.tile, both), flows.amounts[-1])
        return flows


def _mean(tile: Tile, views: Sequence[Outputs]) -> Outputs:
    if len(views) == 1:
        return views[0]
    return {name: weighted_sum(tile, [(0.5, view[name]) for view in views]) for name in views[0]}
