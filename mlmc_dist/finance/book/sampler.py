"""Samples of a book: one Brownian motion, each group's paths from it, and every trade's value."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.problem import Greek, Numerics
from mlmc_dist.core.quantity import VALUES, Values
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Term
from mlmc_dist.finance.book.costs import BookCosts
from mlmc_dist.finance.book.greeks import GreekGroup, book_greeks, greek_groups
from mlmc_dist.finance.book.groups import Group, Paths, grouped
from mlmc_dist.finance.book.levels import TRADES, book_hierarchy, book_parts, risk_weights
from mlmc_dist.finance.book.schemes import SampledTrade, for_payoffs, for_prices
from mlmc_dist.finance.book.scratch import ScratchTile
from mlmc_dist.finance.book.trade import Position
from mlmc_dist.finance.book.trade_values import TradeValues
from mlmc_dist.finance.book.truncation import EarlyEvents, truncated
from mlmc_dist.finance.coupling import Coupling
from mlmc_dist.finance.market import Market, Simulation
from mlmc_dist.finance.paths.path import Path
from mlmc_dist.noise.arithmetic import weighted_sum
from mlmc_dist.noise.brownian import Noise
from mlmc_dist.noise.outputs import Outputs, keep, measure
from mlmc_dist.noise.poisson import Poisson
from mlmc_dist.noise.rotation import Rotation
from mlmc_dist.noise.shared import shared_noise
from mlmc_dist.noise.tile import Tile


@dataclass(frozen=True, eq=False)
class BookSampler:
    """Its price is the book's value, and its output `TRADES` that of a unit of each position."""

    market: Market
    groups: Sequence[Group]
    quantities: Doubles
    """In the order of the groups' rows."""
    rows: Indices
    """Each position's."""
    rotation: Rotation | None
    greek_groups: Sequence[GreekGroup]
    named_greeks: tuple[Greek, ...]
    costs: BookCosts
    levels: Hierarchy
    plain: Callable[[], "BookSampler"] | None
    """The same book with nothing smoothed. It holds every position, so it stays on the driver."""
    keeps_values: bool = False

    @classmethod
    def of(
        cls,
        market: Market,
        positions: Sequence[Position],
        numerics: Numerics,
        plan: Callable[[Market, Sequence[Position], Numerics], list[SampledTrade]] = for_prices,
    ) -> Self:
        trades = plan(market, positions, numerics)
        (groups, order), (own, units) = grouped(trades, numerics), greek_groups(trades, numerics)
        costs = BookCosts.of(groups, own, market.model, positions)
        parts = book_parts(trades, weights := risk_weights(trades), units)
        named_greeks = book_greeks(numerics.greeks, market.model, own, parts)
        levels = book_hierarchy(
            trades, named_greeks, weights, parts, costs.cost, costs.last_level()
        )
        quantities = np.array([one.position.quantity for one in order])
        rows = np.argsort([one.number for one in order])
        rotation = trades[int(parts.sizes.argmax())].levels.traits.rotation
        plain = functools.partial(cls.of, market, positions, numerics, for_payoffs)
        return cls(
            market, groups, quantities, rows, rotation, own, named_greeks, costs, levels, plain
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "plain": None}

    def quantity(self) -> "BookSampler":
        """Of the book's discounted payoff."""
        return replace(self.plain() if self.plain else self, plain=None, keeps_values=True)

    def cost(self, term: Term) -> float:
        return self.costs.cost(term)

    def batch_size(self, term: Term) -> int:
        return self.costs.batch_size(term)

    def choices(self) -> dict[str, str]:
        used = zip(*((x.paths.scheme.name, x.treatment) for x in self.groups), strict=True)
        schemes, treatments = (" and ".join(sorted(set(names))) for names in used)
        return {"scheme": schemes, "treatment": treatments}

    def greeks(self) -> tuple[Greek, ...]:
        return self.named_greeks

    def hierarchy(self) -> Hierarchy:
        return self.levels

    def sample(self, batch: Batch) -> SufficientStats:
        term = batch.series.term
        tile = ScratchTile(batch, self.costs.width(batch.samples, term))
        couplings = self._couplings(tile, term)
        values = TradeValues(tile, batch.samples, self.quantities, paired=term.coarse is not None)
        for group, coupling in zip(self.groups, couplings, strict=False):
            _pay(tile, group, coupling, values)
        totals = values.totals()
        greeks = self._differentiate(tile, couplings[len(self.groups) :], term)
        kept = keep(tile, list(totals), batch.samples) if self.keeps_values else None
        sides = ({PRICE: total, **own} for total, own in zip(totals, greeks, strict=False))
        stats: SufficientStats = {**measure(tile, *sides), TRADES: values.moments(self.rows)}
        return stats if kept is None else {**stats, VALUES: Values.of(*kept)}

    def _couplings(self, tile: Tile, term: Term) -> list[Coupling]:
        """For each group, and then for each group of Greeks."""
        users = [one.paths for one in self.groups] + [one.paths for one in self.greek_groups]
        requests = [paths.factor_grid(term.fine) for paths in users]
        noises = shared_noise(tile, self.market.correlation, requests, self.rotation)

        def couple(paths: Paths, noise: Noise) -> Coupling:
            if not paths.scheme.conditional:  # such a scheme shares its assets with no other group
                events = functools.partial(self._events, tile, paths.assets)
                noise = replace(noise, events=events, starts=noises[0].start)
            antithetic = paths.scheme.antithetic and not self.keeps_values
            return Coupling.of(noise, term, paths.grid, antithetic=antithetic)

        return list(map(couple, users, noises))

    def _events(
        self, tile: Tile, assets: Sequence[int], index: int, intensity: float, end: float
    ) -> Poisson:
        """An asset's jumps. A model that cannot be split counts the assets as the whole does."""
        asset = assets[index] if self.market.model.factors_of(assets) else index
        whole = Poisson(tile, asset, intensity * self.market.maturity)
        return EarlyEvents.of(whole, end / self.market.maturity)

    def _differentiate(self, tile: Tile, couplings: list[Coupling], term: Term) -> list[Outputs]:
        """On the fine side and on the coarse one."""
        sides: list[dict[str, list[tuple[float, Doubles]]]] = [{}, {}]
        for group, coupling in zip(self.greek_groups, couplings, strict=True):
            views, share = coupling.views, group.quantity / len(coupling.views)
            found = [
                [group.sensitivities.outputs(v, grid) for v in views] for grid in coupling.grids
            ]
            for side, outputs in zip(sides, (found[0], found[-1]), strict=True):
                for name, values in (pair for one in outputs for pair in one.items()):
                    side.setdefault(name, []).append((share, values))
        nothing = [(0.0, tile.constant(0.0))]
        return [
            {one.name: weighted_sum(tile, side.get(one.name, nothing)) for one in self.named_greeks}
            for side in sides[: len(term.levels)]
        ]


def _pay(tile: ScratchTile, group: Group, coupling: Coupling, values: TradeValues) -> None:
    market = group.paths.market

    def simulation(view: Noise, assets: Sequence[Path]) -> Simulation:
        # A scheme may put off its paths until they are read, which must not be in a scratch block.
        return Simulation(market, list(assets), view, group.treatment)

    wholes = coupling.simulate(market.model, group.paths.scheme, simulation)
    for pricer in group.pricers:
        with tile.scratch() if pricer.uses_scratch else contextlib.nullcontext():
            seen = [[pricer.observe(truncated(x, pricer.market)) for x in side] for side in wholes]
            for first, rows in values.rows(len(pricer)):
                for own, out in zip((seen[0], seen[-1]), rows, strict=False):
                    pricer.pay(tile, own, first, out)
