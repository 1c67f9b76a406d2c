"""What records the trades' present values: one contract, or a strip of strikes on one price."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.elementary import positive_part
from mlmc_dist.finance.contracts.base import TIE, Contract
from mlmc_dist.finance.contracts.struck import Struck
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.noise.arithmetic import sum_rows
from mlmc_dist.noise.tile import Tile

_OWN_NUMBERS = 4  # the arrays that a contract fills, beside one for each of its dates


class Pricer(Protocol):
    """Some trades on one market, which have a row each."""

    @property
    def market(self) -> Market: ...

    @property
    def uses_scratch(self) -> bool:
        """Whether nothing that it records is needed once it has paid."""

    def __len__(self) -> int: ...

    def numbers(self, steps: int) -> float:
        """Roughly how many it works out for a path, which has so many steps."""

    def observe(self, simulation: Simulation) -> Doubles:
        """Record what all its trades need."""

    def pay(self, tile: Tile, seen: Sequence[Doubles], first: int, out: Doubles) -> None:
        """Record a unit's value for the trades from `first` on, as a mean over what was seen."""


@dataclass(frozen=True, slots=True)
class Single:
    market: Market
    contract: Contract
    dates: int | None
    """How many it looks at; None for all times."""

    @property
    def uses_scratch(self) -> bool:
        return False  # it may be the first to ask for what a path keeps, such as its loadings

    def __len__(self) -> int:
        return 1

    def numbers(self, steps: int) -> float:
        return _OWN_NUMBERS + (self.dates or steps)

    def observe(self, simulation: Simulation) -> Doubles:
        flows = self.contract.cash_flows(simulation)
        return self.market.present_value(simulation.tile, flows.dates, flows.amounts)

    def pay(self, tile: Tile, seen: Sequence[Doubles], first: int, out: Doubles) -> None:
        tile.do(_mean, seen[0], seen[-1], out[0])


@dataclass(frozen=True, slots=True)
class Strip:
    market: Market
    first: Struck
    """Whose price serves them all."""
    terms: Doubles
    """By trade: the strike, the sign, and the amounts of the option, the forward and the cash."""
    dates: int | None

    @classmethod
    def of(cls, market: Market, payoffs: Sequence[Struck], dates: int | None) -> Self:
        return cls(market, payoffs[0], np.array([one[2:] for one in payoffs]), dates)

    @property
    def uses_scratch(self) -> bool:
        return self.dates is not None

    def __len__(self) -> int:
        return len(self.terms)

    def numbers(self, steps: int) -> float:
        return self.dates or steps

    def observe(self, simulation: Simulation) -> Doubles:
        return self.first.price(simulation)

    def pay(self, tile: Tile, seen: Sequence[Doubles], first: int, out: Doubles) -> None:
        share = float(self.market.discounts(self.market.maturity)) / len(seen)
        for k, prices in enumerate(seen):
            tile.do(_strip, prices, self.terms[first : first + len(out)], share, k > 0, out)

    def total(self, quantities: Doubles, simulation: Simulation) -> CashFlows:
        """What so many of each pay together."""
        tile, paid = simulation.tile, simulation.tile.doubles(len(self))
        tile.do(_strip, self.observe(simulation), self.terms, 1.0, False, paid)
        return simulation.at_maturity(sum_rows(tile, quantities, paid))


@kernel
def _mean(one: Doubles, other: Doubles, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = 0.5 * (one[i] + other[i])


@kernel
def _strip(prices: Doubles, terms: Doubles, share: float, adds: bool, paid: Doubles) -> None:
    for k in range(len(paid)):
        out, strike, sign = paid[k], terms[k, 0], terms[k, 1]
        option, forward, cash = share * terms[k, 2], share * terms[k, 3], share * terms[k, 4]
        tie = strike * TIE
        for i in range(out.size):
            gap = prices[i] - strike
            own = option * positive_part(sign * gap) + forward * gap
            own += cash if sign * gap > tie else 0.0
            out[i] = out[i] + own if adds else own
