"""Which trades share a simulation: those on the same assets, unless they need different grids.

Trades that read the prices on their dates alone are pooled on one grid through all those dates.
Any other has the grid that it would have alone, so a barrier never steps through others' dates.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.book.pricers import Pricer, Single, Strip
from mlmc_dist.finance.book.schemes import SampledTrade
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Scheme
from mlmc_dist.noise.shared import FactorGrid

Item = TypeVar("Item")


@dataclass(frozen=True)
class Paths:
    """A market on the grids of a book's levels. Level 0 is the first that is stable."""

    market: Market
    assets: tuple[int, ...]
    factors: tuple[int, ...]
    scheme: Scheme
    coarsest: TimeGrid
    refinement: int
    """1 if it has no bias, and so is the same on every level."""

    @classmethod
    def of(cls, trade: SampledTrade, grid: TimeGrid, numerics: Numerics, *, exact: bool) -> Self:
        levels, position = trade.levels, trade.position
        if exact or not grid.end:
            return cls(levels.market, position.assets, trade.factors, levels.scheme, grid, 1)
        if numerics.steps:
            grid = grid.with_steps(max(grid.steps, numerics.steps))
        else:
            levels = replace(levels, coarsest=grid.balanced())
            grid = levels.grid(levels.hierarchy(()).first_level)
        terms = position.assets, trade.factors, levels.scheme, grid, numerics.refinement
        return cls(levels.market, *terms)

    def grid(self, level: int) -> TimeGrid:
        return self.coarsest.refined(self.refinement**level)

    def factor_grid(self, level: int) -> FactorGrid:
        return FactorGrid(self.factors, self.grid(level))


@dataclass(frozen=True)
class Group:
    paths: Paths
    treatment: str
    pricers: tuple[Pricer, ...]

    @functools.cached_property
    def numbers(self) -> tuple[float, float]:
        """Those that its pricers work out: on every level, and for each step."""
        least, next_ = (sum(one.numbers(steps) for one in self.pricers) for steps in (0, 1))
        return least, next_ - least


def grouped(
    trades: Sequence[SampledTrade], numerics: Numerics
) -> tuple[list[Group], list[SampledTrade]]:
    """The groups, and the trades in the order of their pricers' rows."""
    groups, order = [], []
    for own in grouped_by(trades, _group_key):
        last = max(own, key=lambda one: one.position.contract.maturity)
        grid, strips = last.levels.coarsest, grouped_by(own, strip_key)
        if last.is_pooled:
            grid = TimeGrid.through(np.concatenate([strip[0].times for strip in strips]))
        paths = Paths.of(last, grid, numerics, exact=last.is_exact)
        groups.append(
            Group(paths, last.levels.treatment, tuple(pricer(x, paths.market) for x in strips))
        )
        order += [trade for strip in strips for trade in strip]
    return groups, order


def grouped_by(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """In the order in which each key first comes."""
    found: dict[Hashable, list[Item]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return list(found.values())


def strip_key(trade: SampledTrade) -> Hashable:
    if (struck := trade.levels.traits.struck) is None:
        return trade.number
    return trade.position.assets, trade.position.contract.maturity, struck.key


def pricer(trades: Sequence[SampledTrade], shared: Market) -> Pricer:
    """For trades with one `strip_key`. A strip needs no traits of its own, which pickle slowly."""
    first = trades[0]
    if payoffs := [struck for one in trades if (struck := one.levels.traits.struck)]:
        market = replace(shared, maturity=first.position.contract.maturity)
        return Strip.of(market, payoffs, first.dates)
    return Single(first.levels.market, first.position.contract, first.dates)


def _group_key(trade: SampledTrade) -> Hashable:
    levels = trade.levels
    shared = trade.position.assets, levels.scheme, levels.treatment, trade.is_exact
    if trade.is_pooled:
        return shared
    return *shared, levels.coarsest.knots.tobytes(), trade.hierarchy.first_level
