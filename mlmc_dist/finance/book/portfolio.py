"""A book's trades, each checked against the part of the market that it needs."""

import datetime
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mlmc_dist.core.arrays import Indices
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.readers import fold, nearest, show
from mlmc_dist.finance.book.faults import Faults
from mlmc_dist.finance.book.garbage import gc_paused
from mlmc_dist.finance.book.groups import grouped_by
from mlmc_dist.finance.book.sampler import BookSampler
from mlmc_dist.finance.book.trade import Position, Trade
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.base import PathModel
from mlmc_dist.finance.models.selection import selection
from mlmc_dist.finance.reference import exact_price

_MOST_FORMULAS = 64  # one may take milliseconds


@dataclass(frozen=True, eq=False)
class Portfolio:
    market: Market
    """Of all the assets, up to the last maturity."""
    positions: tuple[Position, ...]
    _samplers: dict[Numerics, BookSampler] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    @gc_paused()
    def of(cls, model: PathModel, trades: Sequence[Trade], as_of: datetime.date | None) -> Self:
        """Raises a JobError that names each trade that does not fit."""
        model = model.in_years(as_of)
        numbers = {fold(name): k for k, name in enumerate(model.asset_names())}
        own_model = functools.cache(functools.partial(selection, model))

        @functools.cache
        def market(assets: tuple[int, ...], maturity: float) -> Market:
            return Market.of(own_model(assets), maturity)

        positions, faults = [], Faults()
        for trade in trades:
            try:
                assets = _assets(trade, model, numbers)
                contract, assets = _without_idle_assets(trade.contract.in_years(as_of), assets)
                contract.check_with(own := market(assets, contract.maturity))
                _check_thousands(trade, own)
                positions.append(Position(trade, contract, own, assets))
            except JobError as error:
                faults.add(trade.origin, trade.id, error)
        faults.check()
        last = max(one.contract.maturity for one in positions)
        return cls(Market.of(model, last), tuple(positions))

    @classmethod
    def alone(cls, market: Market, contract: Contract) -> Self:
        """A contract alone is a book of one trade, which has no id."""
        trade, assets = Trade("", 1.0, None, contract), tuple(range(market.assets))
        return cls(market, (Position(trade, contract, market, assets),))

    @functools.cached_property
    def netted(self) -> tuple[tuple[Position, ...], Indices]:
        """Each distinct contract once, with its net quantity; and which of those each trade is."""
        alike = grouped_by(range(len(self.positions)), lambda k: self.positions[k].key())
        netted, places = [], np.empty(len(self.positions), np.int64)
        for place, own in enumerate(alike):
            first, places[own] = self.positions[own[0]], place
            quantity = math.fsum(self.positions[k].quantity for k in own)
            net = (
                replace(first, trade=replace(first.trade, quantity=quantity)) if own[1:] else first
            )
            netted.append(net)
        return tuple(netted), places

    @functools.cached_property
    def exercisable(self) -> list[Position]:
        return [one for one in self.positions if one.contract.early_exercise]

    @functools.cached_property
    def held_to_maturity(self) -> "Portfolio | None":
        """The trades that are not `exercisable`."""
        rest = tuple(one for one in self.positions if not one.contract.early_exercise)
        return Portfolio(self.market, rest) if rest else None

    @functools.cached_property
    def reference(self) -> float | None:
        """The exact value of a small book, if every trade has a formula."""
        held = [one for one in self.netted[0] if one.quantity]
        if len(held) > _MOST_FORMULAS:
            return None
        values = []
        for one in held:
            if (price := exact_price(one.market, one.contract)) is None:
                return None
            values.append(one.quantity * price)
        return math.fsum(values)

    @gc_paused()
    def sampler(self, numerics: Numerics) -> BookSampler:
        """It takes seconds to plan a large book, and a job asks several times."""
        for one in self.exercisable[:1]:
            raise one.trade.refusal(
                f'contract.kind is "{one.contract.kind}", which has two bounds and a fit, and is '
                "no one payoff on the book's paths. Only its price and its Greeks can be found."
            )
        if numerics not in self._samplers:
            self._samplers[numerics] = BookSampler.of(self.market, self.netted[0], numerics)
        return self._samplers[numerics]


def _assets(trade: Trade, model: PathModel, numbers: dict[str, int]) -> tuple[int, ...]:
    names = model.asset_names()
    if (given := trade.asset) is None:
        if len(names) > 1 and getattr(trade.contract, "underlying", "all") is None:
            raise JobError(
                f"contract.asset is missing, and the model has {len(names)} assets. Give one of "
                f"{show(names)}, or an underlying that is made of them all."
            )
        return tuple(range(len(names)))
    if isinstance(given, str):  # a name may have spaces in it
        parts = [given] if fold(given) in numbers else given.split("|" if "|" in given else None)
        given = tuple(parts) if any(fold(part) in numbers for part in parts) else (given,)
    found = f"contract.asset is {show(trade.asset)}"
    for name in given:
        if fold(name) not in numbers:
            unnamed = f"Give model.names, or an asset's number from 1 to {len(names)}."
            remedy = nearest(name.strip(), names) if model.names else unnamed
            which = "which is" if len(given) == 1 else f"where {show(name.strip())} is"
            raise JobError(f"{found}, {which} no asset of the model. {remedy}")
    if len(set(assets := tuple(numbers[fold(name)] for name in given))) < len(assets):
        raise JobError(f"{found}, which names an asset twice. Give each once.")
    return assets


def _check_thousands(trade: Trade, market: Market) -> None:
    """A price that was read as having no thousands, for lack of evidence, must suit the spot."""
    for key, cell in trade.assumed:
        if 10 * np.abs(trade[key]).min() < (spot := market.spots.min()):
            raise JobError(
                f"contract.{key} is {show(cell)}, which is ambiguous beside a spot of {spot:g}. "
                "Write thousands with no mark. If it has none, add a 0 after three decimals, and "
                "put | between entries."
            )


def _without_idle_assets(
    contract: Contract, assets: tuple[int, ...]
) -> tuple[Contract, tuple[int, ...]]:
    """A basket need not step an asset of weight 0."""
    weights = getattr(contract, "weights", None) or ()
    if len(weights) != len(assets) or all(weights) or not any(weights):
        return contract, assets
    if not contract.is_declared():
        return contract, assets
    kept, assets = zip(*((w, k) for w, k in zip(weights, assets, strict=True) if w), strict=True)
    return contract.model_copy(update={"weights": kept}), assets
